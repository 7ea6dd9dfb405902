"""Audit a system's run: balances, bounds and costs, and then that its prices prove it optimal."""

from pathlib import Path

import numpy as np
import polars as pl

from marketsim.auditing.evidence import WHOLE, Findings
from marketsim.auditing.grid import check_grid
from marketsim.auditing.system_duals import check_duals, period_before
from marketsim.auditing.system_market import Market, exceeds
from marketsim.auditing.system_summary import check_summary
from marketsim.results import SystemResults
from marketsim.schemas.system import MARKET_SCHEMAS
from marketsim.stored.tables import collected, scan_run_table
from marketsim.system.parts import CARS, LINK, SURPLUS, UNSERVED
from price_data.text_file import read_text
from price_data.whole_files import as_csv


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
        if (market := Market(results, strategy, findings)).is_whole:
            for check in (_balances, _plants, _links, _storage, _costs, check_duals, check_summary):
                check(market)
            check_grid(market)
    return findings


def _balances(market: Market) -> None:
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


def _plants(market: Market) -> None:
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


def _links(market: Market) -> None:
    names, is_link = market.dispatch.fact("unit"), market.has_role(LINK)
    ends = (names == names.T) & is_link & is_link.T
    market.equal(
        "what a link takes in, it gives out", market.dispatch, ends @ market.dispatch["mw"], 0
    )


def _storage(market: Market) -> None:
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


def _costs(market: Market) -> None:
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
