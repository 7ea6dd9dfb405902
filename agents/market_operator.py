"""The market operator agent."""

import mesa
import numpy as np

from agents.orders import Order, Quote, Trade
from price_data.arrays import Floats
from price_data.calendars import Calendar, Gate, Span
from price_data.forecasts.perfect import Forecast
from price_data.prices import Prices


class MarketOperator(mesa.Agent):
    """Runs one market at given prices: any volume clears, and none moves the price."""

    def __init__(
        self, model: mesa.Model, name: str, calendar: Calendar, prices: Prices, forecast: Forecast
    ) -> None:
        super().__init__(model)
        self.name = name
        self._product_eur_mwh = prices.of_market(calendar, name, forecast=False, by_block=False)
        self._forecast = forecast
        self._block = np.arange(calendar.horizon_stop)
        for market in calendar.markets:
            if market.name == name:
                steps = calendar.steps_of(market)
                self._block[steps] -= steps % market.block_quarters
        self._orders: list[Order] = []
        self._trades: list[Trade] = []

    def quote(self, gate: Gate) -> list[Quote]:
        """The prices that this gate may see of this market, and no others."""
        return [self._quote(gate, span) for span in gate.spans if span.market.name == self.name]

    def accept(self, order: Order) -> None:
        self._orders.append(order)

    def clear(self, gate: Gate) -> None:
        self._trades = [Trade(order, gate.step, self._price(order.span)) for order in self._orders]
        self._orders = []

    def settle(self) -> None:
        """Book the cleared trades on their delivery day, and confirm them."""
        for trade in self._trades:
            order, trader = trade.order, trade.order.trader
            cost = _worth(order.volume_kwh, trade.price_eur_mwh)
            trader.account.book_trades(order.span.day, self.name, cost)
            trader.billing.book_order(order.span, order.volume_kwh)
            trader.confirm(trade)
        self._trades = []

    def settle_imbalance(self, imbalance: Order) -> Floats:
        """Bill what was delivered but not traded, and return its prices: this market's last."""
        price_eur_mwh = self._price(imbalance.span)
        cost = _worth(imbalance.volume_kwh, price_eur_mwh)
        imbalance.trader.account.book(imbalance.span.day, "imbalance", cost)
        return price_eur_mwh

    def step_prices(self, span: Span) -> Floats:
        """The real prices of a span that has been traded, before any order moved them."""
        return self._product_eur_mwh[span.first : span.stop]

    def _quote(self, gate: Gate, span: Span) -> Quote:
        return Quote(span, self._forecast.prices(gate, span), self._block[span.first : span.stop])

    def _price(self, span: Span) -> Floats:
        return self._product_eur_mwh[span.first : span.stop : span.market.quarters].copy()


def _worth(kwh: Floats, eur_mwh: Floats) -> float:
    return float(kwh @ eur_mwh) / 1000
