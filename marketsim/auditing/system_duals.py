"""Complementary slackness: at the run's prices, no unit would rather do anything else.

Together with balances and bounds, that proves a dispatch the cheapest of its time slice.
"""

import numpy as np

from marketsim.auditing.system_market import Market, exceeds
from marketsim.system.parts import CARS, LINK, SURPLUS, UNSERVED
from price_data.arrays import Bools, Floats, Ints

_EUR_MWH = 1e-3


def check_duals(market: Market) -> None:
    dispatch, co2_eur_t = market.dispatch, market.summary["co2_eur_t"][0]
    mw, price, online = dispatch["mw"], market.price_at(dispatch), dispatch["online_mw"]
    margin = price - dispatch["eur_mwh"] - co2_eur_t * dispatch.fact("co2_t_mwh")
    least, idle = dispatch.fact("min_load"), dispatch.fact("part_load_eur_mwh")
    most = np.where((least > 0) | (idle > 0), online, dispatch["available_mw"])
    breaks = _would_move(margin + idle, mw, least * online, most)
    breaks &= market.has_role("plant", "renewable")
    market.require("plants run if and only if the price covers their cost", dispatch, ~breaks)

    names, is_link = dispatch.fact("unit"), market.has_role(LINK)
    other_end = ((names == names.T) & is_link & is_link.T) & ~np.eye(len(names), dtype=bool)
    breaks = (price - other_end @ price > _EUR_MWH) & exceeds(dispatch["available_mw"], mw)
    market.require("prices differ only across full links", dispatch, ~(breaks & is_link))

    highest, rule = market.keys.unserved_eur_mwh, "load is unserved only at the highest price"
    breaks = (price < highest - _EUR_MWH) & exceeds(mw, 0) & market.has_role(UNSERVED)
    market.require(rule, dispatch, ~breaks)
    market.require(rule, market.prices, market.prices["price"] <= highest + _EUR_MWH)
    breaks = (price > _EUR_MWH) & exceeds(0, mw) & market.has_role(SURPLUS)
    market.require("nothing is spilt at a price above 0", dispatch, ~breaks)

    cap = market.keys.co2_cap_t
    is_slack = cap is None or exceeds(cap, dispatch["co2_t"].sum())
    holds = co2_eur_t >= -_EUR_MWH and not (is_slack and co2_eur_t > _EUR_MWH)
    market.require("the CO2 cap has a price only if it binds", "summary", holds)
    _check_storage(market)
    _check_investment(market, co2_eur_t)


def period_before(market: Market) -> Ints:
    """For each battery and period, the one whose stock it starts from, or -1 for `start_mwh`."""
    count, day = market.periods.count, market.periods.per_day
    before = np.tile(np.arange(count) - 1, (market.storage.keys.height, 1))
    if market.keys.fleet == "daily":
        firsts, is_car = np.arange(0, count, day), market.storage.keys["kind"].to_numpy() == CARS
        before[np.ix_(is_car, firsts)] = np.where(firsts + day <= count, firsts + day - 1, -1)
    return before


def _check_storage(market: Market) -> None:
    storage, rule = market.storage, "batteries follow prices and the value of their stock"
    price, value = market.price_at(storage), storage["value_eur_mwh"]
    buying = value * storage.fact("charge_efficiency") - price - storage.fact("charge_eur_mwh")
    selling = (
        price - value / storage.fact("discharge_efficiency") - storage.fact("discharge_eur_mwh")
    )
    breaks = _would_move(buying, storage["charge_mw"], 0.0, storage["max_charge_mw"])
    breaks |= _would_move(selling, storage["discharge_mw"], 0.0, storage["max_discharge_mw"])
    # A connection that cars share has a price of its own, which the tables do not hold.
    limited = [pool.name for pool in market.scenario.pools if pool.connection_kw]
    shares = np.isin(storage.fact("unit"), limited) & (storage.fact("kind") == CARS)
    is_free = ~(shares & (market.keys.fleet != "aggregate")) & ~storage["held_one_way"].astype(bool)
    market.require(rule, storage, ~(breaks & is_free))

    before, later = period_before(market), np.zeros(value.shape)
    rows, periods = np.nonzero(before >= 0)
    later[rows, before[rows, periods]] = value[rows, periods]
    bounds = storage["floor_mwh"], storage["ceiling_mwh"]
    breaks = _would_move(later - value, storage["stored_mwh"], *bounds)
    seams = market.results.info["system"]["seams"][market.strategy]
    breaks[:, np.isin(np.arange(market.periods.count) + 1, seams)] = False
    market.require("a stock's value changes only at its bounds", storage, ~breaks)


def _check_investment(market: Market, co2_eur_t: float) -> None:
    units = market.units
    earned = (units["revenue_eur"] - units["cost_eur"] - co2_eur_t * units["co2_t"]).to_numpy()
    invested, built = units["investment_eur"].to_numpy(), units["built_mw"].to_numpy()
    holds = (built == 0) | (
        earned >= invested * (1 - 1e-4) - _EUR_MWH * built * market.periods.count
    )
    market.require("what is built earns its cost", "units", holds)


def _would_move(margin: Floats, level: Floats, least: Floats | float, most: Floats) -> Bools:
    rises = (margin > _EUR_MWH) & exceeds(most, level)
    return np.asarray(rises | ((margin < -_EUR_MWH) & exceeds(level, least)))
