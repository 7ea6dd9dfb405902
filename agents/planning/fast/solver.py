"""The entry to the fast solver, for cars that take prices as given and share no limit."""

import numpy as np

from agents.planning.compiled import compiled
from agents.planning.fast.envelope import solve_by_envelope
from agents.planning.fast.merit_order import MeritOrder, new_merit_order, solve_convex
from agents.planning.objective import violation_kwh
from agents.planning.problem import DUST_KWH, STEP, PoolProblem, Window
from agents.planning.windows import build_window, write_plan
from price_data.arrays import Bools, Floats


@compiled
def solve_window(window: Window, space: MeritOrder, grid_kwh: Floats) -> bool:
    """Fill `grid_kwh` with the optimum by step. Return whether that took the non-convex method."""
    car = window.cars[0]
    wears = car["wear_eur"] > 0 and car["discharge_kwh"] > 0
    # The merit order knows no taper, so its plan counts only if it keeps within that anyway.
    if (
        not wears
        and solve_convex(window, space, grid_kwh)
        and (car["taper_share"] == 0 or violation_kwh(window, grid_kwh) < DUST_KWH)
    ):
        return False
    solve_by_envelope(window, grid_kwh)
    return True


@compiled
def solve_rows(problem: PoolProblem, first: int, stop: int, plan: Floats, nonconvex: Bools) -> None:
    """Write the rows from `first` up to `stop` of `plan`, and mark the non-convex ones."""
    most = len(problem.product)
    steps, space, grid_kwh = np.empty(most, STEP), new_merit_order(most), np.empty(most)
    for row in range(first, stop):
        window = build_window(problem, row, steps)
        nonconvex[row] = solve_window(window, space, grid_kwh)
        write_plan(problem, row, window, grid_kwh, plan)
