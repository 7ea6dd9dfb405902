"""The equations of the intraday model, and their fitted coefficients.

An intraday price is the day-ahead price plus a spread. The four spreads of an hour are split into
four `PARTS`, and each part of each series has one `Equation`. The noise is autocorrelated, and
is the same for an hour whichever period is asked for.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from price_data.arrays import Floats, Ints, Streams
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid
from price_data.calendar.zones import ZONES
from price_data.prices.price_set import PriceSet, rows_by_step
from price_data.time_units import STEPS_PER_HOUR

PARTS = ("level", "slope", "bend", "twist")
_SHAPES = np.array([[1, 1, 1, 1], [-3, -1, 1, 3], [1, -1, -1, 1], [-1, 3, -3, 1]]) / np.sqrt(
    [[1], [5], [1], [5]]
)
"""The parts as orthogonal shapes of mean square 1: the hour's mean, its saw-tooth, and so on."""
RECENT_DAYS = 14
"""A day's volatility is measured over this many days, ending with the day itself."""
_CALM_EUR_MWH = 5
"""This is about the least volatility that Germany has had. Below it, spreads shrink in
proportion."""
_TINY_EUR_MWH = 1e-6
LAST_AUCTION = "last_auction"
FOLLOWS = {
    "intraday_auction": (),
    "ida1": (),
    "ida2": ("ida1",),
    "ida3": ("ida1", "ida2"),
    "id_avg": (LAST_AUCTION,),
    "id3": (LAST_AUCTION, "id_avg"),
}
"""The series that are modelled, each with the earlier ones on which it depends."""
HOURLY, QUARTER_HOURLY = "after_hourly_day_ahead", "after_quarter_hourly_day_ahead"
AFTER_IDAS = "after_idas"
"""The IDAs leave less news for continuous trading, whose level then has its own equation."""
_AROUND = np.array([1, 2, 0, 2, 1]) / 6
LAGS = (1, 2, 3, 23, 24, 25)
"""The lags of the autoregression, in hours."""
SCORES = np.linspace(-3.5, 3.5, 29)
"""The standard normal values at which the noise's quantiles are kept."""
MEMORY_HOURS = 14 * 24
_BLOCK_HOURS = 2048


class DayAhead:
    """The regressors that the model takes from day-ahead prices, as arrays by hour.

    An hour depends only on its own day, the `RECENT_DAYS` up to it, and the next hour.
    """

    def __init__(self, file: PriceSet, grid: TimeGrid) -> None:
        self.file, self.grid = file, grid
        self.rows: Ints = _rows_by_hour(file, "day_ahead", grid)
        self.eur_mwh = _column_at(file, "price", self.rows)
        known = (self.rows >= 0).sum(axis=1)
        self.is_known = known > 0
        level = np.nansum(self.eur_mwh, axis=1) / np.maximum(known, 1)
        self.parts = to_parts(np.where(self.rows < 0, level[:, None], self.eur_mwh))

        starts = np.arange(0, grid.steps, STEPS_PER_HOUR)
        self.day = grid.day_of(starts)
        self.first_hour = int(grid.origin.timestamp()) // 3600
        """The grid's first hour, counted from 1970 in UTC."""
        self.exchange_hour = grid.local_times(EXCHANGE_CLOCK, starts).dt.hour().to_numpy()
        zone = ZONES.get(file.zones[0])
        local = grid.local_times(zone.clock if zone else EXCHANGE_CLOCK, starts)
        angle = 2 * np.pi * local.dt.hour().to_numpy().astype(float) / 24
        self._waves = {
            f"{wave.__name__}_{turns}": wave(turns * angle)
            for turns in (1, 2, 3)
            for wave in (np.sin, np.cos)
        }

        rises = np.nan_to_num(np.diff(np.where(self.is_known, level, np.nan)))
        self._rise_in, self._rise_out = np.pad(rises, (1, 0)), np.pad(rises, (0, 1))
        self._from_mean = level - self._mean(level, days=1)
        self._days_volatility = self._mean(np.abs(self._from_mean), days=1)
        self.volatility = self._mean(np.abs(self._from_mean), RECENT_DAYS)
        """The mean distance of an hour's price from its day's mean, over the recent days."""
        self._roughness = np.linalg.norm(self.parts[:, 1:].round(9), axis=1)
        # The values decide, since providers repeat an hourly price for each quarter hour.
        self.is_quarter_hourly = self._mean(self._roughness, RECENT_DAYS) > _TINY_EUR_MWH

    def spread_of(self, series: str) -> Floats:
        """Return a real series' spread to day-ahead by hour and part, or NaN where it has none."""
        rows = _rows_by_hour(self.file, series, self.grid)
        spread = to_parts(_column_at(self.file, "price", rows) - self.eur_mwh)
        is_coarse = ~(_column_at(self.file, "minutes", rows) == 15).all(axis=1)
        spread[is_coarse, 1:] = np.nan
        return spread

    def scale(self, exponent: float) -> Floats:
        return self.volatility * self._damping(exponent)

    def shape_terms(self, part: int, exponent: float) -> dict[str, Floats]:
        """Return the terms whose weighted sum is the expected spread, in €/MWh."""
        scale, volatility = self.scale(exponent), np.maximum(self.volatility, _TINY_EUR_MWH)
        return {
            "scale": scale,
            "rise_in": self._rise_in,
            "rise_out": self._rise_out,
            # A spike in day-ahead prices is no ramp of load or sun, and bends an hour less.
            "capped_rise_in": scale * np.tanh(self._rise_in / volatility),
            "capped_rise_out": scale * np.tanh(self._rise_out / volatility),
            "day_ahead": self.parts[:, part] if part else self._from_mean,
            **{name: scale * wave for name, wave in self._waves.items()},
        }

    def size_terms(self, exponent: float, earlier: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the terms whose weighted sum is the size of the noise, in €/MWh."""
        damping = self._damping(exponent)
        return {
            "scale": self.scale(exponent),
            "days_volatility": damping * self._days_volatility,
            "rises": damping * (np.abs(self._rise_in) + np.abs(self._rise_out)),
            "from_mean": damping * np.abs(self._from_mean),
            "roughness": self._roughness,
            # The noise grows where earlier markets moved far.
            **{name: np.abs(spread) for name, spread in earlier.items()},
        }

    def _damping(self, exponent: float) -> Floats:
        return np.asarray(np.maximum(self.volatility / _CALM_EUR_MWH, 1) ** (exponent - 1))

    def _mean(self, values: Floats, days: int) -> Floats:
        """Return for each hour the mean over the known hours of `days` days, up to its own."""
        sums, counts = (
            np.convolve(np.bincount(self.day, weights), np.ones(days))[self.day]
            for weights in (values * self.is_known, self.is_known)
        )
        return np.asarray(sums / np.maximum(counts, 1))


@dataclass(frozen=True)
class Equation:
    """One part of a series' spread to day-ahead: shape + earlier spreads + size × noise."""

    exponent: float
    """The scale grows with this power of day-ahead volatility."""
    shape: dict[str, float]
    follows: dict[str, float]
    size: dict[str, float]
    memory: list[float]
    """The weights of the noise's autoregression, one for each of `LAGS`."""
    quantiles: list[float]
    """The noise's quantiles, one for each of `SCORES`."""

    def spread(
        self, day_ahead: DayAhead, part: int, earlier: Mapping[str, Floats], shocks: Floats
    ) -> Floats:
        shape = _weighted_sum(self.shape, day_ahead.shape_terms(part, self.exponent))
        size = _weighted_sum(self.size, day_ahead.size_terms(self.exponent, earlier))
        drawn = noise(shocks, self.memory, self.quantiles)
        return shape + _weighted_sum(self.follows, earlier_terms(earlier)) + size * drawn


@cache
def equations_of(series: str, regime: str) -> tuple[Equation, ...]:
    """Return an equation for each of `PARTS`. An unfitted series borrows the nearest ones."""
    if fitted := _coefficients()[regime].get(series):
        return tuple(Equation(**fitted[part]) for part in PARTS)
    if series == "intraday_auction":
        return equations_of("ida1", regime)
    # Quarter-hourly day-ahead prices already hold the shape within an hour.
    level, *within = equations_of(series, HOURLY)
    return (level, *(replace(equation, shape={}) for equation in within))


def level_after_idas(series: str) -> Equation:
    return Equation(**_coefficients()[AFTER_IDAS][series]["level"])


def earlier_terms(earlier: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return each earlier spread, and its mean over the hours around."""
    # A later market keeps an earlier one's broad moves, and undoes much of its jitter.
    terms = {}
    for name, spread in earlier.items():
        terms[name] = np.nan_to_num(spread)
        terms[f"{name}_around"] = np.convolve(terms[name], _AROUND, mode="same")
    return terms


def shocks(streams: Streams, first_hour: int, hours: int, columns: int) -> Floats:
    """Draw independent standard normal values by hour, from `MEMORY_HOURS` before the first."""
    first, stop = first_hour - MEMORY_HOURS, first_hour + hours
    blocks = range(first // _BLOCK_HOURS, stop // _BLOCK_HOURS + 1)
    drawn = [streams(block).standard_normal((_BLOCK_HOURS, columns)) for block in blocks]
    return np.concatenate(drawn)[first % _BLOCK_HOURS :][: stop - first]


def noise(shocks: Floats, memory: Sequence[float], quantiles: Sequence[float]) -> Floats:
    """Return an autoregression on `LAGS`, transformed to have the given quantiles.

    It is a finite sum of past shocks, since a recursion would depend on where it began.
    """
    response = [1.0]
    for hour in range(1, MEMORY_HOURS + 1):
        terms = zip(LAGS, memory, strict=True)
        response.append(sum(weight * response[hour - lag] for lag, weight in terms if lag <= hour))
    scores = np.convolve(shocks, np.array(response) / np.linalg.norm(response), mode="valid")
    return np.asarray(np.interp(scores, SCORES, quantiles))


def _rows_by_hour(file: PriceSet, series: str, grid: TimeGrid) -> Ints:
    """Return the file's row for each hour and quarter of it, or -1 where it has no price."""
    rows = rows_by_step(file.frame, file.rows_of(series), grid, range(grid.steps))
    return rows.reshape(-1, STEPS_PER_HOUR)


def _column_at(file: PriceSet, column: str, rows: Ints) -> Floats:
    return np.where(rows < 0, np.nan, file.frame[column].to_numpy()[rows])


def to_parts(quarters: Floats) -> Floats:
    return np.asarray(quarters @ _SHAPES.T / STEPS_PER_HOUR)


def to_quarters(parts: Floats) -> Floats:
    return np.asarray(parts @ _SHAPES)


def _weighted_sum(weights: Mapping[str, float], terms: Mapping[str, Floats]) -> Floats:
    return np.asarray(sum(weight * terms[name] for name, weight in weights.items()))


@cache
def _coefficients() -> dict[str, dict[str, dict[str, dict[str, Any]]]]:
    path = resources.files("price_data.prices.intraday_model").joinpath("coefficients.json")
    return dict(json.loads(path.read_text("utf-8")))
