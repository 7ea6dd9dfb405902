"""Generated weather of central Europe, and what follows from it. The models are our own."""

from collections.abc import Callable
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from marketsim.streams import stream
from price_data.arrays import Floats
from price_data.timegrid import STEP_HOURS, TimeGrid

SOLAR_KWH_PER_KWP = 1100
_LATITUDE, _TILT = np.radians(49), np.radians(35)
_MOST_KW_PER_KWP = 0.9
_HEATING_LIMIT_CELSIUS = 15
_HOT_WATER_SHARE = 0.18
_SUPPLY_CELSIUS = 45
_CARNOT_SHARE = 0.42


def by_year(grid: TimeGrid, make: Callable[[TimeGrid], Floats]) -> Floats:
    """Whole years are drawn and then cut, so that no day depends on the length of the run."""
    years = [year_of(year) for year in range(grid.start.year, grid.end.year + 1)]
    first = years[0].step_at((grid.start - years[0].start).days)
    return np.concatenate([make(year) for year in years])[first : first + grid.steps]


def year_of(year: int) -> TimeGrid:
    return TimeGrid(date(year, 1, 1), date(year, 12, 31))


def solar_kwh(year: TimeGrid, seed: int, clock: ZoneInfo) -> Floats:
    """For each kWp, facing south at 35°. All homes of a scenario are under one sky."""
    days, hours = _sun_times(year, clock)
    declination = np.radians(23.45) * np.sin(2 * np.pi * (days - 80) / 365.25)

    def facing(latitude: float) -> Floats:
        turn = np.cos(latitude) * np.cos(declination) * np.cos(np.pi * (hours - 12) / 12)
        return np.asarray((np.sin(latitude) * np.sin(declination) + turn).clip(0))

    height = facing(_LATITUDE)
    beam = 1.35 * 0.7 ** (np.maximum(height, 0.02) ** -0.678) * facing(_LATITUDE - _TILT)
    passing = _drift(stream(seed, "clouds", year.start.year), year.steps, 0.85)
    sunshine = 1 / (1 + np.exp(-2.2 * _clearness(year, seed, days) - 1.1 * passing))
    kw = (sunshine * beam * (height > 0) + (0.2 - 0.1 * sunshine) * height) * 0.8
    for _ in range(8):  # The inverter's limit takes back a little of each scaling.
        kw = kw.clip(0, _MOST_KW_PER_KWP)
        kw *= SOLAR_KWH_PER_KWP / (kw.sum() * STEP_HOURS)
    return np.asarray(kw * STEP_HOURS)


def temperature_celsius(year: TimeGrid, seed: int, clock: ZoneInfo) -> Floats:
    days, hours = _sun_times(year, clock)
    season = -np.cos(2 * np.pi * (days - 17) / 365.25)
    spells = _drift(stream(seed, "temperature", year.start.year), year.days + 2, 0.8)
    swing = (3.2 + 1.6 * season) * (1 + 0.45 * np.tanh(_clearness(year, seed, days)))
    daily = swing * np.cos(np.pi * (hours - 15) / 12)
    return np.asarray(
        9.5 + 9.3 * season + 3.4 * np.interp(days, range(len(spells)), spells) + daily
    )


def heat_kwh(
    grid: TimeGrid, celsius: Floats, usual_celsius: Floats, clock: ZoneInfo, kwh_per_year: float
) -> Floats:
    """Heating by degree hours, and hot water. A year of `usual_celsius` takes `kwh_per_year`."""
    hours = grid.local_times(clock).dt.hour().to_numpy()
    taps = np.array([1, 1, 1, 1, 1, 3, 9, 10, 7, 5, 4, 4, 5, 4, 3, 3, 4, 5, 8, 9, 8, 6, 4, 2])
    cold, usual = ((_HEATING_LIMIT_CELSIUS - it).clip(0) for it in (celsius, usual_celsius))
    heating = cold / max(float(usual.mean()), 0.1)
    shares = (1 - _HOT_WATER_SHARE) * heating + _HOT_WATER_SHARE * taps[hours] / taps.mean()
    return np.asarray(shares * kwh_per_year / 8760 * STEP_HOURS)


def cop_at(celsius: Floats) -> Floats:
    """Of a pump that takes its heat from the air: 2.4 at -10 °C, 3.0 at 0 °C and 3.8 at 10 °C."""
    lift = (_SUPPLY_CELSIUS - celsius).clip(1)
    return np.asarray((_CARNOT_SHARE * (_SUPPLY_CELSIUS + 273.15) / lift).clip(1, 6))


def _sun_times(year: TimeGrid, clock: ZoneInfo) -> tuple[Floats, Floats]:
    """The day of the year and the sun's hour. Noon is at 12:20 on the zone's winter clock."""
    ahead = year.origin.astimezone(clock).utcoffset()
    offset_hours = (ahead.total_seconds() / 3600 if ahead else 0) - 1
    hours = (np.arange(year.steps) + 0.5) * STEP_HOURS
    return hours / 24, (hours + offset_hours - 1 / 3) % 24


def _clearness(year: TimeGrid, seed: int, days: Floats) -> Floats:
    """About standard normal. Winters are duller."""
    spells = _drift(stream(seed, "sky", year.start.year), year.days + 2, 0.45)
    season = -np.cos(2 * np.pi * (days + 10) / 365.25)
    return np.asarray(spells[days.astype(int)] + 0.35 * season - 0.3)


def _drift(rng: np.random.Generator, count: int, memory: float) -> Floats:
    """Standard normal draws, each of which keeps this share of the one before."""
    weights = memory ** np.arange(40)
    draws = np.convolve(rng.standard_normal(count + len(weights) - 1), weights, "valid")
    return np.asarray(draws / np.sqrt(weights @ weights))
