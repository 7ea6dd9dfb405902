"""Read each car's steps, have them audited, and check what they add up to."""

import numpy as np
import polars as pl

from marketsim.audit.backing import Backing
from marketsim.audit.cars import (
    DEPTH_CLASSES,
    AuditedCars,
    check_battery,
    check_cycles,
    check_floors,
    count_cycles,
)
from marketsim.audit.evidence import RESERVE_SHARES, TOLERANCE, AuditedPool, numbers
from marketsim.audit.money import cars_fees_eur
from marketsim.audit.trades import Products, half_spread_eur_mwh
from marketsim.audit.yearly import check_yearly_stock, yearly_cycles, yearly_hours
from marketsim.runs.measures import PLUGGED_HOURS
from marketsim.runs.schemas import METERED, extra_columns
from price_data.arrays import Floats, Ints
from price_data.calendar.gates import Calendar
from price_data.time_units import STEP_HOURS

_WHOLE = "each car has one full row for each step"
_ROWS_AT_ONCE = 2_000_000
_SUMS = [*METERED, "depth_wear_eur"]
_NOTICED_KWH = 1e-3


def first_plans(calendar: Calendar) -> Ints:
    """Return for each step the step at which the first plan that saw it began."""
    began, seen = np.zeros(calendar.grid.steps, int), 0
    for gate in calendar.gates():
        if gate.spans:
            began[seen : gate.spans[-1].stop] = gate.spans[0].first
            seen = gate.spans[-1].stop
    return began


def check_schedule(
    pool: AuditedPool, first_plan: Ints, markets: dict[str, Products], backing: Backing | None
) -> Floats | None:
    """Check each kept car, and that delivery = Σ weight × a car's step.

    Return the real cars that are plugged in at each step, or None unless all schedules were kept.
    """
    grid, vehicles = pool.grid, pool.rows("vehicles")
    wanted = pool.scenario.output.cars_kept(vehicles.height)
    pool.findings.cars += vehicles.height
    pool.findings.cars_by_step += wanted
    if not wanted:
        return None
    kept = vehicles
    if wanted < vehicles.height:
        kept = vehicles.join(pool.schedule(pl.col("time") == grid.origin), "vehicle", "semi")
    if not pool.require(_WHOLE, "schedule", kept.height == wanted):
        return None
    pool_sums, cycles = np.zeros((len(_SUMS) + 1, grid.steps)), np.zeros((2, DEPTH_CLASSES))
    plugged = np.zeros(grid.steps)
    for batch in kept.iter_slices(max(_ROWS_AT_ONCE // grid.steps, 1)):
        rows = _read_cars(pool, batch["vehicle"].to_list())
        if rows is None:
            return None
        cars = AuditedCars(pool, batch, rows)
        check_battery(cars)
        check_floors(cars, first_plan)
        _check_costs(cars, markets)
        check_yearly_stock(cars, markets)
        if backing:
            backing.add(cars)
        pool_sums += _check_totals(cars)
        cycles += count_cycles(cars)
        plugged += batch["weight"].to_numpy() @ cars.plugged
    if kept.height != vehicles.height:
        check_cycles(pool, None)
        return None
    rule, columns = "the pool's delivery is the sum over its cars", [*_SUMS, "stored_kwh"]
    found = numbers(pool.delivery, columns)
    pool.equal(rule, "delivery", found, pool_sums, pool.column_at(columns))
    check_cycles(pool, cycles)
    return plugged


def _read_cars(pool: AuditedPool, names: list[str]) -> pl.DataFrame | None:
    """Return the cars' rows by car and step, or None unless there is exactly one for each."""
    grid, rows = pool.grid, pool.schedule(pl.col("vehicle").is_in(names))
    rows = rows.drop("pool", "strategy").with_columns(pl.col("vehicle").cast(pl.Enum(names)))
    rows = rows.sort("vehicle", "time")
    times = np.tile(grid.microseconds(np.arange(grid.steps)), len(names))
    is_whole = (
        not any(rows.null_count().row(0))
        and set(extra_columns(pool.scenario)["schedule"]) <= set(rows.columns)
        and np.array_equal(rows["time"].dt.epoch("us").to_numpy(), times)
        and np.array_equal(rows["vehicle"].to_physical(), np.arange(len(times)) // grid.steps)
    )
    return rows if pool.require(_WHOLE, "schedule", is_whole) else None


def _check_costs(cars: AuditedCars, markets: dict[str, Products]) -> None:
    """Check a car's cost = Σ energy × price + fees + wear.

    Its steps show that only if each has one price, and nothing is billed on the pool's net order.
    """
    pool, ((name, market), *others) = cars.pool, markets.items()
    scenario = pool.scenario
    on_net_order = scenario.depth.impact_eur_mwh or scenario.trading.lot_mw or pool.mechanisms
    if pool.home or others or market.retrades or on_net_order or half_spread_eur_mwh(pool, name):
        return
    if pool.keys.has_surprises or pool.delivery["imbalance_kwh"].abs().sum():
        return
    if pool.rows("reserves").height:
        pool.findings.cannot_check(RESERVE_SHARES)
        return
    if (fees_eur := cars_fees_eur(pool, cars.vehicles, cars.rows)) is not None:
        cost = cars.grid_kwh @ market.eur_mwh / 1000 + fees_eur + cars.depth_wear_eur.sum(axis=1)
        rule = "a car's cost follows from its steps"
        pool.equal(rule, "vehicles", cars.vehicles["cost_eur"], cost, cars.name)


def _check_totals(cars: AuditedCars) -> Floats:
    """Check a car's totals = Σ its steps, and return the weighted sums over the cars by step."""
    pool, lacks = cars.pool, cars.departure_floor - cars.stored
    shortfall = lacks * (cars.leaves & (lacks > TOLERANCE / 10))
    flows = [cars.grid_kwh.clip(0), (-cars.grid_kwh).clip(0), cars.driving, cars.public]
    parts = [*flows, shortfall, cars.leaves, shortfall > _NOTICED_KWH, cars.standby]
    expected = {name: part.sum(axis=1) for name, part in zip(_SUMS, parts, strict=False)}
    expected["final_kwh"] = cars.stored[:, -1]
    expected["operating_hours_per_year"] = yearly_hours(cars)
    if PLUGGED_HOURS in cars.vehicles:
        expected[PLUGGED_HOURS] = cars.plugged.sum(axis=1) * STEP_HOURS / pool.grid.years
    if pool.home or pool.keys.standby_sleeps:
        gained_kwh = (cars.charged + cars.public).sum(axis=1)
        expected["full_cycles_per_year"] = yearly_cycles(pool, cars.vehicles, gained_kwh)
    pool.equal_by_car("a car's totals are the sums over its steps", cars.vehicles, expected)
    weights = cars.vehicles["weight"].to_numpy()
    return np.array([weights @ part for part in (*parts, cars.depth_wear_eur, cars.stored)])
