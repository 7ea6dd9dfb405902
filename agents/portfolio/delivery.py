"""What a car's battery does when it follows a plan, and what its meter reads."""

from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled, indices
from agents.planning.problem import (
    Record,
    departure_wish,
    depth_cost_eur,
    part_load_loss,
    quarter_change,
    standby_at,
)
from agents.portfolio.trips import is_at_charger
from price_data.arrays import Floats, Ints, Records

ROUNDING_KWH = 1e-7
"""A battery that misses a bound by less has met it."""
NOTICED_KWH = 1e-3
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
"""What is summed for each car over a day, and for each step over a pool."""
_SHORTFALL, _DEPARTURES, _SHORT_DEPARTURES, _STANDBY, _WEAR = range(4, 9)


class Tables(NamedTuple):
    """A row per car, and a column per step from today's midnight to just past the horizon."""

    charger: Ints
    """The real one, with the codes of `surprises`."""
    driving_kwh: Floats
    beyond_kwh: Floats
    """For each car, its driving from the tables' end until it next plugs in."""
    plan_kwh: Floats
    position_kwh: Floats
    stored_kwh: Floats
    """After each step that has been delivered. This and the rest span only today."""
    public_kwh: Floats
    standby_kwh: Floats
    shortfall_kwh: Floats
    """Filled in as the meters are read."""


class Metered(NamedTuple):
    by_car: Floats
    """A row for each of `READINGS`, and a column per car."""
    steps_with_power: Floats
    by_step: Floats
    """A row for each of `READINGS`, and a column per step. Cars count by their weight."""
    stored_kwh: Floats
    """The pool's stock after each step."""


@compiled
def follow_plan(cars: Records, tables: Tables, stock_kwh: Floats, first: int, stop: int) -> None:
    """Follow the plan through these columns, from `stock_kwh`, which is updated.

    What an empty battery cannot give is charged in public.
    """
    charger, driving, _, plan, _, stored, public, standby, _ = tables
    for row in range(len(cars)):
        car, stock = cars[row], stock_kwh[row]
        gain, per_loss = car["charge_efficiency"], 1 / car["discharge_efficiency"]
        full, has_standby = car["max_kwh"], car["standby_kwh"] > 0
        if car["part_load_kwh"] > 0 or car["is_point"]:
            stock_kwh[row] = _follow_behind_meter(car, tables, row, stock, first, stop)
            continue
        for column in indices(first, stop):
            if has_standby:
                lost = min(standby_at(car, column), stock) if charger[row, column] > 0 else 0.0
                standby[row, column], stock = lost, stock - lost
            grid = plan[row, column]
            stock += max(grid, 0.0) * gain + min(grid, 0.0) * per_loss - driving[row, column]
            public[row, column] = -stock if stock < -ROUNDING_KWH else 0.0
            stock = stored[row, column] = min(max(stock, 0.0), full)
        stock_kwh[row] = stock


@compiled
def _follow_behind_meter(
    car: Record, tables: Tables, row: int, stock: float, first: int, stop: int
) -> float:
    """The part-load loss counts as standby. A car that leaves a point short fills up in public."""
    charger, driving, _, plan, _, stored, public, standby, _ = tables
    for column in range(first, stop):
        grid, refill = plan[row, column], 0.0
        if car["is_point"] and charger[row, column] <= 0:
            refill = car["max_kwh"] - stock
        stock += refill + quarter_change(car, grid) - driving[row, column]
        bought = refill + max(-stock, 0.0)
        standby[row, column] = part_load_loss(car, grid)
        public[row, column] = bought if bought > ROUNDING_KWH else 0.0
        stock = stored[row, column] = min(max(stock, 0.0), car["max_kwh"])
    return stock


@compiled
def read_meters(cars: Records, tables: Tables, weights: Floats, steps: int) -> Metered:
    """Sum up the first `steps` columns, which have been delivered."""
    charger, driving, beyond, plan, _, stored, public, standby, shortfall = tables
    by_car, active = np.zeros((len(READINGS), len(cars))), np.empty(len(cars))
    by_step, pool_stored = np.zeros((len(READINGS), steps)), np.zeros(steps)
    for row in range(len(cars)):
        car, weight = cars[row], weights[row]
        taken = given = driven = bought = with_power = 0.0
        # In a loop of their own, the pool's sums take several steps at a time.
        for column in range(steps):
            pool_stored[column] += weight * stored[row, column]
            by_step[0, column] += weight * max(plan[row, column], 0.0)
            by_step[1, column] += weight * max(-plan[row, column], 0.0)
            by_step[2, column] += weight * driving[row, column]
            by_step[3, column] += weight * public[row, column]
            shortfall[row, column] = 0.0
        for column in range(steps):
            grid = plan[row, column]
            taken += max(grid, 0.0)
            given += max(-grid, 0.0)
            with_power += grid != 0
            driven += driving[row, column]
            bought += public[row, column]
            here, then = charger[row, column], charger[row, column + 1]
            if here != then and is_at_charger(here) and not is_at_charger(then):
                coming = 0.0
                if car["trip_factor"] > 0:
                    coming = _coming_kwh(charger[row], driving[row], column + 1, beyond[row])
                lacks = departure_wish(car, coming) - stored[row, column]
                lacks = shortfall[row, column] = lacks if lacks > ROUNDING_KWH else 0.0
                counts = lacks, 1.0, 1.0 * (lacks > NOTICED_KWH)
                for kind in range(_SHORTFALL, _SHORT_DEPARTURES + 1):
                    by_car[kind, row] += counts[kind - _SHORTFALL]
                    by_step[kind, column] += weight * counts[kind - _SHORTFALL]
        if car["standby_kwh"] > 0 or car["wear_eur"] > 0 or car["part_load_kwh"] > 0:
            for column in range(steps):
                after, eur = stored[row, column], 0.0
                if plan[row, column] < 0:
                    before = after - plan[row, column] / car["discharge_efficiency"]
                    eur = depth_cost_eur(car, after) - depth_cost_eur(car, before)
                for kind, amount in ((_STANDBY, standby[row, column]), (_WEAR, eur)):
                    by_car[kind, row] += amount
                    by_step[kind, column] += weight * amount
        for kind, kwh in enumerate((taken, given, driven, bought)):
            by_car[kind, row] = kwh
        active[row] = with_power
    return Metered(by_car, active, by_step, pool_stored)


@compiled
def _coming_kwh(charger: Ints, driving_kwh: Floats, first: int, beyond_kwh: float) -> float:
    """One car's driving from this column to the next charger."""
    driven = 0.0
    for column in range(first, len(charger)):
        if is_at_charger(charger[column]):
            return driven
        driven += driving_kwh[column]
    return driven + beyond_kwh
