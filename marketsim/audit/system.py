"""Audit a system's run: its balances, bounds, costs and summary, and that it is optimal.

Optimality follows from complementary slackness: at the run's prices, no unit would rather do
anything else. With balances and bounds, that proves a dispatch the cheapest of its time slice.
"""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from marketsim.audit.evidence import SAME_CSV, SAVINGS, WHOLE, Findings
from marketsim.audit.grid import check_grid
from marketsim.audit.system_market import AuditedMarket, Rows, exceeds
from marketsim.runs.measures import YEARLY_BILL
from marketsim.runs.reading import collected, scan_run_table
from marketsim.runs.results import SystemResults, is_of_1_0
from marketsim.runs.schemas import MARKET_SCHEMAS
from marketsim.scenario.pools import PoolKeys
from marketsim.scenario.system import NO_CARS, OPTIMAL
from marketsim.system.parts import (
    CARS,
    LINK,
    MOST_GAP,
    PLANT,
    RENEWABLE,
    STORAGE,
    SURPLUS,
    UNSERVED,
)
from price_data.arrays import Bools, Floats, Ints
from price_data.files.reading import read_text
from price_data.files.writing import as_csv
from price_data.prices.price_set import DELIVERY_DAY

_TOLERANCE_EUR_MWH = 1e-3


@np.errstate(over="ignore", invalid="ignore")  # Damaged figures are findings, not warnings.
def audit_system(folder: Path) -> Findings:
    """Run every check on the folder of a system's run, strategy by strategy."""
    results, findings = SystemResults(folder), Findings()
    strategies = list(results.info["system"]["seams"])
    for name, schema in MARKET_SCHEMAS.items():
        is_foreign = ~pl.col("strategy").is_in(strategies).fill_null(False)
        query = scan_run_table(folder, name, schema=schema).select(is_foreign.any())
        flaw = "it has rows of a strategy that the run lacks"
        findings.require(WHOLE, f"{name}.parquet", not collected(query, folder, name).item(), flaw)
    is_same = read_text(folder / "summary.csv").splitlines() == as_csv(results.summary).splitlines()
    findings.require(SAME_CSV, "summary.csv", is_same, "it differs from summary.parquet")
    for strategy in strategies:
        if (market := AuditedMarket(results, strategy, findings)).is_whole:
            for check in (_check_balances, _check_plants, _check_links, _check_storage):
                check(market)
            _check_costs(market)
            _check_duals(market)
            _check_summary(market)
            if market.keys.redispatch:
                check_grid(market)
    return findings


def _check_balances(market: AuditedMarket) -> None:
    """Check Σ feed-in of a zone's units = its demand, and the zones' other sums."""
    dispatch, zones = market.dispatch, market.zones
    mw, in_zones = dispatch["mw"], market.in_zones(dispatch)
    market.equal("supply meets demand", zones, in_zones @ mw, zones["demand_mw"])
    cars = -in_zones @ (mw * market.has_role(CARS))
    offered = in_zones @ (dispatch["available_mw"] * market.has_role(RENEWABLE))
    sums = {
        "cars_mw": cars,
        "residual_mw": zones["demand_mw"] + cars - offered,
        "curtailed_mw": offered - in_zones @ (mw * market.has_role(RENEWABLE)),
        "unserved_mw": in_zones @ (mw * market.has_role(UNSERVED)),
    }
    for column, expected in sums.items():
        market.equal("zones sum up their units", zones, zones[column], expected)


def _check_plants(market: AuditedMarket) -> None:
    """Check min_load × online <= output <= online <= available, and the start times."""
    dispatch, is_plant = market.dispatch, market.has_role(PLANT, RENEWABLE)
    mw, online, available = dispatch["mw"], dispatch["online_mw"], dispatch["available_mw"]
    breaks = exceeds(mw, available) | exceeds(available, dispatch.static("mw"))
    breaks |= exceeds(0, mw) & (is_plant | market.has_role(UNSERVED))
    breaks |= exceeds(mw, 0) & market.has_role(SURPLUS)
    market.require("units keep within their power", dispatch, ~breaks)
    breaks = exceeds(mw, online) | exceeds(online, available)
    breaks |= exceeds(online * dispatch.static("min_load"), mw)
    breaks &= is_plant
    market.require("plants run between least load and what is online", dispatch, ~breaks)
    lags = np.round(dispatch.static("start_hours") / market.hours)
    started, breaks = np.diff(online, prepend=online[:, :1]).clip(0), np.zeros(mw.shape, bool)
    for back in range(2, min(int(lags.max(initial=0)), mw.shape[1] - 1) + 1):
        off = dispatch.static("mw") - online[:, :-back]
        breaks[:, back:] |= exceeds(started[:, back:], off) & (lags >= back)
    market.require("what is shut down stays off for its start time", dispatch, ~breaks)


def _check_links(market: AuditedMarket) -> None:
    """Check that the feed-in at a link's two ends sums to 0."""
    sums = _same_link(market) @ market.dispatch["mw"]
    market.equal("what a link takes in, it gives out", market.dispatch, sums, 0)


def _same_link(market: AuditedMarket) -> Bools:
    names, is_link = market.dispatch.static("unit"), market.has_role(LINK)
    return np.asarray((names == names.T) & is_link & is_link.T)


def _check_storage(market: AuditedMarket) -> None:
    """Check stock = stock before + η_charge × charge − discharge / η_discharge − drain.

    A reservoir also gains its inflow, less what it spills.
    """
    storage, dispatch, before = market.storage, market.dispatch, _period_before(market)
    charge, discharge, stored = storage["charge_mw"], storage["discharge_mw"], storage["stored_mwh"]
    earlier = np.take_along_axis(stored, before, axis=1)
    opening = np.where(before < 0, storage.static("start_mwh"), earlier)
    change = charge * storage.static("charge_efficiency")
    change -= discharge / storage.static("discharge_efficiency")
    expected = opening + change * market.hours - storage["drain_mwh"]
    inflow, spill = storage["inflow_mwh"], storage["spill_mwh"]
    expected += inflow - spill
    market.require("only inflow is spilt", storage, ~(exceeds(0, spill) | exceeds(spill, inflow)))
    market.equal("stored energy follows its flows", storage, stored, expected)
    lesser = np.minimum(charge, discharge)
    breaks = exceeds(0, lesser) | exceeds(charge, storage["max_charge_mw"])
    breaks |= exceeds(discharge, storage["max_discharge_mw"])
    breaks |= exceeds(stored, storage["ceiling_mwh"]) | exceeds(storage["floor_mwh"], stored)
    market.require("batteries keep within their bounds", storage, ~breaks)
    market.require("no battery goes both ways", storage, ~exceeds(lesser, 0))

    # Where adoption is chosen, a pool has unmanaged cars beside its batteries.
    owns, is_mixed = market.owns_battery(), market.has_role(CARS) & (market.strategy == OPTIMAL)
    is_batteries = (owns.any(axis=1, keepdims=True) & ~is_mixed) | market.has_role(STORAGE)
    net = np.where(is_batteries, owns @ (discharge - charge), dispatch["mw"])
    market.equal("a unit feeds in what its batteries do", dispatch, dispatch["mw"], net)
    eur = charge * storage.static("charge_eur_mwh")
    eur += discharge * storage.static("discharge_eur_mwh")
    expected = np.where(market.has_role(STORAGE), owns @ eur * market.hours, dispatch["cost_eur"])
    market.equal("costs follow from output", dispatch, dispatch["cost_eur"], expected)


def _period_before(market: AuditedMarket) -> Ints:
    """Return by battery and period the period whose stock it starts from, or -1 for the first."""
    count, day = market.periods.count, market.periods.per_day
    before = np.tile(np.arange(count) - 1, (market.storage.keys.height, 1))
    if market.keys.fleet == "daily":
        firsts, is_car = np.arange(0, count, day), market.storage.keys["kind"].to_numpy() == CARS
        before[np.ix_(is_car, firsts)] = np.where(firsts + day <= count, firsts + day - 1, -1)
    return before


def _check_costs(market: AuditedMarket) -> None:
    """Check cost = output × marginal cost + start and part-load costs, and the emissions."""
    dispatch, units = market.dispatch, market.units
    mwh, online = dispatch["mw"] * market.hours, dispatch["online_mw"]
    is_unserved = market.has_role(UNSERVED)
    eur = mwh * np.where(is_unserved, market.keys.unserved_eur_mwh, dispatch["eur_mwh"])
    eur += np.diff(online, prepend=online[:, :1]).clip(0) * dispatch.static("start_eur_mw")
    eur += (online * market.hours - mwh) * dispatch.static("part_load_eur_mwh")
    expected = np.where(market.has_role(STORAGE), dispatch["cost_eur"], eur)
    market.equal("costs follow from output", dispatch, dispatch["cost_eur"], expected)
    co2_t = mwh * dispatch.static("co2_t_mwh")
    market.equal("emissions follow from output", dispatch, dispatch["co2_t"], co2_t)
    sums = {
        "mwh": mwh.sum(axis=1),
        "co2_t": co2_t.sum(axis=1),
        "revenue_eur": (mwh * market.price_at(dispatch)).sum(axis=1),
        "cost_eur": np.where(units["role"] == CARS, units["cost_eur"], expected.sum(axis=1)),
    }
    for column, total in sums.items():
        market.equal("units sum up their periods", "units", units[column], total)
    if (cap := market.keys.co2_cap_t) is not None:
        market.require("emissions keep within the cap", "dispatch", ~exceeds(co2_t.sum(), cap))


def _check_duals(market: AuditedMarket) -> None:
    """Check that a margin above 0 means full output, and one below 0 means the least output.

    A plant's margin = price − marginal cost − CO2 price × emissions. A link's is the price gap.
    """
    dispatch, co2_eur_t = market.dispatch, market.summary["co2_eur_t"][0]
    mw, price, online = dispatch["mw"], market.price_at(dispatch), dispatch["online_mw"]
    margin = price - dispatch["eur_mwh"] - co2_eur_t * dispatch.static("co2_t_mwh")
    least, idle = dispatch.static("min_load"), dispatch.static("part_load_eur_mwh")
    most = np.where((least > 0) | (idle > 0), online, dispatch["available_mw"])
    missed = _missed(margin + idle, mw, least * online, most) * market.has_role(PLANT, RENEWABLE)
    _none_missed(market, "plants run if and only if the price covers their cost", dispatch, missed)

    is_link, other_end = market.has_role(LINK), _same_link(market) & ~np.eye(len(mw), dtype=bool)
    missed = _missed(price - other_end @ price, mw, mw, dispatch["available_mw"]) * is_link
    _none_missed(market, "prices differ only across full links", dispatch, missed)

    highest, rule = market.keys.unserved_eur_mwh, "load is unserved only at the highest price"
    missed = _missed(price - highest, mw, 0.0, mw) * market.has_role(UNSERVED)
    _none_missed(market, rule, dispatch, missed)
    market.require(rule, market.prices, market.prices["price"] <= highest + _TOLERANCE_EUR_MWH)
    missed = _missed(price, mw, mw, 0 * mw) * market.has_role(SURPLUS)
    _none_missed(market, "nothing is spilt at a price above 0", dispatch, missed)

    cap, co2_t = market.keys.co2_cap_t, dispatch["co2_t"].sum(keepdims=True)
    missed = _missed(co2_eur_t + 0 * co2_t, co2_t, 0.0, co2_t + 1e18 if cap is None else cap)
    _none_missed(market, "the CO2 cap has a price only if it binds", "summary", missed)
    _check_storage_duals(market)
    _check_investment(market, co2_eur_t)


def _check_storage_duals(market: AuditedMarket) -> None:
    """Check that batteries follow their margins, and that value changes only at a bound.

    The margins are value × η_charge − price − cost, and price − value / η_discharge − cost.
    """
    storage, rule = market.storage, "batteries follow prices and the value of their stock"
    price, value = market.price_at(storage), storage["value_eur_mwh"]
    buying = value * storage.static("charge_efficiency") - price - storage.static("charge_eur_mwh")
    selling = price - value / storage.static("discharge_efficiency")
    selling -= storage.static("discharge_eur_mwh")
    missed = _missed(buying, storage["charge_mw"], 0.0, storage["max_charge_mw"])
    missed += _missed(selling, storage["discharge_mw"], 0.0, storage["max_discharge_mw"])
    # A connection that cars share has a price of its own, which the tables do not hold.
    limited = [pool.name for pool in market.scenario.pools if pool.connection_kw]
    shares = np.isin(storage.static("unit"), limited) & (storage.static("kind") == CARS)
    is_free = ~(shares & (market.keys.fleet != "aggregate")) & ~storage["held_one_way"].astype(bool)
    _none_missed(market, rule, storage, missed * is_free)

    missed = _missed(-value, storage["spill_mwh"], 0.0, storage["inflow_mwh"])
    _none_missed(market, "water is spilt only where it has no value", storage, missed)

    before, later = _period_before(market), np.zeros(value.shape)
    rows, periods = np.nonzero(before >= 0)
    later[rows, before[rows, periods]] = value[rows, periods]
    bounds = storage["floor_mwh"], storage["ceiling_mwh"]
    missed = _missed(later - value, storage["stored_mwh"], *bounds)
    seams = market.results.info["system"]["seams"][market.strategy]
    missed[:, np.isin(np.arange(market.periods.count) + 1, seams)] = 0
    _none_missed(market, "a stock's value changes only at its bounds", storage, missed)


def _check_investment(market: AuditedMarket, co2_eur_t: float) -> None:
    """Check revenue − cost − CO2 price × emissions >= investment, for what is built or kept."""
    units = market.units
    earned = (units["revenue_eur"] - units["cost_eur"] - co2_eur_t * units["co2_t"]).to_numpy()
    invested, mw = units["investment_eur"].to_numpy(), units["mw"].to_numpy()
    lacks = invested * (1 - 1e-4) - _TOLERANCE_EUR_MWH * mw * market.periods.count - earned
    is_chosen = (invested > 0) & (units["role"] != CARS).to_numpy()
    _none_missed(market, "what is built earns its cost", "units", lacks.clip(0) * is_chosen)


def _missed(margin: Floats, level: Floats, least: Floats | float, most: Floats | float) -> Floats:
    """Return margin × distance, wherever a unit would rather be at one of its bounds."""
    rises = (margin > _TOLERANCE_EUR_MWH) & exceeds(most, level)
    falls = (margin < -_TOLERANCE_EUR_MWH) & exceeds(level, least)
    return np.where(rises | falls, margin * (np.where(rises, most, least) - level), 0.0)


def _none_missed(market: AuditedMarket, rule: str, rows: Rows | str, missed: Floats) -> None:
    """Require that no profit is missed, or no more in all than the gap that sizing may leave."""
    has_gap = market.strategy in market.results.info["system"].get("gaps_eur", {})
    allowed_eur = has_gap * MOST_GAP * abs(market.summary["system_cost_eur"][0])
    market.require(rule, rows, (missed == 0) | (missed.sum() * market.hours <= allowed_eur))


def _check_summary(market: AuditedMarket) -> None:
    """Check that each measure of the summary follows from the other tables."""
    for column, expected in _system_measures(market).items():
        market.equal("the summary sums up the system", "summary", market.summary[column], expected)
    strategy = market.strategy
    pools = [pool for pool in market.scenario.pools if strategy in (*pool.strategies, OPTIMAL)]
    has_pools = market.summary["pool"].to_list() == ([pool.name for pool in pools] or [NO_CARS])
    market.require("the summary has a row for each pool", "summary", has_pools)
    for pool, row in zip(pools, market.summary.rows(named=True), strict=False):
        _check_pool(market, pool, row)
        _check_ledger(market, pool, row)


def _system_measures(market: AuditedMarket) -> dict[str, Any]:
    zones, units = market.zones, market.units
    mwh = zones["demand_mw"].clip(0).sum(axis=1)
    price = np.average(market.prices["price"], 0, mwh if mwh.any() else None)
    by_period = pl.DataFrame({"time": market.periods.times(), "price": price})
    spread = (pl.max("price") - pl.min("price")).over(DELIVERY_DAY)
    return {
        "system_cost_eur": (units["cost_eur"] + units["investment_eur"]).sum(),
        "investment_eur": units["investment_eur"].sum(),
        "co2_t": units["co2_t"].sum(),
        "mean_price_eur_mwh": price.mean(),
        "daily_spread_eur_mwh": by_period.select(spread.mean()).item(),
        "price_std_eur_mwh": price.std(),
        "peak_load_mw": (zones["demand_mw"] + zones["cars_mw"]).sum(axis=0).max(),
        "peak_residual_mw": zones["residual_mw"].sum(axis=0).max(),
        "curtailed_mwh": zones["curtailed_mw"].sum() * market.hours,
        "unserved_mwh": zones["unserved_mw"].sum() * market.hours,
    }


def _check_ledger(market: AuditedMarket, pool: PoolKeys, row: dict[str, Any]) -> None:
    """Check `cost_eur` = Σ ledger, and each day's trades = Σ net import × price."""
    ledger, rule = market.ledger.filter(pool=pool.name), "trades are booked on their day"
    total = ledger["eur"].to_numpy().sum()
    market.equal("cost_eur is the sum of the ledger", "ledger", total, row["cost_eur"])
    is_own = market.has_role(CARS) & (market.dispatch.static("unit") == pool.name)
    eur = -(is_own * market.dispatch["mw"] * market.price_at(market.dispatch)).sum(axis=0)
    paid = pl.DataFrame({"time": market.periods.times(), "eur": eur * market.hours})
    booked, paid = (
        frame.group_by(DELIVERY_DAY.alias("day")).agg(pl.sum("eur")).sort("day")
        for frame in (ledger.filter(component="trades"), paid)
    )
    market.require(rule, "ledger", has_days := booked["day"].equals(paid["day"]))
    if has_days:
        market.equal(rule, "ledger", booked["eur"], paid["eur"])


def _check_pool(market: AuditedMarket, pool: PoolKeys, row: dict[str, Any]) -> None:
    """Check a pool's cost = energy + public charging + wear, and its chargers' annuities."""
    units, rule = market.units.filter(role=CARS, unit=pool.name), "pools pay their market's prices"
    totals = units.select(pl.col(pl.Float64).sum()).row(0, named=True)
    market.equal(rule, "summary", row["energy_eur"], -totals["revenue_eur"])
    public, sold = row["public_kwh"], row["export_kwh"]
    upkeep = (public * pool.public_eur_mwh + sold * pool.wear_eur_mwh) / 1000
    # At the gate, a bill also has fees, wear by depth and imbalance.
    if market.keys.clearing == "optimum":
        rule, net_mwh = "a pool's bill and energy are its units'", -totals["mwh"]
        market.equal(rule, "summary", (row["import_kwh"] - row["export_kwh"]) / 1000, net_mwh)
        market.equal(rule, "summary", row["cost_eur"], row["energy_eur"] + upkeep)
        market.equal(rule, "units", totals["cost_eur"], upkeep)
    if adoption := market.keys.adoption:
        cars = {name: row[f"{name}_cars"] for name in ("smart", "bidirectional")}
        eur = sum(adoption.eur_year(name) * count for name, count in cars.items())
        rule = "managed cars pay for their chargers"
        market.equal(rule, "summary", totals["investment_eur"], eur * market.periods.years)
        market.require(rule, "summary", ~exceeds(sum(cars.values()), row["weight"]))
    _check_revenue(market, pool, row)


def _check_revenue(market: AuditedMarket, pool: PoolKeys, row: dict[str, Any]) -> None:
    """Check revenue and gain = a reference's bill − the bill. Stock value is taken as stated."""
    info, rule = market.results.info["system"], "revenue is against the references"
    net_eur, years = row["cost_eur"] - row["stock_value_eur"], market.periods.years
    cars, references = row["weight"] or np.nan, info["references_eur"].get(pool.name, {})
    bill, yearly = net_eur / cars / years, {name: eur / years for name, eur in references.items()}
    if not is_of_1_0(market.results):
        if not row["extrapolated"]:
            market.equal(rule, "summary", row[YEARLY_BILL], bill)
        bill, yearly = row[YEARLY_BILL], info.get("references_eur_per_year", {}).get(pool.name, {})
    for name, column in SAVINGS.items():
        market.equal(rule, "summary", row[column], yearly.get(name, np.nan) / cars - bill)
        if name == market.strategy:
            market.equal(rule, "summary", net_eur, references.get(name, np.nan))
