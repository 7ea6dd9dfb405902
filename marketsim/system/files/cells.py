"""The cells of a system's files as checked names and numbers."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from price_data.arrays import Floats
from price_data.errors import InputError, listed
from price_data.tables.reader import (
    Aliases,
    find_columns,
    heading_finder,
    open_sheet,
    without_footer,
)
from price_data.tables.sheets import Sheet, clean_heading
from price_data.tables.table import LINE, Table, read_numbers, snake_case

MOST = 1e9
ZONE_ALIASES = ("bidding_zone", "area", "region", "country")
_FACTORS = {
    "mw": {"mw": 1.0, "kw": 1e-3, "gw": 1e3},
    "mwh": {"mwh": 1.0, "kwh": 1e-3, "gwh": 1e3},
    "share": {"%": 0.01, "share": 1.0, "p.u.": 1.0, "pu": 1.0},
    "eur_mwh": {
        **dict.fromkeys(["eur/mwh", "€/mwh", "eur", "€"], 1.0),
        "ct/kwh": 10.0,
        "eur/kwh": 1e3,
        "€/kwh": 1e3,
    },
}


def read_rows(
    path: Path, required: Sequence[str], optional: Sequence[str], aliases: Aliases, notes: list[str]
) -> Table:
    """Return the named columns of a file. Others get a note, since one may be misspelt."""
    sheet = open_sheet(path, heading_finder(required, aliases))
    positions = find_columns(sheet, required, optional, aliases)
    table = sheet.pick(positions)
    if "time" in table:
        table = without_footer(table, required)
    elif (last := _last_row(table)) < len(table) - 1:
        notes.append(f"{path.name}: the total or remark from {table.place(last + 1)} is left out.")
        table = replace(table, frame=table.frame[: last + 1])
    check_first_row(sheet, positions[required[0]], positions["mw"])
    used = positions.values()
    if unused := [name for index, name in enumerate(sheet.headings) if name and index not in used]:
        notes.append(f"{path.name}: these columns are not used: {listed(unused, 20)}.")
    return table.not_empty()


def check_first_row(sheet: Sheet, name: int, figure: int) -> None:
    """Refuse a first row that lacks its number, which the table reader would take for units."""
    if sheet.unit(name) and not re.search("w|€|eur|%|share|p.?u", sheet.unit(figure).lower()):
        raise InputError(
            f'{sheet.path}: the first row, "{sheet.unit(name)[:60]}", needs a number as its '
            f"{sheet.headings[figure]}."
        )


def _last_row(table: Table) -> int:
    """Return the last row of data: no total, and no single cell such as a source line."""
    filled = table.frame.drop(LINE).select(pl.sum_horizontal(pl.all().is_not_null()) > 1)
    rows = filled.to_series().arg_true()
    last: int = rows[-1] if len(rows) else len(table) - 1
    name = table.frame["name"][last] if "name" in table and last > 0 else ""
    return last - 1 if str(name).casefold() in ("total", "sum", "summe", "gesamt") else last


def key_of(name: str) -> str:
    """Return one key for all names that differ only in case, spacing or how accents are stored."""
    return snake_case(clean_heading(name))


def figures(
    table: Table,
    column: str,
    unit: str = "",
    default: float | Floats | None = None,
    within: tuple[float, float] = (0, MOST),
) -> Floats:
    """Return a column in `unit`, whatever its heading states. Only a default allows empty cells."""
    if column not in table:
        return np.full(len(table), default, float)
    factors, stated = _FACTORS.get(unit, {}), table.units[column].replace(" ", "")
    if factors and stated and stated not in factors:
        raise InputError(f"{table.path}: {column} must be in {next(iter(factors))}, not {stated}.")
    numbers = read_numbers(table, column) * factors.get(stated, 1.0)
    if default is None:
        table.refuse(numbers.is_null(), column, "needs a number.")
    low, high = within
    hint = ", such as 0.4 for 40 %" if unit == "share" else ""
    cause = f"must lie between {low:,g} and {high:,.0f}{hint}."
    table.refuse(~numbers.is_between(low, high), column, cause)
    values = numbers.to_numpy()
    return np.where(np.isnan(values), np.nan if default is None else default, values)


def texts(table: Table, column: str) -> list[str | None]:
    filled = table.text(column).is_not_null()
    names = iter(table.filter(filled).names(column) if filled.any() else ())
    return [next(names) if is_filled else None for is_filled in filled]


def unique_names(table: Table) -> list[str]:
    names = table.names("name").cast(pl.String)
    table.refuse(~names.is_first_distinct(), "name", "stands twice. Give each a name of its own.")
    return names.to_list()
