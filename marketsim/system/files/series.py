"""Files of time series: demand, availability and fuel prices."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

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
from price_data.sheet import split_heading
from price_data.stamps import TimeHints
from price_data.table import Table, no_rows
from price_data.table_reader import find_columns, naming, open_sheet, without_footer
from price_data.table_times import read_times
from price_data.timegrid import STEP_MICROSECONDS, STEP_MINUTES, STEPS_PER_HOUR

_ALIASES = {
    "time": ["datetime", "timestamp", "utc_timestamp", "date", "snapshot", "zeit"],
    "zone": ZONE_ALIASES,
    "mw": ["demand_mw", "load_mw", "demand", "load", "demand_eom"],
    "name": ["plant", "unit", "fuel", "kind", "technology"],
    "value": ["share", "availability", "available", "factor", "eur_mwh", "price"],
}
_MONTH_QUARTERS = 31 * 24 * STEPS_PER_HOUR + STEPS_PER_HOUR


@dataclass(frozen=True)
class Series:
    path: Path
    name: str
    quarters: Ints
    """When each row begins, counted from 1970, in order. Empty for a constant."""
    values: Floats

    @property
    def length(self) -> int:
        """Of a row, in quarter hours."""
        return int(np.diff(self.quarters).min()) if len(self.quarters) > 1 else STEPS_PER_HOUR

    def on(self, periods: Periods, holds: bool = False) -> Floats:
        """The mean of each period. A value that `holds` does so until the next row."""
        if not len(self.quarters):
            return np.full(periods.count, self.values[0])
        first = int(periods.start.timestamp()) // (60 * STEP_MINUTES)
        wanted = first + np.arange(periods.count * periods.quarters)
        rows = np.searchsorted(self.quarters, wanted, side="right") - 1
        # Rows of a day or longer follow the calendar, whose days and months differ in length.
        length = self.length + STEPS_PER_HOUR * (self.length >= 23 * STEPS_PER_HOUR) * 2
        age = wanted - self.quarters[rows]
        lacks = (rows < 0) | (age >= (max(length * 1.1, _MONTH_QUARTERS) if holds else length))
        if holds and len(self.quarters) == 1:
            lacks = rows < 0
        if lacks.any():
            when = Periods(periods.start, STEP_MINUTES, 0).label(int(lacks.argmax()))
            raise InputError(
                f"{self.path}: there is no value for {self.name} at {when}. Add it, or change "
                "start and end."
            )
        return np.asarray(self.values[rows].reshape(periods.count, -1).mean(axis=1))


Named = dict[str, Callable[[], Series]]
"""By the key of their names. A column is read when it is asked for, since others may hold text."""


class Demand(NamedTuple):
    by_zone: dict[str, Series]
    """Under an empty name if the file names no zone."""
    is_synthetic: bool


def moment_of(quarter: int) -> datetime:
    return datetime.fromtimestamp(int(quarter) * 60 * STEP_MINUTES, UTC)


def read_demand(path: Path, hints: TimeHints, notes: list[str]) -> Demand:
    table = read_rows(path, ["time", "mw"], ["zone", "origin"], _ALIASES, notes)
    is_synthetic = "origin" in table and "synthetic" in table.frame["origin"].cast(pl.String)
    mw = figures(table, "mw", "mw", np.nan, (-MOST, MOST))
    if "zone" not in table:
        return Demand({"": _series(table, "the demand", _quarters(table, hints), mw)}, is_synthetic)
    return Demand(_by_name(table, "zone", hints, mw), is_synthetic)


def read_named(path: Path, hints: TimeHints, unit: str, within: tuple[float, float]) -> Named:
    """From a column for each name, or a row for each name and time. A constant needs no time."""
    sheet = open_sheet(path, naming(["time", "name", "value"], _ALIASES))
    found = find_columns(sheet, [], ["time", "name", "value"], _ALIASES)
    if {"name", "value"} <= found.keys():
        check_first_row(sheet, found["name"], found["value"])
        table = without_footer(sheet.pick(found), ["name", "value"])
        if not len(table):
            raise no_rows(path)
        return ready(_by_name(table, "name", hints, figures(table, "value", unit, np.nan, within)))
    time = find_columns(sheet, ["time"], aliases=_ALIASES)["time"]
    columns: dict[str, int] = {}
    for at, heading in enumerate(sheet.headings):
        if heading and at != time and columns.setdefault(heading, at) != at:
            raise InputError(f"{path}: two columns are called {heading}. Keep one of them.")
    table = without_footer(sheet.pick({"time": time, **columns}), ["time", *columns])
    if not len(table):
        raise no_rows(path)
    quarters = _quarters(table, hints)

    def column(heading: str, its_unit: str) -> Series:
        return _series(table, heading, quarters, figures(table, heading, its_unit, np.nan, within))

    named: Named = {}
    for heading in columns:
        # Brackets may hold a unit, or be part of a plant's name.
        name, said = split_heading(heading)
        has_unit = "%" in said or "/" in said
        its_unit = unit if has_unit and name != "co2" else ""
        named[name if has_unit else key_of(heading)] = partial(column, heading, its_unit)
    if not named:
        raise InputError(f"{path}: the table has only times. Add a column for each series.")
    return named


def ready(series: dict[str, Series]) -> Named:
    return {key_of(name): partial(series.__getitem__, name) for name in series}


def _by_name(table: Table, column: str, hints: TimeHints, values: Floats) -> dict[str, Series]:
    names = table.names(column).cast(pl.String)
    first: dict[str, str] = {}  # spelling of each name
    spelt = {it: first.setdefault(key_of(it), it) for it in names.unique(maintain_order=True)}
    names = names.replace(spelt)
    quarters = _quarters(table, hints, names) if "time" in table else None
    if quarters is None:
        table.refuse(~names.is_first_distinct(), column, "stands twice, and there is no time.")
        table.refuse(pl.Series(np.isnan(values)), "value", "needs a number.")
    found = {}
    for name in names.unique(maintain_order=True):
        rows = names == name
        its = values[rows.to_numpy()]
        if quarters is None:
            found[name] = Series(table.path, name, np.empty(0, int), its)
        else:
            found[name] = _series(table.filter(rows), name, quarters[rows.to_numpy()], its)
    return found


def _quarters(table: Table, hints: TimeHints, names: pl.Series | None = None) -> Ints:
    times = read_times(table, pl.DataFrame() if names is None else names.to_frame(), hints)
    return np.asarray(times.dt.epoch("us").to_numpy() // STEP_MICROSECONDS)


def _series(table: Table, name: str, quarters: Ints, values: Floats) -> Series:
    """An empty cell is a gap. A row may stand twice if it says the same."""
    order = np.argsort(quarters, kind="stable")
    order = order[~np.isnan(values[order])]
    if not len(order):
        raise InputError(f"{table.path}: every cell of {name} is empty.")
    repeats = np.diff(quarters[order], prepend=-1) == 0
    if (differs := repeats & (np.diff(values[order], prepend=0) != 0)).any():
        table.fail(order[differs.argmax()], f"{name} has another value at this time already.")
    return Series(table.path, name, quarters[order[~repeats]], values[order[~repeats]])
