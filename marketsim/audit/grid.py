"""Audit a redispatch: from the market's units to the buses, and from there to the lines."""

from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix, csr_matrix, diags
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from marketsim.audit.evidence import mismatch
from marketsim.audit.system_market import AuditedMarket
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

_TOLERANCE = 1e-4
"""Figures may differ by this many MW, MWh, tonnes or euros, plus 1e-7 of the amount."""
_UNIT = ["zone", "unit", "kind"]
_UP, _DOWN, _BEFORE = pl.col("up_mw"), pl.col("down_mw"), pl.col("market_mw")
_AFTER, _ROLE = _BEFORE + _UP - _DOWN, pl.col("role")
_Equal = Callable[[str, pl.Expr, pl.Expr | float], None]


class _AuditedGrid:
    """One strategy's redispatch. `flows` and `injections` are by line or bus, and period."""

    def __init__(self, market: AuditedMarket) -> None:
        assert market.keys.redispatch
        self.market, self.keys = market, market.keys.redispatch
        tables = {name: market.table(name) for name in GRID_SCHEMAS}
        if not market.is_whole:
            return
        self.buses = tables["buses"]
        self.lines = self._at_bus(self._at_bus(tables["lines"], "bus0", "row0"), "bus1", "row1")
        self.flows = self._arrays("flows", tables["flows"], self.lines["line"])
        self.injections = self._arrays("injections", tables["injections"], self.buses["bus"])
        units = market.units.select(*_UNIT, "role").with_row_index("unit_row")
        self.placements = self._at_bus(tables["placements"]).join(units, _UNIT, how="left")
        periods = market.periods.times().to_frame().with_row_index("period")
        parts = self.placements.drop("strategy", "bus_row")
        self.moves = (
            self._at_bus(tables["redispatch"])
            .join(periods, "time", how="left")
            .join(parts, [*_UNIT, "bus", "role"], how="left")
            .sort("period")
        )
        is_unit = pl.col("role").is_in([UNSERVED, SURPLUS]) | pl.col("unit_row").is_not_null()
        is_placed = pl.col("period").is_not_null() & pl.col("bus_row").is_not_null()
        is_once = pl.struct("time", "bus", *_UNIT).is_unique()
        is_sound = self.moves.select((is_unit & is_placed & is_once).all()).item()
        flaw = "a row is there twice, or has an unknown time or unit"
        market.note_whole("redispatch", is_sound, flaw)
        for name, frame in (("lines", self.lines), ("placements", self.placements)):
            is_sound = not any(frame.null_count().row(0))
            market.note_whole(name, is_sound, "it has an unknown bus or unit")
        cases = tables["congestion"].sort("cars_take_part")
        is_sound = cases["cars_take_part"].to_list() in ([False], [False, True])
        market.note_whole("congestion", is_sound, "a case is missing, or is there twice")
        self.totals = cases.row(-1, named=True) if cases.height else {}

    def equal(
        self, rule: str, table: str, found: ArrayLike, expected: ArrayLike, names: pl.Series
    ) -> None:
        """Note whether all is as expected. `names` label the rows, and any columns are periods."""
        where = self.market.places(lambda row: str(names[row]))
        self.market.note(rule, table, mismatch(rule, found, expected, where, _TOLERANCE, 1e-7))

    def _at_bus(self, frame: pl.DataFrame, bus: str = "bus", row: str = "bus_row") -> pl.DataFrame:
        rows = self.buses.select(pl.col("bus").alias(bus)).with_row_index(row)
        return frame.join(rows, bus, how="left", maintain_order="left")

    def _arrays(self, name: str, frame: pl.DataFrame, keys: pl.Series) -> dict[str, Floats]:
        on, times = [keys.name, "time"], self.market.periods.times()
        wanted = keys.to_frame().join(times.to_frame(), how="cross", maintain_order="left_right")
        rows = wanted.join(frame, on, how="left", maintain_order="left")
        is_sound = rows.height == frame.height == wanted.height and not rows["strategy"].has_nulls()
        flaw = f"it needs one row for each {keys.name} and period"
        self.market.note_whole(name, is_sound, flaw)
        numbers = rows.select(pl.col(pl.Float64)).get_columns() if is_sound else []
        return {column.name: column.to_numpy().reshape(-1, len(times)) for column in numbers}


def check_grid(market: AuditedMarket) -> None:
    """Check one strategy's redispatch, as far as its tables are whole."""
    grid = _AuditedGrid(market)
    if market.is_whole:
        for check in (_check_injections, _check_flows, _check_moves, _check_totals):
            check(grid)


def _check_injections(grid: _AuditedGrid) -> None:
    """Check a bus's injection = Σ share × a unit's feed-in − load, and then + Σ (up − down)."""
    market, placements = grid.market, grid.placements
    mw, load = market.dispatch["mw"], grid.injections["load_mw"]
    unmet = market.in_zones(market.dispatch) @ (mw * market.has_role(UNSERVED, SURPLUS))
    in_zones = market.zones.static("zone") == grid.buses["zone"].to_numpy()
    served = market.zones["demand_mw"] - unmet
    rule = "the buses share the demand that the market serves"
    grid.equal(rule, "injections", in_zones @ load, served, market.zones.keys["zone"])

    entries = placements["bus_row"].to_numpy(), placements["unit_row"].to_numpy()
    shares = csr_matrix((placements["share"].to_numpy(), entries), shape=(len(load), len(mw)))
    is_placed = ~market.has_role(LINK, UNSERVED, SURPLUS)
    whole, units = np.asarray(shares.sum(axis=0)).T * mw, market.units["unit"]
    grid.equal("each unit is placed once", "placements", whole, mw * is_placed, units)
    before, names = grid.injections["market_mw"], grid.buses["bus"]
    grid.equal("a bus injects what its units do", "injections", before, shares @ mw - load, names)
    after, moves = before.copy(), grid.moves
    change = (moves["up_mw"] - moves["down_mw"]).to_numpy()
    np.add.at(after, (moves["bus_row"].to_numpy(), moves["period"].to_numpy()), change)
    rule = "redispatch is all that changes a bus's injection"
    grid.equal(rule, "injections", grid.injections["final_mw"], after, names)


def _check_flows(grid: _AuditedGrid) -> None:
    """Check Σ flows out = injection, flow = (θ0 − θ1 − shift) / reactance, and the limits."""
    lines, names = grid.lines, grid.lines["line"]
    is_ac, index = (lines["kind"] != LINK).to_numpy(), np.arange(lines.height)
    ends = np.concatenate([lines["row0"], lines["row1"]]), np.tile(index, 2)
    leaving = csc_matrix((np.repeat([1.0, -1.0], len(index)), ends), (len(grid.buses), len(index)))
    final, injected = grid.flows["final_mw"], grid.injections["final_mw"]
    rule = "what a bus injects leaves it on its lines"
    grid.equal(rule, "flows", leaving @ final, injected, grid.buses["bus"])
    reactance, shift = (lines[name].to_numpy()[is_ac] for name in ("reactance", "shift"))
    for column in ("market_mw", "final_mw"):
        flows = grid.flows[column]
        net = grid.injections[column] - leaving[:, ~is_ac] @ flows[~is_ac]
        expected = _load_flow(leaving[:, is_ac], reactance, shift, net)
        rule = "flows divide by the lines' reactances"
        grid.equal(rule, "flows", flows[is_ac], expected, names.filter(is_ac))

    forth, back = grid.flows["limit_mw"], grid.flows["back_limit_mw"]
    most = grid.keys.line_limit * lines["rating_mw"].to_numpy()[:, None]
    too_high = np.maximum(np.maximum(forth, back) - most, 0) * is_ac[:, None]
    grid.equal("a line's limit is its share of the rating", "flows", too_high, 0, names)
    # Only the loop flow of a phase shifter can leave a line overloaded.
    is_held = ~is_ac | (not shift.any())
    beyond = _overload_mw(grid, "final_mw") * is_held[:, None]
    grid.equal("lines keep within their limits", "flows", beyond, 0, names)


def _load_flow(leaving: csc_matrix, reactance: Floats, shift: Floats, net_mw: Floats) -> Floats:
    """Return the flows from the buses' angles. An island's buses share its imbalance equally."""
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
        angles = splu((ends @ by_angle).tocsc()).solve(net_mw[is_free])
    except RuntimeError:
        return np.full((len(reactance), net_mw.shape[1]), np.nan)
    return np.asarray(by_angle @ angles + driven)


def _overload_mw(grid: _AuditedGrid, column: str) -> Floats:
    flows = grid.flows
    within = flows[column].clip(-flows["back_limit_mw"], flows["limit_mw"])
    return np.asarray(np.abs(flows[column] - within))


def _check_moves(grid: _AuditedGrid) -> None:
    """Check min(up, down) = 0 for each row of `redispatch`, and then the rules of its role."""
    equal = _checker(grid, grid.moves)
    equal("a unit moves up or down", pl.min_horizontal(_UP, _DOWN), 0)
    _check_plants(grid, grid.moves.filter(_ROLE.is_in([PLANT, RENEWABLE])))
    _check_stores(grid, grid.moves.filter(_ROLE.is_in([STORAGE, CARS])))
    _check_unserved(grid, grid.moves.filter(_ROLE.is_in([UNSERVED, SURPLUS])))


def _check_plants(grid: _AuditedGrid, moves: pl.DataFrame) -> None:
    """Check 0 <= market + up − down <= available, and cost = up × rate up − down × rate down."""
    dispatch, hours, share = grid.market.dispatch, grid.market.hours, pl.col("share")
    series = {name: dispatch[name] for name in ("mw", "available_mw", "eur_mwh")}
    co2 = np.broadcast_to(dispatch.static("co2_t_mwh"), dispatch["mw"].shape)
    equal, cost = _checker(grid, _with_columns(moves, **series, co2=co2)), pl.col("eur_mwh")
    equal("redispatch starts from the market", _BEFORE, share * pl.col("mw"))
    most = share * pl.col("available_mw")
    equal("redispatch keeps units within their power", _AFTER, _AFTER.clip(0, most))
    eur = _UP * (cost + grid.keys.surcharge_eur_mwh) - _DOWN * cost * (_ROLE == PLANT)
    equal("redispatch is paid at its rates", pl.col("cost_eur"), eur * hours)
    co2_t = (_UP - _DOWN) * pl.col("co2") * hours
    equal("emissions follow from redispatch", pl.col("co2_t"), co2_t)


def _check_stores(grid: _AuditedGrid, moves: pl.DataFrame) -> None:
    """Check the power and cost of storage and cars, and their change of stock Δ.

    Δ = Σ (η_charge × added charge − added discharge / η_discharge), and is 0 as a slice ends.
    """
    market, storage, hours = grid.market, grid.market.storage, grid.market.hours
    owns = market.owns_battery().astype(float)
    size = storage["ceiling_mwh"].max(axis=1, keepdims=True) + 1e-12
    size = np.broadcast_to(size, storage["ceiling_mwh"].shape)
    sums = {
        "mw": storage["discharge_mw"] - storage["charge_mw"],
        "least": -storage["max_charge_mw"],
        "most": storage["max_discharge_mw"],
        "lowest": storage["floor_mwh"] - storage["stored_mwh"],
        "highest": storage["ceiling_mwh"] - storage["stored_mwh"],
        "size": size,
        **{name: size * storage.static(name) for name in ("charge_eur_mwh", "discharge_eur_mwh")},
    }
    by_unit = {name: owns @ array for name, array in sums.items()}
    equal = _checker(grid, _with_columns(moves, **by_unit))

    def own(column: str) -> pl.Expr:
        return pl.col("share") * pl.col(column)

    cars_may = grid.keys.cars_take_part and grid.totals["cars_take_part"]
    may_move = pl.when(_ROLE == CARS).then(cars_may).otherwise(grid.keys.storage_takes_part)
    equal("only those move that take part", _UP + _DOWN, (_UP + _DOWN) * may_move)
    equal("redispatch starts from the market", _BEFORE, own("mw"))
    within = _AFTER.clip(own("least"), own("most"))
    equal("redispatch keeps units within their power", _AFTER, within)

    charged, discharged = ((sign * _AFTER).clip(0) - (sign * _BEFORE).clip(0) for sign in (-1, 1))
    efficiency_in, efficiency_out = pl.col("charge_efficiency"), pl.col("discharge_efficiency")
    stock, part, period = pl.col("stock_change_mwh"), [*_UNIT, "bus"], pl.col("period")
    summed = ((charged * efficiency_in - discharged / efficiency_out) * hours).cum_sum().over(part)
    equal("the change of stock follows from redispatch", stock, summed)
    within = stock.clip(own("lowest"), own("highest"))
    equal("redispatch keeps stocks within their bounds", stock, within)
    length = max(grid.keys.slice_hours * 60 // market.periods.minutes, 1)
    has_next = (period.shift(-1).over(part) == period + 1).fill_null(False)
    goes_on = has_next & ((period + 1) % length > 0)
    equal("each slice ends with the market's stock", stock, stock * goes_on)

    down_eur_mwh = STORE_UP_EUR_MWH * efficiency_in * efficiency_out - STORE_MARGIN_EUR_MWH
    running = charged * pl.col("charge_eur_mwh") + discharged * pl.col("discharge_eur_mwh")
    eur = _UP * STORE_UP_EUR_MWH - _DOWN * down_eur_mwh + running / pl.col("size")
    equal("redispatch is paid at its rates", pl.col("cost_eur"), eur * hours)
    equal("emissions follow from redispatch", pl.col("co2_t"), 0)


def _check_unserved(grid: _AuditedGrid, moves: pl.DataFrame) -> None:
    """Check that unserved load only goes up and surplus only down, at `unserved_eur_mwh`."""
    market, equal = grid.market, _checker(grid, moves)
    wrong_way = pl.when(_ROLE == UNSERVED).then(_DOWN).otherwise(_UP)
    equal("unserved load and surplus only relieve their bus", wrong_way, 0)
    eur = (_UP + _DOWN) * market.keys.unserved_eur_mwh * market.hours
    equal("redispatch is paid at its rates", pl.col("cost_eur"), eur)


def _check_totals(grid: _AuditedGrid) -> None:
    """Check each figure of `congestion` = its sum over `redispatch` or `flows`."""
    moves, hours = grid.moves, grid.market.hours
    is_lost = pl.col("role").is_in([UNSERVED, SURPLUS])
    expected = {
        **{
            name: float(moves.filter(role=role)[column].sum()) * hours
            for name, (role, column) in VOLUMES.items()
        },
        "market_overload_mwh": _overload_mw(grid, "market_mw").sum() * hours,
        "overload_mwh": _overload_mw(grid, "final_mw").sum() * hours,
        "cost_eur": moves.filter(~is_lost)["cost_eur"].sum(),
        "unserved_eur": moves.filter(is_lost)["cost_eur"].sum(),
        "co2_t": moves["co2_t"].sum(),
    }
    found = np.array([grid.totals[name] for name in expected])
    rule, sums = "congestion sums up the redispatch", np.array(list(expected.values()), float)
    grid.equal(rule, "congestion", found, sums, pl.Series(list(expected)))


def _checker(grid: _AuditedGrid, moves: pl.DataFrame) -> _Equal:
    time = pl.col("time").dt.convert_time_zone("Europe/Berlin").dt.strftime("%Y-%m-%d %H:%M %Z")
    names = moves.select(pl.format('"{}" at bus {}, {}', "unit", "bus", time)).to_series()

    def equal(rule: str, found: pl.Expr, expected: pl.Expr | float) -> None:
        both = moves.with_columns(found=found, expected=expected)
        grid.equal(rule, "redispatch", both["found"], both["expected"], names)

    return equal


def _with_columns(moves: pl.DataFrame, **of_units: Floats) -> pl.DataFrame:
    """Add a column to the moves from each array, which is by the market's unit and period."""
    index = moves["unit_row"].to_numpy(), moves["period"].to_numpy()
    return moves.with_columns(pl.Series(name, array[index]) for name, array in of_units.items())
