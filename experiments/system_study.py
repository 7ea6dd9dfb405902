"""The runs of the system experiment, and what they add to its page."""

import argparse
import re
from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import polars as pl

import marketsim
from experiments.charts import Chart
from experiments.page import Table
from experiments.study import Figure
from experiments.system_inputs import write_synthetic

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
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.quick = options, options.quick
        self.figures: list[Figure] = []
        self.tables: list[Table] = []
        self.charts: list[Chart] = []
        self.runs: dict[str, str] = {}
        given = {it: str(path.absolute()) for it in FILES if (path := getattr(options, it))}
        files = given or write_synthetic(options.out / "inputs", 7 if self.quick else 365)
        self.keys = files | {"timezone": options.timezone, "minutes": 60}
        self.base = self.run("No cars, merged units", {"units_per_kind": UNITS_PER_KIND})
        self.first, self.last = (
            date.fromisoformat(self.base.info["scenario"][it]) for it in ("start", "end")
        )
        if self.quick and self.days(7)["end"] < self.last:
            self.last = self.days(7)["end"]
            self.base = self.run(
                "No cars, merged units", {"units_per_kind": UNITS_PER_KIND}, **self.days()
            )
        system = (
            options.plants.name if given else "synthetic system, which describes no real market"
        )
        labels = [system, "modelled prices", *(f"{key} = {value}" for key, value in options.set)]
        self.basis = "; ".join(labels + ["quick trial"] * self.quick)
        self.mobility = ""

    def days(self, count: int | None = None) -> dict[str, date]:
        end = min(self.first + timedelta(count - 1), self.last) if count else self.last
        return {"start": self.first, "end": end}

    def pool(self, cars: float, size: int, **more: Any) -> list[dict[str, Any]]:
        path, keys = self.options.mobility, {"size": 10 if self.quick else size}
        return [
            POOL | ({"mobility": path.absolute()} if path else keys) | {"represents": cars} | more
        ]

    def run(self, name: str, keys: Mapping[str, Any], **top: Any) -> marketsim.Results:
        """On the study's own files, unless `keys` name others."""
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
            self.mobility = "; synthetic mobility"
        return results

    def add(
        self, name: str, ours: float | None, unit: str, scope: str, paper: float | None = None
    ) -> None:
        self.figures.append(
            Figure(name, ours, paper, unit, f"{self.basis}{self.mobility}; {scope}")
        )


def row(results: marketsim.Results, strategy: str) -> dict[str, Any]:
    return results.summary.row(by_predicate=pl.col("strategy") == strategy, named=True)
