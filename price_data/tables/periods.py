"""Read the period of each row, from starts, ends, ranges, times of day or numbered periods."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import pairwise

import numpy as np
import polars as pl

from price_data.errors import InputError, counted
from price_data.tables.columns import Hints, words
from price_data.tables.shapes import NUMBERED, RANGE, starts_of, with_hour_ranges
from price_data.tables.table import Table
from price_data.tables.times import Stamps, clock_of, from_local, parse_stamps, to_utc, with_date
from price_data.time_units import STEP_MICROSECONDS

_STARTS = re.compile(r"start|begin|anfang|alku|\b(?:from|von|ab|van|fra)\b")
_MOST_WRONG_OFFSETS = 8
"""The most consecutive rows whose wrong UTC offset is repaired."""


@dataclass(frozen=True)
class Periods:
    times: pl.Series
    """Each row's time in UTC, or null for a blank row in the hour that clocks skip."""
    seconds: pl.Series
    """The length of each period, or null where the file does not give it."""
    are_ends: bool = False
    """Whether `times` end their periods. If so, the file gives no lengths."""

    def starts(self, table: Table) -> pl.Series:
        """Return the starts of periods that are all equally long, if only their ends are known."""
        times = self.times
        if self.are_ends:
            times -= times.drop_nulls().unique().sort().diff().min() or timedelta(hours=1)
        return on_the_grid(table, "time" if "time" in table else "end", times)


def on_the_grid(table: Table, column: str, times: pl.Series) -> pl.Series:
    """Round times to the second, and refuse those that do not start a quarter hour."""
    # Spreadsheets keep times as fractions of a day, and so miss by milliseconds.
    times = times.dt.round("1s")
    off_grid = times.dt.epoch("us") % STEP_MICROSECONDS != 0
    table.refuse(off_grid, column, "is not the start of a quarter hour.")
    return times


def read_periods(
    table: Table,
    hints: Hints,
    series: pl.DataFrame,
    is_blank: pl.Series | None = None,
    counts_from_one: bool = False,
    may_end: bool = False,
) -> Periods:
    """Read each row's period from the columns that `find_time_columns` has found.

    Args:
        series: The columns that tell which rows belong together, for the hour that clocks repeat.
        is_blank: The rows without a value, which may lie in the hour that clocks skip.
        counts_from_one: Whether numbered periods are known to begin with 1.
        may_end: Whether stamps from 00:15 to 00:00 or the like end their periods. Prices cannot
            go by that, since a delivery day runs from 01:00 to 00:00 in Finland.
    """
    column = "time" if "time" in table else "end"
    table.refuse(table.frame[column].is_null(), column, "needs a value.")
    is_blank = table.frame[column].is_null() if is_blank is None else is_blank
    dated = with_date(table, column)
    if "date" in table and dated is table:
        return _numbered(table.copied(column, "period"), hints, series, is_blank, counts_from_one)
    table = _split_ranges(dated, column)
    column = "time" if "time" in table else "end"
    stamps = _repair_offsets(table, parse_stamps(table, column, hints))
    stamps = replace(stamps, shown=stamps.shown.dt.round("1s"))
    seconds = _lengths(table, stamps)
    # Some exports close each day with 00:00 under that day's own date.
    is_midnight = stamps.shown == stamps.shown.dt.truncate("1d")
    is_closing = (stamps.shown.shift() - stamps.shown).dt.total_hours() == 23
    if is_midnight.any() and is_closing.fill_null(False).filter(is_midnight).all():
        later = stamps.shown + timedelta(days=1)
        stamps = replace(stamps, shown=later.zip_with(is_midnight, stamps.shown))
    if column == "time" and ("end" in table or not _are_ends(table, stamps, hints, may_end)):
        return Periods(to_utc(table, column, stamps, hints, series, is_blank), seconds)

    def read(early: timedelta) -> pl.Series:
        moved = replace(stamps, shown=stamps.shown - early)
        return to_utc(table, column, moved, hints, series, is_blank) + early

    # When clocks change, the end of a period is written by the new clock or by the old.
    candidates = []
    for early in (0, 1):
        with suppress(InputError):
            candidates.append(read(timedelta(seconds=early)))
    distinct = [pl.DataFrame([*series, it]).drop_nulls(column).n_unique() for it in candidates]
    times = candidates[np.argmax(distinct)] if candidates else read(timedelta())
    return Periods(times, seconds, are_ends=True)


def _split_ranges(table: Table, column: str) -> Table:
    """Split a column of ranges into `time` and `end`, and leave any other as it is."""
    cells = table.frame[column]
    if cells.dtype != pl.String:
        return table
    # 22:00-23:00 could be a time and its offset, unless most rows span one product's length.
    tight = cells.str.extract_groups(r"^(.*[ T](\d\d?:\d\d))[-–](\d\d?:\d\d)$").struct.unnest()
    if not tight["1"].has_nulls():
        length = (_second_of_day(tight["3"]) - _second_of_day(tight["2"])) % 86_400 // 60
        if 2 * int(length.is_in([5, 10, 15, 30, 60]).sum()) > len(cells) > 1:
            return table.copied(column, "time").with_columns(time=tight["1"], end=tight["3"])
    sample = cells.gather_every(len(cells) // 1000 + 1)
    if (starts_of(sample) == sample).all():
        return table
    ends = with_hour_ranges(cells).str.extract(RANGE, 3)
    return table.copied(column, "time").with_columns(time=starts_of(cells), end=ends)


def _second_of_day(cells: pl.Series) -> pl.Series:
    parts = cells.str.extract_groups(r"(?i)([0-9]{1,2})[:h]([0-9]{2})(?::([0-9]{2}))? ?([AP])?")
    hour, minute, second, half = parts.struct.unnest().cast(dict.fromkeys("123", pl.Int64))
    hour = (hour % 12 + 12 * half.is_in(["P", "p"]).cast(int)).fill_null(hour)
    return hour * 3600 + minute * 60 + second.fill_null(0)


def _are_ends(table: Table, stamps: Stamps, hints: Hints, may_end: bool) -> bool:
    """Return whether stamps in `time` end their periods, since only then they fill whole days."""
    cells = table.frame["time"]
    texts = cells if cells.dtype == pl.String else pl.Series(dtype=pl.String)
    has_24, has_0 = (texts.str.contains(f"[ T]{it}:00").any() for it in (24, "0?0"))
    if has_24 and not has_0 and len(table) >= 23:
        table.note("Its days run to 24:00, so its times are taken as the ends of their periods.")
        return True
    if not may_end or len(shown := stamps.shown.unique().sort()) < 23:
        return False
    first, last = (shown - shown.dt.truncate("1d"))[[0, -1]]
    if last or first != shown[1] - shown[0] or _STARTS.search(words(table.headings["time"])):
        return False
    span = f"Its times run from {shown[0]:%H:%M} to 00:00"
    # Whole days in UTC look the same on a clock that is an hour ahead.
    if "time" in hints.columns or stamps.offset.first() == first:
        table.note(f'{span}, and are read as starts. If they end their periods, head them "end".')
        return False
    table.note(f'{span}, so they are read as the ends of their periods. If not, head them "start".')
    return True


def _lengths(table: Table, stamps: Stamps) -> pl.Series:
    """Return each row's seconds from `time` to `end`, which may be only a time of day."""
    if "time" not in table or "end" not in table:
        return pl.repeat(None, len(table), dtype=pl.Int64, eager=True)
    seconds = _second_of_day(table.text("end")) - _second_of_day(stamps.shown.cast(pl.String))
    seconds += 86_400 * ((seconds < -3600) | (seconds == 0).all()).cast(int)
    if table.frame["end"].dtype != pl.Time:
        ends = parse_stamps(table, "end", Hints("", "UTC", stamps.order), lenient=True).shown
        seconds = (ends.dt.round("1s") - stamps.shown).dt.total_seconds().fill_null(seconds)
    # Some exports end a period with its last second or minute.
    seconds += 1 if (seconds % 60 == 59).all() else 60 if (seconds % 900 == 840).all() else 0
    # A period in which clocks change looks an hour longer or shorter than the others.
    usual = seconds.quantile(0.5, "lower") or 0
    return seconds.set(((seconds - usual).abs() == 3600).fill_null(False), int(usual))


def _repair_offsets(table: Table, stamps: Stamps) -> Stamps:
    """Give a few stray rows their neighbours' UTC offset, if local times step evenly there."""
    if stamps.offset.has_nulls() or stamps.offset.n_unique() == 1:
        return stamps
    shown, offset = stamps.shown.to_physical().to_numpy(), stamps.offset.to_physical().to_numpy()
    repaired, changes = offset.copy(), np.flatnonzero(np.diff(offset)) + 1
    for first, stop in pairwise(changes):
        if stop - first <= _MOST_WRONG_OFFSETS and repaired[first - 1] == offset[stop]:
            steps = np.diff(shown[first - 1 : stop + 1])
            if (steps == steps[0]).all() and 0 < abs(steps[0]) <= 3_600_000_000:
                repaired[first:stop] = offset[stop]
    rows = np.flatnonzero(repaired != offset)
    if not len(rows):
        return stamps
    table.note(
        f"The offset of {counted(len(rows), 'time stamp')} breaks the order of the rows, first in "
        f"{table.place(rows[0])}. Their clock time is kept, with their neighbours' offset."
    )
    return replace(stamps, offset=pl.Series(repaired).cast(stamps.offset.dtype))


def _numbered(
    table: Table, hints: Hints, series: pl.DataFrame, is_blank: pl.Series, from_one: bool
) -> Periods:
    """Read periods that are numbered within their day, such as hours 1 to 24.

    When clocks change, the numbers either follow local time or count the 23 or 25 hours that pass.
    """
    parts = table.text("period").str.extract_groups(NUMBERED).struct.unnest()
    table.refuse(parts["number"].is_null(), "period", "is not the number of a period.")
    number = parts["number"].cast(pl.Int64)
    is_from_zero = bool((number == 0).any()) and not from_one

    # The heading of either column may name the clock.
    both = f"{table.headings['date']} {table.headings['period']}"
    table = replace(table, headings={**table.headings, "date": both})
    midnight = parse_stamps(table, "date", hints).shown.dt.truncate("1d")
    clock = clock_of(table, "date", hints, midnight.is_not_null())
    begins = from_local(midnight, clock).dt.convert_time_zone(clock)
    hours = (begins.dt.offset_by("1d") - begins).dt.total_hours()
    top = pl.col("number").max().over("midnight")
    per_hour = pl.when(top <= 25).then(1).when(top <= 50).then(2).otherwise(4)
    rows = parts.with_columns(number=number + is_from_zero, midnight=midnight, is_blank=is_blank)
    rows = rows.with_columns(top=top, per_hour=per_hour, hours=hours)
    has_last = rows.select(((top >= 24) | (top == pl.col("hours"))).any()).item()
    if not (is_from_zero or from_one or has_last):
        table.refuse(number > 0, "period", "may count from 0 or from 1. Give clock times instead.")
    heading = words(table.headings["period"])
    is_hour = (
        re.search("hour|stunde|h?ora|heure|uur|godz|tunti|timme", heading)
        or not parts["word"].has_nulls()
    )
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
    whole, elapsed = rows.select(whole=since, elapsed=since * pl.col("is_elapsed").cast(int))
    stamps = Stamps(midnight + whole - elapsed, elapsed.clear(len(elapsed)))
    times = to_utc(table, "date", stamps, hints, series, is_blank) + elapsed
    return Periods(times, 60 * rows["minutes"].cast(pl.Int64))
