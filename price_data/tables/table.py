"""The wanted columns of a user's table, and the reading of its names and numbers."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

import polars as pl

from price_data.errors import InputError

LINE = "_line"
"""The column that tells where each row stands in its file."""
LONGEST_NAME = 1000
"""The most characters in a heading or name. Patterns would take minutes on a much longer cell."""
_LARGEST = 1e15
"""This is far above any true figure, and low enough that no sum or change of unit overflows."""
_SMALLEST = 1e-100
"""Numbers nearer to 0 are read as 0, which callers expect. Dividing by them would overflow."""
_BLANKS = ["-", "–", "—", "nan", "n/a", "#n/a", "na", "n/e", "n.a.", "null", "none", "#nv"]
_WITH_POINT = (
    r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+|[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?)(e[+-]?[0-9]+)?$"
)
_WITH_COMMA = (
    r"^[+-]?([0-9]+,?[0-9]*|,[0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?)(e[+-]?[0-9]+)?$"
)


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file under their plain names. Only Parquet's cells have types."""

    path: Path
    frame: pl.DataFrame
    units: dict[str, str]
    """For each column, what its heading adds in brackets, in lower case: `utc` for `Time (UTC)`."""
    separator: str | None
    """The separator of a CSV file, and None for other formats."""
    row_word: str = "line"
    """The word for a row in messages, such as `line` or `entry`."""

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def __len__(self) -> int:
        return self.frame.height

    def filter(self, keep: pl.Series) -> "Table":
        if keep.all():
            return self
        return replace(self, frame=self.frame.filter(keep))

    def with_columns(self, **columns: pl.Series | pl.Expr) -> "Table":
        return replace(self, frame=self.frame.with_columns(**columns))

    def not_empty(self) -> "Table":
        """Return the table, and refuse it if it has no rows."""
        if not len(self):
            raise no_rows(self.path)
        return self

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.frame[LINE][int(row)]}"

    def fail(self, row: int, cause: str) -> NoReturn:
        raise InputError(f"{self.path}, {self.place(row)}: {cause}")

    def refuse(self, bad: pl.Series, column: str, cause: str) -> None:
        """Raise an `InputError` at the first bad row, quoting its cell before the cause."""
        if bad.any():
            row = bad.arg_true()[0]
            cell = self.frame[column][row]
            quoted = json.dumps(str(cell)[:60], ensure_ascii=False)  # keeps it on one line
            shown = "is empty, so it" if cell is None else quoted
            self.fail(row, f"{column} {shown} {cause}")

    def text(self, column: str) -> pl.Series:
        """Return a column as text, or nulls if the table lacks it."""
        nulls = pl.repeat(None, len(self), dtype=pl.String, eager=True).alias(column)
        return self.frame.get_column(column, default=nulls).cast(pl.String)

    def names(self, column: str, spell: Callable[[str], str] = str) -> pl.Series:
        """Return a column of names as an Enum, and refuse empty ones. `spell` normalises a name."""
        cells = self.frame[column].cast(pl.String)
        self.refuse(cells.is_null(), column, "needs a value.")
        written = cells.unique()
        if (written.str.len_chars() > LONGEST_NAME).any():
            self.refuse(cells.str.len_chars() > LONGEST_NAME, column, "is too long for a name.")
        spelt = [spell(" ".join(name.split())) for name in written]
        names = pl.Series(column, spelt, pl.Enum(sorted(set(spelt))))
        names = names.gather(cells.cast(pl.Enum(written)).to_physical())
        if "" in spelt:
            self.refuse(names == "", column, "needs a value.")
        return names


def snake_case(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def no_rows(path: Path) -> InputError:
    return InputError(f"{path}: the table has headings but no rows.")


def read_numbers(table: Table, column: str, usual_mark: str | None = None) -> pl.Series:
    """Return a column as finite numbers. A cell that is empty or marked as missing is null.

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
