"""Split CSV text or a workbook into titles, headings and rows. Every cell is taken as text."""

import csv
import io
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import fastexcel
import polars as pl

from price_data.errors import InputError
from price_data.files.reading import Blob
from price_data.tables.table import LINE, LONGEST_NAME, Table, snake_case

MOST_TITLE_ROWS = 100
_MOST_COLUMNS, MOST_ROWS, _MOST_CELLS = 50_000, 100_000_000, 1_000_000_000
_HEADING = re.compile(r"(?P<name>.*?)\s*(?:[(\[](?P<unit>.*)[)\]])?", re.DOTALL)
_PER_DAY = {"d": 1, "ms": 86_400_000, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_DAYS_OF_YEARS_2_TO_9998 = -718_797, 2_932_531
FindHeadings = Callable[[list[list[str]]], tuple[int, int]]
"""A function that scores a file's first rows. It returns the best score and the row of the
headings, which is -1 if there are none."""
_SEPARATORS = ",;\t| "
_LONGEST_LINE = 2_000_000
_MOST_WORKBOOK_CELLS = 100_000_000


@dataclass(frozen=True)
class Sheet:
    """All columns of a table as its file has them, without the rows that hold no data."""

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
    """The sheet's name, if it comes from a workbook."""

    @classmethod
    def of(cls, path: Path, frame: pl.DataFrame, row_word: str) -> "Sheet":
        """Build a sheet from a frame with named columns. Without `LINE`, rows count from 1."""
        if LINE not in frame.columns:
            frame = frame.with_row_index(LINE, offset=1)
        cells = frame.drop(LINE)
        columns = [column.alias(str(at)) for at, column in enumerate(cells.get_columns())]
        numbered = pl.DataFrame([*columns, frame[LINE]])
        return cls(path, tuple(cells.columns), numbered, row_word=row_word)

    def column(self, position: int) -> pl.Series:
        return self.frame[str(position)]

    def unit(self, position: int) -> str:
        """Return a column's cell in the row of units, if there is such a row."""
        return self.units[position] if self.units else ""

    def pick(self, positions: Mapping[str, int]) -> Table:
        """Return the columns at these positions as a table, under the given names."""
        columns = (self._usable(at).alias(name) for name, at in positions.items())
        units = {
            name: split_heading(self.headings[at])[1] or self.unit(at).strip("()[]- ").lower()
            for name, at in positions.items()
        }
        frame = self.frame.select(LINE, *columns)
        return Table(self.path, frame, units, self.separator, self.row_word)

    def _usable(self, position: int) -> pl.Series:
        """Return a column, but refuse Parquet types and times that no message could quote."""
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
        """Take a first row without numbers as the units. The 2 of `EUR/tCO2` is no number."""
        if self.frame.height < 2:
            return self
        first = tuple(cell or "" for cell in self.frame.row(0)[:-1])
        has_index = self.headings[0] == "" and first[0] == "0"  # pandas numbers its rows from 0.
        cells = first[1:] if has_index else first
        if any(re.search(r"(?<![A-Za-z+])\d", cell) for cell in cells):
            return self
        repeats = (pl.col(str(at)).fill_null("") == cell for at, cell in enumerate(first))
        return replace(self, frame=self.frame.filter(~pl.all_horizontal(repeats)), units=first)

    def without_repeated_titles(self) -> "Sheet":
        """Drop the title rows that recur where files were joined end to end."""
        titles = [row[0] for row in self.titles if len(row[0]) > 20]
        if not titles:
            return self
        is_title = pl.col("0").str.strip_chars('\ufeff"').is_in(titles).fill_null(False)
        return replace(self, frame=self.frame.filter(~is_title))


@dataclass(frozen=True)
class CsvLayout:
    separator: str
    heading_line: int
    """The line of the headings, counted from 0, or -1 if the file has none."""
    headings: tuple[str, ...]
    titles: tuple[tuple[str, ...], ...]


def csv_sheet(path: Path, text: str, find: FindHeadings, as_it_is: bool = False) -> Sheet:
    """Split CSV text. With `as_it_is`, no row is taken for units or for a repeated title."""
    lines = text.split("\n", MOST_TITLE_ROWS)
    layout = find_layout(path, lines[:MOST_TITLE_ROWS], find)
    body = "\n".join(lines[layout.heading_line + 1 :])
    sheet = read_rows(path, layout, body, layout.heading_line + 2)
    return sheet if as_it_is else sheet.without_repeated_titles().with_units_row()


def find_layout(path: Path, lines: list[str], find: FindHeadings) -> CsvLayout:
    """Choose the separator under which `find` scores a file's first lines highest."""
    if not any(line.strip() for line in lines):
        raise InputError(f"{path}: the file is empty.")
    split = {mark: [_cells(line, mark) for line in lines] for mark in _SEPARATORS}
    found = {separator: find(rows) for separator, rows in split.items()}
    separator = max(found, key=lambda mark: found[mark][0])
    rows, line = split[separator], found[separator][1]
    headings, titles = _headings_at(rows, line)
    return CsvLayout(separator, line, headings, titles)


def read_rows(path: Path, layout: CsvLayout, body: str, first_line: int) -> Sheet:
    """Parse whole lines from below the headings. The first has the number `first_line`."""
    separator, headings = layout.separator, layout.headings
    check_shape(path, body.count("\n"), len(headings))
    if separator == " ":
        body = re.sub(r"(?m)^ +| +(?= |$)", "", body)
    # An extra column catches the rows that have too many cells.
    names = [str(position) for position in range(len(headings) + 1)]
    try:
        cells = pl.read_csv(
            io.BytesIO("\n".join([separator.join(names), body, ""]).encode()),
            separator=separator,
            infer_schema=False,
            truncate_ragged_lines=True,
        )
    except pl.exceptions.ComputeError:
        for number, line in enumerate(body.split("\n"), start=first_line):
            if line.count('"') % 2:
                raise InputError(
                    f"{path}, line {number}: a quotation mark is not closed. The file may be cut "
                    "short."
                ) from None
        raise
    frame = _tidy(cells, headings, first_line)
    sheet = Sheet(path, headings, frame.drop(names[-1]), layout.titles, separator=separator)

    is_too_long = frame[names[-1]].is_not_null()
    width = max((at + 1 for at, name in enumerate(headings) if name), default=len(headings))
    if width < len(headings):
        # The decimals of an unquoted 1,5 would slip into the column after a closing separator.
        is_too_long |= frame[names[width]].str.contains(r"^[0-9]{1,6}$").fill_null(False)
    if is_too_long.any():
        sheet.pick({}).fail(
            is_too_long.arg_true()[0],
            f"this row has more cells than the {width} headings. "
            f"Put quotes around a value that contains {separator!r}.",
        )
    return sheet


def is_workbook(blob: Blob) -> bool:
    """Return whether a file is a workbook. Unpack it first, since any zip file looks like one."""
    return blob.data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_sheets(blob: Blob, find: FindHeadings) -> list[Sheet]:
    """Return the sheets of an Excel or OpenDocument workbook that `find` scores highest."""
    _check_extent(blob)
    try:
        book = fastexcel.read_excel(blob.data)
        grids = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for name in book.sheet_names
        }
    except BaseException as error:
        # A panic in the library's Rust code is no Exception, and has no class to import.
        is_panic = type(error).__name__ == "PanicException"
        if not (is_panic or isinstance(error, fastexcel.FastExcelError)):
            raise
        raise InputError(
            f"{blob.name}: the workbook is damaged, cut short or locked with a password."
        ) from None
    found = [
        _sheet(Path(blob.name), name, grid, find, f'sheet "{name}", ' if len(grids) > 1 else "")
        for name, grid in grids.items()
        if grid.width and grid.height
    ]
    if not found:
        raise InputError(f"{blob.name}: the workbook is empty.")
    best = max(score for score, _ in found)
    return [sheet for score, sheet in found if score == best]


def check_shape(path: Path, rows: int, columns: int) -> None:
    """Refuse a table that is too large to be held in memory whole."""
    limits = {
        "columns": (columns, _MOST_COLUMNS),
        "rows": (rows, MOST_ROWS),
        "cells": (rows * columns, _MOST_CELLS),
    }
    for name, (count, limit) in limits.items():
        if count > limit:
            raise InputError(
                f"{path}: the table is too large, since the limit is {limit:,} {name}. Leave out "
                "what the run does not need, or split it into several files."
            )


def best_row(scores: Sequence[int]) -> tuple[int, int]:
    """Return the highest score and the first row that has it, as `FindHeadings` does."""
    return max(scores), scores.index(max(scores))


def clean_heading(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell[:LONGEST_NAME]).strip('\ufeff" ').split())


def split_heading(heading: str) -> tuple[str, str]:
    """Split a heading into name and unit: `Time (UTC)` gives `time` and `utc`."""
    match = _HEADING.fullmatch(clean_heading(heading[:500]).lower())
    assert match, "the pattern matches any text"
    return snake_case(match["name"]), (match["unit"] or "").strip()


def _headings_at(
    rows: list[list[str]], line: int
) -> tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]:
    """Return the headings in a row and the titles above. A lone title leaves columns unnamed."""
    width = max(map(len, rows[line + 1 :]), default=1)
    has_headings = line >= 0 and len(rows[line]) >= min(width, 2) and any(rows[line])
    above = rows[:line] if has_headings else rows[: line + 1]
    titles = tuple(tuple(row) for row in above if any(row))
    return tuple(rows[line]) if has_headings else ("",) * max(width, 1), titles


def _tidy(cells: pl.DataFrame, headings: Sequence[str], first_line: int) -> pl.DataFrame:
    """Number the rows, and drop empty ones, remarks, and the repeated headings of joined files."""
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


def _cells(line: str, separator: str) -> list[str]:
    line = line[:_LONGEST_LINE].strip(" ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # Under a wrong separator, a wide table's row is one overlong cell.
        cells = line.split(separator)
    return [clean_heading(cell) for cell in cells[: _MOST_COLUMNS + 1]]


def _sheet(
    path: Path, name: str, grid: pl.DataFrame, find: FindHeadings, prefix: str
) -> tuple[int, Sheet]:
    grid = grid.select(pl.nth(at).cast(pl.String).alias(str(at)) for at in range(grid.width))
    # A bare time of day comes with the date from which spreadsheets count.
    grid = grid.select(
        pl.all().str.strip_prefix("1899-12-31 ").replace("1900-01-01 00:00:00", "24:00:00")
    )
    top = grid.head(MOST_TITLE_ROWS).rows()
    rows = [[clean_heading(cell or "") for cell in row] for row in top]
    score, line = find(rows)
    headings, titles = _headings_at(rows, line)
    frame = _tidy(grid[line + 1 :], headings, line + 2)
    sheet = Sheet(path, headings, frame, titles, row_word=f"{prefix}row", name=name)
    return score, sheet.with_units_row()


def _check_extent(blob: Blob) -> None:
    """Refuse a sheet with a stray cell far out, since its whole rectangle would fill memory."""
    with suppress(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        archive = zipfile.ZipFile(io.BytesIO(blob.data))
        for part in archive.namelist():
            if not part.startswith("xl/worksheets/"):
                continue
            columns = rows = 0
            for cell in re.finditer(rb'<c r="([A-Z]{1,9})(\d{1,9})"[^>/]*>', archive.read(part)):
                letters = enumerate(reversed(cell[1]))
                columns = max(columns, sum((letter - 64) * 26**at for at, letter in letters))
                rows = max(rows, int(cell[2]))
                if columns * rows > _MOST_WORKBOOK_CELLS:
                    raise InputError(
                        f"{blob.name}: a sheet is too large, since it reaches to the cell "
                        f"{(cell[1] + cell[2]).decode()}. Remove stray cells, or save it as CSV."
                    )
