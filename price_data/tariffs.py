"""What is charged on top of market prices. Plan and bill read the same tariff."""

from dataclasses import dataclass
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
    refund_eur_mwh: float = 0.0
    """On energy exported. `rates` includes it."""
    loss_refund_eur_mwh: float = 0.0
    """On energy exported ÷ the car's round-trip efficiency. `rates` leaves it out."""
    by_place: bool = False
    """Whether anything depends on where a car charges."""

    def rates(self, first: int, price_eur_mwh: Floats) -> Rates:
        """At these market prices, from the step `first` on."""
        prices = price_eur_mwh[np.newaxis]
        traded = self.traded_eur_mwh[first : first + len(price_eur_mwh)]
        return Rates(prices + self.purchase_eur_mwh, prices, traded, self.purchase_eur_mwh)
