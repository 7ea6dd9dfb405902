"""Coverage, gaps and levels of prices, by zone and market."""

import polars as pl

from price_data.calendar.markets import rules_of
from price_data.calendar.time_grid import EXCHANGE_CLOCK
from price_data.prices.price_set import DAY, STOP, PriceSet

_SERIES = ["zone", "market"]


def find_gaps(prices: PriceSet) -> pl.DataFrame:
    """`zone`, `market`, `time`, `stop` and `minutes` of what is missing within each series.

    The hours before an auction's first are no gap, and do not count in `minutes`.
    """
    first_hours = {rule.market.series: rule.market.first_hour for rule in rules_of("auto", "")}
    first_hour = pl.col("market").replace_strict(first_hours, default=0)
    gaps = prices.frame.select(
        *_SERIES, time=STOP, stop=pl.col("time").shift(-1).over(_SERIES)
    ).filter(pl.col("stop") > pl.col("time"))
    clock = pl.col("quarter").dt.convert_time_zone(EXCHANGE_CLOCK.key)
    partial = (
        gaps.filter(first_hour > 0)
        .with_columns(quarter=pl.datetime_ranges("time", "stop", "15m", closed="left"))
        .explode("quarter")
        .filter(clock.dt.hour() >= first_hour)
        .group_by(*_SERIES, "time")
        .agg(first=pl.min("quarter"), last=pl.max("quarter"), minutes=15 * pl.len().cast(pl.Int64))
        .select(*_SERIES, time="first", stop=pl.col("last").dt.offset_by("15m"), minutes="minutes")
    )
    minutes = (pl.col("stop") - pl.col("time")).dt.total_minutes()
    whole = gaps.filter(first_hour == 0).with_columns(minutes=minutes)
    return pl.concat([whole, partial]).sort(*_SERIES, "time")


def summarise(prices: PriceSet, gaps: pl.DataFrame) -> pl.DataFrame:
    """A row per series. The mean is weighted by time, and the spread is a day's range, averaged."""
    price, minutes = pl.col("price"), pl.col("minutes")
    rows = prices.frame.with_columns(DAY)
    spreads = (
        rows.group_by(*_SERIES, "day")
        .agg(spread=price.max() - price.min())
        .group_by(_SERIES)
        .agg(pl.mean("spread"))
    )
    missing = gaps.group_by(_SERIES).agg(gaps=pl.len(), missing=minutes.sum())
    return (
        rows.group_by(_SERIES)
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
        .join(spreads, _SERIES)
        .join(missing, _SERIES, "left")
        .with_columns(pl.col("gaps", "missing").fill_null(0))
        .with_columns(coverage=pl.col("present") / (pl.col("present") + pl.col("missing")))
        .sort(_SERIES)
    )
