"""What the readers of trips, charging records and other tools' tables share."""

from dataclasses import dataclass, field, replace
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.mobility.diary import (
    DAY_SECONDS,
    Diary,
    Trips,
    date_of,
    midnight,
    trips_to_steps,
    wall_seconds,
    weekday,
    whole_days,
)
from marketsim.mobility.headings import spellings
from marketsim.mobility.options import Options
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK
from price_data.arrays import Ints
from price_data.errors import listed
from price_data.tables.reader import without_footer
from price_data.tables.table import Table
from price_data.time_units import STEP_SECONDS

WORKING_DAYS = 5
"""With fewer days than this, a table is a sample of days and not a week's roster."""
_LONGEST_DAYS = 366
_PLACES = {
    **dict.fromkeys(["home", "depot", "base", "residence", "zuhause"], HOME),
    **dict.fromkeys(["work", "workplace", "office", "arbeit", "arbeitsplatz"], WORK),
    "driving": DRIVING,
}


@dataclass
class TablePeriod:
    """The days that a table of trips or charging records covers, and notes on what that assumes.

    Such a table has no row for a day of rest, so a car's first and last row do not show its period.
    `first` and `last` are the first and last day on which any row begins, counted from 1970.
    """

    first: int
    last: int
    clock: ZoneInfo
    options: Options
    _resting: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, begins: Ints, clock: ZoneInfo, options: Options) -> "TablePeriod":
        days = wall_seconds(begins, clock) // DAY_SECONDS
        return cls(int(days.min()), int(days.max()), clock, options)

    def known_steps(self, begins: Ints, ends: Ints) -> Ints:
        """Return the steps of a car's days with rows, and of silences short enough to be rests.

        `begins` and `ends` are the times of its rows, in order and in seconds.
        """
        ends, longest = np.maximum.accumulate(ends), self.options.silence_seconds
        breaks = np.flatnonzero(begins[1:] - ends[:-1] > longest)
        starts, stops = begins[np.append(0, breaks + 1)], ends[np.append(breaks, -1)]
        if begins[0] - self._midnight(self.first) <= longest:
            starts[0] = self._midnight(self.first)
        for last in (self.last, self.last + self._days_off(begins)):
            if 0 < self._midnight(last + 1) - ends[-1] <= longest:
                stops[-1] = self._midnight(last + 1)
        return np.concatenate(whole_days(starts, stops, self.clock))

    def diary(self, name: str, trips: Trips, steps: Ints) -> Diary:
        diary = Diary.of(name, self.clock, "logged", trips_to_steps(trips, steps))
        driven = wall_seconds(np.array([trips.departs[0], trips.arrives[-1] - 1]), self.clock)
        first, last = diary.span()
        if first < date_of(driven[0] // DAY_SECONDS) or last > date_of(driven[1] // DAY_SECONDS):
            self._resting.append(name)
        # The last morning continues into the first day only after whole weeks or in a sample.
        days = (last - first).days
        meets_first = days % 7 == 0 or days < WORKING_DAYS
        return replace(diary, ends_overnight=meets_first and last == date_of(self.last + 1))

    @property
    def notes(self) -> list[str]:
        if not self._resting:
            return []
        return [
            f"The table runs from {date_of(self.first):%A %Y-%m-%d} to "
            f"{date_of(self.last):%A %Y-%m-%d}. Days without a row count as days of rest for "
            f"{listed(self._resting)}, also at the table's ends and to complete its last week. If "
            "they were only not recorded, set the pool's mobility_silence_days to 1."
        ]

    def _days_off(self, begins: Ints) -> int:
        """Return how many days after the table complete a roster's last week: 0, 1 or 2."""
        days = self.last - self.first + 1
        lacking = np.arange(self.last + 1, self.last + 1 + -days % 7)
        if len(lacking) > 7 - WORKING_DAYS:
            return 0
        if days < 7:
            return len(lacking)
        # Earlier weeks show these weekdays. Only a weekend is free, if the car takes days off.
        worked = np.unique(wall_seconds(begins, self.clock) // DAY_SECONDS)
        is_free_weekend = (weekday(lacking) >= WORKING_DAYS).all() and len(worked) < days
        return len(lacking) if is_free_weekend else 0

    def _midnight(self, day: int) -> int:
        return midnight(date_of(day), self.clock) * STEP_SECONDS


def read_purposes(table: Table, column: str) -> pl.Series:
    """Return each row's place. Whatever is not home, work or driving is public."""
    cells = table.frame[column].cast(pl.String)
    places = {cell: _PLACES.get(spellings(cell)[0], PUBLIC) for cell in cells.drop_nulls().unique()}
    return cells.replace_strict(places, default=PUBLIC, return_dtype=pl.Int8).alias("place")


def without_totals(table: Table) -> Table:
    """Drop the last rows if they have neither a departure nor an arrival, as totals do."""
    times = [column for column in ("departure", "arrival") if column in table]
    texts = [pl.col(column) for column in times if table.frame[column].dtype == pl.String]
    # A word such as "Total" does not count as a time.
    stamps = table.frame.with_columns(
        pl.when(text.str.contains(r"\d")).then(text) for text in texts
    )
    kept = len(without_footer(replace(table, frame=stamps), times)) if times else 0
    return replace(table, frame=table.frame.head(kept)) if kept else table


def check_lengths(table: Table, seconds: pl.Series, column: str) -> None:
    """Refuse a trip or stay of over a year, since a mistyped year would fill memory with steps."""
    table.refuse(seconds > _LONGEST_DAYS * DAY_SECONDS, column, "makes this last over a year.")
