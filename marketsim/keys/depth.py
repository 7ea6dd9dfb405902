"""The keys for how much a market can take."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from marketsim.keys.kinds import Fee, Keys
from price_data.market_rules import mean_volumes_mw

MEAN_VOLUMES_MW = mean_volumes_mw()


class DepthKeys(Keys):
    spread_eur_mwh: float | dict[str, Fee] = 0.0
    """Between bid and ask: each order pays half. A number for the `continuous` kind of market,
    since an auction has one price, or a table by market."""
    impact_eur_mwh: Fee = 0
    """How far a price moves when all pools' net order equals the market's `volume_mw`."""
    volume_mw: dict[str, Annotated[float, Field(ge=0.001)]] = {}
    """By market. Default: Germany's of 2019, 26,000 MW day-ahead and 800 MW intraday."""
    plan_with_impact: bool = True
    """Whether aggregators allow for the impact of their orders."""

    @field_validator("spread_eur_mwh", mode="before")
    @classmethod
    def _check(cls, value: Any) -> Any:
        spreads = value.values() if isinstance(value, dict) else [value]
        if not all(type(each) in (int, float) and 0 <= each <= 100_000 for each in spreads):
            raise ValueError("must be a number from 0 to 100000, or a table of them by market")
        return value

    def half_spread_eur_mwh(self, market: str, is_auction: bool) -> float:
        if isinstance(self.spread_eur_mwh, dict):
            return self.spread_eur_mwh.get(market, 0.0) / 2
        return 0.0 if is_auction else self.spread_eur_mwh / 2

    def slope_eur_mwh_per_mw(self, market: str) -> float:
        if not self.impact_eur_mwh:
            return 0.0
        return self.impact_eur_mwh / (MEAN_VOLUMES_MW | self.volume_mw)[market]
