"""The tables of a run folder, with their columns and types.

`SCHEMAS` has those of a trading run, and `SYSTEM_SCHEMAS` those of a power system's run.
`docs/reference/run-folder.md` says what each column means.
"""

import polars as pl

from marketsim.runs.measures import (
    ADJUSTED_CO2,
    AVAILABILITY,
    CO2,
    ERRORS,
    GAIN,
    MARKET_SHARE,
    PLUGGED_HOURS,
    RESERVE_MW,
    REVENUE,
    SAVING,
    YEARLY_BILL,
)
from marketsim.scenario.pools import CAR_KEYS
from marketsim.scenario.scenario import Scenario
from marketsim.system.parts import VOLUMES
from price_data.time_units import TIME

Schema = dict[str, pl.DataType | type[pl.DataType]]


def numbers(*names: str) -> Schema:
    return dict.fromkeys(names, pl.Float64)


def texts(*names: str) -> Schema:
    return dict.fromkeys(names, pl.String)


KEYS = ["pool", "strategy"]
"""The columns that say whose a row is."""
_KEYS = texts(*KEYS)


METERED = [
    "import_kwh",
    "export_kwh",
    "driving_kwh",
    "public_kwh",
    "shortfall_kwh",
    "departures",
    "short_departures",
    "standby_kwh",
]
"""Readings that add up both over a car's steps and over a step's cars."""
TOTALS = ["cost_eur", "stock_value_eur", *METERED, "initial_kwh", "final_kwh"]
"""Measures that add up over a pool's cars."""
REPAIRED = "repaired_kwh"
"""This measure adds up over cars too. Only a user's own strategy makes it other than 0."""
YEARLY = [
    YEARLY_BILL,
    REVENUE,
    GAIN,
    SAVING,
    "full_cycles_per_year",
    "operating_hours_per_year",
    PLUGGED_HOURS,
]
"""Measures that are averaged over a pool's cars."""
_MEASURES: Schema = {
    **numbers(*TOTALS, *YEARLY, REPAIRED),
    "extrapolated": pl.Boolean,
    "synthetic_inputs": pl.String,
}
METER_MEASURES: Schema = numbers(
    "revenue_eur_per_year",
    "self_consumption",
    "self_sufficiency",
    "peak_kw",
    "meter_import_kwh",
    "meter_export_kwh",
)
"""The summary has these too if the run has a home or site. They are empty for a pool."""
SAMPLING_ERRORS: Schema = numbers(*ERRORS.values())
"""The summary has these too, unless version 1.0.0 stored it. They may be empty."""
RESERVE_MEASURES: Schema = numbers(RESERVE_MW, AVAILABILITY, MARKET_SHARE)
"""The summary has these too if the run has reserve markets."""
CO2_MEASURES: Schema = numbers(CO2, ADJUSTED_CO2)
"""The summary has these too if the scenario has `[co2]`."""

SCHEMAS: dict[str, Schema] = {
    "summary": {**_KEYS, "vehicles": pl.Int64, **numbers("weight"), **_MEASURES},
    "vehicles": {
        **_KEYS,
        "vehicle": pl.String,
        **numbers("weight"),
        **_MEASURES,
        **numbers(*CAR_KEYS),
    },
    "bill": {**_KEYS, "item": pl.String, **numbers("eur", "eur_per_year")},
    "ledger": {"time": TIME, **_KEYS, "component": pl.String, **numbers("eur")},
    "trades": {
        "gate": TIME,
        "market": pl.String,
        "time": TIME,
        "minutes": pl.Int64,
        **_KEYS,
        **numbers("volume_kwh", "price_eur_mwh", "countertrade_kwh"),
        "price_origin": pl.String,
    },
    "delivery": {
        "time": TIME,
        **_KEYS,
        **numbers(*METERED, "depth_wear_eur", "stored_kwh", "imbalance_kwh"),
    },
    "schedule": {
        "time": TIME,
        **_KEYS,
        "vehicle": pl.String,
        "plugged": pl.Boolean,
        "leaves": pl.Boolean,
        **numbers("grid_kwh", "driving_kwh", "public_kwh", "stored_kwh"),
    },
    "meters": {
        "time": TIME,
        **_KEYS,
        "meter": pl.String,
        **numbers("import_kwh", "export_kwh", "load_kwh", "solar_kwh", "curtailed_kwh"),
        **numbers("cars_kwh", "standby_kwh", "battery_kwh", "battery_stored_kwh"),
        **numbers("heat_pump_kwh", "heating_rod_kwh", "heat_kwh", "heat_stored_kwh", "cop"),
    },
    "cycles": {**_KEYS, **numbers("depth", "cycles_per_year", "life_used_per_year")},
    "prices": {
        "time": TIME,
        "minutes": pl.Int64,
        "zone": pl.String,
        "market": pl.String,
        **numbers("price"),
        "origin": pl.String,
    },
}


OPTIONAL_SCHEMAS: dict[str, Schema] = {
    "plans": {"gate": TIME, "time": TIME, **_KEYS, **numbers("planned_kwh", "position_kwh")},
    "reserves": {
        "gate": TIME,
        "market": pl.String,
        "time": TIME,
        "minutes": pl.Int64,
        **_KEYS,
        **numbers("mw", "price_eur_mw_h"),
    },
    "reserve_delivery": {
        "time": TIME,
        "market": pl.String,
        **_KEYS,
        **numbers("mw", "backed_mw", "up_kwh", "down_kwh"),
    },
    "reserve_prices": {
        "time": TIME,
        "market": pl.String,
        **numbers("price_eur_mw_h", "up_share", "down_share", "up_eur_mwh", "down_eur_mwh"),
    },
    "decisions": {
        "time": TIME,
        **_KEYS,
        "vehicle": pl.String,
        **numbers("departure_soc"),
        "plugs_in": pl.Boolean,
        "takes_part": pl.Boolean,
    },
    "co2": {"time": TIME, **numbers("co2_g_kwh")},
    "trade_prices": {"traded": TIME, "time": TIME, **numbers("price")},
}
"""A trading run has these tables only if `optional_tables` in its `run.json` names them."""
LIMITS: Schema = numbers("ordered_kwh", "limited_kwh", "limit_eur_mwh")
"""`trades` has these columns too if an order of the run may have stayed unfilled."""

WATER = ("inflow_mwh", "spill_mwh")
_LATER_OF_UNITS = ("built_charge_mw", "built_mwh", "retired_mw", "smart_cars", "bidirectional_cars")
NOT_IN_1_0 = (YEARLY_BILL, "eur_per_year", REPAIRED, PLUGGED_HOURS, *WATER, *_LATER_OF_UNITS)
"""Runs that version 1.0.0 stored lack these columns."""


UNIT = ["strategy", "zone", "unit", "kind"]
"""The columns that together identify a unit of a power system."""
POOL_MEASURES = (
    *("weight", "smart_cars", "bidirectional_cars", "cost_eur", "energy_eur", "stock_value_eur"),
    *("import_kwh", "export_kwh", "driving_kwh", "public_kwh", "shortfall_kwh", REPAIRED),
    *(YEARLY_BILL, REVENUE, GAIN),
    *("full_cycles_per_year", "operating_hours_per_year"),
)
SYSTEM_MEASURES = (
    *("system_cost_eur", "investment_eur", "co2_t", "co2_eur_t", "mean_price_eur_mwh"),
    *("daily_spread_eur_mwh", "price_std_eur_mwh", "peak_load_mw", "peak_residual_mw"),
    *("curtailed_mwh", "unserved_mwh"),
)
"""Measures of the whole system, which are the same in all rows of a strategy."""

MARKET_SCHEMAS: dict[str, Schema] = {
    "summary": {
        **_KEYS,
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
        **numbers(*_LATER_OF_UNITS),
    },
    "storage": {
        "time": TIME,
        **texts(*UNIT, "battery"),
        **numbers("charge_mw", "discharge_mw", "stored_mwh", "drain_mwh", "value_eur_mwh"),
        **numbers("max_charge_mw", "max_discharge_mw", "floor_mwh", "ceiling_mwh"),
        "held_one_way": pl.Boolean,
        **numbers(*WATER),
    },
    "stores": {
        **texts(*UNIT, "battery"),
        **numbers("start_mwh", "charge_efficiency", "discharge_efficiency"),
        **numbers("charge_eur_mwh", "discharge_eur_mwh"),
    },
}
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
"""Redispatch fills these tables. Without it they are empty."""
SYSTEM_SCHEMAS = MARKET_SCHEMAS | GRID_SCHEMAS


def extra_columns(scenario: Scenario) -> dict[str, Schema]:
    """Return the columns that a scenario's options add to `schedule` and `trades`.

    The recorder also adds `charger` where fees differ by place.
    """
    pools = scenario.fleets
    schedule: Schema = {}
    if any(pool.has_surprises for pool in pools):
        schedule["surprise"] = pl.String
    meters = scenario.meters
    in_chargers = (it.losses == "power" or (it.standby_kw and it.standby_sleeps) for it in meters)
    in_batteries = (it.self_discharge_per_hour for it in meters)
    if any(it.standby_kw for it in scenario.pools) or any(in_chargers) or any(in_batteries):
        schedule["standby_kwh"] = pl.Float64
    if any(pool.departure_trip_factor for pool in pools):
        schedule["shortfall_kwh"] = pl.Float64
    if scenario.has_activation:
        schedule["activated_kwh"] = pl.Float64
    trades = numbers("market_volume_kwh") if scenario.depth.impact_eur_mwh else {}
    return {"schedule": schedule, "trades": trades}


def conform(frame: pl.DataFrame, schema: Schema) -> pl.DataFrame:
    """Return the frame with the schema's columns, in their order and types."""
    return frame.select(pl.col(column).cast(kind) for column, kind in schema.items())
