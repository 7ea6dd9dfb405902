"""Read the synthetic cars of other mobility tools: SimBEV, emobpy and venco.py.

Each reader makes a table of a car's stays and drives, which `_synthetic_diary` turns into a diary.
"""

import calendar
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime

import numpy as np
import polars as pl

from marketsim.mobility.consumption import modelled_kwh
from marketsim.mobility.diary import (
    DAY_SECONDS,
    UNKNOWN,
    Diary,
    FleetDiaries,
    Trips,
    midnight,
    trips_to_steps,
    whole_days,
)
from marketsim.mobility.formats.events import WORKING_DAYS, check_lengths, read_purposes
from marketsim.mobility.options import Options, file_names
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, numbered
from marketsim.scenario.seeds import stream
from price_data.errors import InputError, listed, plural
from price_data.tables.columns import KM, KWH, Patterns, by_name
from price_data.tables.file import TableFile
from price_data.tables.table import Table, read_amounts, read_numbers
from price_data.tables.times import on_clock, parse_stamps
from price_data.time_units import MOST_DAYS, STEP_SECONDS

SIMBEV = by_name(["timestamp", "event_start", "event_time", "location", "energy"])


def read_simbev(files: Sequence[TableFile], options: Options) -> FleetDiaries:
    """Read SimBEV's event files. Each is one car, with a row for each stay and drive."""
    diaries = [
        _simbev_car(name.removesuffix("_events"), file, options)
        for name, file in zip(file_names([file.path for file in files]), files, strict=True)
    ]
    hybrids = [diary.name for diary in diaries if "phev" in diary.name.rpartition("/")[2]]
    note = f"SimBEV gives only the electric driving of plug-in hybrids: {listed(hybrids)}."
    return FleetDiaries(diaries, [note] if hybrids else [])


def _simbev_car(name: str, file: TableFile, options: Options) -> Diary:
    table = file.read(file.locate(SIMBEV))
    shown = parse_stamps(table, "timestamp", options).shown
    first = read_amounts(table, "event_start", {})
    steps = read_amounts(table, "event_time", {})
    place, kwh = read_purposes(table, "location"), -read_numbers(table, "energy")
    table.refuse(steps.is_null(), "event_time", "needs a number.")
    is_bad = (place == DRIVING) & (kwh < 0).fill_null(True)
    table.refuse(is_bad, "energy", "must be 0 or less while driving.")
    _note_lost_drives(table, "location", place, kwh)
    step_seconds = (shown.diff().dt.total_seconds() / first.diff()).fill_nan(None).median() or 900
    _check_span(table, shown.dt.epoch("s"), "timestamp")
    table.refuse(steps * step_seconds < 0, "event_start", "must rise with the timestamp.")
    check_lengths(table, (steps * step_seconds).fill_nan(float("inf")), "event_time")
    ends = shown + (steps * step_seconds * 1e6).cast(pl.Int64).cast(pl.Duration("us"))
    times = {"begins": on_clock(shown, options.clock), "ends": on_clock(ends, options.clock)}
    events = pl.DataFrame({**times, "place": place, "kwh": kwh.abs()})
    return _synthetic_diary(name, events, options)


EMOBPY_SERIES = by_name(["date", "hh", "state", "distance"])
EMOBPY_PROFILE = by_name(["hr", "state", "weekday", "distance"])
_DAY_NAMES = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_EMOBPY_MONDAY = datetime(2019, 12, 30, tzinfo=UTC).timestamp()
"""The start of the week in which a `profile` table is placed, since it has no dates."""


def read_emobpy(files: Sequence[TableFile], options: Options) -> FleetDiaries:
    """Read emobpy's `timeseries` and `profile` tables, saved from Python. Each file is one car."""
    cars: dict[bytes, tuple[bool, Diary]] = {}
    for name, file in zip(file_names([file.path for file in files]), files, strict=True):
        patterns = {**EMOBPY_SERIES, **EMOBPY_PROFILE, "consumption": ("consumption",)}
        table = file.read(file.locate(patterns))
        events = _emobpy_events(table, options)
        diary = _synthetic_diary(name, events, options)
        # Each stage of emobpy saves the same car anew. Those after the first add its consumption.
        trips = events.filter(place=DRIVING).select("begins", "km").to_numpy()
        key = trips.tobytes() or name.encode()
        if key not in cars or ("consumption" in table and not cars[key][0]):
            cars[key] = ("consumption" in table, diary)
    note = "Files of emobpy with the same trips count as one car."
    diaries = [diary for _, diary in cars.values()]
    return FleetDiaries(diaries, [note] if len(cars) < len(files) else [])


def _emobpy_events(table: Table, options: Options) -> pl.DataFrame:
    place, km = read_purposes(table, "state"), read_amounts(table, "distance", KM)
    table.refuse((place == DRIVING) & km.is_null(), "distance", "needs a number while driving.")
    _note_lost_drives(table, "state", place, km)
    if "date" in table:
        begins = parse_stamps(table, "date", options).shown.dt.epoch("s").cast(pl.Float64)
        ends = begins + (begins.sort().diff().median() or 900)
    else:
        begins, ends = _profile_times(table)
    time_column = "date" if "date" in table else "hr"
    _check_span(table, begins, time_column)
    check_lengths(table, ends - begins, time_column)
    events = pl.DataFrame({"place": place, "km": km})
    for name, seconds in (("begins", begins), ("ends", ends)):
        shown = (seconds.round() * 1000).cast(pl.Int64).cast(pl.Datetime("ms"))
        events = events.with_columns(on_clock(shown, options.clock).alias(name))
    if "consumption" in table:
        events = events.with_columns(kwh=read_numbers(table, "consumption").clip(0))
    return events


def _profile_times(table: Table) -> tuple[pl.Series, pl.Series]:
    """Return when each state begins and ends. `hr` is the hour at which its last step begins."""
    hours = read_amounts(table, "hr", {}) * 3600
    is_bad = (hours.diff() <= 0) | hours.is_null()
    table.refuse(is_bad, "hr", "must be above that of the row before.")
    # Hours count from the first midnight. The last row ends at one, which gives a step's length.
    ends = hours + (-hours[-1] % DAY_SECONDS)
    days = table.frame["weekday"].cast(pl.String).str.to_lowercase()
    table.refuse(~days.is_in(_DAY_NAMES), "weekday", "is not the English name of a day.")
    zero = _EMOBPY_MONDAY
    if days.null_count() < len(days):
        # A stay has the weekday of the trip that ends it.
        row = days.is_not_null().arg_true()[0]
        zero += (_DAY_NAMES.index(days[row]) - ends[row] // DAY_SECONDS) % 7 * DAY_SECONDS
    return zero + ends.shift(fill_value=0), zero + ends


VENCOPY: Patterns = {
    **by_name(["unique_id", "trip_id", "trip_distance"]),
    "weekday": ("tripstartweekday",),
    "purpose": ("purposestring",),
    **by_name(["timestamp_start", "timestamp_end"]),
}
VENCOPY_WITH_ENERGY = {**VENCOPY, "drain": ("drain",)}
_VENCOPY_OPTIONAL = {"weight": ("tripweight",), "kid_origin": ("purposefromstring",)}
_DEPOT = "HQ"
_KID_PURPOSES = [_DEPOT, "DELIVERY"]
"""Only KiD, the German survey of commercial traffic, has these purposes or a column of origins."""
_VENCOPY_MONDAY = date(2019, 1, 7)


def read_vencopy(files: Sequence[TableFile], options: Options) -> FleetDiaries:
    """Read venco.py's table of activities, and join its single days of many cars into weeks."""
    if len(files) > 1:
        raise InputError(f"{files[1].path}: {files[0].path} is venco.py's too. Give one of them.")
    activities = _vencopy_activities(files[0], options)
    days = activities.group_by("day", maintain_order=True).agg(pl.col("weekday", "weight").first())
    days = days.with_columns(pl.col("weight").fill_null(strategy="mean").fill_null(1))
    stand_ins = _stand_ins(set(days["weekday"]))
    weeks = _draw_weeks(days, stand_ins)
    monday = midnight(_VENCOPY_MONDAY, options.clock) * STEP_SECONDS
    start = monday + (pl.col("slot") - 1) * DAY_SECONDS
    events = weeks.join(activities, "day").with_columns(pl.col("begins", "ends") + start)
    cars = events.sort("car").partition_by("car", maintain_order=True)
    # Every car is known for the whole week, also where its days list no activity.
    at_home = [day - 1 for day in range(1, 8) if not stand_ins[day]] + [7]
    rests = pl.DataFrame({"begins": monday + np.array(at_home) * DAY_SECONDS, "place": HOME})
    rests = rests.with_columns(ends="begins")
    diaries = [
        _synthetic_diary(name, pl.concat([car, rests], how="diagonal_relaxed"), options)
        for name, car in zip(numbered(len(cars)), cars, strict=True)
    ]
    note = (
        f"The {days.height:,} single days from venco.py are joined, by weekday and weight, into "
        f"the weeks of {len(cars):,} {plural(len(cars), 'car')}."
    )
    return FleetDiaries(diaries, [note, *_notes_on(stand_ins)])


def _stand_ins(given: set[int]) -> dict[int, list[int]]:
    """Return the weekdays whose days are drawn for each weekday. A day of rest has none."""
    stand_ins = {}
    for day in range(1, 8):
        is_weekend = day > WORKING_DAYS
        alike = [other for other in sorted(given) if (other > WORKING_DAYS) == is_weekend]
        stand_ins[day] = [day] if day in given else alike if len(given) < WORKING_DAYS else []
    return stand_ins


def _notes_on(stand_ins: dict[int, list[int]]) -> Iterator[str]:
    lacking = {calendar.day_name[day - 1]: days for day, days in stand_ins.items() if days != [day]}
    if resting := [name for name, others in lacking.items() if not others]:
        yield f"The table has no {' or '.join(resting)}, so the cars rest then."
    if copied := [name for name, others in lacking.items() if others]:
        yield f"The table has no {' or '.join(copied)}. Other working or weekend days stand in."


def _vencopy_weekdays(table: Table, purposes: pl.Series) -> pl.Series:
    """Return weekdays with 1 for Monday. venco.py counts so, except for KiD, where Monday is 0."""
    days = read_numbers(table, "weekday")
    looks_like_kid = "kid_origin" in table or purposes.is_in(_KID_PURPOSES).any()
    if (days == 0).any() or (looks_like_kid and not (days == 7).any()):
        days += 1
    is_day = days.is_in([float(day) for day in range(1, 8)]).fill_null(False)
    table.refuse(~is_day, "weekday", "must count from Monday, as 1 to 7 or as 0 to 6 throughout.")
    return days.cast(pl.Int64)


def _vencopy_activities(file: TableFile, options: Options) -> pl.DataFrame:
    """Return activities timed from their day's midnight, as only their weekdays are reliable."""
    table = file.read(file.locate(VENCOPY_WITH_ENERGY | _VENCOPY_OPTIONAL))
    purposes = table.frame["purpose"].cast(pl.String).str.to_uppercase()
    places = read_purposes(table, "purpose").set(purposes.eq_missing(_DEPOT), HOME)
    drives = table.frame["trip_id"].is_not_null()
    km = read_amounts(table, "trip_distance", KM)
    table.refuse(drives & km.is_null(), "trip_distance", "needs a number for a trip.")
    activities = pl.DataFrame(
        {
            "day": table.names("unique_id").to_physical(),
            "weekday": _vencopy_weekdays(table, purposes),
            "begins": parse_stamps(table, "timestamp_start", options).shown.dt.epoch("s"),
            "ends": parse_stamps(table, "timestamp_end", options).shown.dt.epoch("s"),
            "place": places.set(drives, DRIVING),
            "km": km,
            "kwh": read_amounts(table, "drain", KWH),
            "weight": read_amounts(table, "weight", {}),
        }
    )
    first_midnight = pl.col("begins").min().over("day") // DAY_SECONDS * DAY_SECONDS
    return activities.with_columns((pl.col("begins", "ends") - first_midnight).clip(0, DAY_SECONDS))


def _draw_weeks(days: pl.DataFrame, stand_ins: dict[int, list[int]]) -> pl.DataFrame:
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


def _synthetic_diary(name: str, events: pl.DataFrame, options: Options) -> Diary:
    """Return the diary of a car from the stays and drives that a mobility tool has generated.

    `events` has `begins` and `ends` in seconds, `place`, and `km`, `kwh` or both.
    """
    drives = pl.col("place") == DRIVING
    events = events.sort("begins", "ends").with_columns(
        pl.lit(None, pl.Float64).alias(name) for name in ("km", "kwh") if name not in events.columns
    )
    stay = pl.when(~drives).then("place").backward_fill().fill_null(HOME)
    trips = events.with_columns(
        stay=stay,
        kwh=pl.col("kwh").fill_null(
            modelled_kwh(pl.col("km"), pl.col("ends") - pl.col("begins"), options.kwh_per_100km)
        ),
    )
    first_place = PUBLIC if events["place"][0] == DRIVING else trips["stay"][0]
    trips = trips.filter(drives)
    begins, ends, km, kwh = (trips[name].to_numpy() for name in ("begins", "ends", "km", "kwh"))
    place = np.append(first_place, trips["stay"].to_numpy())
    known = events.select(pl.col("begins").min(), pl.col("ends").max()).to_numpy().T
    (steps,) = whole_days(known[0], known[1], options.clock)
    rows = trips_to_steps(Trips(begins, ends, km, kwh, place, np.full(len(place), UNKNOWN)), steps)
    return Diary.of(name, options.clock, "synthetic", rows)


def _note_lost_drives(table: Table, column: str, place: pl.Series, used: pl.Series) -> None:
    """Note the rows that have used energy or covered a distance, but are not labelled as drives."""
    if (is_lost := (place != DRIVING) & (used > 0).fill_null(False)).any():
        cause = f'Rows that look like drives lack the {column} "driving" ({table.places(is_lost)}).'
        table.note(f"{cause} They count as parked, with 0 kWh. If they are drives, label them so.")
    elif not (place == DRIVING).any():
        table.note(f'No row has the {column} "driving", so the car uses 0 kWh.')


def _check_span(table: Table, seconds: pl.Series, column: str) -> None:
    """Refuse a row decades from the others, for a car known from its first row to its last."""
    is_far = (seconds - seconds.median()).abs() > MOST_DAYS * DAY_SECONDS / 2
    table.refuse(is_far, column, "lies decades from the other rows.")
