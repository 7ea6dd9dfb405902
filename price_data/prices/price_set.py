"""Prices as read from files, with the place that each came from."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property

import numpy as np
import polars as pl

from price_data.arrays import Ints, run_positions
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid
from price_data.errors import counted, listed
from price_data.time_units import STEP_MINUTES

COLUMNS = ["time", "minutes", "zone", "market", "price"]
SERIES_COLUMNS = ["zone", "market"]
_DAY_MICROSECONDS = 86_400_000_000
ORIGINS = ("file", "filled", "synthetic", "modelled")
PERIOD_END = pl.col("time") + pl.duration(minutes="minutes")
DELIVERY_DAY = pl.col("time").dt.convert_time_zone(EXCHANGE_CLOCK.key).dt.date().alias("day")
"""The delivery day of a row's `time`."""


@dataclass(frozen=True)
class PriceSource:
    name: str
    format: str
    row_word: str = "row"


@dataclass(frozen=True)
class PriceSet:
    """Prices of any zones and series, with a row for each period that has a price.

    Attributes:
        frame: `time` (UTC), `minutes`, `zone`, `market` (the series), `price` (€/MWh), `origin`,
            `source` (a position in `sources`) and `line`, sorted by zone, market and time.
    """

    frame: pl.DataFrame
    sources: tuple[PriceSource, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, rows: pl.DataFrame, source: PriceSource, notes: tuple[str, ...]) -> "PriceSet":
        frame = rows.sort("zone", "market", "time").with_row_index("line", offset=1)
        origin = pl.lit("file", pl.Enum(ORIGINS))
        return cls(frame.with_columns(origin=origin, source=0), (source,), notes)

    @property
    def rows(self) -> pl.DataFrame:
        """The table of a price file, with `origin` if any price is not a real one."""
        if (self.frame["origin"] == "file").all():
            return self.frame.select(COLUMNS)
        return self.frame.select(*COLUMNS, pl.col("origin").cast(str))

    @property
    def name(self) -> str:
        return listed(list(dict.fromkeys(source.name for source in self.sources)), 1)

    @cached_property
    def zones(self) -> list[str]:
        return sorted(self.frame["zone"].unique())

    @cached_property
    def series(self) -> list[str]:
        return sorted(self.frame["market"].unique())

    def place(self, row: int) -> tuple[str, str]:
        """Return the file that a row came from, and its place in that file."""
        source = self.sources[self.frame["source"][int(row)]]
        return source.name, f"{source.row_word} {self.frame['line'][int(row)]}"

    def rows_of(self, series: str) -> Ints:
        if series not in self.series:
            return np.empty(0, int)
        return (self.frame["market"] == series).arg_true().to_numpy().astype(int)

    def extent(self, series: str | None = None) -> tuple[datetime, datetime]:
        """Return when one series, or the whole set, begins and ends on the exchange's clock."""
        rows = self.frame.filter(market=series) if series else self.frame
        first, last = rows.select(pl.col("time").min(), stop=PERIOD_END.max()).row(0)
        return first.astimezone(EXCHANGE_CLOCK), last.astimezone(EXCHANGE_CLOCK)

    def days(self, series: str) -> frozenset[date]:
        """Return the delivery days on which a series has any price."""
        return self._days.get(series, frozenset())

    @cached_property
    def _days(self) -> dict[str, frozenset[date]]:
        # Converting time zones is slow, and a UTC day's first and last time give its delivery days.
        utc_day = pl.col("time").to_physical() // _DAY_MICROSECONDS
        ends = self.frame.group_by("market", utc_day.alias("utc")).agg(
            first=pl.min("time"), last=pl.max("time")
        )
        times = ends.unpivot(["first", "last"], index="market", value_name="time")
        by_series = times.group_by("market").agg(DELIVERY_DAY.unique())
        return {series: frozenset(days) for series, days in by_series.rows()}

    def whole_days(self, series: str, first_hour: int) -> tuple[date, date]:
        """Return the first and last day that a series covers from `first_hour` to midnight."""
        first, stop = self.extent(series)
        day = timedelta(days=1)
        return (first - timedelta(hours=first_hour, minutes=1)).date() + day, stop.date() - day


def by_quarter_hour(rows: pl.DataFrame) -> pl.DataFrame:
    """Repeat each row for every `quarter` in it, which starts `within` minutes after `time`."""
    return (
        rows.with_columns(within=pl.int_ranges(0, "minutes", STEP_MINUTES))
        .explode("within")
        .with_columns(quarter=pl.col("time") + pl.duration(minutes="within"))
    )


def rows_by_step(frame: pl.DataFrame, rows: Ints, grid: TimeGrid, steps: range) -> Ints:
    """Return for each step the one of these rows that covers it, or -1."""
    period, within = run_positions(frame["minutes"].to_numpy()[rows] // STEP_MINUTES)
    rows = rows[period]
    slots = grid.steps_of(frame["time"])[rows] + within - steps.start
    inside = (slots >= 0) & (slots < len(steps))
    found = np.full(len(steps), -1)
    found[slots[inside]] = rows[inside]
    return found


def list_days(days: list[date]) -> str:
    more = f" and {counted(len(days) - 5, 'more day')}" if len(days) > 5 else ""
    return ", ".join(map(str, days[:5])) + more
