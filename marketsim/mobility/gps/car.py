"""One car's diary, trips and quality, from its stays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.mobility.diary import PLUGGED, Diary, Steps
from marketsim.mobility.gps import Columns
from marketsim.mobility.gps.log_times import clock_at
from marketsim.mobility.gps.places import Declared, Places, Stays, find_places
from marketsim.mobility.gps.sensors import with_sensors
from marketsim.mobility.options import Options
from marketsim.mobility.profiles import PLACES
from marketsim.mobility.trips import Trips, lay_out, whole_days
from marketsim.mobility.wall_clock import DAY_SECONDS, date_of, midnight, wall_seconds, wall_steps
from price_data.arrays import Ints
from price_data.timegrid import STEP_SECONDS, STEPS_PER_DAY, TIME

_STRAY_MS = 3_600_000
_FASTEST_MEAN_KMH = 150
_LEAST_DAY_SECONDS = 18 * 3600


@dataclass(frozen=True)
class LoggedCar:
    diary: Diary
    stays: Columns
    """With the trip that leads to each, and times in seconds."""
    quality: dict[str, Any]


def logged_car(name: str, stays: Columns, declared: list[Declared], options: Options) -> LoggedCar:
    """A stay without `km` begins a span of the log, after a silence that is left out."""
    stays, distance_from, energy_from = with_sensors(_without_strays(stays), options)
    position = np.column_stack([stays["lat"], stays["lon"]])
    middle = position[np.argsort(position[:, 0])[len(position) // 2]]
    clock = ZoneInfo(options.local_timezone) if options.local_timezone else clock_at(*middle)

    km, kwh, plugged = (stays[column] for column in ("km", "kwh", "plugged"))
    arrives, departs = ((stays[column] + 500) // 1000 for column in ("arrives", "departs"))
    firsts = np.flatnonzero(np.isnan(km))
    lasts = np.append(firsts[1:], len(km)) - 1
    is_unseen = np.isnan(km) & (arrives == departs)
    # A distance that only the odometer saw takes its time too.
    needed = (np.nan_to_num(km[1:]) / _FASTEST_MEAN_KMH * 3600).astype(int)
    departs[:-1] = np.maximum(np.minimum(departs[:-1], arrives[1:] - needed), arrives[:-1])
    spans = [
        _known_steps(arrives[first : last + 1], departs[first : last + 1], clock)
        for first, last in zip(firsts, lasts, strict=True)
    ]
    arrives[firsts] = [span[0] * STEP_SECONDS for span in spans]
    departs[lasts] = [(span[-1] + 1) * STEP_SECONDS for span in spans]

    woke = np.where(stays["cut_off"], [stays["woke_lat"], stays["woke_lon"]], np.nan).T
    mine = [spot for spot in declared if spot.vehicle in (None, name)]
    steps = np.concatenate(spans)
    parked = Stays(arrives, departs, position, woke, is_unseen, stays["slack_m"])
    places = find_places(parked, steps, clock, mine)
    parts = []
    for first, last, span in zip(firsts, lasts + 1, spans, strict=True):
        trips, around = slice(first + 1, last), slice(first, last)
        times = departs[first : last - 1], arrives[trips]
        span_trips = Trips(*times, km[trips], kwh[trips], places.place[around], plugged[around])
        parts.append(lay_out(span_trips, span))
    diary = Diary.of(name, clock, "logged", Steps(*map(np.concatenate, zip(*parts, strict=True))))

    first_day, last_day = diary.span()
    days = len(np.unique(wall_steps(steps, clock) // STEPS_PER_DAY))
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
        **_place_columns(places),
    }
    return LoggedCar(
        diary, stays | {"arrives": arrives, "departs": departs, "place": places.place}, quality
    )


def _known_steps(arrives: Ints, departs: Ints, clock: ZoneInfo) -> Ints:
    """The days of a span's stays. A few parked hours of a first or last day do not show that day.

    An export that is cut at midnight UTC would otherwise add a day without driving.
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


def joined(early: Columns, late: Columns) -> Columns:
    """The stays of two pieces of a log. The last of one and the first of the other are the same."""
    both = {name: np.concatenate([early[name], late[name][1:]]) for name in early}
    seam = len(early["km"]) - 1
    names = ["departs", "cut_off", "woke_lat", "woke_lon", "soc_out"]
    if late["departs"][0] - late["arrives"][0] > early["departs"][-1] - early["arrives"][-1]:
        names += ["lat", "lon", "slack_m"]
    for name in names:
        both[name][seam] = late[name][0]
    both["plugged"][seam] = np.fmax(early["plugged"][-1], late["plugged"][0])
    return both


def _without_strays(stays: Columns) -> Columns:
    """A few fixes far off in time come from a wrong clock, and prove no day of parking."""
    begins_span = np.isnan(stays["km"])
    is_alone = begins_span & np.append(begins_span[1:], True)
    kept = ~is_alone | (stays["departs"] - stays["arrives"] > _STRAY_MS)
    return {name: column[kept] for name, column in stays.items()} if kept.any() else stays


def trip_table(cars: Sequence[LoggedCar]) -> pl.DataFrame:
    names = ("arrives", "departs", "km", "bridged_km", "kwh", "place", "lat", "lon")
    stays = pl.DataFrame(
        {name: np.concatenate([car.stays[name] for car in cars]) for name in names}
    )
    car = np.repeat(np.arange(len(cars)), [len(car.stays["km"]) for car in cars])
    place = pl.lit(pl.Series(PLACES)).gather("place")
    return stays.select(
        vehicle=pl.Series([each.diary.name for each in cars]).gather(car),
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


def _place_columns(places: Places) -> dict[str, float | None]:
    columns = {
        "home_confidence": places.home_confidence,
        "work_confidence": places.work_confidence,
    }
    for name, centre in (("home", places.home), ("work", places.work)):
        columns[f"{name}_lat"], columns[f"{name}_lon"] = [None] * 2 if centre is None else centre
    return columns
