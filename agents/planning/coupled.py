"""Plan a pool whose cars or steps are tied together, by the cheapest method that will do.

First each car plans alone. If that breaks a rule, a linear problem is narrowed until it keeps all.
If that is not provably near the optimum, and the problem is small, it is searched.

MERGED: Solve one coupled problem: by narrowing its linear form, and by search if asked.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from agents.planning.blocks.pool import PoolMilp, PoolSteps
from agents.planning.blocks.pool_integers import rules_of
from agents.planning.coupling import Coupling
from agents.planning.fast.budgets import plan_alone
from agents.planning.limits import AS_PLANNED, KEEP_FLOORS, Course, steer
from agents.planning.problem import PoolProblem
from agents.planning.solvers.milp import Limits
from price_data.arrays import Floats

_ROUNDS = 8
_MOST_STEPS_OF_A_CAR, _MOST_STEPS_OF_A_POOL = 400, 120
"""A search of more would take seconds."""
_NODES = 100
LEAST_STAKE_EUR = 0.2
"""For each car. A plan that is worth nothing need not be solved to the last digit."""


@dataclass(frozen=True)
class Effort:
    seconds: float
    gap: float
    """A plan will do if it is proven to lie within this share of its stake from the optimum."""
    always_milp: bool


@dataclass(frozen=True)
class CoupledResult:
    """Money is that of all real cars."""

    gap_eur: float = 0.0
    """How much better a plan could be, at most. A broken rule counts at its penalty."""
    stake_eur: float = 0.0
    """The size of the objective, without the value of the stock at its start."""
    used_milp: bool = False
    stopped_early: bool = False
    found_none: bool = False

    def __add__(self, other: "CoupledResult") -> "CoupledResult":
        return CoupledResult(
            self.gap_eur + other.gap_eur,
            self.stake_eur + other.stake_eur,
            self.used_milp or other.used_milp,
            self.stopped_early or other.stopped_early,
            self.found_none or other.found_none,
        )


class PoolSolver:
    def __init__(
        self, pool: PoolSteps, coupling: Coupling, effort: Effort, idle_eur: Floats
    ) -> None:
        self._pool, self._coupling, self._effort = pool, coupling, effort
        self._weights = coupling.weights[pool.rows]
        self._idle_eur = float(self._weights @ idle_eur)
        self._seconds_left = effort.seconds
        self._grid_kwh: Floats | None = None
        self._eur, self._bound_eur, self.keeps_rules = np.inf, -np.inf, False
        self._money_eur = self._idle_eur

    def narrow(self) -> None:
        """Find a first plan, and a bound."""
        with self._clock() as limits:
            # Floors that cannot fail make a smaller problem, and most often they need not.
            if not self._narrow(limits, floors_may_fail=False):
                self._narrow(limits, floors_may_fail=True)

    def outcome(self) -> CoupledResult:
        if self._grid_kwh is None:
            return CoupledResult(
                self._stake_eur(), self._stake_eur(), used_milp=True, found_none=True
            )
        gap_eur = max(self._eur - self._bound_eur, 0.0)
        return CoupledResult(gap_eur, self._stake_eur(), True, stopped_early=self._seconds_left < 0)

    def write(self, plan: Floats) -> None:
        if self._grid_kwh is not None:
            self._pool.write(self._grid_kwh, plan)

    def _narrow(self, limits: Callable[[], Limits], floors_may_fail: bool) -> bool:
        """Say whether each round had a solution."""
        model = PoolMilp(self._pool, self._coupling, floors_may_fail)
        rules = rules_of(model)
        for rounds_left in range(_ROUNDS, -1, -1):
            solution = model.milp.solve(limits())
            if solution.values is None:
                return False
            if rounds_left == _ROUNDS:
                self._bound_eur = solution.bound * model.unit / 1000
            keeps_rules = all(rule.holds(solution.values) for rule in rules)
            self._offer(model, solution.values, solution.objective, keeps_rules)
            # While rounds last, a rule waits for those before it. Under a lot that is already
            # fixed, raising one car to its least power would make another discharge.
            narrowed = (rule.narrow(solution.values, rounds_left == 1) for rule in rules)
            if not any(narrowed if rounds_left > _ROUNDS // 2 else list(narrowed)):
                break
        return True

    def search(self) -> None:
        most = _MOST_STEPS_OF_A_POOL if len(self._pool.rows) > 1 else _MOST_STEPS_OF_A_CAR
        is_small = len(self._pool.steps) <= most
        if self._seconds_left < 0 or not (is_small or self._effort.always_milp):
            return
        with self._clock() as limits:
            model = PoolMilp(self._pool, self._coupling, floors_may_fail=True)
            for rule in rules_of(model):
                rule.add_exactly()
            nodes = None if self._effort.always_milp else _NODES
            gap_eur = self._effort.gap * self._stake_eur() / model.unit
            solution = model.milp.solve(replace(limits(), nodes=nodes, gap_eur=gap_eur))
        if solution.values is not None:
            self._offer(model, solution.values, solution.objective, keeps_rules=True)
            self._bound_eur = max(self._bound_eur, solution.bound * model.unit / 1000)

    def _offer(self, model: PoolMilp, values: Floats, objective: float, keeps_rules: bool) -> None:
        """Keep the best plan that keeps the rules, or else the latest."""
        eur = objective * model.unit / 1000
        if not self.keeps_rules or (keeps_rules and eur < self._eur):
            self._grid_kwh, self._eur, self.keeps_rules = model.grid_kwh(values), eur, keeps_rules
            self._money_eur = eur - model.breaches.penalty(values) * model.unit / 1000

    def _stake_eur(self) -> float:
        money = abs(self._money_eur - self._idle_eur)
        return max(money, LEAST_STAKE_EUR * float(self._weights.sum()))

    @contextmanager
    def _clock(self) -> Iterator[Callable[[], Limits]]:
        """Time counts only while this solver works."""
        deadline = time.monotonic() + self._seconds_left
        yield lambda: Limits(seconds=max(deadline - time.monotonic(), 1e-3))
        self._seconds_left = deadline - time.monotonic()


def solve_coupled(
    problem: PoolProblem, coupling: Coupling, plan: Floats, effort: Effort
) -> CoupledResult:
    weights, rows = coupling.weights, np.arange(len(problem.cars))
    eur, bound = plan_alone(problem, coupling.budgets.export_kwh, plan).T
    idle_eur = -problem.end_value_eur_mwh * problem.start_kwh / 1000
    gaps, stakes = (
        weights * (eur - bound),
        weights * np.maximum(abs(eur - idle_eur), LEAST_STAKE_EUR),
    )
    needs_milp = coupling.breaks_own_rules(problem, plan) | effort.always_milp
    groups = [rows[row : row + 1] for row in rows[needs_milp]]
    if coupling.joins_cars:
        impact_eur = coupling.block_impact @ coupling.orders_kwh(problem, plan) ** 2 / 1000
        gaps += impact_eur * weights / weights.sum()
        will_do = gaps.sum() <= effort.gap * stakes.sum() and not needs_milp.any()
        needs_milp[:] = not (will_do and coupling.keeps_limit_and_lots(problem, plan))
        groups = [rows] if needs_milp.any() else []

    alone = CoupledResult(gaps[~needs_milp].sum(), stakes[~needs_milp].sum())
    pools = [it for group in groups if (it := PoolSteps.of(problem, coupling, group, plan)).windows]
    solvers = [PoolSolver(pool, coupling, effort, idle_eur[pool.rows]) for pool in pools]
    for solver in solvers:
        solver.narrow()
    outcome = sum((solver.outcome() for solver in solvers), alone)
    # Where cars are solved one by one, the gap that counts is that of all together.
    for solver in sorted(solvers, key=lambda it: -it.outcome().gap_eur):
        if outcome.gap_eur > effort.gap * outcome.stake_eur or not solver.keeps_rules:
            solver.search()
            outcome = sum((each.outcome() for each in solvers), alone)
        solver.write(plan)
    # This takes up the solver's tolerance. Under a limit, the solution has settled who goes short.
    tables = problem.charger, problem.charger, problem.driving_kwh, problem.beyond_kwh
    course = Course(problem.cars, *tables, weights, coupling.limit_kwh)
    is_settled = coupling.limit_kwh < np.inf and not outcome.found_none
    mode, first = AS_PLANNED if is_settled else KEEP_FLOORS, problem.first
    steer(course, mode, plan, problem.start_kwh, first, first + coupling.firm)
    return outcome
