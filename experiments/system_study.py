"""The runs of the system experiment, and what they add to its page."""

import argparse
import re
from collections.abc import Callable, Mapping
from datetime import date, timedelta
from typing import Any, Self

import polars as pl

import marketsim
from experiments.command import option_labels
from experiments.output import as_csv, experiment_page, show, write
from experiments.study import Figure
from experiments.system_inputs import write_synthetic
from marketsim.report.charts import Spec
from marketsim.report.document import Section

FILES = ("plants", "demand", "availability", "fuels", "storage", "links")
UNITS_PER_KIND = 5
CARS = 13_000_000
# Kern and Kigle 2022, Table 2. Cars start full, so that the first hour is like any other.
POOL = {
    "name": "commuters",
    "vehicle": {
        "capacity_kwh": 50,
        "charge_kw": 11,
        "charge_efficiency": 0.94,
        "discharge_efficiency": 0.94,
    },
    "safety_soc": 0.3,
    "departure_soc": 0.7,
    "initial_soc": 1.0,
}


class SystemRuns:
    """The runs of an experiment on a power system, and what its parts add to its page.

    Attributes:
        keys: The keys of `system` for a run that names no plants of its own.
        labels: What all figures rest on.
    """

    def __init__(self, options: argparse.Namespace, system: str) -> None:
        self.options, self.quick = options, options.quick
        self.figures: list[Figure] = []
        self.sections: list[Section] = []
        self.pictures: list[Spec] = []
        self.runs: dict[str, str] = {}
        self.keys: dict[str, Any] = {}
        self.labels = [system, "modelled prices", *option_labels(options)]
        self._has_synthetic_mobility = False

    @property
    def basis(self) -> str:
        """What the runs so far rest on."""
        basis = "; ".join(self.labels)
        return f"{basis}; synthetic mobility" if self._has_synthetic_mobility else basis

    def run(self, name: str, keys: Mapping[str, Any], **top: Any) -> marketsim.Results:
        """Run with these keys of `system` and of the top level, by default on the study's files."""
        results = marketsim.run(
            {"system": {**({} if "plants" in keys else self.keys), **keys}, **top},
            self.options.out / self.add_run(name),
            overrides={
                key: value
                for key, value in self.options.set
                if ("pools" in top or not key.startswith("pools")) and key not in top
            },
            workers=self.options.workers,
            progress=True,
        )
        self.note_mobility(results)
        return results

    def add_run(self, name: str) -> str:
        """Link a run from the page, and return its folder within the experiment's."""
        return self.runs.setdefault(name, f"runs/{folder_name(name)}")

    def note_mobility(self, results: marketsim.Results) -> None:
        self._has_synthetic_mobility |= bool(results.info["synthetic"]["mobility"])

    def add(
        self, name: str, ours: float | None, unit: str, scope: str, paper: float | None = None
    ) -> None:
        self.figures.append(Figure(name, ours, paper, unit, f"{self.basis}; {scope}"))

    def carry_out(
        self, parts: Mapping[str, Callable[[Self], None]], title: str, intro: str, papers: str
    ) -> None:
        """Run the parts that `--only` picks, write figures.csv and the page, and print them."""
        for name, part in parts.items():
            if name in (self.options.only or parts):
                part(self)
        out, content = self.options.out, (self.basis, self.pictures, self.sections)
        write(as_csv(self.figures), out / "figures.csv")
        page = experiment_page(title, *content, intro=intro, papers=papers, runs=self.runs)
        write(page, out / "report.html")
        show([figure._replace(basis=self.basis) for figure in self.figures])
        print(f"\nReport: {out / 'report.html'}")


class SystemStudy(SystemRuns):
    """Runs the user's system, or else a synthetic one, without cars as `base`."""

    def __init__(self, options: argparse.Namespace) -> None:
        synthetic = "synthetic system, which describes no real market"
        super().__init__(options, options.plants.name if options.plants else synthetic)
        given = {name: str(path.absolute()) for name in FILES if (path := getattr(options, name))}
        files = given or write_synthetic(options.out / "inputs", 7 if self.quick else 365)
        self.keys = files | {"timezone": options.timezone, "minutes": 60}
        self.base = self.run("No cars, merged units", {"units_per_kind": UNITS_PER_KIND})
        self.first, self.last = (
            date.fromisoformat(self.base.info["scenario"][key]) for key in ("start", "end")
        )
        if self.quick and self.days(7)["end"] < self.last:
            self.last = self.days(7)["end"]
            self.base = self.run(
                "No cars, merged units", {"units_per_kind": UNITS_PER_KIND}, **self.days()
            )

    def days(self, count: int | None = None) -> dict[str, date]:
        """Return the keys `start` and `end` for the whole period, or for its first days."""
        end = min(self.first + timedelta(count - 1), self.last) if count else self.last
        return {"start": self.first, "end": end}

    def pool(self, cars: float, size: int, **more: Any) -> list[dict[str, Any]]:
        """Return the key `pools` for `size` simulated vehicles that stand for `cars`."""
        path, keys = self.options.mobility, {"size": 10 if self.quick else size}
        return [
            POOL | ({"mobility": path.absolute()} if path else keys) | {"represents": cars} | more
        ]


def folder_name(name: str) -> str:
    return re.sub("[^a-z0-9]+", "-", name.lower())


def summary_row(results: marketsim.Results, strategy: str) -> dict[str, Any]:
    return results.summary.row(by_predicate=pl.col("strategy") == strategy, named=True)
