"""Split CSV text or a grid of cells into titles, headings and rows. Every cell is taken as text."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import multimode
from typing import NamedTuple

import fastexcel
import polars as pl

from price_data.errors import InputError, counted
from price_data.files.reading import Blob
from price_data.tables.columns import CONTROLS, UNITS, Patterns, clean_heading, match
from price_data.tables.table import BLANKS, LINE, Table, are_few

MOST_TITLE_ROWS = 100
_MOST_COLUMNS, MOST_ROWS, _MOST_CELLS = 50_000, 100_000_000, 1_000_000_000
_PER_DAY = {"d": 1, "ms": 86_400_000, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_DAYS_OF_YEARS_2_TO_9998 = -718_797, 2_932_531
_DATE = re.compile(
    r"(?:[^\W\d]+\.?,? )?(?:\d{1,4}[-./]\d\d?[-./]\d{2,4}|\d\d?\.?[ -][^\W\d]{3,}\.?[ ,-]+\d\d"
    r"|[^\W\d]{3,}\.? \d\d?\w*,? \d\d[\d:]\d|(?:19|20)\d{6}|[1-4]\d{9})[^;\t|]*"
    r"|[3-7]\d{4}(?:[.,]\d+)?"
)
_NUMBER = re.compile(r"[-+−]?[\d.,' ]*\d(?:e[-+]?\d+)? ?[€%]?", re.IGNORECASE)
_UNIT = re.compile(rf"(?i)[(\[°].*|.*[/€%].*|(in )?({'|'.join(UNITS)}|eur|share|p\.?u\.?|utc|h|m)")
_SCORED_CELLS = 400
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
    notes: list[str] = field(default_factory=list)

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
        headings = {name: self.heading(at) for name, at in positions.items()}
        frame = self.frame.select(LINE, *columns)
        origin = self.separator, self.row_word, self.preamble, self.notes
        return Table(self.path, frame, headings, *origin)

    def filter(self, keep: pl.Series | pl.Expr) -> "Sheet":
        return replace(self, frame=self.frame.filter(keep))

    def label(self, position: int) -> str:
        return self.headings[position] or f"column {position + 1}"

    def heading(self, position: int) -> str:
        """Return a column's heading, with the unit from the row below if it has none of its own."""
        heading, unit = self.headings[position], self.unit(position).strip("()[]- ")
        return f"{heading} ({unit})" if unit and not heading.endswith((")", "]")) else heading

    @property
    def preamble(self) -> str:
        return "\n".join(",".join(row).strip(",") for row in self.titles)

    def _usable(self, position: int) -> pl.Series:
        """Return a column as plain text, and refuse types and times that no message could quote."""
        cells, kind = self.column(position), self.column(position).dtype
        column = f"{self.path}: the column {self.headings[position][:80]}"
        if kind.is_nested():
            raise InputError(f"{column} holds lists or records. Give one value in each cell.")
        if kind == pl.Duration:
            raise InputError(f"{column} holds durations. Give numbers, with a unit in the heading.")
        if kind == pl.Binary:
            try:
                return _plain(cells.cast(pl.String))
            except pl.exceptions.PolarsError:
                raise InputError(f"{column} holds bytes that are no text.") from None
        if isinstance(kind, pl.Datetime | pl.Date):
            per_day = _PER_DAY[getattr(kind, "time_unit", "d")]
            if not (cells.to_physical() // per_day).is_between(*_DAYS_OF_YEARS_2_TO_9998).all():
                raise InputError(f"{column} holds a time that is thousands of years away.")
        return _plain(cells) if kind in (pl.String, pl.Categorical, pl.Enum) else cells

    def with_units_row(self) -> "Sheet":
        """Take a first row without numbers as the units. The 2 of `EUR/tCO2` is no number."""
        if self.frame.height < 2:
            return self
        first, second = ([cell or "" for cell in row[:-1]] for row in self.frame.head(2).rows())
        has_index = self.headings[0] == "" and first[0] == "0"  # pandas numbers its rows from 0.
        cells = [cell for cell in first[has_index:] if cell.lower() not in BLANKS]
        if any(re.search(r"(?<![A-Za-z+])\d", cell) for cell in cells):
            return self
        # Without dates, a row of data may have no digit either, but it names no unit.
        above = [first[at] for at, below in enumerate(second) if _NUMBER.fullmatch(below)]
        has_unit = any(_UNIT.fullmatch(cell) for cell in above if cell in cells)
        if cells and not has_unit and not any(map(_DATE.fullmatch, second)):
            return self
        repeats = (pl.col(str(at)).fill_null("") == cell for at, cell in enumerate(first))
        return replace(self.filter(~pl.all_horizontal(repeats)), units=tuple(first))


class _Rank(NamedTuple):
    """How well a row serves as headings. Each field counts only where those before it are equal."""

    is_known_and_fits: bool = False
    names_two: bool = False
    fits_at_mark: bool = False
    is_known: bool = False
    is_split_at_mark: bool = False
    fits: bool = False
    columns_named: int = 0
    figures_below: int = 0


class Layout(NamedTuple):
    separator: str
    heading_line: int
    """The last line above the rows of data, counted from 0, or -1 if they begin the file."""
    headings: tuple[str, ...]
    """These are empty texts if the table has no row of headings."""
    titles: tuple[tuple[str, ...], ...] = ()
    rank: _Rank = _Rank()
    notes: list[str] | None = None
    """If this is set, a few rows with too many cells are left out, and named here."""


def csv_sheet(path: Path, text: str, kinds: Sequence[Patterns]) -> Sheet:
    lines = text.split("\n", MOST_TITLE_ROWS)
    layout = find_layout(path, lines[:MOST_TITLE_ROWS], kinds)
    body = "\n".join(lines[layout.heading_line + 1 :])
    return read_rows(path, layout, body, layout.heading_line + 2).with_units_row()


def find_layout(path: Path, lines: list[str], kinds: Sequence[Patterns]) -> Layout:
    """Choose the separator under which a file's first lines have the best row of headings."""
    if not any(line.strip() for line in lines):
        raise InputError(f"{path}: the file is empty.")
    marks = [mark for mark in _SEPARATORS if mark == "," or any(mark in line for line in lines)]
    # A table of one column may have decimal commas, and is then split at a mark that it lacks.
    marks += [";"] if marks[1:] in ([], [" "]) else []
    layouts = (find_headings([_cells(line, it) for line in lines], kinds, it) for it in marks)
    return max(layouts, key=lambda layout: layout.rank)


def find_headings(rows: list[list[str]], kinds: Sequence[Patterns], separator: str = "") -> Layout:
    """Find the row of headings among a file's first rows, for any of these kinds of table.

    The best row is as wide as the rows of data, and names the most columns of one kind. If no row
    names any, the headings are the last row of that width above the data, if there is one.
    """
    filled = {at: [cell[:100] for cell in row if cell] for at, row in enumerate(rows) if any(row)}
    dated = [at for at, cells in filled.items() if any(map(_DATE.fullmatch, cells))]
    numeric = [at for at in filled if at in dated or any(map(_NUMBER.fullmatch, filled[at]))]
    is_dated = 2 * len(dated) >= len(numeric) > 0
    data = dated if is_dated else numeric
    width = max(multimode(len(rows[at]) for at in data or filled), default=1)
    body = [at for at in data if len(rows[at]) == width]
    # A title may have a date or a number too, but the row after it has none.
    after = dict(zip(filled, [*filled][1:], strict=False))
    first = next((at for at in body if after.get(at, at) in data), min(body, default=0))
    sample, is_split = filled.get(first, []), width > 1 and separator != " "
    figures = sum(bool(_NUMBER.fullmatch(it) or _DATE.fullmatch(it)) for it in sample)

    candidates = []
    for at in [at for at in filled if at not in data or at <= first][: None if data else 20]:
        row, cells = rows[at], filled[at]
        known = max(len(match(row[:_SCORED_CELLS], patterns)) for patterns in kinds)
        fits = width > 1 and len(cells) <= width and len(sample) <= min(len(row), 2 * len(cells))
        fits &= at < max(body, default=len(rows))
        is_title = (len(row) < 2 and (is_dated or width > 1)) or (separator == " " and not fits)
        # One cell of data may look like a heading, as "kWh" does.
        is_data = at in data or any(map(_DATE.fullmatch, re.split("[;\t|]", cells[0])[:-1]))
        is_possible = known > 1 if is_data else known or (fits and (at < first or not data))
        # A remark may well speak of the columns, and any title splits at spaces.
        is_known = known > (separator == " ") and not re.match("#.", cells[0])
        sure = is_known and fits, is_known and known > 1, fits and is_split, is_known
        rank = _Rank(*sure, is_split, fits, known, figures)
        look = at not in numeric, len(cells), not all(map(_UNIT.fullmatch, cells))
        if is_possible and not is_title:
            candidates.append((rank, look, at if at < first else -at, at))
    if candidates or not data:
        rank, _, _, line = max(candidates, default=(_Rank(), (), 0, min(filled, default=0)))
        headings, top = tuple(rows[line]), line
    else:
        rank = _Rank(is_split_at_mark=is_split, figures_below=figures)
        headings, top, line = ("",) * width, first, first - 1
    titles = tuple(tuple(rows[at]) for at in filled if at < top)
    return Layout(separator, line, headings, titles, rank)


def read_rows(path: Path, layout: Layout, body: str, first_line: int) -> Sheet:
    """Parse whole lines from below the headings. The first has the number `first_line`."""
    separator, headings = layout.separator, layout.headings
    check_shape(path, body.count("\n"), len(headings))
    if separator == " ":
        body = re.sub(r"(?m)^ +| +(?= |$)", "", body)
    # An extra column catches the rows that have too many cells.
    names = [str(position) for position in range(len(headings) + 1)]
    data = "\n".join([separator.join(names), body, ""]).encode()
    try:
        cells = pl.read_csv(
            data, separator=separator, infer_schema=False, truncate_ragged_lines=True
        )
    except pl.exceptions.ComputeError:
        for number, line in enumerate(body.split("\n"), start=first_line):
            if line.count('"') % 2:
                cause = "a quotation mark is not closed. The file may be cut short."
                raise InputError(f"{path}, line {number}: {cause}") from None
        raise
    frame = _tidy(cells, headings, first_line)
    sheet = Sheet(path, headings, frame.drop(names[-1]), layout.titles, separator=separator)

    is_too_long = frame[names[-1]].is_not_null()
    width = max((at + 1 for at, name in enumerate(headings) if name), default=len(headings))
    # The decimals of an unquoted 1,5 would slip into the column after a closing separator.
    spare = frame[names[width]].str.extract("^([0-9]{1,6})$").cast(int)
    is_index = spare.count() > 2 and (spare.diff() > 0).all()
    is_too_long |= spare.is_not_null() & (not is_index)
    cause = f"more cells than the {width} headings"
    if (bad := int(is_too_long.sum())) and layout.notes is not None and are_few(bad, len(frame)):
        rows = replace(sheet, notes=layout.notes).pick({})
        rows.note(f"Left out: {counted(bad, 'row')} with {cause} ({rows.places(is_too_long)}).")
        sheet = sheet.filter(~is_too_long)
    elif bad:
        remedy = f"Put quotes around a value that contains {separator!r}."
        sheet.pick({}).fail(is_too_long.arg_true()[0], f"this row has {cause}. {remedy}")
    # Titles recur where files were joined end to end.
    titles = [row[0] for row in layout.titles if len(row[0]) > 20]
    is_title = pl.col("0").str.strip_chars('\ufeff"').is_in(titles).fill_null(False)
    return sheet.filter(~is_title) if titles else sheet


def grid_sheets(
    path: Path, grids: Mapping[str, pl.DataFrame], kinds: Sequence[Patterns]
) -> list[Sheet]:
    """Return as sheets those grids of cells, given by name, whose headings suit `kinds` best."""
    found = []
    for name, grid in grids.items():
        grid = grid.select(pl.nth(at).cast(pl.String).alias(str(at)) for at in range(grid.width))
        # A bare time of day comes with the date from which spreadsheets count.
        grid = grid.select(
            pl.all().str.strip_prefix("1899-12-31 ").replace("1900-01-01 00:00:00", "24:00:00")
        )
        top = grid.head(MOST_TITLE_ROWS).rows()
        layout = find_headings([[clean_heading(it or "") for it in row] for row in top], kinds)
        frame = _tidy(grid[layout.heading_line + 1 :], layout.headings, layout.heading_line + 2)
        row_word = f'sheet "{name}", row' if len(grids) > 1 else "row"
        sheet = Sheet(path, layout.headings, frame, layout.titles, row_word=row_word, name=name)
        found.append((layout.rank._replace(figures_below=0), sheet.with_units_row()))
    return [sheet for rank, sheet in found if rank == max(rank for rank, _ in found)]


def workbook_grids(blob: Blob) -> dict[str, pl.DataFrame]:
    """Return the cells of each sheet of an Excel or OpenDocument workbook that has any."""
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
        cause = "the workbook is damaged, cut short or locked with a password."
        raise InputError(f"{blob.name}: {cause}") from None
    if all(grid.is_empty() for grid in grids.values()):
        raise InputError(f"{blob.name}: the workbook is empty.")
    return {name: grid for name, grid in grids.items() if not grid.is_empty()}


def check_shape(path: Path, rows: int, columns: int) -> None:
    """Refuse a table that is too large to be held in memory whole."""
    counts = {"columns": columns, "rows": rows, "cells": rows * columns}
    for name, limit in (("columns", _MOST_COLUMNS), ("rows", MOST_ROWS), ("cells", _MOST_CELLS)):
        if counts[name] > limit:
            raise InputError(
                f"{path}: the table is too large, since the limit is {limit:,} {name}. Leave out "
                "what the run does not need, or split it into several files."
            )


def _plain(cells: pl.Series) -> pl.Series:
    """Remove control characters, and the marks that keep a spreadsheet from computing a text."""
    texts = (cells if cells.dtype == pl.String else cells.unique()).cast(pl.String)
    if not texts.str.contains(rf"^['= ]| $|[\x0b\x0c\p{{M}}]|{CONTROLS}").any():
        return cells
    texts = cells.cast(pl.String).str.replace_all(CONTROLS, "").str.replace_all(r"[\x0b\x0c]", " ")
    guards = r"""^'(\s*[=+\-@])|^="([^"]*)"?$"""
    return texts.str.strip_chars(" ").str.replace(guards, "$1$2").str.normalize("NFC")


def _tidy(cells: pl.DataFrame, headings: Sequence[str], first_line: int) -> pl.DataFrame:
    """Number the rows, and drop empty ones, remarks, and the repeated headings of joined files."""
    names = cells.columns
    text = pl.col(names)
    is_remark = pl.col("0").str.contains("^(#|```)") & pl.col(names[len(headings) - 1]).is_null()
    named = [(name, heading) for name, heading in zip(names, headings, strict=False) if heading]
    repeats_headings = [
        pl.col(name).str.strip_prefix("\ufeff").str.strip_chars('"').eq_missing(heading)
        for name, heading in named[:3]
    ]
    cells = cells.select(text.str.strip_chars().str.strip_chars('"').replace("", None))
    is_other = is_remark.fill_null(False) | pl.all_horizontal(repeats_headings or [False])
    rows = cells.with_row_index(LINE, offset=first_line).select(*names, LINE)
    return rows.filter(pl.any_horizontal(text.is_not_null()), ~is_other)


def _cells(line: str, separator: str) -> list[str]:
    line = line[:_LONGEST_LINE].strip(" ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # Under a wrong separator, a wide table's row is one overlong cell.
        cells = line.split(separator)
    return [clean_heading(cell) for cell in cells[: _MOST_COLUMNS + 1]]


def _check_extent(blob: Blob) -> None:
    """Refuse a sheet with a stray cell far out, since its whole rectangle would fill memory."""
    with suppress(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        archive = zipfile.ZipFile(io.BytesIO(blob.data))
        for part in archive.namelist():
            columns = rows = 0
            pattern = rb"""<(?:\w+:)?c\s[^<>]*?\br\s*=\s*["']([A-Z]{1,9})(\d{1,9})[^<>]*(?<!/)>"""
            for cell in re.finditer(pattern, archive.read(part)):
                letters = enumerate(reversed(cell[1]))
                columns = max(columns, sum((letter - 64) * 26**at for at, letter in letters))
                rows = max(rows, int(cell[2]))
                if columns * rows > _MOST_WORKBOOK_CELLS:
                    raise InputError(
                        f"{blob.name}: a sheet is too large, since it reaches to the cell "
                        f"{(cell[1] + cell[2]).decode()}. Remove stray cells, or save it as CSV."
                    )
