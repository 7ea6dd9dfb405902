"""The scenario's keys, their defaults and limits. `docs/scenario.md` is generated from here."""

from itertools import combinations
from typing import Any, Literal

from pydantic import (
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from marketsim.keys.depth import DepthKeys
from marketsim.keys.fees import FeesKeys
from marketsim.keys.forecast import ForecastKeys, ImbalanceKeys
from marketsim.keys.investment import InvestmentKeys
from marketsim.keys.kinds import Day, Keys
from marketsim.keys.markets import MarketKeys, PricesKeys, TradingKeys
from marketsim.keys.pools import PoolKeys
from marketsim.keys.premises import HomeKeys, SiteKeys
from marketsim.keys.reference import ReferenceKeys
from marketsim.keys.strategies import StrategyKeys
from marketsim.keys.system import SystemKeys
from price_data.market_rules import Rule
from price_data.timegrid import TimeGrid

FLEET_TABLES = ("pools", "homes", "sites")


class OutputKeys(Keys):
    schedule: Literal["all", "none"] | int = "all"
    """`all`, `none`, or how many cars of each pool to keep in `schedule.parquet`."""

    rainflow: bool = False
    """Count cycles by depth into `cycles.parquet`, as is done anyway with `battery_eur_kwh`."""

    @field_validator("schedule", mode="before")
    @classmethod
    def _check(cls, value: Any) -> Any:
        if value not in ("all", "none") and not (type(value) is int and value >= 0):
            raise ValueError('must be "all", "none" or a number of cars')
        return value

    def cars_kept(self, size: int) -> int:
        if isinstance(self.schedule, int):
            return min(self.schedule, size)
        return size if self.schedule == "all" else 0


class Scenario(Keys):
    format_version: int = 1
    """The [format](interface.md#formats) that the scenario is written in."""
    seed: int = Field(default=1, ge=0)
    """Fixes everything that is drawn at random."""
    start: Day | None = None
    """The first delivery day. Default: the price file's first whole day, or 2019-01-01."""
    end: Day | None = None
    """The last delivery day, included. Default: the price file's last whole day, or four weeks
    of generated prices."""
    prices: PricesKeys = PricesKeys()
    trading: TradingKeys = TradingKeys()
    markets: list[MarketKeys] = []
    fees: FeesKeys = FeesKeys()
    forecast: ForecastKeys = ForecastKeys()
    imbalance: ImbalanceKeys = ImbalanceKeys()
    depth: DepthKeys = DepthKeys()
    reference: ReferenceKeys = ReferenceKeys()
    investment: InvestmentKeys = InvestmentKeys()
    output: OutputKeys = OutputKeys()
    strategies: list[StrategyKeys] = []
    system: SystemKeys | None = None
    homes: list[HomeKeys] = []
    sites: list[SiteKeys] = []
    pools: list[PoolKeys] = [PoolKeys()]

    @property
    def fleets(self) -> list[PoolKeys]:
        """All that has a name under `pool` in the tables."""
        return [*self.pools, *self.meters]

    @property
    def meters(self) -> list[HomeKeys]:
        return [*self.homes, *self.sites]

    @property
    def own_rules(self) -> list[Rule]:
        return [keys.rule() for keys in self.markets]

    def fleet_key(self, index: int, *rest: str) -> tuple[str | int, ...]:
        """Where one of `fleets`, or a key of it, stands in the scenario."""
        places = [(name, at) for name in FLEET_TABLES for at in range(len(getattr(self, name)))]
        return (*places[index], *rest)

    @model_validator(mode="before")
    @classmethod
    def _no_pool_unasked(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and (keys.get("homes") or keys.get("sites") or "system" in keys):
            return {"pools": [], **keys}
        return keys

    @field_validator(*FLEET_TABLES)
    @classmethod
    def _names_differ(cls, fleets: list[PoolKeys], info: ValidationInfo) -> list[PoolKeys]:
        before = [each for table in FLEET_TABLES for each in info.data.get(table, ())]
        names = [each.name for each in (*before, *fleets)]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f'has the name "{name}" twice. Give each a name of its own')
        if info.field_name == "pools" and not (names or info.data.get("system")):
            raise ValueError("must not be empty")
        return fleets

    @field_validator("markets")
    @classmethod
    def _days_differ(cls, markets: list[MarketKeys]) -> list[MarketKeys]:
        for one, other in combinations((keys.rule() for keys in markets), 2):
            is_same = one.market.name == other.market.name
            if is_same and one.begins <= other.ends and other.begins <= one.ends:
                raise ValueError(f'has "{one.market.name}" twice for the same days')
        return markets

    def grid(self) -> TimeGrid:
        """Of a scenario whose period has been filled in."""
        assert self.start and self.end
        return TimeGrid(self.start, self.end)
