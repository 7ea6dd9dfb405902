"""Synthetic commuter and non-commuter profiles. A car's year is the same in any run of its seed."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from weakref import WeakValueDictionary
from zoneinfo import ZoneInfo

import numpy as np

from marketsim.mobility.diary import UNKNOWN, Diary, Fleet, Steps
from marketsim.mobility.drivers import draw_drivers
from marketsim.mobility.groups import KINDS, Group, members
from marketsim.mobility.profiles import DRIVING, HOME, Profiles, numbered
from marketsim.mobility.tours import DRAWS_PER_DAY, Tours, draw_tours
from marketsim.mobility.wall_clock import midnight
from marketsim.streams import stream
from price_data.arrays import Floats, Ints
from price_data.timegrid import EXCHANGE_CLOCK, STEPS_PER_HOUR, TimeGrid, days_in

_BATCH = 100
_Stretches = tuple[Ints, Ints, Floats, Floats]
"""First step, place, and energy and distance per step."""
_IN_USE: WeakValueDictionary[object, Profiles] = WeakValueDictionary()
"""Zones whose clocks agree share their profiles, for as long as anything holds them."""


def generate_tours(
    groups: Sequence[Group], numbers: range, year: int, seed: int, pool: str
) -> Tours:
    shape = (DRAWS_PER_DAY, days_in(year))
    luck = [stream(seed, pool, "year", number, year).random(shape) for number in numbers]
    return draw_tours(draw_drivers(groups, numbers, seed, pool), year, np.stack(luck, axis=1))


def generate(
    kind: str, size: int, grid: TimeGrid, stop: int, clock: ZoneInfo, seed: int, pool: str
) -> Profiles:
    """Profiles from step 0 up to `stop`, for people who live by `clock`."""
    days = _calendar(grid, range(stop), clock)
    key = kind, size, grid, stop, seed, pool, *((year, it.tobytes()) for year, it in days.items())
    if (profiles := _IN_USE.get(key)) is None:
        profiles = _IN_USE[key] = _profiles(kind, size, stop, days, seed, pool)
    return profiles


def _profiles(
    kind: str, size: int, stop: int, midnights: dict[int, Ints], seed: int, pool: str
) -> Profiles:
    cars = [car[:3] for car in _cars(KINDS[kind], size, range(stop), midnights, seed, pool)]
    offsets = np.cumsum([0, *(len(first_step) for first_step, _, _ in cars)])
    first_step, place, kwh = (np.concatenate(part) for part in zip(*cars, strict=True))
    return Profiles(numbered(size), np.ones(size), offsets, first_step, place, kwh, stop, True)


def generate_fleet(
    groups: Sequence[Group], size: int, grid: TimeGrid, clock: ZoneInfo, seed: int, pool: str
) -> Fleet:
    """The same cars, as diaries of the grid's days on their own clock."""
    zero = midnight(grid.start, EXCHANGE_CLOCK)
    first, stop = (midnight(day, clock) - zero for day in (grid.start, grid.end + timedelta(1)))
    steps = range(first, stop)
    cars = _cars(groups, size, steps, _calendar(grid, steps, clock), seed, pool)
    diaries = []
    for name, member, car in zip(numbered(size), members(groups, size), cars, strict=True):
        first_step, place, kwh, km = car
        plugged = np.full(len(place), UNKNOWN, np.int8)
        begins = Steps(first_step.astype(np.int64) + zero, place, kwh, km, plugged)
        lengths = np.diff(first_step, append=stop)
        diaries.append(Diary(name, clock, "synthetic", begins, lengths, 1, groups[member].group))
    return Fleet(diaries)


def _cars(
    groups: Sequence[Group],
    size: int,
    steps: range,
    midnights: dict[int, Ints],
    seed: int,
    pool: str,
) -> Iterator[_Stretches]:
    for first in range(0, size, _BATCH):
        numbers = range(first, min(first + _BATCH, size))
        by_year = [
            _tour_rows(
                generate_tours(groups, numbers, year, seed, pool), midnights[year], steps.stop
            )
            for year in midnights
        ]
        yield from (_stretches(np.hstack(rows), steps) for rows in zip(*by_year, strict=True))


def _calendar(grid: TimeGrid, steps: range, clock: ZoneInfo) -> dict[int, Ints]:
    """The midnights of each year that the steps touch. Nothing else of a clock matters."""
    years = range(grid.moment(steps.start).astimezone(clock).year, grid.moment(steps.stop).year + 1)
    return {year: _midnights(year, grid, clock) for year in years}


def _midnights(year: int, grid: TimeGrid, clock: ZoneInfo) -> Ints:
    """Twelve hours before each local noon: clocks change at night, before anyone sets out."""
    first = (date(year, 1, 1) - grid.start).days
    noons = [grid.step_at(first + day, 12, clock) for day in range(days_in(year))]
    return np.array([noon - 12 * STEPS_PER_HOUR for noon in noons])


def _tour_rows(tours: Tours, midnights: Ints, stop: int) -> list[Floats]:
    """For each driver, a column per tour near the run: step, drive and stay, place, kWh, km."""
    days = (midnights > -7 * 24 * STEPS_PER_HOUR) & (midnights < stop)
    columns = np.stack(
        [
            midnights[days, None] + np.round(tours.leaves_hour[:, days] * STEPS_PER_HOUR),
            # Every quarter hour that a trip touches counts as driving.
            np.ceil(tours.drive_hours[:, days] * STEPS_PER_HOUR + 0.6),
            np.ceil(tours.stay_hours[:, days] * STEPS_PER_HOUR - 0.5).clip(1),
            tours.place[:, days],
            tours.kwh[:, days],
            tours.km[:, days],
        ],
        axis=1,
    )
    return [car[:, happens] for car, happens in zip(columns, tours.happens[:, days], strict=True)]


def _stretches(tours: Floats, steps: range) -> _Stretches:
    leaves, drive, stay, place, kwh, km = tours
    # A tour waits until the one before is over, with a quarter hour at home between them.
    busy = 2 * drive + stay + 1
    busy_before = np.cumsum(busy) - busy
    leaves = np.maximum.accumulate(leaves - busy_before) + busy_before

    first_step = np.full(4 * len(leaves) + 1, -np.inf)
    places, used = np.full(len(first_step), DRIVING, np.int8), np.zeros((2, len(first_step)))
    for leg, begins in enumerate((0, drive, drive + stay, 2 * drive + stay), start=1):
        first_step[leg::4] = leaves + begins
    places[0::4], places[2::4] = HOME, place
    used[:, 1::4] = used[:, 3::4] = kwh / drive, km / drive

    first = np.searchsorted(first_step, steps.start, "right") - 1
    kept = slice(first, np.searchsorted(first_step, steps.stop))
    first_steps = first_step[kept].clip(steps.start).astype(np.int32)
    return first_steps, places[kept], used[0, kept].copy(), used[1, kept].copy()
