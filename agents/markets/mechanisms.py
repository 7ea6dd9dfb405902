"""The mechanisms that turn a market's orders into fills.

Given prices and price impact are here, with the adapter for a user's own mechanism. The dispatch
of a power system is in `marketsim/system/gate.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from agents.markets.orders import LIMIT_TOLERANCE_EUR_MWH, Fills, MarketGate, Order
from agents.planning.problem import DUST_KWH
from price_data.arrays import Floats, as_numbers
from price_data.errors import InputError, blamed


class Mechanism(Protocol):
    """Clears one market under one strategy."""

    def clear(self, gate: MarketGate, orders: Sequence[Order]) -> list[Fills]:
        """Return the fills of each order. All orders are for the gate's products."""


class GivenPrices:
    """Any volume clears at the given price, unless that is beyond its limit."""

    def clear(self, gate: MarketGate, orders: Sequence[Order]) -> list[Fills]:
        return [order.fill_at(gate.price_eur_mwh) for order in orders]


@dataclass(frozen=True)
class PriceImpact:
    """The price is the given one + slope × the net fills in MW.

    Where it comes to rest on a limit, the orders with that limit are filled in part, pro rata.
    """

    slope_eur_mwh_per_mw: float

    def clear(self, gate: MarketGate, orders: Sequence[Order]) -> list[Fills]:
        per_kwh = self.slope_eur_mwh_per_mw / 1000 / (gate.minutes / 60)
        kwh = np.array([order.volume_kwh for order in orders])
        if any(order.has_limit for order in orders):
            limits = np.array([order.limit_eur_mwh for order in orders])
            # As the price falls below a limit, the net volume grows by the order's size: a purchase
            # comes in, or a sale drops out.
            sales_kwh, size_kwh = kwh.clip(None, 0), np.abs(kwh)
            ahead_kwh = ((limits > limits[:, np.newaxis]) * size_kwh).sum(axis=1)
            level_kwh = ((limits == limits[:, np.newaxis]) * size_kwh).sum(axis=1)
            room_kwh = (limits - gate.price_eur_mwh) / per_kwh - sales_kwh.sum(axis=0) - ahead_kwh
            kwh = sales_kwh + size_kwh * (room_kwh / np.maximum(level_kwh, DUST_KWH)).clip(0, 1)
        price = gate.price_eur_mwh + per_kwh * kwh.sum(axis=0)
        return [Fills(filled_kwh, price) for filled_kwh in kwh]


@dataclass(frozen=True)
class OwnMechanism:
    """Lets a user's object clear, on copies, and refuses fills that the orders do not allow."""

    own: Any

    def clear(self, gate: MarketGate, orders: Sequence[Order]) -> list[Fills]:
        kind, when = type(self.own), f" at the gate of {gate.label}"
        copies = [order.copy() for order in orders]
        with blamed(kind.__module__, kind.__name__, when):
            fills = self.own.clear(replace(gate, price_eur_mwh=gate.price_eur_mwh.copy()), copies)
        try:
            is_list = isinstance(fills, Sequence) and len(fills) == len(orders)
            if not (is_list and all(isinstance(each, Fills) for each in fills)):
                raise ValueError("is not a list with one marketsim.Fills for each order.")
            pairs = zip(orders, fills, strict=True)
            return [_checked(order, each, gate.price_eur_mwh) for order, each in pairs]
        except ValueError as error:
            raise InputError(f"What {kind.__name__}.clear returned{when} {error}") from None

    def expected_eur_mwh(self, price_eur_mwh: Floats, when: str) -> Floats:
        """Return the prices that aggregators plan with, given the forecast of the given ones."""
        kind, is_known = type(self.own), ~np.isnan(price_eur_mwh)
        if not (hasattr(self.own, "expect") and is_known.any()):
            return price_eur_mwh
        with blamed(kind.__module__, kind.__name__, when):
            answer = self.own.expect(price_eur_mwh[is_known])
        expected = price_eur_mwh.copy()
        try:
            expected[is_known] = as_numbers(answer, (int(is_known.sum()),))
        except ValueError as error:
            raise InputError(f"What {kind.__name__}.expect returned{when} {error}") from None
        return expected


def _checked(order: Order, fills: Fills, given_eur_mwh: Floats) -> Fills:
    """Return the fills as arrays. An error's message completes the caller's sentence."""
    kwh, price = (as_numbers(values, order.volume_kwh.shape) for values in fills)
    allowed_kwh = kwh.clip(order.volume_kwh.clip(None, 0), order.volume_kwh.clip(0))
    if not np.allclose(kwh, allowed_kwh, rtol=1e-9, atol=DUST_KWH):
        raise ValueError(f'fills more than pool "{order.pool}" ordered, or in the other direction.')
    beyond = np.where(order.volume_kwh > 0, 1, -1) * (price - order.limit_eur_mwh)
    if (beyond[allowed_kwh != 0] > LIMIT_TOLERANCE_EUR_MWH).any():
        raise ValueError(f'fills an order of pool "{order.pool}" at a price beyond its limit.')
    is_empty = allowed_kwh == 0
    if price.any() and (given_eur_mwh[is_empty] > 0).any() and not price[is_empty].any():
        raise ValueError(
            "has a price of 0 wherever nothing is filled. Give the market's price there too, "
            "since imbalance and VAT follow it."
        )
    return Fills(allowed_kwh, price)
