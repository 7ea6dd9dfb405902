"""The clearing mechanism that a system offers to the model: dispatch sets day-ahead prices."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from agents.aggregator import Aggregator
from agents.markets.orders import Fills, MarketGate, Order
from agents.portfolio.pool import Strategy
from marketsim.system.counterfactuals import Counterfactual, PoolUse, dispatch
from marketsim.system.dispatch import RollingDispatch
from marketsim.system.fleets import fleet_of
from marketsim.system.inputs import SystemInputs, with_prices
from marketsim.system.parts import System
from marketsim.system.problem import Bid
from price_data.arrays import Floats


class SystemDispatch:
    """Clears the day-ahead orders under one strategy, by dispatching the system around them.

    Beyond the day that is cleared, storage plans on the load of unmanaged cars.
    """

    def __init__(self, inputs: SystemInputs, unmanaged: System) -> None:
        loads = tuple(
            replace(load, import_mw=load.import_mw.copy(), export_mw=load.export_mw.copy())
            for load in unmanaged.loads
        )
        ahead = inputs.scenario.trading.horizon_days * unmanaged.periods.per_day
        self.rolling = RollingDispatch(replace(unmanaged, loads=loads), ahead)
        self._shares = inputs.zone_shares

    def clear(self, gate: MarketGate, orders: Sequence[Order]) -> list[Fills]:
        """Clear one day. What has no limit is a fixed load, and the rest are bids."""
        quarters, shares = self.rolling.system.periods.quarters, self._shares
        day = slice(gate.span.first // quarters, gate.span.stop // quarters)
        filled_kwh, bids = [], {}
        for number, order in enumerate(orders):
            limit = order.limit_eur_mwh
            is_limited = np.isfinite(limit)
            filled_kwh.append(order.fill_at(0.0).volume_kwh * ~is_limited)
            if order.has_limit:
                mwh = order.volume_kwh * is_limited / 1000
                bids[number] = Bid(shares[order.pool], mwh, np.where(is_limited, limit, 0.0))
        self._set_loads(day, orders, filled_kwh)
        prices = self.rolling.advance(day.stop, list(bids.values())).price_eur_mwh
        for (number, bid), mwh in zip(bids.items(), self.rolling.filled_mwh, strict=True):
            share = (mwh / np.where(bid.mwh, bid.mwh, np.inf)).clip(0, 1).round(12)
            filled_kwh[number] += share * orders[number].volume_kwh
        self._set_loads(day, orders, filled_kwh)
        return [
            Fills(kwh, shares[it.pool] @ prices) for it, kwh in zip(orders, filled_kwh, strict=True)
        ]

    def _set_loads(self, day: slice, orders: Sequence[Order], by_order_kwh: list[Floats]) -> None:
        system = self.rolling.system
        for load in system.loads:
            own = [
                kwh for it, kwh in zip(orders, by_order_kwh, strict=True) if it.pool == load.pool
            ]
            mw = (
                np.sum(own, axis=0)
                * self._shares[load.pool][load.zone]
                / 1000
                / system.periods.hours
            )
            load.import_mw[day], load.export_mw[day] = mw.clip(0), (-mw).clip(0)


class SystemAtTheGate:
    """A power system as the day-ahead market of the model.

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
        self.inputs = inputs
        self._unmanaged = replace(inputs.system, loads=unmanaged.system.loads)
        self._mechanisms: dict[str, SystemDispatch] = {}

    def mechanism(self, strategy: str) -> SystemDispatch:
        """Return a mechanism for the market under a strategy."""
        self._mechanisms[strategy] = SystemDispatch(self.inputs, self._unmanaged)
        return self._mechanisms[strategy]

    def counterfactuals(self, aggregators: Sequence[Aggregator]) -> dict[str, Counterfactual]:
        """Return each strategy's market, once these aggregators have traded at all gates."""
        return {
            strategy: Counterfactual(
                mechanism.rolling.whole(),
                {
                    it.pool: _use(it, self.inputs.zone_shares[it.pool])
                    for it in aggregators
                    if strategy in it.counterfactuals
                },
            )
            for strategy, mechanism in self._mechanisms.items()
        }


def _use(aggregator: Aggregator, zone_shares: Floats) -> PoolUse:
    cars, weights = aggregator.fleet.run_totals(), aggregator.fleet.pool.weights
    sums = (
        "import_kwh",
        "export_kwh",
        "driving_kwh",
        "public_kwh",
        "shortfall_kwh",
        "repaired_kwh",
    )
    return PoolUse(
        cars_by_strategy={aggregator.strategy: weights.sum() * zone_shares},
        **{name: float(weights @ cars[name]) for name in sums},
        charged_kwh=float(weights @ (cars["full_cycles"] * cars["capacity_kwh"])),
        stock_change_kwh=float(weights @ (cars["final_kwh"] - cars["initial_kwh"])),
        ledger=aggregator.ledger,
        imbalance_kwh=aggregator.billing.imbalance_kwh,
        decisions=len(aggregator.fleet.decisions),
    )
