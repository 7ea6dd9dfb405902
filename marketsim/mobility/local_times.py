"""Read times from tables without positions, keeping the time on the driver's clock."""

from zoneinfo import ZoneInfo

import polars as pl

from marketsim.mobility.diary import DAY_SECONDS
from marketsim.mobility.options import Options
from price_data.tables.table import Table
from price_data.tables.times import look_like_stamps, named_clock, parse_stamps, to_utc

_NO_DAY = r"^1899-12-3[01][T ]"
"""The date that a spreadsheet gives to a time of day."""


def read_span(
    table: Table, begin: str, end: str, options: Options, clock: ZoneInfo
) -> tuple[pl.Series, pl.Series]:
    """Return the beginning and end of each row, in seconds from 1970 in UTC.

    If both are times of day beside one date, an end before the beginning is on the next day.
    """
    if f"{end}_date" not in table and f"{begin}_date" in table:
        table = table.with_columns(date=table.frame[f"{begin}_date"])
    begins = read_seconds(with_date(table, begin), begin, options, clock)
    dated = with_date(table, end)
    ends = read_seconds(dated, end, options, clock)
    if dated is not table and f"{end}_date" not in table:
        ends += (ends < begins).cast(pl.Int64) * DAY_SECONDS
    return begins, ends


def read_seconds(table: Table, column: str, options: Options, clock: ZoneInfo) -> pl.Series:
    """Return seconds from 1970 in UTC. Stamps not in UTC keep their time of day on `clock`."""
    if table.frame[column].dtype == pl.String:
        # Some exports write 2014 as 0014.
        table = table.with_columns(**{column: pl.col(column).str.replace(r"^00(\d\d-)", "20$1")})
    stamps = parse_stamps(table, column, options.hints)
    if stamps.offset.has_nulls():
        timezone = named_clock(table.units[column]) or options.timezone
        is_local = not timezone or not (options.local_timezone or timezone[:3] in ("UTC", "Etc"))
    else:
        is_local = (stamps.offset.dt.total_minutes() != 0).any() and not options.local_timezone
    if is_local:
        return on_clock(stamps.shown, clock)
    # Equal stamps belong to different cars, and not to an hour that the clocks repeat.
    rows = pl.int_range(len(table), eager=True).to_frame("row")
    return to_utc(table, column, stamps, options.hints, rows).dt.epoch("s")


def on_clock(shown: pl.Series, clock: ZoneInfo) -> pl.Series:
    """Return local times as seconds from 1970 in UTC.

    A time that the clocks skip becomes the moment of the change, which keeps events in order.
    """
    exact, later = (
        times.dt.replace_time_zone(clock.key, ambiguous="earliest", non_existent="null")
        for times in (shown, shown.dt.truncate("1h").dt.offset_by("1h"))
    )
    return exact.dt.epoch("s").fill_null(later.dt.epoch("s"))


def with_date(table: Table, column: str) -> Table:
    """Prefix a column that holds only times of day with its own date column, or else `date`."""
    date = f"{column}_date" if f"{column}_date" in table else "date"
    if date not in table:
        return table
    day, time = table.frame[date].cast(pl.String), table.frame[column]
    sample = time.drop_nulls().head(20).cast(pl.String).str.replace(_NO_DAY, "")
    if look_like_stamps(sample).any() or not sample.str.contains(":").any():
        return table
    # A spreadsheet gives a date a time of 0:00.
    day = day.str.replace(r"[T ]00:00:00(\.0+)?$", "")
    return table.with_columns(**{column: day + " " + time.cast(pl.String).str.replace(_NO_DAY, "")})
