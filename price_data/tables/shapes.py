"""Work out a table's shape: its columns of times, its footer, and rows per day or per register."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl

from price_data.errors import InputError, counted
from price_data.tables.columns import Hints, unit_in, words
from price_data.tables.sheets import MOST_TITLE_ROWS, Sheet
from price_data.tables.table import LINE, Table, are_few
from price_data.tables.times import FOUR_DIGITS, MIDNIGHT, look_like_stamps, parse_stamps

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
    r"|data|ora|giorno|he|liefer\w+|handelstag|uur|godzina|tunti|timme)\b"
)
_END_WORDS = re.compile(
    r"\b(?:(?:period|interval|time|delivery)?end|ending|until|to|till?|stop|ende|bis|fine?|tot"
    r"|finished|endzeit\w*|eind(?:e|tijd|datum)?|slutt?|loppu\w*|hasta|koniec)\b"
)
_OTHER_TIMES = re.compile(
    r"\b(?:updated?|created|published|issued?|trad(?:e|ing)|intraday|au[ck]tion\w*|handel\w*)\b"
)
RANGE = r"(?i)^(?<start>.+?)(?:\s+(?:-|–|to|bis)\s+|/(?<year>\d{4}-\d\d-))(?<end>.*\d.*)$"
_CLOCK = r"(?i)^\d\d?(?:[:.]\d\d:\d\d|:\d\d)[^;]*$|^\d\d?\s*[-–]\s*\d\d?$|^\d\d?h\d\d$"
NUMBERED = (
    r"(?i)^(?<word>hour|stunde|hora|he?)?[\s_]*(?<number>[0-9]{1,3})(?:\.0)?(?<pass>[AB])?"
    r"[\s_]*(?:Q(?<quarter>[1-4]))?$"
)
_DOTTED = r"([012]?[0-9])\.(00|15|30|45)"
_DOTTED_CLOCK = rf"^{_DOTTED}(?: ?[-–] ?{_DOTTED})?$"
_QUARTER = r"(?i)^qh?[ _]?([0-9]{1,3})$"
NUMBER = r"^[-+]?[0-9]{1,7}(?:[.,][0-9]+)?$|^-$"
"""A figure, as opposed to a date in digits or the long number that identifies a meter."""
_KINDS = ("stamp", "day", "clock", "numbered", "unclear")
_NO_TEXT = (pl.Binary, pl.Object, pl.Duration)
_SAMPLE_ROWS = 60
_DELIVERY = re.compile("deliver|liefer|start")
_TIME_PARTS = {
    **{name: name for name in ("year", "month", "day", "hour", "minute", "quarter")},
    **{"jahr": "year", "monat": "month", "tag": "day"},
    **{"stunde": "hour", "viertelstunde": "quarter"},
}
_TIME_NAMES = {"time", "end", "date", "issued", "arrival", "departure", "timestamp"}
_TOTAL = (
    r"(?i)^\W*(grand |fleet |sub|zwischen)?(total[set]?|sum(me|ma|a)?|(ins)?gesamt(summe|ergebnis)?"
    r"|totaal|somme|yhteensä|razem|celkem|i alt)( fleet| flotte| \(.*\))?\W*$"
    r"|^(source|quelle|notes?|hinweis)\s*:"
)
_MEAN = r"(?i)^\W*(mean|average|mittel(wert)?|durchschnitt)\W*$"
_DIGITS, _SENTENCE = r"^\W*\d([\d\W]|[^\d\W]{1,3}(\b|\d))*$", r": |\.$|^\*|( \S+){4}"
_REGISTER = re.compile("register|obis|entity|direction|richtung")
_MOST_REGISTERS = 50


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

    def rank(at: int) -> tuple[int, ...]:
        """Put first what the user has named, then usual headings, then what needs no time zone."""
        has_offset = share_like(sheet.column(at), r"(?i)(?:z|:\d\d[+-]\d\d:?\d\d)$|^\d{10}") > 0.5
        is_exact, is_delivery = "utc" in headings[at] or has_offset, _DELIVERY.search(headings[at])
        is_usual = at in given, at == usual.get("time"), at in usual.values()
        return *is_usual, is_exact, bool(is_delivery), -at

    stamp, day, clock, numbered, unclear = (
        max((at for at in starts if kinds[at] == kind), key=rank, default=None) for kind in _KINDS
    )
    end = next((at for at in ends if kinds[at] in ("stamp", "clock")), None)
    found = {"time": stamp, "end": end}
    # A stamp may be a period's start or its end, but a range leaves no doubt.
    has_ranges = clock is not None and "-" in str(sheet.column(clock).drop_nulls().first())
    if stamp is None or (day is not None and has_ranges):
        day, within_day = unclear if day is None else day, numbered if clock is None else clock
        has_whole_end = end is not None and kinds[end] == "stamp"
        found = {"date": day, "time": within_day, "end": end}
        if day is None or (has_whole_end and within_day is None and day == usual.get("date")):
            found = {"end": end} if has_whole_end else {}
        elif within_day is None and (end is None or has_whole_end):
            last_day = next((at for at in ends if kinds[at] == "day"), None)
            found = {"time": day, "end": end if has_whole_end else last_day}
    positions = {name: at for name, at in found.items() if at is not None}
    if positions and (first := next(iter(positions.values()))) not in usual.values():
        _refuse_different_days(sheet, first, [at for at in starts if kinds[at] == kinds[first]])
    return positions, {at for at in headings if kinds[at] != "unclear"} | {*positions.values()}


def kind_of(
    sheet: Sheet, at: int, is_value: Callable[[str], object] = unit_in, is_named: bool = False
) -> str:
    """Classify a column as one of `_KINDS`, or as "" if it holds no times."""
    column, heading = sheet.column(at), sheet.headings[at]
    if column.dtype.is_nested() or column.dtype in _NO_TEXT:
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
    if mostly(look_like_stamps(starts_of(cells))):
        shown = with_hour_ranges(cells).str.replace(MIDNIGHT, "")
        return "stamp" if shown.str.contains(r"\d:\d\d|T\d{4}|^\d{12}| \d+\.").any() else "day"
    if mostly(numbers >= 3e8):
        return "stamp"
    if is_named and mostly(numbers.is_between(30_000, 80_000)):
        return "stamp" if (numbers % 1 > 0).any() else "day"
    if mostly(cells.str.contains(_CLOCK)) or (is_named and cells.str.contains(FOUR_DIGITS).all()):
        return "clock"
    if is_named and mostly(cells.str.contains(NUMBERED)):
        return "numbered"
    return "unclear" if is_named and not mostly(numbers.is_not_null()) else ""


def without_footer(table: Table) -> Table:
    """Leave out totals and remarks, with a note.

    These are the rows that say "Total" in place of their time or name. In a table with times, the
    last rows that have no time go too, as do a few whose time is empty. In any other table, so do
    the last rows that hold nothing but a sentence or one figure.
    """
    times = [name for name in table.frame.columns if name in _TIME_NAMES]
    tail = table.frame.tail(MOST_TITLE_ROWS).drop(LINE).cast(pl.String)
    is_bad = pl.repeat(False, len(table), eager=True)
    for cells in table.frame.select(times or tail.columns[0]).select(pl.col(pl.String)):
        is_bad |= cells.str.contains(_TOTAL).fill_null(False)
        # Without a total beside it, "average" may well be the name of a car or a group.
        is_bad |= cells.str.contains(_MEAN).fill_null(False) & bool(times or is_bad.any())
    if times:
        texts = [tail[name].fill_null("") for name in times]
        is_time = [it.str.contains(_DIGITS) | look_like_stamps(starts_of(it)) for it in texts]
        is_data = np.any(is_time, axis=0)
        is_empty = table.frame.select(pl.all_horizontal(pl.col(times).is_null())).to_series()
        is_bad |= is_empty & are_few(int(is_empty.sum()), len(table))
    else:
        is_alone = (pl.sum_horizontal(pl.all().is_not_null()) < 2) & (tail.width > 1)
        is_remark = is_alone & pl.first().str.contains(_SENTENCE).fill_null(True)
        is_data = ~(tail.select(is_remark).to_series() | is_bad.tail(len(tail))).to_numpy()
    if is_data.any() and not is_data[-1]:
        is_bad = is_bad.scatter(range(len(table) - is_data[::-1].argmax(), len(table)), True)
    if is_bad.all() or not is_bad.any():
        return table
    cause = "without a time" if times else "with a total or remark"
    rows = counted(table.frame[LINE].filter(is_bad).n_unique(), "row")
    table.note(f"Left out: {rows} {cause} ({table.places(is_bad)}).")
    return table.filter(~is_bad)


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
    registers = {name: table.filter(cells == name) for name in cells.unique(maintain_order=True)}
    for name in filter(unit_in, [] if unit_in(table.headings["value"]) else registers):
        registers[name] = replace(registers[name], headings={**table.headings, "value": name})
    return registers


def _with_usual_times(sheet: Sheet) -> Sheet:
    """Respell times of day like `00.15` with a colon, and the headings `Q1` to `Q96` as numbers."""
    headings = pl.Series(sheet.headings, dtype=pl.String)
    if headings.str.contains(_QUARTER).sum() >= 92:
        return replace(sheet, headings=tuple(headings.str.replace(_QUARTER, "$1")))
    if headings.str.contains(_DOTTED_CLOCK).sum() >= 23:
        return replace(sheet, headings=tuple(headings.str.replace_all(_DOTTED, "$1:$2")))
    for at, heading in enumerate(map(words, sheet.headings)):
        is_named = TIME_WORDS.search(heading) or _END_WORDS.search(heading)
        if is_named and share_like(cells := sheet.column(at), _DOTTED_CLOCK) > 0.9:
            cells = cells.cast(pl.String).str.replace_all(_DOTTED, "$1:$2")
            if cells.n_unique() > 3 and not unit_in(sheet.headings[at]):
                sheet = replace(sheet, frame=sheet.frame.with_columns(cells))
    return sheet


def _with_whole_times(sheet: Sheet) -> Sheet:
    """Join a day given as year, month and day, and a time given as hour and minute or quarter."""
    named = {_TIME_PARTS.get(words(heading)): at for at, heading in enumerate(sheet.headings)}
    parts = {
        name: pl.col(str(at)).cast(pl.String).str.strip_suffix(".0").str.strip_chars("Qq")
        for name, at in named.items()
        if name and share_like(sheet.column(at), r"^[Qq]?[0-9]{1,4}(?:\.0)?$") > 0.5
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
    """Give whole times, and a row for each period if the table has a row for each day."""
    sheet = _with_whole_times(_with_usual_times(sheet))
    if not (periods := period_columns(sheet)):
        return sheet
    kept = [at for at in range(len(sheet.headings)) if at not in periods]
    kept = [
        at
        for at in kept
        if at in keep or share_like(sheet.column(at), r"^[-+]?[0-9]{1,4}(?:[.,][0-9]+)?$|^-$") < 1
    ]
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
    found = (headings.str.contains(NUMBERED) | headings.str.contains(_CLOCK)).arg_true().to_list()
    return found if len(found) >= 12 else []


def share_like(column: pl.Series, pattern: str = NUMBER) -> float:
    """Return the share of a column's first cells that fit a pattern, or NaN if it has no text."""
    if column.dtype.is_nested() or column.dtype in _NO_TEXT:
        return np.nan
    fits = column.head(200).drop_nulls().cast(pl.String).str.contains(pattern)
    return int(fits.sum()) / len(fits) if len(fits) else np.nan


def with_hour_ranges(cells: pl.Series) -> pl.Series:
    """Respell a date with a range of whole hours, such as `2024-05-13 Kl. 00-01`."""
    pattern = r"(?i)^(\S{8,10}) (?:kl\.? )?(\d\d?) ?[-–] ?(\d\d?)$"
    return cells.str.replace(pattern, "$1 $2:00 - $3:00")


def starts_of(cells: pl.Series) -> pl.Series:
    """Replace each range of times with its start, and leave other cells as they are."""
    return with_hour_ranges(cells).str.extract(RANGE, 1).fill_null(cells)


def _refuse_different_days(sheet: Sheet, chosen: int, alike: list[int]) -> None:
    """Refuse time columns about a day apart, since only one of them can be the delivery."""
    if len(alike) < 2 or _DELIVERY.search(words(sheet.headings[chosen])):
        return
    table, hints = sheet.pick({str(at): at for at in alike}), Hints("", "UTC", "day_first")
    table = replace(table, frame=table.frame.head(1))
    first = {at: parse_stamps(table, str(at), hints, lenient=True).shown[0] for at in alike}
    for at in alike:  # Local time and UTC lie only hours apart, and pass.
        apart = abs(first[at] - first[chosen]) if first[at] and first[chosen] else timedelta()
        if timedelta(hours=20) <= apart <= timedelta(days=4):
            raise InputError(
                f'{sheet.path}: "{sheet.headings[chosen]}" and "{sheet.headings[at]}" give '
                'different days. Put the word "delivery" into the heading of the one that counts.'
            )
