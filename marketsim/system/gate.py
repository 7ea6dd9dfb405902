"""Aggregators order day-ahead at prices that they expect, and dispatch sets the real ones."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import cast

import numpy as np

from agents.aggregator import Aggregator
from agents.orders import Order
from agents.planning.workers import Workers
from marketsim.model import MarketModel
from marketsim.simulation import engine_of
from marketsim.system.clearing import Timeline
from marketsim.system.inputs import SystemInputs, with_prices
from marketsim.system.parts import Cleared, System
from marketsim.system.worlds import Use, World
from price_data.arrays import Floats


class DispatchClearing:
    """The operator's way of clearing. Each strategy is a market of its own.

    Beyond the day, storage plans on the load of unmanaged cars.
    """

    def __init__(self, inputs: SystemInputs, unmanaged: System) -> None:
        self._inputs, self._unmanaged = inputs, unmanaged
        self.timelines: dict[str, Timeline] = {}

    def prices(self, orders: Sequence[Order]) -> list[Floats]:
        periods, span = self._unmanaged.periods, orders[0].span
        day = slice(span.first // periods.quarters, span.stop // periods.quarters)
        by_zone = {}
        for world in dict.fromkeys(world for order in orders for world in order.trader.worlds):
            timeline = self._timeline(world)
            kwh = {_pool(it): it.volume_kwh for it in orders if world in it.trader.worlds}
            for load in timeline.system.loads:
                share = self._inputs.zone_shares[load.pool][load.zone]
                mw = kwh[load.pool] * share / 1000 / periods.hours
                load.import_mw[day], load.export_mw[day] = mw.clip(0), (-mw).clip(0)
            ahead = self._inputs.scenario.trading.horizon_days * periods.per_day
            by_zone[world] = timeline.advance(day.stop, ahead).price_eur_mwh
        return [self._inputs.zone_shares[_pool(it)] @ by_zone[it.trader.strategy] for it in orders]

    def _timeline(self, world: str) -> Timeline:
        if world not in self.timelines:
            loads = tuple(
                replace(load, import_mw=load.import_mw.copy(), export_mw=load.export_mw.copy())
                for load in self._unmanaged.loads
            )
            self.timelines[world] = Timeline(replace(self._unmanaged, loads=loads))
        return self.timelines[world]


def trade_at_gates(
    inputs: SystemInputs, unmanaged: Cleared, workers: int, tell: Callable[[float], None]
) -> dict[str, World]:
    """Aggregators expect the prices of the dispatch with unmanaged cars."""
    assert inputs.trading
    periods = inputs.system.periods
    cars = np.sum([it.weights.sum() * inputs.zone_shares[it.name] for it in inputs.pools], axis=0)
    trading = with_prices(inputs.trading, cars / cars.sum() @ unmanaged.price_eur_mwh, periods)
    clearing, days = DispatchClearing(inputs, unmanaged.system), iter(range(periods.grid.days))
    with closing(Workers(workers)) as team:
        engine = engine_of(trading, team)
        model = MarketModel(
            trading, engine, lambda _: tell((next(days) + 1) / periods.grid.days), clearing
        )
        try:
            while model.running:
                model.step()
            engine.cross_check.finish()
            return {
                name: World(
                    timeline.whole(),
                    {it.pool.name: _use(it) for it in model.aggregators if name in it.worlds},
                )
                for name, timeline in clearing.timelines.items()
            }
        finally:
            model.release()


def _pool(order: Order) -> str:
    return cast(Aggregator, order.trader).pool.name


def _use(aggregator: Aggregator) -> Use:
    books, weights = [it.logbook() for it in aggregator.vehicles], aggregator.pool.weights

    def column(name: str) -> Floats:
        return np.array([book[name] for book in books], float)

    readings = ("import_kwh", "export_kwh", "driving_kwh", "public_kwh", "shortfall_kwh")
    return Use(
        cars_by_strategy={aggregator.strategy: float(weights.sum())},
        **{name: float(weights @ column(name)) for name in readings},
        charged_kwh=float(weights @ (column("full_cycles") * column("capacity_kwh"))),
        stock_change_kwh=float(weights @ (column("final_kwh") - column("initial_kwh"))),
        account=aggregator.account,
    )
