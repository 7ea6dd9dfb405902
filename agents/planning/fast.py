"""The exact solver for cars that take prices and share no limit."""

import numpy as np

from agents.compiled import compiled
from agents.planning.envelope import solve_exactly
from agents.planning.merit_order import MeritOrder, new_merit_order, solve_convex
from agents.planning.problem import STEP, PoolProblem, Window
from agents.planning.windows import build_window, write_plan
from price_data.arrays import Bools, Floats


@compiled
def solve_window(window: Window, space: MeritOrder, grid_kwh: Floats) -> bool:
    """Fill `grid_kwh` with the optimum, and say whether that took the non-convex method."""
    if solve_convex(window, space, grid_kwh):
        return False
    solve_exactly(window, grid_kwh)
    return True


@compiled
def solve_rows(problem: PoolProblem, first: int, stop: int, plan: Floats, nonconvex: Bools) -> None:
    """Plan the cars from row `first` up to `stop`."""
    most = len(problem.product)
    steps, space, grid_kwh = np.empty(most, STEP), new_merit_order(most), np.empty(most)
    for row in range(first, stop):
        window = build_window(problem, row, steps)
        nonconvex[row] = solve_window(window, space, grid_kwh)
        write_plan(problem, row, window.steps, grid_kwh, plan)
