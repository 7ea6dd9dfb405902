"""What a fleet's mobility looks like, for the page and the terminal alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from marketsim.mobility.diary import Fleet
from marketsim.mobility.profiles import PLACES
from marketsim.mobility.weeks import Week, known_days, legs_of, usual_week
from price_data.arrays import Floats

Rows = tuple[list[str], list[list[str]]]
"""Headings, and rows of text."""


@dataclass(frozen=True)
class Overview:
    fleet: Fleet
    weeks: list[Week]

    @classmethod
    def of(cls, fleet: Fleet) -> "Overview":
        return cls(fleet, [usual_week(diary) for diary in fleet.diaries])

    @property
    def has_km(self) -> bool:
        return not any(np.isnan(week.km_per_year) for week in self.weeks)

    @property
    def shares(self) -> Floats:
        """Of the pool, by hour of the week and place."""
        return np.asarray(np.average([week.shares for week in self.weeks], 0, self.fleet.weights))

    def title(self) -> str:
        firsts, lasts = zip(*(diary.span() for diary in self.fleet.diaries), strict=True)
        count, weight = len(self.weeks), self.fleet.weights.sum()
        cars = f"{count:,} {'synthetic ' * self.fleet.synthetic}car{'s' * (count > 1)}"
        weighted = f" that stand for {weight:,g}" if weight != count else ""
        return f"{cars}{weighted}, {min(firsts)} to {max(lasts)}"

    def pool_rows(self) -> Rows:
        km, kwh = np.average(
            [(week.km_per_year, week.kwh_per_year) for week in self.weeks], 0, self.fleet.weights
        )
        shares = [percent(share, 1) for share in self.shares.mean(axis=0)]
        headings = [*(place.capitalize() for place in PLACES), "km a year", "kWh a year"]
        return ["", *headings], [["Mean car", *shares, whole(km), whole(kwh)]]

    def car_rows(self) -> Rows:
        rows = [
            [
                diary.name,
                f"{diary.weight:,g}",
                whole(len(known_days(diary))),
                whole(week.km_per_year),
                whole(week.kwh_per_year),
            ]
            for diary, week in zip(self.fleet.diaries, self.weeks, strict=True)
        ]
        return ["Car", "Weight", "Days", "km a year", "kWh a year"], rows

    def trip_sizes(self) -> tuple[Floats, Floats]:
        """Each trip's km, or its kWh if there are no distances, and its weight."""
        if self.fleet.trips is not None:
            return self.fleet.trips["distance_km"].to_numpy(), np.ones(self.fleet.trips.height)
        legs = [legs_of(diary) for diary in self.fleet.diaries]
        sizes = [car.km if self.has_km else car.kwh for car in legs]
        return np.concatenate(sizes), np.repeat(self.fleet.weights, list(map(len, sizes)))


def quality_rows(quality: pl.DataFrame) -> Rows:
    columns = {
        "days_covered": "Days",
        "days_unknown": "Days left out",
        "fixes": "Fixes",
        "fixes_dropped": "Fixes dropped",
        "trips": "Trips",
        "km": "km",
        "gaps_bridged": "Gaps bridged",
        "bridged_km": "km bridged",
    }
    rows = [
        [
            car["vehicle"],
            *(whole(car[name]) for name in columns),
            percent(car["home_confidence"]),
            percent(car["work_confidence"]),
        ]
        for car in quality.iter_rows(named=True)
    ]
    return ["Car", *columns.values(), "Home sure", "Work sure"], rows


def whole(number: Any) -> str:
    return "–" if np.isnan(number) else f"{round(number):,}"


def percent(share: float | None, digits: int = 0) -> str:
    return "–" if share is None else f"{100 * share:.{digits}f}\u00a0%"
