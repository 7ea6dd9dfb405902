"""Bring a price table into the shape that the reader expects: a row per period, and no footer."""

from dataclasses import replace

import polars as pl

from price_data.formats.time_columns import period_columns, starts_of
from price_data.formats.vocabulary import role_of, role_of_cells, words
from price_data.sheet import MOST_TITLE_ROWS, Sheet
from price_data.stamps import look_like_stamps
from price_data.table import LINE

_SAMPLE_ROWS = 200
_PARTS = {
    **{name: name for name in ("year", "month", "day", "hour", "minute", "quarter")},
    **{
        "jahr": "year",
        "monat": "month",
        "tag": "day",
        "stunde": "hour",
        "viertelstunde": "quarter",
    },
}


def find_roles(sheet: Sheet) -> dict[str, int]:
    """Where the columns stand that give a row's zone, market, length and the like."""
    found = [(role, at) for at, heading in enumerate(sheet.headings) if (role := role_of(heading))]
    roles = {
        role: at
        for (role, _), at in sorted(found, reverse=True)
        if role not in ("zone", "market") or not _holds_prices(sheet.column(at))
    }
    for at in range(len(sheet.headings)):
        column = sheet.column(at)
        if at not in roles.values() and column.dtype in (pl.String, pl.Categorical, pl.Enum):
            cells = column.head(_SAMPLE_ROWS).drop_nulls().cast(pl.String).unique().to_list()
            if by_cells := role_of_cells(cells):
                roles.setdefault(by_cells, at)
    return roles


def with_whole_times(sheet: Sheet) -> Sheet:
    """Join a day given as year, month and day, and a time given as hour and minute or quarter."""
    named = {_PARTS.get(words(heading)): at for at, heading in enumerate(sheet.headings)}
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
    emptied = {it: pl.lit(None, pl.String) for name in joined for it in used[name] if it in parts}
    columns = (value.alias(str(named[name])) for name, value in (joined | emptied).items())
    return replace(sheet, frame=sheet.frame.with_columns(columns))


def row_per_period(sheet: Sheet) -> Sheet:
    """A table with a row per day and a column per period becomes a long one."""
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


def _holds_prices(column: pl.Series) -> bool:
    """As a column called `Market (EUR/MWh)` may."""
    return column.null_count() < len(column) and _holds_numbers(column.head(_SAMPLE_ROWS))


def _is_counted(column: pl.Series) -> bool:
    if not (column.dtype == pl.String or column.dtype.is_numeric()):
        return False
    cells = column.head(_SAMPLE_ROWS).drop_nulls().cast(pl.String)
    return 2 * int(cells.str.contains(r"^[Qq]?[0-9]{1,4}(?:\.0)?$").sum()) > len(cells)


def _holds_numbers(column: pl.Series) -> bool:
    """As the means and extremes beside a day's prices do."""
    if column.dtype.is_nested():
        return True
    cells = column.drop_nulls().cast(pl.String)
    return bool(cells.str.contains(r"^[-+]?[0-9]{1,4}(?:[.,][0-9]+)?$|^-$").all())
