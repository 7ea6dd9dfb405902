"""The tables that redispatch adds to a run folder. `docs/redispatch.md` explains the columns."""

import polars as pl

from marketsim.schemas.columns import Schema, numbers, texts
from price_data.timegrid import TIME

PLANT, RENEWABLE, STORAGE = "plant", "renewable", "storage"
"""With cars, unserved load and surplus: the roles that a unit can have in redispatch."""

STORE_UP_EUR_MWH, STORE_MARGIN_EUR_MWH = 5.0, 0.1
"""Kern and Wendlinger (2022, II.F) pay storage 5 €/MWh for feeding in more, and charge it "slightly
less" for feeding in less. Here that is less its losses and this margin, or burning energy would
pay."""


VOLUMES = {
    "plants_up_mwh": (PLANT, "up_mw"),
    "plants_down_mwh": (PLANT, "down_mw"),
    "renewables_up_mwh": (RENEWABLE, "up_mw"),
    "curtailed_mwh": (RENEWABLE, "down_mw"),
    "storage_up_mwh": (STORAGE, "up_mw"),
    "storage_down_mwh": (STORAGE, "down_mw"),
    "cars_up_mwh": ("cars", "up_mw"),
    "cars_down_mwh": ("cars", "down_mw"),
    "unserved_mwh": ("unserved", "up_mw"),
    "surplus_mwh": ("surplus", "down_mw"),
}
"""Columns of `congestion`, and the role and column of `redispatch` that each sums."""


def excess_mw(flow: str) -> pl.Expr:
    """How far a column of `flows` is beyond its limits."""
    mw = pl.col(flow)
    return pl.max_horizontal(mw - pl.col("limit_mw"), -mw - pl.col("back_limit_mw"), 0)


GRID_SCHEMAS: dict[str, Schema] = {
    "congestion": {
        "strategy": pl.String,
        "cars_take_part": pl.Boolean,
        **numbers(*VOLUMES, "market_overload_mwh", "overload_mwh"),
        **numbers("cost_eur", "unserved_eur", "co2_t", "gap_eur"),
    },
    "flows": {
        "time": TIME,
        **texts("strategy", "line"),
        **numbers("market_mw", "final_mw", "limit_mw", "back_limit_mw"),
    },
    "redispatch": {
        "time": TIME,
        **texts("strategy", "bus", "unit", "kind", "role", "zone"),
        **numbers("up_mw", "down_mw", "market_mw", "stock_change_mwh", "cost_eur", "co2_t"),
    },
    "injections": {
        "time": TIME,
        **texts("strategy", "bus"),
        **numbers("load_mw", "market_mw", "final_mw"),
    },
    "buses": {**texts("bus", "zone"), "island": pl.Int64, **numbers("x", "y")},
    "lines": {
        **texts("line", "kind", "bus0", "bus1"),
        **numbers("rating_mw", "reactance", "shift"),
    },
    "placements": {
        **texts("strategy", "zone", "unit", "kind", "bus"),
        **numbers("share", "charge_efficiency", "discharge_efficiency"),
    },
}
