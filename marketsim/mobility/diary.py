"""A car's known days by quarter hour. Every source of mobility becomes diaries."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.mobility.wall_clock import date_of, wall_steps
from price_data.arrays import Floats, Ints
from price_data.timegrid import STEPS_PER_DAY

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
class Fleet:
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
