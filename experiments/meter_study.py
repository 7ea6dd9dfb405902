"""What the experiments on a home and on a site share: their sweep, labels and page."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import polars as pl

import marketsim
from experiments.charts import Chart
from experiments.command import BareParser
from experiments.output import as_csv, show, write
from experiments.page import Frame, Table, number, page
from experiments.study import Figure

Keys = dict[str, Any]
_QUICK_DAYS = 4


def meter_parser(name: str, about: str | None) -> BareParser:
    parser = BareParser(name, about)
    add = parser.add_argument
    files = "files with day-ahead prices; default: synthetic prices"
    add("--prices", nargs="+", action="extend", default=[], metavar="FILE", help=files)
    add("--zone", help="the bidding zone to take from the files")
    add("--year", type=int, default=2019, help="default: 2019")
    add("--scheduler", metavar="ADDRESS", help="a Dask cluster to use in place of --workers")
    return parser


def period_of(options: Namespace) -> tuple[date, date]:
    """A quick trial takes a few days of April, which have both sun and a need for heat."""
    if not 1990 <= options.year <= 2099:
        raise marketsim.InputError(f"--year {options.year}: give one from 1990 to 2099.")
    if options.quick:
        return (start := date(options.year, 4, 8)), start + timedelta(_QUICK_DAYS - 1)
    return date(options.year, 1, 1), date(options.year, 12, 31)


class MeterStudy:
    """Each case runs once for each of its seeds. Figures are means over those runs."""

    def __init__(
        self, options: Namespace, scenario: Keys, cases: Mapping[str, tuple[Keys, int]]
    ) -> None:
        self._options, (start, end) = options, period_of(options)
        prices: Keys = {"zone": options.zone} if options.zone else {}
        if options.prices:
            files = [str(Path(it).absolute()) for it in options.prices]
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
        """Of a column of the summary, over the case's first runs."""
        rows = self.sweep.summary.filter(pl.col("case").is_in(self._runs[case][:runs]))
        return float(rows.filter(strategy=strategy)[measure].to_numpy().mean())

    def bill(self, case: str, strategy: str, *items: str) -> float:
        """The sum of these items, or of all."""
        rows = self.sweep.bill.filter(pl.col("case").is_in(self._runs[case]), strategy=strategy)
        rows = rows.filter(pl.col("item").is_in(items)) if items else rows
        return float(rows["eur"].sum()) / len(self._runs[case])

    def gap_eur(self, case: str) -> float:
        """How far any of its plans may lie from the optimum."""
        infos = (self.sweep.load(run).info["engine"]["meters"] for run in self._runs[case])
        return float(max(plans["gap_eur"] for info in infos for plans in info))

    def basis(self, case: str) -> str:
        rows = self.sweep.summary.filter(pl.col("case").is_in(self._runs[case]))
        info = self.sweep.cases.filter(case=self._runs[case][0]).row(0, named=True)
        made = rows["synthetic_inputs"][0]
        labels = [f"{info['zone']} {info['first_day']} to {info['last_day']}"]
        labels += [f"synthetic {it}" for it in made.split(" and ") if it != "none"]
        labels += [*self.labels, *["extrapolated"] * rows["extrapolated"][0]]
        labels += [f"mean of {count} seeds" for count in [len(self._runs[case])] if count > 1]
        labels += [f"{key} = {value}" for key, value in self._options.set]
        return "; ".join(labels + ["quick trial"] * self._options.quick)

    def add(self, case: str, name: str, ours: float | None, paper: float | None, unit: str) -> None:
        self.figures.append(Figure(name, ours, paper, unit, self.basis(case)))

    def finish(
        self, title: str, frame: Frame, charts: Sequence[Chart], tables: Sequence[Table], why: str
    ) -> None:
        """`why` says how the paper's inputs differ."""
        beside = [
            [it.name, *(number(value, int(abs(value or 0) < 100)) for value in it[1:3]), it.unit]
            for it in self.figures
            if it.paper is not None
        ]
        tables = [
            Table("Beside the paper", ["Figure", "Ours", "Paper", "Unit"], beside, why),
            *tables,
        ]
        labels = (it for figure in self.figures for it in figure.basis.split("; "))
        basis, out = "; ".join(dict.fromkeys(labels)), self._options.out
        write(as_csv(self.figures), out / "figures.csv")
        write(page(title, basis, charts, tables, [], frame), out / "report.html")
        show([it for it in self.figures if it.paper is not None])
        print(f"\n{why}\nReport: {out / 'report.html'}")
