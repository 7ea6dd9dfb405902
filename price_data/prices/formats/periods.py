"""Read the start and the length of each row's period in a price table."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from price_data.errors import InputError, counted
from price_data.prices.formats.export import Export, PriceHints
from price_data.prices.formats.layout import (
    CLOCK,
    FOUR_DIGITS,
    MIDNIGHT,
    NUMBERED,
    RANGE,
    TimeColumns,
    starts_of,
)
from price_data.prices.formats.vocabulary import END_WORDS, words
from price_data.prices.price_set import DELIVERY_DAY
from price_data.tables.sheets import Sheet
from price_data.tables.table import Table, read_numbers
from price_data.tables.times import (
    Stamps,
    TimeHints,
    clock_of,
    named_clock,
    on_the_grid,
    parse_stamps,
    to_utc,
)
from price_data.time_units import STEP_MINUTES

_HOUR_MICROSECONDS = 3_600_000_000
_ABOUT_TIMES = re.compile(r"(?i)\b(?:times|time ?zone|time ?stamps|zeiten|zeitzone)\b\D{0,30}\d?")
_MOST_WRONG_OFFSETS = 8
"""The most consecutive rows whose wrong UTC offset is repaired."""


@dataclass(frozen=True)
class _RowPeriods:
    time: pl.Series
    """The start in UTC, or null for a blank row in the hour that clocks skip."""
    minutes: pl.Series
    """The length, or null where the file does not give it."""
    notes: tuple[str, ...] = ()


def read_periods(
    export: Export,
    columns: TimeColumns,
    roles: dict[str, int],
    series: pl.DataFrame,
    is_blank: pl.Series,
    hints: PriceHints,
) -> _RowPeriods:
    """Read each row's period from time stamps, ranges, clock times or numbered periods."""
    sheet = export.sheet
    times = TimeHints(hints.key_prefix, hints.timezone, hints.date_order, export.date_order)
    positions = {"time": columns.start, "period": columns.within_day, "end": columns.end}
    table = sheet.pick({name: at for name, at in positions.items() if at is not None})
    timezone = _clock_named(sheet, columns, roles) or export.clock or ""
    table = replace(table, units={"time": timezone})
    if "period" in table:
        clock = pl.col("period").cast(pl.String).str.replace(r"^(\d\d?)h(\d\d)$", "$1:$2")
        table = table.with_columns(period=clock.str.replace(FOUR_DIGITS, "$1:$2"))
        table.refuse(table.frame["period"].is_null(), "period", "needs a value.")
        if not table.frame["period"].str.contains(CLOCK).any():
            assert columns.within_day is not None
            heading = words(sheet.headings[columns.within_day])
            return _numbered(table, heading, export.counts_from_one, series, is_blank, times)
        day = pl.col("time").cast(pl.String).str.replace(MIDNIGHT, "")
        hours = pl.col("period").str.replace(r"^(\d\d?)\s*[-–]\s*(\d\d?)$", "$1:00 - $2:00")
        table = table.with_columns(time=day + " " + hours)

    if table.frame["time"].dtype == pl.String:
        table = _split_ranges(table)
    stamps, notes = _repair_offsets(table, parse_stamps(table, "time", times))
    if _gives_ends(table, sheet, columns):
        step = stamps.shown.unique().sort().diff().min() or timedelta(hours=1)
        stamps = Stamps(stamps.shown - step, stamps.offset)
        notes += ("Its times are taken as the ends of their periods.",)
    starts = on_the_grid(table, "time", to_utc(table, "time", stamps, times, series, is_blank))
    return _RowPeriods(starts, _lengths(table, stamps), notes)


def read_lengths(sheet: Sheet, roles: dict[str, int]) -> pl.Series:
    """Return each row's minutes from a column with `15`, `15 min` or `PT15M`, or else nulls."""
    if "minutes" not in roles:
        return pl.repeat(None, sheet.frame.height, dtype=pl.Int64, eager=True)
    table = sheet.pick({"minutes": roles["minutes"]})
    if table.frame["minutes"].dtype == pl.String:
        text = pl.col("minutes").str.replace(r"(?i)^(?:(?:PT)?1 ?H|hour|hourly)$", "60")
        table = table.with_columns(minutes=text.str.replace(r"(?i)^(?:PT)?(\d+) ?M[a-z]*$", "$1"))
    minutes = read_numbers(table, "minutes")
    is_bad = (minutes <= 0) | (minutes > 1500) | (minutes % STEP_MINUTES != 0)
    table.refuse(is_bad, "minutes", "is not a product length such as 15, 30 or 60.")
    return minutes.cast(pl.Int64)


def fill_lengths(path: Path, rows: pl.DataFrame) -> pl.DataFrame:
    """Fill in missing `minutes` with the finest resolution of that series' times on that day.

    The distance to the next row is not used, since it would stretch a price over a gap.
    """
    if not rows["minutes"].has_nulls():
        return rows
    minute = pl.col("time").dt.minute()
    finest = pl.when(minute % 30 != 0).then(15).when(minute == 30).then(30).otherwise(60)
    series = ("zone", "market")
    rows = rows.with_columns(DELIVERY_DAY, finest=finest).with_columns(
        is_alone=pl.len().over(*series, "day") == 1
    )
    if rows["is_alone"].all() and rows["day"].n_unique() > 2:
        raise InputError(
            f"{path}: the file has at most one price a day. Export it by hour or quarter hour."
        )
    # A day's only row does not show a resolution, so it takes the finest of its series.
    length = (
        pl.when("is_alone")
        .then(pl.col("finest").min().over(series))
        .otherwise(pl.col("finest").min().over(*series, "day"))
    )
    rows = rows.with_columns(pl.col("minutes").fill_null(length.cast(pl.Int64)))
    return rows.drop("day", "finest", "is_alone")


def _gives_ends(table: Table, sheet: Sheet, columns: TimeColumns) -> bool:
    """Return whether times mark period ends: the heading says so, or 24:00 occurs but not 0:00."""
    cells = table.frame["time"]
    if "end" in table or cells.dtype != pl.String:
        return False
    at = columns.within_day
    if at is not None and END_WORDS.search(words(sheet.headings[at])):
        return True
    has_24, has_0 = (cells.str.contains(f"[ T]{hour}:00").any() for hour in ("24", "0?0"))
    return has_24 and not has_0 and len(cells) >= 23


def _clock_named(sheet: Sheet, columns: TimeColumns, roles: dict[str, int]) -> str | None:
    """Return the text that names a time zone: in a heading, a column, or a title about times."""
    places = [at for at in (columns.start, columns.within_day) if at is not None]
    texts = [text for at in places for text in (sheet.headings[at], sheet.unit(at))]
    if "clock" in roles:
        texts.append(" ".join(sheet.column(roles["clock"]).drop_nulls().cast(pl.String).unique()))
    texts += [phrase for row in sheet.titles for phrase in _ABOUT_TIMES.findall(" ".join(row))]
    spaced = (text if named_clock(text) else words(text) for text in texts)
    return next((text for text in spaced if named_clock(text)), None)


def _split_ranges(table: Table) -> Table:
    """Split ranges in `time` into `time` and `end`."""
    cells = table.frame["time"]
    # 22:00-23:00 could be a time and its offset, unless most rows span one product's length.
    tight = cells.str.extract_groups(r"^(.*[ T](\d\d?:\d\d))[-–](\d\d?:\d\d)$").struct.unnest()
    if not tight["1"].has_nulls():
        length = (_minute_of_day(tight["3"]) - _minute_of_day(tight["2"])) % 1440
        if 2 * int(length.is_in([15, 30, 60]).sum()) > len(cells) > 1:
            return table.with_columns(time=tight["1"], end=tight["3"])
    ends = cells.str.extract(RANGE, 3)
    if ends.null_count() == len(ends):
        return table
    return table.with_columns(time=starts_of(cells), end=ends)


def _minute_of_day(cells: pl.Series) -> pl.Series:
    parts = cells.str.extract_groups(r"([0-9]{1,2}):([0-9]{2})").struct.unnest().cast(pl.Int64)
    return parts["1"] * 60 + parts["2"]


def _lengths(table: Table, stamps: Stamps) -> pl.Series:
    """Return each row's minutes from start to end, or null if unusual, as at a clock change."""
    if "end" not in table:
        return pl.repeat(None, len(table), dtype=pl.Int64, eager=True)
    start = stamps.shown.dt.hour().cast(pl.Int64) * 60 + stamps.shown.dt.minute()
    end = _minute_of_day(table.frame["end"].cast(pl.String))
    if end.null_count() == len(end):
        hints = TimeHints("", "UTC", "day_first")
        shown = parse_stamps(table, "end", hints, lenient=True).shown
        end = shown.dt.hour().cast(pl.Int64) * 60 + shown.dt.minute()
    minutes = (end - start) % 720  # Modulo twelve hours, so that AM and PM do not matter.
    usual = minutes.filter((minutes > 0) & (minutes % 15 == 0)).mode().sort().head(1)
    lengths = [15, 30, 60, *usual] if len(table) > 2 else [15, 30, 60]
    return minutes.set(~minutes.is_in(lengths).fill_null(False), None)


def _repair_offsets(table: Table, stamps: Stamps) -> tuple[Stamps, tuple[str, ...]]:
    """Give a few stray rows their neighbours' UTC offset, if local times step evenly there."""
    if stamps.offset.has_nulls() or stamps.offset.n_unique() == 1:
        return stamps, ()
    shown, offset = stamps.shown.to_physical().to_numpy(), stamps.offset.to_physical().to_numpy()
    repaired, changes = offset.copy(), np.flatnonzero(np.diff(offset)) + 1
    for first, stop in pairwise(changes):
        if stop - first <= _MOST_WRONG_OFFSETS and repaired[first - 1] == offset[stop]:
            steps = np.diff(shown[first - 1 : stop + 1])
            if (steps == steps[0]).all() and 0 < abs(steps[0]) <= _HOUR_MICROSECONDS:
                repaired[first:stop] = offset[stop]
    rows = np.flatnonzero(repaired != offset)
    if not len(rows):
        return stamps, ()
    note = (
        f"The offset of {counted(len(rows), 'time stamp')} breaks the order of the rows, first in "
        f"{table.place(rows[0])}. Their clock time is kept, with their neighbours' offset."
    )
    return Stamps(stamps.shown, pl.Series(repaired).cast(stamps.offset.dtype)), (note,)


def _numbered(
    table: Table,
    heading: str,
    counts_from_one: bool,
    series: pl.DataFrame,
    is_blank: pl.Series,
    hints: TimeHints,
) -> _RowPeriods:
    """Read periods that are numbered within their day, such as hours 1 to 24.

    When clocks change, the numbers either follow local time or count the 23 or 25 hours that pass.
    """
    parts = table.frame["period"].str.extract_groups(NUMBERED).struct.unnest()
    table.refuse(parts["number"].is_null(), "period", "is not the number of a period.")
    number = parts["number"].cast(pl.Int64)
    is_from_zero = bool((number == 0).any()) and not counts_from_one

    midnight = parse_stamps(table, "time", hints).shown.dt.truncate("1d")
    clock = clock_of(table, "time", hints, midnight.is_not_null())
    begins = pl.col("midnight").dt.replace_time_zone(
        clock, ambiguous="earliest", non_existent="null"
    )
    top = pl.col("number").max().over("midnight")
    per_hour = pl.when(top <= 25).then(1).when(top <= 50).then(2).otherwise(4)
    rows = parts.with_columns(
        number=number + is_from_zero, midnight=midnight, is_blank=is_blank
    ).with_columns(
        top=top, per_hour=per_hour, hours=(begins.dt.offset_by("1d") - begins).dt.total_hours()
    )
    has_last = rows.select(((top >= 24) | (top == pl.col("hours"))).any()).item()
    if not (is_from_zero or counts_from_one or has_last):
        table.refuse(number > 0, "period", "may count from 0 or from 1. Give clock times instead.")
    is_hour = "hour" in heading or "stunde" in heading or not parts["word"].has_nulls()
    is_whole = (pl.col("top") / pl.col("per_hour")).is_in([23.0, 24.0, 25.0])
    is_cut = (pl.col("number") == top) & ~is_whole & ((top > 25) | (not is_hour))
    cause = "is the last of its day, which fits no product length. The file may be cut short."
    table.refuse(rows.select(is_cut).to_series(), "period", cause)

    count = pl.col("hours") * pl.col("per_hour")
    last_priced = pl.col("number").filter(~pl.col("is_blank")).max().over("midnight")
    is_elapsed = pl.when(pl.col("hours") > 24).then(top == count).otherwise(last_priced <= count)
    quarter = pl.col("quarter").cast(pl.Int64)
    rows = rows.with_columns(
        is_elapsed=is_elapsed.fill_null(True) & pl.col("pass").is_null().all(),
        minute=(pl.col("number") - 1) * 60 // pl.col("per_hour") + (quarter.fill_null(1) - 1) * 15,
        minutes=pl.when(quarter.is_null()).then(60 // pl.col("per_hour")).otherwise(15),
    )
    is_outside = (pl.col("number") < 1) | (pl.col("minute") >= 60 * pl.max_horizontal("hours", 24))
    table.refuse(rows.select(is_outside).to_series() & ~is_blank, "period", "is not in its day.")

    since = pl.duration(minutes="minute", time_unit="us")
    elapsed, by_clock = rows.select(
        elapsed=since * pl.col("is_elapsed").cast(int),
        by_clock=since * (~pl.col("is_elapsed")).cast(int),
    )
    stamps = Stamps(midnight + by_clock, elapsed.clear(len(elapsed)))
    times = to_utc(table, "time", stamps, hints, series, is_blank) + elapsed
    return _RowPeriods(times, rows["minutes"].cast(pl.Int64))
