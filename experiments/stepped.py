"""The command line and the page of the experiments that step through a `marketsim.Model`."""

import argparse
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import marketsim
from experiments.command import PriceParser, clean_exits, option_labels
from experiments.output import as_csv, experiment_page, show, table_section, write
from experiments.study import Figure, Study, applicable
from marketsim.report import charts
from marketsim.report.wording import rounded

Curves = Mapping[str, Sequence[tuple[float, float]]]


class Cases:
    """Makes a model for each case on the user's prices, and collects what comes of it."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options, study = options, Study(options)
        self._overrides = {"prices.fill_gaps": "previous_day", **study.option_keys()}
        self._overrides |= study.changes
        self._runs: dict[str, str] = {}
        self._rows: dict[str, Mapping[str, float]] = {}
        self._pictures: list[charts.Spec] = []
        self._basis = ""

    def model(self, scenario: Mapping[str, Any], **more: Any) -> marketsim.Model:
        workers = self._options.workers
        return marketsim.Model(scenario, overrides=self._overrides, workers=workers, **more)

    def finish(self, case: str, model: marketsim.Model) -> marketsim.Results:
        """Run a case to its end, into a folder of its own."""
        self._runs[case] = f"runs/{re.sub('[^a-z0-9]+', '-', case.lower())}"
        results = model.finish(self._options.out / self._runs[case])
        keys, synthetic = results.info["scenario"], results.info["synthetic"]
        prices = "synthetic prices" if synthetic["prices"] else "prices"
        labels = {
            f"{prices} of {keys['prices']['zone']}, {keys['start']} to {keys['end']}": True,
            "modelled intraday prices": synthetic["modelled_prices"],
            "synthetic drivers": synthetic["mobility"],
            "extrapolated to a year": results.summary["extrapolated"].any(),
        }
        self._basis = "; ".join([*applicable(labels), *option_labels(self._options)])
        return results

    def add(self, case: str, figures: Mapping[str, float]) -> None:
        """Add a case's figures, each under a heading like "Revenue, € per car and year"."""
        self._rows[case] = figures

    def draw(self, title: str, unit: str, curves: Curves) -> None:
        """Add a chart of named curves over the days of the run."""
        colours = dict(zip(curves, charts.SERIES_COLOURS, strict=False))
        self._pictures.append(charts.line_picture(title, "Day", unit, curves, colours))

    def publish(self, about: str) -> None:
        """Write `figures.csv` and the page, whose title is the first line of `about`."""
        title, _, intro = about.partition(".\n\n")
        figures = [
            Figure(f"{name}: {case}", value, None, unit, self._basis)
            for case, row in self._rows.items()
            for heading, value in row.items()
            for name, _, unit in [heading.rpartition(", ")]
        ]
        headings = ["Case", *next(iter(self._rows.values()))]
        rows = [[case, *map(rounded, row.values())] for case, row in self._rows.items()]
        table = table_section("Results", headings, rows, "Revenue is against unmanaged charging.")
        page = experiment_page(
            title, self._basis, self._pictures, [table], intro=intro, runs=self._runs
        )
        write(as_csv(figures), self._options.out / "figures.csv")
        write(page, self._options.out / "report.html")
        show(figures)
        print(f"\nReport: {self._options.out / 'report.html'}")


def run_experiment(
    name: str, about: str, experiment: Callable[[Cases], None], words: Sequence[str] | None
) -> None:
    """Run an experiment as a command."""
    options = PriceParser(name, about).parse_args(words)
    with clean_exits():
        experiment(cases := Cases(options))
        cases.publish(about)
