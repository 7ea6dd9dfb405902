"""The keys for forecasts, and for the price of what was not foreseen."""

from typing import Literal

from marketsim.keys.kinds import Fee, Keys

_MARKUP_EUR_MWH = 25.0


class ForecastKeys(Keys):
    kind: Literal["perfect"] = "perfect"
    """Forecasts are the real later prices of the market in view."""


class ImbalanceKeys(Keys):
    file: str | None = None
    """Imbalance prices, as a price file or any table. Default: the last market's prices."""
    markup_eur_mwh: Fee | None = None
    """Energy that was not bought costs this much more, and a surplus earns this much less.
    Default: 25, or 0 with a `file`."""

    @property
    def applied_markup_eur_mwh(self) -> float:
        if self.markup_eur_mwh is not None:
            return self.markup_eur_mwh
        return 0.0 if self.file else _MARKUP_EUR_MWH
