"""Sheets from Excel and OpenDocument workbooks. Every cell is taken as text."""

import io
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

import fastexcel
import polars as pl

from price_data.errors import InputError
from price_data.sheet import MOST_TITLE_ROWS, FindHeadings, Sheet, clean_heading, headings_at, tidy
from price_data.text_file import Blob

_MOST_CELLS = 100_000_000


def is_workbook(blob: Blob) -> bool:
    """Of a blob that is unpacked."""
    return blob.data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_sheets(blob: Blob, find: FindHeadings) -> list[Sheet]:
    """The sheets in which `find` is surest of the headings."""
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
        _sheet(Path(blob.name), name, grid, find, f'sheet "{name}", ' * (len(grids) > 1))
        for name, grid in grids.items()
        if grid.width and grid.height
    ]
    if not found:
        raise InputError(f"{blob.name}: the workbook is empty.")
    best = max(score for score, _ in found)
    return [sheet for score, sheet in found if score == best]


def _sheet(
    path: Path, name: str, grid: pl.DataFrame, find: FindHeadings, prefix: str
) -> tuple[int, Sheet]:
    grid = grid.select(pl.nth(at).cast(pl.String).alias(str(at)) for at in range(grid.width))
    # A time of day comes with the day from which spreadsheets count.
    grid = grid.select(
        pl.all().str.strip_prefix("1899-12-31 ").replace("1900-01-01 00:00:00", "24:00:00")
    )
    top = grid.head(MOST_TITLE_ROWS).rows()
    rows = [[clean_heading(cell or "") for cell in row] for row in top]
    score, line = find(rows)
    headings, titles = headings_at(rows, line)
    frame = tidy(grid[line + 1 :], headings, line + 2)
    sheet = Sheet(path, headings, frame, titles, row_word=f"{prefix}row", name=name)
    return score, sheet.with_units_row()


def _check_extent(blob: Blob) -> None:
    """The library holds a sheet's whole rectangle, so one stray cell far out would fill memory."""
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
                if columns * rows > _MOST_CELLS:
                    raise InputError(
                        f"{blob.name}: a sheet is too large, since it reaches to the cell "
                        f"{(cell[1] + cell[2]).decode()}. Remove stray cells, or save it as CSV."
                    )
