"""Summarise each car's usual week and its trips, as figures for the page and the terminal alike.

The electric share, the share of distance that a battery covers, follows Taljegard et al. 2021,
Figure A2.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import polars as pl

from marketsim.mobility.diary import Diary, FleetDiaries, wall_steps, weekday
from marketsim.mobility.profiles import DRIVING, HOME, PLACES
from marketsim.mobility.repetition import repeat_days
from price_data.arrays import Floats
from price_data.errors import plural
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR

HOURS_PER_WEEK = 7 * 24
_WEEKS_PER_YEAR = 365 / 7
Rows = tuple[list[str], list[list[str]]]
"""A table for display: its headings, and its rows as text."""
CHARGING_RULES = {
    "home": "At home",
    "over_6_h": "At stops over 6 h",
    "over_1_h": "At stops over 1 h",
}
PAPER_SIZES_KWH = (15.0, 30.0, 85.0)
PAPER_CHARGE_KW = 7.0
_CHARGE_EFFICIENCY = 0.95
"""The one-way efficiency that gives the paper's round trip of 90 %."""
_CARS_AT_ONCE = 500


@dataclass(frozen=True)
class Week:
    shares: Floats
    """The share of time by hour of the week (from Monday 0:00, local time) and by place."""
    km_per_year: float
    """The yearly distance, or NaN where the source gives none."""
    kwh_per_year: float


@dataclass(frozen=True)
class Legs:
    """A car's legs, each a run of driving steps with the stop that follows it.

    The time before the first leg counts towards the last stop, as if the diary were a loop.
    """

    km: Floats
    kwh: Floats
    stop_hours: Floats
    home_hours: Floats


def usual_week(diary: Diary) -> Week:
    """Return a car's mean week. Each weekday counts alike, however often it was logged."""
    rows = diary.rows()
    day, slot = np.divmod(wall_steps(rows.step, diary.clock), STEPS_PER_DAY)
    hour = weekday(day) * 24 + slot // STEPS_PER_HOUR
    steps = np.bincount(hour, minlength=HOURS_PER_WEEK)
    if not steps.all():
        first, _ = diary.span()
        return usual_week(repeat_days(diary, first, first + timedelta(weeks=12, days=-1)))
    counts = np.bincount(hour * len(PLACES) + rows.place, minlength=HOURS_PER_WEEK * len(PLACES))
    km, kwh = (
        float((column / steps[hour]).sum()) * STEPS_PER_HOUR * _WEEKS_PER_YEAR
        for column in (rows.km, rows.kwh)
    )
    return Week(counts.reshape(HOURS_PER_WEEK, -1) / steps[:, None], km, kwh)


def legs_of(diary: Diary) -> Legs:
    segments, lengths = diary.segments, diary.lengths
    drives = (segments.place == DRIVING) | (segments.kwh > 0)
    sets_out = drives & ~np.append(False, drives[:-1])
    count = int(sets_out.sum())
    if not count:
        return Legs(*np.zeros((4, 0)))
    leg = (np.cumsum(sets_out) - 1) % count
    hours = ~drives * STEP_HOURS
    columns = (segments.km, segments.kwh, hours, hours * (segments.place == HOME))
    return Legs(*(np.bincount(leg, column * lengths).astype(float) for column in columns))


@dataclass(frozen=True)
class Overview:
    fleet: FleetDiaries
    weeks: list[Week]

    @classmethod
    def of(cls, fleet: FleetDiaries) -> "Overview":
        return cls(fleet, [usual_week(diary) for diary in fleet.diaries])

    @property
    def has_km(self) -> bool:
        return not any(np.isnan(week.km_per_year) for week in self.weeks)

    @property
    def shares(self) -> Floats:
        """The fleet's weighted share of time, by hour of the week (168) and by place (4)."""
        return np.asarray(np.average([week.shares for week in self.weeks], 0, self.fleet.weights))

    def title(self) -> str:
        firsts, lasts = zip(*(diary.span() for diary in self.fleet.diaries), strict=True)
        count, weight = len(self.weeks), self.fleet.weights.sum()
        cars = plural(count, "synthetic car" if self.fleet.synthetic else "car")
        weighted = f" that stand for {weight:,g}" if weight != count else ""
        return f"{count:,} {cars}{weighted}, {min(firsts)} to {max(lasts)}"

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
                whole(len(diary.known_days())),
                whole(week.km_per_year),
                whole(week.kwh_per_year),
            ]
            for diary, week in zip(self.fleet.diaries, self.weeks, strict=True)
        ]
        return ["Car", "Weight", "Days", "km a year", "kWh a year"], rows

    def trip_sizes(self) -> tuple[Floats, Floats]:
        """Return each trip's km, or its kWh if there are no distances, and its weight."""
        if self.fleet.trips is not None:
            return self.fleet.trips["distance_km"].to_numpy(), np.ones(self.fleet.trips.height)
        legs = [legs_of(diary) for diary in self.fleet.diaries]
        sizes = [car.km if self.has_km else car.kwh for car in legs]
        return np.concatenate(sizes), np.repeat(self.fleet.weights, list(map(len, sizes)))


def electric_shares(
    overview: Overview, sizes_kwh: Sequence[float], charge_kw: float
) -> pl.DataFrame:
    """Return the electric share by battery size (rows) and charging rule, null if no car drives.

    Cars charge at full power wherever the rule allows, and go on with an empty battery on fuel.
    Where a source gives no distance, energy stands for it.
    """
    fleet, weeks, by_km = overview.fleet, overview.weeks, overview.has_km
    legs = [legs_of(diary) for diary in fleet.diaries]
    # Cars count by their yearly distance, and not by how long they were logged.
    weights = fleet.weights * [week.km_per_year if by_km else week.kwh_per_year for week in weeks]
    sizes = np.array(sizes_kwh, float)
    shares = np.concatenate(
        [
            _car_shares(legs[first : first + _CARS_AT_ONCE], by_km, sizes, charge_kw)
            for first in range(0, len(legs), _CARS_AT_ONCE)
        ]
    )
    mean = np.tensordot(weights, shares, 1) / (weights.sum() or np.nan)
    by_rule = dict(zip(CHARGING_RULES, mean, strict=True))
    return pl.DataFrame({"battery_kwh": sizes, **by_rule}).fill_nan(None)


def electric_rows(shares: pl.DataFrame) -> Rows:
    rows = [[f"{size:g} kWh", *map(percent, by_rule)] for size, *by_rule in shares.iter_rows()]
    return ["Battery", *CHARGING_RULES.values()], rows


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


def _car_shares(legs: Sequence[Legs], by_km: bool, sizes: Floats, charge_kw: float) -> Floats:
    """Return the electric share by car, charging rule and battery size."""
    table = np.zeros((max(len(car.kwh) for car in legs), 2 + len(CHARGING_RULES), len(legs)))
    for index, car in enumerate(legs):
        stop = car.stop_hours
        charging_hours = (car.home_hours, stop * (stop > 6), stop * (stop > 1))
        columns = (car.km if by_km else car.kwh, car.kwh, *charging_hours)
        table[: len(stop), :, index] = np.column_stack(columns)
    stored = np.broadcast_to(sizes, (len(legs), len(CHARGING_RULES), len(sizes)))
    # The first round only finds the starting charge, as a full battery would flatter short logs.
    for _ in range(2):
        electric = np.zeros(stored.shape)
        for leg in table:
            distance, kwh = leg[0, :, None, None], leg[1, :, None, None]
            used = np.minimum(stored, kwh)
            electric += distance * np.divide(used, kwh, out=np.ones(used.shape), where=kwh > 0)
            charged = leg[2:].T[:, :, None] * charge_kw * _CHARGE_EFFICIENCY
            stored = np.minimum(stored - used + charged, sizes)
    return np.asarray(electric / table[:, 0].sum(axis=0).clip(1e-9)[:, None, None])
