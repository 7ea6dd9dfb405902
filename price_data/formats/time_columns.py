"""Which columns of a price table tell the time, by their cells and then by their headings."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta

import polars as pl

from price_data.errors import InputError
from price_data.formats.vocabulary import END_WORDS, OTHER_TIMES, TIME_WORDS, names_a_price, words
from price_data.sheet import Sheet
from price_data.stamps import TimeHints, look_like_stamps, parse_stamps

RANGE = r"(?i)^(?<start>.+?)(?:\s+(?:-|–|to|bis)\s+|/(?<year>\d{4}-\d\d-))(?<end>.*\d.*)$"
CLOCK = r"(?i)^\d\d?(?:[:.]\d\d:\d\d|:\d\d)[^;]*$|^\d\d?\s*[-–]\s*\d\d?$|^\d\d?h\d\d$"
NUMBERED = (
    r"(?i)^(?<word>hour|stunde|hora|he?)?[\s_]*(?<number>[0-9]{1,3})(?:\.0)?(?<pass>[AB])?"
    r"[\s_]*(?:Q(?<quarter>[1-4]))?$"
)
FOUR_DIGITS = r"^([012][0-9])(00|15|30|45)$"
MIDNIGHT = r"[T ]0?0:00(?::00(?:\.0+)?)?$"
_SAMPLE_ROWS = 60
_DELIVERY = re.compile("deliver|liefer|start")
_HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class TimeColumns:
    start: int
    """Whole stamps, or else days."""
    within_day: int | None
    """Clock times, or numbered periods."""
    end: int | None
    all: frozenset[int]
    """These, and other columns of times, which hold no price."""


def find_time_columns(sheet: Sheet, taken: set[int]) -> TimeColumns:
    kinds = {at: _kind(sheet, at) for at in range(len(sheet.headings)) if at not in taken}
    said = {at: words(sheet.headings[at]) for at, kind in kinds.items() if kind}
    ends = [at for at in said if END_WORDS.search(said[at]) and kinds[at] != "numbered"]
    starts = [at for at in said if at not in ends]
    starts = [at for at in starts if not OTHER_TIMES.search(said[at])] or starts

    def best(*wanted: str) -> int | None:
        found = [at for at in starts if kinds[at] in wanted]
        return min(found, key=lambda at: _rank(sheet, at, wanted.index(kinds[at])), default=None)

    start, within_day = best("stamp"), None
    day, clock = best("day"), best("clock")
    # A stamp may be a period's start or its end, but a range leaves no doubt.
    has_ranges = clock is not None and "-" in str(sheet.column(clock).drop_nulls().first())
    if start is None or (day is not None and has_ranges):
        start, within_day = best("day", "unclear"), best("clock", "numbered")
        if within_day is None:
            within_day = next((at for at in ends if kinds[at] == "clock"), None)
    if start is None:
        cause = "no column holds time stamps like 2019-01-31T23:00:00Z"
        if ends:
            cause = "the table gives the ends of its periods, and their starts are needed"
        raise InputError(
            f"{sheet.path}: {cause}. Its headings are: {', '.join(sheet.headings)[:200]}."
        )
    _refuse_rivals(sheet, start, [at for at in starts if kinds[at] == kinds[start]])
    end = next((at for at in ends if kinds[at] in ("stamp", "clock") and at != within_day), None)
    times = frozenset(at for at in said if kinds[at] != "unclear") | {start}
    return TimeColumns(start, within_day, end, times)


def period_columns(sheet: Sheet) -> list[int]:
    """In a table with a row per day, the columns that are its periods."""
    headings = pl.Series(sheet.headings, dtype=pl.String)
    found = (headings.str.contains(NUMBERED) | headings.str.contains(CLOCK)).arg_true().to_list()
    return found if len(found) >= 12 else []


def starts_of(cells: pl.Series) -> pl.Series:
    """Of ranges, their starts. Other cells stay."""
    return cells.str.extract(RANGE, 1).fill_null(cells)


def _kind(sheet: Sheet, at: int) -> str:
    column, heading = sheet.column(at), sheet.headings[at]
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
        return ""
    is_named = bool(TIME_WORDS.search(words(heading)) or END_WORDS.search(words(heading)))
    is_named &= not names_a_price(heading) and "day ahead" not in words(heading)
    cells = column.head(50 * _SAMPLE_ROWS).drop_nulls().head(_SAMPLE_ROWS).cast(pl.String)
    if cells.is_empty():
        return ""

    def mostly(matches: pl.Series) -> bool:
        return 2 * int(matches.sum()) >= len(cells)

    numbers = cells.str.replace(",", ".").cast(pl.Float64, strict=False)
    if mostly(numbers.is_not_null()) and not (is_named or heading in ("", "index")):
        return ""
    if mostly(look_like_stamps(starts_of(cells))):
        has_clock = cells.str.replace(MIDNIGHT, "").str.contains(r"\d:\d\d|T\d{4}|^\d{12}| \d+\.")
        return "stamp" if has_clock.any() else "day"
    if mostly(numbers >= 3e8):
        return "stamp"
    if is_named and mostly(numbers.is_between(30_000, 80_000)):
        return "stamp" if (numbers % 1 > 0).any() else "day"
    if mostly(cells.str.contains(CLOCK)) or (is_named and cells.str.contains(FOUR_DIGITS).all()):
        return "clock"
    if is_named and mostly(cells.str.contains(NUMBERED)):
        return "numbered"
    return "unclear" if is_named and not mostly(numbers.is_not_null()) else ""


def _refuse_rivals(sheet: Sheet, chosen: int, alike: list[int]) -> None:
    """Local time and UTC lie hours apart. A day apart, one of them is not the delivery."""
    if len(alike) < 2 or _DELIVERY.search(words(sheet.headings[chosen])):
        return
    table, hints = sheet.pick({str(at): at for at in alike}), TimeHints("", "UTC", "day_first")
    table = replace(table, frame=table.frame.head(1))
    first = {at: parse_stamps(table, str(at), hints, lenient=True).shown[0] for at in alike}
    for at in alike:
        if first[at] and first[chosen] and 20 <= abs(first[at] - first[chosen]) / _HOUR <= 96:
            raise InputError(
                f'{sheet.path}: "{sheet.headings[chosen]}" and "{sheet.headings[at]}" give '
                'different days. Put the word "delivery" into the heading of the one that counts.'
            )


def _rank(sheet: Sheet, at: int, kind: int) -> tuple[int, bool, bool, int]:
    """Of several columns, one that needs no time zone comes first."""
    said, column = words(sheet.headings[at]), sheet.column(at)
    first = str(column.drop_nulls().head(1).cast(pl.String).first())
    is_exact = "utc" in said or re.search(r"(?i)(?:z|:\d\d[+-]\d\d:?\d\d)$|^\d{10}", first)
    return kind, not is_exact, not _DELIVERY.search(said), at
