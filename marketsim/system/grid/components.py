"""Read the files of PyPSA's CSV layout: components, their series, and the snapshots.

The project's table reader opens them, because PyPSA's own names no line of a bad file, and
passes over unknown buses and misspelt series with a warning.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import time
from functools import cached_property
from pathlib import Path
from typing import get_args

import numpy as np
import polars as pl

from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import EXCHANGE_CLOCK
from price_data.errors import InputError, counted, suggest
from price_data.tables.columns import DateOrder, Hints, by_name, clean_heading
from price_data.tables.file import TableFile
from price_data.tables.periods import on_the_grid
from price_data.tables.sheets import Sheet
from price_data.tables.table import LINE, Table, read_flags, read_numbers
from price_data.tables.times import Stamps, parse_stamps, to_utc
from price_data.time_units import STEP_MINUTES

_MOST = 1e12
"""Networks say "no limit" with a large number. Far beyond this one, the solver fails."""
_TOO_LARGE = f"is too large. The most is {_MOST:g}."
_OTHER_UNITS = ("kw", "gw", "kva", "gva")
_KEYS = "system.redispatch."
_MINUTE = 60_000_000
_MOST_YEARS = 100
_WEIGHTINGS = ("objective", "stores", "generators")
_ALIASES = {"snapshot": ("timestep", "name", "time"), "objective": ("weightings",)}


@dataclass(frozen=True)
class Components:
    """The active rows of one file, such as `lines.csv`. A missing file has no rows."""

    table: Table
    inactive: frozenset[str] = frozenset()

    @classmethod
    def read(cls, path: Path, required: Sequence[str], optional: Sequence[str]) -> "Components":
        if not path.exists():
            frame = pl.DataFrame(schema=dict.fromkeys([LINE, "name", *required], pl.String))
            return cls(Table(path, frame, {}, ","))
        optional = ["name", "active", *optional]
        file = TableFile(path, by_name([*required, *optional]))
        needed = required if (sheet := file.whole()).frame.height else ()
        # PyPSA takes the first column for the names, whatever its heading.
        found = file.by_name(needed, optional, {})
        if "name" not in found and any(found.get(column) == 0 for column in needed):
            raise InputError(f"{path}: the first column must hold the names. Add one.")
        table = sheet.pick({"name": 0} | found)
        for column in table.headings:
            if (unit := table.brackets(column)) in _OTHER_UNITS:
                raise InputError(f"{path}: {column} is in {unit}, but PyPSA's layout has MW.")
        names = cls(table).text("name")
        table = table.with_columns(name=pl.Series(names, dtype=pl.String).replace("", None))
        table.refuse(table.frame["name"].is_null(), "name", "needs a value.")
        table.refuse(~table.frame["name"].is_first_distinct(), "name", "is there twice.")
        is_active = pl.Series(cls(table).flags("active", default=True))
        return cls(table.filter(is_active), frozenset(table.frame["name"].filter(~is_active)))

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def names(self) -> list[str]:
        return self.text("name")

    def text(self, column: str, default: str = "") -> list[str]:
        return [clean_heading(cell or "") or default for cell in self.table.text(column)]

    def flags(self, column: str, default: bool = False) -> Bools:
        flags, is_given = read_flags(self.table, column), self.table.text(column).is_not_null()
        self.table.refuse(flags.is_null() & is_given, column, "must be True or False.")
        return flags.fill_null(int(default)).cast(bool).to_numpy()

    def numbers(
        self, column: str, default: float, low: float = -np.inf, high: float = np.inf
    ) -> Floats:
        """Return a column of numbers. An empty cell takes the default, as in PyPSA."""
        if column not in self.table:
            return np.full(len(self), float(default))
        is_infinite = np.isin(self.text(column), ["inf", "-inf"])
        self.refuse(is_infinite, column, "must be finite. Write a number.")
        numbers = read_numbers(self.table, column).fill_null(default).to_numpy()
        self.refuse((numbers < low) | (numbers > high), column, _between(low, high))
        self.refuse(np.abs(numbers) > _MOST, column, _TOO_LARGE)
        return numbers

    def rating(self, column: str) -> Floats:
        """Return the ratings. An extendable one is its set point, or else what PyPSA has built."""
        rating = self.numbers(column, 0, low=0).copy()
        is_built = self.flags(f"{column}_extendable")
        extendable = Components(self.table.filter(pl.Series(is_built)))
        built = extendable.numbers(f"{column}_opt", 0)
        fixed = extendable.numbers(f"{column}_set", np.nan, low=0)
        unfixed = np.where(built > 0, built, rating[is_built])
        rating[is_built] = np.where(np.isnan(fixed), unfixed, fixed)
        return rating

    def buses(self, column: str, known: Mapping[str, int]) -> Ints:
        names = self.text(column)
        for row, name in enumerate(names):
            if name not in known:
                hint = nearest(name, list(known)) if name else ""
                self.refuse(np.arange(len(self)) == row, column, f"is not in buses.csv.{hint}")
        return np.array([known[name] for name in names], int)

    def refuse(self, bad: Bools, column: str, cause: str) -> None:
        self.table.refuse(pl.Series(bad), column, cause)

    def series_path(self, column: str) -> Path:
        return self.table.path.with_name(f"{self.table.path.stem}-{column}.csv")

    def _open_series(self, path: Path) -> Sheet:
        is_index = ("", "snapshot", *_ALIASES["snapshot"]).__contains__
        names = {*self.names, *self.inactive}
        file = TableFile(path, {"index": [is_index], "name": [names.__contains__]})
        if len(file.headings) > 1 and not any(file.headings):
            raise file.refusal(f"no column is named after a row of {self.table.path.name}.")
        return file.whole()

    def refuse_piecewise(self, column: str) -> None:
        """Refuse a piecewise curve, which PyPSA keeps in its own file and not in the column."""
        path = self.series_path(f"{column}-pw")
        if not path.exists():
            return
        headings = self._open_series(path).headings
        if name := next((heading for heading in headings[1:] if heading in self.names), None):
            raise InputError(
                f'{path}: "{name}" has a piecewise {column}, which is not modelled. Give it one '
                f"{column} in {self.table.path.name}, or split it into a unit for each segment, "
                "and remove this file."
            )

    def has_stored_dispatch(self, snapshots: Sequence[Mapping[str, int]]) -> bool:
        """Return whether there is a series of `p_set`, and set points other than 0."""
        has_series = self.series_path("p_set").exists()
        return has_series and bool(np.nan_to_num(self.series("p_set", snapshots, np.nan)).any())

    def may_run(self, snapshots: Sequence[Mapping[str, int]]) -> Floats:
        """Return a series that is 0 where `p_set` holds a unit at 0, and otherwise 1."""
        is_held = self.series("p_set", snapshots, np.nan) == 0
        if self.has_stored_dispatch(snapshots):
            # Its zeros are results, which must not keep idle plants from redispatch.
            is_held = (is_held.all(axis=1) & (self.numbers("p_set", np.nan) == 0))[:, None]
        return np.where(is_held, 0.0, 1.0)

    def series(
        self,
        column: str,
        snapshots: Sequence[Mapping[str, int]],
        default: float,
        low: float = -np.inf,
    ) -> Floats:
        """Return values by component and snapshot, or in one column if nothing varies.

        `snapshots` is `Snapshots.labels`. Cells may be empty only if the default is NaN.
        """
        values, path = self.numbers(column, default, low)[:, None], self.series_path(column)
        if not path.exists():
            return values
        rows = {name: row for row, name in enumerate(self.names)}
        sheet = self._open_series(path)
        headings = {index: name for index, name in enumerate(sheet.headings) if index and name}
        for name in set(headings.values()) - rows.keys() - self.inactive:
            raise InputError(
                f'{path}: the column "{name}" is not in {self.table.path.name}.'
                + nearest(name, self.names)
            )
        used = {name: index for index, name in headings.items() if name in rows}
        for index, name in headings.items():
            if used.get(name, index) != index:
                raise InputError(f"{path}: two columns are called {name}. Keep one of them.")
        if not used:
            return values
        order, found = _snapshot_of_rows(sheet, snapshots), _numbers(sheet, used)
        for line, index in np.argwhere((found < low) | (np.isnan(found) & ~np.isnan(default)))[:1]:
            cause = "has no value." if np.isnan(found[line, index]) else _between(low, np.inf)
            sheet.pick({}).fail(line, f'the column "{list(used)[index]}" {cause}')
        for line, index in np.argwhere(np.abs(found) > _MOST)[:1]:
            sheet.pick({}).fail(line, f'the column "{list(used)[index]}" {_TOO_LARGE}')
        values = np.repeat(values, len(order), axis=1)
        values[np.ix_(np.array([rows[name] for name in used]), order)] = found.T
        return values


@dataclass(frozen=True)
class Snapshots:
    """A network's time steps. Those without a time are only counted, and begin with the run."""

    path: Path
    count: int = 1
    minutes: int = 60
    first: int | None = None  # in microseconds from 1970
    labels: list[dict[str, int]] = field(default_factory=lambda: [{"now": 0}, {"0": 0}])
    """Each way in which a series may name the snapshots is one mapping. The last is by time."""
    notes: tuple[str, ...] = ()
    has_period: bool = False  # whether they belong to an investment period

    def at(self, microseconds: Ints) -> Ints:
        """Return the snapshot in which each of a run's times lies, or -1."""
        if self.first is None and self.count == 1:
            return np.zeros(len(microseconds), int)
        first = microseconds[0] if self.first is None else self.first
        index = (microseconds - first) // (self.minutes * _MINUTE)
        return np.where((index >= 0) & (index < self.count), index, -1)


def read_snapshots(path: Path, timezone: str | None, date_order: DateOrder | None) -> Snapshots:
    if not path.exists():
        return Snapshots(path)
    file = TableFile(path, by_name(["snapshot", "objective"], _ALIASES))
    found = file.by_name([], ["snapshot", "period", *_WEIGHTINGS], _ALIASES)
    table = file.read({"index": 0, "snapshot": 0} | found)
    if "period" in table and table.frame["period"].n_unique() > 1:
        raise InputError(f"{path}: the network has several investment periods. Export one of them.")
    cells = table.frame["snapshot"]
    table.refuse(cells.is_null(), "snapshot", "needs a value.")
    names = (table.frame["index"], cells, map(str, range(len(table))))
    labels = [{label: row for row, label in enumerate(spelling) if label} for spelling in names]
    hours = Components(table).numbers("objective", 1, low=0)

    if cells.str.contains(r"^(now|[0-9]{1,4})$").all():
        minutes = 60 * hours[0]
        is_odd = (hours != hours[0]) | (minutes % STEP_MINUTES != 0) | (minutes == 0)
        cause = "must be the same whole number of quarter hours in all rows."
        table.refuse(pl.Series(is_odd), "objective", cause)
        cause = f"takes the snapshots beyond {_MOST_YEARS} years."
        table.refuse(pl.Series(hours.cumsum() > _MOST_YEARS * 8784), "objective", cause)
        notes = _weighting_notes(table, int(minutes))
        if len(table) > 1:
            lasts = f"Each lasts {minutes:g} minutes from `start`."
            notes = (f"The network's snapshots have no times. {lasts}", *notes)
        return Snapshots(path, len(table), int(minutes), None, labels, notes, "period" in table)

    stamps = parse_stamps(table, "snapshot", Hints("system.", None, date_order))
    labels.append({label: row for row, label in enumerate(_canonical_times(stamps))})
    times, notes = _times(table, stamps, timezone)
    starts = times.dt.epoch("us").to_numpy()
    gaps = np.diff(starts) // _MINUTE
    minutes = int(np.median(gaps)) if len(gaps) else 60
    cause = "does not follow the row before it. Snapshots must rise in equal steps, without gaps."
    table.refuse(pl.Series([False, *((gaps != minutes) | (gaps <= 0)).tolist()]), "snapshot", cause)
    notes += _weighting_notes(table, minutes)
    return Snapshots(path, len(table), minutes, int(starts[0]), labels, notes, "period" in table)


def nearest(name: str, known: Sequence[str]) -> str:
    """Return a hint at the nearest known name, or none if it would list hundreds."""
    hint = suggest(name, known)
    return f" {hint}" if known and len(hint) < 200 else ""


def _between(low: float, high: float) -> str:
    if high == np.inf:
        return f"must be at least {low:g}."
    return f"must be at most {high:g}." if low == -np.inf else f"must lie from {low:g} to {high:g}."


def _canonical_times(stamps: Stamps) -> pl.Series:
    offset = stamps.offset.dt.total_minutes().cast(pl.String).fill_null("")
    return stamps.shown.cast(pl.String) + " " + offset


def _snapshot_of_rows(sheet: Sheet, snapshots: Sequence[Mapping[str, int]]) -> Ints:
    table, count = sheet.pick({"snapshot": 0}), max(map(len, snapshots))
    if len(table) != count:
        has_file = sheet.path.with_name("snapshots.csv").exists()
        expected = f"snapshots.csv has {count}" if has_file else "there is no snapshots.csv"
        raise InputError(f"{sheet.path}: it has {counted(len(table), 'row')}, but {expected}.")
    labels = table.frame["snapshot"].str.replace(r"^([0-9]+)[.,]0$", "$1")
    pairs = [(known, labels) for known in snapshots]
    if not any(set(labels) == known.keys() for known in snapshots):
        # A spreadsheet that saves this file spells the times its own way.
        for order in get_args(DateOrder):
            stamps = parse_stamps(table, "snapshot", Hints("", None, order), lenient=True)
            pairs.append((snapshots[-1], _canonical_times(stamps)))
    known, labels = max(pairs, key=lambda pair: sum(label in pair[0] for label in pair[1]))
    is_known = labels.is_in(list(known)).fill_null(False)
    table.refuse(~is_known, "snapshot", "is not in snapshots.csv.")
    table.refuse(~labels.is_first_distinct(), "snapshot", "is there twice.")
    return np.array([known[label] for label in labels], int)


def _numbers(sheet: Sheet, columns: Mapping[str, int]) -> Floats:
    """Return the cells by line and column. Reading one column at a time would take seconds."""
    cells = sheet.frame.select(*(str(index) for index in columns.values()), LINE)
    if sheet.separator == ",":
        plain = cells.drop(LINE).cast(pl.Float64, strict=False).to_numpy()
        if np.isfinite(plain).all():
            return plain
    table = replace(sheet.pick({}), frame=cells.unpivot(index=LINE, value_name="the value"))
    return read_numbers(table, "the value").to_numpy().reshape(len(columns), -1).T


def _weighting_notes(table: Table, minutes: int) -> tuple[str, ...]:
    """Note weightings that differ from a snapshot's length, since PyPSA would go by them."""
    hours, columns = minutes / 60, Components(table)
    unused = ", ".join(name for name in _WEIGHTINGS if any(columns.numbers(name, hours) != hours))
    note = f"The snapshots' weightings are not used ({unused}): each lasts {minutes} minutes."
    return (note,) if unused else ()


def _times(table: Table, stamps: Stamps, timezone: str | None) -> tuple[pl.Series, tuple[str, ...]]:
    hints, notes = Hints(_KEYS, timezone), tuple[str, ...]()
    if not timezone and stamps.offset.has_nulls() and not table.brackets("snapshot"):
        # A run has the market's days, which a network of whole days should fill. Its clock
        # cannot change for summer, since snapshots are evenly spaced.
        first, hours = stamps.shown[0], 0
        if first.time() == time():
            hours = first.replace(tzinfo=EXCHANGE_CLOCK).utcoffset().seconds // 3600
        hints = replace(hints, timezone=f"Etc/GMT{-hours:+d}")
        clock = f"UTC+{hours}, so that they begin with a market day" if hours else "UTC"
        notes = (f"The network's snapshots are read as {clock}. {_KEYS}timezone sets the clock.",)
    return on_the_grid(table, "snapshot", to_utc(table, "snapshot", stamps, hints)), notes
