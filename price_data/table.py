"""The one table reader: find the wanted columns in a CSV or Parquet file, and name bad cells."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import polars as pl

from price_data.errors import InputError
from price_data.text_file import read_bytes, read_text

_LINE = "_line"
_SEPARATORS = ",;\t|"
_MOST_TITLE_LINES = 100
_HEADING = re.compile(r"(?P<name>.*?)\s*(?:[(\[](?P<unit>.*)[)\]])?", re.DOTALL)
_PACKED = {b"PK\x03\x04": "an Excel or zip", b"\xd0\xcf\x11\xe0": "an Excel", b"\x1f\x8b": "a gzip"}


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file under their plain names. Cells from CSV are still text."""

    path: Path
    frame: pl.DataFrame
    units: dict[str, str]
    """What a heading adds in brackets, in lower case: `utc` for `Time (UTC)`."""
    separator: str | None
    """None for Parquet."""

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def __len__(self) -> int:
        return self.frame.height

    def filter(self, keep: pl.Series) -> "Table":
        if keep.all():
            return self
        return Table(self.path, self.frame.filter(keep), self.units, self.separator)

    def place(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.frame[_LINE][int(row)]}"

    def fail(self, row: int, cause: str) -> NoReturn:
        raise InputError(f"{self.path}, {self.place(row)}: {cause}")

    def refuse(self, bad: pl.Series, column: str, cause: str) -> None:
        """Fail at the first bad row, quoting its cell before the cause."""
        if bad.any():
            row = bad.arg_true()[0]
            cell = self.frame[column][row]
            shown = "is empty, so it" if cell is None else f'"{str(cell)[:60]}"'
            self.fail(row, f"{column} {shown} {cause}")

    def names(self, column: str, spell: Callable[[str], str] = str) -> pl.Series:
        """A column of names, none missing, as an Enum. `spell` makes equal names the same."""
        if self.frame[column].dtype.is_nested():
            raise InputError(f"{self.path}: the column {column} must hold text.")
        cells = self.frame[column].cast(pl.String)
        self.refuse(cells.is_null(), column, "needs a value.")
        written = cells.unique()
        spelt = [spell(" ".join(name.split())) for name in written]
        names = pl.Series(column, spelt, pl.Enum(sorted(set(spelt))))
        names = names.gather(cells.cast(pl.Enum(written)).to_physical())
        if "" in spelt:
            self.refuse(names == "", column, "needs a value.")
        return names


def snake_case(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Read a table by its content, not its suffix. Other columns are ignored."""
    magic = read_bytes(path, 4)
    for mark, kind in _PACKED.items():
        if magic.startswith(mark):
            raise InputError(f"{path}: this is {kind} file. Save the table as CSV or Parquet.")
    try:
        if magic == b"PAR1":
            table = _read_parquet(path, required, optional)
        else:
            table = _read_csv(path, required, optional)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        detail = str(error).strip().partition("\n")[0][:120]
        raise InputError(f"{path}: the file is damaged or cut short ({detail}).") from None
    if not len(table):
        raise InputError(f"{path}: the table has headings but no rows.")
    return table


def _read_parquet(path: Path, required: Sequence[str], optional: Sequence[str]) -> Table:
    with path.open("rb") as file:
        frame = pl.read_parquet(file)
    positions, units = _find_columns(path, frame.columns, required, optional)
    frame = frame.select(pl.nth(position).alias(name) for name, position in positions.items())
    return Table(path, frame.with_row_index(_LINE, offset=1), units, None)


def _read_csv(path: Path, required: Sequence[str], optional: Sequence[str]) -> Table:
    lines = read_text(path).split("\n", _MOST_TITLE_LINES)
    heading_line, separator, headings = _find_headings(path, lines[:_MOST_TITLE_LINES], required)
    positions, units = _find_columns(path, headings, required, optional)

    # One column more than the headings shows rows that have too many cells.
    width = max(position for position, heading in enumerate(headings) if heading.strip()) + 1
    names = [str(position) for position in range(len(headings) + 1)]
    body = "\n".join([separator.join(names), *lines[heading_line + 1 :], ""])
    frame = pl.read_csv(
        io.BytesIO(body.encode()),
        separator=separator,
        infer_schema=False,
        truncate_ragged_lines=True,
    )
    cells = pl.col(names)
    frame = (
        frame.select(cells.str.strip_chars().str.strip_chars('"').replace("", None))
        .with_row_index(_LINE, offset=heading_line + 2)
        .filter(pl.any_horizontal(cells.is_not_null()))
        .filter(~_is_remark(names) & ~_repeats_headings(headings, positions))
    )
    frame = _without_footer(frame, [str(positions[name]) for name in required])
    first_row = frame.select(names).row(0) if frame.height else ()
    if frame.height > 1 and not any(re.search(r"\d", cell or "") for cell in first_row):
        # A row without any digit under the headings holds their units.
        below = {name: (first_row[at] or "").strip("()[]- ") for name, at in positions.items()}
        units = {name: units[name] or below[name].lower() for name in positions}
        frame = frame[1:]
    columns = (pl.col(str(position)).alias(name) for name, position in positions.items())
    table = Table(path, frame.select(_LINE, *columns), units, separator)
    too_long = frame.select(pl.any_horizontal(pl.col(names[width:]).is_not_null())).to_series()
    if too_long.any():
        table.fail(
            too_long.arg_true()[0],
            f"this row has more cells than the {width} headings. "
            f"Put quotes around a value that contains {separator!r}.",
        )
    return table


def _without_footer(frame: pl.DataFrame, required: list[str]) -> pl.DataFrame:
    """Drop last rows such as a total or a source: they are half empty, and hold no clock time."""
    for row in frame.tail(_MOST_TITLE_LINES).select(required).reverse().iter_rows():
        if row.count(None) < 2 or any(re.search(r"\d:\d\d", cell or "") for cell in row):
            break
        frame = frame[:-1]
    return frame


def _is_remark(names: list[str]) -> pl.Expr:
    return pl.col(names[0]).str.starts_with("#").fill_null(False) & pl.col(names[-2]).is_null()


def _repeats_headings(headings: list[str], positions: dict[str, int]) -> pl.Expr:
    """Files that were joined end to end have their headings more than once."""
    return pl.all_horizontal(
        pl.col(str(position)).str.strip_prefix("\ufeff").eq_missing(headings[position].strip())
        for position in positions.values()
    )


def _find_headings(
    path: Path, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    """The line and separator under which most of the required headings appear."""
    candidates = [
        (number, separator, next(csv.reader([line[:20_000]], delimiter=separator)))
        for number, line in enumerate(lines)
        if line.strip()
        for separator in _SEPARATORS
    ]
    if not candidates:
        raise InputError(f"{path}: the file is empty.")
    return max(
        candidates,
        key=lambda found: len({_split_heading(cell)[0] for cell in found[2]} & set(required)),
    )


def _split_heading(heading: str) -> tuple[str, str]:
    match = _HEADING.fullmatch(heading.strip().strip('"').lower())
    assert match, "the pattern matches any text"
    return snake_case(match["name"]), (match["unit"] or "").strip()


def _find_columns(
    path: Path, headings: Sequence[str], required: Sequence[str], optional: Sequence[str]
) -> tuple[dict[str, int], dict[str, str]]:
    positions: dict[str, int] = {}
    units = {}
    for position, heading in enumerate(headings):
        name, unit = _split_heading(heading)
        if name in positions:
            raise InputError(f"{path}: two columns are called {name}. Keep one of them.")
        if name in required or name in optional:
            positions[name], units[name] = position, unit
    missing = [name for name in required if name not in positions]
    if missing:
        raise InputError(
            f"{path}: there is no column {' or '.join(missing)}. The table needs "
            f"{', '.join(required)}, and its headings are: {', '.join(headings)[:200]}."
        )
    return positions, units
