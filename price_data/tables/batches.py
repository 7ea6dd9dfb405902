"""Read a table of any size batch by batch, with the rules of the one table reader."""

import gzip
import io
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from price_data.errors import InputError
from price_data.files.reading import Blob, decode, read_bytes
from price_data.tables.reader import open_sheet, refusing_damage
from price_data.tables.sheets import (
    MOST_TITLE_ROWS,
    CsvLayout,
    FindHeadings,
    Sheet,
    check_shape,
    find_layout,
    read_rows,
)
from price_data.tables.table import LINE, Table, no_rows

BATCH_ROWS = 1_000_000
BATCH_BYTES = 32_000_000
_HEAD_BYTES = 200_000
_LONGEST_LINE_BYTES = 10_000_000
_GZIP = b"\x1f\x8b"


@contextmanager
def open_unpacked(path: Path) -> Iterator[io.BufferedIOBase]:
    """Open a file as a stream of bytes, through gzip if it is compressed."""
    is_packed = read_bytes(path, 2) == _GZIP
    with _refusing_damage(path), gzip.open(path) if is_packed else path.open("rb") as file:
        yield file


class TableFile:
    """A table file, read batch by batch. Workbooks, zip files and UTF-16 come as one batch."""

    def __init__(self, path: Path, find: FindHeadings) -> None:
        self.path = path
        self._layout: CsvLayout | None = None
        self._whole: Sheet | None = None
        self._stated_rows = 0
        self.titles: tuple[tuple[str, ...], ...] = ()
        if read_bytes(path, 4) == b"PAR1":
            with _refusing_damage(path), path.open("rb") as file:
                parquet = pq.ParquetFile(file)
                self.headings = tuple(parquet.schema_arrow.names)
                self._stated_rows = parquet.metadata.num_rows
            return
        with open_unpacked(path) as file:
            head = file.read(_HEAD_BYTES)
        if b"\0" in head or b"\n" not in head or b"\r" in head.replace(b"\r\n", b"")[:-1]:
            self._whole = open_sheet(path, find)
            self.headings, self.titles = self._whole.headings, self._whole.titles
        else:
            lines = b"\n".join(head.split(b"\n", MOST_TITLE_ROWS)[:MOST_TITLE_ROWS])
            self._layout = find_layout(path, decode(Blob(str(path), lines)).split("\n"), find)
            self.headings, self.titles = self._layout.headings, self._layout.titles

    def batches(
        self, positions: Mapping[str, int], numbers: Collection[str] = ()
    ) -> Iterator[Table]:
        """Yield the columns at these positions. Those in `numbers` may come parsed as floats."""
        if self._whole is not None:
            tables = iter([self._whole.pick(positions)])
        elif self._layout is None:
            tables = self._parquet_batches(positions)
        else:
            tables = self._text_batches(self._layout, positions, numbers)
        is_empty = True
        for table in filter(len, tables):
            is_empty = False
            yield table
        if is_empty:
            raise no_rows(self.path)

    def read(self, positions: Mapping[str, int]) -> Table:
        """Return the columns at these positions as one table."""
        tables: list[Table] = []
        for table in self.batches(positions):
            tables.append(table)
            check_shape(self.path, max(self._stated_rows, sum(map(len, tables))), len(positions))
        return replace(tables[0], frame=pl.concat([table.frame for table in tables]))

    def _parquet_batches(self, positions: Mapping[str, int]) -> Iterator[Table]:
        wanted = sorted(set(positions.values()))
        headings = [self.headings[at] for at in wanted]
        with _refusing_damage(self.path), self.path.open("rb") as file:
            parquet, row = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False), 1
            for batch in parquet.iter_batches(BATCH_ROWS, columns=headings):
                batch.validate(full=True)  # Polars would take the text for valid UTF-8 unchecked.
                cells = pl.DataFrame(batch.rename_columns([str(at) for at in wanted]))
                frame = cells.with_row_index(LINE, offset=row)
                row += frame.height
                yield Sheet(self.path, self.headings, frame, row_word="row").pick(positions)

    def _text_batches(
        self, layout: CsvLayout, positions: Mapping[str, int], numbers: Collection[str]
    ) -> Iterator[Table]:
        units: tuple[str, ...] = ()
        floats = {at for name, at in positions.items() if name in numbers}
        with open_unpacked(self.path) as file:
            for _ in range(layout.heading_line + 1):
                _line(self.path, file)
            line = first_line = layout.heading_line + 2
            while block := _whole_lines(self.path, file):
                lines = _count(block, "\n")
                cells = _plain_cells(block, lines, layout, set(positions.values()), floats)
                if cells is None:
                    sheet = read_rows(self.path, layout, decode(Blob(str(self.path), block)), line)
                    if line == first_line:
                        sheet = sheet.with_units_row()
                        units = sheet.units
                else:
                    frame = cells.with_row_index(LINE, offset=line)
                    sheet = Sheet(self.path, self.headings, frame, separator=layout.separator)
                line += lines
                yield replace(sheet, units=units).pick(positions)


def _line(path: Path, file: io.BufferedIOBase) -> bytes:
    line = file.readline(_LONGEST_LINE_BYTES)
    if len(line) == _LONGEST_LINE_BYTES:
        raise InputError(f"{path}: a line has no end, so this is not a table, or it is damaged.")
    return line


def _whole_lines(path: Path, file: io.BufferedIOBase) -> bytes:
    """Read about `BATCH_BYTES`, up to the end of a row."""
    block = file.read(BATCH_BYTES) + _line(path, file)
    if b'"' in block and _count(block, '"') % 2:
        # The block ends inside a quoted cell.
        for _ in range(MOST_TITLE_ROWS):
            block += (line := _line(path, file))
            if line.count(b'"') % 2:
                break
    return block


def _count(block: bytes, character: str) -> int:
    """Count a character, several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _plain_cells(
    block: bytes, lines: int, layout: CsvLayout, wanted: set[int], floats: set[int]
) -> pl.DataFrame | None:
    """Return the wanted cells of a block by a fast path, or None if the block needs tidying."""
    width, rows = len(layout.headings), lines + (not block.endswith(b"\n"))
    # Numbers that parse prove that no row repeats the headings or holds units.
    if not floats or _count(block, layout.separator) != rows * (width - 1):
        return None
    try:
        cells = pl.read_csv(
            block,
            has_header=False,
            separator=layout.separator,
            schema={str(at): pl.Float64 if at in floats else pl.String for at in range(width)},
            columns=sorted(wanted),
        )
    except pl.exceptions.PolarsError:
        return None
    has_blank_row = cells.select(
        pl.all_horizontal(pl.col(str(at)).is_null() for at in floats).first()
        | pl.all_horizontal(pl.all().is_null()).any()
    ).item()
    return None if has_blank_row or cells.height != rows else cells


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    with refusing_damage(path):
        try:
            yield
        except (EOFError, UnicodeError, zlib.error, pa.ArrowException):
            raise InputError(f"{path}: the file is damaged or cut short.") from None
