"""Aggregators order day-ahead at prices that they expect, and dispatch sets the real ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from agents.aggregator import Aggregator
from agents.markets.orders import Order
from agents.portfolio.pool import Strategy
from marketsim.system.counterfactuals import Counterfactual, PoolUse, dispatch
from marketsim.system.dispatch import Timeline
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

    def __init__(self, inputs: SystemInputs, tell: Callable[[float], None]) -> None:
        """Dispatch the system with unmanaged cars. `tell` gets the share of that which is done."""
        assert inputs.trading
        periods, seed = inputs.system.periods, inputs.scenario.seed
        keys = inputs.keys.model_copy(update={"fleet": "aggregate"})
        fleets = {pool.name: fleet_of(pool, periods, keys, seed) for pool in inputs.pools}
        unmanaged = dispatch(inputs, fleets, Strategy.UNMANAGED, tell)
        cars_by_zone = np.sum(
            [pool.weights.sum() * inputs.zone_shares[pool.name] for pool in inputs.pools], axis=0
        )
        expected_eur_mwh = cars_by_zone / cars_by_zone.sum() @ unmanaged.price_eur_mwh
        self.trading = with_prices(inputs.trading, expected_eur_mwh, periods)
        self._inputs, self._unmanaged = inputs, unmanaged.system
        self._timelines: dict[str, Timeline] = {}

    def prices(self, orders: Sequence[Order]) -> list[Floats]:
        """Clear one day with the orders as a fixed load, and return each order's prices."""
        periods, span = self._unmanaged.periods, orders[0].span
        day = slice(span.first // periods.quarters, span.stop // periods.quarters)
        by_zone = {}
        for strategy in dict.fromkeys(name for it in orders for name in it.trader.counterfactuals):
            timeline = self._timeline(strategy)
            kwh = {
                _pool(it): it.volume_kwh for it in orders if strategy in it.trader.counterfactuals
            }
            for load in timeline.system.loads:
                share = self._inputs.zone_shares[load.pool][load.zone]
                mw = kwh[load.pool] * share / 1000 / periods.hours
                load.import_mw[day], load.export_mw[day] = mw.clip(0), (-mw).clip(0)
            ahead = self._inputs.scenario.trading.horizon_days * periods.per_day
            by_zone[strategy] = timeline.advance(day.stop, ahead).price_eur_mwh
        return [self._inputs.zone_shares[_pool(it)] @ by_zone[it.trader.strategy] for it in orders]

    def counterfactuals(self, aggregators: Sequence[Aggregator]) -> dict[str, Counterfactual]:
        """Return each strategy's market, once these aggregators have traded at all gates."""
        return {
            strategy: Counterfactual(
                timeline.whole(),
                {it.pool.name: _use(it) for it in aggregators if strategy in it.counterfactuals},
            )
            for strategy, timeline in self._timelines.items()
        }

    def _timeline(self, strategy: str) -> Timeline:
        if strategy not in self._timelines:
            loads = tuple(
                replace(load, import_mw=load.import_mw.copy(), export_mw=load.export_mw.copy())
                for load in self._unmanaged.loads
            )
            self._timelines[strategy] = Timeline(replace(self._unmanaged, loads=loads))
        return self._timelines[strategy]


def _pool(order: Order) -> str:
    return cast(Aggregator, order.trader).pool.name


def _use(aggregator: Aggregator) -> PoolUse:
    books, weights = [it.logbook() for it in aggregator.vehicles], aggregator.pool.weights

    def column(name: str) -> Floats:
        return np.array([book[name] for book in books], float)

    readings = ("import_kwh", "export_kwh", "driving_kwh", "public_kwh", "shortfall_kwh")
    return PoolUse(
        cars_by_strategy={aggregator.strategy: float(weights.sum())},
        **{name: float(weights @ column(name)) for name in readings},
        charged_kwh=float(weights @ (column("full_cycles") * column("capacity_kwh"))),
        stock_change_kwh=float(weights @ (column("final_kwh") - column("initial_kwh"))),
        ledger=aggregator.ledger,
    )
