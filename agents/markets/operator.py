"""The market operator agent."""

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
    def prices(self, orders: Sequence[Order]) -> list[Floats]:
        """For each of a gate's orders, the price of each product."""


@dataclass(frozen=True)
class Terms:
    """How one market clears, and settles what was not traded."""

    depth: Depth
    imbalance_markup_eur_mwh: float
    clearing: Clearing | None = None
    """If set, it finds the prices, and the given ones are only quotes."""


class MarketOperator(mesa.Agent):
    """Runs one market. Any volume clears, at the given price moved by all orders together."""

    def __init__(
        self,
        model: mesa.Model,
        name: str,
        calendar: Calendar,
        prices: Prices,
        forecast: Forecast,
        terms: Terms,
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
        """The prices that this gate may see of this market, and no others."""
        return [
            Quote(
                it,
                self._forecast.prices(gate, it),
                self._block[it.first : it.stop],
                self.terms.depth,
            )
            for it in gate.spans
            if it.market.name == self.name
        ]

    def accept(self, order: Order) -> None:
        self._orders.append(order)

    def clear(self, gate: Gate) -> None:
        half_spread, slope = self.terms.depth
        net_kwh: dict[tuple[str, int], Floats] = defaultdict(lambda: np.zeros(1))
        for order in self._orders if slope else ():
            for counterfactual in order.trader.counterfactuals:
                net_kwh[counterfactual, order.span.first] = (
                    net_kwh[counterfactual, order.span.first] + order.volume_kwh
                )
        clearing = self.terms.clearing
        found = clearing.prices(self._orders) if clearing and self._orders else None
        for number, order in enumerate(self._orders):
            span, market_kwh = order.span, order.volume_kwh
            price = self._product_eur_mwh[span.first : span.stop : span.market.quarters].copy()
            if found is not None:
                price = found[number]
            elif slope and order.trader.is_managed:
                market_kwh = net_kwh[order.trader.strategy, span.first]
                price += slope * market_kwh / 1000 / (span.market.minutes / 60)
            paid = half_spread * order.trader.is_managed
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
        """The real prices of a span that has been traded, before any order moved them."""
        return self._product_eur_mwh[span.first : span.stop]
