"""Read the time series of a system: demand, availability, fuel prices and inflow."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from marketsim.system.files.cells import MOST, PRICE_LIMITS, ZONE_ALIASES, figures, key_of
from marketsim.system.parts import Periods
from price_data.arrays import Floats
from price_data.errors import InputError
from price_data.tables.columns import Hints, by_name, split_heading
from price_data.tables.file import TableFile
from price_data.tables.series import FileSeries, read_quarters, series_of
from price_data.tables.shapes import TIMES
from price_data.tables.table import Table
from price_data.time_units import STEP_MINUTES

ALIASES = {
    "zone": ZONE_ALIASES,
    "mw": ["demand_mw", "load_mw", "demand", "load", "demand_eom", "demand_kw", "load_kw", "kw"],
    "name": ["plant", "unit", "fuel", "kind", "technology"],
    "value": ["share", "availability", "available", "factor", "eur_mwh", "price"],
}
INFLOW_ALIASES = {
    "name": ["reservoir", "plant", "unit"],
    "value": ["mw", "gw", "kw", "inflow", "inflow_mw", "inflow_gw"],
}
NAMED_SERIES: dict[str, tuple[str, tuple[float, float]]] = {
    "availability": ("share", (0, 1)),
    "fuels": ("eur_mwh", PRICE_LIMITS),
    "inflow": ("mw", (0, MOST)),
}
"""The unit and the limits of each kind of file that `read_named` reads."""

SeriesByName = dict[str, Callable[[], FileSeries]]
"""These are series by `key_of` their names. Each is read on demand, as others may hold text."""


def read_demand(path: Path, hints: Hints, notes: list[str]) -> tuple[dict[str, FileSeries], bool]:
    """Return the MW by zone (under "" if the file names none), and whether they are synthetic."""
    file = TableFile(path, {**TIMES, **by_name(["mw", "zone"], ALIASES)}, hints=hints)
    positions = file.time_columns("mw") | file.by_name(["mw"], ["zone", "origin"], ALIASES)
    table = file.read(positions)
    file.note_unused(positions.values())
    is_synthetic = "origin" in table and "synthetic" in table.frame["origin"].cast(pl.String)
    mw = figures(table, "mw", "mw", np.nan, (-MOST, MOST))
    if "zone" in table:
        series = _by_name(table, "zone", hints, mw)
    else:
        series = {"": series_of(table, "the demand", read_quarters(table, hints), mw)}
    notes += table.named_notes
    return series, is_synthetic


def read_named(path: Path, hints: Hints, kind: str, notes: list[str]) -> SeriesByName:
    """Read a column for each name, or a row for each name and time. A constant needs no time."""
    unit, within = NAMED_SERIES[kind]
    aliases = INFLOW_ALIASES if kind == "inflow" else ALIASES
    file = TableFile(path, {**TIMES, **by_name(["name", "value"], aliases)}, hints=hints)
    if len(found := file.by_name([], ["name", "value"], aliases)) == 2:
        table = file.read(found | (file.time_columns() if file.match(TIMES) else {}))
        series = _by_name(table, "name", hints, figures(table, "value", unit, np.nan, within))
        notes += table.named_notes
        return {key_of(name): partial(series.__getitem__, name) for name in series}
    times = file.time_columns()
    columns = {it: at for at, it in enumerate(file.headings) if it and at not in times.values()}
    if twice := [it for it in columns if file.headings.count(it) > 1]:
        raise InputError(f"{path}: two columns are called {twice[0]}. Keep one of them.")
    table = file.read(times | {f"column {it}": at for it, at in columns.items()})
    quarters = read_quarters(table, hints)
    notes += table.named_notes

    def column(heading: str, column_unit: str, has_unit: bool) -> FileSeries:
        own = table.copied(f"column {heading}", heading)
        own = own if has_unit else replace(own, headings={heading: ""})
        return series_of(
            table, heading, quarters, figures(own, heading, column_unit, np.nan, within)
        )

    named: SeriesByName = {}
    for heading in columns:
        # Brackets may hold a unit, or be part of a plant's name.
        name, brackets = split_heading(heading)
        has_unit = "%" in brackets or "/" in brackets or brackets.lower() in ("kw", "mw", "gw")
        read = partial(column, heading, "" if name == "co2" else unit, has_unit)
        named[name if has_unit else key_of(heading)] = read
    if not named:
        raise InputError(f"{path}: the table has only times. Add a column for each series.")
    return named


def _by_name(table: Table, column: str, hints: Hints, values: Floats) -> dict[str, FileSeries]:
    names = table.names(column).cast(pl.String)
    first: dict[str, str] = {}  # The first spelling of a name stands for all.
    distinct = names.unique(maintain_order=True)
    names = names.replace({name: first.setdefault(key_of(name), name) for name in distinct})
    quarters = read_quarters(table, hints, names) if "time" in table or "end" in table else None
    if quarters is None:
        table.refuse(~names.is_first_distinct(), column, "stands twice, and there is no time.")
        table.refuse(pl.Series(np.isnan(values)), "value", "needs a number.")
    by_name = {}
    for name in names.unique(maintain_order=True):
        rows = names == name
        own = values[rows.to_numpy()]
        if quarters is None:
            place = table.filter(rows).place
            by_name[name] = FileSeries(table.path, name, np.empty(0, int), own, place)
        else:
            by_name[name] = series_of(table.filter(rows), name, quarters[rows.to_numpy()], own)
    return by_name


def period_means(series: FileSeries, periods: Periods, fills_forward: bool = False) -> Floats:
    """Return each period's mean, and refuse a gap."""
    first = int(periods.start.timestamp()) // (60 * STEP_MINUTES)
    values = series.at(first + np.arange(periods.count * periods.quarters), fills_forward)
    if (is_missing := np.isnan(values)).any():
        quarter = int(is_missing.argmax())
        when = Periods(periods.start, STEP_MINUTES, 0).label(quarter)
        before = int(np.searchsorted(series.quarters, first + quarter)) - 1
        raise InputError(
            f"{series.path}, {series.place(max(before, 0))}: there is no value for {series.name} "
            f"at {when}, {'before' if before < 0 else 'after'} this one. Add it, or change start "
            "and end."
        )
    return np.asarray(values.reshape(periods.count, -1).mean(axis=1))
