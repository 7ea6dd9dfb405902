"""Ranges of delivery days, to split into requests and to check for missing prices."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from itertools import groupby

import polars as pl

from price_data.calendar.time_grid import EXCHANGE_CLOCK, days_of
from price_data.prices.price_set import DELIVERY_DAY

ONE_DAY = timedelta(days=1)


@dataclass(frozen=True)
class DayRange:
    """Delivery days from `first` to `last`, both included. Empty if `last` is the earlier."""

    first: date
    last: date

    def __bool__(self) -> bool:
        return self.first <= self.last

    def __and__(self, other: "DayRange") -> "DayRange":
        return DayRange(max(self.first, other.first), min(self.last, other.last))

    def __str__(self) -> str:
        return f"{self.first} to {self.last}" if self.first != self.last else str(self.first)

    @property
    def opens(self) -> datetime:
        return _midnight(self.first)

    @property
    def closes(self) -> datetime:
        """The midnight at which the last day ends."""
        return _midnight(self.last + ONE_DAY)

    def dates(self) -> list[date]:
        return days_of(self.first, (self.last - self.first).days + 1)

    def split(self, key: Callable[[date], object]) -> list["DayRange"]:
        """Split the range wherever the key changes."""
        groups = (list(group) for _, group in groupby(self.dates(), key))
        return [DayRange(group[0], group[-1]) for group in groups]

    def select(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.filter(pl.col("time").is_between(self.opens, self.closes, closed="left"))

    def lacking(self, rows: pl.DataFrame, market: str) -> list[date]:
        """Return the days on which some of a market's prices are missing."""
        by_day = rows.filter(market=market).group_by(DELIVERY_DAY).agg(pl.sum("minutes"))
        minutes = dict(by_day.iter_rows())
        return [day for day in self.dates() if minutes.get(day, 0) < _traded_minutes(day, market)]


def _midnight(day: date) -> datetime:
    return datetime.combine(day, time(), EXCHANGE_CLOCK).astimezone(UTC)


def day_of(instant: datetime) -> date:
    return instant.astimezone(EXCHANGE_CLOCK).date()


def consecutive_ranges(days: Iterable[date]) -> list[DayRange]:
    """Join sorted days into ranges of consecutive ones."""
    numbered = groupby(enumerate(days), lambda pair: pair[1].toordinal() - pair[0])
    groups = ([day for _, day in group] for _, group in numbered)
    return [DayRange(group[0], group[-1]) for group in groups]


def _traded_minutes(day: date, market: str) -> int:
    if market == "ida3":  # IDA3 delivers from noon, which is after any clock change.
        return 12 * 60
    return (_midnight(day + ONE_DAY) - _midnight(day)) // timedelta(minutes=1)
