"""Fit the equations to real prices. Revenue plays no part in it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import date
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr, ndtri

from price_data.arrays import Bools, Floats, true_intervals
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import InputError
from price_data.prices.intraday_model.equations import (
    AFTER_IDAS,
    FOLLOWS,
    HOURLY,
    LAGS,
    LAST_AUCTION,
    PARTS,
    QUARTER_HOURLY,
    SCORES,
    DayAhead,
    Equation,
    earlier_terms,
)
from price_data.prices.price_set import PriceSet

_FEWEST_HOURS = 14 * 24
_EXPONENTS = (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
"""The exponents to try, from square root to linear. A few months of prices justify no others."""
_ROUNDS = 3
_DIGITS = 4


@dataclass(frozen=True)
class FitPeriod:
    """The delivery days from `first` to `last`, to which some series are fitted."""

    first: date
    last: date
    series: tuple[str, ...] = ()
    """The series to fit. If empty, all are."""

    def holds(self, series: str, day: date) -> bool:
        return self.first <= day <= self.last and series in (self.series or FOLLOWS)


def fit(file: PriceSet, periods: Sequence[FitPeriod] = ()) -> dict[str, Any]:
    """Return the content of `coefficients.json`, for each series with enough real prices."""
    file = PriceSet(file.frame.filter(origin="file"), file.sources)
    if len(file.zones) != 1 or not file.days("day_ahead"):
        raise InputError(f"{file.name}: fitting needs real day_ahead prices, of one zone (--zone).")
    grid = TimeGrid(min(file.days("day_ahead")), max(file.days("day_ahead")))
    day_ahead, days = DayAhead(file, grid), grid.dates()
    periods = periods or [FitPeriod(grid.start, grid.end)]
    spreads = _real_spreads(day_ahead)
    regimes = {
        HOURLY: ~day_ahead.is_quarter_hourly,
        QUARTER_HOURLY: day_ahead.is_quarter_hourly,
        AFTER_IDAS: np.isfinite(spreads["ida2"][:, 0]),
    }
    equations: dict[str, dict[str, Any]] = {}
    for (regime, hours), (series, names) in product(regimes.items(), FOLLOWS.items()):
        if regime == AFTER_IDAS and LAST_AUCTION not in names:
            continue
        parts = PARTS[:1] if regime == AFTER_IDAS else PARTS
        earlier = {name: spreads[name] for name in names if np.isfinite(spreads[name]).any()}
        chosen = np.array([any(period.holds(series, day) for period in periods) for day in days])
        used = hours & chosen[day_ahead.day] & (day_ahead.volatility > 0.01)
        for spread in (spreads[series], *earlier.values()):
            used &= np.isfinite(spread[:, : len(parts)]).all(axis=1)
        if used.sum() < _FEWEST_HOURS:
            continue
        used_days = day_ahead.day[used]
        spans = [
            used_days[(first <= used_days) & (used_days < stop)]
            for first, stop in true_intervals(chosen)
        ]
        named = ", ".join(f"{days[span[0]]} to {days[span[-1]]}" for span in spans if len(span))
        equations.setdefault(regime, {})[series] = {
            "fitted_to": f"{used.sum()} hours of {file.zones[0]}, {named}",
            **{
                name: _rounded(asdict(_fit_part(day_ahead, part, spreads[series], earlier, used)))
                for part, name in enumerate(parts)
            },
        }
    if not equations:
        raise InputError(
            f"{file.name}: fitting needs at least {_FEWEST_HOURS} hours of quarter-hourly prices "
            f"in one of {', '.join(FOLLOWS)}, beside day_ahead prices."
        )
    return equations


def _real_spreads(day_ahead: DayAhead) -> dict[str, Floats]:
    spreads = {series: day_ahead.spread_of(series) for series in FOLLOWS}
    last = spreads["intraday_auction"]
    for series in ("ida1", "ida2", "ida3"):
        last = np.where(np.isnan(spreads[series]), last, spreads[series])
    return spreads | {LAST_AUCTION: last}


def _fit_part(
    day_ahead: DayAhead, part: int, spread: Floats, earlier: Mapping[str, Floats], used: Bools
) -> Equation:
    before = {name: parts[:, part] for name, parts in earlier.items()}
    fits = [_fit_at(day_ahead, part, spread[:, part], before, used, power) for power in _EXPONENTS]
    return min(fits, key=lambda fit: fit[0])[1]


def _fit_at(
    day_ahead: DayAhead,
    part: int,
    spread: Floats,
    earlier: Mapping[str, Floats],
    used: Bools,
    exponent: float,
) -> tuple[float, Equation]:
    """Fit the spread and its residual's size by least squares, each weighted by that size.

    Return the negative log-likelihood under Laplace noise, up to a constant, and the equation.
    """
    shapes, sizes = day_ahead.shape_terms(part, exponent), day_ahead.size_terms(exponent, earlier)
    follows = earlier_terms(earlier)
    terms = np.column_stack([*shapes.values(), *follows.values()])[used]
    widths = np.column_stack(list(sizes.values()))[used]
    size = day_ahead.scale(exponent)[used]
    floor = 1e-3 * size
    for _ in range(_ROUNDS):
        # The cut-off gives no weight to terms that are zero but for rounding.
        weights = np.linalg.lstsq(terms / size[:, None], spread[used] / size, rcond=1e-8)[0]
        residual = spread[used] - terms @ weights
        size_weights = nnls(widths / size[:, None], np.abs(residual) / size)[0]
        size = np.maximum(widths @ size_weights, floor)
    noise = residual / size
    equation = Equation(
        exponent=exponent,
        shape=dict(zip(shapes, weights, strict=False)),
        follows=dict(zip(follows, weights[len(shapes) :], strict=True)),
        size=dict(zip(sizes, size_weights, strict=True)),
        memory=list(_memory(noise, used)),
        quantiles=list(np.quantile(noise, ndtr(SCORES))),
    )
    return float(np.log(size).mean() + np.abs(noise).mean()), equation


def _memory(noise: Floats, used: Bools) -> Floats:
    """Fit an autoregression to the noise's normal scores, which spikes cannot sway."""
    scores = np.full(max(LAGS) + len(used), np.nan)
    scores[max(LAGS) :][used] = ndtri((noise.argsort().argsort() + 0.5) / len(noise))
    lagged = np.column_stack([np.roll(scores, lag) for lag in (0, *LAGS)])
    lagged = lagged[np.isfinite(lagged).all(axis=1)]
    return np.asarray(np.linalg.lstsq(lagged[:, 1:], lagged[:, 0])[0])


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return round(float(value), _DIGITS) + 0.0
