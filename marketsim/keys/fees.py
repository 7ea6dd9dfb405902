"""The keys for fees."""

from marketsim.keys.kinds import Fee, Keys


class FeesKeys(Keys):
    purchase_eur_mwh: Fee = 0
    """On each car's metered import."""
    trading_eur_mwh: Fee = 0
    """On the pool's net order in each product, bought or sold."""
