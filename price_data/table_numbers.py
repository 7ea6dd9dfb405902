"""Numbers in a table, with a decimal point or a decimal comma."""

import polars as pl

from price_data.errors import InputError
from price_data.table import Table

_LARGEST = 1e15
"""Far above any true figure, and low enough that no sum or change of unit overflows."""
_SMALLEST = 1e-100
"""Anything nearer to 0 is 0, which readers expect. Dividing by it would overflow."""
_BLANKS = ["-", "–", "—", "nan", "n/a", "#n/a", "na", "n/e", "n.a.", "null", "none", "#nv"]
_WITH_POINT = (
    r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+|[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?)(e[+-]?[0-9]+)?$"
)
_WITH_COMMA = (
    r"^[+-]?([0-9]+,?[0-9]*|,[0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?)(e[+-]?[0-9]+)?$"
)


def read_numbers(table: Table, column: str, usual_mark: str | None = None) -> pl.Series:
    """Finite numbers, and null for a cell that is empty or marked as missing: never 0.

    `usual_mark` is the decimal mark of the file's provider, for numbers that read both ways.
    """
    cells = table.frame[column]
    if cells.dtype == pl.String:
        numbers = _parse(table, column, usual_mark)
    elif cells.dtype.is_numeric() or cells.dtype == pl.Null:
        numbers = cells.cast(pl.Float64).fill_nan(None)
    else:
        raise InputError(f"{table.path}: the column {column} holds {cells.dtype}, not numbers.")
    table.refuse(numbers.is_infinite(), column, "is not a finite number.")
    table.refuse(numbers.abs() > _LARGEST, column, "is too large to be true.")
    return numbers.set((numbers.abs() < _SMALLEST).fill_null(False), 0.0)


def _parse(table: Table, column: str, usual_mark: str | None) -> pl.Series:
    cells = (
        table.frame[column]
        .str.to_lowercase()
        .str.replace_all(r"[\s'\u2019€]", "")
        .str.replace("−", "-", literal=True)
    )
    cells = cells.replace(["", *_BLANKS], None)
    point, comma = cells.str.contains(_WITH_POINT), cells.str.contains(_WITH_COMMA)
    table.refuse(~point & ~comma, column, "is not a number.")

    only_point, only_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if only_point or only_comma:
        decimal_comma = only_comma > only_point
        table.refuse(
            ~(comma if decimal_comma else point),
            column,
            f"does not use the decimal {'comma' if decimal_comma else 'point'}, as other rows do.",
        )
    elif usual_mark:
        decimal_comma = usual_mark == ","
    else:
        # Every cell reads both ways, like 1.234. Only a comma-separated file settles that.
        decimal_comma = False
        unclear = cells.str.contains("[,.]" if table.separator == ";" else ",")
        table.refuse(
            unclear,
            column,
            "may have a decimal mark or a thousands mark, and no other row tells. "
            "Write it without a thousands mark, or with a fourth decimal.",
        )
    thousands, decimal = (".", ",") if decimal_comma else (",", ".")
    plain = cells.str.replace_all(thousands, "", literal=True)
    return plain.str.replace(decimal, ".", literal=True).cast(pl.Float64)
