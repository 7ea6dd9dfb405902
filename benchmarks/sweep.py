"""Measure a sweep of zones and fees against a single run, and two workers against one."""

import argparse
import sys
import tempfile
import time
from statistics import median

import polars as pl

import marketsim
from benchmarks import probes
from benchmarks.__main__ import Work, fresh
from benchmarks.probes import Keys

_FEES = [0, 5, 10, 18, 50, 234]


def sweep_seconds(keys: Keys, zones: list[str], workers: int) -> dict[str, float]:
    """From nothing to the report, with the start of Dask and its workers."""
    vary = {"prices.zone": zones, "fees.purchase_eur_mwh": _FEES}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        done = marketsim.sweep(keys, folder, vary=vary, workers=workers)
        seconds = time.perf_counter() - began
        plans = sum(done.load(case).info["engine"]["plans"] for case in done.cases["case"])
    return {"seconds": seconds, "per_plan": seconds / plans}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("prices", help="Day-ahead prices of 2019 for many zones, as Parquet.")
    parser.add_argument("--zones", type=int, default=30)
    options = parser.parse_args()
    keys = Work(options.prices).keys()
    zones = sorted(pl.read_parquet(options.prices)["zone"].unique())[: options.zones]
    try:
        # The machine's speed drifts, so single runs stand before, between and after the sweeps.
        singles = [fresh(probes.whole_run, keys) for _ in range(2)]
        sweeps = []
        for workers in (2, 1, 2):
            sweeps.append(sweep_seconds(keys, zones, workers))
            singles += [fresh(probes.whole_run, keys) for _ in range(2)]
    except marketsim.InputError as error:
        sys.exit(str(error))
    per_plan, seconds = (median(each[name] for each in singles) for name in ("per_plan", "seconds"))
    before, one, after = sweeps
    two = {name: (before[name] + after[name]) / 2 for name in before}
    print("| Work | Target | Measured |\n|---|---|---|")
    print(f"| {len(zones)} zones × {len(_FEES)} fees, 2 workers | 7 min | {two['seconds']:.0f} s |")
    ratio = two["per_plan"] / per_plan
    print(f"| Per plan, against a single run ({seconds:.2f} s) | 1.2× | {ratio:.2f}× |")
    print(f"| 2 workers against 1 | 1.7× | {one['seconds'] / two['seconds']:.2f}× |")
    print("\nSeconds with 2, 1 and 2 workers:", *(round(each["seconds"]) for each in sweeps))


if __name__ == "__main__":
    main()
