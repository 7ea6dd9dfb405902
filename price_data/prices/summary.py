"""Describe a price set to its user: gaps, coverage, levels and plausibility warnings."""

from datetime import date

import polars as pl

from price_data.calendar.markets import rules_of
from price_data.calendar.time_grid import EXCHANGE_CLOCK
from price_data.calendar.zones import ZONES, country_name, find_country, zones_of
from price_data.errors import suggest
from price_data.prices.price_set import (
    DELIVERY_DAY,
    PERIOD_END,
    SERIES_COLUMNS,
    PriceSet,
    list_days,
)

_LEAST_MINUTES_OF_A_DAY = 12 * 60


def find_gaps(prices: PriceSet) -> pl.DataFrame:
    """Return the gaps within each series, as `zone`, `market`, `time`, `stop` and `minutes`.

    The hours before an auction's first are no gap, and do not count in `minutes`.
    """
    first_hours = {rule.market.series: rule.market.first_hour for rule in rules_of("auto", "")}
    first_hour = pl.col("market").replace_strict(first_hours, default=0)
    gaps = prices.frame.select(
        *SERIES_COLUMNS, time=PERIOD_END, stop=pl.col("time").shift(-1).over(SERIES_COLUMNS)
    ).filter(pl.col("stop") > pl.col("time"))
    clock = pl.col("quarter").dt.convert_time_zone(EXCHANGE_CLOCK.key)
    partial = (
        gaps.filter(first_hour > 0)
        .with_columns(quarter=pl.datetime_ranges("time", "stop", "15m", closed="left"))
        .explode("quarter")
        .filter(clock.dt.hour() >= first_hour)
        .group_by(*SERIES_COLUMNS, "time")
        .agg(first=pl.min("quarter"), last=pl.max("quarter"), minutes=15 * pl.len().cast(pl.Int64))
        .select(
            *SERIES_COLUMNS,
            time="first",
            stop=pl.col("last").dt.offset_by("15m"),
            minutes="minutes",
        )
    )
    minutes = (pl.col("stop") - pl.col("time")).dt.total_minutes()
    whole = gaps.filter(first_hour == 0).with_columns(minutes=minutes)
    return pl.concat([whole, partial]).sort(*SERIES_COLUMNS, "time")


def summarise(prices: PriceSet, gaps: pl.DataFrame) -> pl.DataFrame:
    """Return a row per series. Its mean is weighted by time, and `spread` is a day's mean range."""
    price, minutes = pl.col("price"), pl.col("minutes")
    rows = prices.frame.with_columns(DELIVERY_DAY)
    spreads = (
        rows.group_by(*SERIES_COLUMNS, "day")
        .agg(spread=price.max() - price.min())
        .group_by(SERIES_COLUMNS)
        .agg(pl.mean("spread"))
    )
    missing = gaps.group_by(SERIES_COLUMNS).agg(gaps=pl.len(), missing=minutes.sum())
    return (
        rows.group_by(SERIES_COLUMNS)
        .agg(
            first=pl.min("day"),
            last=pl.max("day"),
            lengths=minutes.unique().sort(descending=True),
            present=minutes.sum(),
            mean=(price * minutes).sum() / minutes.sum(),
            lowest=price.min(),
            highest=price.max(),
            negative_hours=minutes.filter(price < 0).sum() / 60,
            origins=pl.col("origin").filter(pl.col("origin") != "file").unique().sort().cast(str),
        )
        .join(spreads, SERIES_COLUMNS)
        .join(missing, SERIES_COLUMNS, "left")
        .with_columns(pl.col("gaps", "missing").fill_null(0))
        .with_columns(coverage=pl.col("present") / (pl.col("present") + pl.col("missing")))
        .sort(SERIES_COLUMNS)
    )


def plausibility_warnings(prices: PriceSet) -> list[str]:
    """Return warnings about prices that are well formed but implausible."""
    extents = prices.frame.group_by("zone").agg(pl.min("time"), last=pl.max("time")).sort("zone")
    extents = extents.select("zone", DELIVERY_DAY, last=pl.col("last").dt.date())
    return [
        *(note for row in extents.rows() for note in _zone_warnings(*row)),
        *_zero_day_warnings(prices),
    ]


def _zone_warnings(code: str, first: date, last: date) -> list[str]:
    """Warn of a zone that is unknown, is a whole country, or did not exist on all these days."""
    country = find_country(code)
    zones = zones_of(country, last) if country else []
    if country and len(zones) > 1 and code not in [zone.code for zone in zones]:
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


def _zero_day_warnings(prices: PriceSet) -> list[str]:
    """Warn of whole days at 0. Single hours do clear at 0, but a day is likely a filled gap."""
    zeros = prices.frame.filter(pl.col("price") == 0)
    if zeros["minutes"].sum() < _LEAST_MINUTES_OF_A_DAY:
        return []
    days = (
        prices.frame.group_by("zone", "market", DELIVERY_DAY)
        .agg(pl.sum("minutes"), is_zero=(pl.col("price") == 0).all())
        .filter("is_zero", pl.col("minutes") >= _LEAST_MINUTES_OF_A_DAY)
        .sort("zone", "market", "day")
    )
    return [
        f"Suspect: every {market} price of {zone} is 0 on {list_days(found['day'].to_list())}. "
        "They are kept, but may stand for missing prices."
        for (zone, market), found in days.group_by("zone", "market", maintain_order=True)
    ]
