"""Turn a table's power, energy or cumulative readings into each meter's energy by interval."""

from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from marketsim.inputs.meters.meter import MeterReadings, label_of
from marketsim.mobility.formats.events import MOST_KW
from price_data.arrays import Bools, Floats, Ints
from price_data.errors import InputError, roughly
from price_data.tables.columns import Hints
from price_data.tables.periods import read_periods
from price_data.tables.table import LINE, Table, alike_notes

Quantity = Literal["energy", "reading", "power"]
_HOUR, _DAY = 3600, 86_400
_STEADY_ROWS = 6
"""This many equal spacings in a row are the meter's regular interval, and not gaps."""
_LEAST_RISES = 8
_OVERFLOW = r"^(6553[456]|3276[78]|99999*)0*\.0$"
"""The digits of a full register, which loggers write for a value that they could not read."""
_LABELS = ["pool", "vehicle"]


def timed_meters(table: Table, hints: Hints, quantity: Quantity, advice: str) -> list[Table]:
    """Split a table with `value` by pool and vehicle, and put each part in the order of time.

    It adds each row's Unix `second`, its `length` if the file gives one, and `is_end`. `advice`
    ends the message about a time that has two different values.
    """
    table = table.with_columns(**{name: label_of(table, name) for name in _LABELS})
    table.notes.extend(alike_notes(table.frame["vehicle"].unique()))
    is_blank, stamp = table.frame["value"].fill_null(0) == 0, "time" if "time" in table else "end"
    series, may_end = table.frame.select(_LABELS), quantity != "reading"
    periods = read_periods(table, hints, series, is_blank, may_end=may_end)
    if periods.seconds.null_count() < len(table):
        is_bad = (periods.seconds <= 0).fill_null(True) & periods.times.is_not_null()
        table.refuse(is_bad, "end" if "end" in table else stamp, "does not end after its start.")
        table = table.with_columns(length=periods.seconds)
    table = table.with_columns(second=periods.times.dt.epoch("s"), is_end=pl.lit(periods.are_ends))
    table = table.filter(periods.times.is_not_null())
    if 4 * table.frame.n_unique([*_LABELS, "second"]) < len(table):
        columns = hints.column_example("date", "time")
        advice += f" If the time of day has a column of its own, set {columns}."
    table = table.in_order([*_LABELS, "second"], ["value"], "time", advice)
    if not len(table):
        raise InputError(f"{table.path}: the file holds no value, or only one reading.")
    return [replace(table, frame=rows) for rows in table.frame.partition_by(_LABELS)]


def meters_of(tables: list[Table], quantity: Quantity) -> list[MeterReadings]:
    """Return a meter for each of `timed_meters`, whose values are in kW or kWh."""
    if quantity == "reading":
        return list(map(_from_readings, tables))
    spacings = np.concatenate([np.diff(table.frame["second"].to_numpy()) for table in tables])
    if not len(spacings) and "length" not in tables[0]:
        cause = "one time does not tell how long an interval is. Check the columns of times."
        raise InputError(f"{tables[0].path}: {cause}")
    usual = int(np.quantile(spacings, 0.5, method="lower")) if len(spacings) else 0
    return [_from_intervals(table, quantity, usual) for table in tables]


def look_cumulative(tables: list[Table]) -> bool:
    """Tell whether values hardly ever fall, whereas energy per interval falls half the time."""
    counts = np.zeros(4)
    for table in tables:
        times, values = (it.to_numpy() for it in table.frame.select("second", "value").drop_nulls())
        changes = np.diff(values)
        kinds = changes > 0, changes < 0, (changes < 0) & _are_dips(values)[1:]
        counts += np.sum([*kinds, _daily_restarts(times, values)], axis=1)
    rises, falls, dips, restarts = counts
    is_explained = falls == dips + restarts and rises >= max(5 * falls, _LEAST_RISES)
    return bool(is_explained or rises >= _LEAST_RISES * (falls + 1))


def _from_intervals(table: Table, quantity: Quantity, usual: int) -> MeterReadings:
    times, values = table.frame["second"].to_numpy(), table.frame["value"].to_numpy()
    if "length" in table:
        begins, ends = times, times + table.frame["length"].to_numpy()
    elif table.frame["is_end"][0]:
        begins, ends = times - _lengths(-times[::-1], usual)[::-1], times
    else:
        begins, ends = times, times + _lengths(times, usual)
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


def _are_dips(readings: Floats) -> Bools:
    """Mark readings a little below an earlier one, as rounding or a meter's restart leaves them."""
    changes, is_dip = np.diff(readings), np.zeros(len(readings), bool)
    most = 3 * np.median(changes[changes > 0]) if (changes > 0).any() else 0
    for fall in np.flatnonzero(changes < 0):
        high, after = readings[fall], readings[fall + 1 : fall + 1 + _STEADY_ROWS]
        low = after[: np.append(after >= high, True).argmax()]
        if len(low) < _STEADY_ROWS and low.min() >= max(high - most, high / 2):
            is_dip[fall + 1 : fall + 1 + len(low)] = True
    return is_dip


def _daily_restarts(times: Ints, readings: Floats) -> Bools:
    """Mark the steps in which a counter starts again from 0, if it does so each night."""
    restarts = readings[1:] < readings[:-1] / 4
    # Europe's midnights lie from 21:00 to 0:00 UTC, and a counter may restart a little late.
    is_night = (times[1:] + 3 * _HOUR) // _DAY > (times[:-1] - _HOUR - 1) // _DAY
    days = (times[-1] - times[0]) // _DAY if len(times) else 0
    return np.asarray(restarts & ((restarts <= is_night).all() and 2 * restarts.sum() >= days))


def _from_readings(table: Table) -> MeterReadings:
    """Take differences of readings. A missing one loses no energy, but a falling one is a gap."""
    if table.frame["value"].is_not_null().any():
        table = table.filter(table.frame["value"].is_not_null())
    times, readings = table.frame["second"].to_numpy(), table.frame["value"].to_numpy()
    if "length" in table:
        times = times + table.frame["length"].to_numpy()  # A reading ends its interval.
    if (is_dip := _are_dips(readings)).any():
        table.note(f"Readings that step back a little count as no energy ({table.places(is_dip)}).")
        readings = readings[np.maximum.accumulate(np.where(is_dip, 0, np.arange(len(is_dip))))]
    kwh = np.diff(readings)
    if (restarts := _daily_restarts(times, readings)).any():
        table.note(
            "It is a daily counter, which restarts each night. Where it restarts at 0, that "
            "interval gets the energy of the one before."
        )
        before = np.append(0, kwh[:-1]).clip(0) * (np.diff(times) <= _HOUR)
        kwh = np.where(restarts, np.where(readings[1:] > 0, readings[1:], before), kwh)
    is_known, rises = kwh >= 0, np.flatnonzero(kwh > 0)
    for fall in np.flatnonzero(kwh < 0):
        # The jump to a reading that is too high, or back from one that is too low, is no energy.
        if fall and readings[fall + 1] >= readings[fall - 1] > 0:
            is_known[fall - 1] = False
        for rise in rises[np.searchsorted(rises, fall) :][:1]:
            is_known[rise] &= kwh[rise] <= (readings[fall] - readings[rise]) / 2
    later = replace(table, frame=table.frame.tail(-1)) if len(kwh) else table
    cause = "the reading falls or jumps, as when a meter is reset or replaced"
    return _meter(later, times[:-1], times[1:], kwh, is_known, cause)


def _spikes(table: Table, kw: Floats) -> Bools:
    """Mark the few powers far above all others, such as a register's overflow, and note them."""
    ranked, few = np.sort(kw[kw > 0]), max(3, len(kw) // 100)
    usual = ranked[-few - 1] if len(ranked) > 3 * few else np.inf
    middle = np.median(ranked) if len(ranked) else np.inf
    digits = (table.frame["value"].tail(len(kw)) * 1e4).fill_null(0).round().cast(pl.String)
    is_full = digits.str.contains(_OVERFLOW).to_numpy()
    is_overflow = is_full & (kw > max(5 * kw[~is_full].max(initial=0), 30)) & (kw > 50 * middle)
    # A fast charger that is seldom used also lies far above its standby power.
    is_spike = is_overflow | (kw > max(50 * usual, MOST_KW))
    is_high = (kw > max(10 * usual, 30)) | (kw > max(50 * middle, 100))
    for fate, rows in {"are gaps": is_spike, "are kept": is_high & ~is_spike}.items():
        if rows.any():
            values = f"Values of up to {kw[rows].max():,.0f} kW {fate} ({table.places(rows)})."
            table.note(f"{values} Half of all values are at most {roughly(middle, 3)} kW.")
    return np.asarray(is_spike)


def _meter(
    table: Table, begins: Ints, ends: Ints, kwh: Floats, is_known: Bools, cause: str
) -> MeterReadings:
    lines, kw = table.frame[LINE].to_numpy(), kwh * _HOUR / np.maximum(ends - begins, 1)
    is_spike = _spikes(table, np.where(is_known, kw, 0))
    is_known = is_known & ~is_spike
    faults = []
    for row in np.flatnonzero(~is_known & np.append(True, is_known[:-1])[: len(kwh)]):
        fault = f"{kw[row]:,.0f} kW is far above all other values" if is_spike[row] else cause
        faults.append((int(begins[row]), f"{table.row_word} {lines[row]}: {fault}"))
    pool, vehicle = table.frame.select(_LABELS).row(0)
    known = begins[is_known], ends[is_known], kwh[is_known]
    return MeterReadings(pool, vehicle, *known, tuple(faults))
