"""The wanted columns of a user's table: its names, numbers and units, and the rows left out."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn, TypeVar

import polars as pl

from price_data.arrays import Bools
from price_data.errors import InputError, counted, listed
from price_data.tables.columns import LONGEST_NAME, split_heading, unit_in

LINE = "_line"
"""The column that tells where each row stands in its file."""
UNIT = "_unit"
"""The column that tells each row's unit, if the file has one."""
FINDINGS: ContextVar[list[tuple[str, str]]] = ContextVar("findings")
"""While this is set, it collects the columns, units and clocks that files are read with."""
_LARGEST = 1e15
"""This is far above any true figure, and low enough that no sum or change of unit overflows."""
_SMALLEST = 1e-100
"""Numbers nearer to 0 are read as 0, which callers expect. Dividing by them would overflow."""
BLANKS = ["", "-", "–", "—", "nan", "n/a", "#n/a", "na", "n/e", "n.a.", "null", "none", "#nv"]
BLANKS += ["unavailable", "unknown"]
_YES = r"^(1(\.0)?|t|true|y|yes|ja|wahr|on|plugged([ _]?in)?|connected|charging|complete)$"
_NO = r"^(0(\.0)?|f|false|n|no|nein|falsch|off|unplugged|disconnected|not[ _](connected|plugged))$"
_MARKER = r"^[-−]9{3,}([.,]9*0*)?( ?[a-zA-Z]+)?$"
_Result = TypeVar("_Result")
_WITH_POINT = (
    r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+|[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?)(e[+-]?[0-9]+)?$"
)
_WITH_COMMA = (
    r"^[+-]?([0-9]+,?[0-9]*|,[0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?)(e[+-]?[0-9]+)?$"
)


class BadRowsError(InputError):
    """Some rows of a table cannot be used. The message is about the first of them."""

    lines: list[int]


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file under their plain names. Only Parquet's cells have types."""

    path: Path
    frame: pl.DataFrame
    headings: Mapping[str, str]
    """Each column's heading, with any unit from the row below or from the user in brackets."""
    separator: str | None
    """The separator of a CSV file, and None for other formats."""
    row_word: str = "line"
    """The word for a row in messages, such as `line` or `entry`."""
    preamble: str = ""
    """The lines above the headings, with their cells joined by commas."""
    notes: list[str] = field(default_factory=list)
    """What was assumed or left out. All tables that come from one file share this list."""

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def __len__(self) -> int:
        return self.frame.height

    def filter(self, keep: pl.Series) -> "Table":
        return self if keep.all() else replace(self, frame=self.frame.filter(keep))

    def with_columns(self, **columns: pl.Series | pl.Expr) -> "Table":
        return replace(self, frame=self.frame.with_columns(**columns))

    def copied(self, column: str, name: str) -> "Table":
        """Return the table with a column and its heading under a further name."""
        headings = {**self.headings, name: self.headings[column]}
        return replace(self.with_columns(**{name: pl.col(column)}), headings=headings)

    def brackets(self, column: str) -> str:
        """Return what a heading adds in brackets, in lower case: `utc` for `Time (UTC)`."""
        return split_heading(self.headings.get(column, ""))[1]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.frame[LINE][int(row)]}"

    def places(self, rows: pl.Series | Bools) -> str:
        """Name the rows that are marked, as in `lines 4, 9`."""
        lines = [str(line) for line in self.frame[LINE].filter(pl.Series(rows)).unique().sort()]
        word = re.sub("y$", "ie", self.row_word) + "s" if lines[1:] else self.row_word
        return f"{word} {listed(lines, 10)}"

    @property
    def named_notes(self) -> list[str]:
        return [f"{self.path.name}: {note}" for note in self.notes]

    def in_order(self, keys: list[str], values: list[str], what: str, advice: str = "") -> "Table":
        """Sort the rows and drop repeats. Refuse those with equal `keys` but other `values`."""
        table = replace(self, frame=self.frame.sort(keys, maintain_order=True))
        repeats = pl.all_horizontal(pl.col(keys).eq_missing(pl.col(keys).shift()))
        differs = pl.any_horizontal(pl.col(values).ne_missing(pl.col(values).shift()))
        is_repeat, is_clash = table.frame.select(repeats=repeats, clashes=repeats & differs)
        for row in is_clash.arg_true().head(1):
            cause = f"this has the same {what} as {table.place(row - 1)}, but other values."
            table.fail(row, f"{cause} {advice or 'Keep one of them.'}")
        return table.filter(~is_repeat)

    def fail(self, row: int, cause: str) -> NoReturn:
        raise InputError(f"{self.path}, {self.place(row)}: {cause}")

    def refuse(self, bad: pl.Series, column: str, cause: str) -> None:
        """Raise an `InputError` at the first bad row, quoting its cell before the cause."""
        if bad.any():
            row = bad.arg_true()[0]
            cell = self.frame[column][row] if column in self else None
            quoted = json.dumps(str(cell)[:60], ensure_ascii=False)  # keeps it on one line
            shown = "is empty, so it" if cell is None else quoted
            error = BadRowsError(f"{self.path}, {self.place(row)}: {column} {shown} {cause}")
            error.lines = self.frame[LINE].filter(bad).to_list()
            raise error

    def text(self, column: str) -> pl.Series:
        """Return a column as text, or nulls if the table lacks it."""
        nulls = pl.Series(column).extend_constant(None, len(self))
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

    def without_markers(self, column: str) -> "Table":
        """Empty the cells like -9999, and note them, unless other values are -100 or less too."""
        cells = self.text(column)
        is_marker = cells.str.contains(_MARKER).fill_null(False)
        if not is_marker.any() or cells.filter(~is_marker).str.contains("^[-−][1-9][0-9]{2}").any():
            return self
        markers = listed(cells.filter(is_marker).unique(maintain_order=True).to_list())
        self.note(f"{markers} marks a missing value, and is a gap ({self.places(is_marker)}).")
        return self.with_columns(**{column: pl.when(~is_marker).then(column)})

    def unique_names(self, column: str) -> list[str]:
        names = self.names(column).cast(pl.String)
        self.refuse(~names.is_first_distinct(), column, "stands twice. Give each its own name.")
        return names.to_list()


def record(topic: str, finding: str) -> None:
    """Add to `FINDINGS`, if anyone collects them."""
    FINDINGS.get([]).append((topic, finding))


def alike_notes(vehicles: Iterable[str | None]) -> list[str]:
    """Return a note if names of vehicles differ only in case or spaces."""
    groups: dict[str, list[str]] = {}
    for name in sorted(filter(None, set(vehicles))):
        groups.setdefault(" ".join(name.casefold().split()), []).append(f'"{name}"')
    alike = listed([" and ".join(names) for names in groups.values() if names[1:]])
    note = f"Names that differ only in case or spaces count as different cars: {alike}."
    return [f"{note} If they are one car, spell them alike."] if alike else []


def are_few(bad: int, rows: int) -> bool:
    """Return whether so many bad rows are mishaps, and no sign that the file is misunderstood."""
    return bad <= max(3, rows / 10) and 2 * bad < rows


def without_bad_rows(table: Table, read: Callable[[Table], _Result]) -> _Result:
    """Call `read` without the rows that it refuses, and note them. If they are many, give up."""
    kept, causes = table, []
    while True:
        try:
            result = read(kept)
        except BadRowsError as error:
            is_bad = kept.frame[LINE].is_in(error.lines)
            rows = f"{counted(len(error.lines), 'row')} of {len(table):,} ({kept.places(is_bad)})"
            causes.append(f"Left out: {rows}. In {str(error).removeprefix(f'{table.path}, ')}")
            kept = kept.filter(~is_bad)
            if not are_few(bad := len(table) - len(kept), len(table)):
                share = f" Too many rows are faulty to leave out: {bad:,} of {len(table):,}."
                raise InputError(f"{error}{share if bad > 1 else ''}") from None
        else:
            table.notes.extend(causes)
            return result


def find_unit(table: Table, column: str, known: Collection[str]) -> str:
    """Return a column's unit from its heading, a column of units or the preamble, or else ""."""
    heading = table.headings[column]
    if unit := unit_in(heading, known):
        return unit
    cells = table.text(UNIT).str.to_lowercase()
    if units := [str(cell) for cell in cells.unique(maintain_order=True) if cell in known]:
        is_other = cells.is_in(list(known)) & (cells != units[0])
        table.copied(UNIT, "unit").refuse(is_other, "unit", f"differs from {units[0]} above it.")
        return units[0]
    remark = re.search(rf"\b{re.escape(heading)} in (\w+)", table.preamble) if heading else None
    inside = re.sub(r"(?i)(per|pro|/)[ _]?\w+", "", f"{remark[1] if remark else ''} {heading}")
    if units := [word for word in re.findall(r"[a-z]{2,}|^w\b", inside.lower()) if word in known]:
        return units[0]
    # A unit that follows a number belongs to that figure, as in "Connection: 11 kW".
    text = re.sub(r"\d[ ,]*[a-z]+", "", table.preamble.lower())
    alone = re.findall(r"(?m)(?<![\w/])([a-z]{2,5}|w)(?=[)\]]?(?:,|$))", text)
    alone += re.findall(r"\b(?:in|en|unit:|einheit:) ?([kmg]?wh?)(?![\w/])", text)
    if len(units := list(set(known).intersection(alone))) == 1 and not table.brackets(column):
        table.note(f'"{heading}" is read as {spelt(units[0])}, which stands above the table.')
        return units[0]
    return ""


def spelt(unit: str) -> str:
    """Return a lower-case unit as it is usually written: `kWh` for `kwh`."""
    return re.sub(r"(?<![a-z])[mg]?w(?=h?$)|(?<=k)w", lambda found: found[0].upper(), unit)


def read_amounts(
    table: Table, column: str, factors: Mapping[str, float], signed: bool = False
) -> pl.Series:
    """Return a column in the first unit of `factors`, with nulls if the table lacks it.

    Cells may have their own unit, as in `40%`. A negative number is refused unless `signed`.
    """
    if column not in table:
        return table.text(column).cast(pl.Float64)
    unit, stated = find_unit(table, column, factors), table.brackets(column)
    if factors and stated and not unit:
        raise InputError(
            f'{table.path}: the column for {column} is in "{stated}". Give it in one of '
            f"{', '.join(map(spelt, factors))}, and say so in brackets in its heading."
        )
    factor: float | pl.Series = factors.get(unit, 1.0)
    bare, cells = table, table.frame[column]
    if factors and cells.dtype == pl.String and cells.str.contains(r"\d ?[a-zA-Z%]+$").any():
        ending = rf"(?i)(\d)\s*({'|'.join(map(re.escape, factors))})$"
        own = cells.str.extract(ending, 2).str.to_lowercase()
        factor = own.replace_strict(factors, default=factor, return_dtype=pl.Float64)
        bare, unit = table.with_columns(**{column: cells.str.replace(ending, "$1")}), own[0] or unit
    if factors:
        record("Units", f"{column} in {spelt(unit or f'{next(iter(factors))} (assumed)')}")
    # Meters write kW and kWh with three decimals, and semicolons go with decimal commas.
    has_commas = table.separator == ";" and table.text(column).str.contains(",").all()
    numbers = read_numbers(bare, column, "," if has_commas and unit in ("kw", "kwh") else None)
    table.refuse((numbers < 0) & (not signed), column, "is negative.")
    return numbers * factor


def in_celsius(degrees: pl.Series, unit: str) -> pl.Series:
    """Convert Fahrenheit or Kelvin to °C. Any other unit is taken to be °C."""
    scale = re.sub(r"^deg(rees?)?|[\s°_]", "", unit)
    if scale in ("f", "fahrenheit"):
        return (degrees - 32) / 1.8
    return degrees - 273.15 if scale in ("k", "kelvin") else degrees


def read_flags(table: Table, column: str) -> pl.Series:
    """Return 1 for a yes or a plugged-in state, 0 for the opposite, and null for other words."""
    cells = table.text(column)
    meanings = {
        cell: meaning
        for cell in cells.unique().drop_nulls()
        for meaning, pattern in enumerate((_NO, _YES))
        if re.match(pattern, cell.strip().lower())
    }
    return cells.replace_strict(meanings, default=None, return_dtype=pl.Int8)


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
    cells = table.frame[column].str.to_lowercase().str.replace_all(r"[\s'\u2019€]", "")
    cells = cells.str.replace("−", "-", literal=True).replace(BLANKS, None)
    point, comma = cells.str.contains(_WITH_POINT), cells.str.contains(_WITH_COMMA)
    table.refuse(~point & ~comma, column, "is not a number.")

    only_point, only_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if only_point or only_comma:
        decimal_comma = only_comma > only_point
        mark, fits = ("comma", comma) if decimal_comma else ("point", point)
        table.refuse(~fits, column, f"does not use the decimal {mark}, as other rows do.")
    elif usual_mark:
        decimal_comma = usual_mark == ","
    else:
        # Every cell reads both ways, like 1.234. Only a comma-separated file settles that.
        decimal_comma = False
        unclear = cells.str.contains("[,.]" if table.separator == ";" else ",")
        cause = "may have a decimal mark or a thousands mark, and no other row tells."
        remedy = "Write it without a thousands mark, or with a fourth decimal."
        table.refuse(unclear, column, f"{cause} {remedy}")
    thousands, decimal = (".", ",") if decimal_comma else (",", ".")
    plain = cells.str.replace_all(thousands, "", literal=True)
    return plain.str.replace(decimal, ".", literal=True).cast(pl.Float64)
