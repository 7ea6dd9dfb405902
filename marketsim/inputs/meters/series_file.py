"""Read a file of load, solar power, heat or temperature into quarter hours of its own dates.

`read_series` finds the column of values, works out its quantity, unit and clock, and cleans it.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from marketsim.inputs.meters.meter import COARSE_SECONDS, MeterReadings
from marketsim.inputs.meters.meter_file import (
    KW,
    PATTERNS,
    Quantity,
    looks_cumulative,
    read_with_times,
    split_into_meters,
    unit_in,
)
from marketsim.mobility.headings import KWH, in_celsius, locate, match, spellings
from marketsim.mobility.options import Options
from marketsim.scenario.premises import SeriesKeys
from price_data.arrays import Floats, Ints, true_intervals
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid
from price_data.errors import InputError, roughly, suggest
from price_data.tables.batches import TableFile
from price_data.tables.sheets import best_row, clean_heading
from price_data.tables.table import LINE, Table, read_numbers
from price_data.tables.times import named_clock, parse_stamps
from price_data.time_units import MOST_DAYS, STEP_HOURS

Kind = Literal["load", "solar", "heat", "temperature"]
_TIMES = {name: PATTERNS[name] for name in ("time", "end", "date")}
_TIMES["time"] = (*_TIMES["time"], r"(utc|local|cetcest)?(time|date)\w*|ts|statisticstart")
_WORDS: dict[Kind, str] = {
    "load": r"load|consum|verbrauch|bezug|^last|household|haushalt|usage|import|1\.[89]\.0",
    "solar": r"pv|solar|generat|produc|yield|erzeug|ertrag|produkt",
    "heat": r"heat(?!.?pump)|w(ä|ae)rme(?!pumpe)|thermal",
    "temperature": r"temp|^t2m|°c|degc|celsius",
}
"""The words that mark a heading as holding each kind of series."""
_NO_VALUES = r"time|date|zeit|datum|status|qualit|flag|unit|einheit|^(id|index|entity.?id|)$"
_PVGIS_SIZE = r"(?i)nominal power of the pv system.*\(kwp\)[:,\s]*(\S*)"
_NINJA_SIZE = r'params.*capacity"*:[,\s"]*([^\s,"}]*)'
_IRRADIANCE = r"(?i)^g[bdr]?\(i\)|irradiance"
_LEAST_KWP, _MOST_KWP = 0.001, 1_000_000
_PER_KWP = r"(?i)[ _]?(/|per|pro)[ _]?kwp"
_QUANTITIES: tuple[Quantity, ...] = ("reading", "energy", "power")
_READING = r"reading|register|counter|cumul|lifetime|z(ä|ae|a)hlerstand"
_IMPORT, _EXPORT = r"import|bezug|1\.[89]\.0", r"export|einspeis|feed.?in|2\.[89]\.0"
_LARGEST_VALUE = 1e10
_NOISE_SHARE = 0.05
"""Negative values up to this share of the largest are an idle inverter or a meter's error."""
_BRIGHT_HOURS = range(10, 15)


@dataclass(frozen=True)
class MeasuredSeries:
    """A file's series, on a grid of the days that the file covers."""

    path: Path
    grid: TimeGrid
    values: Floats
    """The energy in kWh or the mean temperature in °C in each step, with NaN in gaps."""
    is_coarse: Floats
    """Above 0 in the steps whose value comes from an interval of more than an hour."""
    open_end_steps: int
    """For cumulative readings, the length of the unknown interval after the last, and else 0."""
    faults: tuple[tuple[int, str], ...]
    notes: tuple[str, ...]
    kwp: float | None = None
    """The size of the solar array, if the file states it."""

    @cached_property
    def known(self) -> Ints:
        """The steps that have a value."""
        return np.flatnonzero(~np.isnan(self.values))

    @property
    def extent(self) -> tuple[int, int]:
        """The first step that has a value, and the step after the last."""
        return int(self.known[0]), int(self.known[-1]) + 1


@dataclass(frozen=True)
class _Values:
    tables: list[Table]
    """The main column, then each one to add or subtract. `value` is in kW, kWh or °C."""
    quantity: Quantity
    timezone: str | None
    """The time zone that the time column's heading, or a remark on it, names."""
    notes: list[str]
    kwp: float | None = None
    """The size of the solar array, if the file states it."""


def read_series(path: Path, kind: Kind, keys: SeriesKeys, options: Options) -> MeasuredSeries:
    """Read a series file, with the columns that `keys` add to it or subtract from it."""
    remarks: list[str] = []

    def find(rows: list[list[str]]) -> tuple[int, int]:
        remarks.extend(" ".join(row) for row in rows if "".join(row).startswith("#"))
        return _find_headings(rows, options)

    read = _read_values(TableFile(path, find), kind, keys, options, "\n".join(remarks))
    tables, quantity, notes = read.tables, read.quantity, read.notes
    options = _with_clock(tables[0], read.timezone, options, notes)
    if kind != "temperature" and quantity != "reading":
        tables = [_without_negatives(table, kind, notes) for table in tables]
    advice = "Keep the rows of one meter."
    meters = [split_into_meters(table, quantity, options, advice)[0] for table in tables]
    if quantity == "power":
        meters = [_bridge_pauses(meter, notes) for meter in meters]
    main, grid = meters[0], _grid_of(path, meters)
    signs = [1] * (1 + len(keys.add)) + [-1] * len(keys.subtract)
    values = np.dot(signs, [meter.amounts_by_step(grid) for meter in meters])
    values = values / STEP_HOURS if kind == "temperature" else _clipped(values, notes)
    lengths = main.ends - main.begins
    is_coarse = replace(main, kwh=lengths * (lengths > COARSE_SECONDS)).kwh_by_step(grid)
    if kind == "solar":
        _fill_nights(values, is_coarse, grid.local_times(options.clock), notes)
    open_end = int(np.ceil(np.median(lengths) / 3600 / STEP_HOURS)) if quantity == "reading" else 0
    faults = tuple(fault for meter in meters for fault in meter.faults)
    return MeasuredSeries(path, grid, values, is_coarse, open_end, faults, tuple(notes), read.kwp)


def _find_headings(rows: list[list[str]], options: Options) -> tuple[int, int]:
    def score(row: list[str]) -> int:
        if not any(row):
            return -1
        if "".join(row).startswith("#"):
            return 0
        count = len(match(row, PATTERNS | _TIMES, options.columns)) + any(
            map(_unit_of_heading, row)
        )
        # A title may name a date or a unit too, but it stands alone or beside a number.
        is_wordy = sum(map(bool, row)) > 1 and not any(cell[:1].isdigit() for cell in row)
        return count + 2 if is_wordy and match(row, _TIMES, options.columns) else count

    return best_row([score(row) for row in rows])


def _read_values(
    file: TableFile, kind: Kind, keys: SeriesKeys, options: Options, remarks: str
) -> _Values:
    """Read the value columns. `remarks` from above the table may give their unit or clock."""
    names = ("temperature",) if kind == "temperature" else _QUANTITIES
    positions = locate(file, _TIMES | dict.fromkeys(names, ()), options)
    named = {name: positions.pop(name) for name in names if name in positions}
    if len(named) > 1:
        raise InputError(f"{file.path}: {options.named('columns')} names several kinds of value.")
    others = [_position_of(file, heading) for heading in (*keys.add, *keys.subtract)]
    taken = [*positions.values(), *others]
    main = next(iter(named.values())) if named else _main_column(file, kind, taken, options)
    table = read_with_times(file, positions, [main, *others], options)
    if _is_pvgis(file) and "time" in table:
        # PVGIS samples each hour a few minutes after its start, and its stamps are in UTC.
        stamps = pl.col("time").cast(pl.String).str.replace(r"^(\d{8}):(\d\d)\d\d$", "${1}T${2}00Z")
        table, remarks = table.with_columns(time=stamps), "P in W"
    unit = _unit_of(file, table, main, keys, remarks)
    quantity = _quantity(file.headings[main], unit, next(iter(named), None))
    tables = []
    for at in (main, *others):
        heading = clean_heading(file.headings[at]) or "the value"
        column = replace(
            table, frame=table.frame.select(LINE, pl.col(f"value {at}").alias(heading))
        )
        numbers = read_numbers(column, heading)
        column_unit = _unit_of(file, table, at, keys, remarks) or unit
        if kind == "temperature":
            scale = spellings(heading)[2] or table.units[f"value {at}"]
            numbers = _celsius(column, heading, numbers, scale)
        else:
            numbers *= _factor(file, heading, quantity, column_unit)
            column.refuse(
                numbers.abs() > _LARGEST_VALUE, heading, "is more than any meter measures."
            )
        tables.append(table.with_columns(value=numbers))
    stamp = next(name for name in _TIMES if name in positions)
    clock = _stated_clock(file.headings[positions[stamp]], remarks)
    notes = []
    if not named and len(file.headings) > len(positions) + 2:
        notes.append(f'It is read from the column "{file.headings[main]}".')
    exports = [text for text in file.headings if re.search(_EXPORT, text.lower())]
    is_import = re.search(_IMPORT, file.headings[main].lower())
    if kind == "load" and is_import and exports and not others:
        notes.append(
            f'Beside "{exports[0]}", import is not the whole load: it lacks the solar power '
            f"used at once. See {options.named('add')} and subtract."
        )
    if kind == "temperature":
        return _Values(tables, "power", clock, notes)
    may_be_readings = not named and quantity != "reading" and (quantity == "energy" or not unit)
    if may_be_readings and _are_readings(tables[0].frame["value"]):
        quantity = "reading"
        notes.append(
            "Its values only ever rise, so they are read as cumulative readings. If they are not, "
            f"set {options.column_example('energy')}."
        )
    if not unit:
        assumed = "kW" if quantity == "power" else "kWh"
        notes.append(f'"{file.headings[main]}" names no unit, and is read as {assumed}.')
    kwp = _stated_kwp(file, file.headings[main]) if kind == "solar" else None
    return _Values(tables, quantity, clock, notes, kwp)


def _main_column(file: TableFile, kind: Kind, taken: list[int], options: Options) -> int:
    """Return the position of the column of values: the first rule that leaves just one decides."""
    if kind == "solar" and _is_pvgis(file) and "P" in file.headings:
        return file.headings.index("P")
    if kind == "solar" and "electricity" in file.headings and _stated_kwp(file, "electricity"):
        return file.headings.index("electricity")
    texts = {
        at: text
        for at, text in enumerate(map(str.lower, file.headings))
        if at not in taken and (_unit_of_heading(text) or not re.search(_NO_VALUES, text))
    }
    other_words = "|".join(words for other, words in _WORDS.items() if other != kind)
    of_no_other = [at for at, text in texts.items() if not re.search(other_words, text)]
    of_kind = [at for at, text in texts.items() if re.search(_WORDS[kind], text)]
    with_unit = [at for at in of_no_other if _unit_of_heading(texts[at]) and kind != "temperature"]
    choices = [of_kind, [at for at in of_kind if at in of_no_other], [*texts]]
    if not of_kind:
        choices.append(with_unit)
    quantities = {at: found for at in with_unit if (found := match([texts[at]], PATTERNS, {}))}
    # Columns of different quantities are one meter's power and energy, and either will do.
    if len(of_kind) < 2 and len(set().union(*quantities.values())) == len(quantities):
        choices.append([*quantities][:1])
    for columns in choices:
        if len(columns) == 1:
            return columns[0]
    name = "temperature" if kind == "temperature" else "power"
    others = ", or with energy or reading" if name == "power" else ""
    raise InputError(
        f"{file.path}: no single column holds the {kind} values. The headings are: "
        f"{', '.join(file.headings)[:400]}. Name one, as in "
        f"{options.column_example(name)}{others}."
    )


def _is_pvgis(file: TableFile) -> bool:
    return {"time", "H_sun", "T2m"} <= set(file.headings)


def _stated_kwp(file: TableFile, heading: str) -> float | None:
    """Return the size of the solar array in this column, if a row above the table states it."""
    titles = "\n".join(",".join(row).strip(",") for row in file.titles)
    found = re.search(_PVGIS_SIZE, titles) or re.search(_NINJA_SIZE, titles)
    if not found or re.search(_IRRADIANCE, heading) or re.search(_PER_KWP, heading):
        return None
    with suppress(ValueError):
        if _LEAST_KWP <= (kwp := float(found[1].replace(",", "."))) <= _MOST_KWP:
            return kwp
    raise InputError(
        f'{file.path}: above the table, the size of the array is "{found[1][:40]}", but it must be '
        f"from {_LEAST_KWP:g} to {_MOST_KWP:,} kWp. Correct it there."
    )


def _position_of(file: TableFile, heading: str) -> int:
    found = match(file.headings, {"column": ()}, {"column": heading})
    if not found:
        hint = suggest(heading, filter(None, file.headings))
        raise InputError(f'{file.path}: there is no column "{heading}" to add or subtract. {hint}')
    return found["column"]


def _unit_of_heading(heading: str) -> str:
    return unit_in(re.sub(_PER_KWP, "", heading))


def _are_readings(values: pl.Series) -> bool:
    """Tell whether values only rise, in either order, since the latest row may come first."""
    known = values.drop_nulls().to_numpy()
    return looks_cumulative([known]) or looks_cumulative([known[::-1]])


def _stated_clock(heading: str, remarks: str) -> str | None:
    remark = re.search(rf"\b{re.escape(heading)} in ([\w/]+)", remarks)
    return named_clock(remark[1] if remark else heading)


def _unit_of(file: TableFile, table: Table, at: int, keys: SeriesKeys, remarks: str) -> str:
    heading, given = file.headings[at], (keys.unit or "").lower()
    remark = re.search(rf"\b{re.escape(heading)} in ([kM]?Wh?)\b", remarks)
    stated = _unit_of_heading(heading) or _unit_of_heading(f"({table.units[f'value {at}']})")
    if remark and not stated:
        stated = remark[1]
    if stated and given and stated.lower() != given:
        raise InputError(f'{file.path}: "{heading}" is not in {keys.unit}. Leave out unit.')
    return stated.lower() if stated else given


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


def _with_clock(table: Table, stated: str | None, options: Options, notes: list[str]) -> Options:
    """Set the time zone of stamps without an offset: that which the file states, or the zone's."""
    column = "time" if "time" in table else "end"
    if options.timezone or named_clock(table.units[column]):
        return options
    if not parse_stamps(table, column, options.hints).offset.has_nulls():
        return options
    if not stated:
        notes.append(
            f"Its times name no clock, and are read as {options.clock.key}. See "
            f"{options.named('timezone')}."
        )
    return replace(options, timezone=stated or options.clock.key)


def _without_negatives(table: Table, kind: Kind, notes: list[str]) -> Table:
    values = table.frame["value"]
    known = values.drop_nulls().to_numpy()
    highest, lowest = known.max(initial=0), known.min(initial=0)
    if kind == "solar" and highest < -lowest * _NOISE_SHARE:
        values, highest = -values, -lowest
        notes.append("Its values are negative, which is read as generation.")
    cause = "is negative."
    if kind == "load":
        cause += " A meter that also sees solar power does not show the load: give that alone."
    table.refuse(values < -_NOISE_SHARE * highest, "value", cause)
    if count := (values < 0).sum():
        notes.append(f"Its slightly negative values count as 0 ({count:,}).")
    return table.with_columns(value=values.clip(0))


def _bridge_pauses(meter: MeterReadings, notes: list[str]) -> MeterReadings:
    """Hold each value through a pause of under 15 minutes, since fast loggers are irregular."""
    pauses = np.append(meter.begins[1:], meter.ends[-1:]) - meter.ends
    pauses *= (pauses > 0) & (pauses < STEP_HOURS * 3600)
    if count := np.count_nonzero(pauses):
        notes.append(f"Through pauses of under 15 minutes, the last value holds ({count:,}).")
    kwh = meter.kwh * (1 + pauses / (meter.ends - meter.begins))
    return replace(meter, ends=meter.ends + pauses, kwh=kwh)


def _fill_nights(kwh: Floats, is_coarse: Floats, times: pl.Series, notes: list[str]) -> None:
    """Set nights to 0 in a file that never has a value then, since many inverters sleep."""
    hours, is_unknown = times.dt.hour().to_numpy(), np.isnan(kwh)
    is_silent = is_unknown | (is_coarse > 0)
    if not is_silent[hours == 1].all() or is_silent.all():
        return
    for first, stop in true_intervals(is_silent):
        is_night = first == 0 or stop == len(kwh) or 1 in hours[first:stop]
        if is_night and not np.isin(hours[first:stop], _BRIGHT_HOURS).any():
            kwh[first:stop], is_coarse[first:stop] = np.nan_to_num(kwh[first:stop]), 0
    notes.append("It has no values at night, when solar power counts as 0.")


def _clipped(kwh: Floats, notes: list[str]) -> Floats:
    if (excess := -kwh[kwh < -1e-6].sum()) > 0:
        share = excess / max(kwh[kwh > 0].sum(), excess)
        notes.append(
            f"What is subtracted exceeds the rest at times, by {excess:,.1f} kWh in the whole "
            f"file ({roughly(100 * share, 2)} %). That counts as 0."
        )
    return kwh.clip(0)


def _grid_of(path: Path, meters: list[MeterReadings]) -> TimeGrid:
    if not all(len(meter.begins) for meter in meters):
        raise InputError(f"{path}: the file holds no value, or only one reading.")
    seconds = int(meters[0].begins.min()), int(meters[0].ends.max()) - 1
    first, last = (datetime.fromtimestamp(s, UTC).astimezone(EXCHANGE_CLOCK) for s in seconds)
    if (last - first).days > MOST_DAYS:
        raise InputError(f"{path}: its times run from {first.year} to {last.year}. Check them.")
    return TimeGrid(first.date(), last.date())
