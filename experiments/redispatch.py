"""Redispatch and curtailment after one market run, where cars take part and where they do not."""

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

import marketsim
from experiments.command import Parser, clean_exits, option_labels
from experiments.corridor import write_corridor
from experiments.output import as_csv, experiment_page, show, table_section, write
from experiments.study import Figure
from marketsim.report.charts import BLUE, GREY, Spec, bar_picture
from marketsim.report.document import Section
from marketsim.report.wording import rounded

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
    """One run, with its rows of `congestion` in which cars do not take part, and do."""

    without_cars: dict[str, Any]
    with_cars: dict[str, Any]
    generated_mwh: float
    results: marketsim.Results

    def saving(self, measure: str) -> float | None:
        """Return by how many % the cars reduce a measure, or None if it is 0 without them."""
        before = self.without_cars[measure]
        return 100 * (1 - self.with_cars[measure] / before) if before > 1e-3 else None


def _cases(cars: int, quick: bool) -> dict[str, dict[str, Any]]:
    """Return each case's keys. The first is the paper's: of all storage, only cars take part."""
    varied: dict[str, dict[str, Any]] = {
        f"{cars:,} bidirectional cars": {},
        "Smart cars": {"pools.strategies": ["smart"]},
        "Slices of 6 hours": {f"{_KEYS}slice_hours": 6},
        "Storage takes part too": {f"{_KEYS}storage_takes_part": True},
        "A fifth of the cars": {"pools.represents": max(cars // 5, 1)},
        "Three times the cars": {"pools.represents": 3 * cars},
    }
    return dict(list(varied.items())[: 2 if quick else None])


def _run_cases(options: argparse.Namespace) -> dict[str, Case]:
    network = options.network or options.out / "network"
    keys = {"network": str(network.absolute()), "storage_takes_part": False}
    system: dict[str, Any] = {"redispatch": keys}
    if not options.network:
        demand = options.out / "demand.csv"
        write_corridor(network, 2 if options.quick else 7).write_csv(demand)
        system["demand"] = str(demand.absolute())
    pool = {
        "name": "commuters",
        "vehicle": "ev2",
        "mobility": "commuter",
        "size": min(10 if options.quick else 100, options.cars),
        "represents": options.cars,
        "strategies": ["bidirectional"],
    }
    scenario, found = {"system": system, "pools": [pool]}, {}
    for number, (name, changes) in enumerate(_cases(options.cars, options.quick).items(), start=1):
        overrides = dict(options.set) | changes
        folder = options.out / "runs" / str(number)
        results = marketsim.run(
            scenario, folder, overrides=overrides, workers=options.workers, progress=True
        )
        last = results.congestion["strategy"][-1]
        rows = results.congestion.filter(strategy=last).rows(named=True)
        plants = results.units.filter(pl.col("role").is_in(["plant", "renewable"]), strategy=last)
        found[name] = Case(rows[0], rows[-1], float(plants["mwh"].sum()), results)
    return found


def _figures(found: dict[str, Case], basis: str) -> list[Figure]:
    rows = []
    for index, (name, case) in enumerate(found.items()):
        down = sum(case.with_cars[f"{role}_down_mwh"] for role in ("plants", "cars", "storage"))
        shares: dict[str, tuple[float | None, float | None]] = {
            f"{_MEASURES[measure][0]} saved by cars": (case.saving(measure), paper)
            for measure, paper in _PAPER_SAVINGS.items()
        }
        shares["Cars' share of downward redispatch"] = (
            100 * case.with_cars["cars_down_mwh"] / down if down else None,
            _PAPER_CARS_SHARE,
        )
        up = case.without_cars["plants_up_mwh"] + case.without_cars["unserved_mwh"]
        shares["Upward redispatch without cars, of generation"] = (
            100 * up / case.generated_mwh if case.generated_mwh else None,
            _PAPER_UP_SHARE,
        )
        rows += [
            Figure(f"{name}: {label}", ours, paper if index == 0 else None, "%", basis)
            for label, (ours, paper) in shares.items()
        ]
        rows += [
            Figure(f"{name}: {label}, cars {how}", row[measure] / factor, None, unit, basis)
            for measure, (label, factor, unit) in _measures(found).items()
            for how, row in (("do not take part", case.without_cars), ("take part", case.with_cars))
            if row is case.with_cars or not measure.startswith("cars")
        ]
    return rows


def _measures(found: dict[str, Case]) -> dict[str, tuple[str, float, str]]:
    """Return the measures to show, which lack CO2 if the network has no emission factors."""
    emits = any(case.results.units["co2_t_mwh"].sum() for case in found.values())
    return {name: _MEASURES[name] for name in _MEASURES if emits or name != "co2_t"}


def _picture(found: dict[str, Case], measure: str) -> Spec:
    label, factor, unit = _MEASURES[measure]
    values = {
        name: {way: row[measure] / factor for way, row in zip(_WAYS, case[:2], strict=True)}
        for name, case in found.items()
    }
    return bar_picture(label, unit, values, _WAYS)


def _sections(found: dict[str, Case], rows: list[Figure]) -> list[Section]:
    first = next(iter(found))
    beside = [
        [name.removeprefix(f"{first}: "), rounded(ours, 1), rounded(paper)]
        for name, ours, paper, *_ in rows
        if paper is not None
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
            "\n".join(rounded(row[measure] / factor, 1) for row in case[:2])
            for measure, (_, factor, _) in measures.items()
        ]
        for name, case in found.items()
    ]
    headings = ["Case", *(f"{label}\n{unit}" for label, _, unit in measures.values())]
    remark = "In each cell, cars do not take part above, and do below. The market run is the same."
    return [
        table_section(f"{first}, beside the paper", ["Figure, %", "Ours", "Paper"], beside, scope),
        table_section(
            "All cases", headings, volumes, f"{remark} The cost is without unserved load."
        ),
    ]


def _page(found: dict[str, Case], rows: list[Figure], basis: str) -> str:
    pictures = [_picture(found, measure) for measure in ("plants_up_mwh", "curtailed_mwh")]
    runs = {name: f"runs/{case.results.folder.name}" for name, case in found.items()}
    return experiment_page(
        TITLE, basis, pictures, _sections(found, rows), intro=_INTRO, papers=PAPER, runs=runs
    )


def _basis(options: argparse.Namespace, results: marketsim.Results) -> str:
    system = results.info["system"]
    where = f"network {options.network.absolute().name}" if options.network else _SYNTHETIC
    hours = system["periods"] * system["minutes"] / 60
    labels = [where, f"{results.buses.height} buses", f"{hours:g} hours", "modelled market"]
    if results.info["synthetic"]["mobility"]:
        labels.append("synthetic mobility")
    return "; ".join(labels + option_labels(options))


def main(words: list[str] | None = None) -> None:
    parser = Parser("redispatch", __doc__)
    add = parser.add_argument
    add("--network", type=Path, metavar="DIR", help="in PyPSA's CSV layout; default: synthetic")
    add("--cars", type=int, default=5_000_000, metavar="N", help="default: 5 million")
    options = parser.parse_args(words)
    if options.cars < 1:
        sys.exit("--cars must be at least 1.")
    with clean_exits():
        found = _run_cases(options)
        basis = _basis(options, next(iter(found.values())).results)
        rows = _figures(found, basis)
        write(as_csv(rows), options.out / "figures.csv")
        write(_page(found, rows, basis), options.out / "report.html")
    show([figure for figure in rows if figure.unit == "%"])
    print(f"\nThe paper is {PAPER}: all of Europe, for the year 2030.")
    print(f"Report: {options.out / 'report.html'}")


if __name__ == "__main__":
    main()
