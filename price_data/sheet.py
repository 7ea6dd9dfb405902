"""All columns of a table as its file has them, without the rows that hold no data."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from price_data.errors import InputError
from price_data.table import LINE, LONGEST_WORDS, Table, snake_case

MOST_TITLE_ROWS = 100
MOST_COLUMNS, MOST_ROWS, MOST_CELLS = 50_000, 100_000_000, 1_000_000_000
_HEADING = re.compile(r"(?P<name>.*?)\s*(?:[(\[](?P<unit>.*)[)\]])?", re.DOTALL)
_PER_DAY = {"d": 1, "ms": 86_400_000, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_DAYS_OF_YEARS_2_TO_9998 = -718_797, 2_932_531

FindHeadings = Callable[[list[list[str]]], tuple[int, int]]
"""Given a file's first rows: how sure it is, and the row of the headings, or -1 without any."""


@dataclass(frozen=True)
class Sheet:
    path: Path
    headings: tuple[str, ...]
    frame: pl.DataFrame
    """A column for each heading, named by its position, and then `LINE`."""
    titles: tuple[tuple[str, ...], ...] = ()
    """The rows above the headings."""
    units: tuple[str, ...] = ()
    """The row under the headings, if it holds their units."""
    separator: str | None = None
    row_word: str = "line"
    name: str = ""
    """In a workbook."""

    @classmethod
    def of(cls, path: Path, frame: pl.DataFrame, row_word: str) -> "Sheet":
        """From a frame with headings for names. Its rows count from 1, unless it has `LINE`."""
        if LINE not in frame.columns:
            frame = frame.with_row_index(LINE, offset=1)
        cells = frame.drop(LINE)
        columns = [column.alias(str(at)) for at, column in enumerate(cells.get_columns())]
        numbered = pl.DataFrame([*columns, frame[LINE]])
        return cls(path, tuple(cells.columns), numbered, row_word=row_word)

    def column(self, position: int) -> pl.Series:
        return self.frame[str(position)]

    def unit(self, position: int) -> str:
        """What the row of units has for this column."""
        return self.units[position] if self.units else ""

    def pick(self, positions: Mapping[str, int]) -> Table:
        columns = (self._usable(at).alias(name) for name, at in positions.items())
        units = {
            name: split_heading(self.headings[at])[1] or self.unit(at).strip("()[]- ").lower()
            for name, at in positions.items()
        }
        frame = self.frame.select(LINE, *columns)
        return Table(self.path, frame, units, self.separator, self.row_word)

    def _usable(self, position: int) -> pl.Series:
        """Parquet's cells may be of types, or hold times, that no reader could even quote."""
        cells, kind = self.column(position), self.column(position).dtype
        column = f"{self.path}: the column {self.headings[position][:80]}"
        if kind.is_nested():
            raise InputError(f"{column} holds lists or records. Give one value in each cell.")
        if kind == pl.Duration:
            raise InputError(f"{column} holds durations. Give numbers, with a unit in the heading.")
        if kind == pl.Binary:
            try:
                return cells.cast(pl.String)
            except pl.exceptions.PolarsError:
                raise InputError(f"{column} holds bytes that are no text.") from None
        if isinstance(kind, pl.Datetime | pl.Date):
            per_day = _PER_DAY[getattr(kind, "time_unit", "d")]
            if not (cells.to_physical() // per_day).is_between(*_DAYS_OF_YEARS_2_TO_9998).all():
                raise InputError(f"{column} holds a time that is thousands of years away.")
        return cells

    def with_units_row(self) -> "Sheet":
        """A first row without any number holds units. The 2 of `EUR/tCO2` is no number."""
        if self.frame.height < 2:
            return self
        first = tuple(cell or "" for cell in self.frame.row(0)[:-1])
        has_index = self.headings[0] == "" and first[0] == "0"  # as pandas numbers its rows
        if any(re.search(r"(?<![A-Za-z+])\d", cell) for cell in first[has_index:]):
            return self
        repeats = (pl.col(str(at)).fill_null("") == cell for at, cell in enumerate(first))
        return replace(self, frame=self.frame.filter(~pl.all_horizontal(repeats)), units=first)

    def without_repeated_titles(self) -> "Sheet":
        """Files that were joined end to end have them more than once."""
        titles = [row[0] for row in self.titles if len(row[0]) > 20]
        if not titles:
            return self
        is_title = pl.col("0").str.strip_chars('\ufeff"').is_in(titles).fill_null(False)
        return replace(self, frame=self.frame.filter(~is_title))


def check_shape(path: Path, rows: int, columns: int) -> None:
    """For a table that is held in memory whole."""
    limits = {
        "columns": (columns, MOST_COLUMNS),
        "rows": (rows, MOST_ROWS),
        "cells": (rows * columns, MOST_CELLS),
    }
    for name, (count, limit) in limits.items():
        if count > limit:
            raise InputError(
                f"{path}: the table is too large, since the limit is {limit:,} {name}. Leave out "
                "what the run does not need, or split it into several files."
            )


def best_row(scores: Sequence[int]) -> tuple[int, int]:
    """What `FindHeadings` returns, given each row's score. Of equal rows, the first."""
    return max(scores), scores.index(max(scores))


def headings_at(
    rows: list[list[str]], line: int
) -> tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]:
    """The headings in this row and the titles above. A lone title leaves the columns unnamed."""
    width = max(map(len, rows[line + 1 :]), default=1)
    has_headings = line >= 0 and len(rows[line]) >= min(width, 2) and any(rows[line])
    titles = tuple(tuple(row) for row in rows[: line + (not has_headings)] if any(row))
    return tuple(rows[line]) if has_headings else ("",) * max(width, 1), titles


def clean_heading(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell[:LONGEST_WORDS]).strip('\ufeff" ').split())


def split_heading(heading: str) -> tuple[str, str]:
    """`Time (UTC)` is `time` and `utc`."""
    match = _HEADING.fullmatch(clean_heading(heading[:500]).lower())
    assert match, "the pattern matches any text"
    return snake_case(match["name"]), (match["unit"] or "").strip()


def tidy(cells: pl.DataFrame, headings: Sequence[str], first_line: int) -> pl.DataFrame:
    """Number rows of text, and drop empty ones, remarks, and the headings of joined files."""
    names = cells.columns
    text = pl.col(names)
    is_remark = pl.col(names[0]).str.starts_with("#") & pl.col(names[len(headings) - 1]).is_null()
    named = [(name, heading) for name, heading in zip(names, headings, strict=False) if heading]
    repeats_headings = [
        pl.col(name).str.strip_prefix("\ufeff").str.strip_chars('"').eq_missing(heading)
        for name, heading in named[:3]
    ]
    return (
        cells.select(text.str.strip_chars().str.strip_chars('"').replace("", None))
        .with_row_index(LINE, offset=first_line)
        .filter(
            pl.any_horizontal(text.is_not_null()),
            ~is_remark.fill_null(False),
            ~pl.all_horizontal(repeats_headings or [False]),
        )
        .select(*names, LINE)
    )
