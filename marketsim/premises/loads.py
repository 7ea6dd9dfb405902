"""Generated loads of a household and of an office. The models are our own."""

from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from price_data.arrays import Bools, Floats
from price_data.timegrid import TimeGrid

_AWAKE = (
    # How active a household is in each hour of a working day, and of a day off.
    (1, 0.3, 0.2, 0.2, 0.3, 1.5, 5, 7, 5, 4, 4, 5, 6, 5, 4, 4, 5, 8, 10, 10, 9, 8, 6, 3),
    (2, 0.8, 0.3, 0.2, 0.2, 0.4, 1, 3, 6, 8, 8, 9, 9, 8, 6, 6, 6, 8, 10, 10, 9, 8, 6, 4),
)
_COOKING = (
    (0, 0, 0, 0, 0, 0, 1, 2, 1, 0, 0, 2, 4, 2, 0, 0, 1, 4, 8, 6, 2, 1, 0, 0),
    (0, 0, 0, 0, 0, 0, 0, 0, 2, 2, 2, 7, 8, 3, 1, 1, 1, 4, 7, 5, 2, 1, 0, 0),
)


class _Appliance(NamedTuple):
    uses_per_day: float
    kw: tuple[float, ...]
    """In each quarter hour of a use."""
    hours: tuple[tuple[float, ...], ...]


_APPLIANCES = (
    _Appliance(0.9, (2.0, 1.4, 0.8), _COOKING),  # hob
    _Appliance(0.3, (2.4, 1.2, 1.1, 1.0), _COOKING),  # oven
    _Appliance(0.55, (1.8, 0.9, 0.2, 0.2, 0.2, 0.4), _AWAKE),  # washing machine
    _Appliance(0.3, (1.7, 1.7, 1.5, 1.2, 0.6), _AWAKE),  # dryer
    _Appliance(0.65, (1.7, 0.3, 0.1, 0.1, 1.7, 0.2), _AWAKE),  # dishwasher
    _Appliance(4.0, (0.5,), _AWAKE),  # kettle and the like
)


def household_shares(year: TimeGrid, rng: np.random.Generator, clock: ZoneInfo) -> Floats:
    """Of a year's energy: a base, lights and electronics, and appliances that run at random."""
    hours, is_off, winter = _calendar(year, clock)
    day_type, hour = is_off.astype(int), hours.astype(int)
    awake = np.array(_AWAKE)[day_type, hour] / 10
    is_dark = np.abs(hours - 12.8) > 6 - 2 * winter
    kw = 0.13 + 0.06 * (rng.random(year.steps) < 0.4) + 0.015 * winter
    kw += awake * (0.2 + 0.17 * is_dark) * rng.lognormal(-0.08, 0.4, year.steps)
    for uses_per_day, powers, by_hour in _APPLIANCES:
        chance = np.array(by_hour)[day_type, hour] * (1 + 0.1 * winter)
        starts = rng.random(year.steps) < chance * uses_per_day * year.days / chance.sum()
        kw += np.convolve(starts * rng.uniform(0.7, 1.3, year.steps), powers)[: year.steps]
    return np.asarray(kw / kw.sum())


def office_shares(year: TimeGrid, rng: np.random.Generator, clock: ZoneInfo) -> Floats:
    """Of a year's energy: a base, and about three times that from 8 to 17 on working days."""
    hours, is_off, winter = _calendar(year, clock)
    in_use = np.interp(hours, (6, 8.5, 11.5, 12.5, 14, 16, 19.5), (0, 0.95, 1, 0.88, 0.97, 0.85, 0))
    busy = rng.normal(1, 0.06, year.days).repeat(year.steps_by_day())
    power = 1 + 2.2 * in_use * busy * np.where(is_off, 0.05, 1 + 0.1 * winter)
    power *= rng.lognormal(0, 0.04, year.steps)
    return np.asarray(power / power.sum())


def _calendar(year: TimeGrid, clock: ZoneInfo) -> tuple[Floats, Bools, Floats]:
    """For each step the clock's hour, whether it is a weekend, and 1 in winter to -1 in summer."""
    times = year.local_times(clock).dt
    hours = times.hour().to_numpy() + times.minute().to_numpy() / 60
    winter = np.cos(2 * np.pi * (times.ordinal_day().to_numpy() + 10) / 365.25)
    return hours, times.weekday().to_numpy() > 5, winter
