"""Read a mixed fleet's vehicle file, which has a row for each car with its battery and power."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from agents.portfolio.pool import Cars
from marketsim.mobility.headings import read_flags
from marketsim.scenario.pools import CAR_KEYS, VehicleKeys
from price_data.errors import InputError, counted, listed
from price_data.tables.reader import find_columns, heading_finder, open_sheet
from price_data.tables.table import Table, read_numbers

_ALIASES = {
    "vehicle": ["vehicle_id", "name", "car", "id", "fahrzeug"],
    "capacity_kwh": ["battery_kwh", "capacity", "battery"],
    "charge_kw": ["charging_kw", "power_kw", "charge", "charging_power", "power"],
    "discharge_kw": ["discharging_kw", "discharge", "discharging_power"],
    "can_discharge": ["bidirectional", "v2g"],
}
_COLUMNS = ("vehicle", *CAR_KEYS, "can_discharge")
_LIMITS = {
    # The unit, minimum and maximum of each column. They match the limits of a pool's own keys.
    "capacity_kwh": ("kwh", 0.01, 100_000),
    "charge_kw": ("kw", 0.01, 100_000),
    "discharge_kw": ("kw", 0, 100_000),
    "charge_efficiency": ("%", 0.1, 1),
    "discharge_efficiency": ("%", 0.1, 1),
}


@dataclass(frozen=True)
class VehicleFile:
    path: Path
    names: list[str] | None
    cars: Cars
    notes: list[str]

    def first(self, count: int) -> Cars:
        """Return the cars of the first rows, for a pool with generated mobility."""
        if count > len(self.cars.capacity_kwh):
            raise InputError(
                f"{self.path}: the pool's size is {count}, but the file has "
                f"{counted(len(self.cars.capacity_kwh), 'vehicle')}. Lower size, or leave it out."
            )
        return Cars(*(column[:count] for column in self.cars))

    def named(self, names: Sequence[str]) -> Cars:
        """Return the cars with these names, in their order, for a pool with a mobility file."""
        if self.names is None:
            raise InputError(
                f"{self.path}: there is no column vehicle, to say which of the mobility file's "
                f"cars a row is. They are: {listed(names)}."
            )
        rows = {name: row for row, name in enumerate(self.names)}
        if missing := [name for name in names if name not in rows]:
            raise InputError(
                f"{self.path}: there is no row for vehicle {listed(missing)} of the pool's "
                f"mobility. It has rows for: {listed(self.names)}."
            )
        chosen = [rows[name] for name in names]
        return Cars(*(column[chosen] for column in self.cars))


def read_vehicles(path: Path, keys: VehicleKeys) -> VehicleFile:
    """Read a vehicle file. `keys` supply the values of missing columns and empty cells."""
    sheet = open_sheet(path, heading_finder(_COLUMNS, _ALIASES))
    positions = find_columns(sheet, [], _COLUMNS, _ALIASES)
    if positions.keys() <= {"vehicle"}:
        raise InputError(
            f"{path}: a vehicle file needs any of the columns {', '.join(_COLUMNS[1:])}. Its "
            f"headings are: {', '.join(sheet.headings)[:200]}."
        )
    table = sheet.pick(positions).not_empty()
    names = None
    if "vehicle" in table:
        names = table.names("vehicle").cast(pl.String)
        table.refuse(~names.is_first_distinct(), "vehicle", "stands twice.")

    given = pl.DataFrame({name: _read_column(table, name) for name in CAR_KEYS})
    defaults: dict[str, float | pl.Expr] = {name: getattr(keys, name) for name in CAR_KEYS}
    if "discharge_kw" not in keys.model_fields_set:
        defaults["discharge_kw"] = pl.col("charge_kw").fill_null(keys.charge_kw)
    cars = given.select(pl.col(name).fill_null(value) for name, value in defaults.items())
    if "can_discharge" in table:
        can_discharge = read_flags(table, "can_discharge")
        table.refuse(can_discharge.is_null(), "can_discharge", "must be yes or no.")
        cars = cars.with_columns(pl.col("discharge_kw") * can_discharge)

    notes = []
    lacking = [name for name in CAR_KEYS if name != "discharge_kw" and given[name].has_nulls()]
    if lacking:
        values = ", ".join(f"{name} = {getattr(keys, name):g}" for name in lacking)
        notes.append(f"Where {path.name} gives none, cars have {values}.")
    used = positions.values()
    if unused := [text for at, text in enumerate(sheet.headings) if text and at not in used]:
        notes.append(f"{path.name}: these columns are not used: {listed(unused)}.")
    columns = (column.to_numpy(writable=True) for column in cars)
    return VehicleFile(path, None if names is None else names.to_list(), Cars(*columns), notes)


def identical_cars(keys: VehicleKeys, count: int) -> Cars:
    """Return this many cars that all have the battery and power of the keys."""
    return Cars(*(np.full(count, float(getattr(keys, name))) for name in CAR_KEYS))


def _read_column(table: Table, name: str) -> pl.Series:
    if name not in table:
        return pl.Series([None] * len(table), dtype=pl.Float64)
    unit, least, most = _LIMITS[name]
    if table.units[name] not in ("", unit):
        raise InputError(f"{table.path}: {name} must be in {unit}, not {table.units[name]}.")
    figures = read_numbers(table, name) / (100 if table.units[name] == "%" else 1)
    table.refuse(
        ~figures.is_between(least, most), name, f"must lie between {least:g} and {most:,g}."
    )
    return figures
