"""The clearing mechanism that a system offers to the model: dispatch sets day-ahead prices."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import polars as pl

from agents.aggregator import Aggregator
from agents.markets.orders import Order
from agents.portfolio.pool import Strategy
from marketsim.system.counterfactuals import Counterfactual, PoolUse, dispatch
from marketsim.system.dispatch import RollingDispatch
from marketsim.system.fleets import fleet_of
from marketsim.system.inputs import SystemInputs, with_prices
from price_data.arrays import Floats


class DispatchClearing:
    """Clears the day-ahead orders of aggregators by dispatching the system around them.

    Each strategy is a market of its own. Beyond the day that is cleared, storage plans on the
    load of unmanaged cars.

    Attributes:
        trading: The inputs for the aggregators, who expect the prices of unmanaged charging.
    """

    def __init__(self, inputs: SystemInputs, progress: Callable[[float], None]) -> None:
        """Dispatch the system with unmanaged cars. `progress` is given the share that is done."""
        assert inputs.trading
        periods, seed = inputs.system.periods, inputs.scenario.seed
        keys = inputs.keys.model_copy(update={"fleet": "aggregate"})
        fleets = {pool.name: fleet_of(pool, periods, keys, seed) for pool in inputs.pools}
        unmanaged = dispatch(inputs, fleets, Strategy.UNMANAGED, progress)
        by_pool = [pool.weights.sum() * inputs.zone_shares[pool.name] for pool in inputs.pools]
        cars_by_zone = np.sum(by_pool, axis=0)
        expected_eur_mwh = cars_by_zone / cars_by_zone.sum() @ unmanaged.price_eur_mwh
        self.trading = with_prices(inputs.trading, expected_eur_mwh, periods)
        self._inputs, self._unmanaged = inputs, unmanaged.system
        self._markets: dict[str, RollingDispatch] = {}

    def prices(self, orders: Sequence[Order]) -> list[Floats]:
        """Clear one day with the orders as a fixed load, and return each order's €/MWh."""
        periods, span, shares = self._unmanaged.periods, orders[0].span, self._inputs.zone_shares
        day = slice(span.first // periods.quarters, span.stop // periods.quarters)
        ahead = self._inputs.scenario.trading.horizon_days * periods.per_day
        kwh_by_market: dict[str, dict[str, Floats]] = defaultdict(dict)
        for order in orders:
            for strategy in order.trader.counterfactuals:
                kwh_by_market[strategy][_pool(order)] = order.volume_kwh
        zone_prices = {}
        for strategy, kwh in kwh_by_market.items():
            market = self._market(strategy)
            for load in market.system.loads:
                mw = kwh[load.pool] * shares[load.pool][load.zone] / 1000 / periods.hours
                load.import_mw[day], load.export_mw[day] = mw.clip(0), (-mw).clip(0)
            zone_prices[strategy] = market.advance(day.stop, ahead).price_eur_mwh
        return [shares[_pool(order)] @ zone_prices[order.trader.strategy] for order in orders]

    def counterfactuals(self, aggregators: Sequence[Aggregator]) -> dict[str, Counterfactual]:
        """Return each strategy's market, once these aggregators have traded at all gates."""
        results = {name: Counterfactual(market.whole()) for name, market in self._markets.items()}
        for strategy, counterfactual in results.items():
            for aggregator in aggregators:
                if strategy in aggregator.counterfactuals:
                    counterfactual.uses[aggregator.pool.name] = _use(aggregator)
        return results

    def _market(self, strategy: str) -> RollingDispatch:
        if strategy not in self._markets:
            loads = tuple(
                replace(load, import_mw=load.import_mw.copy(), export_mw=load.export_mw.copy())
                for load in self._unmanaged.loads
            )
            self._markets[strategy] = RollingDispatch(replace(self._unmanaged, loads=loads))
        return self._markets[strategy]


def _pool(order: Order) -> str:
    return cast(Aggregator, order.trader).pool.name


def _use(aggregator: Aggregator) -> PoolUse:
    cars = pl.DataFrame([vehicle.run_totals() for vehicle in aggregator.vehicles])
    weights = aggregator.pool.weights
    readings = ("import_kwh", "export_kwh", "driving_kwh", "public_kwh", "shortfall_kwh")
    return PoolUse(
        cars_by_strategy={aggregator.strategy: float(weights.sum())},
        **{name: float(weights @ cars[name].to_numpy()) for name in readings},
        charged_kwh=float(weights @ (cars["full_cycles"] * cars["capacity_kwh"]).to_numpy()),
        stock_change_kwh=float(weights @ (cars["final_kwh"] - cars["initial_kwh"]).to_numpy()),
        ledger=aggregator.ledger,
    )
