"""Turn a pool's orders and meter readings into fees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.ledger import Account
from agents.meter_fees import RefundClaims, price_readings
from agents.pool import Pool
from price_data.arrays import Floats, Ints
from price_data.calendars import Span
from price_data.tariffs import MeterFees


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
        tariff = pool.tariff
        self._traded_parts = tariff.traded_parts or (("trading_fee", tariff.traded_eur_mwh),)
        self._fixed_costs = [
            each
            for each in tariff.fixed_costs
            if not each.strategies or strategy in each.strategies
        ]
        self._weight = float(pool.weights.sum())
        round_trip = pool.cars.charge_efficiency * pool.cars.discharge_efficiency
        self._claims = RefundClaims(tariff.refunds, round_trip)
        for item in tariff.items:
            account.book(0, item, 0.0)

    @property
    def unmet_refunds_eur(self) -> float:
        """What plans reckoned with, and the cars have not paid enough to get back."""
        return float(self._claims.unmet_eur @ self._pool.weights) if self._tariff.refunds else 0.0

    def order_fee_eur_mwh(self, span: Span) -> Floats:
        """For each product."""
        return self._tariff.traded_eur_mwh[span.first : span.stop : span.market.quarters]

    def book_order(self, span: Span, volume_kwh: Floats) -> None:
        """The aggregator shares this among the cars, along with the trade."""
        kwh, products = np.abs(volume_kwh), slice(span.first, span.stop, span.market.quarters)
        for component, eur_mwh in self._traded_parts:
            self._account.book(span.day, component, float(kwh @ eur_mwh[products]) / 1000)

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
        if tariff.metered is not None:
            self._book_components(metered, tariff.metered)
        for cost in self._fixed_costs:
            self._account.book(metered.day, cost.name, cost.eur_by_day[metered.day] * self._weight)
            self._account.pass_on(cost.eur_by_day[metered.day])

    def _book_components(self, metered: MeteredDay, fees: MeterFees) -> None:
        tariff = self._tariff
        eur = price_readings(
            metered.grid_kwh,
            metered.charger,
            metered.first,
            metered.price_eur_mwh,
            fees.import_eur_mwh,
            fees.export_eur_mwh,
            fees.taxed_eur_mwh,
        )
        if tariff.vat:
            eur[-1] *= tariff.vat
            self._book_lines(metered.day, (*fees.names, "vat"), eur)
        else:
            self._book_lines(metered.day, fees.names, eur[:-1])
        if tariff.refunds:
            refunded = self._claims.settle(eur, metered.export_kwh)
            self._book_lines(metered.day, [each.name for each in tariff.refunds], -refunded)

    def _book_lines(self, day: int, components: Sequence[str], eur: Floats) -> None:
        """`eur` has a row for each component, and a column per car."""
        totals = np.add.reduce(eur * self._pool.weights, axis=1).tolist()
        for component, total in zip(components, totals, strict=True):
            self._account.book(day, component, total)
        self._account.pass_on(np.add.reduce(eur))
