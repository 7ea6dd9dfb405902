"""When a fee applies: hours, weekdays and seasons on a local clock."""

import re
from collections.abc import Sequence
from datetime import date
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from price_data.arrays import Bools, Ints
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEP_MINUTES

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
WEEKDAYS = tuple(name[:3] for name in _WEEKDAYS)
MONTHS = tuple(name[:3] for name in _MONTHS)
_LONGEST_MONTHS = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_DAY_MINUTES = 24 * 60


class LocalSteps:
    """The local time and date of each step from 0 up to `stop`, to select steps by."""

    def __init__(self, grid: TimeGrid, stop: int, clock: ZoneInfo) -> None:
        self.grid, self.stop, self._clock = grid, stop, clock

    def within(self, hours: Sequence[str], weekdays: Sequence[str], season: Sequence[str]) -> Bools:
        """Flag the steps in these hours, weekdays and seasons. An empty list sets no limit."""
        inside = np.ones(self.stop, bool)
        if hours:
            spans = [(first, stop - 1) for first, stop in map(_minutes, hours)]
            inside &= _in_any(self._local["minute"], spans)
        if weekdays:
            inside &= np.isin(self._local["weekday"], [WEEKDAYS.index(it) for it in weekdays])
        if season:
            inside &= _in_any(self._local["day"], [_days(text) for text in season])
        return inside

    def between(self, begins: date | None, ends: date | None) -> Bools:
        """Flag the steps from one delivery day to another, both included."""
        steps, grid = np.arange(self.stop), self.grid
        first = grid.step_at((begins - grid.start).days) if begins else 0
        stop = grid.step_at((ends - grid.start).days + 1) if ends else self.stop
        return (steps >= first) & (steps < stop)

    @cached_property
    def _local(self) -> dict[str, Ints]:
        local = self.grid.local_times(self._clock, np.arange(self.stop)).dt
        return {
            "minute": (local.hour().cast(pl.Int64) * 60 + local.minute()).to_numpy(),
            "weekday": local.weekday().to_numpy() - 1,
            "day": (local.month().cast(pl.Int64) * 100 + local.day()).to_numpy(),
        }


def standard_hours(text: str) -> str:
    """Spell out a range of hours: `6-22` becomes `06:00-22:00`."""
    return "-".join(f"{minute // 60:02}:{minute % 60:02}" for minute in _minutes(text))


def standard_weekdays(texts: Sequence[str]) -> list[str]:
    """Spell out ranges of weekdays: `fri-sun` becomes `fri`, `sat` and `sun`."""
    chosen: set[int] = set()
    for text in texts:
        ends = [_number(end, _WEEKDAYS) for end in _ends(text)]
        if not 1 <= len(ends) <= 2 or 0 in ends:
            raise ValueError(f'cannot be "{text[:40]}". Write it like "mon-fri" or ["sat", "sun"]')
        chosen |= {(ends[0] - 1 + day) % 7 for day in range((ends[-1] - ends[0]) % 7 + 1)}
    return [WEEKDAYS[day] for day in sorted(chosen)]


def standard_season(text: str) -> str:
    """Spell out a season: `oct-mar` becomes `1 oct-31 mar`."""
    return "-".join(f"{day % 100} {MONTHS[day // 100 - 1]}" for day in _days(text))


def _in_any(values: Ints, spans: Sequence[tuple[int, int]]) -> Bools:
    """Flag the values in any span, ends included. A span may wrap around midnight or New Year."""
    inside = np.zeros(len(values), bool)
    for first, last in spans:
        after, before = values >= first, values <= last
        inside |= after & before if first <= last else after | before
    return inside


def _ends(text: str) -> list[str]:
    return [end.strip() for end in re.split(r"[-–]|\bto\b", text.lower())]


def _number(word: str, names: Sequence[str]) -> int:
    """Return the position, from 1, of the name that a word abbreviates, or 0 if there is none."""
    found = (at for at, name in enumerate(names, 1) if len(word) > 2 and name.startswith(word))
    return next(found, 0)


def _minutes(text: str) -> tuple[int, int]:
    ends = [re.fullmatch(r"([0-9]{1,2})(?::([0-5][0-9]))?", end) for end in _ends(text)]
    minutes = [int(end[1]) * 60 + int(end[2] or 0) for end in ends if end]
    if len(ends) != 2 or len(minutes) != 2 or max(minutes) > _DAY_MINUTES:
        raise ValueError(f'cannot be "{text[:40]}". Write it like "21:30-05:30"')
    if any(minute % STEP_MINUTES for minute in minutes):
        raise ValueError(
            f'cannot be "{text}". Use whole quarter hours: "22:00-06:00" ends as 06:00 begins'
        )
    if minutes[0] == minutes[1]:
        raise ValueError(f'cannot be "{text}". For the whole day, leave it out')
    return minutes[0] % _DAY_MINUTES, minutes[1] or _DAY_MINUTES


def _days(text: str) -> tuple[int, int]:
    """Return a season's first and last day, each as 100 × month + day."""
    ends = [re.fullmatch(r"(?:([0-9]{1,2})\.? *)?([a-z]+)", end) for end in _ends(text)]
    named = [(end[1], _number(end[2], _MONTHS)) for end in ends if end]
    is_real = all(
        month and 1 <= int(day or 1) <= _LONGEST_MONTHS[month - 1] for day, month in named
    )
    if not (is_real and 1 <= len(named) == len(ends) <= 2):
        raise ValueError(f'cannot be "{text[:40]}". Write it like "oct-mar" or "15 nov-14 mar"')
    (first_day, first), (last_day, last) = named[0], named[-1]
    last_day = last_day or _LONGEST_MONTHS[last - 1]
    return 100 * first + int(first_day or 1), 100 * last + int(last_day)
