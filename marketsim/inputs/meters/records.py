"""Read charging records as meters, by working out when each session's energy flowed."""

from collections.abc import Callable

import numpy as np
import polars as pl

from marketsim.inputs.meters.meter import MeterReadings, Meters, label_of
from marketsim.mobility.formats import charging_records
from marketsim.mobility.formats.events import read_durations, read_span, sample_span
from marketsim.mobility.options import Options
from price_data.tables.columns import SECONDS, match
from price_data.tables.file import TableFile
from price_data.tables.table import LINE, Table, alike_notes, read_amounts, without_bad_rows

ChargerPower = Callable[[str | None, str], float]
"""Returns a car's charging power in kW, given its pool (if the file names it) and its name."""

_MORE = {
    "charging_duration": ("charg(e|ing)duration|chargingtime|ladedauer",),
    "pool": ("pool(name)?",),
}
_HOUR = 3600
_LEAST_SECONDS = 60


def holds_records(file: TableFile, options: Options) -> bool:
    """Tell charging records from a meter file, whose rows are nearly all equally short."""
    positions = file.match(charging_records.record_patterns(file.headings))
    if not charging_records.is_records(positions) or {"time", "end"} & options.columns.keys():
        return False
    if {"arrival", "departure"} & options.columns.keys() or "duration" in positions:
        return True
    arrives, departs = sample_span(file, positions, options)
    lengths = (departs - arrives).to_numpy()
    usual = np.median(lengths) if len(lengths) else 0
    return not (len(lengths) > 3 and 0 < usual <= _HOUR and np.mean(lengths == usual) > 0.9)


def read_record_meters(file: TableFile, options: Options, charger_kw: ChargerPower) -> Meters:
    """Return a meter for each car. Sessions without an end of charging run at full power."""

    def read(table: Table) -> pl.DataFrame:
        sessions = charging_records.read_sessions(table, options)
        durations = _charging_seconds(table, sessions, options)
        return sessions.with_columns(duration=durations, pool=label_of(table, "pool"))

    sessions, notes = without_bad_rows(charging_records.open_records(file, _MORE), read), file.notes
    if unknown := sessions["duration"].null_count():
        notes.append(
            f"{unknown:,} of {len(sessions):,} records do not say when charging ended. They are "
            "taken to charge at the car's charge_kw from arrival, or faster if the stay is too "
            "short."
        )
    meters = []
    for (pool,), rows in sessions.partition_by("pool", as_dict=True).items():
        cars, remarks = charging_records.by_vehicle(rows)
        notes += remarks + alike_notes(cars["vehicle"].unique())
        for (name,), of_car in cars.partition_by("vehicle", as_dict=True).items():
            at_full_power = pl.col("kwh") / charger_kw(pool, name) * _HOUR
            stay = pl.col("last_second") - pl.col("second")
            seconds = pl.min_horizontal(pl.col("duration").fill_null(at_full_power), stay)
            length = of_car.select(seconds.clip(_LEAST_SECONDS).round().cast(pl.Int64)).to_series()
            begins, kwh = of_car["second"].to_numpy(), of_car["kwh"].to_numpy()
            meters.append(MeterReadings(pool, name, begins, begins + length.to_numpy(), kwh))
    return Meters(tuple(meters), tuple(notes), are_records=True)


def _charging_seconds(table: Table, sessions: pl.DataFrame, options: Options) -> pl.Series:
    """Return the seconds from each arrival to the end of charging, or null if that is unknown."""
    stay = sessions["last_second"] - sessions["second"]
    if "charging_end" in table:
        return _until_end(table, options)
    if "charging_duration" not in table:
        ends = {"charging_end": charging_records.PATTERNS["charging_end"]}
        return stay if match([table.headings.get("departure", "")], ends) else stay.clear(len(stay))
    if (durations := read_durations(table, "charging_duration")) is not None:
        return durations
    numbers = read_amounts(table, "charging_duration", {})
    for unit in ("hours", "minutes", "seconds"):
        too_long = numbers * SECONDS[unit] > stay + _LEAST_SECONDS
        if 20 * too_long.sum() <= len(stay):
            table.note(f"The charging duration is read as {unit}, the largest unit that fits.")
            return numbers * SECONDS[unit]
    return table.fail(too_long.arg_true()[0], "the charging duration is longer than the stay.")


def _until_end(table: Table, options: Options) -> pl.Series:
    is_given = table.frame["charging_end"].is_not_null()
    durations, given = table.frame[LINE].clear(len(table)).cast(pl.Int64), table.filter(is_given)
    if not len(given):
        return durations
    begins, ends = read_span(given, "arrival", "charging_end", options, options.clock)
    given.refuse(ends - begins < -_HOUR, "charging_end", "lies before the arrival.")
    return durations.scatter(is_given.arg_true(), ends - begins)
