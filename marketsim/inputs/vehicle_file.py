"""Read a mixed fleet's vehicle file, which has a row for each car with its battery and power."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from agents.portfolio.pool import Cars
from marketsim.scenario.pools import CAR_KEYS, VehicleKeys
from price_data.errors import InputError, counted, listed
from price_data.tables.columns import KW, KWH, SHARE, by_name
from price_data.tables.file import TableFile
from price_data.tables.table import Table, alike_notes, read_amounts, read_flags

_POWERS = ("charging_kw", "power_kw", "charge", "charging_power", "power")
_ALIASES = {
    "vehicle": ["vehicle_id", "name", "car", "id", "fahrzeug"],
    "capacity_kwh": ["battery_kwh", "capacity", "battery", "capacity_wh", "battery_wh"],
    "charge_kw": [*_POWERS, "charge_w", "charging_w", "power_w"],
    "discharge_kw": ["discharging_kw", "discharge", "discharging_power", "discharge_w"],
    "can_discharge": ["bidirectional", "v2g"],
}
_COLUMNS = ("vehicle", *CAR_KEYS, "can_discharge")
VEHICLES = by_name(_COLUMNS, _ALIASES)
_LIMITS = {
    # The units, minimum and maximum of each column. They match the limits of a pool's own keys.
    "capacity_kwh": (KWH, 0.01, 100_000),
    "charge_kw": (KW, 0.01, 100_000),
    "discharge_kw": (KW, 0, 100_000),
    "charge_efficiency": (SHARE, 0.1, 1),
    "discharge_efficiency": (SHARE, 0.1, 1),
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
    file = TableFile(path, VEHICLES)
    if (positions := file.by_name([], _COLUMNS, _ALIASES)).keys() <= {"vehicle"}:
        raise file.refusal(f"a vehicle file needs any of the columns {', '.join(_COLUMNS[1:])}.")
    table = file.read(positions)
    names = table.unique_names("vehicle") if "vehicle" in table else None

    given = pl.DataFrame({name: _read_column(table, name) for name in CAR_KEYS})
    defaults: dict[str, float | pl.Expr] = {name: getattr(keys, name) for name in CAR_KEYS}
    if "discharge_kw" not in keys.model_fields_set:
        defaults["discharge_kw"] = pl.col("charge_kw").fill_null(keys.charge_kw)
    cars = given.select(pl.col(name).fill_null(value) for name, value in defaults.items())
    if "can_discharge" in table:
        can_discharge = read_flags(table, "can_discharge")
        table.refuse(can_discharge.is_null(), "can_discharge", "must be yes or no.")
        cars = cars.with_columns(pl.col("discharge_kw") * can_discharge)

    notes = alike_notes(names or ())
    if lacking := [it for it in CAR_KEYS if it != "discharge_kw" and given[it].has_nulls()]:
        values = ", ".join(f"{name} = {getattr(keys, name):g}" for name in lacking)
        notes.append(f"Where {path.name} gives none, cars have {values}.")
    sizes = given["capacity_kwh"].fill_null(0).to_numpy()
    if len(sizes) > 3 and sizes[-1] and np.isclose(2 * sizes[-1], sizes.sum()):
        table.note(f"The battery in {table.place(-1)} equals all others together. Is it a total?")
    file.note_unused(positions.values())
    notes += table.named_notes
    columns = (column.to_numpy(writable=True) for column in cars)
    return VehicleFile(path, names, Cars(*columns), notes)


def identical_cars(keys: VehicleKeys, count: int) -> Cars:
    """Return this many cars that all have the battery and power of the keys."""
    return Cars(*(np.full(count, float(getattr(keys, name))) for name in CAR_KEYS))


def _read_column(table: Table, name: str) -> pl.Series:
    units, least, most = _LIMITS[name]
    figures = read_amounts(table, name, units, signed=True)
    cause = f"must lie between {least:g} and {most:,g}."
    table.refuse(~figures.is_between(least, most), name, cause)
    if (is_large := (figures > 2000).fill_null(False)).any():
        unit = "Wh" if units is KWH else "W"
        cause = f"No car has a {name} of over 2,000 ({table.places(is_large)})."
        table.note(f"{cause} If it is in {unit}, add ({unit}) to its heading.")
    return figures
