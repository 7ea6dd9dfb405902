"""The one table reader: CSV, Excel and Parquet, known by their content and not their suffix."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import polars as pl

from price_data.errors import InputError
from price_data.files.reading import Blob, decode, read_blob, unpack
from price_data.tables.sheets import (
    MOST_TITLE_ROWS,
    FindHeadings,
    Sheet,
    best_row,
    check_shape,
    csv_sheet,
    is_workbook,
    split_heading,
    workbook_sheets,
)
from price_data.tables.table import Table

Aliases = Mapping[str, Sequence[str]]
"""For a column's name, other headings that it may have: in snake case, without brackets."""


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Aliases | None = None,
) -> Table:
    """Read the named columns of a file, without its footer. Other columns are ignored."""
    sheet = open_sheet(path, heading_finder(required, aliases))
    table = sheet.pick(find_columns(sheet, required, optional, aliases))
    return without_footer(table, required).not_empty()


def open_sheet(path: Path, find: FindHeadings) -> Sheet:
    """Return the only table in a file, and refuse a file that holds several."""
    blob, *others = unpack(read_blob(path))
    if others:
        raise InputError(f"{path}: the archive holds several files. Unpack it, and name one.")
    sheet, *further = open_sheets(blob, find)
    if further and find([list(sheet.headings)])[0] > 0:
        raise InputError(
            f'{path}: the sheets "{sheet.name}" and "{further[0].name}" both hold such a table. '
            "Keep one, or join them."
        )
    return sheet


def is_binary(blob: Blob) -> bool:
    return blob.data.startswith(b"PAR1") or is_workbook(blob)


def open_sheets(blob: Blob, find: FindHeadings) -> list[Sheet]:
    """Return the tables in an unpacked file. Only a workbook can have several."""
    path = Path(blob.name)
    with refusing_damage(path):
        if blob.data.startswith(b"PAR1"):
            # The footer gives the shape first, since a tiny file can hold billions of rows.
            scan = pl.scan_parquet(blob.data)
            check_shape(path, scan.select(pl.len()).collect().item(), scan.collect_schema().len())
            return [Sheet.of(path, pl.read_parquet(io.BytesIO(blob.data)), "row")]
        if is_workbook(blob):
            return workbook_sheets(blob, find)
        return [csv_sheet(path, decode(blob), find)]


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn the errors that a damaged file causes into an `InputError`."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        detail = str(error).strip().partition("\n")[0][:120]
        raise InputError(f"{path}: the file is damaged or cut short ({detail}).") from None


def heading_finder(required: Sequence[str], aliases: Aliases | None = None) -> FindHeadings:
    """Return a function that takes the first row with the most of these columns as headings."""
    spellings = [{name, *(aliases or {}).get(name, ())} for name in required]

    def find(rows: list[list[str]]) -> tuple[int, int]:
        scores = []
        for row in rows:
            names = {split_heading(cell)[0] for cell in row}
            scores.append(sum(bool(accepted & names) for accepted in spellings) if any(row) else -1)
        return best_row(scores)

    return find


def find_columns(
    sheet: Sheet,
    required: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Aliases | None = None,
) -> dict[str, int]:
    """Return each column's position. Its own name goes first, then its aliases in their order."""
    names = [split_heading(heading)[0] for heading in sheet.headings]
    positions = {}
    for name in (*required, *optional):
        present = [option for option in (name, *(aliases or {}).get(name, ())) if option in names]
        if present and names.count(present[0]) > 1:
            raise InputError(
                f"{sheet.path}: two columns are called {present[0]}. Keep one of them."
            )
        if present:
            positions[name] = names.index(present[0])
    if missing := [name for name in required if name not in positions]:
        raise InputError(
            f"{sheet.path}: there is no column {' or '.join(missing)}. The table needs "
            f"{', '.join(required)}, and its headings are: {', '.join(sheet.headings)[:200]}."
        )
    return positions


def without_footer(table: Table, required: Sequence[str]) -> Table:
    """Drop last rows such as a total or a source: they are half empty, and hold no clock time."""
    frame = table.frame
    for row in frame.tail(MOST_TITLE_ROWS).select(required).reverse().iter_rows():
        if row.count(None) < 2 or any(re.search(r"\d:\d\d", str(cell)) for cell in row):
            break
        frame = frame[:-1]
    return replace(table, frame=frame)
