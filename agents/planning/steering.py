"""Steer cars quarter hour by quarter hour, so that a plan becomes one that they can follow."""

from typing import NamedTuple

import numpy as np

from agents.compiled import compiled, indices
from agents.planning.car import departure_wish, least_before, most_import, standby_at
from agents.planning.problem import DUST_KWH, Record, grid_energy, stock_change
from agents.planning.windows import rest_of_absence
from price_data.arrays import Floats, Ints, Records

AS_PLANNED, KEEP_FLOORS, FLAT_OUT = range(3)
"""Follow the plan as far as battery and connection allow; also leave it where a driver's floor is
at stake; or ignore it and charge at full power on arrival (Kern et al. 2020, eq. 15)."""

_SLACK_KWH = 1e-8
_LEAST_SLACK_KWH = 5e-7


class Course(NamedTuple):
    """Tables have a row per car and a column per quarter hour."""

    cars: Records
    charger: Ints
    """Above 0 where power can flow."""
    announced: Ints
    """Where the drivers said that it could. Floors follow from this, and so foresee nothing."""
    driving_kwh: Floats
    beyond_kwh: Floats
    weights: Floats
    limit_kwh: float
    """On the pool's net energy in a quarter hour, either way."""


@compiled
def steer(
    course: Course, mode: int, plan: Floats, start_kwh: Floats, first: int, stop: int
) -> Floats:
    """Rewrite these columns of the plan, and return the stocks after them."""
    cars, charger, driving = course.cars, course.charger, course.driving_kwh
    stock = start_kwh.copy()
    is_shared = course.limit_kwh < np.inf
    together = len(cars) if is_shared else 1
    floors = np.zeros((together, max(stop - first, 0)))
    for low in range(0, len(cars), together):
        if mode == KEEP_FLOORS:
            for row in indices(low, low + together):
                _fill_floors(course, row, first, stop, floors[row - low])
        for column in indices(first, stop):
            for row in indices(low, low + together):
                car, grid = cars[row], 0.0
                if charger[row, column] > 0:
                    stock[row] = max(stock[row] - standby_at(car, column), 0.0)
                    grid = most_import(car, stock[row])
                    if mode != FLAT_OUT:
                        floor = floors[row - low, column - first]
                        grid = _within_bounds(car, plan[row, column], stock[row], floor, grid)
                plan[row, column] = grid if abs(grid) > DUST_KWH else 0.0
            if is_shared:
                _share_limit(course, mode != FLAT_OUT, plan, column)
            for row in indices(low, low + together):
                gain, loss = cars[row]["charge_efficiency"], cars[row]["discharge_efficiency"]
                change = stock_change(plan[row, column], gain, loss) - driving[row, column]
                stock[row] = min(max(stock[row] + change, 0.0), cars[row]["max_kwh"])
    return stock


@compiled
def _within_bounds(car: Record, grid: float, stock: float, floor: float, most: float) -> float:
    least = grid_energy(floor - stock, car["charge_efficiency"], car["discharge_efficiency"])
    least = min(max(least, -car["discharge_kwh"]), most)
    if not least - _SLACK_KWH <= grid <= most + _SLACK_KWH:
        grid = min(max(grid, least), most)
    if abs(grid) < car["least_kwh"] - _LEAST_SLACK_KWH:
        grid = car["least_kwh"] if least > _LEAST_SLACK_KWH and car["least_kwh"] <= most else 0.0
    return grid


@compiled
def _fill_floors(course: Course, row: int, first: int, stop: int, floors: Floats) -> None:
    """The least stock after each column from which the stay's floors can still be met."""
    car, announced, driving = course.cars[row], course.announced[row], course.driving_kwh[row]
    end = stop
    while end < len(announced) - 1 and announced[end - 1] and announced[end]:
        end += 1
    floor = safety = car["safety_kwh"]
    for column in range(end - 1, first - 1, -1):
        if not announced[column]:
            continue
        if not announced[column + 1]:
            coming, _ = rest_of_absence(announced, driving, column + 1, course.beyond_kwh[row])
            floor = min(max(departure_wish(car, coming), coming), car["max_kwh"])
        if column < stop:
            floors[column - first] = floor
        floor = least_before(car, floor, 1) + standby_at(car, column)
        floor = min(max(floor, safety), car["max_kwh"])


@compiled
def _share_limit(course: Course, has_least: bool, plan: Floats, column: int) -> None:
    """Cut the side that is too large pro rata. A car cut below its least power stops."""
    cars, weights = course.cars, course.weights
    slack = _SLACK_KWH * weights.mean()
    while True:
        taken = given = 0.0
        for row in range(len(cars)):
            taken += weights[row] * max(plan[row, column], 0.0)
            given += weights[row] * max(-plan[row, column], 0.0)
        if abs(taken - given) <= course.limit_kwh + slack:
            return
        factor, has_stopped = (course.limit_kwh + min(taken, given)) / max(taken, given), False
        for row in range(len(cars)):
            if plan[row, column] * (taken - given) > 0:
                plan[row, column] *= factor
                least = cars[row]["least_kwh"] - _LEAST_SLACK_KWH
                if has_least and abs(plan[row, column]) < least:
                    plan[row, column], has_stopped = 0.0, True
        if not has_stopped:
            return
