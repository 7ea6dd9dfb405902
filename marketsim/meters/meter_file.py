"""Read a meter's power, energy per interval or cumulative readings."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl

from marketsim.meters.meter import Meter, Meters, plain_name
from marketsim.meters.meter_columns import Quantity, read_values
from marketsim.mobility.options import Options
from price_data.arrays import Bools, Floats, Ints
from price_data.errors import InputError
from price_data.stamps import parse_stamps
from price_data.table import LINE, Table
from price_data.table_batches import TableFile
from price_data.table_times import to_utc

_HOUR = 3600
_STEADY_ROWS = 6
"""So many equal spacings in a row are a meter's rhythm, and no gaps."""
_LEAST_RISES = 8
_LABELS = ["pool", "vehicle"]


def read_meter_file(file: TableFile, options: Options, vehicles: Collection[str] = ()) -> Meters:
    """`vehicles` are names that may head a column each."""
    table, quantity = read_values(file, options, vehicles)
    meters = meters_of(table, quantity, options, "Tell meters apart by a column vehicle or pool.")
    if (
        quantity == "energy"
        and "energy" not in options.columns
        and looks_cumulative([it.kwh for it in meters])
    ):
        raise InputError(
            f"{file.path}: the energy hardly ever falls, so these may be cumulative readings. Say "
            f"which it is, with {options.column_example('reading')} or "
            f"{options.column_example('energy')}."
        )
    return Meters(tuple(meters))


def meters_of(table: Table, quantity: Quantity, options: Options, advice: str) -> list[Meter]:
    """Of a table with `value` in kW or kWh. `advice` is for a time that stands twice."""
    labels = {
        name: table.names(name, plain_name).cast(pl.String)
        if name in table
        else pl.lit(None, pl.String)
        for name in _LABELS
    }
    table = table.with_columns(**labels)
    stamp = "time" if "time" in table else "end"
    seconds = _seconds(table, stamp, options)
    if stamp == "time" and "end" in table:
        table = table.with_columns(length=_stated_lengths(table, options))
        if quantity == "reading":
            seconds += table.frame["length"]  # A reading is taken at its interval's end.
    table = table.with_columns(second=seconds).filter(seconds.is_not_null())
    table = _each_time_once(table, stamp, advice)
    parts = table.frame.partition_by(_LABELS, maintain_order=True)
    tables = [replace(table, frame=rows) for rows in parts]
    if quantity == "reading":
        return list(map(_from_readings, tables))
    usual = 0 if "length" in table else _usual(table)
    return [_from_intervals(own, quantity, usual) for own in tables]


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
    """Null for a row without energy in the hour that clocks skip."""
    stamps, series = parse_stamps(table, column, options.hints), table.frame.select(_LABELS)
    is_blank = table.frame["value"].fill_null(0) == 0

    def read(early: int) -> pl.Series:
        moved = replace(stamps, shown=stamps.shown.dt.round("1s") - timedelta(seconds=early))
        return to_utc(table, column, moved, options.hints, series, is_blank).dt.epoch("s") + early

    def distinct(seconds: pl.Series) -> int:
        return series.with_columns(second=seconds).drop_nulls("second").n_unique()

    # When clocks change, the end of an interval is written by the old clock or by the new.
    readings = []
    for early in (0, 1) if column == "end" else ():
        with suppress(InputError):
            readings.append(read(early))
    return max(readings, key=distinct) if readings else read(0)


def _each_time_once(table: Table, stamp: str, advice: str) -> Table:
    keys = [*_LABELS, "second"]
    table = replace(table, frame=table.frame.unique([*keys, "value"], maintain_order=True))
    is_again = table.frame.select(~pl.struct(keys).is_first_distinct()).to_series()
    table.refuse(is_again, stamp, f"stands twice, with different values. {advice}")
    return replace(table, frame=table.frame.sort(keys))


def _usual(table: Table) -> int:
    """The median spacing of a meter's rows."""
    spacings = table.frame.select(pl.col("second").diff().over(_LABELS)).drop_nulls().to_numpy()
    if not len(spacings):
        raise InputError(f"{table.path}: one time does not tell how long an interval is.")
    return int(np.quantile(spacings, 0.5, method="lower"))


def _from_intervals(table: Table, quantity: Quantity, usual: int) -> Meter:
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
    """A row lasts until the next, unless that is overdue."""
    spacing = np.diff(times)
    rhythm = pl.Series(spacing).rle().struct.field("len").to_numpy()
    is_steady = (np.repeat(rhythm, rhythm) >= _STEADY_ROWS) & (spacing <= _HOUR)
    # Before a gap and at the end, a row is as long as the last steady one was.
    latest = np.maximum.accumulate(np.where(is_steady, np.arange(len(spacing)), -1))
    expected = np.append(usual, np.append(spacing, usual)[latest])
    holds = is_steady | (spacing <= 1.5 * expected[:-1])
    return np.append(np.where(holds, spacing, expected[:-1]), expected[-1])


def _from_readings(table: Table) -> Meter:
    """Readings that are missing leave the energy known. One that falls does not."""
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
) -> Meter:
    lines = table.frame[LINE].to_numpy()
    faults = tuple(
        (int(begins[row]), f"{table.row_word} {lines[row]}: {cause}")
        for row in np.flatnonzero(~is_known & np.append(True, is_known[:-1])[: len(kwh)])
    )
    pool, vehicle = table.frame.select(_LABELS).row(0)
    return Meter(pool, vehicle, begins[is_known], ends[is_known], kwh[is_known], faults)


def looks_cumulative(series: list[Floats]) -> bool:
    """Energy per interval falls about as often as it rises."""
    changes = np.concatenate([np.diff(kwh) for kwh in series])
    return bool(np.sum(changes > 0) >= _LEAST_RISES * (np.sum(changes < 0) + 1))
