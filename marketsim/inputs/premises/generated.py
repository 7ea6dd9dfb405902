"""Generate load, solar power, temperature and heat demand for homes and sites without files.

The weather is that of central Europe. All models are this project's own.
"""

from collections.abc import Callable
from datetime import date
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from marketsim.scenario.seeds import stream
from price_data.arrays import Bools, Floats
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEP_HOURS

_AWAKE = (
    # How active a household is in each hour of a working day, and of a day off.
    (1, 0.3, 0.2, 0.2, 0.3, 1.5, 5, 7, 5, 4, 4, 5, 6, 5, 4, 4, 5, 8, 10, 10, 9, 8, 6, 3),
    (2, 0.8, 0.3, 0.2, 0.2, 0.4, 1, 3, 6, 8, 8, 9, 9, 8, 6, 6, 6, 8, 10, 10, 9, 8, 6, 4),
)
_COOKING = (
    (0, 0, 0, 0, 0, 0, 1, 2, 1, 0, 0, 2, 4, 2, 0, 0, 1, 4, 8, 6, 2, 1, 0, 0),
    (0, 0, 0, 0, 0, 0, 0, 0, 2, 2, 2, 7, 8, 3, 1, 1, 1, 4, 7, 5, 2, 1, 0, 0),
)
_SOLAR_KWH_PER_KWP = 1100
_LATITUDE, _TILT = np.radians(49), np.radians(35)
_MOST_KW_PER_KWP = 0.9
_HEATING_LIMIT_CELSIUS = 15
_HOT_WATER_SHARE = 0.18
_SUPPLY_CELSIUS = 45
_CARNOT_SHARE = 0.42


class _Appliance(NamedTuple):
    uses_per_day: float
    kw: tuple[float, ...]
    """The power in each quarter hour of one use."""
    hours: tuple[tuple[float, ...], ...]


_APPLIANCES = (
    _Appliance(0.9, (2.0, 1.4, 0.8), _COOKING),  # hob
    _Appliance(0.3, (2.4, 1.2, 1.1, 1.0), _COOKING),  # oven
    _Appliance(0.55, (1.8, 0.9, 0.2, 0.2, 0.2, 0.4), _AWAKE),  # washing machine
    _Appliance(0.3, (1.7, 1.7, 1.5, 1.2, 0.6), _AWAKE),  # dryer
    _Appliance(0.65, (1.7, 0.3, 0.1, 0.1, 1.7, 0.2), _AWAKE),  # dishwasher
    _Appliance(4.0, (0.5,), _AWAKE),  # kettle and the like
)


def by_year(grid: TimeGrid, make: Callable[[TimeGrid], Floats]) -> Floats:
    """Generate whole years and cut out the run, so that no day depends on the run's length."""
    years = [year_of(year) for year in range(grid.start.year, grid.end.year + 1)]
    first = years[0].step_at((grid.start - years[0].start).days)
    return np.concatenate([make(year) for year in years])[first : first + grid.steps]


def year_of(year: int) -> TimeGrid:
    return TimeGrid(date(year, 1, 1), date(year, 12, 31))


def household_shares(year: TimeGrid, rng: np.random.Generator, clock: ZoneInfo) -> Floats:
    """Return each step's share of a year's load: a base, lights and randomly run appliances."""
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
    """Return each step's share of a year's load, which triples from 8 to 17 on working days."""
    hours, is_off, winter = _calendar(year, clock)
    in_use = np.interp(hours, (6, 8.5, 11.5, 12.5, 14, 16, 19.5), (0, 0.95, 1, 0.88, 0.97, 0.85, 0))
    busy = rng.normal(1, 0.06, year.days).repeat(year.steps_by_day())
    power = 1 + 2.2 * in_use * busy * np.where(is_off, 0.05, 1 + 0.1 * winter)
    power *= rng.lognormal(0, 0.04, year.steps)
    return np.asarray(power / power.sum())


def solar_kwh(year: TimeGrid, seed: int, clock: ZoneInfo) -> Floats:
    """Return kWh per kWp by step, facing south at 35°. All homes of a run share the weather."""
    days, hours = _sun_times(year, clock)
    declination = np.radians(23.45) * np.sin(2 * np.pi * (days - 80) / 365.25)

    def facing(latitude: float) -> Floats:
        turn = np.cos(latitude) * np.cos(declination) * np.cos(np.pi * (hours - 12) / 12)
        return np.asarray((np.sin(latitude) * np.sin(declination) + turn).clip(0))

    height = facing(_LATITUDE)
    beam = 1.35 * 0.7 ** (np.maximum(height, 0.02) ** -0.678) * facing(_LATITUDE - _TILT)
    passing = _correlated_noise(stream(seed, "clouds", year.start.year), year.steps, 0.85)
    sunshine = 1 / (1 + np.exp(-2.2 * _clearness(year, seed, days) - 1.1 * passing))
    kw = (sunshine * beam * (height > 0) + (0.2 - 0.1 * sunshine) * height) * 0.8
    for _ in range(8):  # The inverter's limit takes back a little of each scaling.
        kw = kw.clip(0, _MOST_KW_PER_KWP)
        kw *= _SOLAR_KWH_PER_KWP / (kw.sum() * STEP_HOURS)
    return np.asarray(kw * STEP_HOURS)


def temperature_celsius(year: TimeGrid, seed: int, clock: ZoneInfo) -> Floats:
    """Return the outdoor temperature in each step: season, spells of weather and daily swing."""
    days, hours = _sun_times(year, clock)
    season = -np.cos(2 * np.pi * (days - 17) / 365.25)
    spells = _correlated_noise(stream(seed, "temperature", year.start.year), year.days + 2, 0.8)
    swing = (3.2 + 1.6 * season) * (1 + 0.45 * np.tanh(_clearness(year, seed, days)))
    daily = swing * np.cos(np.pi * (hours - 15) / 12)
    return np.asarray(
        9.5 + 9.3 * season + 3.4 * np.interp(days, range(len(spells)), spells) + daily
    )


def heat_kwh(
    grid: TimeGrid, celsius: Floats, usual_celsius: Floats, clock: ZoneInfo, kwh_per_year: float
) -> Floats:
    """Return the heat demand in each step: space heating by degree hours, and hot water.

    It is scaled so that a year with the temperatures `usual_celsius` takes `kwh_per_year`.
    """
    hours = grid.local_times(clock).dt.hour().to_numpy()
    taps = np.array([1, 1, 1, 1, 1, 3, 9, 10, 7, 5, 4, 4, 5, 4, 3, 3, 4, 5, 8, 9, 8, 6, 4, 2])
    cold, usual = ((_HEATING_LIMIT_CELSIUS - air).clip(0) for air in (celsius, usual_celsius))
    heating = cold / max(float(usual.mean()), 0.1)
    shares = (1 - _HOT_WATER_SHARE) * heating + _HOT_WATER_SHARE * taps[hours] / taps.mean()
    return np.asarray(shares * kwh_per_year / 8760 * STEP_HOURS)


def cop_at(celsius: Floats) -> Floats:
    """Return an air-source heat pump's COP: 2.4 at -10 °C, 3.0 at 0 °C and 3.8 at 10 °C."""
    lift = (_SUPPLY_CELSIUS - celsius).clip(1)
    return np.asarray((_CARNOT_SHARE * (_SUPPLY_CELSIUS + 273.15) / lift).clip(1, 6))


def _calendar(year: TimeGrid, clock: ZoneInfo) -> tuple[Floats, Bools, Floats]:
    """Return each step's local hour, weekend flag and season (1 in winter, -1 in summer)."""
    times = year.local_times(clock).dt
    hours = times.hour().to_numpy() + times.minute().to_numpy() / 60
    winter = np.cos(2 * np.pi * (times.ordinal_day().to_numpy() + 10) / 365.25)
    return hours, times.weekday().to_numpy() > 5, winter


def _sun_times(year: TimeGrid, clock: ZoneInfo) -> tuple[Floats, Floats]:
    """Return the day of the year and solar time. Noon is at 12:20 on the zone's winter clock."""
    ahead = year.origin.astimezone(clock).utcoffset()
    offset_hours = (ahead.total_seconds() / 3600 if ahead else 0) - 1
    hours = (np.arange(year.steps) + 0.5) * STEP_HOURS
    return hours / 24, (hours + offset_hours - 1 / 3) % 24


def _clearness(year: TimeGrid, seed: int, days: Floats) -> Floats:
    """Return how clear the sky is, as a roughly standard normal index that is lower in winter."""
    spells = _correlated_noise(stream(seed, "sky", year.start.year), year.days + 2, 0.45)
    season = -np.cos(2 * np.pi * (days + 10) / 365.25)
    return np.asarray(spells[days.astype(int)] + 0.35 * season - 0.3)


def _correlated_noise(rng: np.random.Generator, count: int, memory: float) -> Floats:
    """Return standard normal draws in which neighbours correlate by `memory`."""
    weights = memory ** np.arange(40)
    draws = np.convolve(rng.standard_normal(count + len(weights) - 1), weights, "valid")
    return np.asarray(draws / np.sqrt(weights @ weights))
