"""The market operator agent, which quotes prices, and clears and settles orders."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import mesa
import numpy as np

from agents.markets.orders import Depth, Order, Quote, Trade
from price_data.arrays import Floats
from price_data.calendar.gates import Calendar, Gate, Span
from price_data.forecasts.forecast import Forecast
from price_data.prices.run_prices import Prices


class Clearing(Protocol):
    """A mechanism that finds prices from orders, such as the dispatch of a power system."""

    def prices(self, orders: Sequence[Order]) -> list[Floats]:
        """Return for each of a gate's orders the price of each product in €/MWh."""


@dataclass(frozen=True)
class MarketTerms:
    """How one market clears, and how it settles energy that was not traded."""

    depth: Depth
    imbalance_markup_eur_mwh: float
    clearing: Clearing | None = None  # If set, it finds the prices. The given ones are only quotes.


class MarketOperator(mesa.Agent):
    """Runs one market. Any volume clears, at the given price moved by all orders together."""

    def __init__(
        self,
        model: mesa.Model,
        name: str,
        calendar: Calendar,
        prices: Prices,
        forecast: Forecast,
        terms: MarketTerms,
    ) -> None:
        super().__init__(model)
        self.name, self.terms, self._forecast = name, terms, forecast
        self._product_eur_mwh = prices.of_market(calendar, name, forecast=False, by_block=False)
        imbalance = prices.series.get("imbalance")
        self._imbalance_eur_mwh = imbalance.eur_mwh if imbalance else self._product_eur_mwh
        self._block = np.arange(calendar.horizon_stop)
        for market in calendar.markets:
            if market.name == name:
                steps = calendar.steps_of(market)
                self._block[steps] -= steps % market.block_quarters
        self._orders: list[Order] = []
        self._trades: list[Trade] = []

    def quote(self, gate: Gate) -> list[Quote]:
        """Return the prices that this gate may see of this market, and no others."""
        forecast, depth = self._forecast, self.terms.depth
        return [
            Quote(span, forecast.prices(gate, span), self._block[span.first : span.stop], depth)
            for span in gate.spans
            if span.market.name == self.name
        ]

    def accept(self, order: Order) -> None:
        self._orders.append(order)

    def clear(self, gate: Gate) -> None:
        """Price each accepted order, with the impact of all orders in its counterfactual."""
        half_spread, slope = self.terms.depth
        net_kwh: dict[tuple[str, int], Floats] = defaultdict(lambda: np.zeros(1))
        if slope:
            for order in self._orders:
                for counterfactual in order.trader.counterfactuals:
                    key = counterfactual, order.span.first
                    net_kwh[key] = net_kwh[key] + order.volume_kwh
        clearing = self.terms.clearing
        cleared = clearing.prices(self._orders) if clearing and self._orders else None
        for number, order in enumerate(self._orders):
            span, market_kwh = order.span, order.volume_kwh
            price = self._product_eur_mwh[span.first : span.stop : span.market.quarters].copy()
            if cleared is not None:
                price = cleared[number]
            elif slope and order.trader.is_managed:
                market_kwh = net_kwh[order.trader.strategy, span.first]
                price += slope * market_kwh / 1000 / (span.market.minutes / 60)
            paid = half_spread if order.trader.is_managed else 0.0
            self._trades.append(Trade(order, gate.step, price, market_kwh, paid))
        self._orders = []

    def settle(self) -> None:
        """Confirm each cleared trade to its aggregator, which books it."""
        for trade in self._trades:
            trade.order.trader.confirm(trade)
        self._trades = []

    def imbalance_prices(self, imbalance: Order) -> tuple[Floats, float]:
        """Return the price of each product that was delivered but not traded, and the markup."""
        span, series, markup = imbalance.span, self._product_eur_mwh, 0.0
        if imbalance.trader.is_managed:
            series, markup = self._imbalance_eur_mwh, self.terms.imbalance_markup_eur_mwh
        return series[span.first : span.stop].reshape(-1, span.market.quarters).mean(axis=1), markup

    def step_prices(self, span: Span) -> Floats:
        """Return the real €/MWh in each step of a traded span, before any order moved them."""
        return self._product_eur_mwh[span.first : span.stop]
