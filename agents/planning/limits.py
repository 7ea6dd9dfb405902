"""Steer cars quarter hour by quarter hour, so that a plan becomes one that they can follow."""

from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled, indices, inlined
from agents.planning.problem import (
    DUST_KWH,
    Record,
    departure_wish,
    grid_energy,
    highest_stock,
    least_before,
    most_import,
    quarter_change,
    standby_at,
)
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
    stocks, is_shared = start_kwh.copy(), course.limit_kwh < np.inf
    floors = np.zeros((len(cars) if is_shared or mode == KEEP_FLOORS else 1, max(stop - first, 0)))
    if mode == KEEP_FLOORS:
        _fill_floors(course, first, stop, floors)
    if is_shared:
        for column in indices(first, stop):
            for row in range(len(cars)):
                floor, is_plugged = floors[row, column - first], charger[row, column] > 0
                plan[row, column], stocks[row] = _choose(
                    cars[row], mode, is_plugged, column, plan[row, column], stocks[row], floor
                )
            _share_limit(course, mode != FLAT_OUT, plan, column)
            for row in range(len(cars)):
                stocks[row] = _after(
                    cars[row], stocks[row], plan[row, column], driving[row, column]
                )
        return stocks
    # Car by car is several times faster.
    for row in range(len(cars)):
        car, stock, its = cars[row], stocks[row], min(row, len(floors) - 1)
        for column in indices(first, stop):
            floor, is_plugged = floors[its, column - first], charger[row, column] > 0
            grid, stock = _choose(car, mode, is_plugged, column, plan[row, column], stock, floor)
            plan[row, column] = grid
            if grid != 0 or not is_plugged:
                stock = _after(car, stock, grid, driving[row, column])
        stocks[row] = stock
    return stocks


@inlined
def _choose(
    car: Record,
    mode: int,
    is_plugged: bool,
    column: int,
    planned: float,
    stock: float,
    floor: float,
) -> tuple[float, float]:
    """A car's energy in one quarter hour, and its stock before that, less standby."""
    grid = 0.0
    if is_plugged:
        if car["standby_kwh"] > 0:
            stock = max(stock - standby_at(car, column), 0.0)
        if mode == FLAT_OUT:
            grid = most_import(car, stock) if stock < car["max_kwh"] - DUST_KWH else 0.0
        elif planned != 0 or stock < floor:
            grid = _within_bounds(car, planned, stock, floor, most_import(car, stock))
    return grid if abs(grid) > DUST_KWH else 0.0, stock


@inlined
def _after(car: Record, stock: float, grid: float, driven: float) -> float:
    kwh: float = min(max(stock + quarter_change(car, grid) - driven, 0.0), car["max_kwh"])
    return kwh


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
def _fill_floors(course: Course, first: int, stop: int, floors: Floats) -> None:
    """The least stock after each column from which the stay's floors can still be met."""
    for row in range(len(floors)):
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
                floor = min(max(departure_wish(car, coming), coming), highest_stock(car))
            if column < stop:
                floors[row, column - first] = floor
            if floor > safety:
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
        if taken > given and _stop_one_that_gains_nothing(cars, plan, column, factor):
            continue
        for row in range(len(cars)):
            if plan[row, column] * (taken - given) > 0:
                plan[row, column] *= factor
                least = cars[row]["least_kwh"] - _LEAST_SLACK_KWH
                if has_least and abs(plan[row, column]) < least:
                    plan[row, column], has_stopped = 0.0, True
        if not has_stopped:
            return


@compiled
def _stop_one_that_gains_nothing(cars: Records, plan: Floats, column: int, factor: float) -> bool:
    """Its charger would lose all of its share by running, so the others get that."""
    for row in range(len(cars) - 1, -1, -1):
        kwh = factor * plan[row, column]
        if cars[row]["part_load_kwh"] > 0 and kwh > 0 and quarter_change(cars[row], kwh) <= 0:
            plan[row, column] = 0.0
            return True
    return False
