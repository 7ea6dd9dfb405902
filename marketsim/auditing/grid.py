"""Audit a redispatch: from the market's units to the buses, and from there to the lines."""

import numpy as np
import polars as pl
from scipy.sparse import csc_matrix, csr_matrix, diags
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from marketsim.auditing.grid_moves import check_moves
from marketsim.auditing.grid_rows import GridRows
from marketsim.auditing.system_market import Market
from marketsim.schemas.grid import VOLUMES
from marketsim.system.parts import LINK, SURPLUS, UNSERVED
from price_data.arrays import Floats


def check_grid(market: Market) -> None:
    if market.keys.redispatch and (rows := GridRows(market)).is_whole:
        for check in (_injections, _flows, check_moves, _totals):
            check(rows)


def _injections(rows: GridRows) -> None:
    market, placements = rows.market, rows.placements
    mw, load = market.dispatch["mw"], rows.injections["load_mw"]
    unmet = market.in_zones(market.dispatch) @ (mw * market.has_role(UNSERVED, SURPLUS))
    in_zones = market.zones.fact("zone") == rows.buses["zone"].to_numpy()
    rule, served = (
        "the buses share the demand that the market serves",
        market.zones["demand_mw"] - unmet,
    )
    rows.equal(rule, "injections", in_zones @ load, served, market.zones.keys["zone"])

    at = placements["bus_row"].to_numpy(), placements["unit_row"].to_numpy()
    shares = csr_matrix((placements["share"].to_numpy(), at), shape=(len(load), len(mw)))
    is_placed = ~market.has_role(LINK, UNSERVED, SURPLUS)
    whole = np.asarray(shares.sum(axis=0)).T * mw
    rows.equal(
        "each unit is placed once", "placements", whole, mw * is_placed, market.units["unit"]
    )
    before, names = rows.injections["market_mw"], rows.buses["bus"]
    rows.equal("a bus injects what its units do", "injections", before, shares @ mw - load, names)
    after, moves = before.copy(), rows.moves
    change = (moves["up_mw"] - moves["down_mw"]).to_numpy()
    np.add.at(after, (moves["bus_row"].to_numpy(), moves["period"].to_numpy()), change)
    rule = "redispatch is all that changes a bus's injection"
    rows.equal(rule, "injections", rows.injections["final_mw"], after, names)


def _flows(rows: GridRows) -> None:
    lines, names = rows.lines, rows.lines["line"]
    is_ac, each = (lines["kind"] != LINK).to_numpy(), np.arange(lines.height)
    at = np.concatenate([lines["row0"], lines["row1"]]), np.tile(each, 2)
    leaving = csc_matrix((np.repeat([1.0, -1.0], len(each)), at), (rows.buses.height, len(each)))
    final, injected = rows.flows["final_mw"], rows.injections["final_mw"]
    rule = "what a bus injects leaves it on its lines"
    rows.equal(rule, "flows", leaving @ final, injected, rows.buses["bus"])
    reactance, shift = (lines[name].to_numpy()[is_ac] for name in ("reactance", "shift"))
    for column in ("market_mw", "final_mw"):
        flows = rows.flows[column]
        net = rows.injections[column] - leaving[:, ~is_ac] @ flows[~is_ac]
        expected = _load_flow(leaving[:, is_ac], reactance, shift, net)
        rule = "flows divide by the lines' reactances"
        rows.equal(rule, "flows", flows[is_ac], expected, names.filter(is_ac))

    forth, back = rows.flows["limit_mw"], rows.flows["back_limit_mw"]
    most = rows.keys.line_limit * lines["rating_mw"].to_numpy()[:, None]
    too_high = np.maximum(np.maximum(forth, back) - most, 0) * is_ac[:, None]
    rows.equal("a line's limit is its share of the rating", "flows", too_high, 0, names)
    # Only what phase shifters drive may be beyond all help.
    is_held = ~is_ac | (not shift.any())
    beyond = _beyond(rows, "final_mw") * is_held[:, None]
    rows.equal("lines keep within their limits", "flows", beyond, 0, names)


def _load_flow(leaving: csc_matrix, reactance: Floats, shift: Floats, net_mw: Floats) -> Floats:
    """By the buses' angles. An island's buses share its imbalance equally."""
    if not len(reactance):
        return np.zeros((0, net_mw.shape[1]))
    island = connected_components(abs(leaving) @ abs(leaving).T, directed=False)[1]
    sums = np.zeros((island.max() + 1, net_mw.shape[1]))
    np.add.at(sums, island, net_mw)
    driven = (-shift / reactance)[:, None]
    net_mw = net_mw - (sums / np.bincount(island)[:, None])[island] - leaving @ driven
    is_free = np.ones(len(island), bool)
    is_free[np.unique(island, return_index=True)[1]] = False
    ends = leaving[is_free]
    by_angle = diags(1 / reactance) @ ends.T
    try:
        return np.asarray(
            by_angle @ splu((ends @ by_angle).tocsc()).solve(net_mw[is_free]) + driven
        )
    except RuntimeError:
        return np.full((len(reactance), net_mw.shape[1]), np.nan)


def _beyond(rows: GridRows, column: str) -> Floats:
    flows = rows.flows
    within = flows[column].clip(-flows["back_limit_mw"], flows["limit_mw"])
    return np.asarray(np.abs(flows[column] - within))


def _totals(rows: GridRows) -> None:
    moves, hours = rows.moves, rows.market.hours
    is_lost = pl.col("role").is_in([UNSERVED, SURPLUS])
    expected = {
        **{
            name: float(moves.filter(role=role)[it].sum()) * hours
            for name, (role, it) in VOLUMES.items()
        },
        "market_overload_mwh": _beyond(rows, "market_mw").sum() * hours,
        "overload_mwh": _beyond(rows, "final_mw").sum() * hours,
        "cost_eur": moves.filter(~is_lost)["cost_eur"].sum(),
        "unserved_eur": moves.filter(is_lost)["cost_eur"].sum(),
        "co2_t": moves["co2_t"].sum(),
    }
    found = np.array([rows.totals[name] for name in expected])
    rule, sums = "congestion sums up the redispatch", np.array(list(expected.values()), float)
    rows.equal(rule, "congestion", found, sums, pl.Series(list(expected)))
