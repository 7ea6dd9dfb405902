"""Redispatch and curtailment after one market run, where cars take part and where they do not."""

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

import marketsim
from experiments.charts import BLUE, GREY, Chart, bars
from experiments.command import BareParser, clean_exits
from experiments.corridor import write_corridor
from experiments.output import as_csv, show, write
from experiments.page import Frame, Table, number, page
from experiments.study import Figure

TITLE = "What cars do for a congested grid"
_INTRO = (
    "Each case clears its market once. The grid is then relieved twice: with the cars held to "
    "their market schedule, and with the cars taking part."
)
PAPER = "Kern and Wendlinger (2022)"
_KEYS = "system.redispatch."
_SYNTHETIC = "synthetic network, which describes no real grid"
_WAYS = {"Cars do not take part": GREY, "Cars take part": BLUE}
_MEASURES = {
    "plants_up_mwh": ("Plants up", 1e3, "GWh"),
    "plants_down_mwh": ("Plants down", 1e3, "GWh"),
    "curtailed_mwh": ("Curtailment", 1e3, "GWh"),
    "unserved_mwh": ("Unserved load", 1e3, "GWh"),
    "cars_up_mwh": ("Cars up", 1e3, "GWh"),
    "cars_down_mwh": ("Cars down", 1e3, "GWh"),
    "cost_eur": ("Cost", 1e6, "million €"),
    "co2_t": ("Change of CO2", 1e3, "kt"),
}
# Section III.C of the paper, for Europe in 2030. Its backup capacity stands for unserved load.
_PAPER_SAVINGS = {"plants_up_mwh": 4, "curtailed_mwh": 5, "unserved_mwh": 16, "cost_eur": None}
_PAPER_CARS_SHARE, _PAPER_UP_SHARE = 100 * 120 / 230, 100 * 600 / 5000


class Case(NamedTuple):
    without: dict[str, Any]
    within: dict[str, Any]
    """The row of `congestion` in which cars take part."""
    generated_mwh: float
    results: marketsim.Results

    def saving(self, measure: str) -> float | None:
        before = self.without[measure]
        return 100 * (1 - self.within[measure] / before) if before > 1e-3 else None


def cases(cars: int, quick: bool) -> dict[str, dict[str, Any]]:
    """The first is set up as the paper's: bidirectional cars, and no other storage takes part."""
    varied: dict[str, dict[str, Any]] = {
        f"{cars:,} bidirectional cars": {},
        "Smart cars": {"pools.strategies": ["smart"]},
        "Slices of 6 hours": {f"{_KEYS}slice_hours": 6},
        "Storage takes part too": {f"{_KEYS}storage_takes_part": True},
        "A fifth of the cars": {"pools.represents": max(cars // 5, 1)},
        "Three times the cars": {"pools.represents": 3 * cars},
    }
    return dict(list(varied.items())[: 2 if quick else None])


def run_cases(options: argparse.Namespace) -> dict[str, Case]:
    network = options.network or options.out / "network"
    if not options.network:
        write_corridor(network, 2 if options.quick else 7)
    pool = {
        "name": "commuters",
        "vehicle": "ev2",
        "mobility": "commuter",
        "size": min(10 if options.quick else 100, options.cars),
        "represents": options.cars,
        "strategies": ["bidirectional"],
    }
    keys = {"network": str(network.absolute()), "storage_takes_part": False}
    scenario, found = {"system": {"redispatch": keys}, "pools": [pool]}, {}
    for at, (name, changes) in enumerate(cases(options.cars, options.quick).items(), start=1):
        overrides = dict(options.set) | changes
        folder = options.out / "runs" / str(at)
        results = marketsim.run(
            scenario, folder, overrides=overrides, workers=options.workers, progress=True
        )
        last = results.congestion["strategy"][-1]
        rows = results.congestion.filter(strategy=last).rows(named=True)
        plants = results.units.filter(pl.col("role").is_in(["plant", "renewable"]), strategy=last)
        found[name] = Case(rows[0], rows[-1], float(plants["mwh"].sum()), results)
    return found


def figures(found: dict[str, Case], basis: str) -> list[Figure]:
    rows = []
    for at, (name, case) in enumerate(found.items()):
        down = sum(case.within[f"{it}_down_mwh"] for it in ("plants", "cars", "storage"))
        shares: dict[str, tuple[float | None, float | None]] = {
            f"{_MEASURES[it][0]} saved by cars": (case.saving(it), paper)
            for it, paper in _PAPER_SAVINGS.items()
        }
        shares["Cars' share of downward redispatch"] = (
            100 * case.within["cars_down_mwh"] / down if down else None,
            _PAPER_CARS_SHARE,
        )
        up = case.without["plants_up_mwh"] + case.without["unserved_mwh"]
        shares["Upward redispatch without cars, of generation"] = (
            100 * up / case.generated_mwh if case.generated_mwh else None,
            _PAPER_UP_SHARE,
        )
        rows += [
            Figure(f"{name}: {label}", ours, None if at else paper, "%", basis)
            for label, (ours, paper) in shares.items()
        ]
        rows += [
            Figure(f"{name}: {label}, cars {how}", its[measure] / factor, None, unit, basis)
            for measure, (label, factor, unit) in _measures(found).items()
            for how, its in (("do not take part", case.without), ("take part", case.within))
            if its is case.within or not measure.startswith("cars")
        ]
    return rows


def _measures(found: dict[str, Case]) -> dict[str, tuple[str, float, str]]:
    """A network without emission factors has no CO2 to show."""
    emits = any(case.results.units["co2_t_mwh"].sum() for case in found.values())
    return {name: it for name, it in _MEASURES.items() if emits or name != "co2_t"}


def chart(found: dict[str, Case], measure: str) -> Chart:
    label, factor, unit = _MEASURES[measure]
    values = {
        name: {way: row[measure] / factor for way, row in zip(_WAYS, case[:2], strict=True)}
        for name, case in found.items()
    }
    return bars(label, unit, values, _WAYS)


def tables(found: dict[str, Case], rows: list[Figure]) -> list[Table]:
    first = next(iter(found))
    beside = [
        [it.name.removeprefix(f"{first}: "), number(it.ours, 1), number(it.paper)]
        for it in rows
        if it.paper is not None
    ]
    scope = (
        "The paper models all of Europe for the year 2030, on 1,580 buses, with 790 GWh in "
        "bidirectional cars. Its backup capacity is set beside our unserved load. So the figures "
        "show the same effect, but need not agree. A cell is empty where there is nothing to save."
    )
    measures = _measures(found)
    volumes = [
        [name]
        + [
            "\n".join(number(row[it] / factor, 1) for row in case[:2])
            for it, (_, factor, _) in measures.items()
        ]
        for name, case in found.items()
    ]
    headings = ["Case", *(f"{label}\n{unit}" for label, _, unit in measures.values())]
    remark = "In each cell, cars do not take part above, and do below. The market run is the same."
    return [
        Table(f"{first}, beside the paper", ["Figure, %", "Ours", "Paper"], beside, scope),
        Table("All cases", headings, volumes, f"{remark} The cost is without unserved load."),
    ]


def report(found: dict[str, Case], rows: list[Figure], basis: str) -> str:
    charts = [chart(found, it) for it in ("plants_up_mwh", "curtailed_mwh")]
    runs = {name: f"runs/{it.results.folder.name}" for name, it in found.items()}
    return page(TITLE, basis, charts, tables(found, rows), [], Frame(_INTRO, PAPER, runs))


def basis_of(options: argparse.Namespace, results: marketsim.Results) -> str:
    said = results.info["system"]
    where = f"network {options.network.absolute().name}" if options.network else _SYNTHETIC
    hours = said["periods"] * said["minutes"] / 60
    labels = [where, f"{results.buses.height} buses", f"{hours:g} hours", "modelled market"]
    labels += ["synthetic mobility"] * bool(results.info["synthetic"]["mobility"])
    labels += [f"{key} = {value}" for key, value in options.set]
    return "; ".join(labels + ["quick trial"] * options.quick)


def main(words: list[str] | None = None) -> None:
    parser = BareParser("redispatch", __doc__)
    add = parser.add_argument
    add("--network", type=Path, metavar="DIR", help="in PyPSA's CSV layout; default: synthetic")
    add("--cars", type=int, default=5_000_000, metavar="N", help="default: 5 million")
    options = parser.parse_args(words)
    if options.cars < 1:
        sys.exit("--cars must be at least 1.")
    with clean_exits():
        found = run_cases(options)
        basis = basis_of(options, next(iter(found.values())).results)
        rows = figures(found, basis)
        write(as_csv(rows), options.out / "figures.csv")
        write(report(found, rows, basis), options.out / "report.html")
    show([it for it in rows if it.unit == "%"])
    print(f"\nThe paper is {PAPER}: all of Europe, for the year 2030.")
    print(f"Report: {options.out / 'report.html'}")


if __name__ == "__main__":
    main()
