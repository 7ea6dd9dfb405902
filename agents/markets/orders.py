"""What operators and aggregators tell each other."""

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
    slope_eur_mwh_per_mw: float = 0.0
    """How far the price moves with the net order of all aggregators."""


@dataclass(frozen=True, slots=True)
class Quote:
    span: Span
    price_eur_mwh: Floats
    """For each step of the span. NaN where prices have ended."""
    product: Ints
    """For each step, the first step of its product, or of the block that is traded as one."""
    depth: Depth


@dataclass(frozen=True, slots=True)
class Outlook:
    """The quotes of a gate end to end: all that an aggregator knows about prices."""

    first: int
    price_eur_mwh: Floats
    product: Ints
    mean_eur_mwh: float
    firm: tuple[Span, ...]
    half_spread_eur_mwh: Floats | None = None
    """For each step, as is the next. None if it is 0 in all."""
    slope_eur_mwh_per_mw: Floats | None = None

    @classmethod
    def join(cls, quotes: Iterable[Quote]) -> "Outlook":
        ordered = sorted(quotes, key=lambda quote: quote.span.first)
        prices = np.concatenate([quote.price_eur_mwh for quote in ordered])
        product = np.concatenate([quote.product for quote in ordered])
        mean = float(prices.sum()) / len(prices)
        firm = tuple(quote.span for quote in ordered if quote.span.firm)
        depths = [
            np.repeat(values, [len(it.product) for it in ordered]) if any(values) else None
            for values in zip(*(quote.depth for quote in ordered), strict=True)
        ]
        outlook = cls(ordered[0].span.first, prices, product, mean, firm, *depths)
        return (
            outlook.until(outlook.first + int(np.isnan(prices).argmax()))
            if isnan(mean)
            else outlook
        )

    @property
    def stop(self) -> int:
        return self.first + len(self.price_eur_mwh)

    def blocks(self) -> Ints:
        """For each step, its block that is traded as one, counted from 0."""
        return np.cumsum(np.diff(self.product, prepend=self.product[0]) != 0)

    def until(self, stop: int) -> "Outlook":
        """The same outlook with a nearer horizon."""
        if stop >= self.stop:
            return self
        prices, product = self.price_eur_mwh[: stop - self.first], self.product[: stop - self.first]
        mean = float(prices.sum()) / len(prices)
        return replace(self, price_eur_mwh=prices, product=product, mean_eur_mwh=mean)


class Trader(Protocol):
    strategy: str
    is_managed: bool
    """Unmanaged charging stands for ordinary supply, out of a portfolio that prices already
    reflect. It meets no lots, spread, impact or imbalance price, which would flatter the rest."""
    counterfactuals: tuple[str, ...]
    """Strategies are alternatives. These are the ones in whose markets its orders count."""

    def confirm(self, trade: "Trade") -> None: ...


@dataclass(frozen=True, slots=True)
class Order:
    """A pool's volume in each product of a span, at any price. Buying is positive."""

    trader: Trader
    span: Span
    volume_kwh: Floats
    position_kwh: Floats
    """What the pool held before."""


@dataclass(frozen=True, slots=True)
class Trade:
    order: Order
    gate_step: int
    price_eur_mwh: Floats
    """For each product."""
    market_kwh: Floats
    """The net order of all aggregators, where it moved the price, and else this one's."""
    half_spread_eur_mwh: float
