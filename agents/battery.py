"""What a car's battery does when it follows a plan, and what its meter reads."""

from typing import NamedTuple

import numpy as np

from agents.compiled import compiled, indices
from price_data.arrays import Floats, Ints, Records

ROUNDING_KWH = 1e-7
"""A battery that misses a bound by less has met it."""

READINGS = ("import_kwh", "export_kwh", "driving_kwh", "public_kwh", "shortfall_kwh")
"""What is summed for each car over a day, and for each step over a pool."""


class Tables(NamedTuple):
    """A row per car, and a column per step from today's midnight to just past the horizon."""

    charger: Ints
    driving_kwh: Floats
    plan_kwh: Floats
    position_kwh: Floats
    stored_kwh: Floats
    """After each step that has been delivered. This and the next span only today."""
    public_kwh: Floats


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
    _, driving, plan, _, stored, public = tables
    for row in range(len(cars)):
        car, stock = cars[row], stock_kwh[row]
        gain, per_loss = car["charge_efficiency"], 1 / car["discharge_efficiency"]
        full = car["max_kwh"]
        for column in indices(first, stop):
            grid = plan[row, column]
            stock += max(grid, 0.0) * gain + min(grid, 0.0) * per_loss - driving[row, column]
            public[row, column] = -stock if stock < -ROUNDING_KWH else 0.0
            stock = stored[row, column] = min(max(stock, 0.0), full)
        stock_kwh[row] = stock


@compiled
def read_meters(cars: Records, tables: Tables, weights: Floats, steps: int) -> Metered:
    """Sum up the first `steps` columns, which have been delivered."""
    charger, driving, plan, _, stored, public = tables
    by_car, active = np.empty((len(READINGS), len(cars))), np.empty(len(cars))
    by_step, pool_stored = np.zeros((len(READINGS), steps)), np.zeros(steps)
    for row in range(len(cars)):
        weight, wanted = weights[row], cars[row]["departure_kwh"]
        taken = given = driven = bought = missed = with_power = 0.0
        # In a loop of their own, the pool's sums take several steps at a time.
        for column in range(steps):
            pool_stored[column] += weight * stored[row, column]
            by_step[0, column] += weight * max(plan[row, column], 0.0)
            by_step[1, column] += weight * max(-plan[row, column], 0.0)
            by_step[2, column] += weight * driving[row, column]
            by_step[3, column] += weight * public[row, column]
        for column in range(steps):
            grid = plan[row, column]
            taken += max(grid, 0.0)
            given += max(-grid, 0.0)
            with_power += grid != 0
            driven += driving[row, column]
            bought += public[row, column]
            leaves = charger[row, column] != 0 and charger[row, column + 1] == 0
            if leaves and wanted - stored[row, column] > ROUNDING_KWH:
                missed += wanted - stored[row, column]
                by_step[4, column] += weight * (wanted - stored[row, column])
        for kind, kwh in enumerate((taken, given, driven, bought, missed)):
            by_car[kind, row] = kwh
        active[row] = with_power
    return Metered(by_car, active, by_step, pool_stored)
