"""Measure what the options cost against a plain run."""

import argparse
import sys
from statistics import median

import marketsim
from benchmarks import probes
from benchmarks.__main__ import Work, fresh
from benchmarks.probes import Keys

_GRID_FEE = {"name": "grid", "eur_mwh": 8, "rates": [{"eur_mwh": 2, "hours": "21:30-05:30"}]}
_SEPARABLE: Keys = {
    "forecast.kind": "naive",
    "pools.early_departure_probability": 0.1,
    "pools.late_return_probability": 0.1,
    "pools.forgotten_plug_probability": 0.02,
    "fees.components": [_GRID_FEE],
    "depth.spread_eur_mwh": {"day_ahead": 0.5, "continuous": 3},
    "pools.standby_kw": 0.05,
    "pools.departure_trip_factor": 1.5,
}
_OPTIONS = {
    "Forecast, trips, fees by time, spread, standby, charge by trip": ("2×", _SEPARABLE),
    "Taper": ("", {"pools.taper_soc": 0.8}),
    "Wear by depth, with rainflow": ("", {"pools.battery_eur_kwh": 100}),
}


def ratios(keys: Keys, options: Keys, rounds: int) -> str:
    found = sorted(
        fresh(probes.whole_run, keys, options)["seconds"] / fresh(probes.whole_run, keys)["seconds"]
        for _ in range(rounds)
    )
    return f"{median(found):.1f}×" + f" ({found[0]:.1f}–{found[-1]:.1f})" * (rounds > 1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.options", description=__doc__)
    parser.add_argument("--prices", help="As for `python -m benchmarks`.")
    parser.add_argument("--all", action="store_true", help="Also the options without a target.")
    given = parser.parse_args()
    work = Work(given.prices)
    print("| Against the plain year | Target | Day-ahead | Three markets |\n|---|---|---|---|")
    try:
        for name, (target, options) in _OPTIONS.items():
            if not (target or given.all):
                continue
            cells = [ratios(work.keys(it), options, 3 if target else 1) for it in (False, True)]
            print(f"| {name} | {target} | {' | '.join(cells)} |", flush=True)
    except marketsim.InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
