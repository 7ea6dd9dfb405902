"""A car's known days by quarter hour, and how trips become such a diary.

Seconds and steps (quarter hours) count from 1970 in UTC, and days from 1970 on a local clock.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cache
from typing import Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.mobility.profiles import DRIVING
from price_data.arrays import Floats, Ints, run_positions
from price_data.time_units import STEP_SECONDS, STEPS_PER_DAY

DAY_SECONDS = 86_400
_BLOCK_SECONDS = 400 * DAY_SECONDS
_EPOCH = date(1970, 1, 1)
UNKNOWN, UNPLUGGED, PLUGGED = -1, 0, 1
Origin = Literal["logged", "repeated", "synthetic"]
_GRACE_SECONDS = 45
"""A quarter hour with at most this much of a trip stays parked, as logs are not so exact."""


class Steps(NamedTuple):
    """A table with a row for each quarter hour. `place` is an index into `PLACES`."""

    step: Ints
    place: Ints
    kwh: Floats
    km: Floats
    """The distance driven, or NaN where the source gives none."""
    plugged: Ints

    @classmethod
    def joined(cls, parts: Iterable["Steps"]) -> "Steps":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Ints | slice) -> "Steps":
        step, place, kwh, km, plugged = self
        return Steps(step[rows], place[rows], kwh[rows], km[rows], plugged[rows])


@dataclass(frozen=True)
class Diary:
    """One car's whole days on its local `clock`, perhaps with unknown days between them.

    To save memory, consecutive equal quarter hours are held as one segment.
    """

    name: str
    clock: ZoneInfo
    origin: Origin
    segments: Steps
    """The first row of each segment. `lengths` has its number of steps."""
    lengths: Ints
    weight: float = 1.0
    group: str | None = None
    ends_overnight: bool = False
    """Whether the last day is known only because a trip or charging session ran past midnight."""

    @classmethod
    def of(cls, name: str, clock: ZoneInfo, origin: Origin, rows: Steps) -> Self:
        """Build a diary from a row for each step."""
        is_first = np.ones(len(rows.step), np.bool_)
        is_first[1:] = np.diff(rows.step) != 1
        for column in (rows.place, rows.kwh, np.nan_to_num(rows.km, nan=-1), rows.plugged):
            is_first[1:] |= column[1:] != column[:-1]
        firsts = np.flatnonzero(is_first)
        return cls(name, clock, origin, rows.take(firsts), np.diff(firsts, append=len(is_first)))

    def rows(self) -> Steps:
        return expand_segments(self.segments, self.lengths)

    def known_days(self) -> Ints:
        return np.unique(wall_steps(self.rows().step, self.clock) // STEPS_PER_DAY)

    def span(self) -> tuple[date, date]:
        """Return the first and the last known day."""
        ends = np.array([self.segments.step[0], self.segments.step[-1] + self.lengths[-1] - 1])
        first, last = (wall_steps(ends, self.clock) // STEPS_PER_DAY).tolist()
        return date_of(first), date_of(last)


@dataclass(frozen=True)
class FleetDiaries:
    """The diaries of a fleet's cars. Every reader of mobility returns this."""

    diaries: Sequence[Diary]
    notes: Sequence[str] = ()
    """Sentences for the user on what was assumed or left out."""
    quality: pl.DataFrame | None = None
    """For GPS logs, a table with a row for each car."""
    trips: pl.DataFrame | None = None
    """For GPS logs, a table with a row for each trip."""
    starts_full: bool = False
    """Whether the source counts energy from a full battery, as charging records do."""

    @property
    def synthetic(self) -> bool:
        return any(diary.origin == "synthetic" for diary in self.diaries)

    @property
    def weights(self) -> Floats:
        return np.array([diary.weight for diary in self.diaries])


class Trips(NamedTuple):
    """A car's trips in order, with times in seconds from 1970 in UTC.

    `place` and `plugged` describe the stays around the trips, so they have one entry more.
    """

    departs: Ints
    arrives: Ints
    km: Floats
    kwh: Floats
    place: Ints
    plugged: Ints


def trips_to_steps(trips: Trips, steps: Ints) -> Steps:
    """Return the rows of a car that makes these trips, for the known `steps`.

    Every step that a trip touches is driving, and gets a share of its kWh and km by time.
    """
    first = trips.departs + np.minimum(_GRACE_SECONDS, (trips.arrives - trips.departs) // 2)
    first //= STEP_SECONDS
    last = np.maximum((trips.arrives - _GRACE_SECONDS - 1) // STEP_SECONDS, first)
    trip, within = run_positions(last - first + 1)
    step = first[trip] + within
    seconds = np.minimum(trips.arrives[trip], (step + 1) * STEP_SECONDS)
    seconds = (seconds - np.maximum(trips.departs[trip], step * STEP_SECONDS)).clip(1)
    share = seconds / np.bincount(trip, seconds)[trip]
    row = np.searchsorted(steps, step).clip(max=len(steps) - 1)

    stay = np.searchsorted(np.maximum.accumulate(last), steps)
    place, plugged = trips.place[stay].astype(np.int8), trips.plugged[stay].astype(np.int8)
    # A trip without energy that begins just after the last known day is not part of that day.
    drives = row[(steps[row] == step) | (trips.kwh[trip] > 0)]
    place[drives], plugged[drives] = DRIVING, UNKNOWN
    kwh, km = (
        np.bincount(row, total[trip] * share, len(steps)).astype(float)
        for total in (trips.kwh, trips.km)
    )
    return Steps(steps, place, kwh, np.where(place == DRIVING, km, 0), plugged)


def whole_days(begins: Ints, ends: Ints, clock: ZoneInfo) -> list[Ints]:
    """Return the steps of the local days that each span touches. Spans lie over a day apart."""
    # A span that ends at midnight says nothing of the next day.
    lasts = wall_seconds(np.maximum(ends - 1, begins), clock) // DAY_SECONDS
    return [
        np.arange(midnight(date_of(first), clock), midnight(date_of(last + 1), clock))
        for first, last in zip(wall_seconds(begins, clock) // DAY_SECONDS, lasts, strict=True)
    ]


def expand_segments(segments: Steps, lengths: Ints) -> Steps:
    """Return a row for each step, from the first row and the length of each segment."""
    segment, within = run_positions(lengths)
    rows = segments.take(segment)
    return rows._replace(step=rows.step + within)


def wall_seconds(seconds: Ints, clock: ZoneInfo) -> Ints:
    """Return what the local clock shows at these times, also as seconds from 1970."""
    if not len(seconds):
        return seconds
    blocks = range(int(seconds.min()) // _BLOCK_SECONDS, int(seconds.max()) // _BLOCK_SECONDS + 1)
    since, offsets = np.hstack([_offsets(clock.key, block) for block in blocks])
    return np.asarray(seconds + offsets[np.searchsorted(since, seconds, "right") - 1])


def wall_steps(steps: Ints, clock: ZoneInfo) -> Ints:
    return wall_seconds(steps.astype(np.int64) * STEP_SECONDS, clock) // STEP_SECONDS


def midnight(day: date, clock: ZoneInfo) -> int:
    """Return the step with which a local day begins."""
    return int(datetime.combine(day, time(), clock).timestamp()) // STEP_SECONDS


def date_of(day: int) -> date:
    return _EPOCH + timedelta(days=int(day))


def weekday(day: Ints) -> Ints:
    """Return the day of the week, with 0 for Monday."""
    return (day + _EPOCH.weekday()) % 7


def sorted_by_name(names: Iterable[str]) -> list[str]:
    """Sort names so that numbers in them count as numbers: car 2 comes before car 10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name))


@cache  # All cars in a time zone share the answer.
def _offsets(timezone: str, block: int) -> Ints:
    """Return when a zone's offset from UTC changes within a block of time, and to what."""
    seconds = np.arange(block * _BLOCK_SECONDS, (block + 1) * _BLOCK_SECONDS, STEP_SECONDS)
    times = pl.Series(seconds * 1000).cast(pl.Datetime("ms", "UTC"))
    shown = times.dt.convert_time_zone(timezone).dt.replace_time_zone(None)
    offsets = shown.dt.epoch("s").to_numpy() - seconds
    return np.stack([seconds, offsets])[:, np.diff(offsets, prepend=-1) != 0]
