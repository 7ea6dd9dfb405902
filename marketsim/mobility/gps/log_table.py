"""Fixes from a table. A log is never perfect, so a bad cell costs its row and not the file."""

import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

import polars as pl

from marketsim.mobility.formats.local_times import with_date
from marketsim.mobility.gps.log_times import LogClock
from marketsim.mobility.headings import KM, VEHICLE, in_celsius, locate, read_flags, unit_of
from marketsim.mobility.options import Options
from price_data.errors import InputError
from price_data.table import Table
from price_data.table_batches import TableFile
from price_data.table_numbers import read_numbers

_POSITION = "(gps|gnss|pos|position|location|coords?)?"
PATTERNS = {
    "lat": (rf"{_POSITION}(lat|latitude)(dd|wgs84)?|breite|breitengrad",),
    "lon": (rf"{_POSITION}(lon|lng|long|longitude)(dd|wgs84)?|l(ä|ae)nge|l(ä|ae)ngengrad",),
    "time": (
        r"(gps|gnss|fix|position|location|utc)(timestamp|datetime|time)",
        r"timestamp|datetime|zeitstempel|datumzeit",
        r"time|zeit|uhrzeit|zeitpunkt",
        r"(device|local|event|record|log|iso)(timestamp|datetime|time)",
        r"(unix|epoch|posix)(time|timestamp|ts|seconds|millis)?|time(stamp)?(unix|epoch)",
        r"utc|ts|tst|t|dt|(recorded|logged|measured|captured|created)(at)?",
    ),
    "date": (r"(gps|utc|local)?date|datum",),
    "vehicle": (*VEHICLE, "id"),
    "temperature": (
        r"(outside|outdoor|ambient|external|exterior|air)(air)?temp(erature)?|oat",
        r"au(ß|ss)entemperatur|temp|temperature?",
    ),
    "odometer": (r"odo|(total)?odometer|mileage|kilometerstand|kmstand",),
    "speed": (
        r"(gps|gnss|vehicle|ground)?(speed|velocity|spd|geschwindigkeit)"
        r"(kmh|kmph|kph|mph|mps|ms|kn|kts?|knots)?|kmh",
    ),
    "north_south": (r"ns|lat(itude)?(dir|direction|ref|hemisphere)",),
    "east_west": (r"ew|lon(gitude)?(dir|direction|ref|hemisphere)",),
    "soc": (r"(hv)?(battery)?(soc|stateofcharge)|ladestand|ladezustand",),
    "plugged": (r"(is)?plugged(in)?|plug(state|status|connected)?|(charger|cable)connected",),
    "charging": (r"(is)?charging|charging(state|status)",),
    "day_number": ("daynum",),
}
_NUMBERS = ("lat", "lon", "temperature", "odometer", "speed", "soc", "day_number")
_KMH = {r"(?<!k)mph": 1.609344, r"mps|m[/_]?s": 3.6, r"kn|kt": 1.852}
VED_DAY_0 = datetime(2017, 10, 31, tzinfo=UTC).timestamp()
"""The Vehicle Energy Dataset counts days from 1 on 1 November 2017, and milliseconds in a trip."""


def is_log(positions: Mapping[str, int]) -> bool:
    return {"lat", "lon"} <= positions.keys() and bool({"time", "date"} & positions.keys())


def table_fixes(file: TableFile, options: Options, clock: LogClock) -> Iterator[pl.DataFrame]:
    """Batches with `ms`, `lat`, `lon`, any sensors, and `vehicle` if the table has it."""
    positions = locate(file, PATTERNS, options)
    if "time" not in positions:
        positions["time"] = positions.pop("date")
    has_names = None
    for table in file.batches(positions, _NUMBERS):
        if has_names is None:
            has_names = "vehicle" in table and not _counts_rows(file, table, positions, options)
        fixes = pl.DataFrame({name: _degrees(table.frame[name]) for name in ("lat", "lon")})
        for name, side in (("lat", "north_south"), ("lon", "east_west")):
            if side in table:
                is_negative = table.frame[side].cast(pl.String).str.contains(r"(?i)^\s*[SW]")
                degrees = pl.when(is_negative).then(-pl.col(name).abs()).otherwise(name)
                fixes = fixes.with_columns(degrees.alias(name))
        if has_names:
            fixes = fixes.with_columns(table.frame["vehicle"])
        if "day_number" in table:
            days, ms = (_numbers(table.frame[name]) for name in ("day_number", "time"))
            times = ((VED_DAY_0 + days * 86_400) * 1000 + ms).round().cast(pl.Int64, strict=False)
        else:
            dated = with_date(table, "time")
            names = ("time",) if dated is table else ("time", "date")
            headings = [f"{file.headings[positions[name]]} {table.units[name]}" for name in names]
            times = clock.milliseconds(dated, headings, fixes)
        units = {name: unit_of(file, table, positions, name) for name in positions}
        if "speed" in table:
            fixes = fixes.with_columns(speed=_kmh(table, file.headings[positions["speed"]]))
        yield fixes.with_columns(ms=times, **_sensors(table, units))


def _counts_rows(
    file: TableFile, table: Table, positions: Mapping[str, int], options: Options
) -> bool:
    """A bare `id` may number the fixes and not the cars."""
    if "vehicle" in options.columns or file.headings[positions["vehicle"]].lower() != "id":
        return False
    return table.frame["vehicle"].n_unique() > len(table) / 2


def _numbers(cells: pl.Series) -> pl.Series:
    if not cells.dtype.is_numeric():
        text = cells.cast(pl.String, strict=False).str.strip_chars(" °%")
        cells = text.str.replace(",", ".", literal=True).str.replace("−", "-", literal=True)
    return cells.cast(pl.Float64, strict=False).fill_nan(None)


def _degrees(cells: pl.Series) -> pl.Series:
    """Also with a letter for the side, as in `83.7 W`."""
    if cells.dtype != pl.String:
        return _numbers(cells)
    sign = 1 - 2 * cells.str.contains(r"^[SW]|[SW]$").cast(pl.Int8)
    return _numbers(cells.str.strip_chars("NSEWO")) * sign


def _kmh(table: Table, heading: str) -> pl.Series:
    """Where the heading has no unit, the positions tell it later."""
    said = f"{heading} {table.units['speed']}".lower()
    factor = next((kmh for unit, kmh in _KMH.items() if re.search(unit, said)), 1.0)
    # Loggers write -1 for a speed that they do not know.
    return _within(_numbers(table.frame["speed"]) * factor, 0, 300).cast(pl.Float32)


def _sensors(table: Table, units: Mapping[str, str]) -> dict[str, pl.Series]:
    sensors = {}
    if "temperature" in table:
        degrees = in_celsius(_numbers(table.frame["temperature"]), units["temperature"])
        sensors["celsius"] = _within(degrees, -50, 60).cast(pl.Float32)
    if "odometer" in table:
        if units["odometer"] not in KM:
            raise InputError(
                f'{table.path}: the odometer is in "{units["odometer"]}". Give km, m or miles.'
            )
        try:
            # Only an odometer is large enough for thousands marks.
            readings = read_numbers(table, "odometer")
        except InputError:
            readings = _numbers(table.frame["odometer"])
        km = readings * KM[units["odometer"]]
        sensors["odometer"] = _within(km, 1e-6, 1e10)
    if "soc" in table:
        # Loggers write 0 while the car does not answer.
        sensors["soc"] = _within(_numbers(table.frame["soc"]), 1e-6, 100).cast(pl.Float32)
    if "plugged" in table:
        sensors["plugged"] = read_flags(table, "plugged")
    elif "charging" in table:
        # A car that does not charge may be plugged in all the same.
        sensors["plugged"] = _within(read_flags(table, "charging"), 1, 1)
    return sensors


def _within(numbers: pl.Series, lowest: float, highest: float) -> pl.Series:
    return pl.select(pl.when(numbers.is_between(lowest, highest)).then(numbers)).to_series()
