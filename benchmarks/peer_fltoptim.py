"""The planning problems of a run in FLToptim, an exact dynamic program for storage in C++."""

import time

import numpy as np
from FLToptim import Pycplfunctionvec
from FLToptim.wrappers import break_price_ties

from agents.planning.objective import objective_eur, violation_kwh
from agents.planning.problem import DUST_KWH, Window
from price_data.arrays import Floats, Ints

_BATCH = 100
_TOLERANCE = 1e-6
"""In € for the cost of a plan, and in kWh for its bounds."""


def solve_again(plans: list[tuple[Window, Floats]], by_quarter_hour: bool) -> dict[str, float]:
    """Give FLToptim the windows of our plans, and compare its plans with our grid energy by step.

    Only its own two calls are timed, as processor time. It refuses a window that is not convex, so
    those are left out. The windows must have no trading fee, wear, taper or learned end value.
    """
    convex = [plan for plan in plans if _is_convex(plan[0])]
    seconds, our_eur, their_eur, differing = 0.0, 0.0, 0.0, 0
    for first in range(0, len(convex), _BATCH):
        batch = convex[first : first + _BATCH]
        parts = [
            window.steps["quarters"] if by_quarter_hour else np.ones(len(window.steps), int)
            for window, _ in batch
        ]
        posed = [_pose(window, each) for (window, _), each in zip(batch, parts, strict=True)]
        began = time.process_time()
        found = [Pycplfunctionvec(*costs).OptimMargInt(*bounds) for costs, bounds in posed]
        seconds += time.process_time() - began
        for (window, ours), each, changes in zip(batch, parts, found, strict=True):
            kwh = np.add.reduceat(changes, np.cumsum(each) - each)
            theirs = np.where(
                kwh > 0, kwh / window.charge_efficiency, kwh * window.discharge_efficiency
            )
            our, their = objective_eur(window, ours), objective_eur(window, theirs)
            our_eur, their_eur = our_eur + our, their_eur + their
            differing += not (
                abs(our - their) <= _TOLERANCE and violation_kwh(window, theirs) <= _TOLERANCE
            )
    return {
        "cpu_per_plan": seconds / len(convex),
        "compared": len(convex),
        "left_out": len(plans) - len(convex),
        "differing": differing,
        "our_eur": our_eur,
        "their_eur": their_eur,
    }


def _slopes(window: Window) -> tuple[Floats, Floats]:
    """Return the cost of a change of stock in each step in €/MWh, when selling and when buying.

    Every change also moves the last stock, so the end value comes off both.
    """
    steps, end_value = window.steps, window.end_value_eur_mwh
    return (
        steps["sell_eur_mwh"] * window.discharge_efficiency - end_value,
        steps["buy_eur_mwh"] / window.charge_efficiency - end_value,
    )


def _is_convex(window: Window) -> bool:
    """Return False if the car can discharge, and a negative price pays it for its losses."""
    selling, buying = _slopes(window)
    return not window.steps["discharge_kwh"].any() or bool((selling < buying).all())


def _pose(window: Window, parts: Ints) -> tuple[list[list[float]], list[list[float]]]:
    """Return the arguments of FLToptim's costs and of its solver, with each step cut into `parts`.

    Its variables are the changes of stock, and it bounds each of them and their running sum.
    `GenCostFunctionFromMarketPrices` builds the same costs, but has one price for both directions.
    """
    steps, count = np.repeat(window.steps, parts), int(parts.sum())
    # It can miss the optimum where prices are equal, as they are in the parts of a step.
    jitter = break_price_ties(np.zeros(count)) if count > len(parts) else 0.0
    selling, buying = ((np.repeat(slopes, parts) + jitter).tolist() for slopes in _slopes(window))
    from_start, zeros = [-np.inf] * count, [0.0] * count
    costs = [buying, from_start, zeros]
    if steps["discharge_kwh"].any():
        costs = [selling, from_start, zeros, buying, zeros]
    idle_kwh = np.repeat(window.start_kwh - np.cumsum(window.steps["drain_kwh"]), parts)
    floor_kwh = np.zeros(count)
    floor_kwh[np.cumsum(parts) - 1] = window.steps["floor_kwh"]
    share = 1 / np.repeat(parts, parts)
    bounds = (
        -share * steps["discharge_kwh"] / window.discharge_efficiency,
        share * steps["charge_kwh"] * window.charge_efficiency,
        floor_kwh - idle_kwh - DUST_KWH,  # A floor can be the very most that charging reaches.
        steps["ceiling_kwh"] - idle_kwh,
    )
    return costs, [bound.tolist() for bound in bounds]
