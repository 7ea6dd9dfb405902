"""Read a meter file that holds power, energy per interval or cumulative readings."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Literal

import numpy as np
import polars as pl

from marketsim.inputs.meters.meter import MeterReadings, Meters, plain_name
from marketsim.mobility.formats.charging_records import PATTERNS as RECORDS
from marketsim.mobility.headings import KWH, VEHICLE, locate, match, read_amounts, spellings
from marketsim.mobility.local_times import with_date
from marketsim.mobility.options import Options
from price_data.arrays import Bools, Floats, Ints
from price_data.errors import InputError
from price_data.tables.batches import TableFile
from price_data.tables.sheets import MOST_TITLE_ROWS, best_row, split_heading
from price_data.tables.table import LINE, Table
from price_data.tables.times import parse_stamps, to_utc

Quantity = Literal["energy", "reading", "power"]
_AT = "(time|timestamp|datetime|at)?"
_OWNER = "(active|grid|import|charg(e|ed|ing)|meter(ed)?|fleet|ev|mean|average|avg)?"
POOL = {"pool": ("pool(name)?",)}
PATTERNS = {
    "time": (
        rf"(interval|period)?(start|begin|beginn){_AT}|from|von",
        r"(utc|local)?(time|timestamp|datetime)|zeit(stempel|punkt)?|uhrzeit|lastchanged",
    ),
    "end": (rf"(interval|period)?(end|ende){_AT}|to|until|bis",),
    "date": ("date|datum|day",),
    "reading": (
        r"(meter)?(reading|register|counter)(kwh|wh)?|z(ä|ae|a)hlerstand",
        r"(cumulative|cumulated|lifetime)(energy|kwh|wh)?|energyactiveimportregister",
    ),
    "energy": (rf"{_OWNER}(energy|consumption|usage|kwh|wh)|import|energie|verbrauch",),
    "power": (rf"{_OWNER}((power|load|demand)(kw|w)?|kw|w)|(wirk|lade)?leistung",),
    **POOL,
    "vehicle": (*VEHICLE, *RECORDS["station"], r"(meter|wallbox)(id|name|no|nr)"),
}
"""The headings by which each column is recognised, as regular expressions."""
KW = {"": 1.0, "kw": 1.0, "w": 1e-3, "mw": 1e3}
"""The factor from each unit of power to kW."""
_FACTORS: dict[Quantity, dict[str, float]] = {"energy": KWH, "reading": KWH, "power": KW}
_HOUR = 3600
_STEADY_ROWS = 6
"""This many equal spacings in a row are the meter's regular interval, and not gaps."""
_LEAST_RISES = 8
_LABELS = ["pool", "vehicle"]


def read_meter_file(file: TableFile, options: Options, vehicles: Collection[str]) -> Meters:
    """Read all meters of a file. `vehicles` are the names that may each head a column."""
    table, quantity = _read_values(file, options, vehicles)
    meters = split_into_meters(
        table, quantity, options, "Tell meters apart by a column vehicle or pool."
    )
    is_guessed = quantity == "energy" and "energy" not in options.columns
    if is_guessed and looks_cumulative([meter.kwh for meter in meters]):
        raise InputError(
            f"{file.path}: the energy hardly ever falls, so these may be cumulative readings. Say "
            f"which it is, with {options.column_example('reading')} or "
            f"{options.column_example('energy')}."
        )
    return Meters(tuple(meters))


def find_headings(rows: list[list[str]], options: Options) -> tuple[int, int]:
    """Return the score and index of the row that most likely holds a meter file's headings."""

    def score(row: list[str]) -> int:
        found = [match(row, patterns, options.columns) for patterns in (PATTERNS, RECORDS)]
        count = max(map(len, found)) + any(map(unit_in, row)) if any(row) else -1
        # A remark above the table may well speak of its columns.
        return min(count, 1) if "".join(row).startswith("#") else count

    return best_row([score(row) for row in rows])


def split_into_meters(
    table: Table, quantity: Quantity, options: Options, advice: str
) -> list[MeterReadings]:
    """Split a table with `value` in kW or kWh into one meter for each pool and vehicle.

    `advice` ends the message about a time that has two different values.
    """
    table = table.with_columns(**{name: label_of(table, name) for name in _LABELS})
    stamp = "time" if "time" in table else "end"
    seconds = _seconds(table, stamp, options)
    if stamp == "time" and "end" in table:
        table = table.with_columns(length=_stated_lengths(table, options))
        if quantity == "reading":
            seconds += table.frame["length"]  # A reading is taken at its interval's end.
    table = table.with_columns(second=seconds).filter(seconds.is_not_null())
    table = _without_duplicates(table, stamp, advice)
    parts = table.frame.partition_by(_LABELS, maintain_order=True)
    tables = [replace(table, frame=rows) for rows in parts]
    if quantity == "reading":
        return list(map(_from_readings, tables))
    usual_seconds = 0 if "length" in table else _median_spacing(table)
    return [_from_intervals(part, quantity, usual_seconds) for part in tables]


def label_of(table: Table, column: str) -> pl.Series | pl.Expr:
    """Return a column of names in their plain form, or nulls if the table lacks it."""
    if column not in table:
        return pl.lit(None, pl.String)
    return table.names(column, plain_name).cast(pl.String)


def read_with_times(
    file: TableFile, positions: Mapping[str, int], values: Iterable[int], options: Options
) -> Table:
    """Read full stamps into `time`, `end` or both, and values by position, as in `value 3`."""
    positions = dict(positions)
    if "time" not in positions and "end" not in positions:
        if "date" not in positions:
            raise _missing_column(file, "the time", options.column_example("time"))
        positions["time"] = positions.pop("date")
    table = file.read(positions | {f"value {at}": at for at in values})
    table = _without_totals(table, "time" if "time" in positions else "end")
    for column in {"time", "end"} & positions.keys():
        table = with_date(table, column)
    return table


def unit_in(heading: str) -> str:
    """Return the unit of power or energy in a heading's brackets or at its end, or ""."""
    name, unit = split_heading(heading)
    candidates = unit, name.rpartition("_")[2], spellings(heading)[2]
    return next((text for text in candidates if text and text in KW | KWH), "")


def looks_cumulative(series: list[Floats]) -> bool:
    """Tell whether values hardly ever fall, whereas energy per interval falls half the time."""
    changes = np.concatenate([np.diff(kwh) for kwh in series])
    return bool(np.sum(changes > 0) >= _LEAST_RISES * (np.sum(changes < 0) + 1))


def _read_values(
    file: TableFile, options: Options, vehicles: Collection[str]
) -> tuple[Table, Quantity]:
    """Return a table with `value` in kW or kWh. Columns for single vehicles become rows."""
    positions = locate(file, PATTERNS, options)
    quantity, columns = _value_columns(file, positions, options, vehicles)
    positions = {name: at for name, at in positions.items() if name not in _FACTORS}
    table = read_with_times(file, positions, columns, options)
    parts = []
    for at, vehicle in columns.items():
        column = table.with_columns(**{quantity: pl.col(f"value {at}")})
        unit = unit_in(file.headings[at]) or table.units[f"value {at}"]
        # A heading such as "Consumption (kW)" is what its unit says.
        if unit and unit in KW and quantity == "energy":
            quantity, column = "power", column.with_columns(power=pl.col("energy"))
        value = read_amounts(column, quantity, unit, _FACTORS[quantity])
        part = column.frame.select(LINE, *(key for key in PATTERNS if key in table), value=value)
        parts.append(part.with_columns(vehicle=pl.lit(vehicle)) if vehicle else part)
    return replace(table, frame=pl.concat(parts)), quantity


def _value_columns(
    file: TableFile, positions: dict[str, int], options: Options, vehicles: Collection[str]
) -> tuple[Quantity, dict[int, str | None]]:
    """Return the quantity, and each value column's position with its vehicle, if it has one."""
    for quantity in _FACTORS:
        if quantity in options.columns and quantity in positions:
            return quantity, {positions[quantity]: None}
    units = {at: unit_in(text) for at, text in enumerate(file.headings) if unit_in(text)}
    names = {at: file.headings[at].replace("[", "(").rpartition("(")[0].strip() for at in units}
    if "vehicle" not in positions and any(name in vehicles for name in names.values()):
        if len({unit in KW for unit in units.values()}) > 1:
            raise InputError(f"{file.path}: the columns mix power and energy. Keep one kind.")
        return "energy", {at: name for at, name in names.items() if name}
    for quantity in _FACTORS:
        if quantity in positions:
            return quantity, {positions[quantity]: None}
    if len(units) == 1:
        return "energy", dict.fromkeys(units)
    examples = " or ".join(map(options.column_example, ("power", "reading")))
    raise _missing_column(file, "power (kW), energy (kWh) or a meter's reading (kWh)", examples)


def _without_totals(table: Table, stamp: str) -> Table:
    """Drop last rows such as a total or a source, whose time cell holds no time."""
    cells = table.frame[stamp].tail(MOST_TITLE_ROWS).cast(pl.String, strict=False)
    is_time = cells.str.contains(r"^\W*\d|\d:\d\d").fill_null(False)
    if not is_time.any():
        return table
    return replace(table, frame=table.frame.head(len(table) - is_time.reverse().arg_true()[0]))


def _missing_column(file: TableFile, what: str, example: str) -> InputError:
    return InputError(
        f"{file.path}: no single column holds {what}. The headings are: "
        f"{', '.join(file.headings)[:200]}. Name one, as in {example}."
    )


def _stated_lengths(table: Table, options: Options) -> pl.Series:
    begins, ends = (parse_stamps(table, name, options.hints) for name in ("time", "end"))
    shown = ends.shown - begins.shown
    seconds = (shown.dt.total_milliseconds() / 1000).round().cast(pl.Int64)
    # An interval in which clocks change looks an hour longer or shorter than the others.
    usual = int(np.quantile(seconds, 0.5, method="lower"))
    seconds = seconds.set((seconds - usual).abs() == _HOUR, usual)
    table.refuse(seconds <= 0, "end", "does not lie after the start.")
    return seconds


def _seconds(table: Table, column: str, options: Options) -> pl.Series:
    """Return Unix seconds, with null for a row without energy in the hour that clocks skip."""
    stamps, series = parse_stamps(table, column, options.hints), table.frame.select(_LABELS)
    is_blank = table.frame["value"].fill_null(0) == 0

    def read(early: int) -> pl.Series:
        moved = replace(stamps, shown=stamps.shown.dt.round("1s") - timedelta(seconds=early))
        return to_utc(table, column, moved, options.hints, series, is_blank).dt.epoch("s") + early

    def distinct(seconds: pl.Series) -> int:
        return series.with_columns(second=seconds).drop_nulls("second").n_unique()

    # When clocks change, the end of an interval is written by the old clock or by the new.
    candidates = []
    for early in (0, 1) if column == "end" else ():
        with suppress(InputError):
            candidates.append(read(early))
    return max(candidates, key=distinct) if candidates else read(0)


def _without_duplicates(table: Table, stamp: str, advice: str) -> Table:
    keys = [*_LABELS, "second"]
    table = replace(table, frame=table.frame.unique([*keys, "value"], maintain_order=True))
    is_again = table.frame.select(~pl.struct(keys).is_first_distinct()).to_series()
    table.refuse(is_again, stamp, f"stands twice, with different values. {advice}")
    return replace(table, frame=table.frame.sort(keys))


def _median_spacing(table: Table) -> int:
    """Return the median spacing of a meter's rows, in seconds."""
    spacings = table.frame.select(pl.col("second").diff().over(_LABELS)).drop_nulls().to_numpy()
    if not len(spacings):
        raise InputError(f"{table.path}: one time does not tell how long an interval is.")
    return int(np.quantile(spacings, 0.5, method="lower"))


def _from_intervals(table: Table, quantity: Quantity, usual: int) -> MeterReadings:
    times, values = table.frame["second"].to_numpy(), table.frame["value"].to_numpy()
    if "length" in table:
        begins, ends = times, times + table.frame["length"].to_numpy()
    elif "time" in table:
        begins, ends = times, times + _lengths(times, usual)
    else:
        begins, ends = times - _lengths(-times[::-1], usual)[::-1], times
    kwh = values * (ends - begins) / _HOUR if quantity == "power" else values
    return _meter(table, begins, ends, kwh, ~np.isnan(kwh), "the value is missing")


def _lengths(times: Ints, usual: int) -> Ints:
    """Return each row's length in seconds. It lasts until the next row, unless a gap follows."""
    spacing = np.diff(times)
    rhythm = pl.Series(spacing).rle().struct.field("len").to_numpy()
    is_steady = (np.repeat(rhythm, rhythm) >= _STEADY_ROWS) & (spacing <= _HOUR)
    # Before a gap and at the end, a row is as long as the last steady one was.
    latest = np.maximum.accumulate(np.where(is_steady, np.arange(len(spacing)), -1))
    expected = np.append(usual, np.append(spacing, usual)[latest])
    holds = is_steady | (spacing <= 1.5 * expected[:-1])
    return np.append(np.where(holds, spacing, expected[:-1]), expected[-1])


def _from_readings(table: Table) -> MeterReadings:
    """Take differences of readings. A missing one loses no energy, but a falling one is a gap."""
    if table.frame["value"].is_not_null().any():
        table = table.filter(table.frame["value"].is_not_null())
    times, readings = table.frame["second"].to_numpy(), table.frame["value"].to_numpy()
    kwh = np.diff(readings)
    is_known, rises = kwh >= 0, np.flatnonzero(kwh > 0)
    for fall in np.flatnonzero(kwh < 0):
        # The jump to a reading that is too high, or back from one that is too low, is no energy.
        if fall and readings[fall + 1] >= readings[fall - 1] > 0:
            is_known[fall - 1] = False
        for rise in rises[np.searchsorted(rises, fall) :][:1]:
            is_known[rise] &= not readings[rise] < readings[fall] / 2 < kwh[rise]
    later = replace(table, frame=table.frame.tail(-1)) if len(kwh) else table
    cause = "the reading falls or jumps, as when a meter is reset or replaced"
    return _meter(later, times[:-1], times[1:], kwh, is_known, cause)


def _meter(
    table: Table, begins: Ints, ends: Ints, kwh: Floats, is_known: Bools, cause: str
) -> MeterReadings:
    lines = table.frame[LINE].to_numpy()
    faults = tuple(
        (int(begins[row]), f"{table.row_word} {lines[row]}: {cause}")
        for row in np.flatnonzero(~is_known & np.append(True, is_known[:-1])[: len(kwh)])
    )
    pool, vehicle = table.frame.select(_LABELS).row(0)
    return MeterReadings(pool, vehicle, begins[is_known], ends[is_known], kwh[is_known], faults)
