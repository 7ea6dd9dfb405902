"""Read the time series of a system: demand, availability and fuel prices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from marketsim.system.files.cells import (
    MOST,
    ZONE_ALIASES,
    check_first_row,
    figures,
    key_of,
    read_rows,
)
from marketsim.system.parts import Periods
from price_data.arrays import Floats, Ints
from price_data.errors import InputError
from price_data.tables.reader import find_columns, heading_finder, open_sheet, without_footer
from price_data.tables.sheets import split_heading
from price_data.tables.table import Table
from price_data.tables.times import TimeHints, read_times
from price_data.time_units import STEP_MICROSECONDS, STEP_MINUTES, STEPS_PER_HOUR

_ALIASES = {
    "time": ["datetime", "timestamp", "utc_timestamp", "date", "snapshot", "zeit"],
    "zone": ZONE_ALIASES,
    "mw": ["demand_mw", "load_mw", "demand", "load", "demand_eom"],
    "name": ["plant", "unit", "fuel", "kind", "technology"],
    "value": ["share", "availability", "available", "factor", "eur_mwh", "price"],
}
_MONTH_QUARTERS = 31 * 24 * STEPS_PER_HOUR + STEPS_PER_HOUR


@dataclass(frozen=True)
class FileSeries:
    """One time series as its file has it, in steps of any length."""

    path: Path
    name: str
    quarters: Ints  # each row's start in quarter hours from 1970, sorted; empty for a constant
    values: Floats

    @property
    def length(self) -> int:
        """The length of a row in quarter hours."""
        return int(np.diff(self.quarters).min()) if len(self.quarters) > 1 else STEPS_PER_HOUR

    def on(self, periods: Periods, fills_forward: bool = False) -> Floats:
        """Return each period's mean. With `fills_forward`, a value holds for up to a month."""
        if not len(self.quarters):
            return np.full(periods.count, self.values[0])
        first = int(periods.start.timestamp()) // (60 * STEP_MINUTES)
        wanted = first + np.arange(periods.count * periods.quarters)
        rows = np.searchsorted(self.quarters, wanted, side="right") - 1
        lasts: float = self.length
        if lasts >= 23 * STEPS_PER_HOUR:  # Days and months of the calendar differ in length.
            lasts += 2 * STEPS_PER_HOUR
        if fills_forward:
            lasts = max(lasts * 1.1, _MONTH_QUARTERS) if len(self.quarters) > 1 else np.inf
        if (is_missing := (rows < 0) | (wanted - self.quarters[rows] >= lasts)).any():
            when = Periods(periods.start, STEP_MINUTES, 0).label(int(is_missing.argmax()))
            raise InputError(
                f"{self.path}: there is no value for {self.name} at {when}. Add it, or change "
                "start and end."
            )
        return np.asarray(self.values[rows].reshape(periods.count, -1).mean(axis=1))


SeriesByName = dict[str, Callable[[], FileSeries]]
"""These are series by `key_of` their names. Each is read on demand, as others may hold text."""


def read_demand(
    path: Path, hints: TimeHints, notes: list[str]
) -> tuple[dict[str, FileSeries], bool]:
    """Return the MW by zone (under "" if the file names none), and whether they are synthetic."""
    table = read_rows(path, ["time", "mw"], ["zone", "origin"], _ALIASES, notes)
    is_synthetic = "origin" in table and "synthetic" in table.frame["origin"].cast(pl.String)
    mw = figures(table, "mw", "mw", np.nan, (-MOST, MOST))
    if "zone" not in table:
        return {"": _series(table, "the demand", _quarters(table, hints), mw)}, is_synthetic
    return _by_name(table, "zone", hints, mw), is_synthetic


def read_named(
    path: Path, hints: TimeHints, unit: str, within: tuple[float, float]
) -> SeriesByName:
    """Read a column for each name, or a row for each name and time. A constant needs no time."""
    sheet = open_sheet(path, heading_finder(["time", "name", "value"], _ALIASES))
    found = find_columns(sheet, [], ["time", "name", "value"], _ALIASES)
    if {"name", "value"} <= found.keys():
        check_first_row(sheet, found["name"], found["value"])
        table = without_footer(sheet.pick(found), ["name", "value"]).not_empty()
        series = _by_name(table, "name", hints, figures(table, "value", unit, np.nan, within))
        return {key_of(name): partial(series.__getitem__, name) for name in series}
    time = find_columns(sheet, ["time"], aliases=_ALIASES)["time"]
    columns: dict[str, int] = {}
    for position, heading in enumerate(sheet.headings):
        if heading and position != time and columns.setdefault(heading, position) != position:
            raise InputError(f"{path}: two columns are called {heading}. Keep one of them.")
    table = without_footer(sheet.pick({"time": time, **columns}), ["time", *columns]).not_empty()
    quarters = _quarters(table, hints)

    def column(heading: str, column_unit: str) -> FileSeries:
        values = figures(table, heading, column_unit, np.nan, within)
        return _series(table, heading, quarters, values)

    named: SeriesByName = {}
    for heading in columns:
        # Brackets may hold a unit, or be part of a plant's name.
        name, brackets = split_heading(heading)
        has_unit = "%" in brackets or "/" in brackets
        column_unit = unit if has_unit and name != "co2" else ""
        named[name if has_unit else key_of(heading)] = partial(column, heading, column_unit)
    if not named:
        raise InputError(f"{path}: the table has only times. Add a column for each series.")
    return named


def _by_name(table: Table, column: str, hints: TimeHints, values: Floats) -> dict[str, FileSeries]:
    names = table.names(column).cast(pl.String)
    first: dict[str, str] = {}  # The first spelling of a name stands for all.
    spelt = {
        name: first.setdefault(key_of(name), name) for name in names.unique(maintain_order=True)
    }
    names = names.replace(spelt)
    quarters = _quarters(table, hints, names) if "time" in table else None
    if quarters is None:
        table.refuse(~names.is_first_distinct(), column, "stands twice, and there is no time.")
        table.refuse(pl.Series(np.isnan(values)), "value", "needs a number.")
    by_name = {}
    for name in names.unique(maintain_order=True):
        rows = names == name
        own = values[rows.to_numpy()]
        if quarters is None:
            by_name[name] = FileSeries(table.path, name, np.empty(0, int), own)
        else:
            by_name[name] = _series(table.filter(rows), name, quarters[rows.to_numpy()], own)
    return by_name


def _quarters(table: Table, hints: TimeHints, names: pl.Series | None = None) -> Ints:
    times = read_times(table, pl.DataFrame() if names is None else names.to_frame(), hints)
    return np.asarray(times.dt.epoch("us").to_numpy() // STEP_MICROSECONDS)


def _series(table: Table, name: str, quarters: Ints, values: Floats) -> FileSeries:
    """Return the rows in order of time. An empty cell is a gap, and equal rows may repeat."""
    order = np.argsort(quarters, kind="stable")
    order = order[~np.isnan(values[order])]
    if not len(order):
        raise InputError(f"{table.path}: every cell of {name} is empty.")
    repeats = np.diff(quarters[order], prepend=-1) == 0
    if (differs := repeats & (np.diff(values[order], prepend=0) != 0)).any():
        table.fail(order[differs.argmax()], f"{name} has another value at this time already.")
    return FileSeries(table.path, name, quarters[order[~repeats]], values[order[~repeats]])
