"""A calendar year of synthetic tours: out from home, a stay, and back."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from marketsim.mobility.consumption import speed_factor, usual_speed_kmh
from marketsim.mobility.drivers import Drivers
from marketsim.mobility.profiles import PUBLIC, WORK
from price_data.arrays import Bools, Floats, Ints
from price_data.timegrid import days_in

DRAWS_PER_DAY = 11
_HOLIDAYS = ((1, 1), (5, 1), (12, 24), (12, 25), (12, 26), (12, 31))
_VACATIONS = ((14, (165, 235)), (7, (60, 140)), (7, (255, 320)))
"""Length, and the range of the first day in the year."""
_OUTING_CHANCE = 0.035
"""That the first errand of a free day is a long one."""


@dataclass(frozen=True)
class Tours:
    """By driver, day, and the day's two tours: work or an errand, then an errand."""

    happens: Bools
    place: Ints
    leaves_hour: Floats
    """On the local clock. A driver who is not back by then leaves later."""
    stay_hours: Floats
    km: Floats
    """One way, as are the next two."""
    kwh: Floats
    drive_hours: Floats


def draw_tours(drivers: Drivers, year: int, luck: Floats) -> Tours:
    """`luck` holds uniform draws by kind of draw, driver and day."""
    work, errand, outing, when, stay, far, errand2, when2, stay2, far2 = luck[:-1]
    works = work < _work_chance(drivers, year, luck[-1])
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
    reach = np.where(is_outing, 5 + 7 * far**2, np.exp(0.7 * _normal(far))) * (first & ~works)
    reach2 = np.exp(0.7 * _normal(far2)) * second
    work_days = works.sum(axis=1, keepdims=True)
    # Some of the year's distance is always left for errands.
    work_km = np.minimum(drivers.commute_km * work_days, 0.95 * drivers.km_per_year / 2)
    errand_km = drivers.km_per_year / 2 - work_km
    scale = errand_km / (reach + reach2).sum(axis=1, keepdims=True).clip(1e-9)
    km = _pair(np.where(works, work_km / np.maximum(work_days, 1), reach * scale), reach2 * scale)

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


def _work_chance(drivers: Drivers, year: int, luck: Floats) -> Floats:
    new_year = date(year, 1, 1)
    day = np.arange(days_in(year))
    is_weekend = (day + new_year.weekday()) % 7 >= 5
    chance = np.where(is_weekend, drivers.weekend_work_chance, drivers.work_chance)
    chance[:, [(date(year, *holiday) - new_year).days for holiday in _HOLIDAYS]] = 0
    for number, (length, (earliest, latest)) in enumerate(_VACATIONS):
        begins = (earliest + (latest - earliest) * luck[:, [number]]).astype(int)
        begins += (5 - begins - new_year.weekday()) % 7  # on a Saturday
        chance[(day >= begins) & (day < begins + length)] = 0
    return chance


def _normal(uniform: Floats) -> Floats:
    """Normal draws without the far tails."""
    return np.asarray(ndtri(0.005 + 0.99 * uniform))


def _pair(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    return np.stack([first, second], axis=-1)
