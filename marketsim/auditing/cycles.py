"""Audit the rainflow counts, with another implementation of the method."""

import numpy as np
import rainflow

from marketsim.auditing.cars import Cars
from marketsim.auditing.evidence import Case, numbers
from price_data.arrays import Floats

CLASSES = 20
_FLAT = 1e-9


def count_cycles(cars: Cars) -> Floats:
    """By class of depth, over these cars: cycles, and the batteries' lives that they use."""
    pool, counts = cars.case.pool, np.zeros((2, CLASSES))
    if not _is_counted(cars.case):
        return counts
    socs = np.hstack([cars.before[:, :1], cars.stored]) / cars.capacity
    for soc, weight in zip(socs, cars.vehicles["weight"], strict=True):
        moves = soc[np.abs(np.diff(soc, prepend=np.inf)) >= _FLAT].tolist()
        # The library drops the last point of a series of two.
        found = rainflow.count_cycles([*moves, moves[-1]]) if len(moves) > 1 else []
        depth, cycles = np.reshape(found, (-1, 2)).T
        at = (np.ceil(depth * CLASSES - 1e-6).astype(int) - 1).clip(0, CLASSES - 1)
        life = cycles * depth**pool.cycle_life_exponent / pool.cycle_life
        counts += weight * np.array([np.bincount(at, each, CLASSES) for each in (cycles, life)])
    return counts


def check_cycles(case: Case, counts: Floats | None) -> None:
    """`counts` is None unless the run kept every car's schedule."""
    rows, rule = case.rows("cycles").sort("depth"), "cycles are the rainflow count of the stocks"
    depths = (np.arange(1, CLASSES + 1) / CLASSES).tolist() if _is_counted(case) else []
    if not (depths or rows.height):
        return
    if case.require(rule, "cycles", rows["depth"].to_list() == depths) and counts is not None:
        car_years = case.rows("summary")["weight"].item() * case.calendar.grid.years
        found = numbers(rows, ["cycles_per_year", "life_used_per_year"])
        case.equal(rule, "cycles", found * car_years, counts, lambda _, at: f"depth {depths[at]}")


def _is_counted(case: Case) -> bool:
    return case.scenario.output.rainflow or case.pool.battery_eur_kwh > 0
