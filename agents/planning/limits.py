"""Hold a plan to the limits of cars and connection, one quarter hour after the other."""

from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled, indices, inlined
from agents.planning.problem import (
    DUST_KWH,
    Record,
    arrival_stock,
    departure_target,
    grid_energy,
    highest_stock,
    least_before,
    most_import,
    quarter_change,
    quarter_grid,
    self_discharge_kwh,
    standby_at,
)
from agents.planning.windows import rest_of_absence
from price_data.arrays import Floats, Ints, Records

AS_PLANNED, KEEP_FLOORS, FLAT_OUT = range(3)
"""The modes of `enforce_limits`.

`AS_PLANNED` follows the plan as far as battery and connection allow. `KEEP_FLOORS` also leaves it
where a driver's floor is at stake. `FLAT_OUT` ignores it, and charges at full power on arrival
(Kern et al. 2020, eq. 15), as a car that `is_unmanaged` does in every mode.
"""

NO_ROOM = np.empty((2, 0))
_TOLERANCE_KWH = 1e-8
_LEAST_TOLERANCE_KWH = 5e-7


class Availability(NamedTuple):
    """When cars can charge, and what they drive. Tables are by car and quarter hour."""

    cars: Records  # Records of type `CAR`.
    charger: Ints  # Above 0 where power can flow.
    announced: Ints  # The chargers as announced. Floors follow these, and so foresee no surprise.
    driving_kwh: Floats
    beyond_kwh: Floats  # Each car's driving from the tables' end until it next plugs in.
    weights: Floats
    limit_kwh: float  # Bounds the pool's net energy in a quarter hour, in both directions.
    horizon: int = 1 << 30  # Floors foresee no departure after this column.
    room_kwh: Floats = NO_ROOM  # Replaces the limit by two rows: the most in and out by column.


@compiled
def enforce_limits(
    availability: Availability, mode: int, plan: Floats, start_kwh: Floats, first: int, stop: int
) -> Floats:
    """Rewrite the columns from `first` up to `stop` of a plan, so that the cars can follow it.

    `plan` is grid energy in kWh by car and quarter hour. Return each car's stock after these
    columns, given `start_kwh` before them.
    """
    cars, charger, driving = availability.cars, availability.charger, availability.driving_kwh
    stocks = start_kwh.copy()
    is_shared = availability.limit_kwh < np.inf or availability.room_kwh.size > 0
    floors = np.zeros((len(cars) if is_shared else 1, max(stop - first, 0)))
    if mode == KEEP_FLOORS:
        floors = lowest_stocks(availability, first, stop)
    if is_shared:
        for column in indices(first, stop):
            for row in range(len(cars)):
                floor, is_plugged = floors[row, column - first], charger[row, column] > 0
                if is_plugged and cars[row]["self_discharge"] > 0:
                    stocks[row] = _self_discharged(availability, row, column, stocks[row])
                plan[row, column], stocks[row] = _choose(
                    cars[row], mode, is_plugged, column, plan[row, column], stocks[row], floor
                )
            _share_limit(availability, mode != FLAT_OUT, plan, column)
            for row in range(len(cars)):
                stocks[row] = _after(
                    cars[row], stocks[row], plan[row, column], driving[row, column]
                )
        return stocks
    # Without a shared limit, going car by car is several times faster.
    for row in range(len(cars)):
        car, stock, floor_row = cars[row], stocks[row], min(row, len(floors) - 1)
        self_discharges = car["self_discharge"] > 0
        for column in indices(first, stop):
            floor, is_plugged = floors[floor_row, column - first], charger[row, column] > 0
            if self_discharges and is_plugged:
                stock = _self_discharged(availability, row, column, stock)
            grid, stock = _choose(car, mode, is_plugged, column, plan[row, column], stock, floor)
            plan[row, column] = grid
            if grid != 0 or not is_plugged:
                stock = _after(car, stock, grid, driving[row, column])
        stocks[row] = stock
    return stocks


@compiled
def _self_discharged(availability: Availability, row: int, column: int, stock: float) -> float:
    """Return what self-discharge leaves of a plugged car's stock as this column begins."""
    car, charger = availability.cars[row], availability.charger[row]
    arrival_kwh = arrival_stock(car, charger, availability.driving_kwh[row], column)
    return stock - self_discharge_kwh(car, stock, arrival_kwh)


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
    """Return a car's grid energy in a quarter hour, and its stock before that, less standby."""
    grid = 0.0
    if is_plugged:
        if car["standby_kwh"] > 0:
            stock = max(stock - standby_at(car, column), 0.0)
        if mode == FLAT_OUT or car["is_unmanaged"]:
            grid = most_import(car, stock) if stock < car["max_kwh"] - DUST_KWH else 0.0
        elif planned != 0 or stock < floor:
            grid = _within_bounds(car, planned, stock, floor, most_import(car, stock))
    elif car["has_visitors"]:
        stock = car["max_kwh"]
    return grid if abs(grid) > DUST_KWH else 0.0, stock


@inlined
def _after(car: Record, stock: float, grid: float, driven: float) -> float:
    kwh: float = min(max(stock + quarter_change(car, grid) - driven, 0.0), car["max_kwh"])
    return kwh


@compiled
def _within_bounds(car: Record, grid: float, stock: float, floor: float, most: float) -> float:
    """Return the grid energy nearest to `grid` that keeps the floor and the limits on power."""
    least = grid_energy(floor - stock, car["charge_efficiency"], car["discharge_efficiency"])
    if car["part_load_kwh"] > 0:
        least = quarter_grid(car, floor - stock) if abs(floor - stock) > _TOLERANCE_KWH else 0.0
        if grid > 0 and quarter_change(car, grid) <= 0:
            grid = 0.0
    least = min(max(least, -car["discharge_kwh"]), most)
    if not least - _TOLERANCE_KWH <= grid <= most + _TOLERANCE_KWH:
        grid = min(max(grid, least), most)
    if abs(grid) < car["least_kwh"] - _LEAST_TOLERANCE_KWH:
        must_run = least > _LEAST_TOLERANCE_KWH and car["least_kwh"] <= most
        grid = car["least_kwh"] if must_run else 0.0
    return grid


@compiled
def lowest_stocks(availability: Availability, first: int, stop: int) -> Floats:
    """Return the least stock after each column from which the stay's floors can still be met.

    The table has a row for each car, and is 0 where a car is not announced at a charger.
    """
    floors = np.zeros((len(availability.cars), max(stop - first, 0)))
    for row in range(len(floors)):
        car, announced = availability.cars[row], availability.announced[row]
        driving, beyond_kwh = availability.driving_kwh[row], availability.beyond_kwh[row]
        by_visitor = car["has_visitors"] > 0 and car["self_discharge"] > 0
        end = stop
        while (
            end < min(len(announced) - 1, availability.horizon)
            and announced[end - 1]
            and announced[end]
        ):
            end += 1
        floor = safety = car["safety_kwh"]
        for column in range(end - 1, first - 1, -1):
            if not announced[column]:
                continue
            if not announced[column + 1]:
                coming, _ = rest_of_absence(announced, driving, column + 1, beyond_kwh)
                floor = min(max(departure_target(car, coming), coming), highest_stock(car))
            if column < stop:
                floors[row, column - first] = floor
            if floor > safety:
                arrival_kwh = arrival_stock(car, announced, driving, column) if by_visitor else 0.0
                floor = least_before(car, floor, 1, arrival_kwh) + standby_at(car, column)
                floor = min(max(floor, safety), car["max_kwh"])
    return floors


@compiled
def _share_limit(
    availability: Availability, has_least_power: bool, plan: Floats, column: int
) -> None:
    """Cut charging or discharging pro rata to the limit. A car cut below its least power stops."""
    cars, weights = availability.cars, availability.weights
    tolerance = _TOLERANCE_KWH * weights.mean()
    most_in = most_out = availability.limit_kwh
    if availability.room_kwh.size:
        most_in, most_out = availability.room_kwh[:, column]
    while True:
        charged = discharged = 0.0
        for row in range(len(cars)):
            charged += weights[row] * max(plan[row, column], 0.0)
            discharged += weights[row] * max(-plan[row, column], 0.0)
        limit_kwh = most_in if charged > discharged else most_out
        if abs(charged - discharged) <= limit_kwh + tolerance:
            return
        factor = (limit_kwh + min(charged, discharged)) / max(charged, discharged)
        has_stopped = False
        if charged > discharged and _stop_one_that_gains_nothing(cars, plan, column, factor):
            continue
        for row in range(len(cars)):
            if plan[row, column] * (charged - discharged) > 0:
                plan[row, column] *= factor
                least = cars[row]["least_kwh"] - _LEAST_TOLERANCE_KWH
                if has_least_power and abs(plan[row, column]) < least:
                    plan[row, column], has_stopped = 0.0, True
        if not has_stopped:
            return


@compiled
def _stop_one_that_gains_nothing(cars: Records, plan: Floats, column: int, factor: float) -> bool:
    """Stop a car whose whole share would go into part-load losses. Return whether there was one."""
    for row in range(len(cars) - 1, -1, -1):
        kwh = factor * plan[row, column]
        if cars[row]["part_load_kwh"] > 0 and kwh > 0 and quarter_change(cars[row], kwh) <= 0:
            plan[row, column] = 0.0
            return True
    return False
