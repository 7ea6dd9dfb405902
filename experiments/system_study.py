"""The runs of the system experiment, and what they add to its page."""

import argparse
import re
from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import polars as pl

import marketsim
from experiments.command import option_labels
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


class SystemStudy:
    """Runs the system without cars as `base`, and collects what the parts of the study add."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.quick = options, options.quick
        self.figures: list[Figure] = []
        self.sections: list[Section] = []
        self.pictures: list[Spec] = []
        self.runs: dict[str, str] = {}
        self._has_synthetic_mobility = False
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
        system = (
            options.plants.name if given else "synthetic system, which describes no real market"
        )
        self._labels = [system, "modelled prices", *option_labels(options)]

    @property
    def basis(self) -> str:
        """What the runs so far rest on."""
        basis = "; ".join(self._labels)
        return f"{basis}; synthetic mobility" if self._has_synthetic_mobility else basis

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

    def run(self, name: str, keys: Mapping[str, Any], **top: Any) -> marketsim.Results:
        """Run with these keys of `system` and of the top level, by default on the study's files."""
        folder = f"runs/{re.sub('[^a-z0-9]+', '-', name.lower())}"
        results = marketsim.run(
            {"system": {**({} if "plants" in keys else self.keys), **keys}, **top},
            self.options.out / folder,
            overrides={
                key: value
                for key, value in self.options.set
                if ("pools" in top or not key.startswith("pools")) and key not in top
            },
            workers=self.options.workers,
            progress=True,
        )
        self.runs[name] = folder
        if results.info["synthetic"]["mobility"]:
            self._has_synthetic_mobility = True
        return results

    def add(
        self, name: str, ours: float | None, unit: str, scope: str, paper: float | None = None
    ) -> None:
        self.figures.append(Figure(name, ours, paper, unit, f"{self.basis}; {scope}"))


def summary_row(results: marketsim.Results, strategy: str) -> dict[str, Any]:
    return results.summary.row(by_predicate=pl.col("strategy") == strategy, named=True)
