"""Audit the measures in `vehicles` and `summary`."""

import numpy as np
import polars as pl

from marketsim.auditing.evidence import TOLERANCE, Case, numbers
from marketsim.tables import TOTALS, YEARLY

_FLOWS = ["import_kwh", "export_kwh", "driving_kwh", "public_kwh"]
_REFERENCES = {
    "unmanaged": "revenue_eur_per_vehicle_year",
    "smart": "gain_over_smart_eur_per_vehicle_year",
}


def check_totals(case: Case) -> None:
    _check_cars(case)
    _check_pool(case)
    _check_pool_limits(case)
    _check_revenue(case)


def _check_cars(case: Case) -> None:
    vehicles, car, scenario = case.rows("vehicles"), case.pool.vehicle, case.scenario
    bought, sold, driving, public, final = numbers(vehicles, [*_FLOWS, "final_kwh"])
    initial = np.full(vehicles.height, case.pool.initial_soc * car.capacity_kwh)
    rate = scenario.trading.end_value_eur_mwh
    if rate is None:
        by_market = case.calendar.first_market_steps().items()
        total = sum(case.prices[market.series][steps].sum() for market, steps in by_market)
        mean = float(total) / case.calendar.grid.steps
        rate = (mean + scenario.fees.purchase_eur_mwh) / car.charge_efficiency
    stored = bought * car.charge_efficiency + public
    expected = {
        "initial_kwh": initial,
        "final_kwh": initial + stored - sold / car.discharge_efficiency - driving,
        "stock_value_eur": (final - initial) * rate / 1000,
        "full_cycles_per_year": stored / car.capacity_kwh / case.calendar.grid.years,
    }
    columns = list(expected)
    case.equal(
        "a car's stock, its value and its cycles follow from its totals",
        "vehicles",
        numbers(vehicles, columns),
        list(expected.values()),
        lambda column, row: f'{columns[column]} of vehicle "{vehicles["vehicle"][row]}"',
    )


def _check_pool(case: Case) -> None:
    vehicles, summary, car = case.rows("vehicles"), case.rows("summary"), case.pool.vehicle
    weights = vehicles["weight"].to_numpy()
    columns = ["vehicles", "weight", *TOTALS, *YEARLY]
    sums, means = numbers(vehicles, TOTALS) @ weights, numbers(vehicles, YEARLY) @ weights
    case.equal(
        "the pool's totals are the sums over its cars",
        "summary",
        numbers(summary, columns)[:, 0],
        [vehicles.height, weights.sum(), *sums, *(means / weights.sum())],
        lambda column: columns[column],
    )

    delivery, flows = case.delivery, [*_FLOWS, "shortfall_kwh"]
    case.equal(
        "the pool's totals are the sums over its steps",
        "delivery",
        numbers(delivery, flows).sum(axis=1),
        numbers(summary, flows)[:, 0],
        lambda column: flows[column],
    )
    bought, sold, driving, public, stored = numbers(delivery, [*_FLOWS, "stored_kwh"])
    before = np.append(summary["initial_kwh"].item(), stored[:-1])
    expected = before + bought * car.charge_efficiency - sold / car.discharge_efficiency
    label = case.calendar.grid.label
    case.equal("energy balance", "delivery", stored, expected - driving + public, label)


def _check_pool_limits(case: Case) -> None:
    """These hold for cars whose schedule was not kept, too."""
    limits, cars = case.limits_kwh, case.rows("summary")["weight"].item()
    columns = list(limits)
    per_car = numbers(case.delivery, columns) / cars
    case.require(
        "the pool stays within its cars' limits",
        "delivery",
        (per_car >= -TOLERANCE) & (per_car <= np.array([*limits.values()])[:, None] + TOLERANCE),
        lambda column, step: f"{columns[column]} at {case.calendar.grid.label(step)}",
    )


def _check_revenue(case: Case) -> None:
    rule = "revenue and gain are what the strategy saves against its reference"
    years, summary = case.calendar.grid.years, case.rows("summary")
    net = pl.col("cost_eur") - pl.col("stock_value_eur")
    vehicles = case.rows("vehicles").with_columns(net=net)
    for reference, column in _REFERENCES.items():
        theirs = (pl.col("pool") == case.pool.name) & (pl.col("strategy") == reference)
        saved = case.results.bill.filter(theirs)["eur"].sum() - summary.select(net).item()
        found = summary[column] * summary["weight"] * years
        case.equal(rule, "summary", found, saved, lambda _, column=column: column)
        both = vehicles.join(
            case.results.vehicles.filter(theirs).select("vehicle", base=net), "vehicle"
        )
        case.equal(
            rule,
            "vehicles",
            both[column] * years,
            both["base"] - both["net"],
            lambda row, both=both: f'vehicle "{both["vehicle"][row]}"',
        )
