"""Tell home, work and public places apart by the time that a car spends at them."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.mobility.diary import DAY_SECONDS, wall_seconds, wall_steps, weekday
from marketsim.mobility.gps.geometry import metres_apart
from marketsim.mobility.options import Options
from marketsim.mobility.profiles import HOME, PUBLIC, WORK
from price_data.arrays import Bools, Floats, Ints
from price_data.errors import InputError
from price_data.tables.columns import snake_case
from price_data.tables.file import read_table
from price_data.tables.table import Table, read_numbers
from price_data.time_units import STEP_SECONDS, STEPS_PER_DAY, STEPS_PER_HOUR

_RADIUS_METRES = 300
"""The radius of a place, which leaves room for parking in the next street."""
_NAMES = {"home": HOME, "depot": HOME, "work": WORK, "public": PUBLIC}
_LATE_WAKE_METRES = 3000
_SHIFT_HOURS = (3, 14)
_LEAST_WORK_SHARE = 0.2
_CANDIDATES = 100


@dataclass(frozen=True)
class DeclaredPlace:
    """A place that the user has declared, for one `vehicle`, or for every car if that is None."""

    place: int
    lat: float
    lon: float
    radius_m: float = _RADIUS_METRES
    vehicle: str | None = None


class Stays(NamedTuple):
    """A car's stays in order. Times are seconds from 1970 in UTC, and positions lat and lon."""

    arrives: Ints
    departs: Ints
    position: Floats
    fallback: Floats
    """The position at which the next trip begins if the log broke off on the road, or else NaN."""
    is_unseen: Bools
    """Whether the log begins on the road, so that this stay is only known to lie nearby."""
    slack_m: Floats | float = 0.0
    """How far the car may have gone on after its last fix."""


@dataclass(frozen=True)
class Places:
    place: Ints
    """The place of each stay. `home` and `work` are the lat and lon of their centres."""
    home: Floats | None
    work: Floats | None
    home_confidence: float
    """The share of nights that the car is at home at 3:00."""
    work_confidence: float | None
    """The share of days from Monday to Friday with a shift at work."""


def find_places(
    vehicle: str, stays: Stays, steps: Ints, clock: ZoneInfo, declared: list[DeclaredPlace]
) -> Places:
    """Return the place of each stay within the known `steps`. Declared places come first."""
    begins, ends = (np.searchsorted(steps * STEP_SECONDS, times) for times in stays[:2])
    hours = (ends - begins) / STEPS_PER_HOUR
    day, slot = np.divmod(wall_steps(steps, clock), STEPS_PER_DAY)
    weekdays = len(np.unique(day[weekday(day) < 5]))
    arrival_day = wall_seconds(stays.arrives, clock) // DAY_SECONDS
    is_shift = (hours >= _SHIFT_HOURS[0]) & (hours <= _SHIFT_HOURS[1]) & (weekday(arrival_day) < 5)
    is_shift[[0, -1]] = False  # The length of the first and the last stay is not known.

    # Only long stays get slack, since a short stop near home is more likely an errand.
    stays = stays._replace(slack_m=np.where(hours >= _SHIFT_HOURS[0], stays.slack_m, 0))

    place = np.full(len(hours), -1, np.int8)
    for spot in declared:
        if spot.vehicle in (None, vehicle):
            _claim(place, stays, np.array([spot.lat, spot.lon]), spot.place, spot.radius_m)
    if HOME not in place:
        # Taljegard et al. 2021, Appendix C: home is where the car is parked for the longest.
        _claim(place, stays, _busiest(stays.position, hours + 1e-3, place < 0), HOME)
    if WORK not in place:
        guess = place.copy()
        _claim(guess, stays, _busiest(stays.position, hours, is_shift & (place < 0)), WORK)
        days = len(np.unique(arrival_day[is_shift & (guess == WORK)]))
        if days >= max(min(2, weekdays), _LEAST_WORK_SHARE * weekdays):
            place = guess
    if (home := _busiest(stays.position, hours + 1e-3, place == HOME)) is not None:
        is_near = metres_apart(home[None], stays.position)[0] <= _LATE_WAKE_METRES
        place[(place < 0) & stays.is_unseen & is_near] = HOME
    place[place < 0] = PUBLIC

    nights = np.flatnonzero(slot == 3 * STEPS_PER_HOUR)
    at_home = (np.searchsorted(nights, ends) - np.searchsorted(nights, begins))[place == HOME].sum()
    work_days = len(np.unique(arrival_day[is_shift & (place == WORK)]))
    work = _busiest(stays.position, hours + 1e-3, place == WORK)
    work_confidence = None if work is None else work_days / max(weekdays, 1)
    return Places(place, home, work, at_home / max(len(nights), 1), work_confidence)


def declared_places(options: Options) -> list[DeclaredPlace]:
    """Return the places that the user has declared, in a file or on the command line."""
    from_file = _read_places(options.places) if options.places else []
    return [*from_file, *map(_parse_place, options.place)]


def read_degrees(table: Table, column: str) -> pl.Series:
    """Return a column of latitudes, if its name ends in `lat`, or else of longitudes."""
    degrees, most = read_numbers(table, column), 90 if column.endswith("lat") else 180
    table.refuse(degrees.abs() > most, column, f"must be degrees from -{most} to {most}.")
    return degrees


def _claim(
    place: Ints, stays: Stays, centre: Floats | None, name: int, radius_m: float = _RADIUS_METRES
) -> None:
    """Assign the place `name` to the stays near `centre` that have no place yet."""
    if centre is not None:
        for position, slack_m in ((stays.position, stays.slack_m), (stays.fallback, 0.0)):
            is_near = metres_apart(centre[None], position)[0] <= radius_m + slack_m
            place[(place < 0) & is_near] = name


def _busiest(position: Floats, hours: Floats, eligible: Bools) -> Floats | None:
    """Return the centre of the circle with the most hours, among the stays that are `eligible`."""
    position, hours = position[eligible], hours[eligible]
    if not len(hours):
        return None
    # Sample stays at even steps of the time parked, so that any place with 1 % of it is tried.
    order = np.lexsort(position.round(3).T)
    marks = (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES * hours.sum()
    candidates = order[np.unique(np.searchsorted(np.cumsum(hours[order]), marks))]
    is_near = metres_apart(position[candidates], position) <= _RADIUS_METRES
    near = is_near[(is_near * hours).sum(axis=1).argmax()]
    return np.asarray(np.average(position[near], axis=0, weights=hours[near]))


def _parse_place(text: str) -> DeclaredPlace:
    name, _, rest = text.partition("=")
    try:
        lat, lon, *radius = map(float, rest.split(","))
        if abs(lat) <= 90 and abs(lon) <= 180 and len(radius) < 2 and all(r > 0 for r in radius):
            return DeclaredPlace(_NAMES[name.strip().lower()], lat, lon, *radius[:1])  # type: ignore[arg-type]
    except (ValueError, KeyError):
        pass
    raise InputError(
        f'--place: "{text}" must be PLACE=LAT,LON or PLACE=LAT,LON,METRES, such as '
        f"depot=48.137,11.575. PLACE is one of: {', '.join(_NAMES)}."
    )


def _read_places(path: Path) -> list[DeclaredPlace]:
    aliases = {"lat": ["latitude"], "lon": ["longitude", "lng"], "radius_m": ["radius"]}
    table = read_table(path, ["place", "lat", "lon"], ["radius_m", "vehicle"], aliases)
    names = table.names("place", snake_case).cast(pl.String)
    table.refuse(~names.is_in(list(_NAMES)), "place", f"is not one of: {', '.join(_NAMES)}.")
    rows = names.replace_strict(_NAMES).to_frame()
    for column in ("lat", "lon"):
        rows = rows.with_columns(read_degrees(table, column).alias(column))
        table.refuse(rows[column].is_null(), column, "needs a number.")
    radius = pl.Series([None] * len(table), dtype=pl.Float64)
    if "radius_m" in table:
        radius = read_numbers(table, "radius_m")
        table.refuse(radius <= 0, "radius_m", "must be above 0.")
    rows = rows.with_columns(radius.fill_null(_RADIUS_METRES), table.text("vehicle"))
    return [DeclaredPlace(*row) for row in rows.iter_rows()]
