"""Read a system's plants, with their costs and availability, and what may be built or retired."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from marketsim.system.files.cells import MOST, PRICE_LIMITS, ZONE_ALIASES, figures, key_of, texts
from marketsim.system.files.series import SeriesByName, period_means
from marketsim.system.files.zones import Zones
from marketsim.system.parts import RESERVED_KINDS, Cycling, Expansion, Periods, Plant
from price_data.arrays import Floats
from price_data.errors import InputError, counted, listed, suggest
from price_data.tables.columns import by_name
from price_data.tables.file import read_table
from price_data.tables.table import Table, read_flags

EXPANSION = ("invest_eur_mw_year", "max_mw", "retire_year")
_CYCLING = ("min_load", "start_eur_mw", "part_load_eur_mwh", "start_hours")
_ASSUME_CYCLING = ("min_power", "hot_start_cost", "min_down_time")
_PLANT_OPTIONAL = (
    *("zone", "kind", "bus", "eur_mwh", "fuel", "efficiency", "emissions", "co2_t_mwh"),
    *("renewable", "fixed_eur_mw_year", *_CYCLING, *EXPANSION),
)
_PLANT_ALIASES = {
    "name": ["plant", "unit"],
    "zone": ZONE_ALIASES,
    "kind": ["technology", "type", "carrier"],
    "mw": ["capacity_mw", "capacity", "max_power", "p_nom"],
    "eur_mwh": ["marginal_cost", "cost", "additional_cost"],
    "fuel": ["fuel_type"],
    "emissions": ["emission_factor"],
}
_RENEWABLE = re.compile(r"wind|solar|(?<![a-z])pv|photovolt|hydro(?!gen)|river|renewable|water")
_WEATHER = re.compile("wind|solar", re.IGNORECASE)
_FREE_FUELS = ("renewable", "wind", "solar", "sun", "water", "hydro", "none")
PLANTS = by_name(["name", "mw"], _PLANT_ALIASES)
"""The columns by which a table of plants can be recognised."""


@dataclass
class NamedSeries:
    """The series of one file. Each is laid on the periods when it is first asked for."""

    path: Path
    series: SeriesByName
    periods: Periods
    fills_forward: bool
    used: dict[str, Floats] = field(default_factory=dict)

    def first(self, *names: str | None) -> Floats | None:
        """Return the series of the first of these names that the file has, or None."""
        for key in (key_of(name) for name in names if name):
            if key in self.series:
                if key not in self.used:
                    self.used[key] = period_means(
                        self.series[key](), self.periods, self.fills_forward
                    )
                return self.used[key]
        return None


def open_plants(path: Path, cycling: bool | None, notes: list[str]) -> Table:
    optional = (*_PLANT_OPTIONAL, *(_ASSUME_CYCLING if cycling else ()))
    table = read_table(path, ["name", "mw"], optional, _PLANT_ALIASES)
    notes += table.named_notes
    if "eur_mwh" not in table and "fuel" not in table:
        raise InputError(
            f"{path}: there is no column eur_mwh or fuel, so the plants have no cost. Add eur_mwh, "
            "or fuel, efficiency and emissions."
        )
    return table


def plants_of(
    table: Table,
    zones: Zones,
    availability: NamedSeries,
    fuels: NamedSeries,
    cycling: bool | None,
    year: int,
    notes: list[str],
) -> tuple[Plant, ...]:
    """Return a plant for each row, with the availability of its name, or else of its kind."""
    names, fuel = table.unique_names("name"), texts(table, "fuel")
    mw, stands = capacities(table, year, notes)
    kinds = [kind or burns or "plant" for kind, burns in zip(kinds_of(table), fuel, strict=True)]
    eur_mwh, co2_t_mwh = _costs(table, fuel, fuels, notes)
    flags = read_flags(table, "renewable")
    is_unclear = flags.is_null() & table.text("renewable").is_not_null()
    table.refuse(is_unclear, "renewable", "must be yes or no.")
    if cycling is None:
        cycling = any(column in table for column in _CYCLING)
    cyclings = _cyclings(table, mw) if cycling else [None] * len(table)
    expansions, buses = expansions_of(table, mw * stands), texts(table, "bus")
    plants, always = [], np.ones(fuels.periods.count)
    for row, zone in enumerate(zones.of_rows(table)):
        name, kind = names[row], kinds[row]
        available = availability.first(name, f"{zones.names[zone]} {kind}", kind)
        words = f"{kind} {fuel[row]} {name if kind == 'plant' else ''}".lower()
        seems_renewable = available is not None and not co2_t_mwh[row] and _RENEWABLE.search(words)
        plant = Plant(
            name=name,
            kind=kind,
            zone=zone,
            mw=mw[row] * stands[row],
            available=always if available is None else available,
            eur_mwh=eur_mwh[row],
            co2_t_mwh=co2_t_mwh[row],
            is_renewable=bool(seems_renewable if flags[row] is None else flags[row]),
            cycling=cyclings[row],
            expansion=expansions[row],
            bus=buses[row],
        )
        plants.append(plant)
    if unused := [key for key in availability.series if key not in availability.used]:
        if not availability.used:
            hint = suggest(unused[0], [*names[:30], *kinds])
            raise InputError(f'{availability.path}: "{unused[0]}" is no plant or kind. {hint}')
        notes.append(f"{availability.path.name}: no plant or kind is called {listed(unused)}.")
    constant = [plant for plant in plants if plant.available is always]
    if weather := [plant.name for plant in constant if _WEATHER.search(plant.kind + plant.name)]:
        notes.append(
            f"There is no availability for {listed(weather)}, so all their power is on offer at "
            "all times."
        )
    if cycling and not any(cyclings):
        notes.append(
            "No plant has cycling costs: that takes start_eur_mw or start_hours, together with "
            "min_load or part_load_eur_mwh."
        )
    return tuple(plants)


def kinds_of(table: Table) -> list[str | None]:
    kinds = texts(table, "kind")
    is_taken = pl.Series([kind in RESERVED_KINDS for kind in kinds])
    table.refuse(is_taken, "kind", "has a meaning of its own in the tables. Choose another.")
    return kinds


def capacities(table: Table, year: int, notes: list[str]) -> tuple[Floats, Floats]:
    """Return each unit's `mw`, and the share of it that stands in this year, which is 0 or 1."""
    closes = figures(table, "retire_year", default=np.inf, within=(-MOST, MOST))
    is_year = (closes >= 1900) & (closes == closes.round())
    table.refuse(pl.Series(~is_year), "retire_year", "is not a year, such as 2038.")
    mw, stands = figures(table, "mw", "mw"), closes > year
    if not stands.all():
        notes.append(
            f"{table.path.name}: {counted(int((~stands).sum()), 'unit')} with "
            f"{mw[~stands].sum():,.0f} MW retired by {year}, which is system.year."
        )
    return mw, stands.astype(float)


def expansions_of(
    table: Table, existing: Floats, columns: tuple[str, str] = ("invest_eur_mw_year", "max_mw")
) -> list[Expansion | None]:
    """Return the sizes that the dispatch may choose, from the `columns` of their cost and limit."""
    cost, limit = columns
    eur, unit = figures(table, cost, default=np.nan), limit.split("_")[-1]
    most = figures(table, limit, unit, np.inf)
    fixed = figures(table, "fixed_eur_mw_year", default=0)
    table.refuse(pl.Series(most < existing), limit, "is below what is built already.")
    table.refuse(pl.Series(eur < fixed), cost, "is below fixed_eur_mw_year, which it must include.")
    if (is_free := (eur == 0) & np.isinf(most)).any():
        table.fail(int(is_free.argmax()), f"what is built at no cost needs a {limit}.")
    only_retires = np.isnan(eur) & (fixed > 0)
    eur, most = np.where(only_retires, fixed, eur), np.where(only_retires, existing, most)
    rows = np.column_stack([existing, most, eur, fixed]).tolist()
    return [None if np.isnan(row[2]) else Expansion(*row) for row in rows]


def _costs(
    table: Table, fuel: list[str | None], fuels: NamedSeries, notes: list[str]
) -> tuple[list[Floats], Floats]:
    """Return each plant's cost by period and its emissions, both per MWh of electricity."""
    own = figures(table, "eur_mwh", "eur_mwh", np.nan, PRICE_LIMITS)
    given = figures(table, "efficiency", "share", np.nan, (0.01, 1))
    efficiency = np.nan_to_num(given, nan=1.0)
    of_fuel = figures(table, "emissions", default=0, within=(0, 10)) / efficiency
    co2_t_mwh = figures(table, "co2_t_mwh", default=of_fuel, within=(0, 10))
    co2, costs, unpriced = fuels.first("co2"), [], set()
    for row, name in enumerate(fuel):
        price, eur_mwh = fuels.first(name), np.full(fuels.periods.count, np.nan_to_num(own[row]))
        if price is not None:
            if np.isnan(given[row]):
                table.fail(row, f'a plant that burns "{name}" needs an efficiency.')
            eur_mwh += price / efficiency[row]
        elif name is None and np.isnan(own[row]):
            table.fail(row, "the plant has no cost. Give eur_mwh, or a fuel.")
        elif name and key_of(name) not in _FREE_FUELS:
            if fuels.series or np.isnan(own[row]):
                hint = suggest(name, fuels.series) if fuels.series else "Set system.fuels."
                table.fail(row, f'fuel "{name[:60]}" has no price. {hint}')
            unpriced.add(name)
        costs.append(eur_mwh if co2 is None else eur_mwh + co2 * co2_t_mwh[row])
    if unpriced:
        notes.append(
            f"There is no system.fuels, so eur_mwh is the whole cost of {listed(sorted(unpriced))}."
        )
    return costs, co2_t_mwh


def _cyclings(table: Table, mw: Floats) -> list[Cycling | None]:
    least = np.minimum(figures(table, "min_power", "mw", 0) / np.maximum(mw, 1e-9), 1)
    columns = (
        figures(table, "min_load", "share", least, (0, 1)),
        figures(table, "start_eur_mw", default=figures(table, "hot_start_cost", default=0)),
        figures(table, "part_load_eur_mwh", "eur_mwh", 0),
        figures(table, "start_hours", "", figures(table, "min_down_time", default=0), (0, 1000)),
    )
    rows = zip(*(column.tolist() for column in columns), strict=True)
    # Capacity that is online at no cost, and with no least load, never needs to start.
    return [Cycling(*row) if (row[0] or row[2]) and (row[1] or row[3]) else None for row in rows]
