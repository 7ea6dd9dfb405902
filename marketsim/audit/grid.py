"""Audit a redispatch: from the market's units to the buses, and from there to the lines.

MERGED: One strategy's redispatch as arrays, read from the tables of a system's run.
MERGED: Audit each row of `redispatch.parquet` against its unit's limits, stock and costs.
"""

from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix, csr_matrix, diags
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from marketsim.audit.evidence import UNFILLED, WHOLE, breach, is_filled
from marketsim.audit.system_market import AuditedMarket
from marketsim.runs.results import system_rows
from marketsim.runs.schemas import GRID_SCHEMAS
from marketsim.system.parts import (
    CARS,
    LINK,
    PLANT,
    RENEWABLE,
    STORAGE,
    STORE_MARGIN_EUR_MWH,
    STORE_UP_EUR_MWH,
    SURPLUS,
    UNSERVED,
    VOLUMES,
)
from price_data.arrays import Floats

TOLERANCE = 1e-4
"""In MW, MWh, tonnes or euros, plus a ten-millionth of the amount."""
UNIT = ["zone", "unit", "kind"]


class GridRows:
    """`flows` and `injections` have a row for each line or bus, and a column for each period."""

    def __init__(self, market: AuditedMarket) -> None:
        assert market.keys.redispatch
        self.market, self.keys, self.is_whole = market, market.keys.redispatch, True
        tables = {name: self._read(name) for name in GRID_SCHEMAS}
        if not self.is_whole:
            return
        self.buses = tables["buses"]
        self.lines = self._at_bus(self._at_bus(tables["lines"], "bus0", "row0"), "bus1", "row1")
        self.flows = self._arrays("flows", tables["flows"], self.lines["line"])
        self.injections = self._arrays("injections", tables["injections"], self.buses["bus"])
        units = market.units.select(*UNIT, "role").with_row_index("unit_row")
        self.placements = self._at_bus(tables["placements"]).join(units, UNIT, how="left")
        periods = market.periods.times().to_frame().with_row_index("period")
        parts = self.placements.drop("strategy", "bus_row")
        self.moves = (
            self._at_bus(tables["redispatch"])
            .join(periods, "time", how="left")
            .join(parts, [*UNIT, "bus", "role"], how="left")
            .sort("period")
        )
        is_unit = pl.col("role").is_in([UNSERVED, SURPLUS]) | pl.col("unit_row").is_not_null()
        is_placed = pl.col("period").is_not_null() & pl.col("bus_row").is_not_null()
        is_once = pl.struct("time", "bus", *UNIT).is_unique()
        is_sound = self.moves.select((is_unit & is_placed & is_once).all()).item()
        self._note("redispatch", is_sound, "a row is there twice, or has an unknown time or unit")
        for name, frame in (("lines", self.lines), ("placements", self.placements)):
            self._note(name, not any(frame.null_count().row(0)), "it has an unknown bus or unit")
        cases = tables["congestion"].sort("cars_take_part")
        is_sound = cases["cars_take_part"].to_list() in ([False], [False, True])
        self._note("congestion", is_sound, "a case is missing, or is there twice")
        self.totals = cases.row(-1, named=True) if cases.height else {}

    def equal(
        self, rule: str, table: str, found: ArrayLike, expected: ArrayLike, names: pl.Series
    ) -> None:
        """`names` go with the rows. Any columns are periods."""
        have, want = np.broadcast_arrays(np.asarray(found, float), np.asarray(expected, float))
        holds = np.abs(have - want) <= TOLERANCE + 1e-7 * np.abs(want)
        problem = breach(rule, holds, self.market.places(lambda row: str(names[row])), (have, want))
        self.market.findings.note(rule, f"{table}.parquet", f", {self.market.strategy}", problem)

    def _read(self, name: str) -> pl.DataFrame:
        own = [pl.col("strategy") == self.market.strategy] * ("strategy" in GRID_SCHEMAS[name])
        frame = system_rows(self.market.results, name, *own).select(list(GRID_SCHEMAS[name]))
        self._note(name, is_filled(frame), UNFILLED)
        return frame

    def _at_bus(self, frame: pl.DataFrame, bus: str = "bus", row: str = "bus_row") -> pl.DataFrame:
        rows = self.buses.select(pl.col("bus").alias(bus)).with_row_index(row)
        return frame.join(rows, bus, how="left", maintain_order="left")

    def _arrays(self, name: str, frame: pl.DataFrame, keys: pl.Series) -> dict[str, Floats]:
        on, times = [keys.name, "time"], self.market.periods.times()
        wanted = keys.to_frame().join(times.to_frame(), how="cross", maintain_order="left_right")
        rows = wanted.join(frame, on, how="left", maintain_order="left")
        is_sound = rows.height == frame.height == wanted.height and not rows["strategy"].has_nulls()
        self._note(name, is_sound, f"it needs one row for each {keys.name} and period")
        numbers = rows.select(pl.col(pl.Float64)).get_columns() if is_sound else []
        return {it.name: it.to_numpy().reshape(-1, len(times)) for it in numbers}

    def _note(self, table: str, holds: bool, flaw: str) -> None:
        subject, problem = f", {self.market.strategy}", None if holds else f": {flaw}."
        self.is_whole &= self.market.findings.note(WHOLE, f"{table}.parquet", subject, problem)


_UP, _DOWN, _BEFORE = pl.col("up_mw"), pl.col("down_mw"), pl.col("market_mw")
_AFTER, _ROLE = _BEFORE + _UP - _DOWN, pl.col("role")

Equal = Callable[[str, pl.Expr, pl.Expr | float], None]


def check_moves(rows: GridRows) -> None:
    equal = _checker(rows, rows.moves)
    equal("a unit moves up or down", pl.min_horizontal(_UP, _DOWN), 0)
    _plants(rows, rows.moves.filter(_ROLE.is_in([PLANT, RENEWABLE])))
    _stores(rows, rows.moves.filter(_ROLE.is_in([STORAGE, CARS])))
    _lost(rows, rows.moves.filter(_ROLE.is_in([UNSERVED, SURPLUS])))


def _checker(rows: GridRows, moves: pl.DataFrame) -> Equal:
    time = pl.col("time").dt.convert_time_zone("Europe/Berlin").dt.strftime("%Y-%m-%d %H:%M %Z")
    names = moves.select(pl.format('"{}" at bus {}, {}', "unit", "bus", time)).to_series()

    def equal(rule: str, found: pl.Expr, expected: pl.Expr | float) -> None:
        both = moves.with_columns(found=found, expected=expected)
        rows.equal(rule, "redispatch", both["found"], both["expected"], names)

    return equal


def _with(moves: pl.DataFrame, **of_units: Floats) -> pl.DataFrame:
    """Each array has a row for each of the market's units, and a column for each period."""
    at = moves["unit_row"].to_numpy(), moves["period"].to_numpy()
    return moves.with_columns(pl.Series(name, it[at]) for name, it in of_units.items())


def _plants(rows: GridRows, moves: pl.DataFrame) -> None:
    dispatch, hours, share = rows.market.dispatch, rows.market.hours, pl.col("share")
    series = {name: dispatch[name] for name in ("mw", "available_mw", "eur_mwh")}
    co2 = np.broadcast_to(dispatch.fact("co2_t_mwh"), dispatch["mw"].shape)
    equal, cost = _checker(rows, _with(moves, **series, co2=co2)), pl.col("eur_mwh")
    equal("redispatch starts from the market", _BEFORE, share * pl.col("mw"))
    most = share * pl.col("available_mw")
    equal("redispatch keeps units within their power", _AFTER, _AFTER.clip(0, most))
    eur = _UP * (cost + rows.keys.surcharge_eur_mwh) - _DOWN * cost * (_ROLE == PLANT)
    equal("redispatch is paid at its rates", pl.col("cost_eur"), eur * hours)
    equal(
        "emissions follow from redispatch", pl.col("co2_t"), (_UP - _DOWN) * pl.col("co2") * hours
    )


def _stores(rows: GridRows, moves: pl.DataFrame) -> None:
    market, storage, hours = rows.market, rows.market.storage, rows.market.hours
    owns = np.all([market.dispatch.fact(it) == storage.fact(it).T for it in UNIT], axis=0) * 1.0
    size = storage["ceiling_mwh"].max(axis=1, keepdims=True) + 1e-12
    size = np.broadcast_to(size, storage["ceiling_mwh"].shape)
    sums = {
        "mw": storage["discharge_mw"] - storage["charge_mw"],
        "least": -storage["max_charge_mw"],
        "most": storage["max_discharge_mw"],
        "lowest": storage["floor_mwh"] - storage["stored_mwh"],
        "highest": storage["ceiling_mwh"] - storage["stored_mwh"],
        "size": size,
        **{name: size * storage.fact(name) for name in ("charge_eur_mwh", "discharge_eur_mwh")},
    }
    equal = _checker(rows, _with(moves, **{name: owns @ it for name, it in sums.items()}))

    def own(column: str) -> pl.Expr:
        return pl.col("share") * pl.col(column)

    cars_may = rows.keys.cars_take_part and rows.totals["cars_take_part"]
    may_move = pl.when(_ROLE == CARS).then(cars_may).otherwise(rows.keys.storage_takes_part)
    equal("only those move that take part", _UP + _DOWN, (_UP + _DOWN) * may_move)
    equal("redispatch starts from the market", _BEFORE, own("mw"))
    within = _AFTER.clip(own("least"), own("most"))
    equal("redispatch keeps units within their power", _AFTER, within)

    charged, discharged = ((it * _AFTER).clip(0) - (it * _BEFORE).clip(0) for it in (-1, 1))
    gain, loss = pl.col("charge_efficiency"), pl.col("discharge_efficiency")
    stock, part, period = pl.col("stock_change_mwh"), [*UNIT, "bus"], pl.col("period")
    summed = ((charged * gain - discharged / loss) * hours).cum_sum().over(part)
    equal("the change of stock follows from redispatch", stock, summed)
    equal(
        "redispatch keeps stocks within their bounds",
        stock,
        stock.clip(own("lowest"), own("highest")),
    )
    length = max(rows.keys.slice_hours * 60 // market.periods.minutes, 1)
    goes_on = (period.shift(-1).over(part) == period + 1).fill_null(False) & (
        (period + 1) % length > 0
    )
    equal("each slice ends with the market's stock", stock, stock * goes_on)

    eur = _UP * STORE_UP_EUR_MWH - _DOWN * (STORE_UP_EUR_MWH * gain * loss - STORE_MARGIN_EUR_MWH)
    running = charged * pl.col("charge_eur_mwh") + discharged * pl.col("discharge_eur_mwh")
    equal(
        "redispatch is paid at its rates",
        pl.col("cost_eur"),
        (eur + running / pl.col("size")) * hours,
    )
    equal("emissions follow from redispatch", pl.col("co2_t"), 0)


def _lost(rows: GridRows, moves: pl.DataFrame) -> None:
    market, equal = rows.market, _checker(rows, moves)
    wrong_way = pl.when(_ROLE == UNSERVED).then(_DOWN).otherwise(_UP)
    equal("unserved load and surplus only relieve their bus", wrong_way, 0)
    eur = (_UP + _DOWN) * market.keys.unserved_eur_mwh * market.hours
    equal("redispatch is paid at its rates", pl.col("cost_eur"), eur)


def check_grid(market: AuditedMarket) -> None:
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
