"""What is charged on top of market prices. Plan and bill read the same tariff."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tariff:
    purchase_eur_mwh: float = 0.0
    """On each car's metered import, so never on a countertrade."""
    trading_eur_mwh: float = 0.0
    """On the pool's net order, bought or sold."""
    public_eur_mwh: float = 0.0
    """The whole price of energy charged on the road, as it enters the battery."""
    wear_eur_mwh: float = 0.0
    """On energy discharged to the grid."""
