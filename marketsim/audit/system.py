"""Audit a system's run: balances, bounds and costs, and then that its prices prove it optimal.

MERGED: Complementary slackness: at the run's prices, no unit would rather do anything else.

Together with balances and bounds, that proves a dispatch the cheapest of its time slice.
MERGED: A system's summary against its other tables.
"""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from marketsim.audit.evidence import WHOLE, Findings
from marketsim.audit.grid import check_grid
from marketsim.audit.system_market import AuditedMarket, exceeds
from marketsim.runs.measures import YEARLY_BILL
from marketsim.runs.reading import collected, scan_run_table
from marketsim.runs.results import SystemResults, is_of_1_0
from marketsim.runs.schemas import MARKET_SCHEMAS
from marketsim.scenario.pools import PoolKeys
from marketsim.scenario.system import NO_CARS, OPTIMAL
from marketsim.system.parts import CARS, LINK, SURPLUS, UNSERVED
from price_data.arrays import Bools, Floats, Ints
from price_data.files.reading import read_text
from price_data.files.writing import as_csv
from price_data.prices.price_set import DAY

_EUR_MWH = 1e-3


def check_duals(market: AuditedMarket) -> None:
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


def period_before(market: AuditedMarket) -> Ints:
    """For each battery and period, the one whose stock it starts from, or -1 for `start_mwh`."""
    count, day = market.periods.count, market.periods.per_day
    before = np.tile(np.arange(count) - 1, (market.storage.keys.height, 1))
    if market.keys.fleet == "daily":
        firsts, is_car = np.arange(0, count, day), market.storage.keys["kind"].to_numpy() == CARS
        before[np.ix_(is_car, firsts)] = np.where(firsts + day <= count, firsts + day - 1, -1)
    return before


def _check_storage(market: AuditedMarket) -> None:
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


def _check_investment(market: AuditedMarket, co2_eur_t: float) -> None:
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


_GAINS = {
    "unmanaged": "revenue_eur_per_vehicle_year",
    "smart": "gain_over_smart_eur_per_vehicle_year",
}


def check_summary(market: AuditedMarket) -> None:
    for column, expected in _system_measures(market).items():
        market.equal("the summary sums up the system", "summary", market.summary[column], expected)
    pools = [it for it in market.scenario.pools if market.strategy in (*it.strategies, OPTIMAL)]
    has_pools = market.summary["pool"].to_list() == ([it.name for it in pools] or [NO_CARS])
    market.require("the summary has a row for each pool", "summary", has_pools)
    for pool, row in zip(pools, market.summary.rows(named=True), strict=False):
        _check_pool(market, pool, row)
        _check_ledger(market, pool, row)


def _system_measures(market: AuditedMarket) -> dict[str, Any]:
    zones, units = market.zones, market.units
    mwh = zones["demand_mw"].clip(0).sum(axis=1)
    price = np.average(market.prices["price"], 0, mwh if mwh.any() else None)
    by_period = pl.DataFrame({"time": market.periods.times(), "price": price})
    spread = (pl.max("price") - pl.min("price")).over(DAY)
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
    ledger, rule = market.ledger.filter(pool=pool.name), "trades are booked on their day"
    total = ledger["eur"].to_numpy().sum()
    market.equal("cost_eur is the sum of the ledger", "ledger", total, row["cost_eur"])
    is_its = market.has_role(CARS) & (market.dispatch.fact("unit") == pool.name)
    eur = -(is_its * market.dispatch["mw"] * market.price_at(market.dispatch)).sum(axis=0)
    paid = pl.DataFrame({"time": market.periods.times(), "eur": eur * market.hours})
    booked, paid = (
        it.group_by(DAY.alias("day")).agg(pl.sum("eur")).sort("day")
        for it in (ledger.filter(component="trades"), paid)
    )
    market.require(rule, "ledger", has_days := booked["day"].equals(paid["day"]))
    if has_days:
        market.equal(rule, "ledger", booked["eur"], paid["eur"])


def _check_pool(market: AuditedMarket, pool: PoolKeys, row: dict[str, Any]) -> None:
    """Energy is compared in MWh."""
    its = market.units.filter(role=CARS, unit=pool.name).select(pl.col(pl.Float64).sum())
    totals = its.row(0, named=True)
    market.equal(
        "pools pay their market's prices", "summary", row["energy_eur"], -totals["revenue_eur"]
    )
    upkeep = (
        row["public_kwh"] * pool.public_eur_mwh + row["export_kwh"] * pool.wear_eur_mwh
    ) / 1000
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
    """The folder lacks the change of stock, so its value is taken as it stands."""
    said, rule = market.results.info["system"], "revenue is against the references"
    net_eur, years = row["cost_eur"] - row["stock_value_eur"], market.periods.years
    cars, references = row["weight"] or np.nan, said["references_eur"].get(pool.name, {})
    bill, yearly = net_eur / cars / years, {name: it / years for name, it in references.items()}
    if not is_of_1_0(market.results):
        if not row["extrapolated"]:
            market.equal(rule, "summary", row[YEARLY_BILL], bill)
        bill, yearly = row[YEARLY_BILL], said.get("references_eur_per_year", {}).get(pool.name, {})
    for name, column in _GAINS.items():
        market.equal(rule, "summary", row[column], yearly.get(name, np.nan) / cars - bill)
        if name == market.strategy:
            market.equal(rule, "summary", net_eur, references.get(name, np.nan))


@np.errstate(over="ignore", invalid="ignore")  # Damaged figures are findings, not warnings.
def audit_system(folder: Path) -> Findings:
    results, findings = SystemResults(folder), Findings()
    strategies = list(results.info["system"]["seams"])
    for name, schema in MARKET_SCHEMAS.items():
        is_foreign = ~pl.col("strategy").is_in(strategies).fill_null(False)
        query = scan_run_table(folder, name, schema=schema).select(is_foreign.any())
        rows = collected(query, folder, name)
        problem = ": it has rows of a strategy that the run lacks." if rows.item() else None
        findings.note(WHOLE, f"{name}.parquet", "", problem)
    is_same = read_text(folder / "summary.csv").splitlines() == as_csv(results.summary).splitlines()
    problem = None if is_same else ": it differs from summary.parquet."
    findings.note("summary.csv repeats summary.parquet", "summary.csv", "", problem)
    for strategy in strategies:
        if (market := AuditedMarket(results, strategy, findings)).is_whole:
            for check in (_balances, _plants, _links, _storage, _costs, check_duals, check_summary):
                check(market)
            check_grid(market)
    return findings


def _balances(market: AuditedMarket) -> None:
    dispatch, zones = market.dispatch, market.zones
    mw, in_zones = dispatch["mw"], market.in_zones(dispatch)
    market.equal("supply meets demand", zones, in_zones @ mw, zones["demand_mw"])
    cars = -in_zones @ (mw * market.has_role(CARS))
    offered = in_zones @ (dispatch["available_mw"] * market.has_role("renewable"))
    sums = {
        "cars_mw": cars,
        "residual_mw": zones["demand_mw"] + cars - offered,
        "curtailed_mw": offered - in_zones @ (mw * market.has_role("renewable")),
        "unserved_mw": in_zones @ (mw * market.has_role(UNSERVED)),
    }
    for column, expected in sums.items():
        market.equal("zones sum up their units", zones, zones[column], expected)


def _plants(market: AuditedMarket) -> None:
    dispatch, is_plant = market.dispatch, market.has_role("plant", "renewable")
    mw, online, available = dispatch["mw"], dispatch["online_mw"], dispatch["available_mw"]
    breaks = exceeds(mw, available) | exceeds(available, dispatch.fact("mw"))
    breaks |= exceeds(0, mw) & (is_plant | market.has_role(UNSERVED))
    breaks |= exceeds(mw, 0) & market.has_role(SURPLUS)
    market.require("units keep within their power", dispatch, ~breaks)
    breaks = exceeds(mw, online) | exceeds(online, available)
    breaks |= exceeds(online * dispatch.fact("min_load"), mw)
    market.require(
        "plants run between least load and what is online", dispatch, ~(breaks & is_plant)
    )
    lags = np.round(dispatch.fact("start_hours") / market.hours)
    started, breaks = np.diff(online, prepend=online[:, :1]).clip(0), np.zeros(mw.shape, bool)
    for back in range(2, min(int(lags.max(initial=0)), mw.shape[1] - 1) + 1):
        off = dispatch.fact("mw") - online[:, :-back]
        breaks[:, back:] |= exceeds(started[:, back:], off) & (lags >= back)
    market.require("what is shut down stays off for its start time", dispatch, ~breaks)


def _links(market: AuditedMarket) -> None:
    names, is_link = market.dispatch.fact("unit"), market.has_role(LINK)
    ends = (names == names.T) & is_link & is_link.T
    market.equal(
        "what a link takes in, it gives out", market.dispatch, ends @ market.dispatch["mw"], 0
    )


def _storage(market: AuditedMarket) -> None:
    storage, dispatch = market.storage, market.dispatch
    taken, given, stored = storage["charge_mw"], storage["discharge_mw"], storage["stored_mwh"]
    before = period_before(market)
    opening = np.where(before < 0, storage.fact("start_mwh"), np.take_along_axis(stored, before, 1))
    gain, loss = storage.fact("charge_efficiency"), storage.fact("discharge_efficiency")
    expected = opening + (taken * gain - given / loss) * market.hours - storage["drain_mwh"]
    market.equal("stored energy follows its flows", storage, stored, expected)
    breaks = exceeds(0, np.minimum(taken, given)) | exceeds(taken, storage["max_charge_mw"])
    breaks |= exceeds(given, storage["max_discharge_mw"]) | exceeds(stored, storage["ceiling_mwh"])
    breaks |= exceeds(storage["floor_mwh"], stored)
    market.require("batteries keep within their bounds", storage, ~breaks)
    market.require("no battery goes both ways", storage, ~exceeds(np.minimum(taken, given), 0))

    owns = np.all([dispatch.fact(it) == storage.fact(it).T for it in ("zone", "unit", "kind")], 0)
    # Where adoption is chosen, a pool has unmanaged cars beside its batteries.
    is_whole = owns.any(axis=1, keepdims=True) & ~(
        market.has_role(CARS) & (market.strategy == "optimal")
    ) | market.has_role("storage")
    net = np.where(is_whole, owns @ (given - taken), dispatch["mw"])
    market.equal("a unit feeds in what its batteries do", dispatch, dispatch["mw"], net)
    eur = taken * storage.fact("charge_eur_mwh") + given * storage.fact("discharge_eur_mwh")
    expected = np.where(market.has_role("storage"), owns @ eur * market.hours, dispatch["cost_eur"])
    market.equal("costs follow from output", dispatch, dispatch["cost_eur"], expected)


def _costs(market: AuditedMarket) -> None:
    dispatch, units = market.dispatch, market.units
    mwh, online = dispatch["mw"] * market.hours, dispatch["online_mw"]
    eur = mwh * np.where(
        market.has_role(UNSERVED), market.keys.unserved_eur_mwh, dispatch["eur_mwh"]
    )
    eur += np.diff(online, prepend=online[:, :1]).clip(0) * dispatch.fact("start_eur_mw")
    eur += (online * market.hours - mwh) * dispatch.fact("part_load_eur_mwh")
    expected = np.where(market.has_role("storage"), dispatch["cost_eur"], eur)
    market.equal("costs follow from output", dispatch, dispatch["cost_eur"], expected)
    co2_t = mwh * dispatch.fact("co2_t_mwh")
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
