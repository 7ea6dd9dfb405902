"""Find the columns that tell the time in a series, and read the period of each row.

Times may be whole stamps, ranges, a date beside times of day or numbered periods, or a row per day
with a column per period. Stamps may start or end their period.
"""

import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import pairwise

import numpy as np
import polars as pl

from price_data.errors import InputError, counted
from price_data.tables.columns import Hints, unit_in, words
from price_data.tables.sheets import MOST_TITLE_ROWS, Sheet
from price_data.tables.table import LINE, Table, are_few
from price_data.tables.times import (
    FOUR_DIGITS,
    MIDNIGHT,
    Stamps,
    clock_of,
    look_like_stamps,
    on_the_grid,
    parse_stamps,
    to_utc,
    with_date,
)

_AT = "(time|timestamp|datetime|at)?"
TIMES = {
    "time": (
        rf"(interval|period)?(start|begin|beginn){_AT}|from|von",
        r"(utc|local)?(time|timestamp|datetime)|zeit(stempel|punkt)?|uhrzeit|lastchanged",
        r"(utc|local|cetcest)?(time\w*|date\w+)|(utc|local)date|ts|statisticstart|snapshot",
    ),
    "end": (rf"(interval|period)?(end|ende){_AT}|to|until|bis",),
    "date": ("date|datum|day",),
}
"""The usual headings of the times in a series."""
TIME_WORDS = re.compile(
    r"\b(?:time|timestamp|date|datetime|day|mtu|start|begin|from|utc|ts|unix|period|periodo|hours?"
    r"|hr|interval|quarter|zeit\w*|uhrzeit|datum|tag|stunde|von|anfang|beginn|fecha|hora|heure"
    r"|data|ora|giorno|he|liefer\w+|handelstag)\b"
)
_END_WORDS = re.compile(
    r"\b(?:(?:period|interval|time|delivery)?end|ending|until|to|till|stop|ende|bis|fin)\b"
)
_STARTS = re.compile(r"start|begin|anfang|alku|\b(?:from|von|ab|van|fra)\b")
_OTHER_TIMES = re.compile(
    r"\b(?:updated?|created|published|issued?|trad(?:e|ing)|intraday|au[ck]tion\w*|handel\w*)\b"
)
_RANGE = r"(?i)^(?<start>.+?)(?:\s+(?:-|–|to|bis)\s+|/(?<year>\d{4}-\d\d-))(?<end>.*\d.*)$"
_CLOCK = r"(?i)^\d\d?(?:[:.]\d\d:\d\d|:\d\d)[^;]*$|^\d\d?\s*[-–]\s*\d\d?$|^\d\d?h\d\d$"
_NUMBERED = (
    r"(?i)^(?<word>hour|stunde|hora|he?)?[\s_]*(?<number>[0-9]{1,3})(?:\.0)?(?<pass>[AB])?"
    r"[\s_]*(?:Q(?<quarter>[1-4]))?$"
)
_SAMPLE_ROWS = 60
_DELIVERY = re.compile("deliver|liefer|start")
_HOUR = timedelta(hours=1)
_TIME_PARTS = {
    **{name: name for name in ("year", "month", "day", "hour", "minute", "quarter")},
    **{"jahr": "year", "monat": "month", "tag": "day"},
    **{"stunde": "hour", "viertelstunde": "quarter"},
}
_TIME_NAMES = {"time", "end", "date", "issued", "arrival", "departure", "timestamp"}
_TOTAL = (
    r"(?i)^\W*(grand |sub|zwischen)?(totals?|sum|summe|(ins)?gesamt(summe)?|totaal|totale|somme"
    r"|mean|average|mittel(wert)?|durchschnitt)\W*$|^(source|quelle|notes?|hinweis)\s*:"
)
_REGISTER = re.compile("register|obis|entity|direction|richtung")
_MOST_REGISTERS = 50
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
            times -= times.drop_nulls().unique().sort().diff().min() or _HOUR
        return on_the_grid(table, "time" if "time" in table else "end", times)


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
    dated = with_date(table, column)
    if "date" in table and dated is table:
        return _numbered(table.copied(column, "period"), hints, series, is_blank, counts_from_one)
    table = _split_ranges(dated, column)
    column = "time" if "time" in table else "end"
    stamps = _repair_offsets(table, parse_stamps(table, column, hints))
    stamps = replace(stamps, shown=stamps.shown.dt.round("1s"))
    seconds = _lengths(table, stamps)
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
    return Periods(
        candidates[np.argmax(distinct)] if candidates else read(timedelta()), seconds, True
    )


def find_time_columns(
    sheet: Sheet,
    taken: Collection[int],
    usual: Mapping[str, int],
    named: Collection[str] = (),
    is_value: Callable[[str], object] = unit_in,
) -> tuple[dict[str, int], set[int]]:
    """Find the times of a series by their cells and then their headings.

    Args:
        taken: The positions of columns that hold something else.
        usual: The positions of the columns whose headings match `TIMES`. They come first.
        named: Which of those the user has named.
        is_value: Tells a heading of values, even if it has a word such as "hour".

    Returns:
        The position of `time`, `end` or both, with `date` if these lack it, or none at all. And
        the positions of all columns of times, whether they are used or not.
    """
    kinds = {at: kind_of(sheet, at, is_value, True) for at in usual.values()}
    given = [at for name, at in usual.items() if name in named]
    kinds |= {at: "stamp" for at in given if kinds[at] in ("", "unclear")}
    if "stamp" not in kinds.values():
        others = (at for at in range(len(sheet.headings)) if at not in taken and at not in kinds)
        kinds |= {at: kind_of(sheet, at, is_value) for at in others}
        if {"time", "end"} & set(named):
            kinds = {at: it for at, it in kinds.items() if at in usual.values() or it == "day"}
    headings = {at: words(sheet.headings[at]) for at, kind in kinds.items() if kind}
    ends = [at for at in headings if _END_WORDS.search(headings[at]) and at not in given]
    ends = [at for at in (usual.get("end", -1), *ends) if kinds.get(at) not in (None, "numbered")]
    starts = [at for at in headings if at not in ends]
    starts = [at for at in starts if at in given or not _OTHER_TIMES.search(headings[at])] or starts

    def best(columns: list[int], *wanted: str) -> int | None:
        def rank(at: int) -> tuple[int, ...]:
            first = str(sheet.column(at).drop_nulls().head(1).cast(pl.String).first())
            has_offset = re.search(r"(?i)(?:z|:\d\d[+-]\d\d:?\d\d)$|^\d{10}", first)
            is_exact, is_delivery = (
                "utc" in headings[at] or has_offset,
                _DELIVERY.search(headings[at]),
            )
            is_unusual = at not in given, at != usual.get("time"), at not in usual.values()
            return wanted.index(kinds[at]), *is_unusual, not is_exact, not is_delivery, at

        return min((at for at in columns if kinds[at] in wanted), key=rank, default=None)

    stamp, day, clock = (best(starts, kind) for kind in ("stamp", "day", "clock"))
    end = next((at for at in ends if kinds[at] in ("stamp", "clock")), None)
    found = {"time": stamp, "end": end}
    # A stamp may be a period's start or its end, but a range leaves no doubt.
    has_ranges = clock is not None and "-" in str(sheet.column(clock).drop_nulls().first())
    if stamp is None or (day is not None and has_ranges):
        day, within_day = best(starts, "day", "unclear"), best(starts, "clock", "numbered")
        found = {"date": day, "time": within_day, "end": end}
        if end is not None and kinds[end] == "stamp" and day in (None, usual.get("date")):
            found = {"end": end} if day is None or within_day is None else found
        elif day is None:
            found = {}
        elif within_day is None and (end is None or kinds[end] == "stamp"):
            found = {
                "time": day,
                "end": end or next((at for at in ends if kinds[at] == "day"), None),
            }
    positions = {name: at for name, at in found.items() if at is not None}
    if positions and (first := [*positions.values()][0]) not in usual.values():
        _refuse_different_days(sheet, first, [at for at in starts if kinds[at] == kinds[first]])
    return positions, {at for at in headings if kinds[at] != "unclear"} | {*positions.values()}


def kind_of(
    sheet: Sheet, at: int, is_value: Callable[[str], object] = unit_in, is_named: bool = False
) -> str:
    """Classify a column as "stamp", "day", "clock", "numbered" or "unclear", or "" if no time."""
    column, heading = sheet.column(at), sheet.headings[at]
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
        return ""
    has_word = TIME_WORDS.search(words(heading)) or _END_WORDS.search(words(heading))
    is_named |= bool(has_word and not is_value(heading))
    cells = column.head(50 * _SAMPLE_ROWS).drop_nulls().head(_SAMPLE_ROWS).cast(pl.String)
    if cells.is_empty():
        return ""

    def mostly(matches: pl.Series) -> bool:
        return 2 * int(matches.sum()) >= len(cells)

    numbers = cells.str.replace(",", ".").cast(pl.Float64, strict=False)
    if mostly(numbers.is_not_null()) and not (is_named or heading in ("", "index")):
        return ""
    if mostly(look_like_stamps(_starts_of(cells))):
        has_clock = (
            _with_hour_ranges(cells)
            .str.replace(MIDNIGHT, "")
            .str.contains(r"\d:\d\d|T\d{4}|^\d{12}| \d+\.")
        )
        return "stamp" if has_clock.any() else "day"
    if mostly(numbers >= 3e8):
        return "stamp"
    if is_named and mostly(numbers.is_between(30_000, 80_000)):
        return "stamp" if (numbers % 1 > 0).any() else "day"
    if mostly(cells.str.contains(_CLOCK)) or (is_named and cells.str.contains(FOUR_DIGITS).all()):
        return "clock"
    if is_named and mostly(cells.str.contains(_NUMBERED)):
        return "numbered"
    return "unclear" if is_named and not mostly(numbers.is_not_null()) else ""


def without_footer(table: Table) -> Table:
    """Leave out totals and remarks, with a note.

    In a table with times, these are the last rows that have no time, and rows that say "Total" in
    its place. A few rows whose time is empty go too. In any other table, they are the last rows
    that begin with such a word, or that hold nothing but a sentence or one figure.
    """
    times = [table.frame[name] for name in table.frame.columns if name in _TIME_NAMES]
    tail = table.frame.tail(MOST_TITLE_ROWS).drop(LINE)
    is_bad = pl.repeat(False, len(table), eager=True)
    if times:
        is_data = np.zeros(tail.height, bool)
        for cells in (tail[it.name].cast(pl.String).fill_null("") for it in times):
            is_time = cells.str.contains(
                r"^\W*\d([\d\W]|[^\d\W]{1,3}(\b|\d))*$"
            ) | look_like_stamps(_starts_of(cells))
            is_data |= is_time.to_numpy()
            if table.frame[cells.name].dtype == pl.String:
                is_bad |= table.frame[cells.name].str.contains(_TOTAL).fill_null(False)
        is_empty = pl.select(pl.all_horizontal(it.is_null() for it in times)).to_series()
        is_bad |= is_empty & are_few(int(is_empty.sum()), len(table))
    else:
        # Other tables may have a row with only a name, but that is no sentence.
        first, is_alone = pl.first().cast(pl.String), pl.sum_horizontal(pl.all().is_not_null()) < 2
        is_remark = (
            is_alone
            & (tail.width > 1)
            & (first.str.contains(r": |\.$|^\*|( \S+){4}").fill_null(True))
        )
        is_data = (
            ~tail.select(first.str.contains(_TOTAL).fill_null(False) | is_remark)
            .to_series()
            .to_numpy()
        )
    if is_data.any() and not is_data[-1]:
        is_bad = is_bad.scatter(range(len(table) - is_data[::-1].argmax(), len(table)), True)
    if is_bad.any() and not is_bad.all():
        lines = table.frame[LINE].filter(is_bad).to_list()
        cause = "without a time" if times else "with a total or remark"
        table.note(f"Left out: {counted(len(lines), 'row')} {cause} ({table.places(lines)}).")
        return table.filter(~is_bad)
    return table


def registers_of(table: Table, columns: Collection[str]) -> dict[str, Table]:
    """Split a table whose times repeat with different `value`s by the text that tells them apart.

    Returns the rows of each register or sensor by its name, or nothing if the table is one series.
    """
    frame, times = table.frame, [name for name in TIMES if name in table]
    is_mixed = frame.n_unique([*times, "value"]) > 1.2 * frame.n_unique(times)
    counts = {
        name: (frame.n_unique([*times, name]), bool(_REGISTER.search(words(table.headings[name]))))
        for name in columns
        if 1 < frame[name].n_unique() <= _MOST_REGISTERS and not frame[name].has_nulls()
        if is_mixed or re.fullmatch("(entity|statistic) id", words(table.headings[name]))
    }
    if not counts or max(counts.values())[0] < len(table) / 2:
        return {}
    cells = table.text(max(counts, key=counts.__getitem__))
    return {name: table.filter(cells == name) for name in cells.unique(maintain_order=True)}


def with_whole_times(sheet: Sheet) -> Sheet:
    """Join a day given as year, month and day, and a time given as hour and minute or quarter."""
    named = {_TIME_PARTS.get(words(heading)): at for at, heading in enumerate(sheet.headings)}
    parts = {
        name: pl.col(str(at)).cast(pl.String).str.strip_suffix(".0").str.strip_chars("Qq")
        for name, at in named.items()
        if name and _is_counted(sheet.column(at))
    }
    joined = {}
    if {"year", "month", "day"} <= parts.keys():
        joined["day"] = pl.format("{}-{}-{}", parts["year"], parts["month"], parts["day"])
    if {"hour", "minute"} <= parts.keys():
        joined["hour"] = pl.format("{}:{}", parts["hour"], parts["minute"].str.zfill(2))
    elif {"hour", "quarter"} <= parts.keys():
        joined["hour"] = pl.format("Hour {} Q{}", parts["hour"], parts["quarter"])
    if not joined:
        return sheet
    used = {"day": ("year", "month"), "hour": ("minute", "quarter")}
    emptied = {
        part: pl.lit(None, pl.String) for name in joined for part in used[name] if part in parts
    }
    columns = (value.alias(str(named[name])) for name, value in (joined | emptied).items())
    return replace(sheet, frame=sheet.frame.with_columns(columns))


def row_per_period(sheet: Sheet, value: str, keep: Collection[int] = ()) -> Sheet:
    """Unpivot a table with a row per day and a column per period. Other tables stay as they are."""
    periods = period_columns(sheet)
    if not periods:
        return sheet
    kept = [at for at in range(len(sheet.headings)) if at not in periods]
    kept = [at for at in kept if at in keep or not holds_numbers(sheet.column(at))]
    long = pl.concat(
        sheet.frame.select(
            *(pl.col(str(at)).alias(str(new)) for new, at in enumerate(kept)),
            pl.lit(sheet.headings[period]).alias(str(len(kept))),
            pl.col(str(period)).cast(pl.String).alias(str(len(kept) + 1)),
            LINE,
        )
        for period in periods
    )
    names = (*(sheet.headings[at] for at in kept), "period", value)
    units = (*map(sheet.unit, kept), "", sheet.unit(periods[0]))
    return replace(sheet, headings=names, units=units, frame=long.sort(LINE, maintain_order=True))


def period_columns(sheet: Sheet) -> list[int]:
    """Return the columns that are periods, if the table has a row per day."""
    headings = pl.Series(sheet.headings, dtype=pl.String)
    found = (headings.str.contains(_NUMBERED) | headings.str.contains(_CLOCK)).arg_true().to_list()
    return found if len(found) >= 12 else []


def holds_numbers(column: pl.Series) -> bool:
    """Return whether a column holds only numbers, like the means beside a day's prices."""
    if column.dtype.is_nested():
        return True
    cells = column.drop_nulls().cast(pl.String)
    return bool(cells.str.contains(r"^[-+]?[0-9]{1,4}(?:[.,][0-9]+)?$|^-$").all())


def _is_counted(column: pl.Series) -> bool:
    if not (column.dtype == pl.String or column.dtype.is_numeric()):
        return False
    cells = column.head(_SAMPLE_ROWS).drop_nulls().cast(pl.String)
    return 2 * int(cells.str.contains(r"^[Qq]?[0-9]{1,4}(?:\.0)?$").sum()) > len(cells)


def _refuse_different_days(sheet: Sheet, chosen: int, alike: list[int]) -> None:
    """Refuse time columns about a day apart, since only one of them can be the delivery."""
    if len(alike) < 2 or _DELIVERY.search(words(sheet.headings[chosen])):
        return
    table, hints = sheet.pick({str(at): at for at in alike}), Hints("", "UTC", "day_first")
    table = replace(table, frame=table.frame.head(1))
    first = {at: parse_stamps(table, str(at), hints, lenient=True).shown[0] for at in alike}
    for at in alike:  # Local time and UTC lie only hours apart, and pass.
        if first[at] and first[chosen] and 20 <= abs(first[at] - first[chosen]) / _HOUR <= 96:
            raise InputError(
                f'{sheet.path}: "{sheet.headings[chosen]}" and "{sheet.headings[at]}" give '
                'different days. Put the word "delivery" into the heading of the one that counts.'
            )


def _with_hour_ranges(cells: pl.Series) -> pl.Series:
    """Respell a date with a range of whole hours, such as `2024-05-13 Kl. 00-01`."""
    return cells.str.replace(
        r"(?i)^(\S{8,10}) (?:kl\.? )?(\d\d?) ?[-–] ?(\d\d?)$", "$1 $2:00 - $3:00"
    )


def _starts_of(cells: pl.Series) -> pl.Series:
    """Replace each range of times with its start, and leave other cells as they are."""
    return _with_hour_ranges(cells).str.extract(_RANGE, 1).fill_null(cells)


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
    if (_starts_of(sample) == sample).all():
        return table
    ends = _with_hour_ranges(cells).str.extract(_RANGE, 3)
    return table.copied(column, "time").with_columns(time=_starts_of(cells), end=ends)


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
    table: Table,
    hints: Hints,
    series: pl.DataFrame,
    is_blank: pl.Series | None,
    counts_from_one: bool,
) -> Periods:
    """Read periods that are numbered within their day, such as hours 1 to 24.

    When clocks change, the numbers either follow local time or count the 23 or 25 hours that pass.
    """
    parts = table.text("period").str.extract_groups(_NUMBERED).struct.unnest()
    table.refuse(parts["number"].is_null(), "period", "is not the number of a period.")
    is_blank = parts["number"].is_null() if is_blank is None else is_blank
    number = parts["number"].cast(pl.Int64)
    is_from_zero = bool((number == 0).any()) and not counts_from_one

    # The heading of either column may name the clock.
    both = f"{table.headings['date']} {table.headings['period']}"
    table = replace(table, headings={**table.headings, "date": both})
    midnight = parse_stamps(table, "date", hints).shown.dt.truncate("1d")
    clock = clock_of(table, "date", hints, midnight.is_not_null())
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
    is_hour = (
        re.search("hour|stunde|h?ora|heure", words(table.headings["period"]))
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
    elapsed, by_clock = rows.select(
        elapsed=since * pl.col("is_elapsed").cast(int),
        by_clock=since * (~pl.col("is_elapsed")).cast(int),
    )
    stamps = Stamps(midnight + by_clock, elapsed.clear(len(elapsed)))
    times = to_utc(table, "date", stamps, hints, series, is_blank) + elapsed
    return Periods(times, 60 * rows["minutes"].cast(pl.Int64))
