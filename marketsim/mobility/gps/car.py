"""Build a car's diary, trips and quality figures from its stays and its sensors' readings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from marketsim.mobility.diary import (
    DAY_SECONDS,
    PLUGGED,
    UNKNOWN,
    Diary,
    Steps,
    Trips,
    date_of,
    midnight,
    trips_to_steps,
    wall_seconds,
    whole_days,
)
from marketsim.mobility.gps.fixes import clock_at
from marketsim.mobility.gps.places import DeclaredPlace, Stays, find_places
from marketsim.mobility.options import Options
from marketsim.mobility.profiles import PLACES
from price_data.arrays import Floats, Ints
from price_data.errors import listed, plural
from price_data.time_units import STEP_SECONDS, TIME

Columns = dict[str, NDArray[Any]]
"""A table of one car, with NaN for null. For so few rows, NumPy is faster than Polars."""
COORDINATES = pl.selectors.ends_with("_lat", "_lon")
"""The columns with positions, which are personal data and are written only on request."""
_ODOMETER_UNITS = {"odometer": 1.0, "odometer in miles": 1.609344, "odometer in metres": 1e-3}
_SPEED_UNITS = {"speed": (1.0, 1.5), "speed in mph": (1.609344, 1.3), "speed in m/s": (3.6, 1.5)}
"""Each unit's km/h, and its largest factor on the distance. No two units fit the same log."""
_LEAST_SPEED_RATIO = 0.95
"""On straight roads, the distance by speed may fall a little short of that by positions."""
_FASTEST_KMH = 160
_LEAST_SOC_STEP = 2
"""A drop in the state of charge of fewer percent is lost in the rounding of the reading."""
_KWH_PER_KM = (0.05, 1.5)
_CHARGED_PERCENT = 5
_STRAY_MS = 3_600_000
_FASTEST_MEAN_KMH = 150
_LEAST_DAY_SECONDS = 18 * 3600


@dataclass(frozen=True)
class LoggedCar:
    diary: Diary
    stays: Columns
    """The stays, each with the trip that leads to it. Times are in seconds."""
    quality: dict[str, Any]


def logged_car(
    name: str, stays: Columns, declared: list[DeclaredPlace], options: Options
) -> LoggedCar:
    """Build a car's diary and quality figures from its stays.

    A stay without `km` begins a new span of the log, after a silence that is left out.
    """
    stays, distance_from, energy_from = _with_sensors(_without_strays(stays), options)
    position = np.column_stack([stays["lat"], stays["lon"]])
    middle = position[np.argsort(position[:, 0])[len(position) // 2]]
    clock = ZoneInfo(options.local_timezone) if options.local_timezone else clock_at(*middle)

    km, kwh, plugged = (stays[column] for column in ("km", "kwh", "plugged"))
    arrives, departs = ((stays[column] + 500) // 1000 for column in ("arrives", "departs"))
    firsts = np.flatnonzero(np.isnan(km))
    lasts = np.append(firsts[1:], len(km)) - 1
    is_unseen = np.isnan(km) & (arrives == departs)
    # A distance that only the odometer saw needs driving time too, so the car leaves earlier.
    needed = (np.nan_to_num(km[1:]) / _FASTEST_MEAN_KMH * 3600).astype(int)
    departs[:-1] = np.maximum(np.minimum(departs[:-1], arrives[1:] - needed), arrives[:-1])
    spans = [
        _known_steps(arrives[first : last + 1], departs[first : last + 1], clock)
        for first, last in zip(firsts, lasts, strict=True)
    ]
    arrives[firsts] = [span[0] * STEP_SECONDS for span in spans]
    departs[lasts] = [(span[-1] + 1) * STEP_SECONDS for span in spans]

    woke = np.where(stays["cut_off"], [stays["woke_lat"], stays["woke_lon"]], np.nan).T
    steps = np.concatenate(spans)
    parked = Stays(arrives, departs, position, woke, is_unseen, stays["slack_m"])
    places = find_places(name, parked, steps, clock, declared)
    parts = []
    for first, last, span in zip(firsts, lasts + 1, spans, strict=True):
        trips, around = slice(first + 1, last), slice(first, last)
        times = departs[first : last - 1], arrives[trips]
        span_trips = Trips(*times, km[trips], kwh[trips], places.place[around], plugged[around])
        parts.append(trips_to_steps(span_trips, span))
    diary = Diary.of(name, clock, "logged", Steps.joined(parts))

    first_day, last_day = diary.span()
    days = len(diary.known_days())
    quality = {
        "vehicle": name,
        "timezone": clock.key,
        "first_day": first_day,
        "last_day": last_day,
        "days_covered": days,
        "days_unknown": (last_day - first_day).days + 1 - days,
        "trips": len(km) - len(firsts),
        "km": np.nansum(km),
        "kwh": np.nansum(kwh),
        "gaps_bridged": int(np.nansum(stays["gaps"])),
        "bridged_km": np.nansum(stays["bridged_km"]),
        "sparse_km": np.nansum(stays["sparse_km"]),
        "distance_from": distance_from,
        "energy_from": energy_from,
        "charging_stops": int((plugged == PLUGGED).sum()),
        "home_confidence": places.home_confidence,
        "work_confidence": places.work_confidence,
    }
    for kind, centre in (("home", places.home), ("work", places.work)):
        quality[f"{kind}_lat"], quality[f"{kind}_lon"] = [None] * 2 if centre is None else centre
    stays |= {"arrives": arrives, "departs": departs, "place": places.place}
    return LoggedCar(diary, stays, quality)


def join_pieces(early: Columns, late: Columns) -> Columns:
    """Join the stays of two pieces of a log. The last stay of `early` is the first of `late`."""
    both = {name: np.concatenate([early[name], late[name][1:]]) for name in early}
    seam = len(early["km"]) - 1
    names = ["departs", "cut_off", "woke_lat", "woke_lon", "soc_out"]
    if late["departs"][0] - late["arrives"][0] > early["departs"][-1] - early["arrives"][-1]:
        names += ["lat", "lon", "slack_m"]
    for name in names:
        both[name][seam] = late[name][0]
    both["plugged"][seam] = np.fmax(early["plugged"][-1], late["plugged"][0])
    return both


def trip_table(cars: Sequence[LoggedCar]) -> pl.DataFrame:
    names = ("arrives", "departs", "km", "bridged_km", "kwh", "place", "lat", "lon")
    stays = pl.DataFrame(
        {name: np.concatenate([car.stays[name] for car in cars]) for name in names}
    )
    car = np.repeat(np.arange(len(cars)), [len(car.stays["km"]) for car in cars])
    place = pl.lit(pl.Series(PLACES)).gather("place")
    return stays.select(
        vehicle=pl.Series([logged.diary.name for logged in cars]).gather(car),
        departure=(pl.col("departs") * 1_000_000).cast(TIME).shift(),
        arrival=(pl.col("arrives") * 1_000_000).cast(TIME),
        distance_km="km",
        bridged_km="bridged_km",
        driving_kwh="kwh",
        origin=place.shift(),
        destination=place,
        start_lat=pl.col("lat").shift(),
        start_lon=pl.col("lon").shift(),
        end_lat="lat",
        end_lon="lon",
    ).filter(pl.col("distance_km").is_not_nan())


def quality_table(cars: Sequence[tuple[Mapping[str, Any], Mapping[str, int]]]) -> pl.DataFrame:
    """Return a row for each car, from its figures and its fixes after each cleaning stage."""
    rows = [
        {
            **figures,
            "fixes": fixes["read"],
            "fixes_dropped": fixes["read"] - fixes["on_track"],
            "fixes_invalid": fixes["read"] - fixes["valid"],
            "fixes_doubled": fixes["valid"] - fixes["single"],
            "fixes_off_track": fixes["single"] - fixes["on_track"],
        }
        for figures, fixes in cars
    ]
    table = pl.DataFrame(rows, infer_schema_length=None)
    measures = pl.selectors.ends_with("km", "kwh", "_confidence")
    return table.with_columns(
        measures.cast(pl.Float64).round(3), COORDINATES.cast(pl.Float64).round(5)
    ).select(~COORDINATES, COORDINATES)


def quality_notes(quality: pl.DataFrame, options: Options) -> Iterator[str]:
    distance_from = pl.col("distance_from")
    longest = f"{options.silence_days:g} {plural(options.silence_days, 'day')}"
    warnings = {
        "Home is unsure, since the car spends under half its nights there": (
            pl.col("home_confidence") < 0.5
        ),
        "The log lies at sea. Latitude and longitude may be swapped, or lack their sign": (
            pl.col("timezone").str.starts_with("Etc/") & (options.local_timezone is None)
        ),
        "Over a fifth of the distance bridges gaps in straight lines, so trips are missing, or "
        "one log holds several cars": pl.col("bridged_km") > 0.2 * pl.col("km"),
        "Sparse fixes cut corners, so distance and energy may be a tenth short or more. "
        "A speed or odometer column would mend that": (
            (pl.col("sparse_km") > 0.5 * pl.col("km")) & (distance_from == "positions")
        ),
        "Over a tenth of the fixes are invalid or off the track": (
            pl.col("fixes_invalid") + pl.col("fixes_off_track") > 0.1 * pl.col("fixes")
        ),
        f"Silences of over {longest} are left out": pl.col("days_unknown") > 0,
        "By the positions, speed is in mph. If it is in knots, say so in its heading": (
            distance_from == "speed in mph"
        ),
        "No trip was found": pl.col("trips") == 0,
        "By the positions, the odometer counts miles": distance_from.str.ends_with("miles"),
    }
    for warning, applies in warnings.items():
        if cars := quality.filter(applies)["vehicle"].to_list():
            yield f"{warning}: {listed(cars)}."


def _without_strays(stays: Columns) -> Columns:
    """Drop lone, short spans. A few fixes far off in time come from a wrong clock."""
    begins_span = np.isnan(stays["km"])
    is_alone = begins_span & np.append(begins_span[1:], True)
    kept = ~is_alone | (stays["departs"] - stays["arrives"] > _STRAY_MS)
    return {name: column[kept] for name, column in stays.items()} if kept.any() else stays


def _with_sensors(stays: Columns, options: Options) -> tuple[Columns, str, str]:
    """Add `km`, `kwh` and `plugged` to a car's stays, and name the sources of km and kWh."""
    gps_km = stays["km"]
    km, distance_from = _by_odometer(stays, *_by_speed(stays))
    kwh = stays["effort_km"] * km / gps_km * options.kwh_per_100km / 100

    soc_in, soc_out = (stays[name].astype(float) for name in ("soc_in", "soc_out"))
    if not (soc_in > 1).any() and not (soc_out > 1).any():
        soc_in, soc_out = 100 * soc_in, 100 * soc_out
    used = np.append(np.nan, soc_out[:-1] - soc_in[1:])
    measured = used / 100 * (options.battery_kwh or np.nan)
    is_measured = (used >= _LEAST_SOC_STEP) & (measured / km >= _KWH_PER_KM[0])
    is_measured &= measured / km <= _KWH_PER_KM[1]

    plugged = np.nan_to_num(stays["plugged"], nan=UNKNOWN).astype(np.int8)
    if PLUGGED not in plugged:
        # The car has no plug, or its logger sleeps whenever it is used.
        plugged[:] = UNKNOWN
    plugged[soc_out - soc_in >= _CHARGED_PERCENT] = PLUGGED
    columns = {"km": km, "kwh": np.where(is_measured, measured, kwh), "plugged": plugged}
    return stays | columns, distance_from, "charge" if is_measured.any() else "model"


def _by_speed(stays: Columns) -> tuple[Floats, str]:
    """Return each trip's km, corrected by the speed readings, and the name of their source.

    Sparse fixes cut corners, and the speed at them tells by how much. One trip has too few readings
    for that, so all of a car's trips are scaled alike.
    """
    km, timed_km = stays["km"], stays["timed_km"]
    if not np.nansum(timed_km) > np.nansum(km) / 2:
        return km, "positions"
    ratio = np.nansum(stays["speed_km"]) / np.nansum(timed_km)
    for name, (kmh, most) in _SPEED_UNITS.items():
        if _LEAST_SPEED_RATIO <= ratio * kmh <= most:
            return km + timed_km * max(ratio * kmh - 1, 0), name
    return km, "positions"


def _by_odometer(stays: Columns, gps_km: Floats, gps_name: str) -> tuple[Floats, str]:
    """Return each trip's km and their source, which is the odometer if it fits most trips."""
    counted = np.diff(stays["odometer"].astype(float), prepend=np.nan)
    is_read = ~np.isnan(counted + gps_km)
    if not is_read.any():
        return gps_km, gps_name
    ratio = counted[is_read].clip(0).sum() / gps_km[is_read].sum()
    # Positions cut corners and miss trips, so they can only fall short.
    usual = np.median(counted[is_read] / gps_km[is_read]) or ratio
    name = "odometer in metres" if usual > 100 else "odometer"
    if max(usual, ratio) < 0.9:
        name = "odometer in miles"
    km = counted * _ODOMETER_UNITS[name]
    hours = np.diff(stays["arrives"], prepend=0) / 3_600_000
    fits = (km > 0) & (km >= 0.8 * gps_km - 1.7) & (km <= _FASTEST_KMH * hours)
    if fits.sum() < 0.7 * is_read.sum():
        return gps_km, gps_name
    return np.where(fits, km, gps_km), name


def _known_steps(arrives: Ints, departs: Ints, clock: ZoneInfo) -> Ints:
    """Return the steps of the days that a span of stays covers.

    A first or last day with only a few parked hours is left out. An export that is cut at midnight
    UTC would otherwise add a day without driving.
    """
    begins, ends = arrives[0], departs[-1]
    days = wall_seconds(np.array([begins, ends]), clock) // DAY_SECONDS
    second_day, last_day = (
        midnight(date_of(day), clock) * STEP_SECONDS for day in (days[0] + 1, days[1])
    )
    if second_day - begins < _LEAST_DAY_SECONDS and second_day < departs[0]:
        begins = second_day
    if ends - last_day < _LEAST_DAY_SECONDS and last_day > max(arrives[-1], begins):
        ends = last_day
    return whole_days(np.array([begins]), np.array([ends]), clock)[0]
