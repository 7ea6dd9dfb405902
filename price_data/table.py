"""The wanted columns of a user's table under plain names, and messages that name a bad cell."""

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
LONGEST_WORDS = 1000
"""Of a heading or name. Patterns would take minutes on a cell that holds half a file."""


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file under their plain names. Only Parquet's cells have types."""

    path: Path
    frame: pl.DataFrame
    units: dict[str, str]
    """What a heading adds in brackets, in lower case: `utc` for `Time (UTC)`."""
    separator: str | None
    """None unless the file is CSV."""
    row_word: str = "line"
    """What the numbers in `LINE` count."""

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

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.frame[LINE][int(row)]}"

    def fail(self, row: int, cause: str) -> NoReturn:
        raise InputError(f"{self.path}, {self.place(row)}: {cause}")

    def refuse(self, bad: pl.Series, column: str, cause: str) -> None:
        """Fail at the first bad row, quoting its cell before the cause."""
        if bad.any():
            row = bad.arg_true()[0]
            cell = self.frame[column][row]
            quoted = json.dumps(str(cell)[:60], ensure_ascii=False)  # keeps it on one line
            shown = "is empty, so it" if cell is None else quoted
            self.fail(row, f"{column} {shown} {cause}")

    def names(self, column: str, spell: Callable[[str], str] = str) -> pl.Series:
        """A column of names, none missing, as an Enum. `spell` makes equal names the same."""
        cells = self.frame[column].cast(pl.String)
        self.refuse(cells.is_null(), column, "needs a value.")
        written = cells.unique()
        if (written.str.len_chars() > LONGEST_WORDS).any():
            self.refuse(cells.str.len_chars() > LONGEST_WORDS, column, "is too long for a name.")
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
