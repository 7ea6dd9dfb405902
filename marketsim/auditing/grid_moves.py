"""Audit each row of `redispatch.parquet` against its unit's limits, stock and costs."""

from collections.abc import Callable

import numpy as np
import polars as pl

from marketsim.auditing.grid_rows import UNIT, GridRows
from marketsim.schemas.grid import PLANT, RENEWABLE, STORAGE, STORE_MARGIN_EUR_MWH, STORE_UP_EUR_MWH
from marketsim.system.parts import CARS, SURPLUS, UNSERVED
from price_data.arrays import Floats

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
