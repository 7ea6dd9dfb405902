"""Audit each car's energy balance, bounds and power."""

import numpy as np

from marketsim.auditing.cars import Cars
from marketsim.auditing.evidence import TOLERANCE
from price_data.arrays import Bools, Floats
from price_data.timegrid import STEPS_PER_HOUR


def check_battery(cars: Cars) -> None:
    case, grid = cars.case, cars.grid
    change = np.where(grid > 0, grid * cars.gain, grid / cars.loss)
    expected = cars.before + change - cars.driving + cars.public - cars.standby
    case.equal("energy balance", "schedule", cars.stored, expected, cars.where)
    cars.require("stored energy within 0 and max_soc", _within(cars.stored, 0, cars.full))
    most_in = cars.tapered(cars.stored)
    cars.require("power within the car's limits", _within(grid, -cars.most_out, most_in))
    cars.require("power only while plugged in", cars.plugged | _within(grid, 0, 0))
    on_the_road = np.where(cars.stays, 0, np.inf)
    most_public = on_the_road if case.has_records else cars.driving
    cars.require(
        "driving and public charging only while unplugged",
        _within(cars.driving, 0, on_the_road) & _within(cars.public, 0, most_public),
    )
    goes_on = np.hstack([cars.stays[:, 1:], ~cars.leaves[:, -1:]])
    cars.require("leaves marks the end of each stay", cars.leaves == (cars.stays & ~goes_on))
    if not case.is_managed:
        cars.require("unmanaged cars charge at full power on arrival", ~cars.held_back)
    if cars.least:
        is_enough = np.abs(grid) >= cars.least - TOLERANCE
        cars.require("power is 0, or at least min_power_kw", is_enough | (grid == 0))
    if "surprise" in cars.rows.columns:
        surprised = cars.surprised("forgotten_plug", "early_departure", "late_return")
        is_possible = ~cars.plugged & case.pool.has_surprises
        cars.require("a surprise keeps a car unplugged", ~surprised | is_possible)
    if case.home:
        _check_part_load(cars)
    elif "standby_kwh" in cars.rows.columns:
        _check_standby(cars)


def _check_part_load(cars: Cars) -> None:
    most = np.where(cars.grid > 0, cars.most_in, cars.most_out).clip(TOLERANCE)
    expected = cars.running_kwh * (1 - np.abs(cars.grid) / most) * (cars.grid != 0)
    rule = "a charger's loss at part load follows from its power"
    cars.case.equal(rule, "schedule", cars.standby, expected, cars.where)


def _check_standby(cars: Cars) -> None:
    pool, strategy = cars.case.pool, cars.case.strategy
    applies = pool.standby_strategies is None or strategy in pool.standby_strategies
    on_the_hour = np.arange(cars.grid.shape[1]) % STEPS_PER_HOUR == 0
    expected = np.minimum(pool.standby_kw * applies * (cars.plugged & on_the_hour), cars.before)
    rule = "standby is drawn at each full hour while plugged in"
    cars.case.equal(rule, "schedule", cars.standby, expected, cars.where)


def _within(values: Floats, low: float | Floats, high: float | Floats) -> Bools:
    return (values >= low - TOLERANCE) & (values <= high + TOLERANCE)
