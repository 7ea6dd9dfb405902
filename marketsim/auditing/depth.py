"""Audit what a market's depth adds to its price."""

import numpy as np
import polars as pl

from marketsim.auditing.evidence import Case
from price_data.arrays import Floats, Ints
from price_data.timegrid import STEP_HOURS


def half_spread_eur_mwh(case: Case, market: str) -> float:
    is_auction = all(it.auction for it in case.calendar.markets if it.name == market)
    return case.scenario.depth.half_spread_eur_mwh(market, is_auction) * case.is_managed


def price_impact(case: Case, market: str, quarters: Ints) -> Floats:
    """For each step in which the pool traded, how far all orders together moved the price."""
    grid, slope = case.calendar.grid, case.scenario.depth.slope_eur_mwh_per_mw(market)
    net_kwh, trades = np.zeros(grid.steps), case.results.trades.filter(market=market)
    rule = "a price moves with the net order of all pools"
    if not (slope and case.is_managed):
        return net_kwh
    if not case.require(rule, "trades", "market_volume_kwh" in trades.columns):
        return net_kwh
    own = trades.filter(case.selector)
    rivals = [(it, it.strategy_beside(case.strategy)) for it in case.scenario.fleets]
    # The trades of a reference that a pool does not list are not in the folder.
    if all(strategy in pool.strategies for pool, strategy in rivals):
        theirs = pl.concat(trades.filter(pool=pool.name, strategy=it) for pool, it in rivals)
        sums = theirs.group_by("time").agg(net=pl.sum("volume_kwh"))
        expected = own.join(sums, "time", maintain_order="left")["net"]
        case.equal(rule, "trades", own["market_volume_kwh"], expected, lambda row: market)
    net_kwh[grid.steps_of(own["time"]).clip(0, grid.steps - 1)] = own["market_volume_kwh"]
    steps = np.arange(grid.steps)
    return np.asarray(slope * net_kwh[steps - steps % quarters] / 1000 / (quarters * STEP_HOURS))
