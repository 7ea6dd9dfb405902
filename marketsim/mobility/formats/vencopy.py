"""venco.py's activity tables. They hold single days of many cars, which are joined into weeks."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from marketsim.mobility.diary import Fleet
from marketsim.mobility.formats.events import read_purposes, synthetic_diary
from marketsim.mobility.headings import KM, KWH, locate, read_amounts
from marketsim.mobility.options import Options
from marketsim.mobility.profiles import DRIVING, HOME, numbered
from marketsim.mobility.wall_clock import DAY_SECONDS, midnight
from marketsim.streams import stream
from price_data.errors import InputError
from price_data.stamps import parse_stamps
from price_data.table_batches import TableFile
from price_data.table_numbers import read_numbers
from price_data.timegrid import STEP_SECONDS

PATTERNS = {
    "unique_id": ("uniqueid",),
    "trip_id": ("tripid",),
    "trip_distance": ("tripdistance",),
    "weekday": ("tripstartweekday",),
    "purpose": ("purposestring",),
    "timestamp_start": ("timestampstart",),
    "timestamp_end": ("timestampend",),
}
WITH_ENERGY = {**PATTERNS, "drain": ("drain",)}
_A_MONDAY = date(2019, 1, 7)


def read_vencopy(files: Sequence[TableFile], options: Options) -> Fleet:
    if len(files) > 1:
        raise InputError(f"{files[1].path}: {files[0].path} is venco.py's too. Give one of them.")
    activities = _activities(files[0], options)
    days = activities.group_by("day", maintain_order=True).agg(pl.col("weekday", "weight").first())
    days = days.with_columns(pl.col("weight").fill_null(strategy="mean").fill_null(1))
    weeks = _weeks(days)
    monday = midnight(_A_MONDAY, options.clock) * STEP_SECONDS
    start = monday + (pl.col("slot") - 1) * DAY_SECONDS
    events = weeks.join(activities, "day").with_columns(pl.col("begins", "ends") + start)
    cars = events.sort("car").partition_by("car", maintain_order=True)
    # Every car is known for the whole week, also where its days list no activity.
    ends = pl.DataFrame({"begins": [monday + 7 * DAY_SECONDS], "place": [HOME]})
    ends = ends.with_columns(ends="begins")
    diaries = [
        synthetic_diary(
            name, pl.concat([car, ends], how="diagonal_relaxed"), options.clock, options
        )
        for name, car in zip(numbered(len(cars)), cars, strict=True)
    ]
    note = (
        f"The {days.height:,} single days from venco.py are joined, by weekday and weight, into "
        f"the weeks of {len(cars):,} cars."
    )
    return Fleet(diaries, [note])


def _activities(file: TableFile, options: Options) -> pl.DataFrame:
    """Times count from each day's midnight. The dates can be off, but not the weekdays."""
    table = file.read(locate(file, {**WITH_ENERGY, "weight": ("tripweight",)}, options))
    day_of_week, drives = read_numbers(table, "weekday"), table.frame["trip_id"].is_not_null()
    is_day = day_of_week.is_in([float(day) for day in range(1, 8)]).fill_null(False)
    table.refuse(~is_day, "weekday", "must be 1 (Monday) to 7.")
    km = read_amounts(table, "trip_distance", "km", KM)
    table.refuse(drives & km.is_null(), "trip_distance", "needs a number for a trip.")
    optional = {"kwh": "drain", "weight": "weight"}
    activities = pl.DataFrame(
        {
            "day": table.names("unique_id").to_physical(),
            "weekday": day_of_week.cast(pl.Int64),
            "begins": parse_stamps(table, "timestamp_start", options.hints).shown.dt.epoch("s"),
            "ends": parse_stamps(table, "timestamp_end", options.hints).shown.dt.epoch("s"),
            "place": read_purposes(table, "purpose").set(drives, DRIVING),
            "km": km,
        }
    ).with_columns(
        (
            read_amounts(table, column, "", KWH) if column in table else pl.lit(None, pl.Float64)
        ).alias(name)
        for name, column in optional.items()
    )
    first_midnight = pl.col("begins").min().over("day") // DAY_SECONDS * DAY_SECONDS
    return activities.with_columns((pl.col("begins", "ends") - first_midnight).clip(0, DAY_SECONDS))


def _weeks(days: pl.DataFrame) -> pl.DataFrame:
    """For each car and weekday a day, drawn at even steps of the weights."""
    cars = int(np.bincount(days["weekday"].to_numpy()).max())
    drawn = []
    for slot in range(1, 8):
        own = days.filter(weekday=slot)
        if own.is_empty():
            own = days.filter((pl.col("weekday") > 5) == (slot > 5))
        if own.is_empty():
            own = days
        rng = stream(0, "vencopy", slot)
        own = own[rng.permutation(own.height)]
        marks = (np.arange(cars) + 0.5) / cars * own["weight"].sum()
        chosen = rng.permutation(np.searchsorted(own["weight"].cum_sum().to_numpy(), marks))
        drawn.append(
            pl.DataFrame({"car": np.arange(cars), "slot": slot, "day": own["day"][chosen]})
        )
    return pl.concat(drawn).cast({"slot": pl.Int64})
