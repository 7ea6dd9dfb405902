"""Synthetic GPS logs whose trips are known, with the faults of real loggers."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import polars as pl

from price_data.arrays import Floats

MONDAY = datetime(2019, 5, 5, 22, tzinfo=UTC)
"""Midnight in Germany."""
_METRES_PER_DEGREE = 111_195


@dataclass(frozen=True)
class Logger:
    seconds: int = 5
    """Between fixes on the road."""
    parked_seconds: int = 0
    """Between fixes of a parked car, or 0 for none."""
    noise_m: float = 8
    """The standard deviation, to the north and to the east."""
    faults: float = 0.1
    """The share of trips on which it wakes late, and of those with a tunnel."""
    outliers: float = 0.001
    """The share of fixes that land far off, and of those at 0 and 0."""


@dataclass(frozen=True)
class Truth:
    fixes: pl.DataFrame
    """`vehicle`, `time`, `lat` and `lon`."""
    trips: pl.DataFrame
    """`vehicle`, `departure`, `arrival` and `km`."""
    home: tuple[float, float]


def logged_car(number: int, days: int, logger: Logger) -> Truth:
    rng = np.random.default_rng(number)
    home = 48 + 4 * rng.random(), 8 + 4 * rng.random()
    work, *others = _away(rng, 3_000, 30_000), *(_away(rng, 1_000, 15_000) for _ in range(6))
    pieces, trips, here, now = [], [], np.zeros(2), 0.0
    for day in range(days):
        plan = [(10 + 3 * rng.random(), others[rng.integers(6)]), (15 + 4 * rng.random(), None)]
        if day % 7 < 5 and number % 4:
            plan = [(6.5 + rng.random(), work), (16 + rng.random(), others[rng.integers(6)])]
            plan = [*plan, (0, None)] if rng.random() < 0.3 else [plan[0], (plan[1][0], None)]
        for hour, goal in plan:
            departs = max((day * 24 + hour) * 3600, now + rng.uniform(600, 3600))
            pieces.append(_parked(here, now, departs, logger))
            there = (np.zeros(2) if goal is None else goal) + rng.normal(0, 25, 2)
            route = _route(rng, here, there, departs)
            pieces.append(_driven(rng, route, logger))
            here, now = there, route[-1, 0]
            trips.append((departs, now, np.hypot(*np.diff(route[:, 1:], axis=0).T).sum() / 1000))
    seconds, north, east = np.vstack([*pieces, _parked(here, now, days * 86_400, logger)]).T

    luck = rng.random(len(seconds))
    error = rng.normal(0, logger.noise_m, (2, len(seconds)))
    error[:, luck < logger.outliers] *= 30_000 / logger.noise_m
    lat = home[0] + (north + error[0]) / _METRES_PER_DEGREE
    lon = home[1] + (east + error[1]) / _METRES_PER_DEGREE / np.cos(np.radians(lat))
    has_fix = luck < 1 - logger.outliers
    name, (departure, arrival, km) = f"car {number}", np.array(trips).T
    return Truth(
        pl.DataFrame({"time": _times(seconds), "lat": lat * has_fix, "lon": lon * has_fix}).select(
            pl.lit(name).alias("vehicle"), "time", pl.col("lat", "lon").round(6)
        ),
        pl.DataFrame(
            {"vehicle": name, "departure": _times(departure), "arrival": _times(arrival), "km": km}
        ),
        home,
    )


def found_share(true: pl.DataFrame, found: pl.DataFrame) -> float:
    """Of the true trips, those with a found one that begins and ends within five minutes."""
    pairs = true.sort("departure").join_asof(
        found.sort("departure"),
        on="departure",
        by="vehicle",
        strategy="nearest",
        tolerance="5m",
        check_sortedness=False,
    )
    miss = (pairs["arrival"] - pairs["arrival_right"]).dt.total_seconds().abs()
    return int((miss <= 300).sum()) / true.height


def _away(rng: np.random.Generator, nearest_m: float, farthest_m: float) -> Floats:
    angle = rng.uniform(0, 2 * np.pi)
    return np.asarray(np.array([np.cos(angle), np.sin(angle)]) * rng.uniform(nearest_m, farthest_m))


def _route(rng: np.random.Generator, start: Floats, end: Floats, departs: float) -> Floats:
    """Rows of time, north and east: a bend about every 800 m, and a red light at every third."""
    length = np.hypot(*(end - start))
    bends = np.linspace(start, end, int(length / 800) + 3)
    bends[1:-1] += rng.normal(0, 150, (len(bends) - 2, 2))
    metres = np.hypot(*np.diff(bends, axis=0).T)
    drives = metres / rng.uniform(7, 12 + length / 1500, len(metres))
    waits = rng.uniform(10, 90, len(metres)) * (rng.random(len(metres)) < 1 / 3)
    seconds = departs + np.cumsum([0, *np.column_stack([drives, waits + 0.01]).ravel()[:-1]])
    return np.column_stack([seconds, np.repeat(bends, 2, axis=0)[1:-1]])


def _driven(rng: np.random.Generator, route: Floats, logger: Logger) -> Floats:
    departs, arrives = route[0, 0], route[-1, 0]
    seconds = np.append(np.arange(departs, arrives, logger.seconds), arrives)
    if rng.random() < logger.faults:
        seconds = seconds[seconds >= departs + min(rng.uniform(30, 180), (arrives - departs) / 2)]
    if rng.random() < logger.faults:
        tunnel = rng.uniform(departs, arrives)
        is_inside = (seconds > tunnel) & (seconds < min(tunnel + 240, arrives - 30))
        seconds = seconds[~is_inside]
    return np.column_stack([seconds, *(np.interp(seconds, route[:, 0], x) for x in route.T[1:])])


def _parked(here: Floats, since: float, until: float, logger: Logger) -> Floats:
    seconds = np.arange(since, until, logger.parked_seconds or np.inf)[1:]
    return np.column_stack([seconds, np.tile(here, (len(seconds), 1))])


def _times(seconds: Floats) -> pl.Series:
    microseconds = (MONDAY.timestamp() + seconds.round()).astype(np.int64) * 1_000_000
    return pl.Series(microseconds).cast(pl.Datetime("us", "UTC"))
