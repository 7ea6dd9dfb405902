"""Audit that drivers get what they wish for, where that can be done."""

import numpy as np

from marketsim.auditing.cars import Cars
from marketsim.auditing.evidence import TOLERANCE, Case
from marketsim.keys.pools import BUILT_IN_STRATEGIES
from marketsim.keys.premises import BATTERY_STRATEGIES
from price_data.arrays import Bools, Ints
from price_data.timegrid import STEP_HOURS


def check_floors(cars: Cars, first_plan: Ints) -> None:
    case = cars.case
    floor = np.where(cars.leaves, cars.on_leaving, cars.safety * cars.plugged)
    if _is_planned_alone(case):
        could_have_more = _could_have_more(cars, first_plan)
        _check_final_stock(cars)
    else:
        # Only the step itself tells. An early departure comes without warning.
        is_sudden = np.roll(cars.surprised("early_departure"), -1, axis=1)
        is_sudden[:, -1] = case.pool.has_surprises
        floor = np.where(is_sudden, cars.safety * cars.plugged, floor)
        could_have_more = cars.held_back & (not (case.pool.connection_kw and cars.least))
    cars.require(
        "a floor is missed only after charging flat out",
        (cars.stored >= floor - TOLERANCE) | ~could_have_more,
    )
    if case.has_records:
        _check_visitors(cars)
    else:
        cars.require(
            "public charging only where an empty battery forces it",
            (cars.public <= TOLERANCE) | ((cars.stored <= TOLERANCE) & ~could_have_more),
        )
    if "shortfall_kwh" in cars.rows.columns:
        lacks = (cars.on_leaving - cars.stored).clip(0) * cars.leaves
        rule = "shortfall is what a car lacks on leaving"
        case.equal(rule, "schedule", cars.column("shortfall_kwh"), lacks, cars.where)


def _check_visitors(cars: Cars) -> None:
    """At a charger with records, each stay is another car's."""
    first = np.zeros((len(cars.grid), 1), bool)
    has_left, was_plugged = (np.hstack([first, it[:, :-1]]) for it in (cars.leaves, cars.plugged))
    rule = "what a visitor lacks on leaving is charged elsewhere, and not by the next"
    cars.case.equal(rule, "schedule", cars.public, (cars.full - cars.before) * has_left, cars.where)
    arrivals = np.where(cars.plugged & ~was_plugged, np.arange(cars.grid.shape[1]), 0)
    came_with = np.take_along_axis(cars.before, np.maximum.accumulate(arrivals, axis=1), axis=1)
    holds = ~cars.plugged | (cars.stored >= came_with - TOLERANCE)
    cars.require("no visitor goes below the charge that it came with", holds)
    starts_full = cars.plugged[:, 0] | (cars.before[:, 0] >= cars.full[:, 0] - TOLERANCE)
    cars.case.require("a free charger owes no energy", "vehicles", starts_full, cars.name)


def _is_planned_alone(case: Case) -> bool:
    """Whether the built-in planner knew each car's trips, and heeded nothing but its floors."""
    pool, scenario = case.pool, case.scenario
    is_tied = pool.connection_kw or pool.min_power_kw or scenario.trading.lot_mw
    has_caps = pool.max_cycles_per_year is not None or pool.max_hours_per_day is not None
    is_built_in = case.strategy in (*BUILT_IN_STRATEGIES, *BATTERY_STRATEGIES)
    return is_built_in and not (is_tied or has_caps or pool.has_surprises)


def _check_final_stock(cars: Cars) -> None:
    pool = cars.case.pool
    if pool.final_soc is None or not cars.case.is_managed:
        return
    wanted, last = pool.final_soc * cars.capacity[:, 0], cars.stored[:, -1]
    too_low = (last < wanted - TOLERANCE) & _could_have_more(cars, 0)[:, -1]
    # A car that is away or about to leave may hold more, for a trip that the folder lacks.
    stays = cars.plugged[:, -1] & ~cars.leaves[:, -1]
    could_shed = stays & (cars.grid[:, -1] > TOLERANCE - cars.most_out[:, 0])
    if (home := cars.case.home) and home.feed_in_limit_kw is not None:
        could_shed &= (
            -cars.case.net_kwh[-1]
            < home.feed_in_limit_kw * STEP_HOURS * cars.case.scale - cars.case.pool_tolerance
        )
    # A charger that loses more by running than there is to shed cannot shed it.
    most = np.maximum(wanted, cars.safety[:, 0]) + cars.running_kwh
    too_high = (last > most + TOLERANCE) & could_shed
    rule = "the last stock is as near to final_soc as it can be"
    cars.case.require(rule, "schedule", ~(too_low | too_high), cars.name)


def _could_have_more(cars: Cars, first_plan: Ints | int) -> Bools:
    """Whether the car held back since it was last full, in a plan that saw this step."""
    steps = np.arange(cars.stored.shape[1])
    held_back = np.maximum.accumulate(np.where(cars.held_back, steps, -1), axis=1)
    was_full = np.maximum.accumulate(np.where(cars.is_full, steps, -1), axis=1)
    return np.asarray((held_back > was_full) & (held_back >= first_plan))
