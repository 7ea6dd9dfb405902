"""The model's equations, and their fitted coefficients."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from price_data.arrays import Floats
from price_data.intraday.day_ahead import DayAhead
from price_data.intraday.hours import PARTS
from price_data.intraday.noise import noise

AUCTION = "last_auction"
FOLLOWS = {
    "intraday_auction": (),
    "ida1": (),
    "ida2": ("ida1",),
    "ida3": ("ida1", "ida2"),
    "id_avg": (AUCTION,),
    "id3": (AUCTION, "id_avg"),
}
"""The series that are modelled, each with the earlier ones on which it depends."""
HOURLY, QUARTER_HOURLY = "after_hourly_day_ahead", "after_quarter_hourly_day_ahead"
AFTER_IDAS = "after_idas"
"""Later auctions leave less news for continuous trading, whose level then has its own equation."""
_AROUND = np.array([1, 2, 0, 2, 1]) / 6


@dataclass(frozen=True)
class Equation:
    """One part of a series' spread to day-ahead: shape + earlier spreads + size × noise."""

    exponent: float
    """The scale grows with this power of day-ahead volatility."""
    shape: dict[str, float]
    follows: dict[str, float]
    size: dict[str, float]
    memory: list[float]
    quantiles: list[float]

    def spread(
        self, day_ahead: DayAhead, part: int, earlier: Mapping[str, Floats], shocks: Floats
    ) -> Floats:
        shape = weighted(self.shape, day_ahead.shape_terms(part, self.exponent))
        size = weighted(self.size, size_terms(day_ahead, self.exponent, earlier))
        drawn = noise(shocks, self.memory, self.quantiles)
        return shape + weighted(self.follows, earlier_terms(earlier)) + size * drawn


def size_terms(
    day_ahead: DayAhead, exponent: float, earlier: Mapping[str, Floats]
) -> dict[str, Floats]:
    """An hour in which earlier markets moved far is an uncertain one."""
    moves = {name: np.abs(spread) for name, spread in earlier.items()}
    return day_ahead.size_terms(exponent) | moves


def earlier_terms(earlier: Mapping[str, Floats]) -> dict[str, Floats]:
    """A later market keeps an earlier one's broad moves, and undoes much of its jitter."""
    terms = {}
    for name, spread in earlier.items():
        terms[name] = np.nan_to_num(spread)
        terms[f"{name}_around"] = np.convolve(terms[name], _AROUND, mode="same")
    return terms


def weighted(weights: Mapping[str, float], terms: Mapping[str, Floats]) -> Floats:
    return np.asarray(sum(weight * terms[name] for name, weight in weights.items()))


@cache
def equations_of(series: str, regime: str) -> tuple[Equation, ...]:
    """One for each of `PARTS`. Where no real prices were at hand, the nearest stand in."""
    if fitted := _coefficients()[regime].get(series):
        return tuple(Equation(**fitted[part]) for part in PARTS)
    if series == "intraday_auction":
        return equations_of("ida1", regime)
    # Quarter-hourly day-ahead prices already hold the shape within an hour.
    level, *within = equations_of(series, HOURLY)
    return (level, *(replace(equation, shape={}) for equation in within))


def level_after_idas(series: str) -> Equation:
    return Equation(**_coefficients()[AFTER_IDAS][series]["level"])


@cache
def _coefficients() -> dict[str, dict[str, dict[str, dict[str, Any]]]]:
    path = resources.files("price_data.intraday").joinpath("coefficients.json")
    return dict(json.loads(path.read_text("utf-8")))
