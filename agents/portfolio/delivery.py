"""Move each car's battery as it follows its plan, and read the meters at the end of a day."""

from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled, indices, inlined
from agents.planning.problem import (
    Record,
    arrival_stock,
    depth_cost_eur,
    part_load_loss,
    quarter_change,
    self_discharge_kwh,
    standby_at,
    trip_target,
)
from agents.portfolio.trips import is_at_charger
from price_data.arrays import Floats, Ints, Records

_ROUNDING_KWH = 1e-7
"""A battery that misses a bound by less than this has met it."""
_NOTICED_KWH = 1e-3
"""A driver who lacks more than this has left short."""

READINGS = (
    "import_kwh",
    "export_kwh",
    "driving_kwh",
    "public_kwh",
    "shortfall_kwh",
    "departures",
    "short_departures",
    "standby_kwh",
    "depth_wear_eur",
)
"""The quantities that are summed for each car over a day, and for each step over a pool."""
_SHORTFALL, _DEPARTURES, _SHORT_DEPARTURES, _STANDBY, _WEAR = range(4, 9)


class FleetTables(NamedTuple):
    """A fleet's tables, by car and step. They run from today's midnight to just past the horizon.

    The last six span only today, and all but the very last are filled as it is delivered.
    """

    charger: Ints  # The real charger, or the negative code of a surprise.
    driving_kwh: Floats
    beyond_kwh: Floats  # Each car's driving from the tables' end until it next plugs in.
    plan_kwh: Floats  # Grid energy, positive when charging.
    position_kwh: Floats
    stored_kwh: Floats  # The stock after the step.
    public_kwh: Floats
    standby_kwh: Floats
    self_discharge_kwh: Floats  # Readings and the stored schedule count it as standby.
    shortfall_kwh: Floats  # Filled only when the meters are read.
    departure_kwh: Floats  # What the driver wants on leaving after the step.


class MeterReadings(NamedTuple):
    """A day's readings. Both tables have a row for each of `READINGS`."""

    by_car: Floats
    steps_with_power: Floats  # By car.
    by_step: Floats  # Summed over the pool, with each car's weight.
    stored_kwh: Floats  # The pool's stock after each step.


@compiled
def follow_plan(
    cars: Records, tables: FleetTables, stock_kwh: Floats, first: int, stop: int
) -> None:
    """Deliver these columns of the plan, and update `stock_kwh` and today's tables.

    What an empty battery cannot give is charged in public.
    """
    charger, driving, _, plan, _, stored, public, standby, _, _, _ = tables
    for row in range(len(cars)):
        car, stock = cars[row], stock_kwh[row]
        stored_per_kwh, drawn_per_kwh = car["charge_efficiency"], 1 / car["discharge_efficiency"]
        full, has_standby = car["max_kwh"], car["standby_kwh"] > 0
        if _has_other_losses(car) or car["has_visitors"]:
            stock_kwh[row] = _follow_with_losses(car, tables, row, stock, first, stop)
            continue
        for column in indices(first, stop):
            if has_standby:
                lost = min(standby_at(car, column), stock) if charger[row, column] > 0 else 0.0
                standby[row, column], stock = lost, stock - lost
            grid = plan[row, column]
            change = max(grid, 0.0) * stored_per_kwh + min(grid, 0.0) * drawn_per_kwh
            stock += change - driving[row, column]
            public[row, column] = -stock if stock < -_ROUNDING_KWH else 0.0
            stock = stored[row, column] = min(max(stock, 0.0), full)
        stock_kwh[row] = stock


@inlined
def _has_other_losses(car: Record) -> bool:
    """Return whether a car loses more than its efficiencies and its hourly standby say."""
    return bool(max(car["part_load_kwh"], car["running_kwh"], car["self_discharge"]) > 0)


@compiled
def _follow_with_losses(
    car: Record, tables: FleetTables, row: int, stock: float, first: int, stop: int
) -> float:
    """Deliver one car's plan, with its running losses as standby, and return its last stock.

    A visitor who leaves short fills up in public, so that the next one arrives as recorded.
    """
    charger, driving, _, plan, _, stored, public, standby, lost, _, _ = tables
    for column in range(first, stop):
        grid, refill, lost[row, column] = plan[row, column], 0.0, 0.0
        if car["self_discharge"] > 0 and charger[row, column] > 0:
            arrival_kwh = arrival_stock(car, charger[row], driving[row], column)
            lost[row, column] = self_discharge_kwh(car, stock, arrival_kwh)
            stock -= lost[row, column]
        if car["has_visitors"] and charger[row, column] <= 0:
            refill = car["max_kwh"] - stock
        stock += refill + quarter_change(car, grid) - driving[row, column]
        bought = refill + max(-stock, 0.0)
        standby[row, column] = part_load_loss(car, grid)
        if grid != 0:
            most = car["charge_kwh"] if grid > 0 else car["discharge_kwh"]
            standby[row, column] += car["running_kwh"] * abs(grid) / most
        public[row, column] = bought if bought > _ROUNDING_KWH else 0.0
        stock = stored[row, column] = min(max(stock, 0.0), car["max_kwh"])
    return stock


@compiled
def read_meters(cars: Records, tables: FleetTables, weights: Floats, steps: int) -> MeterReadings:
    """Return the readings of the first `steps` columns, which have been delivered."""
    charger, driving, beyond, plan, _, stored, public, standby, lost, shortfall, departure = tables
    by_car, steps_with_power = np.zeros((len(READINGS), len(cars))), np.empty(len(cars))
    by_step, pool_stored = np.zeros((len(READINGS), steps)), np.zeros(steps)
    for row in range(len(cars)):
        car, weight = cars[row], weights[row]
        imported = exported = driven = bought = with_power = 0.0
        # In a loop of their own, the pool's sums are vectorised by the compiler.
        for column in range(steps):
            pool_stored[column] += weight * stored[row, column]
            by_step[0, column] += weight * max(plan[row, column], 0.0)
            by_step[1, column] += weight * max(-plan[row, column], 0.0)
            by_step[2, column] += weight * driving[row, column]
            by_step[3, column] += weight * public[row, column]
            shortfall[row, column] = 0.0
        for column in range(steps):
            grid = plan[row, column]
            imported += max(grid, 0.0)
            exported += max(-grid, 0.0)
            with_power += grid != 0
            driven += driving[row, column]
            bought += public[row, column]
            here, then = charger[row, column], charger[row, column + 1]
            if here != then and is_at_charger(here) and not is_at_charger(then):
                coming = 0.0
                if car["trip_factor"] > 0:
                    coming = _coming_kwh(charger[row], driving[row], column + 1, beyond[row])
                lacks = max(departure[row, column], trip_target(car, coming)) - stored[row, column]
                lacks = shortfall[row, column] = lacks if lacks > _ROUNDING_KWH else 0.0
                counts = lacks, 1.0, 1.0 * (lacks > _NOTICED_KWH)
                for kind in range(_SHORTFALL, _SHORT_DEPARTURES + 1):
                    by_car[kind, row] += counts[kind - _SHORTFALL]
                    by_step[kind, column] += weight * counts[kind - _SHORTFALL]
        if _has_other_losses(car) or max(car["standby_kwh"], car["wear_eur"]) > 0:
            for column in range(steps):
                after, eur = stored[row, column], 0.0
                if plan[row, column] < 0:
                    before = after - quarter_change(car, plan[row, column])
                    eur = depth_cost_eur(car, after) - depth_cost_eur(car, before)
                standby_kwh = standby[row, column] + lost[row, column]
                for kind, amount in ((_STANDBY, standby_kwh), (_WEAR, eur)):
                    by_car[kind, row] += amount
                    by_step[kind, column] += weight * amount
        for kind, kwh in enumerate((imported, exported, driven, bought)):
            by_car[kind, row] = kwh
        steps_with_power[row] = with_power
    return MeterReadings(by_car, steps_with_power, by_step, pool_stored)


@compiled
def _coming_kwh(charger: Ints, driving_kwh: Floats, first: int, beyond_kwh: float) -> float:
    """Return one car's driving from the column `first` until it reaches a charger."""
    driven = 0.0
    for column in range(first, len(charger)):
        if is_at_charger(charger[column]):
            return driven
        driven += driving_kwh[column]
    return driven + beyond_kwh
