"""What a user should know about prices that are sound in form.

MERGED: Prices as read from files, with the place that each came from.
"""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property

import numpy as np
import polars as pl

from price_data.arrays import Ints
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid
from price_data.calendar.zones import ZONES, country_name, find_country, zones_of
from price_data.errors import suggest
from price_data.time_units import STEP_MINUTES

COLUMNS = ["time", "minutes", "zone", "market", "price"]
_DAY_MICROSECONDS = 86_400_000_000
ORIGINS = ("file", "filled", "synthetic", "modelled")
STOP = pl.col("time") + pl.duration(minutes="minutes")
DAY = pl.col("time").dt.convert_time_zone(EXCHANGE_CLOCK.key).dt.date().alias("day")
"""The delivery day."""


def by_quarter_hour(rows: pl.DataFrame) -> pl.DataFrame:
    """Each row once for every `quarter` in it, which starts `within` minutes after its `time`."""
    return (
        rows.with_columns(within=pl.int_ranges(0, "minutes", STEP_MINUTES))
        .explode("within")
        .with_columns(quarter=pl.col("time") + pl.duration(minutes="within"))
    )


def rows_by_step(frame: pl.DataFrame, rows: Ints, grid: TimeGrid, steps: range) -> Ints:
    """For each of the steps, the one of these rows that covers it, or -1."""
    quarters = frame["minutes"].to_numpy()[rows] // STEP_MINUTES
    within = np.arange(quarters.sum()) - np.repeat(np.cumsum(quarters) - quarters, quarters)
    rows = np.repeat(rows, quarters)
    slots = grid.steps_of(frame["time"])[rows] + within - steps.start
    inside = (slots >= 0) & (slots < len(steps))
    found = np.full(len(steps), -1)
    found[slots[inside]] = rows[inside]
    return found


@dataclass(frozen=True)
class PriceSource:
    name: str
    format: str
    row_word: str = "row"


@dataclass(frozen=True)
class PriceSet:
    frame: pl.DataFrame
    """`COLUMNS`, `origin`, `source` and `line`, by zone, market and time. A gap is no row."""
    sources: tuple[PriceSource, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, rows: pl.DataFrame, source: PriceSource, notes: tuple[str, ...]) -> "PriceSet":
        frame = rows.sort("zone", "market", "time").with_row_index("line", offset=1)
        origin = pl.lit("file", pl.Enum(ORIGINS))
        return cls(frame.with_columns(origin=origin, source=0), (source,), notes)

    @property
    def rows(self) -> pl.DataFrame:
        """As a price file. `origin` stays if any price is filled, synthetic or modelled."""
        is_real = (self.frame["origin"] == "file").all()
        return self.frame.select(*COLUMNS, *([] if is_real else [pl.col("origin").cast(str)]))

    @property
    def name(self) -> str:
        first, *others = dict.fromkeys(source.name for source in self.sources)
        return f"{first} and {len(others)} more" if others else first

    @cached_property
    def zones(self) -> list[str]:
        return sorted(self.frame["zone"].unique())

    @cached_property
    def series(self) -> list[str]:
        return sorted(self.frame["market"].unique())

    def place(self, row: int) -> tuple[str, str]:
        """The file, and the place in it."""
        source = self.sources[self.frame["source"][int(row)]]
        return source.name, f"{source.row_word} {self.frame['line'][int(row)]}"

    def rows_of(self, series: str) -> Ints:
        if series not in self.series:
            return np.empty(0, int)
        return (self.frame["market"] == series).arg_true().to_numpy().astype(int)

    def extent(self, series: str | None = None) -> tuple[datetime, datetime]:
        """When one series, or any, begins and ends on the exchange's clock."""
        rows = self.frame.filter(market=series) if series else self.frame
        first, last = rows.select(pl.col("time").min(), stop=STOP.max()).row(0)
        return first.astimezone(EXCHANGE_CLOCK), last.astimezone(EXCHANGE_CLOCK)

    def days(self, series: str) -> frozenset[date]:
        """The delivery days on which a series has any price."""
        return self._days.get(series, frozenset())

    @cached_property
    def _days(self) -> dict[str, frozenset[date]]:
        # Time zones are slow, and two times of a UTC day tell its delivery days.
        utc_day = pl.col("time").to_physical() // _DAY_MICROSECONDS
        ends = self.frame.group_by("market", utc_day.alias("utc")).agg(
            first=pl.min("time"), last=pl.max("time")
        )
        times = ends.unpivot(["first", "last"], index="market", value_name="time")
        by_series = times.group_by("market").agg(DAY.unique())
        return {series: frozenset(days) for series, days in by_series.rows()}

    def whole_days(self, series: str, first_hour: int) -> tuple[date, date]:
        """The first and last delivery day that a series covers from `first_hour` to midnight."""
        first, stop = self.extent(series)
        day = timedelta(days=1)
        return (first - timedelta(hours=first_hour, minutes=1)).date() + day, stop.date() - day


_LEAST_MINUTES_OF_A_DAY = 12 * 60


def doubts(prices: PriceSet) -> list[str]:
    extents = prices.frame.group_by("zone").agg(pl.min("time"), last=pl.max("time")).sort("zone")
    extents = extents.select("zone", DAY, last=pl.col("last").dt.date())
    return [*(note for row in extents.rows() for note in _about_zone(*row)), *_zero_days(prices)]


def _about_zone(code: str, first: date, last: date) -> list[str]:
    country = find_country(code)
    if (
        country
        and len(zones := zones_of(country, last)) > 1
        and code not in [z.code for z in zones]
    ):
        return [
            f"{country_name(country)} has {len(zones)} bidding zones, so the one series {code} "
            "is no price that can be traded at."
        ]
    if code not in ZONES:
        hint = suggest(code, ZONES)
        near = f" {hint}" if hint.endswith("?") else ""
        return [] if country else [f'"{code}" is not a known bidding zone.{near}']
    zone, notes = ZONES[code], []
    if zone.begins and first < zone.begins:
        before = f" Before, it was part of {zone.split_from}." if zone.split_from else ""
        notes.append(f"{code} began on {zone.begins}, but has prices from {first}.{before}")
    if zone.ends and last > zone.ends:
        notes.append(f"{code} ended on {zone.ends}, but has prices until {last}.")
    return notes


def _zero_days(prices: PriceSet) -> list[str]:
    """Single hours do clear at 0. A whole day of 0 is more likely a gap that somebody filled."""
    zeros = prices.frame.filter(pl.col("price") == 0)
    if zeros["minutes"].sum() < _LEAST_MINUTES_OF_A_DAY:
        return []
    days = (
        prices.frame.group_by("zone", "market", DAY)
        .agg(pl.sum("minutes"), is_zero=(pl.col("price") == 0).all())
        .filter("is_zero", pl.col("minutes") >= _LEAST_MINUTES_OF_A_DAY)
        .sort("zone", "market", "day")
    )
    return [
        f"Suspect: every {market} price of {zone} is 0 on {list_days(found['day'].to_list())}. "
        "They are kept, but may stand for missing prices."
        for (zone, market), found in days.group_by("zone", "market", maintain_order=True)
    ]


def list_days(days: list[date]) -> str:
    more = f" and {len(days) - 5} more days" if len(days) > 5 else ""
    return ", ".join(map(str, days[:5])) + more
