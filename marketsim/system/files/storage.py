"""Read a system's stationary storage, and its hydro reservoirs with their inflow."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from marketsim.system.files.cells import ZONE_ALIASES, figures, key_of, texts
from marketsim.system.files.units import (
    EXPANSION,
    NamedSeries,
    capacities,
    expansions_of,
    kinds_of,
)
from marketsim.system.files.zones import Zones
from marketsim.system.parts import POWER, Battery, Expansion, Periods
from marketsim.system.sizes import check_series
from price_data.arrays import Floats
from price_data.errors import InputError, listed, suggest
from price_data.tables.columns import by_name
from price_data.tables.file import read_table
from price_data.tables.table import Table

_PUMP_EFFICIENCY = 0.75
_APART = {
    "charge": ("invest_charge_eur_mw_year", "max_charge_mw"),
    "capacity": ("invest_eur_mwh_year", "max_mwh"),
}
"""The columns of the cost and the limit for the parts that can be built apart from `mw`."""
_LEVELS = ("min_soc", "max_soc", "initial_soc", "final_soc")
_STORAGE_OPTIONAL = (
    *("zone", "kind", "bus", "mwh", "hours", "charge_mw", "efficiency"),
    *("charge_efficiency", "discharge_efficiency", "charge_eur_mwh", "discharge_eur_mwh"),
    *(*_LEVELS, *EXPANSION, *_APART["charge"], *_APART["capacity"]),
)
_STORAGE_ALIASES = {
    "name": ["unit"],
    "zone": ZONE_ALIASES,
    "kind": ["technology", "type", "carrier"],
    "mw": ["discharge_mw", "power_mw", "max_power_discharge", "p_nom"],
    "mwh": ["capacity_mwh", "energy_mwh", "capacity"],
    "hours": ["max_hours"],
    "charge_mw": ["max_power_charge"],
    "charge_efficiency": ["efficiency_charge", "efficiency_store"],
    "discharge_efficiency": ["efficiency_discharge", "efficiency_dispatch"],
    "charge_eur_mwh": ["additional_cost_charge"],
    "discharge_eur_mwh": ["eur_mwh", "additional_cost_discharge"],
}
_RESERVOIR_OPTIONAL = ("zone", "kind", "bus", "pump_mw", "efficiency", *_LEVELS)
_RESERVOIR_ALIASES = {
    "name": ["unit", "reservoir", "plant"],
    "zone": ZONE_ALIASES,
    "mw": ["turbine_mw", *_STORAGE_ALIASES["mw"]],
    "mwh": ["gwh", *_STORAGE_ALIASES["mwh"]],
    "pump_mw": ["pump", "pumps_mw", "pumping_mw"],
    "efficiency": ["pump_efficiency"],
}
STORAGE = {
    **by_name(["name", "mw"], _STORAGE_ALIASES),
    "size": ["(capacity|energy)?mwh|(max)?hours|maxsoc|investeurmwhyear"],
}
RESERVOIRS = by_name(["name", "mw", "mwh", "pump_mw"], _RESERVOIR_ALIASES)
"""The columns by which each of the two tables can be recognised."""


def open_storage(path: Path, notes: list[str]) -> Table:
    table = read_table(path, ["name", "mw"], _STORAGE_OPTIONAL, _STORAGE_ALIASES)
    notes += table.named_notes
    return table


def open_reservoirs(path: Path, notes: list[str]) -> Table:
    table = read_table(path, ["name", "mw", "mwh"], _RESERVOIR_OPTIONAL, _RESERVOIR_ALIASES)
    notes += table.named_notes
    return table


def read_storage(
    path: Path, zones: Zones, periods: Periods, year: int, notes: list[str]
) -> tuple[Battery, ...]:
    """Read stationary storage. A part whose size is chosen is described for one MW or MWh."""
    table = open_storage(path, notes)
    mw, stands = capacities(table, year, notes)
    hours = figures(table, "hours", default=np.nan)
    given = {
        "charge": figures(table, "charge_mw", "mw", np.nan),
        "capacity": figures(table, "mwh", "mwh", np.nan),
    }
    per_mw = {"charge": np.ones(len(mw)), "capacity": hours}
    sizes = {part: np.where(np.isnan(it), per_mw[part] * mw, it) for part, it in given.items()}
    choices = {POWER: expansions_of(table, mw * stands)} | {
        part: expansions_of(table, np.nan_to_num(sizes[part]) * stands, columns)
        for part, columns in _APART.items()
    }
    batteries = []
    for row, unit in enumerate(_units(table, zones, periods, "storage")):
        chosen = {part: it for part, by_row in choices.items() if (it := by_row[row])}
        factors = {POWER: mw[row], **{part: size[row] for part, size in sizes.items()}}
        if chosen.keys() - {POWER}:
            # A part without a cost keeps the size that it is given, or else follows the power.
            stated = [POWER, *(part for part in _APART if not np.isnan(given[part][row]))]
            for part in stated:
                size = factors[part] * stands[row]
                chosen.setdefault(part, Expansion(size, size, 0))
            factors = {part: 1 if part in chosen else per_mw[part][row] for part in factors}
        elif chosen and mw[row]:
            factors = {part: size / mw[row] for part, size in factors.items()}
        elif chosen:
            factors = {POWER: 1, **{part: ratio[row] for part, ratio in per_mw.items()}}
        else:
            factors = {part: size * stands[row] for part, size in factors.items()}
        if np.isnan(factors["capacity"]):
            table.fail(row, "the storage has no size. Give mwh, or hours if its mw is 0.")
        unit = replace(unit.scaled(**factors), expansions=chosen)
        batteries.append(unit if "capacity" in chosen else _with_given_start(unit))
    return _check_ends(table, batteries, periods)


def read_reservoirs(
    path: Path, inflow: NamedSeries, zones: Zones, notes: list[str]
) -> tuple[Battery, ...]:
    """Read reservoirs. Water counts as the electricity that it gives, so only pumps have losses."""
    table, periods = open_reservoirs(path, notes), inflow.periods
    names = table.unique_names("name")
    for key in (key for key in inflow.series if key not in set(map(key_of, names))):
        series = inflow.series[key]()
        raise InputError(
            f'{series.path}, {series.place(0)}: "{series.name[:60]}" is no reservoir of '
            f"{path.name}. {suggest(series.name, names)}"
        )
    mw, mwh = figures(table, "mw", "mw"), figures(table, "mwh", "mwh")
    pump_mw = figures(table, "pump_mw", "mw", 0)
    efficiency = figures(table, "efficiency", "share", np.nan, (0.01, 1))
    if (np.isnan(efficiency) & (pump_mw > 0)).any():
        notes.append(
            f"{path.name}: pumped water gives back {100 * _PUMP_EFFICIENCY:g} % of its "
            "electricity, where the column efficiency does not say otherwise."
        )
    reservoirs = []
    for row, unit in enumerate(_units(table, zones, periods, "reservoir")):
        inflow_mw = inflow.first(unit.name)
        reservoir = replace(
            unit.scaled(mw[row], pump_mw[row], mwh[row]),
            inflow_mwh=np.zeros(periods.count) if inflow_mw is None else inflow_mw * periods.hours,
            charge_efficiency=np.nan_to_num(efficiency[row], nan=_PUMP_EFFICIENCY),
            discharge_efficiency=1.0,
        )
        reservoirs.append(reservoir)
    if dry := [name for name in names if key_of(name) not in inflow.series]:
        notes.append(f"There is no inflow for {listed(dry)}. system.inflow names its file.")
    return _check_ends(table, reservoirs, periods)


def _check_ends(table: Table, units: list[Battery], periods: Periods) -> tuple[Battery, ...]:
    """Return the units, unless the run is too short for one to reach its `final_soc`."""
    for row, unit in enumerate(units):
        if unit.floor_mwh[-1] > unit.highest_end_mwh(periods) * (1 + 1e-12):
            table.fail(row, "the run is too short to fill up from initial_soc to final_soc.")
    return tuple(units)


def _units(table: Table, zones: Zones, periods: Periods, kind: str) -> list[Battery]:
    """Return each row as a battery of 1 MW each way and 1 MWh, with its losses, costs and levels.

    Without `initial_soc` and `final_soc`, its first stock is left to the dispatch.
    """
    check_series(table.path, len(table), "storage units", periods)
    one_way = np.sqrt(figures(table, "efficiency", "share", 1, (0.01, 1)))
    constants: dict[str, Floats] = {}
    for way in ("charge", "discharge"):
        efficiency, cost = f"{way}_efficiency", f"{way}_eur_mwh"
        constants[efficiency] = figures(table, efficiency, "share", one_way, (0.1, 1))
        constants[cost] = figures(table, cost, "eur_mwh", 0)
    low, high, start, end = (
        figures(table, column, "share", default, (0, 1))
        for column, default in zip(_LEVELS, (0, 1, np.nan, np.nan), strict=True)
    )
    is_open = np.isnan(start) & np.isnan(end)
    start = np.where(np.isnan(start), (low + high) / 2, start)
    end = np.where(is_open, low, np.where(np.isnan(end), start, end))
    for column, level in (("initial_soc", start), ("final_soc", end)):
        if (is_outside := (level < low) | (level > high)).any():
            table.fail(int(is_outside.argmax()), f"{column} must lie between min_soc and max_soc.")
    rows = table.unique_names("name"), kinds_of(table), zones.of_rows(table), texts(table, "bus")
    always = np.ones(periods.count)
    return [
        Battery(
            name=name,
            kind=own_kind or kind,
            zone=zone,
            charge_mw=always,
            discharge_mw=always,
            floor_mwh=np.append(always[1:] * low[row], end[row]),
            ceiling_mwh=high[row] * always,
            drain_mwh=0 * always,
            start_mwh=start[row],
            chooses_start=bool(is_open[row]),
            bus=bus,
            **{key: values[row] for key, values in constants.items()},
        )
        for row, (name, own_kind, zone, bus) in enumerate(zip(*rows, strict=True))
    ]


def _with_given_start(unit: Battery) -> Battery:
    return unit.starting_at(unit.start_mwh) if unit.chooses_start else unit
