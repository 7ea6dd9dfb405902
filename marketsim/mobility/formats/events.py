"""What the readers of trips, charging records and other tools' tables share."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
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
from marketsim.mobility.options import Options
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK
from price_data.arrays import Ints
from price_data.errors import InputError, listed
from price_data.tables.columns import SECONDS, spellings
from price_data.tables.file import TableFile
from price_data.tables.shapes import without_footer
from price_data.tables.table import LINE, Table, find_unit, read_amounts, without_bad_rows
from price_data.tables.times import known_clock, on_clock, parse_stamps, to_utc, with_date
from price_data.time_units import STEP_SECONDS

WORKING_DAYS = 5
"""With fewer days than this, a table is a sample of days and not a week's roster."""
MOST_KW = 400
"""No car charges or drives with more power."""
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


def read_span(
    table: Table, begin: str, end: str, options: Options, clock: ZoneInfo
) -> tuple[pl.Series, pl.Series]:
    """Return the beginning and end of each row, in seconds from 1970 in UTC.

    If both are times of day beside one date, an end before the beginning is on the next day. A
    table that lacks `end` needs `duration`.
    """
    if end not in table:
        begins = read_seconds(table, begin, options, clock)
        if (seconds := read_durations(table, "duration")) is None:
            remedy = unit_remedy(table, "duration", "min", options)
            raise InputError(f"{table.path}: the column for duration has no unit. {remedy}")
        table.refuse(seconds.is_null(), "duration", "needs a number.")
        return begins, begins + seconds.cast(pl.Int64)
    if f"{end}_date" not in table and f"{begin}_date" in table:
        table = table.copied(f"{begin}_date", "date")
    begins, ends = (read_seconds(table, column, options, clock) for column in (begin, end))
    if f"{end}_date" not in table and with_date(table, end) is not table:
        ends += (ends < begins).cast(pl.Int64) * DAY_SECONDS
    return begins, ends


def read_seconds(table: Table, column: str, options: Options, clock: ZoneInfo) -> pl.Series:
    """Return seconds from 1970 in UTC. Stamps not in UTC keep their time of day on `clock`."""
    table = with_date(table, column)
    if table.frame[column].dtype == pl.String:
        # Some exports write 2014 as 0014.
        table = table.with_columns(**{column: pl.col(column).str.replace(r"^00(\d\d-)", "20$1")})
    stamps = parse_stamps(table, column, options)
    if stamps.offset.has_nulls():
        timezone = known_clock(table, column, options)
        is_local = not timezone or not (options.local_timezone or timezone[:3] in ("UTC", "Etc"))
    else:
        is_local = (stamps.offset.dt.total_minutes() != 0).any() and not options.local_timezone
    if is_local:
        return on_clock(stamps.shown, clock)
    # Equal stamps belong to different cars, and not to an hour that the clocks repeat.
    rows = table.frame.select(LINE)
    return to_utc(table, column, stamps, options, rows).dt.epoch("s")


def sample_span(
    file: TableFile, positions: Mapping[str, int], options: Options
) -> tuple[pl.Series, pl.Series]:
    """Return the arrivals and departures in a file's first rows, which show its kind."""
    dates = [("date", at) for name, at in positions.items() if name.endswith("_date")]
    table = without_footer(replace(file.sample.pick({**dict(dates), **positions}), notes=[]))
    read = partial(read_seconds, options=options, clock=options.clock)
    return without_bad_rows(table, lambda it: (read(it, "arrival"), read(it, "departure")))


def read_durations(table: Table, column: str) -> pl.Series | None:
    """Return seconds, from numbers with a unit or from `1:30:00`. Without a unit, return None."""
    cells = table.text(column)
    parts = cells.str.extract_groups(r"^([0-9]{1,9}):([0-9]{2})(?::([0-9]{2}))?$")
    hours, minutes, seconds = parts.struct.unnest().cast(pl.Int64)
    if hours.is_not_null().any():
        is_other = hours.is_null() & cells.is_not_null()
        table.refuse(is_other, column, "is not written like 1:30:00, as others are.")
        return hours * 3600 + minutes * 60 + seconds.fill_null(0)
    has_unit = find_unit(table, column, SECONDS) or table.brackets(column)
    return read_amounts(table, column, SECONDS) if has_unit else None


def unit_remedy(table: Table, column: str, unit: str, options: Options) -> str:
    """Return a sentence on how to say that a column is in another unit."""
    option = options.column_example(column, heading=f"{table.headings.get(column) or 'N'} ({unit})")
    return "Check its unit." if table.brackets(column) else f"If it is in {unit}, set {option}."


def check_lengths(table: Table, seconds: pl.Series, column: str) -> None:
    """Refuse a trip or stay of over a year, since a mistyped year would fill memory with steps."""
    column = column if column in table else "duration"
    table.refuse(seconds > _LONGEST_DAYS * DAY_SECONDS, column, "makes this last over a year.")
