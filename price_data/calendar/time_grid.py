"""The quarter-hour grid of a run. Step 0 starts at midnight of the first delivery day."""

from calendar import isleap
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from price_data.arrays import Ints
from price_data.time_units import STEP, STEP_MICROSECONDS, TIME

EXCHANGE_CLOCK = ZoneInfo("Europe/Berlin")
"""Gates and delivery days follow Central European time in every zone."""


@dataclass(frozen=True)
class TimeGrid:
    """The quarter hours of the delivery days from `start` to `end`, both included.

    Days and steps are numbered from 0, and the methods accept numbers outside the grid too. A day
    has 96 steps, or 92 or 100 when clocks change.
    """

    start: date
    end: date

    @property
    def days(self) -> int:
        return (self.end - self.start).days + 1

    @cached_property
    def steps(self) -> int:
        return self.step_at(self.days)

    @property
    def years(self) -> float:
        """The grid's length in years, in which a whole leap year counts as 1 too."""
        return sum(
            ((min(self.end, date(year, 12, 31)) - max(self.start, date(year, 1, 1))).days + 1)
            / days_in(year)
            for year in range(self.start.year, self.end.year + 1)
        )

    @property
    def is_under_a_year(self) -> bool:
        """Whether yearly figures must be extrapolated from these days."""
        return self.days < 365

    @cached_property
    def origin(self) -> datetime:
        return datetime.combine(self.start, time(), EXCHANGE_CLOCK).astimezone(UTC)

    @cached_property
    def _origin_microseconds(self) -> int:
        return int(self.origin.timestamp()) * 1_000_000

    def step_at(self, day: int, hour: int = 0, clock: ZoneInfo = EXCHANGE_CLOCK) -> int:
        """Return the step that starts when `clock` shows `hour`, `day` days after `start`."""
        moment = datetime.combine(self.start + timedelta(days=day), time(hour), clock)
        return (moment.astimezone(UTC) - self.origin) // STEP

    def dates(self) -> list[date]:
        return days_of(self.start, self.days)

    def steps_by_day(self) -> Ints:
        return np.diff(self.midnights(self.days + 1))

    def midnights(self, days: int | None = None) -> Ints:
        """Return the first step of each delivery day, or of this many days."""
        return np.array([self.step_at(day) for day in range(days or self.days)])

    def day_of(self, steps: Ints) -> Ints:
        """Return the delivery day of each step, counted from 0."""
        return np.searchsorted(self.midnights(), steps, "right") - 1

    def microseconds(self, steps: Ints) -> Ints:
        """Return the start of each step in microseconds since 1970, UTC."""
        return steps.astype(np.int64) * STEP_MICROSECONDS + self._origin_microseconds

    def times(self, steps: Ints) -> pl.Series:
        return pl.Series("time", self.microseconds(steps)).cast(TIME)

    def local_times(self, clock: ZoneInfo, steps: Ints | None = None) -> pl.Series:
        """Return the local times, without a time zone, of these steps or else of the whole grid."""
        times = self.times(np.arange(self.steps) if steps is None else steps)
        return times.dt.convert_time_zone(clock.key).dt.replace_time_zone(None)

    def steps_of(self, times: pl.Series) -> Ints:
        """Return the step in which each time lies."""
        # This is called often with few times, and `epoch` costs a whole query.
        since_1970 = times.to_physical() if times.dtype == TIME else times.dt.epoch("us")
        elapsed: Ints = since_1970.to_numpy() - self._origin_microseconds
        return elapsed // STEP_MICROSECONDS

    def moment(self, step: int) -> datetime:
        """Return the start of a step on the exchange's clock."""
        return (self.origin + int(step) * STEP).astimezone(EXCHANGE_CLOCK)

    def label(self, step: int) -> str:
        return time_label(self.moment(step))


def days_in(year: int) -> int:
    return 365 + isleap(year)


def days_of(start: date, count: int) -> list[date]:
    return [start + timedelta(day) for day in range(count)]


def time_label(moment: datetime) -> str:
    """Format a time as messages show it: `2019-03-31 03:00 CEST`."""
    return f"{moment.astimezone(EXCHANGE_CLOCK):%Y-%m-%d %H:%M %Z}"
