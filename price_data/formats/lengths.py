"""How long the period of each price is."""

from pathlib import Path

import polars as pl

from price_data.errors import InputError
from price_data.price_set import DAY
from price_data.sheet import Sheet
from price_data.table_numbers import read_numbers
from price_data.timegrid import STEP_MINUTES


def read_lengths(sheet: Sheet, roles: dict[str, int]) -> pl.Series:
    """The minutes that a column gives, as `15`, `15 min` or `PT15M`. Null without one."""
    if "minutes" not in roles:
        return pl.repeat(None, sheet.frame.height, dtype=pl.Int64, eager=True)
    table = sheet.pick({"minutes": roles["minutes"]})
    if table.frame["minutes"].dtype == pl.String:
        text = pl.col("minutes").str.replace(r"(?i)^(?:(?:PT)?1 ?H|hour|hourly)$", "60")
        table = table.with_columns(minutes=text.str.replace(r"(?i)^(?:PT)?(\d+) ?M[a-z]*$", "$1"))
    minutes = read_numbers(table, "minutes")
    table.refuse(
        (minutes <= 0) | (minutes > 1500) | (minutes % STEP_MINUTES != 0),
        "minutes",
        "is not a product length such as 15, 30 or 60.",
    )
    return minutes.cast(pl.Int64)


def fill_lengths(path: Path, rows: pl.DataFrame) -> pl.DataFrame:
    """The finest stamp of each series and day shows the length, so that a gap stays a gap."""
    if not rows["minutes"].has_nulls():
        return rows
    minute = pl.col("time").dt.minute()
    finest = pl.when(minute % 30 != 0).then(15).when(minute == 30).then(30).otherwise(60)
    series = ("zone", "market")
    rows = rows.with_columns(DAY, finest=finest).with_columns(
        is_alone=pl.len().over(*series, "day") == 1
    )
    if rows["is_alone"].all() and rows["day"].n_unique() > 2:
        raise InputError(
            f"{path}: the file has at most one price a day. Export it by hour or quarter hour."
        )
    # A lone row cannot show its length, and takes the finest of its series.
    length = (
        pl.when("is_alone")
        .then(pl.col("finest").min().over(series))
        .otherwise(pl.col("finest").min().over(*series, "day"))
    )
    rows = rows.with_columns(pl.col("minutes").fill_null(length.cast(pl.Int64)))
    return rows.drop("day", "finest", "is_alone")
