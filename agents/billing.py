"""Turn a pool's orders and meter readings into fees."""

from typing import NamedTuple

import numpy as np

from agents.ledger import Account
from agents.pool import Pool
from price_data.arrays import Floats, Ints
from price_data.calendars import Span


class MeteredDay(NamedTuple):
    day: int
    first: int
    """Its first step."""
    price_eur_mwh: Floats
    """For each step, that of the last market that traded it, before any order moved it."""
    grid_kwh: Floats
    """A row per car, and a column per step from `first`. Columns after the day follow."""
    charger: Ints
    """Like `grid_kwh`. Where a car has power, its place in `CHARGING_PLACES`, counted from 1."""
    import_kwh: Floats
    """The day's sum for each car, as are the next."""
    export_kwh: Floats
    public_kwh: Floats


class Billing:
    """Books the tariff of one pool under one strategy."""

    def __init__(self, pool: Pool, strategy: str, account: Account) -> None:
        self._pool, self._tariff, self._account = pool, pool.tariff, account

    def order_fee_eur_mwh(self, span: Span) -> Floats:
        """For each product."""
        return self._tariff.traded_eur_mwh[span.first : span.stop : span.market.quarters]

    def book_order(self, span: Span, volume_kwh: Floats) -> None:
        """The aggregator shares this among the cars, along with the trade."""
        eur = float(np.abs(volume_kwh) @ self.order_fee_eur_mwh(span)) / 1000
        self._account.book(span.day, "trading_fee", eur)

    def book_day(self, metered: MeteredDay) -> None:
        tariff = self._tariff
        for component, kwh, eur_mwh in (
            ("purchase_fee", metered.import_kwh, tariff.purchase_eur_mwh),
            ("public_charging", metered.public_kwh, tariff.public_eur_mwh),
            ("wear", metered.export_kwh, tariff.wear_eur_mwh),
        ):
            if eur_mwh:
                eur = kwh * (eur_mwh / 1000)
                self._account.book(metered.day, component, float((eur * self._pool.weights).sum()))
                self._account.pass_on(eur)
