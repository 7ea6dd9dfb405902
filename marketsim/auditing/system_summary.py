"""A system's summary against its other tables."""

from typing import Any

import numpy as np
import polars as pl

from marketsim.auditing.system_market import Market, exceeds
from marketsim.keys.pools import PoolKeys
from marketsim.keys.system import NO_CARS, OPTIMAL
from marketsim.results import is_of_1_0
from marketsim.schemas.trading import YEARLY_BILL
from marketsim.system.parts import CARS
from price_data.price_set import DAY

_GAINS = {
    "unmanaged": "revenue_eur_per_vehicle_year",
    "smart": "gain_over_smart_eur_per_vehicle_year",
}


def check_summary(market: Market) -> None:
    for column, expected in _system_measures(market).items():
        market.equal("the summary sums up the system", "summary", market.summary[column], expected)
    pools = [it for it in market.scenario.pools if market.strategy in (*it.strategies, OPTIMAL)]
    has_pools = market.summary["pool"].to_list() == ([it.name for it in pools] or [NO_CARS])
    market.require("the summary has a row for each pool", "summary", has_pools)
    for pool, row in zip(pools, market.summary.rows(named=True), strict=False):
        _check_pool(market, pool, row)
        _check_ledger(market, pool, row)


def _system_measures(market: Market) -> dict[str, Any]:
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


def _check_ledger(market: Market, pool: PoolKeys, row: dict[str, Any]) -> None:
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


def _check_pool(market: Market, pool: PoolKeys, row: dict[str, Any]) -> None:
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


def _check_revenue(market: Market, pool: PoolKeys, row: dict[str, Any]) -> None:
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
