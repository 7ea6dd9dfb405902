"""The tables of a system's run folder. `docs/system.md` says what each column means."""

import polars as pl

from marketsim.schemas.grid import GRID_SCHEMAS
from marketsim.schemas.trading import SCHEMAS, Schema
from price_data.timegrid import TIME


def _numbers(*names: str) -> Schema:
    return dict.fromkeys(names, pl.Float64)


def _texts(*names: str) -> Schema:
    return dict.fromkeys(names, pl.String)


UNIT = ["strategy", "zone", "unit", "kind"]
"""These tell one unit from all others."""
POOL_MEASURES = (
    *("weight", "smart_cars", "bidirectional_cars", "cost_eur", "energy_eur", "stock_value_eur"),
    *("import_kwh", "export_kwh", "driving_kwh", "public_kwh", "shortfall_kwh"),
    *("revenue_eur_per_vehicle_year", "gain_over_smart_eur_per_vehicle_year"),
    *("full_cycles_per_year", "operating_hours_per_year"),
)
SYSTEM_MEASURES = (
    *("system_cost_eur", "investment_eur", "co2_t", "co2_eur_t", "mean_price_eur_mwh"),
    *("daily_spread_eur_mwh", "price_std_eur_mwh", "peak_load_mw", "peak_residual_mw"),
    *("curtailed_mwh", "unserved_mwh"),
)
"""These are the same in all rows of a strategy."""

MARKET_SCHEMAS: dict[str, Schema] = {
    "summary": {
        **_texts("pool", "strategy"),
        "vehicles": pl.Int64,
        **_numbers(*POOL_MEASURES, *SYSTEM_MEASURES),
        "extrapolated": pl.Boolean,
        "synthetic_inputs": pl.String,
    },
    "prices": {**SCHEMAS["prices"], "strategy": pl.String},
    "zones": {
        "time": TIME,
        **_texts("strategy", "zone"),
        **_numbers("demand_mw", "cars_mw", "residual_mw", "curtailed_mw", "unserved_mw"),
    },
    "dispatch": {
        "time": TIME,
        **_texts(*UNIT),
        **_numbers("mw", "co2_t", "cost_eur", "available_mw", "online_mw", "eur_mwh"),
    },
    "units": {
        **_texts(*UNIT, "role"),
        **_numbers("mw", "built_mw", "investment_eur", "mwh", "co2_t", "cost_eur", "revenue_eur"),
        **_numbers("co2_t_mwh", "min_load", "start_eur_mw", "part_load_eur_mwh", "start_hours"),
    },
    "storage": {
        "time": TIME,
        **_texts(*UNIT, "battery"),
        **_numbers("charge_mw", "discharge_mw", "stored_mwh", "drain_mwh", "value_eur_mwh"),
        **_numbers("max_charge_mw", "max_discharge_mw", "floor_mwh", "ceiling_mwh"),
        "held_one_way": pl.Boolean,
    },
    "stores": {
        **_texts(*UNIT, "battery"),
        **_numbers("start_mwh", "charge_efficiency", "discharge_efficiency"),
        **_numbers("charge_eur_mwh", "discharge_eur_mwh"),
    },
}
SYSTEM_SCHEMAS = MARKET_SCHEMAS | GRID_SCHEMAS
