"""Time stamps in a table, in the usual spellings, as UTC."""

from dataclasses import dataclass
from typing import Literal

import polars as pl

from price_data.errors import InputError
from price_data.table import Table
from price_data.timegrid import STEP_MICROSECONDS, TIME

DateOrder = Literal["day_first", "month_first"]

_STAMP = (
    r"^(?<a>\d{1,4})(?<mark>[-./])(?<b>\d{1,2})[-./](?<c>\d{1,4})"
    r"(?:[T\s,]+(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?<half>[AP]M)?)?"
    r"\s*(?<clock>Z|UTC|GMT|[CEW]ES?T)?\s*(?:(?<sign>[+-])(?<hours>\d\d?):?(?<minutes>\d\d)?)?$"
).replace(r"\d", "[0-9]")  # Other scripts' digits would match, but not convert.
_CLOCK_HOURS = {
    **dict.fromkeys(["Z", "UTC", "GMT", "WET"], 0),
    **dict.fromkeys(["CET", "WEST"], 1),
    **dict.fromkeys(["CEST", "EET"], 2),
    "EEST": 3,
}


@dataclass(frozen=True)
class TimeHints:
    """What the user says about stamps that do not speak for themselves."""

    key_prefix: str
    """How the scenario keys for these hints begin, for messages."""
    timezone: str | None = None
    date_order: DateOrder | None = None


def read_times(
    table: Table, series: pl.DataFrame, hints: TimeHints, is_blank: pl.Series | bool = False
) -> pl.Series:
    """The `time` column, on the quarter hour. `series` says which rows belong together.

    A blank row may stand in the hour that clocks skip. Its time is null.
    """
    cells = table.frame["time"]
    table.refuse(cells.is_null(), "time", "needs a value.")
    if cells.dtype == pl.String:
        shown, offset = _parse(table, hints)
        times = (shown - offset).dt.replace_time_zone("UTC")
        if times.has_nulls():
            local = _from_local(
                table, shown.set(offset.is_not_null(), None), series, hints, is_blank
            )
            times = times.fill_null(local)
    elif not isinstance(cells.dtype, pl.Datetime):
        raise InputError(f"{table.path}: the column time holds {cells.dtype}, not time stamps.")
    elif cells.dtype.time_zone is None:
        times = _from_local(table, cells.dt.cast_time_unit("us"), series, hints, is_blank)
    else:
        times = cells.dt.convert_time_zone("UTC")
    times = times.cast(TIME).alias("time")
    off_grid = times.dt.epoch("us") % STEP_MICROSECONDS != 0
    table.refuse(off_grid, "time", "is not the start of a quarter hour.")
    return times


def _parse(table: Table, hints: TimeHints) -> tuple[pl.Series, pl.Series]:
    """What the clock shows, and its offset from UTC where the stamp gives one."""
    cells = table.frame["time"]
    # Long tables repeat each stamp for every vehicle or market.
    stamps = cells.unique(maintain_order=True)
    which = cells.cast(pl.Enum(stamps)).to_physical()
    parts = stamps.str.strip_chars().str.to_uppercase().str.extract_groups(_STAMP).struct.unnest()

    day_first, month_first = _clock_times(parts, "a", "b"), _clock_times(parts, "b", "a")
    # Dates with dots, or with the year first, have one reading.
    is_open = (parts["mark"] != ".") & (parts["a"].str.len_chars() < 4)
    order = hints.date_order
    if order is None:
        misses = day_first.filter(is_open).null_count(), month_first.filter(is_open).null_count()
        order = "month_first" if misses[1] < misses[0] else "day_first"
        if misses[0] == misses[1]:
            table.refuse(
                (is_open & (day_first != month_first)).gather(which),
                "time",
                "may have the day or the month first. "
                f'Set {hints.key_prefix}date_order to "day_first" or "month_first".',
            )
    shown = day_first if order == "day_first" else month_first.zip_with(is_open, day_first)
    shown = shown.gather(which)
    table.refuse(shown.is_null(), "time", "is not a time stamp like 2019-01-31T23:00:00Z.")

    written = pl.col("hours").cast(int) * 60 + pl.col("minutes").cast(int).fill_null(0)
    signed = pl.when(pl.col("sign") == "-").then(-written).otherwise(written)
    named = pl.col("clock").replace_strict(_CLOCK_HOURS, default=None, return_dtype=pl.Int64) * 60
    offset = parts.select(pl.duration(minutes=pl.coalesce(signed, named), time_unit="us"))
    offsets = offset.to_series().gather(which)
    # A range like 13:00-14:00 looks like an offset, until it passes what any clock has.
    is_range = offsets.dt.total_hours().abs() > 14
    table.refuse(is_range, "time", "seems to be a range. Give only the start of each period.")
    return shown, offsets


def _clock_times(parts: pl.DataFrame, day: str, month: str) -> pl.Series:
    """One reading of the stamps, with null where it gives no valid time."""
    year_first = pl.col("a").str.len_chars() == 4
    year = pl.when(pl.col("c").str.len_chars() == 2).then("20" + pl.col("c")).otherwise("c")
    date = (
        pl.when(year_first)
        .then(pl.concat_str("a", "b", "c", separator="-"))
        .when(year.str.len_chars() == 4)
        .then(pl.concat_str(year, month, day, separator="-"))
        .str.to_datetime("%Y-%m-%d", strict=False, time_unit="us")
    )
    hour, minute = (pl.col(name).cast(int).fill_null(0) for name in ("hour", "minute"))
    second = pl.col("second").str.replace(",", ".").cast(float).fill_null(0)
    is_valid = (minute < 60) & (hour * 60 + minute <= 24 * 60)
    hour = (
        pl.when(pl.col("half").is_null())
        .then(hour)
        .otherwise(hour % 12 + (pl.col("half") == "PM").cast(int) * 12)
    )
    since_midnight = pl.duration(hours=hour, minutes=minute, seconds=second.round().cast(int))
    return parts.select(pl.when(is_valid).then(date + since_midnight)).to_series()


def _from_local(
    table: Table,
    shown: pl.Series,
    series: pl.DataFrame,
    hints: TimeHints,
    is_blank: pl.Series | bool,
) -> pl.Series:
    timezone = hints.timezone
    if table.units["time"] in ("utc", "gmt"):
        if timezone not in (None, "UTC"):
            raise InputError(
                f"{table.path}: the heading says UTC, but {hints.key_prefix}timezone is "
                f'"{timezone}". Leave that key out.'
            )
        timezone = "UTC"
    if timezone is None:
        table.refuse(
            shown.is_not_null(),
            "time",
            f"does not say which clock it follows. Set {hints.key_prefix}timezone, "
            'for example to "UTC" or "Europe/Berlin".',
        )
    # When clocks go back, the order of a series' rows tells the two passes of the hour apart.
    time = pl.col("time")
    is_first_pass = pl.int_range(pl.len()).over(*series.columns, "time") % 2 == 0
    is_earlier = is_first_pass == (time.first() <= time.last()).over(series.columns)
    ambiguous = pl.when(is_earlier).then(pl.lit("earliest")).otherwise(pl.lit("latest"))
    local = time.dt.replace_time_zone(timezone, ambiguous=ambiguous, non_existent="null")
    times = series.with_columns(time=shown).select(local.dt.convert_time_zone("UTC")).to_series()
    table.refuse(
        (times.is_null() & shown.is_not_null()) > is_blank,
        "time",
        f"does not exist in {timezone}, where clocks skip that hour. "
        f"Check {hints.key_prefix}timezone.",
    )
    return times
