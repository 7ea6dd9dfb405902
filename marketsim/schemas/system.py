"""The tables of a system's run folder. `docs/system.md` says what each column means."""

import polars as pl

from marketsim.schemas.columns import Schema, numbers, texts
from marketsim.schemas.grid import GRID_SCHEMAS
from marketsim.schemas.trading import SCHEMAS, YEARLY_BILL
from price_data.timegrid import TIME

UNIT = ["strategy", "zone", "unit", "kind"]
"""These tell one unit from all others."""
POOL_MEASURES = (
    *("weight", "smart_cars", "bidirectional_cars", "cost_eur", "energy_eur", "stock_value_eur"),
    *("import_kwh", "export_kwh", "driving_kwh", "public_kwh", "shortfall_kwh"),
    *(YEARLY_BILL, "revenue_eur_per_vehicle_year", "gain_over_smart_eur_per_vehicle_year"),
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
        **texts("pool", "strategy"),
        "vehicles": pl.Int64,
        **numbers(*POOL_MEASURES, *SYSTEM_MEASURES),
        "extrapolated": pl.Boolean,
        "synthetic_inputs": pl.String,
    },
    "ledger": SCHEMAS["ledger"],
    "prices": {**SCHEMAS["prices"], "strategy": pl.String},
    "zones": {
        "time": TIME,
        **texts("strategy", "zone"),
        **numbers("demand_mw", "cars_mw", "residual_mw", "curtailed_mw", "unserved_mw"),
    },
    "dispatch": {
        "time": TIME,
        **texts(*UNIT),
        **numbers("mw", "co2_t", "cost_eur", "available_mw", "online_mw", "eur_mwh"),
    },
    "units": {
        **texts(*UNIT, "role"),
        **numbers("mw", "built_mw", "investment_eur", "mwh", "co2_t", "cost_eur", "revenue_eur"),
        **numbers("co2_t_mwh", "min_load", "start_eur_mw", "part_load_eur_mwh", "start_hours"),
    },
    "storage": {
        "time": TIME,
        **texts(*UNIT, "battery"),
        **numbers("charge_mw", "discharge_mw", "stored_mwh", "drain_mwh", "value_eur_mwh"),
        **numbers("max_charge_mw", "max_discharge_mw", "floor_mwh", "ceiling_mwh"),
        "held_one_way": pl.Boolean,
    },
    "stores": {
        **texts(*UNIT, "battery"),
        **numbers("start_mwh", "charge_efficiency", "discharge_efficiency"),
        **numbers("charge_eur_mwh", "discharge_eur_mwh"),
    },
}
SYSTEM_SCHEMAS = MARKET_SCHEMAS | GRID_SCHEMAS
