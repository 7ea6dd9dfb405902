"""What is charged on top of market prices. Plan and bill read the same tariff."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from price_data.arrays import Floats

CHARGING_PLACES = ("home", "work", "public")
"""Tables by place have these rows. A car's `charger` counts them from 1."""


class Rates(NamedTuple):
    """What a plan reckons with in each step of its window."""

    buy_eur_mwh: Floats
    """For a MWh imported, with all that is charged on it. A row for each place, or one for all."""
    sell_eur_mwh: Floats
    """For a MWh exported, less its fees and with refunds that ignore losses. Rows as above."""
    traded_eur_mwh: Floats
    mean_import_fee_eur_mwh: float


class MeterFees(NamedTuple):
    """The components on metered energy. The last two axes are place (or one for all) and step."""

    names: tuple[str, ...]
    """Those on import, then those on export."""
    import_eur_mwh: Floats
    export_eur_mwh: Floats
    taxed_eur_mwh: Floats
    """The sum of all that bears VAT, the purchase fee included."""
    places: tuple[int, ...]
    """The rows at which the pool charges."""


class Refund(NamedTuple):
    name: str
    component: int
    """Its number in `MeterFees.names`."""
    eur_mwh: float
    with_losses: bool


class FixedCost(NamedTuple):
    name: str
    eur_by_day: Floats
    """For one car."""
    strategies: tuple[str, ...]
    """Empty for all."""


@dataclass(frozen=True)
class Tariff:
    """Of one pool. Arrays have an entry for each step up to the last horizon."""

    traded_eur_mwh: Floats
    """On the pool's net order, bought or sold. Flat over each clock hour."""
    purchase_eur_mwh: float = 0.0
    """On each car's metered import, so never on a countertrade."""
    public_eur_mwh: float = 0.0
    """The whole price of energy charged on the road, as it enters the battery."""
    wear_eur_mwh: float = 0.0
    """On energy discharged to the grid."""
    vat: float = 0.0
    metered: MeterFees | None = None
    """None if there is no such component, and no VAT."""
    refunds: tuple[Refund, ...] = ()
    traded_parts: tuple[tuple[str, Floats], ...] = ()
    """`traded_eur_mwh` by line of the ledger, unless it is all `trading_fee`."""
    fixed_costs: tuple[FixedCost, ...] = ()
    items: tuple[str, ...] = ()
    """The lines that it adds to the ledger, in order."""

    @cached_property
    def refund_eur_mwh(self) -> float:
        """On energy exported. `rates` includes it."""
        return sum(each.eur_mwh for each in self.refunds if not each.with_losses)

    @cached_property
    def loss_refund_eur_mwh(self) -> float:
        """On energy exported ÷ the car's round-trip efficiency. `rates` leaves it out."""
        return sum(each.eur_mwh for each in self.refunds if each.with_losses)

    @property
    def by_place(self) -> bool:
        """Whether anything depends on where a car charges."""
        return self.metered is not None and len(self.metered.taxed_eur_mwh) > 1

    def rates(self, first: int, price_eur_mwh: Floats) -> Rates:
        """At these market prices, from the step `first` on."""
        prices, steps = price_eur_mwh[np.newaxis], slice(first, first + len(price_eur_mwh))
        traded = self.traded_eur_mwh[steps]
        if self.metered is None:
            return Rates(prices + self.purchase_eur_mwh, prices, traded, self.purchase_eur_mwh)
        on_import, for_export = self._sums
        fee = on_import[:, steps]
        if self.vat:
            fee = fee + self.vat * np.maximum(prices + self.metered.taxed_eur_mwh[:, steps], 0.0)
        rows = self.metered.places
        mean = sum(float(np.add.reduce(fee[row])) for row in rows) / len(rows) / len(price_eur_mwh)
        return Rates(prices + fee, prices + for_export[:, steps], traded, mean)

    def mean_buy_eur_mwh(self, mean_price_eur_mwh: float, steps: int) -> float:
        """What a MWh imported costs at the mean price and the mean fees of the first steps."""
        if self.metered is None:
            return mean_price_eur_mwh + self.purchase_eur_mwh
        fee, taxed = (
            float(table[list(self.metered.places), :steps].mean())
            for table in (self._sums[0], self.metered.taxed_eur_mwh)
        )
        return mean_price_eur_mwh + fee + self.vat * max(mean_price_eur_mwh + taxed, 0.0)

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        """What is added to the price of a MWh imported, before VAT, and of a MWh exported."""
        assert self.metered is not None
        return (
            self.purchase_eur_mwh + self.metered.import_eur_mwh.sum(axis=0),
            self.refund_eur_mwh - self.metered.export_eur_mwh.sum(axis=0),
        )
