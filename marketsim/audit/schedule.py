"""Read each car's steps, have them audited, and check what they add up to."""

import numpy as np
import polars as pl

from marketsim.audit.cars import (
    CLASSES,
    AuditedCars,
    check_battery,
    check_cycles,
    check_floors,
    count_cycles,
)
from marketsim.audit.evidence import TOLERANCE, AuditedPool, numbers
from marketsim.audit.money import cars_fees_eur
from marketsim.audit.trades import Products, half_spread_eur_mwh
from marketsim.audit.yearly import check_yearly_stock, yearly_cycles, yearly_hours
from marketsim.runs.reading import read_run_table
from marketsim.runs.schemas import METERED, extra_columns
from price_data.arrays import Floats, Ints
from price_data.calendar.gates import Calendar

_WHOLE = "each car has one full row for each step"
_ROWS_AT_ONCE = 2_000_000
_SUMS = [*METERED, "depth_wear_eur"]
_NOTICED_KWH = 1e-3


def first_plans(calendar: Calendar) -> Ints:
    """For each step, where the first plan that saw it began."""
    began, seen = np.zeros(calendar.grid.steps, int), 0
    for gate in calendar.gates():
        if gate.spans:
            began[seen : gate.spans[-1].stop] = gate.spans[0].first
            seen = gate.spans[-1].stop
    return began


def check_schedule(
    case: AuditedPool, first_plan: Ints, markets: dict[str, Products]
) -> Floats | None:
    """Returns the real cars that are plugged in at each step, if the run kept all schedules."""
    grid, vehicles = case.calendar.grid, case.rows("vehicles")
    wanted = case.scenario.output.cars_kept(vehicles.height)
    case.findings.cars += vehicles.height
    case.findings.cars_by_step += wanted
    if not wanted:
        return None
    at_start = read_run_table(
        case.results.folder, "schedule", case.selector, pl.col("time") == grid.origin
    )
    kept = vehicles.join(at_start, "vehicle", "semi")
    if not case.require(_WHOLE, "schedule", kept.height == wanted):
        return None
    pool_sums, cycles = np.zeros((len(_SUMS) + 1, grid.steps)), np.zeros((2, CLASSES))
    plugged = np.zeros(grid.steps)
    for batch in kept.iter_slices(max(_ROWS_AT_ONCE // grid.steps, 1)):
        rows = _read_cars(case, batch["vehicle"].to_list())
        if rows is None:
            return None
        cars = AuditedCars(case, batch, rows)
        check_battery(cars)
        check_floors(cars, first_plan)
        _check_costs(cars, markets)
        check_yearly_stock(cars, markets)
        pool_sums += _check_totals(cars)
        cycles += count_cycles(cars)
        plugged += batch["weight"].to_numpy() @ cars.plugged
    if kept.height == vehicles.height:
        columns = [*_SUMS, "stored_kwh"]
        case.equal(
            "the pool's delivery is the sum over its cars",
            "delivery",
            numbers(case.delivery, columns),
            pool_sums,
            lambda column, step: f"{columns[column]} at {grid.label(step)}",
        )
    check_cycles(case, cycles if kept.height == vehicles.height else None)
    return plugged if kept.height == vehicles.height else None


def _read_cars(case: AuditedPool, names: list[str]) -> pl.DataFrame | None:
    """The cars' rows by car and step, or None if they are not one for each."""
    grid = case.calendar.grid
    rows = read_run_table(
        case.results.folder, "schedule", case.selector, pl.col("vehicle").is_in(names)
    )
    rows = rows.drop("pool", "strategy").with_columns(pl.col("vehicle").cast(pl.Enum(names)))
    rows = rows.sort("vehicle", "time")
    times = np.tile(grid.microseconds(np.arange(grid.steps)), len(names))
    is_whole = (
        not any(rows.null_count().row(0))
        and set(extra_columns(case.scenario)["schedule"]) <= set(rows.columns)
        and np.array_equal(rows["time"].dt.epoch("us").to_numpy(), times)
        and np.array_equal(rows["vehicle"].to_physical(), np.arange(len(times)) // grid.steps)
    )
    return rows if case.require(_WHOLE, "schedule", is_whole) else None


def _check_costs(cars: AuditedCars, markets: dict[str, Products]) -> None:
    """With one market, and nothing billed on the pool's net order, its steps show a car's cost."""
    case, ((name, market), *others) = cars.case, markets.items()
    scenario = case.scenario
    on_net_order = scenario.depth.impact_eur_mwh or scenario.trading.lot_mw
    if case.home or others or on_net_order or half_spread_eur_mwh(case, name):
        return
    if case.pool.has_surprises or case.delivery["imbalance_kwh"].abs().sum():
        return
    if (fees_eur := cars_fees_eur(case, cars.vehicles, cars.rows)) is not None:
        cost = cars.grid @ market.eur_mwh / 1000 + fees_eur + cars.depth_wear_eur.sum(axis=1)
        rule = "a car's cost follows from its steps"
        case.equal(rule, "vehicles", cars.vehicles["cost_eur"], cost, cars.name)


def _check_totals(cars: AuditedCars) -> Floats:
    """Hold the cars' rows in `vehicles` against their steps, and return the pool's steps."""
    case, lacks = cars.case, cars.on_leaving - cars.stored
    shortfall = lacks * (cars.leaves & (lacks > TOLERANCE / 10))
    flows = [cars.grid.clip(0), (-cars.grid).clip(0), cars.driving, cars.public]
    parts = [*flows, shortfall, cars.leaves, shortfall > _NOTICED_KWH, cars.standby]
    expected = {name: part.sum(axis=1) for name, part in zip(_SUMS, parts, strict=False)}
    expected["final_kwh"] = cars.stored[:, -1]
    expected["operating_hours_per_year"] = yearly_hours(cars)
    if case.home:
        gained_kwh = (cars.charged + cars.public).sum(axis=1)
        expected["full_cycles_per_year"] = yearly_cycles(case, cars.vehicles, gained_kwh)
    columns = list(expected)
    case.equal(
        "a car's totals are the sums over its steps",
        "vehicles",
        numbers(cars.vehicles, columns),
        list(expected.values()),
        lambda column, row: f"{columns[column]} of {cars.name(row)}",
    )
    weights = cars.vehicles["weight"].to_numpy()
    return np.array([weights @ part for part in (*parts, cars.depth_wear_eur, cars.stored)])
