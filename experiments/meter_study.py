"""What the experiments on a home and on a site share: their sweep, labels and page."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

import marketsim
from experiments.command import Parser, option_labels
from experiments.output import as_csv, experiment_page, show, table_section, write
from experiments.study import Figure, applicable
from marketsim.report.charts import Spec
from marketsim.report.document import Section
from marketsim.report.wording import rounded

Keys = dict[str, Any]
_QUICK_DAYS = 4


class About(NamedTuple):
    """The texts of an experiment's page."""

    title: str
    intro: str
    paper: str
    differences: str
    """How the paper's inputs differ from ours."""


def meter_parser(name: str, about: str | None) -> Parser:
    parser = Parser(name, about)
    add = parser.add_argument
    files = "files with day-ahead prices; default: synthetic prices"
    add("--prices", nargs="+", action="extend", default=[], metavar="FILE", help=files)
    add("--zone", help="the bidding zone to take from the files")
    add("--year", type=int, default=2019, help="default: 2019")
    add("--scheduler", metavar="ADDRESS", help="a Dask cluster to use in place of --workers")
    return parser


def period_of(options: Namespace) -> tuple[date, date]:
    """Return the year, or for a quick trial a few days of April, with both sun and cold."""
    if not 1990 <= options.year <= 2099:
        raise marketsim.InputError(f"--year {options.year}: give one from 1990 to 2099.")
    if options.quick:
        return (start := date(options.year, 4, 8)), start + timedelta(_QUICK_DAYS - 1)
    return date(options.year, 1, 1), date(options.year, 12, 31)


class MeterStudy:
    """Runs each case, given as its keys and a number of seeds. Figures are means over seeds."""

    def __init__(
        self, options: Namespace, scenario: Keys, cases: Mapping[str, tuple[Keys, int]]
    ) -> None:
        self._options, (start, end) = options, period_of(options)
        prices: Keys = {"zone": options.zone} if options.zone else {}
        if options.prices:
            files = [str(Path(file).absolute()) for file in options.prices]
            prices |= {"file": files, "fill_gaps": "previous_day"}
        runs = {
            f"{name}, {seed}" if seeds > 1 else name: (name, keys | {"seed": seed})
            for name, (keys, seeds) in cases.items()
            for seed in range(1, seeds + 1)
        }
        for key in dict(options.set).keys() & {key for _, keys in runs.values() for key in keys}:
            raise marketsim.InputError(f"--set {key}: this experiment sets that key itself.")
        self.sweep = marketsim.sweep(
            {"start": start, "end": end, "prices": prices, **scenario},
            options.out / "sweep",
            cases=[{"name": run, **keys} for run, (_, keys) in runs.items()],
            overrides=dict(options.set),
            workers=options.workers,
            scheduler=options.scheduler,
            progress=True,
        )
        for run, why in self.sweep.failures.items():
            raise marketsim.InputError(f'The case "{run}" failed. {why}')
        self._runs = {name: [run for run in runs if runs[run][0] == name] for name in cases}
        self.is_year = not self.sweep.summary["extrapolated"].any()
        self.figures: list[Figure] = []
        self.labels = ["not the paper's inputs"]

    def mean(self, case: str, strategy: str, measure: str, runs: int | None = None) -> float:
        """Return the mean of a column of the summary over all runs of a case, or its first."""
        rows = self.sweep.summary.filter(pl.col("case").is_in(self._runs[case][:runs]))
        return float(rows.filter(strategy=strategy)[measure].to_numpy().mean())

    def bill(self, case: str, strategy: str, *items: str) -> float:
        """Return the mean cost in € of these items of the bill, or of all items."""
        rows = self.sweep.bill.filter(pl.col("case").is_in(self._runs[case]), strategy=strategy)
        rows = rows.filter(pl.col("item").is_in(items)) if items else rows
        return float(rows["eur"].sum()) / len(self._runs[case])

    def gap_eur(self, case: str) -> float:
        """Return how far any plan of a case may lie from the optimum."""
        infos = (self.sweep.load(run).info["engine"]["meters"] for run in self._runs[case])
        return float(max(plans["gap_eur"] for info in infos for plans in info))

    def basis(self, case: str) -> str:
        rows = self.sweep.summary.filter(pl.col("case").is_in(self._runs[case]))
        info = self.sweep.cases.filter(case=self._runs[case][0]).row(0, named=True)
        synthetic, seeds = rows["synthetic_inputs"][0].split(" and "), len(self._runs[case])
        labels = [f"{info['zone']} {info['first_day']} to {info['last_day']}"]
        labels += [f"synthetic {name}" for name in synthetic if name != "none"] + self.labels
        labels += applicable(
            {"extrapolated": rows["extrapolated"][0], f"mean of {seeds} seeds": seeds > 1}
        )
        return "; ".join(labels + option_labels(self._options))

    def add(self, case: str, name: str, ours: float | None, paper: float | None, unit: str) -> None:
        self.figures.append(Figure(name, ours, paper, unit, self.basis(case)))

    def finish(self, about: About, pictures: Sequence[Spec], sections: Sequence[Section]) -> None:
        """Write figures.csv and the page, and print the figures that the paper has too."""
        compared = [figure for figure in self.figures if figure.paper is not None]
        rows = [[name, _cell(ours), _cell(paper), unit] for name, ours, paper, unit, _ in compared]
        headings = ["Figure", "Ours", "Paper", "Unit"]
        sections = [table_section("Beside the paper", headings, rows, about.differences), *sections]
        labels = (label for figure in self.figures for label in figure.basis.split("; "))
        basis, out = "; ".join(dict.fromkeys(labels)), self._options.out
        page = experiment_page(
            about.title, basis, pictures, sections, intro=about.intro, papers=about.paper
        )
        write(as_csv(self.figures), out / "figures.csv")
        write(page, out / "report.html")
        show(compared)
        print(f"\n{about.differences}\nReport: {out / 'report.html'}")


def _cell(value: float | None) -> str:
    return rounded(value, 1 if abs(value or 0) < 100 else 0)
