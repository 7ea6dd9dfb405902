"""Read charging records as meters, by working out when each session's energy flowed."""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from marketsim.inputs.meters.meter import MeterReadings, Meters
from marketsim.inputs.meters.meter_file import POOL, label_of
from marketsim.mobility.diary import DAY_SECONDS
from marketsim.mobility.formats import charging_records
from marketsim.mobility.formats.events import without_totals
from marketsim.mobility.headings import SECONDS, Patterns, locate, match, read_amounts, unit_of
from marketsim.mobility.local_times import read_seconds, read_span, with_date
from marketsim.mobility.options import Options
from price_data.tables.batches import TableFile
from price_data.tables.table import Table

ChargerPower = Callable[[str | None, str], float]
"""Returns a car's charging power in kW, given its pool (if the file names it) and its name."""

_DURATION = {"charging_duration": (r"charg(e|ing)duration|chargingtime|ladedauer",)}
_CLOCK_FACE = r"^(\d+):(\d\d)(?::(\d\d))?$"
_HOUR = 3600
_LEAST_SECONDS = 60


def holds_records(file: TableFile, options: Options) -> bool:
    """Tell charging records from a meter file, whose rows are nearly all equally short."""
    positions = match(file.headings, _patterns(file), options.columns)
    if not charging_records.is_records(positions) or {"time", "end"} & options.columns.keys():
        return False
    if {"arrival", "departure"} & options.columns.keys():
        return True
    table = without_totals(next(file.batches(positions)))
    arrives, departs = read_span(table, "arrival", "departure", options, options.clock)
    lengths = (departs - arrives).to_numpy()
    usual = np.median(lengths)
    return not (len(lengths) > 3 and 0 < usual <= _HOUR and np.mean(lengths == usual) > 0.9)


def read_record_meters(file: TableFile, options: Options, charger_kw: ChargerPower) -> Meters:
    """Return a meter for each car. Sessions without an end of charging run at full power."""
    positions = locate(file, _patterns(file), options)
    table = without_totals(file.read(positions))
    sessions = charging_records.read_sessions(file, table, positions, options)
    durations, notes = _charging_seconds(file, table, positions, sessions, options)
    sessions = sessions.with_columns(duration=durations, pool=label_of(table, "pool"))
    if unknown := durations.null_count():
        notes.append(
            f"{unknown:,} of {len(durations):,} records do not say when charging ended. They are "
            "taken to charge at the car's charge_kw from arrival, or faster if the stay is too "
            "short."
        )
    meters = []
    for (pool,), rows in sessions.partition_by("pool", as_dict=True).items():
        cars, remarks = charging_records.by_vehicle(rows)
        notes += remarks
        for (name,), of_car in cars.partition_by("vehicle", as_dict=True).items():
            at_full_power = pl.col("kwh") / charger_kw(pool, name) * _HOUR
            stay = pl.col("last_second") - pl.col("second")
            seconds = pl.min_horizontal(pl.col("duration").fill_null(at_full_power), stay)
            length = of_car.select(seconds.clip(_LEAST_SECONDS).round().cast(pl.Int64)).to_series()
            begins = of_car["second"].to_numpy()
            kwh = of_car["kwh"].to_numpy()
            meters.append(MeterReadings(pool, name, begins, begins + length.to_numpy(), kwh))
    return Meters(tuple(meters), tuple(notes), are_records=True)


def _patterns(file: TableFile) -> Patterns:
    return {**charging_records.record_patterns(file.headings), **_DURATION, **POOL}


def _charging_seconds(
    file: TableFile,
    table: Table,
    positions: Mapping[str, int],
    sessions: pl.DataFrame,
    options: Options,
) -> tuple[pl.Series, list[str]]:
    """Return the seconds from each arrival to the end of charging (null if unknown), and notes."""
    arrives, stay = sessions["second"], sessions["last_second"] - sessions["second"]
    if "charging_end" in table:
        return _until_end(table, arrives, options), []
    if "charging_duration" not in table:
        ends = {"charging_end": charging_records.PATTERNS["charging_end"]}
        ends_charging = match([file.headings[positions["departure"]]], ends, {})
        return stay if ends_charging else stay.clear(len(stay)), []
    parts = table.frame["charging_duration"].cast(pl.String).str.extract_groups(_CLOCK_FACE)
    hours, minutes, seconds = parts.struct.unnest().cast(pl.Int64)
    if hours.is_not_null().any():
        is_other = hours.is_null() & table.frame["charging_duration"].is_not_null()
        table.refuse(is_other, "charging_duration", "is not written like 1:30:00, as others are.")
        return hours * _HOUR + minutes * 60 + seconds.fill_null(0), []
    if unit := unit_of(file, table, positions, "charging_duration"):
        return read_amounts(table, "charging_duration", unit, SECONDS), []
    numbers = read_amounts(table, "charging_duration", "s", SECONDS)
    for unit in ("hours", "minutes", "seconds"):
        too_long = numbers * SECONDS[unit] > stay + _LEAST_SECONDS
        if 20 * too_long.sum() <= len(stay):
            note = f"The charging duration is read as {unit}, the largest unit that fits the stays."
            return numbers * SECONDS[unit], [note]
    return table.fail(too_long.arg_true()[0], "the charging duration is longer than the stay.")


def _until_end(table: Table, arrives: pl.Series, options: Options) -> pl.Series:
    is_given = table.frame["charging_end"].is_not_null()
    durations = pl.repeat(None, len(table), dtype=pl.Int64, eager=True)
    if not is_given.any():
        return durations
    given = table.filter(is_given)
    if "arrival_date" in given:
        given = given.with_columns(date=given.frame["arrival_date"])
    dated = with_date(given, "charging_end")
    seconds = read_seconds(dated, "charging_end", options, options.clock) - arrives.filter(is_given)
    if dated is not given:
        seconds += (seconds < 0).cast(pl.Int64) * DAY_SECONDS
    given.refuse(seconds < -_HOUR, "charging_end", "lies before the arrival.")
    return durations.scatter(is_given.arg_true(), seconds)
