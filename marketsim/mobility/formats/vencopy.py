"""Read venco.py's activity tables, and join their single days of many cars into weeks."""

import calendar
from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np
import polars as pl

from marketsim.mobility.diary import DAY_SECONDS, FleetDiaries, midnight
from marketsim.mobility.formats.events import WORKING_DAYS, read_purposes, synthetic_diary
from marketsim.mobility.headings import KM, KWH, locate, read_amounts
from marketsim.mobility.options import Options
from marketsim.mobility.profiles import DRIVING, HOME, numbered
from marketsim.scenario.seeds import stream
from price_data.errors import InputError
from price_data.tables.batches import TableFile
from price_data.tables.table import Table, read_numbers
from price_data.tables.times import parse_stamps
from price_data.time_units import STEP_SECONDS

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
_OPTIONAL = {"weight": ("tripweight",), "kid_origin": ("purposefromstring",)}
_DEPOT = "HQ"
_KID_PURPOSES = [_DEPOT, "DELIVERY"]
"""Only KiD, the German survey of commercial traffic, has these purposes or a column of origins."""
_A_MONDAY = date(2019, 1, 7)


def read_vencopy(files: Sequence[TableFile], options: Options) -> FleetDiaries:
    if len(files) > 1:
        raise InputError(f"{files[1].path}: {files[0].path} is venco.py's too. Give one of them.")
    activities = _activities(files[0], options)
    days = activities.group_by("day", maintain_order=True).agg(pl.col("weekday", "weight").first())
    days = days.with_columns(pl.col("weight").fill_null(strategy="mean").fill_null(1))
    stand_ins = _stand_ins(set(days["weekday"]))
    weeks = _weeks(days, stand_ins)
    monday = midnight(_A_MONDAY, options.clock) * STEP_SECONDS
    start = monday + (pl.col("slot") - 1) * DAY_SECONDS
    events = weeks.join(activities, "day").with_columns(pl.col("begins", "ends") + start)
    cars = events.sort("car").partition_by("car", maintain_order=True)
    # Every car is known for the whole week, also where its days list no activity.
    at_home = [day - 1 for day in range(1, 8) if not stand_ins[day]] + [7]
    rests = pl.DataFrame({"begins": monday + np.array(at_home) * DAY_SECONDS, "place": HOME})
    rests = rests.with_columns(ends="begins")
    diaries = [
        synthetic_diary(name, pl.concat([car, rests], how="diagonal_relaxed"), options)
        for name, car in zip(numbered(len(cars)), cars, strict=True)
    ]
    note = (
        f"The {days.height:,} single days from venco.py are joined, by weekday and weight, into "
        f"the weeks of {len(cars):,} cars."
    )
    return FleetDiaries(diaries, [note, *_notes_on(stand_ins)])


def _stand_ins(given: set[int]) -> dict[int, list[int]]:
    """Return the weekdays whose days are drawn for each weekday. A day of rest has none."""
    stand_ins = {}
    for day in range(1, 8):
        is_weekend = day > WORKING_DAYS
        alike = [other for other in sorted(given) if (other > WORKING_DAYS) == is_weekend]
        if day in given:
            stand_ins[day] = [day]
        else:
            stand_ins[day] = alike if len(given) < WORKING_DAYS else []
    return stand_ins


def _notes_on(stand_ins: dict[int, list[int]]) -> Iterator[str]:
    lacking = {calendar.day_name[day - 1]: days for day, days in stand_ins.items() if days != [day]}
    if resting := [name for name, others in lacking.items() if not others]:
        yield f"The table has no {' or '.join(resting)}, so the cars rest then."
    if copied := [name for name, others in lacking.items() if others]:
        yield f"The table has no {' or '.join(copied)}. Other working or weekend days stand in."


def _weekdays(table: Table, purposes: pl.Series) -> pl.Series:
    """Return weekdays with 1 for Monday. venco.py counts so, except for KiD, where Monday is 0."""
    days = read_numbers(table, "weekday")
    looks_like_kid = "kid_origin" in table or purposes.is_in(_KID_PURPOSES).any()
    if (days == 0).any() or (looks_like_kid and not (days == 7).any()):
        days += 1
    is_day = days.is_in([float(day) for day in range(1, 8)]).fill_null(False)
    table.refuse(~is_day, "weekday", "must count from Monday, as 1 to 7 or as 0 to 6 throughout.")
    return days.cast(pl.Int64)


def _activities(file: TableFile, options: Options) -> pl.DataFrame:
    """Return activities timed from their day's midnight, as only their weekdays are reliable."""
    table = file.read(locate(file, WITH_ENERGY | _OPTIONAL, options))
    purposes = table.frame["purpose"].cast(pl.String).str.to_uppercase()
    places = read_purposes(table, "purpose").set(purposes.eq_missing(_DEPOT), HOME)
    drives = table.frame["trip_id"].is_not_null()
    km = read_amounts(table, "trip_distance", "km", KM)
    table.refuse(drives & km.is_null(), "trip_distance", "needs a number for a trip.")
    optional = {"kwh": "drain", "weight": "weight"}
    activities = pl.DataFrame(
        {
            "day": table.names("unique_id").to_physical(),
            "weekday": _weekdays(table, purposes),
            "begins": parse_stamps(table, "timestamp_start", options.hints).shown.dt.epoch("s"),
            "ends": parse_stamps(table, "timestamp_end", options.hints).shown.dt.epoch("s"),
            "place": places.set(drives, DRIVING),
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


def _weeks(days: pl.DataFrame, stand_ins: dict[int, list[int]]) -> pl.DataFrame:
    """Draw a day for each car and weekday, by systematic sampling of the days' weights."""
    cars = int(np.bincount(days["weekday"].to_numpy()).max())
    drawn = []
    for slot, weekdays in stand_ins.items():
        if not weekdays:
            continue
        candidates = days.filter(pl.col("weekday").is_in(weekdays))
        rng = stream(0, "vencopy", slot)
        candidates = candidates[rng.permutation(candidates.height)]
        marks = (np.arange(cars) + 0.5) / cars * candidates["weight"].sum()
        chosen = rng.permutation(np.searchsorted(candidates["weight"].cum_sum().to_numpy(), marks))
        day = candidates["day"][chosen]
        drawn.append(pl.DataFrame({"car": np.arange(cars), "slot": slot, "day": day}))
    return pl.concat(drawn).cast({"slot": pl.Int64})
