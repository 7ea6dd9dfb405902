"""A table's time stamps as UTC."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo, available_timezones

import polars as pl

from price_data.errors import InputError
from price_data.stamps import Stamps, TimeHints, parse_stamps
from price_data.table import Table
from price_data.timegrid import STEP_MICROSECONDS, TIME

# A heading that says CET means the clock on the wall, with its summer time.
_NAMED_CLOCKS = {
    "ces?t|mes?z": "Europe/Berlin",
    "ees?t|oes?z": "Europe/Helsinki",
    "wes?t|bst": "Europe/Lisbon",
    "utc|gmt": "UTC",
}


def read_times(table: Table, series: pl.DataFrame, hints: TimeHints) -> pl.Series:
    """The `time` column, on the quarter hour. `series` says which rows belong together."""
    return on_the_grid(table, "time", read_stamps(table, "time", hints, series))


def read_stamps(
    table: Table, column: str, hints: TimeHints, series: pl.DataFrame | None = None
) -> pl.Series:
    return to_utc(table, column, parse_stamps(table, column, hints), hints, series)


def on_the_grid(table: Table, column: str, times: pl.Series) -> pl.Series:
    # Spreadsheets keep times as fractions of a day, and so miss by milliseconds.
    times = times.dt.round("1s")
    off_grid = times.dt.epoch("us") % STEP_MICROSECONDS != 0
    table.refuse(off_grid, column, "is not the start of a quarter hour.")
    return times


def to_utc(
    table: Table,
    column: str,
    stamps: Stamps,
    hints: TimeHints,
    series: pl.DataFrame | None = None,
    is_blank: pl.Series | None = None,
) -> pl.Series:
    """A blank row may stand in the hour that clocks skip. Its time is null."""
    times = (stamps.shown - stamps.offset).dt.replace_time_zone("UTC").cast(TIME).alias(column)
    if not times.has_nulls():
        return times
    shown = stamps.shown.set(stamps.offset.is_not_null(), None)
    timezone = clock_of(table, column, hints, shown.is_not_null())

    rows = shown.to_frame("_time").with_columns(_all=0)
    keys = ["_all"]
    if series is not None and series.width:
        rows, keys = rows.hstack(series), series.columns
    passes = _passes(rows, keys, timezone)
    local = pl.col("_time").dt.replace_time_zone(timezone, ambiguous=passes, non_existent="null")
    times = times.fill_null(rows.select(local.dt.convert_time_zone("UTC")).to_series())
    table.refuse(
        times.is_null() if is_blank is None else times.is_null() & ~is_blank,
        column,
        f"does not exist in {timezone}, where clocks skip that hour. Check "
        f'{hints.key("timezone")}. A clock without summer time is written like "UTC+1".',
    )
    return times


def _passes(rows: pl.DataFrame, keys: list[str], timezone: str) -> pl.Expr:
    """When clocks go back, the order of a series' rows tells the two passes of the hour apart."""
    time = pl.col("_time")
    earliest, latest = (
        time.dt.replace_time_zone(timezone, ambiguous=it, non_existent="null")
        for it in ("earliest", "latest")
    )
    rows = rows.with_row_index("_row").with_columns(_is_twice=earliest != latest)
    if not rows["_is_twice"].any():
        return pl.lit("earliest")
    rises = time.drop_nulls().to_physical().diff().sign().sum() >= 0
    twice = rows.with_columns(_rises=rises.over(keys), _day=time.dt.date()).filter("_is_twice")
    hour, step = [*keys, "_day"], time.to_physical().diff().fill_null(0)
    twice = twice.with_columns(
        _jumps=(pl.when("_rises").then(step < 0).otherwise(step > 0)).cum_sum().over(hour),
        _seen=pl.int_range(pl.len()).over(*keys, "_time"),
    )
    # Without a jump the rows were sorted by their clock time, which keeps equal ones in order.
    has_jump = pl.col("_jumps").max().over(hour) > 0
    is_first = pl.when(has_jump).then("_jumps").otherwise("_seen") % 2 == 0
    is_reversed = ~pl.col("_rises") & (has_jump | (time.n_unique().over(hour) == 1))
    later = twice.filter(is_first == is_reversed)["_row"]
    return pl.lit(pl.repeat("earliest", rows.height, eager=True).scatter(later, "latest"))


def clock_of(table: Table, column: str, hints: TimeHints, is_local: pl.Series) -> str:
    """The time zone of stamps without an offset, from the user or else the column's heading."""
    said = named_clock(table.units.get(column, ""))
    if said and hints.timezone and _in_winter(said) != _in_winter(hints.timezone):
        raise InputError(
            f"{table.path}: the file's times follow {said}, but {hints.key('timezone')} is "
            f'"{hints.timezone}". Leave that out.'
        )
    if said == "UTC":
        return said
    if not (hints.timezone or said):
        table.refuse(
            is_local,
            column,
            f"does not say which clock it follows. Set {hints.key('timezone')}, "
            'for example to "UTC" or "Europe/Berlin".',
        )
    return hints.timezone or said or "UTC"


def named_clock(text: str) -> str | None:
    """The time zone that a heading names, as in `MTU (CET/CEST)` or `Date (GMT+2)`."""
    if found := re.search(r"(?i)\beurope/([a-z]+)", text):
        name = f"Europe/{found[1].capitalize()}"
        return name if name in available_timezones() else None
    text = text.lower()
    for names, timezone in _NAMED_CLOCKS.items():
        if found := re.search(rf"(?<![a-z])(?:{names})(?![a-z])\s*([+-]\d\d?)?", text):
            hours = int(found[1] or 0) if timezone == "UTC" else 0
            # The database counts these offsets westwards.
            return f"Etc/GMT{-hours:+d}" if 0 < abs(hours) <= 12 else timezone
    return None


def _in_winter(timezone: str) -> object:
    return datetime(2020, 1, 15, tzinfo=ZoneInfo(timezone)).utcoffset()
