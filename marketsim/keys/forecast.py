"""The keys for forecasts, and for the price of what was not foreseen."""

from typing import Literal

from marketsim.keys.kinds import Fee, Keys


class ForecastKeys(Keys):
    kind: Literal["perfect"] = "perfect"
    """Forecasts are the real later prices of the market in view."""


class ImbalanceKeys(Keys):
    markup_eur_mwh: Fee = 25
    """Energy that was not bought costs this much more, and a surplus earns this much less."""
