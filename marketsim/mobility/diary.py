"""Lay a car's trips onto quarter hours.

MERGED: What a driver's clock shows. Seconds, steps and days count from 1970.
MERGED: A car's known days by quarter hour. Every source of mobility becomes diaries.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from functools import cache
from typing import Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.mobility.profiles import DRIVING
from price_data.arrays import Floats, Ints
from price_data.time_units import STEP_SECONDS, STEPS_PER_DAY

DAY_SECONDS = 86_400
_BLOCK_SECONDS = 400 * DAY_SECONDS
_EPOCH = date(1970, 1, 1)


def wall_seconds(seconds: Ints, clock: ZoneInfo) -> Ints:
    """What `clock` shows at these times."""
    if not len(seconds):
        return seconds
    blocks = range(int(seconds.min()) // _BLOCK_SECONDS, int(seconds.max()) // _BLOCK_SECONDS + 1)
    since, offsets = np.hstack([_offsets(clock.key, block) for block in blocks])
    return np.asarray(seconds + offsets[np.searchsorted(since, seconds, "right") - 1])


@cache
def _offsets(timezone: str, block: int) -> Ints:
    """When in a block of time the clock changes, and to which offset. Cars share the answer."""
    seconds = np.arange(block * _BLOCK_SECONDS, (block + 1) * _BLOCK_SECONDS, STEP_SECONDS)
    times = pl.Series(seconds * 1000).cast(pl.Datetime("ms", "UTC"))
    shown = times.dt.convert_time_zone(timezone).dt.replace_time_zone(None)
    offsets = shown.dt.epoch("s").to_numpy() - seconds
    return np.stack([seconds, offsets])[:, np.diff(offsets, prepend=-1) != 0]


def wall_steps(steps: Ints, clock: ZoneInfo) -> Ints:
    return wall_seconds(steps.astype(np.int64) * STEP_SECONDS, clock) // STEP_SECONDS


def midnight(day: date, clock: ZoneInfo) -> int:
    """The step with which a day begins."""
    return int(datetime.combine(day, time(), clock).timestamp()) // STEP_SECONDS


def date_of(day: int) -> date:
    return _EPOCH + timedelta(days=int(day))


def weekday(day: Ints) -> Ints:
    """0 for Monday."""
    return (day + _EPOCH.weekday()) % 7


UNKNOWN, UNPLUGGED, PLUGGED = -1, 0, 1
Origin = Literal["logged", "repeated", "synthetic"]


class Steps(NamedTuple):
    """Columns with a row per quarter hour."""

    step: Ints
    """Counted from 1970 in UTC."""
    place: Ints
    kwh: Floats
    km: Floats
    """NaN where the source gives no distance."""
    plugged: Ints

    def take(self, rows: Ints | slice) -> "Steps":
        step, place, kwh, km, plugged = self
        return Steps(step[rows], place[rows], kwh[rows], km[rows], plugged[rows])


@dataclass(frozen=True)
class Diary:
    """Whole days of `clock`, perhaps with unknown days between them. Held by stretch."""

    name: str
    clock: ZoneInfo
    origin: Origin
    begins: Steps
    """The first step of each stretch of equal steps."""
    lengths: Ints
    weight: float = 1.0
    group: str | None = None
    ends_overnight: bool = False
    """Whether the last day is known only for the end of the night's trip or charging session."""

    @classmethod
    def of(cls, name: str, clock: ZoneInfo, origin: Origin, rows: Steps) -> Self:
        return cls(name, clock, origin, *stretches(rows))

    def with_rows(self, rows: Steps, clock: ZoneInfo) -> Self:
        begins, lengths = stretches(rows)
        return replace(self, clock=clock, begins=begins, lengths=lengths, ends_overnight=False)

    def rows(self) -> Steps:
        return unfold(self.begins, self.lengths)

    def span(self) -> tuple[date, date]:
        """The first and last known day."""
        ends = np.array([self.begins.step[0], self.begins.step[-1] + self.lengths[-1] - 1])
        first, last = (wall_steps(ends, self.clock) // STEPS_PER_DAY).tolist()
        return date_of(first), date_of(last)


@dataclass(frozen=True)
class FleetDiaries:
    diaries: Sequence[Diary]
    notes: Sequence[str] = ()
    """What was assumed or left out on the way."""
    quality: pl.DataFrame | None = None
    """A row per car, for GPS logs."""
    trips: pl.DataFrame | None = None
    """A row per trip, for GPS logs."""
    starts_full: bool = False
    """Whether the source counts energy from a full battery, as charging records do."""

    @property
    def synthetic(self) -> bool:
        return any(diary.origin == "synthetic" for diary in self.diaries)

    @property
    def weights(self) -> Floats:
        return np.array([diary.weight for diary in self.diaries])


def stretches(rows: Steps) -> tuple[Steps, Ints]:
    begins = np.ones(len(rows.step), np.bool_)
    begins[1:] = np.diff(rows.step) != 1
    for column in (rows.place, rows.kwh, np.nan_to_num(rows.km, nan=-1), rows.plugged):
        begins[1:] |= column[1:] != column[:-1]
    at = np.flatnonzero(begins)
    return rows.take(at), np.diff(at, append=len(begins))


def unfold(begins: Steps, lengths: Ints) -> Steps:
    which, within = spread(lengths)
    rows = begins.take(which)
    return rows._replace(step=rows.step + within)


def spread(lengths: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths laid end to end: each item's run, and its position in it."""
    which = np.repeat(np.arange(len(lengths)), lengths)
    return which, np.arange(len(which)) - (np.cumsum(lengths) - lengths)[which]


def by_name(names: Iterable[str]) -> list[str]:
    """Numbers in names count as numbers, so that car 2 comes before car 10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name))


_GRACE_SECONDS = 45
"""A trip that reaches no further into a quarter hour leaves it parked: logs are not that exact."""


class Trips(NamedTuple):
    """A car's trips in order, and the stays around them. Times are seconds from 1970 in UTC."""

    departs: Ints
    arrives: Ints
    km: Floats
    kwh: Floats
    place: Ints
    """Of each stay: there is one more than trips."""
    plugged: Ints
    """Likewise."""


def whole_days(begins: Ints, ends: Ints, clock: ZoneInfo) -> list[Ints]:
    """For each span, the steps of the local days that it touches. Spans lie over a day apart."""
    # A span that ends at midnight says nothing of the next day.
    lasts = wall_seconds(np.maximum(ends - 1, begins), clock) // DAY_SECONDS
    return [
        np.arange(midnight(date_of(first), clock), midnight(date_of(last + 1), clock))
        for first, last in zip(wall_seconds(begins, clock) // DAY_SECONDS, lasts, strict=True)
    ]


def lay_out(trips: Trips, steps: Ints) -> Steps:
    """Every quarter hour that a trip touches is driving, with a share by time of its energy."""
    first = trips.departs + np.minimum(_GRACE_SECONDS, (trips.arrives - trips.departs) // 2)
    first //= STEP_SECONDS
    last = np.maximum((trips.arrives - _GRACE_SECONDS - 1) // STEP_SECONDS, first)
    trip, within = spread(last - first + 1)
    step = first[trip] + within
    seconds = np.minimum(trips.arrives[trip], (step + 1) * STEP_SECONDS)
    seconds = (seconds - np.maximum(trips.departs[trip], step * STEP_SECONDS)).clip(1)
    share = seconds / np.bincount(trip, seconds)[trip]
    row = np.searchsorted(steps, step).clip(max=len(steps) - 1)

    stay = np.searchsorted(np.maximum.accumulate(last), steps)
    place, plugged = trips.place[stay].astype(np.int8), trips.plugged[stay].astype(np.int8)
    # Leaving at the very end of the last known day is not part of it.
    drives = row[(steps[row] == step) | (trips.kwh[trip] > 0)]
    place[drives], plugged[drives] = DRIVING, UNKNOWN
    kwh, km = (
        np.bincount(row, total[trip] * share, len(steps)).astype(float)
        for total in (trips.kwh, trips.km)
    )
    return Steps(steps, place, kwh, np.where(place == DRIVING, km, 0), plugged)
