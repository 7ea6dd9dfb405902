"""Synthetic commuter and non-commuter profiles. A car's year is the same in any run of its seed."""

from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from marketsim.mobility.drivers import KINDS, draw_drivers
from marketsim.mobility.profiles import DRIVING, HOME, Profiles, numbered
from marketsim.mobility.tours import DRAWS_PER_DAY, Tours, draw_tours
from marketsim.streams import stream
from price_data.arrays import Floats, Ints
from price_data.timegrid import STEPS_PER_HOUR, TimeGrid, days_in

_BATCH = 100
_Stretches = tuple[Ints, Ints, Floats]
"""First step, place and energy per step."""


def generate_tours(kind: str, numbers: range, year: int, seed: int, pool: str) -> Tours:
    shape = (DRAWS_PER_DAY, days_in(year))
    luck = [stream(seed, pool, "year", number, year).random(shape) for number in numbers]
    drivers = draw_drivers(KINDS[kind], numbers, seed, pool)
    return draw_tours(drivers, year, np.stack(luck, axis=1))


def generate(
    kind: str, size: int, grid: TimeGrid, stop: int, clock: ZoneInfo, seed: int, pool: str
) -> Profiles:
    """Profiles from step 0 up to `stop`, for people who live by `clock`."""
    years = range(grid.origin.astimezone(clock).year, grid.moment(stop).year + 1)
    midnights = {year: _midnights(year, grid, clock) for year in years}
    cars: list[_Stretches] = []
    for first in range(0, size, _BATCH):
        numbers = range(first, min(first + _BATCH, size))
        by_year = [
            _tour_rows(generate_tours(kind, numbers, year, seed, pool), midnights[year], stop)
            for year in years
        ]
        cars += [_stretches(np.hstack(rows), stop) for rows in zip(*by_year, strict=True)]
    offsets = np.cumsum([0, *(len(first_step) for first_step, _, _ in cars)])
    first_step, place, kwh = (np.concatenate(part) for part in zip(*cars, strict=True))
    return Profiles(numbered(size), np.ones(size), offsets, first_step, place, kwh, stop, True)


def _midnights(year: int, grid: TimeGrid, clock: ZoneInfo) -> Ints:
    """Twelve hours before each local noon: clocks change at night, before anyone sets out."""
    first = (date(year, 1, 1) - grid.start).days
    noons = [grid.step_at(first + day, 12, clock) for day in range(days_in(year))]
    return np.array([noon - 12 * STEPS_PER_HOUR for noon in noons])


def _tour_rows(tours: Tours, midnights: Ints, stop: int) -> list[Floats]:
    """For each driver, a column per tour near the run: step, drive and stay steps, place, kWh."""
    days = (midnights > -7 * 24 * STEPS_PER_HOUR) & (midnights < stop)
    columns = np.stack(
        [
            midnights[days, None] + np.round(tours.leaves_hour[:, days] * STEPS_PER_HOUR),
            # Every quarter hour that a trip touches counts as driving.
            np.ceil(tours.drive_hours[:, days] * STEPS_PER_HOUR + 0.6),
            np.ceil(tours.stay_hours[:, days] * STEPS_PER_HOUR - 0.5).clip(1),
            tours.place[:, days],
            tours.kwh[:, days],
        ],
        axis=1,
    )
    return [car[:, happens] for car, happens in zip(columns, tours.happens[:, days], strict=True)]


def _stretches(tours: Floats, stop: int) -> _Stretches:
    leaves, drive, stay, place, kwh = tours
    # A tour waits until the one before is over, with a quarter hour at home between them.
    busy = 2 * drive + stay + 1
    busy_before = np.cumsum(busy) - busy
    leaves = np.maximum.accumulate(leaves - busy_before) + busy_before

    first_step = np.full(4 * len(leaves) + 1, -np.inf)
    places, energy = np.full(len(first_step), DRIVING, np.int8), np.zeros(len(first_step))
    for leg, begins in enumerate((0, drive, drive + stay, 2 * drive + stay), start=1):
        first_step[leg::4] = leaves + begins
    places[0::4], places[2::4] = HOME, place
    energy[1::4] = energy[3::4] = kwh / drive

    kept = slice(np.searchsorted(first_step, 0, "right") - 1, np.searchsorted(first_step, stop))
    return first_step[kept].clip(0).astype(np.int32), places[kept], energy[kept]
