"""Read a file of load, solar power, heat or temperature into its own quarter hours."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

from marketsim.keys.meter_files import SeriesKeys
from marketsim.meters.meter import COARSE_SECONDS, Meter
from marketsim.meters.meter_columns import Quantity
from marketsim.meters.meter_file import meters_of
from marketsim.meters.series_columns import read_values
from marketsim.meters.series_headings import Kind, find_headings
from marketsim.mobility.options import Options
from price_data.arrays import Floats, runs
from price_data.errors import InputError, roughly
from price_data.stamps import parse_stamps
from price_data.table import Table
from price_data.table_batches import TableFile
from price_data.table_times import named_clock
from price_data.timegrid import EXCHANGE_CLOCK, MOST_DAYS, STEP_HOURS, TimeGrid

_NOISE_SHARE = 0.05
"""Of the largest value: a negative one up to this is an idle inverter or a meter's error."""
_BRIGHT_HOURS = range(10, 15)


@dataclass(frozen=True)
class Series:
    path: Path
    grid: TimeGrid
    values: Floats
    """In each step of the grid, kWh or the mean °C. NaN where it is not known."""
    is_coarse: Floats
    """Above 0 where a value was spread over more than an hour."""
    open_end_steps: int
    """Readings say nothing of the interval after the last, which is this long."""
    faults: tuple[tuple[int, str], ...]
    notes: tuple[str, ...]
    kwp: float | None = None
    """The size of the solar array, if the file states it."""


def read_series(path: Path, kind: Kind, keys: SeriesKeys, options: Options) -> Series:
    remarks: list[str] = []

    def find(rows: list[list[str]]) -> tuple[int, int]:
        remarks.extend(" ".join(row) for row in rows if "".join(row).startswith("#"))
        return find_headings(rows, options)

    read = read_values(TableFile(path, find), kind, keys, options, "\n".join(remarks))
    tables, quantity, notes = read.tables, read.quantity, read.notes
    options = _with_clock(tables[0], read.timezone, options, notes)
    if kind != "temperature" and quantity != "reading":
        tables = [_without_negatives(table, kind, notes) for table in tables]
    meters = _meters(tables, quantity, options)
    if quantity == "power":
        meters = [_bridged(meter, notes) for meter in meters]
    main, grid = meters[0], _grid_of(path, meters)
    signs = [1] * (1 + len(keys.add)) + [-1] * len(keys.subtract)
    values = np.dot(signs, [meter.amounts_by_step(grid) for meter in meters])
    values = values / STEP_HOURS if kind == "temperature" else _clipped(values, notes)
    lengths = main.ends - main.begins
    is_coarse = replace(main, kwh=lengths * (lengths > COARSE_SECONDS)).kwh_by_step(grid)
    if kind == "solar":
        _fill_nights(values, is_coarse, grid.local_times(options.clock), notes)
    open_end = int(np.ceil(np.median(lengths) / 3600 / STEP_HOURS)) * (quantity == "reading")
    faults = tuple(fault for meter in meters for fault in meter.faults)
    return Series(path, grid, values, is_coarse, open_end, faults, tuple(notes), read.kwp)


def _meters(tables: list[Table], quantity: Quantity, options: Options) -> list[Meter]:
    advice = "Keep the rows of one meter."
    return [meters_of(table, quantity, options, advice)[0] for table in tables]


def _with_clock(table: Table, said: str | None, options: Options, notes: list[str]) -> Options:
    """Stamps without an offset follow what the file says, or else the zone's clock."""
    column = "time" if "time" in table else "end"
    if options.timezone or named_clock(table.units[column]):
        return options
    if not parse_stamps(table, column, options.hints).offset.has_nulls():
        return options
    if not said:
        notes.append(
            f"Its times name no clock, and are read as {options.clock.key}. See "
            f"{options.named('timezone')}."
        )
    return replace(options, timezone=said or options.clock.key)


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
        notes.append(f"{count:,} slightly negative values count as 0.")
    return table.with_columns(value=values.clip(0))


def _bridged(meter: Meter, notes: list[str]) -> Meter:
    """A fast logger keeps no strict rhythm. Its value holds through less than a quarter hour."""
    pauses = np.append(meter.begins[1:], meter.ends[-1:]) - meter.ends
    pauses *= (pauses > 0) & (pauses < STEP_HOURS * 3600)
    if count := np.count_nonzero(pauses):
        notes.append(f"Through pauses of under 15 minutes, the last value holds ({count:,}).")
    kwh = meter.kwh * (1 + pauses / (meter.ends - meter.begins))
    return replace(meter, ends=meter.ends + pauses, kwh=kwh)


def _fill_nights(kwh: Floats, is_coarse: Floats, times: pl.Series, notes: list[str]) -> None:
    """Many inverters sleep at night. In a file that never has a value then, nights are no gaps."""
    hours, is_unknown = times.dt.hour().to_numpy(), np.isnan(kwh)
    is_silent = is_unknown | (is_coarse > 0)
    if not is_silent[hours == 1].all() or is_silent.all():
        return
    for first, stop in runs(is_silent):
        is_night = first == 0 or stop == len(kwh) or 1 in hours[first:stop]
        if is_night and not np.isin(hours[first:stop], _BRIGHT_HOURS).any():
            kwh[first:stop], is_coarse[first:stop] = np.nan_to_num(kwh[first:stop]), 0
    notes.append("It has no values at night, when solar power counts as 0.")


def _clipped(kwh: Floats, notes: list[str]) -> Floats:
    if (lacking := -kwh[kwh < -1e-6].sum()) > 0:
        share = lacking / max(kwh[kwh > 0].sum(), lacking)
        notes.append(
            f"What is subtracted exceeds the rest at times, by {lacking:,.1f} kWh in the whole "
            f"file ({roughly(100 * share, 2)} %). That counts as 0."
        )
    return kwh.clip(0)


def _grid_of(path: Path, meters: list[Meter]) -> TimeGrid:
    if not all(len(meter.begins) for meter in meters):
        raise InputError(f"{path}: the file holds no value, or only one reading.")
    seconds = int(meters[0].begins.min()), int(meters[0].ends.max()) - 1
    first, last = (datetime.fromtimestamp(it, UTC).astimezone(EXCHANGE_CLOCK) for it in seconds)
    if (last - first).days > MOST_DAYS:
        raise InputError(f"{path}: its times run from {first.year} to {last.year}. Check them.")
    return TimeGrid(first.date(), last.date())
