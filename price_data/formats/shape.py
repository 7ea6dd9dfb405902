"""Bring a price table into the shape that the reader expects: a row per period, and no footer."""

from dataclasses import replace

import polars as pl

from price_data.formats.time_columns import period_columns, starts_of
from price_data.formats.vocabulary import role_of
from price_data.sheet import MOST_TITLE_ROWS, Sheet
from price_data.stamps import look_like_stamps
from price_data.table import LINE


def find_roles(sheet: Sheet) -> dict[str, int]:
    """Where the columns stand that give a row's zone, market, length and the like."""
    found = [(role, at) for at, heading in enumerate(sheet.headings) if (role := role_of(heading))]
    return {role: at for (role, _), at in sorted(found, reverse=True)}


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
    return replace(sheet, headings=names, units=(), frame=long.sort(LINE, maintain_order=True))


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


def _holds_numbers(column: pl.Series) -> bool:
    """As the means and extremes beside a day's prices do."""
    if column.dtype.is_nested():
        return True
    cells = column.drop_nulls().cast(pl.String)
    return bool(cells.str.contains(r"^[-+]?[0-9]{1,4}(?:[.,][0-9]+)?$|^-$").all())
