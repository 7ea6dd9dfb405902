"""Work out a price table's layout: its headings, time columns and footer, and long or wide form."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import pairwise

import polars as pl

from price_data.errors import InputError
from price_data.prices.formats.vocabulary import (
    END_WORDS,
    OTHER_TIMES,
    TIME_WORDS,
    market_in,
    names_a_price,
    role_of,
    role_of_cells,
    words,
    zone_in,
)
from price_data.tables.sheets import MOST_TITLE_ROWS, Sheet
from price_data.tables.table import LINE
from price_data.tables.times import TimeHints, look_like_stamps, parse_stamps

_DATE = re.compile(
    r"(?:[^\W\d]+\.?,? )?(?:\d{1,4}[-./]\d\d?[-./]\d{2,4}|\d\d?\.?[ -][^\W\d]{3,}\.?[ ,-]+\d\d"
    r"|[^\W\d]{3,}\.? \d\d?\w*,? \d{4}|(?:19|20)\d{6}|[1-4]\d{9})[^;\t|]*|[3-7]\d{4}(?:[.,]\d+)?"
)
_NUMBER = re.compile(r"[-+−]?[\d.,' ]*\d(?:e[-+]?\d+)? ?€?", re.IGNORECASE)
_ABOVE_PRICES = 10
"""The bonus for a row that stands above prices. It outweighs any score for a row's words."""
RANGE = r"(?i)^(?<start>.+?)(?:\s+(?:-|–|to|bis)\s+|/(?<year>\d{4}-\d\d-))(?<end>.*\d.*)$"
CLOCK = r"(?i)^\d\d?(?:[:.]\d\d:\d\d|:\d\d)[^;]*$|^\d\d?\s*[-–]\s*\d\d?$|^\d\d?h\d\d$"
NUMBERED = (
    r"(?i)^(?<word>hour|stunde|hora|he?)?[\s_]*(?<number>[0-9]{1,3})(?:\.0)?(?<pass>[AB])?"
    r"[\s_]*(?:Q(?<quarter>[1-4]))?$"
)
FOUR_DIGITS = r"^([012][0-9])(00|15|30|45)$"
MIDNIGHT = r"[T ]0?0:00(?::00(?:\.0+)?)?$"
_TIME_SAMPLE_ROWS = 60
_DELIVERY = re.compile("deliver|liefer|start")
_HOUR = timedelta(hours=1)
_SHAPE_SAMPLE_ROWS = 200
_TIME_PARTS = {
    **{name: name for name in ("year", "month", "day", "hour", "minute", "quarter")},
    **{"jahr": "year", "monat": "month", "tag": "day"},
    **{"stunde": "hour", "viertelstunde": "quarter"},
}


@dataclass(frozen=True)
class TimeColumns:
    """The positions of the columns that tell the time of a row."""

    start: int
    """The column of whole time stamps, or else of days."""
    within_day: int | None
    """The column of clock times or numbered periods, if `start` has only days."""
    end: int | None
    all: frozenset[int]
    """Every column of times, whether used or not. None of them holds prices."""


def find_price_headings(rows: list[list[str]]) -> tuple[int, int]:
    """Find the row of headings, whatever they say: it stands above the first row of prices."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    # A title may have a date and a number too, but the row after it has no date.
    first_prices = None
    for at, after in pairwise([*filled, *filled[-1:]]):
        if _has_date(rows[at]) and _has_number(rows[at]) and _has_date(rows[after]):
            first_prices = at
            break
    above = [at for at in filled if first_prices is None or at < first_prices]
    candidates = [
        (_score(rows[at]), at) for at in above if len(rows[at]) > 1 and not _has_date(rows[at])
    ]
    if first_prices is None:
        return max(candidates, key=lambda pair: pair[0], default=(0, min(filled, default=0)))
    # Split at the wrong separator, a row can still show a date, but the headings stay joined.
    width = len(rows[first_prices])
    wide_enough = [(score, at) for score, at in candidates if 2 * sum(map(bool, rows[at])) >= width]
    known = [(score, at) for score, at in candidates if score > 0]
    if found := max(known or wide_enough, default=None):
        return _ABOVE_PRICES + found[0], found[1]
    return _ABOVE_PRICES, next(at for at in filled if len(rows[at]) > 1 and _has_date(rows[at])) - 1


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


def row_per_period(sheet: Sheet) -> Sheet:
    """Unpivot a table with a row per day and a column per period. Other tables stay as they are."""
    periods = period_columns(sheet)
    if not periods:
        return sheet
    kept = [at for at in range(len(sheet.headings)) if at not in periods]
    roles = find_roles(sheet).values()
    kept = [at for at in kept if at in roles or not _holds_numbers(sheet.column(at))]
    long = pl.concat(
        sheet.frame.select(
            *(pl.col(str(at)).alias(str(new)) for new, at in enumerate(kept)),
            pl.lit(sheet.headings[period]).alias(str(len(kept))),
            pl.col(str(period)).cast(pl.String).alias(str(len(kept) + 1)),
            LINE,
        )
        for period in periods
    )
    names = (*(sheet.headings[at] for at in kept), "period", "price")
    units = (*map(sheet.unit, kept), "", sheet.unit(periods[0]))
    return replace(sheet, headings=names, units=units, frame=long.sort(LINE, maintain_order=True))


def find_roles(sheet: Sheet) -> dict[str, int]:
    """Return the positions of the columns that give a row's zone, market, length and the like."""
    found = [(role, at) for at, heading in enumerate(sheet.headings) if (role := role_of(heading))]
    roles = {
        role: at
        for (role, _), at in sorted(found, reverse=True)
        if role not in ("zone", "market") or not _holds_prices(sheet.column(at))
    }
    for at in range(len(sheet.headings)):
        column = sheet.column(at)
        if at not in roles.values() and column.dtype in (pl.String, pl.Categorical, pl.Enum):
            cells = column.head(_SHAPE_SAMPLE_ROWS).drop_nulls().cast(pl.String).unique().to_list()
            if by_cells := role_of_cells(cells):
                roles.setdefault(by_cells, at)
    return roles


def find_time_columns(sheet: Sheet, taken: set[int]) -> TimeColumns:
    """Find the time columns among those not `taken`, by their cells and then their headings."""
    kinds = {at: _kind(sheet, at) for at in range(len(sheet.headings)) if at not in taken}
    headings = {at: words(sheet.headings[at]) for at, kind in kinds.items() if kind}
    ends = [at for at in headings if END_WORDS.search(headings[at]) and kinds[at] != "numbered"]
    starts = [at for at in headings if at not in ends]
    starts = [at for at in starts if not OTHER_TIMES.search(headings[at])] or starts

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
    _refuse_different_days(sheet, start, [at for at in starts if kinds[at] == kinds[start]])
    end = next((at for at in ends if kinds[at] in ("stamp", "clock") and at != within_day), None)
    times = frozenset(at for at in headings if kinds[at] != "unclear") | {start}
    return TimeColumns(start, within_day, end, times)


def without_footer(sheet: Sheet, time: int, roles: dict[str, int]) -> tuple[Sheet, list[str]]:
    """Drop last rows such as a total or a source, which have no time and name no series."""
    if sheet.column(time).dtype != pl.String:
        return sheet, []
    tail = sheet.frame.tail(MOST_TITLE_ROWS)
    cells = tail[str(time)].fill_null("")
    is_data = cells.str.contains(r"^\d") | look_like_stamps(starts_of(cells))
    for role in {"zone", "market"} & roles.keys():
        is_data |= tail[str(roles[role])].is_not_null()
    if is_data[-1] or not is_data.any():
        return sheet, []
    first = tail[LINE][is_data.arg_true()[-1] + 1]
    note = f"The rows from {sheet.row_word} {first} on have no time, and are left out."
    return replace(sheet, frame=sheet.frame.filter(pl.col(LINE) < first)), [note]


def period_columns(sheet: Sheet) -> list[int]:
    """Return the columns that are periods, if the table has a row per day."""
    headings = pl.Series(sheet.headings, dtype=pl.String)
    found = (headings.str.contains(NUMBERED) | headings.str.contains(CLOCK)).arg_true().to_list()
    return found if len(found) >= 12 else []


def starts_of(cells: pl.Series) -> pl.Series:
    """Replace each range of times with its start, and leave other cells as they are."""
    return cells.str.extract(RANGE, 1).fill_null(cells)


def _score(row: list[str]) -> int:
    """Score how much a row's words look like the headings of a price table."""
    cells = [cell for cell in row[:400] if 0 < len(cell) < 200]
    times = [cell for cell in cells if TIME_WORDS.search(words(cell).replace("day ahead", ""))]
    others = [cell for cell in cells if cell not in times]
    has_time = bool(times) and len(cells) > 1
    has_series = any(zone_in(cell) or market_in(cell) or role_of(cell) for cell in others)
    has_price = any(map(names_a_price, cells))
    return (4 if has_time else 0) + (2 if has_series else 0) + (1 if has_price else 0)


def _has_date(row: list[str]) -> bool:
    return any(_DATE.fullmatch(cell[:100]) for cell in row)


def _has_number(row: list[str]) -> bool:
    """Return whether a row with a date has a number, or a second date, beside it."""
    cells = [cell[:100] for cell in row]
    return sum(bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell)) for cell in cells) > 1


def _kind(sheet: Sheet, at: int) -> str:
    """Classify a column as "stamp", "day", "clock", "numbered" or "unclear", or "" if no time."""
    column, heading = sheet.column(at), sheet.headings[at]
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
        return ""
    is_named = bool(TIME_WORDS.search(words(heading)) or END_WORDS.search(words(heading)))
    is_named &= not names_a_price(heading) and "day ahead" not in words(heading)
    cells = column.head(50 * _TIME_SAMPLE_ROWS).drop_nulls().head(_TIME_SAMPLE_ROWS).cast(pl.String)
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


def _refuse_different_days(sheet: Sheet, chosen: int, alike: list[int]) -> None:
    """Refuse time columns about a day apart, since only one of them can be the delivery."""
    if len(alike) < 2 or _DELIVERY.search(words(sheet.headings[chosen])):
        return
    table, hints = sheet.pick({str(at): at for at in alike}), TimeHints("", "UTC", "day_first")
    table = replace(table, frame=table.frame.head(1))
    first = {at: parse_stamps(table, str(at), hints, lenient=True).shown[0] for at in alike}
    for at in alike:  # Local time and UTC lie only hours apart, and pass.
        if first[at] and first[chosen] and 20 <= abs(first[at] - first[chosen]) / _HOUR <= 96:
            raise InputError(
                f'{sheet.path}: "{sheet.headings[chosen]}" and "{sheet.headings[at]}" give '
                'different days. Put the word "delivery" into the heading of the one that counts.'
            )


def _rank(sheet: Sheet, at: int, kind: int) -> tuple[int, bool, bool, int]:
    """Return a sort key for time columns of which one that needs no time zone comes first."""
    heading, column = words(sheet.headings[at]), sheet.column(at)
    first = str(column.drop_nulls().head(1).cast(pl.String).first())
    is_exact = "utc" in heading or re.search(r"(?i)(?:z|:\d\d[+-]\d\d:?\d\d)$|^\d{10}", first)
    return kind, not is_exact, not _DELIVERY.search(heading), at


def _holds_prices(column: pl.Series) -> bool:
    """Return whether a column holds prices, as one called `Market (EUR/MWh)` may."""
    return column.null_count() < len(column) and _holds_numbers(column.head(_SHAPE_SAMPLE_ROWS))


def _is_counted(column: pl.Series) -> bool:
    if not (column.dtype == pl.String or column.dtype.is_numeric()):
        return False
    cells = column.head(_SHAPE_SAMPLE_ROWS).drop_nulls().cast(pl.String)
    return 2 * int(cells.str.contains(r"^[Qq]?[0-9]{1,4}(?:\.0)?$").sum()) > len(cells)


def _holds_numbers(column: pl.Series) -> bool:
    """Return whether a column holds only numbers, like the means beside a day's prices."""
    if column.dtype.is_nested():
        return True
    cells = column.drop_nulls().cast(pl.String)
    return bool(cells.str.contains(r"^[-+]?[0-9]{1,4}(?:[.,][0-9]+)?$|^-$").all())
