"""Put each gate's questions to a forecaster before the run, and keep the answers.

No trade changes a forecast. So a fault shows before anything is solved, and a sweep's cases share
one pass.

MERGED: What a forecast is, and the one that is always right.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import isnan
from typing import NamedTuple, Protocol

import numpy as np

from price_data.arrays import Floats
from price_data.calendar.gates import Calendar, Gate, Span
from price_data.calendar.markets import Market
from price_data.forecasts.published import Published
from price_data.prices.run_prices import Prices, product_means


class Forecast(Protocol):
    def prices(self, gate: Gate, span: Span) -> Floats:
        """For each step of the span, flat over each block. NaN only from where prices end."""


class PerfectForecast:
    def __init__(self, calendar: Calendar, prices: Prices) -> None:
        self._eur_mwh = {
            (name, firm): prices.of_market(calendar, name, forecast=not firm, by_block=True)
            for name in calendar.names
            for firm in (True, False)
        }

    def prices(self, gate: Gate, span: Span) -> Floats:
        return self._eur_mwh[span.market.name, span.firm][span.first : span.stop]


class Question(NamedTuple):
    """At the step `now`, the prices of a market's series from `first` up to `stop`."""

    now: int
    market: Market
    series: str
    first: int
    stop: int


Forecaster = Callable[[Question], Floats]
"""Asked in the order of the gates. It returns a new array, with NaN where it has no forecast."""


@dataclass
class Coverage:
    """Quarter hours, counted at each gate that needs a forecast of them."""

    asked: int = 0
    missing: int = 0


@dataclass(frozen=True)
class RecordedForecast:
    by_gate: dict[int, Floats]
    """For the step of each gate, its spans end to end."""
    errors_eur_mwh: dict[str, float]
    """For each market, the mean absolute error of the prices on which orders were decided."""
    traded: dict[str, Coverage]
    """Of each market's firm products."""
    beyond: Coverage

    def prices(self, gate: Gate, span: Span) -> Floats:
        first = gate.spans[0].first
        return self.by_gate[gate.step][span.first - first : span.stop - first]


def record(
    published: Published, prices: Prices, forecaster: Forecaster, stand_in: Forecaster | None
) -> RecordedForecast:
    """Published prices are seen as they are, and `stand_in` fills what the forecaster leaves."""
    calendar = published.calendar
    real = PerfectForecast(calendar, prices)
    decided = {name: np.full(calendar.horizon_stop, np.nan) for name in calendar.names}
    traded, beyond = {name: Coverage() for name in calendar.names}, Coverage()

    def quote(gate: Gate, span: Span) -> Floats:
        market, stop = span.market, span.stop
        if stop > calendar.grid.steps:
            # Plans end where the real prices do, so that forecasts differ in nothing but prices.
            stop = span.first + _leading_numbers(real.prices(gate, span))
        series = market.series if span.firm else market.forecast_series
        question = Question(gate.step, market, series, span.first, stop)
        values = seen(question, traded[market.name] if span.firm else beyond)
        values = product_means(values, market.block_quarters)
        if span.firm:
            decided[market.name][span.first : stop] = values
        return values if stop == span.stop else np.append(values, [np.nan] * (span.stop - stop))

    def seen(question: Question, coverage: Coverage) -> Floats:
        now, market, series, first, stop = question
        if (public := min(published.stop(series, now), stop)) <= first:
            return answer(question, coverage) if first < stop else np.empty(0)
        known = published.between(series, first, public)
        whole = _leading_numbers(known)
        if first + whole == stop:
            return known
        rest = answer(Question(now, market, series, first + whole, stop), coverage)
        values = np.concatenate([known[:whole], rest])
        if whole < len(known):
            np.copyto(values[: len(known)], known, where=~np.isnan(known))
        return values

    def answer(question: Question, coverage: Coverage) -> Floats:
        values = forecaster(question)
        coverage.asked += len(values)
        if stand_in and (is_missing := np.isnan(values)).any():
            coverage.missing += int(is_missing.sum())
            return np.where(is_missing, stand_in(question), values)
        return values

    by_gate = {
        gate.step: np.concatenate([quote(gate, span) for span in gate.spans])
        for gate in calendar.gates()
        if gate.spans
    }
    errors = {
        name: float(np.nanmean(np.abs(values - prices.of_market(calendar, name, False, True))))
        for name, values in decided.items()
        if traded[name].asked
    }
    return RecordedForecast(by_gate, errors, traded, beyond)


def _leading_numbers(values: Floats) -> int:
    return int(np.isnan(values).argmax()) if isnan(values.sum()) else len(values)
