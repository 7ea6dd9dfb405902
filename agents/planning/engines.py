"""Plan a whole pool, split by car over the workers. Both solvers run without the GIL."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from agents.planning.blocks.car import solve_milp
from agents.planning.coupled import CoupledResult, Effort, solve_coupled
from agents.planning.coupling import Coupling
from agents.planning.cross_check import CrossCheck
from agents.planning.fast.solver import solve_rows
from agents.planning.meter.problem import MeterPlan, MeterProblem
from agents.planning.meter.solver import solve_meter
from agents.planning.problem import PoolProblem
from agents.planning.solvers.milp import Limits
from agents.planning.solvers.workers import Workers
from agents.planning.windows import nearest_feasible, read_plan, window_of, write_plan
from price_data.arrays import Floats

Wait = Callable[[], None]
"""Returns once a plan is written."""


@dataclass
class CoupledPlans:
    """Counts of whole pools' plans."""

    count: int = 0
    by_milp: int = 0
    unproven: int = 0
    """Not shown to lie within the wanted gap."""
    gap_eur: float = 0.0
    _stake_eur: float = 0.0

    def add(self, outcome: CoupledResult, wanted_gap: float) -> None:
        self.count += 1
        self.by_milp += outcome.used_milp
        is_near = outcome.gap_eur <= (wanted_gap + 1e-6) * outcome.stake_eur
        self.unproven += outcome.found_none or not is_near
        self.gap_eur += min(max(outcome.gap_eur, 0.0), outcome.stake_eur)
        self._stake_eur += outcome.stake_eur

    @property
    def gap(self) -> float:
        return self.gap_eur / self._stake_eur if self._stake_eur else 0.0


class Engine(ABC):
    """Each task writes only its own cars' rows, so workers change no result."""

    def __init__(self, workers: Workers, effort: Effort) -> None:
        self.plans = 0
        self.stopped_early = 0
        """Plans that reached the time limit, and used the best one found."""
        self.kept_last_plan = 0
        """Plans for which none was found in time."""
        self.cross_check = CrossCheck(workers)
        self.solver_seconds = 0.0
        """Processor time in the solver, summed over the workers."""
        self.coupled = CoupledPlans()
        self.meters: dict[tuple[str, str], CoupledPlans] = defaultdict(CoupledPlans)
        """By the name of a home or site, and its strategy."""
        self._workers, self._effort = workers, effort

    @abstractmethod
    def start(self, problem: PoolProblem, plan: Floats) -> Wait:
        """Begin to write the window's columns of `plan`, which holds the last plan until then."""

    def start_coupled(self, problem: PoolProblem, coupling: Coupling, plan: Floats) -> Wait:
        """The same as one task. Other aggregators' tasks keep the other workers busy."""
        outcomes: list[CoupledResult] = []
        solve = partial(solve_coupled, problem, coupling, plan, self._effort)
        solved = self._workers.start([lambda: outcomes.append(solve())])

        def wait() -> None:
            self.solver_seconds += solved()
            outcome, cars = outcomes[0], len(problem.cars)
            self.plans += cars
            self.stopped_early += cars * (outcome.stopped_early and not outcome.found_none)
            self.kept_last_plan += cars * outcome.found_none
            self.coupled.add(outcome, self._effort.gap)

        return wait

    def start_meter(
        self,
        key: tuple[str, str],
        problem: MeterProblem,
        may_search: bool,
        write: Callable[[MeterPlan], None],
    ) -> Wait:
        found: list[tuple[MeterPlan | None, CoupledResult]] = []
        solve = partial(solve_meter, problem, self._effort, may_search)
        solved = self._workers.start([lambda: found.append(solve())])

        def wait() -> None:
            self.solver_seconds += solved()
            (plan, outcome), cars = found[0], len(problem.rations.quarters)
            self.plans += cars
            self.stopped_early += cars * outcome.stopped_early
            self.meters[key].add(outcome, self._effort.gap)
            self.kept_last_plan += cars * outcome.found_none
            if plan:
                write(plan)

        return wait


class FastEngine(Engine):
    # Each task costs as much as a few plans.
    _FEWEST_CARS_PER_TASK = 32

    def start(self, problem: PoolProblem, plan: Floats) -> Wait:
        cars = len(problem.cars)
        nonconvex = np.empty(cars, np.bool_)
        tasks = max(min(cars // self._FEWEST_CARS_PER_TASK, 8 * (self._workers.count - 1)), 1)
        solved = self._workers.start(
            partial(solve_rows, problem, first, stop, plan, nonconvex)
            for first, stop in pairwise(cars * task // tasks for task in range(tasks + 1))
        )

        def wait() -> None:
            self.solver_seconds += solved()
            self.plans += cars
            self.cross_check.sample(problem, plan, nonconvex)

        return wait


class MilpEngine(Engine):
    def start(self, problem: PoolProblem, plan: Floats) -> Wait:
        cars = len(problem.cars)
        found, optimal = np.zeros(cars, np.bool_), np.zeros(cars, np.bool_)

        def solve(row: int) -> None:
            window = window_of(problem, row)
            result = solve_milp(window, Limits(seconds=self._effort.seconds))
            found[row], optimal[row] = result.grid_kwh is not None, result.is_optimal
            wanted = result.grid_kwh
            if wanted is None:
                wanted = read_plan(problem, row, window.steps, plan)
            # This mends a last plan where new floors came into view, and the solver's tolerance.
            write_plan(problem, row, window, nearest_feasible(window, wanted), plan)

        solved = self._workers.start(partial(solve, row) for row in range(cars))

        def wait() -> None:
            self.solver_seconds += solved()
            self.plans += cars
            self.stopped_early += int((found & ~optimal).sum())
            self.kept_last_plan += int((~found).sum())

        return wait
