"""Files of time series: demand, availability and fuel prices.

MERGED: A file's cells as checked names and figures.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from marketsim.system.parts import Periods
from price_data.arrays import Floats, Ints
from price_data.errors import InputError, listed
from price_data.tables.reader import Aliases, find_columns, naming, open_sheet, without_footer
from price_data.tables.sheets import Sheet, clean_heading, split_heading
from price_data.tables.table import LINE, Table, no_rows, read_numbers, snake_case
from price_data.tables.times import TimeHints, read_times
from price_data.time_units import STEP_MICROSECONDS, STEP_MINUTES, STEPS_PER_HOUR

MOST = 1e9
ZONE_ALIASES = ("bidding_zone", "area", "region", "country")
_FACTORS = {
    "mw": {"mw": 1.0, "kw": 1e-3, "gw": 1e3},
    "mwh": {"mwh": 1.0, "kwh": 1e-3, "gwh": 1e3},
    "share": {"%": 0.01, "share": 1.0, "p.u.": 1.0, "pu": 1.0},
    "eur_mwh": {
        **dict.fromkeys(["eur/mwh", "€/mwh", "eur", "€"], 1.0),
        "ct/kwh": 10.0,
        "eur/kwh": 1e3,
        "€/kwh": 1e3,
    },
}


def read_rows(
    path: Path, required: Sequence[str], optional: Sequence[str], aliases: Aliases, notes: list[str]
) -> Table:
    """The named columns. The others are noted, since one may be misspelt."""
    sheet = open_sheet(path, naming(required, aliases))
    positions = find_columns(sheet, required, optional, aliases)
    table = sheet.pick(positions)
    if "time" in table:
        table = without_footer(table, required)
    elif (last := _last_row(table)) < len(table) - 1:
        notes.append(f"{path.name}: the total or remark from {table.place(last + 1)} is left out.")
        table = replace(table, frame=table.frame[: last + 1])
    check_first_row(sheet, positions[required[0]], positions["mw"])
    if not len(table):
        raise no_rows(path)
    if unused := [
        it for at, it in enumerate(sheet.headings) if it and at not in positions.values()
    ]:
        notes.append(f"{path.name}: these columns are not used: {listed(unused, 20)}.")
    return table


def check_first_row(sheet: Sheet, name: int, figure: int) -> None:
    """The table reader takes a first row without digits for units. It may just lack its figure."""
    if sheet.unit(name) and not re.search("w|€|eur|%|share|p.?u", sheet.unit(figure).lower()):
        raise InputError(
            f'{sheet.path}: the first row, "{sheet.unit(name)[:60]}", needs a number as its '
            f"{sheet.headings[figure]}."
        )


def _last_row(table: Table) -> int:
    """That is no total, and has more than one cell, unlike a source under the table."""
    filled = table.frame.drop(LINE).select(pl.sum_horizontal(pl.all().is_not_null()) > 1)
    rows = filled.to_series().arg_true()
    last: int = rows[-1] if len(rows) else len(table) - 1
    name = table.frame["name"][last] if "name" in table and last > 0 else ""
    return last - (str(name).casefold() in ("total", "sum", "summe", "gesamt"))


def key_of(name: str) -> str:
    """Names that differ only in case, spacing or how accents are stored have one key."""
    return snake_case(clean_heading(name))


def figures(
    table: Table,
    column: str,
    unit: str = "",
    default: float | Floats | None = None,
    within: tuple[float, float] = (0, MOST),
) -> Floats:
    """In `unit`, if the heading names another. Without a default, each cell needs a value."""
    if column not in table:
        return np.full(len(table), default, float)
    factors, said = _FACTORS.get(unit, {}), table.units[column].replace(" ", "")
    if factors and said and said not in factors:
        raise InputError(f"{table.path}: {column} must be in {next(iter(factors))}, not {said}.")
    numbers = read_numbers(table, column) * factors.get(said, 1.0)
    if default is None:
        table.refuse(numbers.is_null(), column, "needs a number.")
    low, high = within
    hint = ", such as 0.4 for 40 %" * (unit == "share")
    table.refuse(
        ~numbers.is_between(low, high), column, f"must lie between {low:,g} and {high:,.0f}{hint}."
    )
    values = numbers.to_numpy()
    return np.where(np.isnan(values), np.nan if default is None else default, values)


def texts(table: Table, column: str) -> list[str | None]:
    if column not in table:
        return [None] * len(table)
    filled = table.frame[column].is_not_null()
    names = iter(table.filter(filled).names(column) if filled.any() else ())
    return [next(names) if is_filled else None for is_filled in filled]


def unique_names(table: Table) -> list[str]:
    names = table.names("name").cast(pl.String)
    table.refuse(~names.is_first_distinct(), "name", "stands twice. Give each a name of its own.")
    return names.to_list()


_ALIASES = {
    "time": ["datetime", "timestamp", "utc_timestamp", "date", "snapshot", "zeit"],
    "zone": ZONE_ALIASES,
    "mw": ["demand_mw", "load_mw", "demand", "load", "demand_eom"],
    "name": ["plant", "unit", "fuel", "kind", "technology"],
    "value": ["share", "availability", "available", "factor", "eur_mwh", "price"],
}
_MONTH_QUARTERS = 31 * 24 * STEPS_PER_HOUR + STEPS_PER_HOUR


@dataclass(frozen=True)
class SeriesFile:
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


Named = dict[str, Callable[[], SeriesFile]]
"""By the key of their names. A column is read when it is asked for, since others may hold text."""


class Demand(NamedTuple):
    by_zone: dict[str, SeriesFile]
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

    def column(heading: str, its_unit: str) -> SeriesFile:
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


def ready(series: dict[str, SeriesFile]) -> Named:
    return {key_of(name): partial(series.__getitem__, name) for name in series}


def _by_name(table: Table, column: str, hints: TimeHints, values: Floats) -> dict[str, SeriesFile]:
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
            found[name] = SeriesFile(table.path, name, np.empty(0, int), its)
        else:
            found[name] = _series(table.filter(rows), name, quarters[rows.to_numpy()], its)
    return found


def _quarters(table: Table, hints: TimeHints, names: pl.Series | None = None) -> Ints:
    times = read_times(table, pl.DataFrame() if names is None else names.to_frame(), hints)
    return np.asarray(times.dt.epoch("us").to_numpy() // STEP_MICROSECONDS)


def _series(table: Table, name: str, quarters: Ints, values: Floats) -> SeriesFile:
    """An empty cell is a gap. A row may stand twice if it says the same."""
    order = np.argsort(quarters, kind="stable")
    order = order[~np.isnan(values[order])]
    if not len(order):
        raise InputError(f"{table.path}: every cell of {name} is empty.")
    repeats = np.diff(quarters[order], prepend=-1) == 0
    if (differs := repeats & (np.diff(values[order], prepend=0) != 0)).any():
        table.fail(order[differs.argmax()], f"{name} has another value at this time already.")
    return SeriesFile(table.path, name, quarters[order[~repeats]], values[order[~repeats]])
