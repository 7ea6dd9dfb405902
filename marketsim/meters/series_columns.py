"""Read the values of a load, solar, heat or temperature file, and say what they are."""

import re
from dataclasses import dataclass, replace

import polars as pl

from marketsim.keys.meter_files import SeriesKeys
from marketsim.meters.meter_columns import KW, PATTERNS, Quantity, with_times
from marketsim.meters.meter_file import looks_cumulative
from marketsim.meters.series_headings import (
    TIMES,
    Kind,
    is_pvgis,
    main_column,
    position_of,
    stated_kwp,
    unit_of_heading,
)
from marketsim.mobility.headings import KWH, in_celsius, locate, match, spellings
from marketsim.mobility.options import Options
from price_data.errors import InputError
from price_data.sheet import clean_heading
from price_data.table import LINE, Table
from price_data.table_batches import TableFile
from price_data.table_numbers import read_numbers
from price_data.table_times import named_clock

_QUANTITIES: tuple[Quantity, ...] = ("reading", "energy", "power")
_READING = r"reading|register|counter|cumul|lifetime|z(ä|ae|a)hlerstand"
_IMPORT, _EXPORT = r"import|bezug|1\.[89]\.0", r"export|einspeis|feed.?in|2\.[89]\.0"
_MOST = 1e10


@dataclass(frozen=True)
class Values:
    tables: list[Table]
    """For the main column, and each to add or subtract. `value` is in kW, kWh or °C."""
    quantity: Quantity
    timezone: str | None
    """What the heading of the time, or a remark on it, says."""
    notes: list[str]
    kwp: float | None = None
    """The size of the solar array, if the file states it."""


def read_values(
    file: TableFile, kind: Kind, keys: SeriesKeys, options: Options, remarks: str
) -> Values:
    """`remarks` stand above the table, and may give a column's unit or clock."""
    names = ("temperature",) if kind == "temperature" else _QUANTITIES
    positions = locate(file, TIMES | dict.fromkeys(names, ()), options)
    named = {name: positions.pop(name) for name in names if name in positions}
    if len(named) > 1:
        raise InputError(f"{file.path}: {options.named('columns')} names several kinds of value.")
    others = [position_of(file, heading) for heading in (*keys.add, *keys.subtract)]
    taken = [*positions.values(), *others]
    main = next(iter(named.values())) if named else main_column(file, kind, taken, options)
    table = with_times(file, positions, [main, *others], options)
    if is_pvgis(file) and "time" in table:
        # It samples each hour some minutes in, and its stamps are in UTC.
        stamps = pl.col("time").cast(pl.String).str.replace(r"^(\d{8}):(\d\d)\d\d$", "${1}T${2}00Z")
        table, remarks = table.with_columns(time=stamps), "P in W"
    unit = _unit_of(file, table, main, keys, remarks)
    quantity = _quantity(file.headings[main], unit, next(iter(named), None))
    tables = []
    for at in (main, *others):
        heading = clean_heading(file.headings[at]) or "the value"
        own = replace(table, frame=table.frame.select(LINE, pl.col(f"value {at}").alias(heading)))
        numbers, its_unit = (
            read_numbers(own, heading),
            _unit_of(file, table, at, keys, remarks) or unit,
        )
        if kind == "temperature":
            scale = spellings(heading)[2] or table.units[f"value {at}"]
            numbers = _celsius(own, heading, numbers, scale)
        else:
            numbers *= _factor(file, heading, quantity, its_unit)
            own.refuse(numbers.abs() > _MOST, heading, "is more than any meter measures.")
        tables.append(table.with_columns(value=numbers))
    stamp = next(name for name in TIMES if name in positions)
    clock = _said_clock(file.headings[positions[stamp]], remarks)
    notes = [f'It is read from the column "{file.headings[main]}".'] * (
        not named and len(file.headings) > len(positions) + 2
    )
    exports = [it for it in file.headings if re.search(_EXPORT, it.lower())]
    if (
        kind == "load"
        and exports
        and not others
        and re.search(_IMPORT, file.headings[main].lower())
    ):
        notes.append(
            f'Beside "{exports[0]}", import is not the whole load: it lacks the solar power '
            f"used at once. See {options.named('add')} and subtract."
        )
    if kind == "temperature":
        return Values(tables, "power", clock, notes)
    may_be_readings = not named and quantity != "reading" and (quantity == "energy" or not unit)
    if may_be_readings and _are_readings(tables[0].frame["value"]):
        quantity = "reading"
        notes.append(
            "Its values only ever rise, so they are read as cumulative readings. If they are not, "
            f"set {options.column_example('energy')}."
        )
    if not unit:
        said = "kW" if quantity == "power" else "kWh"
        notes.append(f'"{file.headings[main]}" names no unit, and is read as {said}.')
    kwp = stated_kwp(file, file.headings[main]) if kind == "solar" else None
    return Values(tables, quantity, clock, notes, kwp)


def _are_readings(values: pl.Series) -> bool:
    """The file may begin with its latest row."""
    known = values.drop_nulls().to_numpy()
    return looks_cumulative([known]) or looks_cumulative([known[::-1]])


def _said_clock(heading: str, remarks: str) -> str | None:
    remark = re.search(rf"\b{re.escape(heading)} in ([\w/]+)", remarks)
    return named_clock(remark[1] if remark else heading)


def _unit_of(file: TableFile, table: Table, at: int, keys: SeriesKeys, remarks: str) -> str:
    heading, given = file.headings[at], (keys.unit or "").lower()
    remark = re.search(rf"\b{re.escape(heading)} in ([kM]?Wh?)\b", remarks)
    said = (
        unit_of_heading(heading)
        or unit_of_heading(f"({table.units[f'value {at}']})")
        or (remark and remark[1])
    )
    if said and given and said.lower() != given:
        raise InputError(f'{file.path}: "{heading}" is not in {keys.unit}. Leave out unit.')
    return said.lower() if said else given


def _quantity(heading: str, unit: str, named: str | None) -> Quantity:
    for quantity in _QUANTITIES:
        if quantity == named:
            return quantity
    if unit and unit in KW:
        return "power"
    if re.search(_READING, heading.lower()):
        return "reading"
    return "energy" if unit or "energy" in match([heading], PATTERNS, {}) else "power"


def _factor(file: TableFile, heading: str, quantity: Quantity, unit: str) -> float:
    factors = KW if quantity == "power" else KWH
    if unit not in factors:
        raise InputError(f'{file.path}: "{heading}" is in {unit}, so it cannot be a {quantity}.')
    return factors[unit]


def _celsius(table: Table, column: str, numbers: pl.Series, unit: str) -> pl.Series:
    numbers = in_celsius(numbers, unit)
    cause = "is no outdoor temperature in °C. Put another unit in the heading: (K) or (°F)."
    table.refuse(~numbers.is_between(-70, 60), column, cause)
    return numbers
