"""Sheets from text, with any usual separator."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from price_data.errors import InputError
from price_data.sheet import (
    MOST_COLUMNS,
    MOST_TITLE_ROWS,
    FindHeadings,
    Sheet,
    check_shape,
    clean_heading,
    headings_at,
    tidy,
)

_SEPARATORS = ",;\t| "
_LONGEST_LINE = 2_000_000


@dataclass(frozen=True)
class Layout:
    separator: str
    heading_line: int
    """Counted from 0, and -1 where the rows begin at once."""
    headings: tuple[str, ...]
    titles: tuple[tuple[str, ...], ...]


def csv_sheet(path: Path, text: str, find: FindHeadings) -> Sheet:
    lines = text.split("\n", MOST_TITLE_ROWS)
    layout = find_layout(path, lines[:MOST_TITLE_ROWS], find)
    body = "\n".join(lines[layout.heading_line + 1 :])
    sheet = read_rows(path, layout, body, layout.heading_line + 2)
    return sheet.without_repeated_titles().with_units_row()


def find_layout(path: Path, lines: list[str], find: FindHeadings) -> Layout:
    """The separator under which `find` is surest of the headings in a file's first lines."""
    if not any(line.strip() for line in lines):
        raise InputError(f"{path}: the file is empty.")
    split = {each: [_cells(line, each) for line in lines] for each in _SEPARATORS}
    found = {separator: find(rows) for separator, rows in split.items()}
    separator = max(found, key=lambda each: found[each][0])
    rows, line = split[separator], found[separator][1]
    headings, titles = headings_at(rows, line)
    return Layout(separator, line, headings, titles)


def read_rows(path: Path, layout: Layout, body: str, first_line: int) -> Sheet:
    """Whole lines from below the headings, the first of which has the number `first_line`."""
    separator, headings = layout.separator, layout.headings
    check_shape(path, body.count("\n"), len(headings))
    if separator == " ":
        body = re.sub(r"(?m)^ +| +(?= |$)", "", body)
    # One column more than the headings shows rows that have too many cells.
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
    frame = tidy(cells, headings, first_line)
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


def _cells(line: str, separator: str) -> list[str]:
    line = line[:_LONGEST_LINE].strip(" ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # A cell is very long, as a wide table's row is under a wrong separator.
        cells = line.split(separator)
    return [clean_heading(cell) for cell in cells[: MOST_COLUMNS + 1]]
