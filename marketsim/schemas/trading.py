"""The tables of a run folder. `docs/run-folder.md` says what each column means."""

import polars as pl

from marketsim.keys.pools import CAR_KEYS
from marketsim.keys.scenario import Scenario
from marketsim.schemas.columns import Schema, numbers
from price_data.timegrid import TIME

KEYS = ["pool", "strategy"]
_KEYS: Schema = dict.fromkeys(KEYS, pl.String)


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
"""What adds up both over a car's steps and over a step's cars."""
TOTALS = ["cost_eur", "stock_value_eur", *METERED, "initial_kwh", "final_kwh"]
"""Measures that add up over a pool's cars."""
YEARLY_BILL = "bill_eur_per_vehicle_year"
YEARLY = [
    YEARLY_BILL,
    "revenue_eur_per_vehicle_year",
    "gain_over_smart_eur_per_vehicle_year",
    "saving_over_reference_eur_per_vehicle_year",
    "full_cycles_per_year",
    "operating_hours_per_year",
]
"""Measures that are averaged over a pool's cars."""
_MEASURES: Schema = {
    **numbers(*TOTALS, *YEARLY),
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


NOT_IN_1_0 = (YEARLY_BILL, "eur_per_year")
"""Runs that version 1.0.0 stored lack these columns."""


def extra_columns(scenario: Scenario) -> dict[str, Schema]:
    """Those that the two largest tables have only under an option. Fees by place add `charger`."""
    pools = scenario.fleets
    schedule: Schema = {}
    if any(pool.has_surprises for pool in pools):
        schedule["surprise"] = pl.String
    meters = scenario.meters
    if any(it.standby_kw for it in scenario.pools) or any(it.losses == "power" for it in meters):
        schedule["standby_kwh"] = pl.Float64
    if any(pool.departure_trip_factor for pool in pools):
        schedule["shortfall_kwh"] = pl.Float64
    trades = numbers("market_volume_kwh") if scenario.depth.impact_eur_mwh else {}
    return {"schedule": schedule, "trades": trades}


def conform(frame: pl.DataFrame, name: str) -> pl.DataFrame:
    """The frame with the table's columns, in their order and types."""
    return frame.select(pl.col(column).cast(kind) for column, kind in SCHEMAS[name].items())
