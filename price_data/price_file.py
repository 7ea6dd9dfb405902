"""Read one zone from a price file."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from price_data.arrays import Bools, Ints
from price_data.errors import InputError, suggest
from price_data.stamps import TimeHints, parse_stamps
from price_data.table import Table, snake_case
from price_data.table_numbers import read_numbers
from price_data.table_reader import read_table
from price_data.table_times import on_the_grid, to_utc
from price_data.timegrid import EXCHANGE_CLOCK, STEP_MINUTES

_LARGEST_EUR_MWH = 100_000
_EUR_MWH = ("", "eur/mwh", "€/mwh", "euro/mwh", "eur_mwh", "eurpermwh", "eur", "€")


@dataclass(frozen=True)
class PriceFile:
    path: Path
    zone: str
    rows: pl.DataFrame
    """`time`, `market`, `price` and `minutes`. A gap is a missing row."""
    table: Table
    """The same rows as the file has them, for messages."""

    def has_origin(self, origin: str) -> Bools:
        """A run's own prices say which were filled or synthetic, and keep that in the next run."""
        if "origin" not in self.table:
            return np.zeros(len(self.table), bool)
        return self.table.frame["origin"].cast(pl.String).eq_missing(origin).to_numpy()

    @cached_property
    def series(self) -> list[str]:
        return sorted(self.rows["market"].unique())

    def rows_of(self, series: str) -> Ints:
        if series not in self.series:
            return np.empty(0, int)
        return (self.rows["market"] == series).arg_true().to_numpy().astype(int)

    def extent(self, series: str | None = None) -> tuple[datetime, datetime]:
        """When one series, or any, begins and ends on the exchange's clock."""
        rows = self.rows[self.rows_of(series)] if series else self.rows
        stop = pl.col("time") + pl.duration(minutes="minutes")
        first, last = rows.select(pl.col("time").min(), stop=stop.max()).row(0)
        return first.astimezone(EXCHANGE_CLOCK), last.astimezone(EXCHANGE_CLOCK)

    def whole_days(self, series: str) -> tuple[date, date]:
        """The first and last delivery day that a series covers from midnight to midnight."""
        first, stop = self.extent(series)
        day = timedelta(days=1)
        return (
            (first - timedelta(minutes=1)).date() + day,
            stop.date() - day,
        )


def read_price_file(path: Path, zone: str | None, hints: TimeHints) -> PriceFile:
    table = read_table(path, ["time", "zone", "market", "price"], ["minutes", "origin"])
    if table.units["price"].replace(" ", "") not in _EUR_MWH:
        raise InputError(
            f"{path}: the heading gives prices in {table.units['price']}. Convert them to EUR/MWh."
        )
    zones = table.names("zone", _zone_code)
    zone = _choose_zone(path, zone, sorted(zones.unique()))
    table = table.filter(zones == zone)

    prices = read_numbers(table, "price")
    table.refuse(prices.abs() > _LARGEST_EUR_MWH, "price", "is beyond any market's limits.")
    markets = table.names("market", snake_case)
    stamps = parse_stamps(table, "time", hints)
    times = to_utc(table, "time", stamps, hints, markets.to_frame(), prices.is_null())
    times = on_the_grid(table, "time", times)
    rows = pl.DataFrame([times, markets, prices])
    rows = rows.with_columns(minutes=_read_minutes(table, rows))

    if prices.has_nulls():
        table, rows = table.filter(prices.is_not_null()), rows.drop_nulls("price")
    if rows.is_empty():
        raise InputError(f"{path}: every price of {zone} is empty.")
    return PriceFile(path, zone, rows, table)


def _zone_code(name: str) -> str:
    return snake_case(name).upper()


def _choose_zone(path: Path, zone: str | None, zones: list[str]) -> str:
    if zone is None:
        if len(zones) > 1:
            raise InputError(
                f"{path}: the file has {len(zones)} zones. "
                f"Set prices.zone to one of: {', '.join(zones[:60])}."
            )
        return zones[0]
    wanted = _zone_code(zone)
    if wanted not in zones:
        raise InputError(f'{path}: there are no prices for zone "{zone}". {suggest(zone, zones)}')
    return wanted


def _read_minutes(table: Table, rows: pl.DataFrame) -> pl.Series:
    if "minutes" not in table:
        return _infer_minutes(rows)
    minutes = read_numbers(table, "minutes")
    table.refuse(
        (minutes <= 0) | (minutes > 1500) | (minutes % STEP_MINUTES != 0),
        "minutes",
        "is not a product length such as 15, 30 or 60.",
    )
    return (minutes.fill_null(_infer_minutes(rows)) if minutes.has_nulls() else minutes).cast(int)


def _infer_minutes(rows: pl.DataFrame) -> pl.Series:
    """The finest stamp of each series and day shows the length, so that a gap stays a gap."""
    minute = pl.col("time").dt.minute()
    finest = pl.when(minute % 30 != 0).then(15).when(minute == 30).then(30).otherwise(60)
    day = pl.col("time").dt.convert_time_zone(EXCHANGE_CLOCK.key).dt.date()
    # A lone row cannot show its length, and takes the finest of its series.
    length = (
        pl.when(pl.len().over("market", "day") > 1)
        .then(pl.col("finest").min().over("market", "day"))
        .otherwise(pl.col("finest").min().over("market"))
    )
    return rows.with_columns(day=day, finest=finest).select(length.cast(int)).to_series()
