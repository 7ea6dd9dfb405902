"""The messages between market operators and aggregators. A step is a quarter hour of the run."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import isnan
from typing import NamedTuple, Protocol

import numpy as np

from price_data.arrays import Floats, Ints
from price_data.calendar.gates import Span


class Depth(NamedTuple):
    """What it costs to trade in a market, beyond its price."""

    half_spread_eur_mwh: float = 0.0
    slope_eur_mwh_per_mw: float = 0.0  # How the price moves with all aggregators' net order.


@dataclass(frozen=True, slots=True)
class Quote:
    """The prices that one market shows at a gate. Arrays have an entry for each step of `span`."""

    span: Span
    price_eur_mwh: Floats  # NaN where prices have ended.
    product: Ints  # The first step of the product, or of the block that is traded as one.
    depth: Depth


@dataclass(frozen=True, slots=True)
class Outlook:
    """All that an aggregator knows about prices at a gate: its quotes, end to end.

    Arrays have an entry for each step from `first`, as in `Quote`. The half spread and the slope
    are None if they are 0 throughout, and `until` does not shorten them. `firm` has the spans that
    trade at this gate. All other prices are forecasts.
    """

    first: int
    price_eur_mwh: Floats
    product: Ints
    firm: tuple[Span, ...]
    half_spread_eur_mwh: Floats | None = None
    slope_eur_mwh_per_mw: Floats | None = None

    @classmethod
    def join(cls, quotes: Iterable[Quote]) -> "Outlook":
        """Join the quotes of a gate in order of time, up to where prices end."""
        ordered = sorted(quotes, key=lambda quote: quote.span.first)
        prices = np.concatenate([quote.price_eur_mwh for quote in ordered])
        product = np.concatenate([quote.product for quote in ordered])
        firm = tuple(quote.span for quote in ordered if quote.span.firm)
        depths = [
            np.repeat(values, [len(quote.product) for quote in ordered]) if any(values) else None
            for values in zip(*(quote.depth for quote in ordered), strict=True)
        ]
        outlook = cls(ordered[0].span.first, prices, product, firm, *depths)
        if isnan(outlook.mean_eur_mwh):
            return outlook.until(outlook.first + int(np.isnan(prices).argmax()))
        return outlook

    @property
    def stop(self) -> int:
        return self.first + len(self.price_eur_mwh)

    @property
    def mean_eur_mwh(self) -> float:
        return float(self.price_eur_mwh.sum()) / len(self.price_eur_mwh)

    def blocks(self) -> Ints:
        """Return for each step the block that it is traded in, counted from 0."""
        return np.cumsum(np.diff(self.product, prepend=self.product[0]) != 0)

    def until(self, stop: int) -> "Outlook":
        """Return the outlook without the steps from `stop` on."""
        if stop >= self.stop:
            return self
        prices, product = self.price_eur_mwh[: stop - self.first], self.product[: stop - self.first]
        return replace(self, price_eur_mwh=prices, product=product)


class Trader(Protocol):
    """What an operator needs to know of an aggregator.

    Attributes:
        is_managed: Unmanaged charging stands for ordinary supply, which prices already reflect. It
            meets no lots, spread, impact or imbalance price, which would flatter the others.
        counterfactuals: The strategies in whose markets its orders count. Each has its own market.
    """

    strategy: str
    is_managed: bool
    counterfactuals: tuple[str, ...]

    def confirm(self, trade: "Trade") -> None: ...


@dataclass(frozen=True, slots=True)
class Order:
    """A pool's volume in each product of a span, at any price. Buying is positive."""

    trader: Trader
    span: Span
    volume_kwh: Floats
    position_kwh: Floats  # What the pool held of each product before this order.


@dataclass(frozen=True, slots=True)
class Trade:
    """A cleared order. Arrays have an entry for each product."""

    order: Order
    gate_step: int
    price_eur_mwh: Floats
    market_kwh: Floats  # All aggregators' net order if that moved the price, else this order.
    half_spread_eur_mwh: float
