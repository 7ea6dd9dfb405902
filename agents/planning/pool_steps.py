"""The steps of several cars in one problem."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.planning.coupling import Coupling
from agents.planning.pool_wear import Run, find_runs
from agents.planning.problem import PoolProblem, Window
from agents.planning.windows import read_plan, window_of, write_plan
from price_data.arrays import Floats, Ints, Records


@dataclass(frozen=True)
class PoolSteps:
    """Arrays have an entry for each step of each car that has any, car after car."""

    problem: PoolProblem
    rows: Ints
    windows: list[Window]
    runs: list[list[Run]]
    """For each car that wears by depth."""

    @classmethod
    def of(cls, problem: PoolProblem, coupling: Coupling, rows: Ints, alone: Floats) -> "PoolSteps":
        """`alone` is the plan that the cars would follow each by itself."""
        if coupling.limit_kwh < np.inf or problem.cars["least_kwh"].any():
            # These hold in each quarter hour. Beyond the firm ones, power is flat over a step.
            product = problem.product.copy()
            product[: coupling.firm] = -1 - np.arange(coupling.firm)
            problem = problem._replace(product=product)
        found = {row: it for row in rows.tolist() if len((it := window_of(problem, row)).steps)}
        runs = [
            find_runs(window, read_plan(problem, row, window.steps, alone))
            for row, window in found.items()
        ]
        return cls(problem, np.array(list(found), int), list(found.values()), runs)

    @cached_property
    def steps(self) -> Records:
        return np.concatenate([window.steps for window in self.windows])

    @cached_property
    def owner(self) -> Ints:
        """As a position in `rows`."""
        return np.repeat(np.arange(len(self.rows)), [len(it.steps) for it in self.windows])

    @cached_property
    def cars(self) -> Records:
        return self.problem.cars[self.rows[self.owner]]

    @cached_property
    def quarters(self) -> tuple[Ints, Ints]:
        """For each quarter hour of each step: the step, and the quarter hour of the window."""
        counts = self.steps["quarters"]
        step = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(step)) - (np.cumsum(counts) - counts)[step]
        return step, self.steps["first"][step] + within

    def write(self, grid_kwh: Floats, plan: Floats) -> None:
        for number, (row, window) in enumerate(zip(self.rows, self.windows, strict=True)):
            write_plan(self.problem, row, window, grid_kwh[self.owner == number], plan)
