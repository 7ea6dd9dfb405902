"""Synthetic commuters and non-commuters. A car's year is the same in any run with its seed.

Each driver has habits drawn around those of a group, and from them a calendar year of tours. A tour
is a drive from home, a stay, and the drive back.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any
from weakref import WeakValueDictionary
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from marketsim.mobility.consumption import speed_factor, usual_speed_kmh
from marketsim.mobility.diary import UNKNOWN, Diary, FleetDiaries, Steps, midnight
from marketsim.mobility.groups import GROUPS_BY_KIND, Group, assign_groups
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK, Profiles, numbered
from marketsim.scenario.seeds import stream
from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid, days_in
from price_data.time_units import STEPS_PER_HOUR

_BLOCK = 5
"""Drivers are drawn in blocks that span each habit's range and together meet the groups' means."""
_DRAWS_PER_DAY = 11
_HOLIDAYS = ((1, 1), (5, 1), (12, 24), (12, 25), (12, 26), (12, 31))
_VACATIONS = ((14, (165, 235)), (7, (60, 140)), (7, (255, 320)))
"""Each vacation's length in days, and the range of the day of the year on which it begins."""
_OUTING_CHANCE = 0.035
"""The probability that the first errand of a free day is a long outing."""
_BATCH = 100
_Segments = tuple[Ints, Ints, Floats, Floats]
"""A car's segments: the first step and place of each, and its kWh and km per step."""
_IN_USE: WeakValueDictionary[object, Profiles] = WeakValueDictionary()
"""The profiles that are still in use, so that zones whose clocks agree can share them."""


@dataclass(frozen=True)
class _Drivers:
    """The drivers' habits. Each field is a column with a row for each driver."""

    km_per_year: Floats
    kwh_per_km: Floats
    work_chance: Floats
    """The probability of working on a weekday outside holidays."""
    work_hours: Floats
    commute_km: Floats
    errand_chance: Floats
    errand_hours: Floats
    leaves_for_work: Floats
    """The usual hour of leaving for work, on the local clock."""
    weekend_work_chance: Floats


@dataclass(frozen=True)
class Tours:
    """A year of tours, as arrays by driver, day and tour.

    A day has two tours: work or an errand, and then an errand. `km`, `kwh` and `drive_hours` are
    for one way. `leaves_hour` is on the local clock, and a driver not back by then leaves later.
    """

    happens: Bools
    place: Ints
    leaves_hour: Floats
    stay_hours: Floats
    km: Floats
    kwh: Floats
    drive_hours: Floats


def generate_profiles(
    kind: str, size: int, grid: TimeGrid, stop: int, clock: ZoneInfo, seed: int, pool: str
) -> Profiles:
    """Return a pool's profiles from step 0 up to `stop`, for drivers who live by `clock`."""
    midnights = _calendar(grid, range(stop), clock)
    calendar = ((year, steps.tobytes()) for year, steps in midnights.items())
    key = kind, size, grid, stop, seed, pool, *calendar
    if (profiles := _IN_USE.get(key)) is not None:
        return profiles
    segments = _segments_by_car(GROUPS_BY_KIND[kind], size, range(stop), midnights, seed, pool)
    cars = [car[:3] for car in segments]
    offsets = np.cumsum([0, *(len(first_step) for first_step, _, _ in cars)])
    first_step, place, kwh = (np.concatenate(part) for part in zip(*cars, strict=True))
    profiles = Profiles(numbered(size), np.ones(size), offsets, first_step, place, kwh, stop, True)
    _IN_USE[key] = profiles
    return profiles


def generate_fleet(
    groups: Sequence[Group], size: int, grid: TimeGrid, clock: ZoneInfo, seed: int, pool: str
) -> FleetDiaries:
    """Return synthetic cars as diaries of the grid's days, on the drivers' own clock."""
    zero = midnight(grid.start, EXCHANGE_CLOCK)
    first, stop = (midnight(day, clock) - zero for day in (grid.start, grid.end + timedelta(1)))
    steps = range(first, stop)
    cars = _segments_by_car(groups, size, steps, _calendar(grid, steps, clock), seed, pool)
    diaries = []
    for name, member, car in zip(numbered(size), assign_groups(groups, size), cars, strict=True):
        first_step, place, kwh, km = car
        plugged = np.full(len(place), UNKNOWN, np.int8)
        segments = Steps(first_step.astype(np.int64) + zero, place, kwh, km, plugged)
        lengths = np.diff(first_step, append=stop)
        diaries.append(Diary(name, clock, "synthetic", segments, lengths, 1, groups[member].group))
    return FleetDiaries(diaries)


def generate_tours(
    groups: Sequence[Group], numbers: range, year: int, seed: int, pool: str
) -> Tours:
    shape = (_DRAWS_PER_DAY, days_in(year))
    draws = [stream(seed, pool, "year", number, year).random(shape) for number in numbers]
    return _draw_tours(_draw_drivers(groups, numbers, seed, pool), year, np.stack(draws, axis=1))


def _draw_drivers(groups: Sequence[Group], numbers: range, seed: int, pool: str) -> _Drivers:
    """Draw the drivers with these numbers. A driver is the same in a pool of any size."""
    blocks = range(numbers.start // _BLOCK, -(-numbers.stop // _BLOCK))
    ranks = np.stack([_ranks(stream(seed, pool, "group", block)) for block in blocks], axis=1)
    distance, consumption, chance, hours, commute, errands, stay, early, weekend = ranks
    member = assign_groups(groups, blocks.stop * _BLOCK).reshape(-1, _BLOCK)[blocks.start :]

    def mean(habit: str) -> Floats:
        return np.array([getattr(group, habit) for group in groups], float)[member]

    km_factor = np.exp(mean("km_spread") * ndtri(0.02 + 0.96 * distance))
    km_factor /= np.average(km_factor, axis=1, weights=mean("km_per_year"), keepdims=True)
    km = mean("km_per_year") * km_factor
    kwh_factor = 1 + _deviation(0.15, consumption)
    kwh_factor /= np.average(kwh_factor, axis=1, weights=km, keepdims=True)
    work_chance = mean("work_days") / 5
    work_chance += _deviation(np.minimum(work_chance, 1 - work_chance).clip(max=0.1), chance)
    commute_km = mean("commute_km") * km_factor * (1 + _deviation(0.1, commute))
    arrives = mean("arrives_from") + (mean("arrives_to") - mean("arrives_from")) * early
    columns = (
        km,
        mean("kwh_per_100km") / 100 * kwh_factor,
        work_chance,
        mean("work_hours") + _deviation(1.3, hours),
        commute_km,
        mean("errand_chance") * (1 + _deviation(0.4, errands)),
        mean("errand_hours") * (1 + _deviation(0.35, stay)),
        arrives - commute_km / usual_speed_kmh(commute_km),
        work_chance * 0.4 * weekend**3,
    )
    skipped = numbers.start % _BLOCK
    wanted = slice(skipped, skipped + len(numbers))
    return _Drivers(*(column.reshape(-1, 1)[wanted] for column in columns))


def _draw_tours(drivers: _Drivers, year: int, draws: Floats) -> Tours:
    """Return a year's tours from uniform `draws`, which are by kind of draw, driver and day."""
    work, errand, outing, when, stay, far, errand2, when2, stay2, far2 = draws[:-1]
    works = work < _work_chance(drivers, year, draws[-1])
    is_outing = ~works & (outing < _OUTING_CHANCE)
    first = works | is_outing | (errand < drivers.errand_chance)
    second = ~is_outing & (errand2 < drivers.errand_chance * np.where(works, 0.5, 1.0))

    jitter = _normal(stay)
    leaves = np.where(works, drivers.leaves_for_work + 0.7 * (when - 0.5), 8 + 4.5 * when)
    hours = np.where(is_outing, 4 + 5 * stay, drivers.errand_hours * np.exp(0.7 * jitter - 0.245))
    hours = np.where(works, drivers.work_hours + 0.6 * jitter, hours)
    leaves2 = np.where(works, leaves + hours + 1.5 + 2 * when2, 13.5 + 6 * when2)
    second &= leaves2 < 21
    hours2 = drivers.errand_hours * np.exp(0.7 * _normal(stay2) - 0.245)

    # Distances are drawn as proportions, then scaled to the driver's year.
    length = np.where(is_outing, 5 + 7 * far**2, np.exp(0.7 * _normal(far))) * (first & ~works)
    length2 = np.exp(0.7 * _normal(far2)) * second
    work_days = works.sum(axis=1, keepdims=True)
    # Some of the year's distance is always left for errands.
    work_km = np.minimum(drivers.commute_km * work_days, 0.95 * drivers.km_per_year / 2)
    errand_km = drivers.km_per_year / 2 - work_km
    scale = errand_km / (length + length2).sum(axis=1, keepdims=True).clip(1e-9)
    km = _pair(np.where(works, work_km / np.maximum(work_days, 1), length * scale), length2 * scale)

    speed_kmh = usual_speed_kmh(km)
    winter = np.cos(2 * np.pi * (np.arange(days_in(year)) - 15) / 365)[:, None]
    kwh = km * (1 + 0.15 * winter) * speed_factor(speed_kmh)
    yearly_kwh = drivers.km_per_year * drivers.kwh_per_km
    kwh *= yearly_kwh[:, :, None] / 2 / kwh.sum(axis=(1, 2), keepdims=True)
    return Tours(
        happens=_pair(first, second),
        place=_pair(np.where(works, WORK, PUBLIC), np.full(works.shape, PUBLIC)),
        leaves_hour=_pair(leaves, leaves2),
        stay_hours=_pair(hours, hours2),
        km=km,
        kwh=kwh,
        drive_hours=km / speed_kmh,
    )


def _work_chance(drivers: _Drivers, year: int, draws: Floats) -> Floats:
    new_year = date(year, 1, 1)
    day = np.arange(days_in(year))
    is_weekend = (day + new_year.weekday()) % 7 >= 5
    chance = np.where(is_weekend, drivers.weekend_work_chance, drivers.work_chance)
    chance[:, [(date(year, *holiday) - new_year).days for holiday in _HOLIDAYS]] = 0
    for number, (length, (earliest, latest)) in enumerate(_VACATIONS):
        begins = (earliest + (latest - earliest) * draws[:, [number]]).astype(int)
        begins += (5 - begins - new_year.weekday()) % 7  # Vacations begin on a Saturday.
        chance[(day >= begins) & (day < begins + length)] = 0
    return chance


def _segments_by_car(
    groups: Sequence[Group],
    size: int,
    steps: range,
    midnights: dict[int, Ints],
    seed: int,
    pool: str,
) -> Iterator[_Segments]:
    for first in range(0, size, _BATCH):
        numbers = range(first, min(first + _BATCH, size))
        by_year = [
            _tour_rows(generate_tours(groups, numbers, year, seed, pool), days, steps.stop)
            for year, days in midnights.items()
        ]
        yield from (_segments(np.hstack(rows), steps) for rows in zip(*by_year, strict=True))


def _calendar(grid: TimeGrid, steps: range, clock: ZoneInfo) -> dict[int, Ints]:
    """Return the midnights of each year that the steps touch. Tours need no more of a clock."""
    years = range(grid.moment(steps.start).astimezone(clock).year, grid.moment(steps.stop).year + 1)
    midnights = {}
    for year in years:
        first = (date(year, 1, 1) - grid.start).days
        noons = [grid.step_at(first + day, 12, clock) for day in range(days_in(year))]
        # Count 12 h back from each local noon, as clocks change before anyone sets out.
        midnights[year] = np.array(noons) - 12 * STEPS_PER_HOUR
    return midnights


def _tour_rows(tours: Tours, midnights: Ints, stop: int) -> list[Floats]:
    """Return each driver's tours near the run as columns: step, drive, stay, place, kWh, km."""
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


def _segments(tours: Floats, steps: range) -> _Segments:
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


def _ranks(rng: np.random.Generator) -> Floats:
    """Return, for each of nine habits, one rank from each fifth of 0 to 1, in random order."""
    fifths = rng.permuted(np.tile(np.arange(_BLOCK), (9, 1)), axis=1)
    return np.asarray((fifths + rng.random(fifths.shape)) / _BLOCK)


def _deviation(largest: float | Floats, rank: Floats) -> Floats:
    return largest * (2 * rank - 1)


def _normal(uniform: Floats) -> Floats:
    """Turn uniform draws into normal ones without the far tails."""
    return np.asarray(ndtri(0.005 + 0.99 * uniform))


def _pair(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    return np.stack([first, second], axis=-1)
