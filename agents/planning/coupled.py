"""Plan a pool whose cars or steps are tied together, by the cheapest method that will do.

First each car plans alone. If that breaks a rule, a linear problem is narrowed until it keeps all.
If that is not provably near the optimum, and the problem is small, it is searched.
"""

import time
from dataclasses import dataclass, replace

import numpy as np

from agents.planning.coupling import Coupling
from agents.planning.pool_milp import PoolMilp
from agents.planning.pool_rules import rules_of
from agents.planning.pool_steps import PoolSteps
from agents.planning.problem import PoolProblem
from agents.planning.rationing import plan_alone
from agents.planning.sparse import Limits
from agents.planning.steering import AS_PLANNED, KEEP_FLOORS, Course, steer
from price_data.arrays import Floats

_ROUNDS = 8
_MOST_STEPS_TO_SEARCH = 400
_NODES = 100
_LEAST_STAKE_EUR = 0.2
"""For each car. A plan that is worth nothing need not be solved to the last digit."""


@dataclass(frozen=True)
class Effort:
    seconds: float
    gap: float
    """A plan will do if it is proven to lie within this share of its stake from the optimum."""
    always_milp: bool


@dataclass(frozen=True)
class Outcome:
    """Money is that of all real cars."""

    gap_eur: float = 0.0
    """How much better a plan could be, at most. A broken rule counts at its penalty."""
    stake_eur: float = 0.0
    """The size of the objective, without the value of the stock at its start."""
    used_milp: bool = False
    stopped_early: bool = False
    found_none: bool = False

    def __add__(self, other: "Outcome") -> "Outcome":
        return Outcome(
            self.gap_eur + other.gap_eur,
            self.stake_eur + other.stake_eur,
            self.used_milp or other.used_milp,
            self.stopped_early or other.stopped_early,
            self.found_none or other.found_none,
        )


def solve_coupled(
    problem: PoolProblem, coupling: Coupling, plan: Floats, effort: Effort
) -> Outcome:
    weights, rows = coupling.weights, np.arange(len(problem.cars))
    eur, bound = plan_alone(problem, coupling.budgets.export_kwh, plan).T
    idle_eur = -problem.end_value_eur_mwh * problem.start_kwh / 1000
    gaps, stakes = (
        weights * (eur - bound),
        weights * np.maximum(abs(eur - idle_eur), _LEAST_STAKE_EUR),
    )
    needs_milp = coupling.breaks_own_rules(problem, plan) | effort.always_milp
    groups = [rows[row : row + 1] for row in rows[needs_milp]]
    if coupling.joins_cars:
        impact_eur = coupling.block_impact @ coupling.orders_kwh(problem, plan) ** 2 / 1000
        gaps += impact_eur * weights / weights.sum()
        will_do = gaps.sum() <= effort.gap * stakes.sum() and not needs_milp.any()
        needs_milp[:] = not (will_do and coupling.keeps_limit_and_lots(problem, plan))
        groups = [rows] if needs_milp.any() else []

    outcome = Outcome(gaps[~needs_milp].sum(), stakes[~needs_milp].sum())
    for group in groups:
        pool = PoolSteps.of(problem, coupling, group, plan)
        if pool.windows:
            outcome += _Solver(pool, coupling, effort, idle_eur[pool.rows]).solve_into(plan)
    # This takes up the solver's tolerance. Under a limit, the solution has settled who goes short.
    tables = problem.charger, problem.charger, problem.driving_kwh, problem.beyond_kwh
    course = Course(problem.cars, *tables, weights, coupling.limit_kwh)
    is_settled = coupling.limit_kwh < np.inf and not outcome.found_none
    mode, first = AS_PLANNED if is_settled else KEEP_FLOORS, problem.first
    steer(course, mode, plan, problem.start_kwh, first, first + coupling.firm)
    return outcome


class _Solver:
    def __init__(
        self, pool: PoolSteps, coupling: Coupling, effort: Effort, idle_eur: Floats
    ) -> None:
        self._pool, self._coupling, self._effort = pool, coupling, effort
        self._weights = coupling.weights[pool.rows]
        self._idle_eur = float(self._weights @ idle_eur)
        self._deadline = time.monotonic() + effort.seconds
        self._grid_kwh: Floats | None = None
        self._eur, self._bound_eur, self._keeps_rules = np.inf, -np.inf, False
        self._money_eur = self._idle_eur

    def solve_into(self, plan: Floats) -> Outcome:
        # Floors that cannot fail make a smaller problem, and most often they need not.
        if not self._narrow(floors_may_fail=False):
            self._narrow(floors_may_fail=True)
        is_small = len(self._pool.steps) <= _MOST_STEPS_TO_SEARCH
        will_do = self._keeps_rules and self._eur - self._bound_eur <= self._allowed_eur()
        if not will_do and (is_small or self._effort.always_milp):
            self._search()
        is_late = time.monotonic() > self._deadline
        if self._grid_kwh is None:
            return Outcome(used_milp=True, found_none=True)
        self._pool.write(self._grid_kwh, plan)
        return Outcome(max(self._eur - self._bound_eur, 0.0), self._stake_eur(), True, is_late)

    def _narrow(self, floors_may_fail: bool) -> bool:
        """Say whether each round had a solution."""
        model = PoolMilp(self._pool, self._coupling, floors_may_fail)
        rules = rules_of(model)
        for rounds_left in range(_ROUNDS, -1, -1):
            solution = model.milp.solve(self._limits())
            if solution.values is None:
                return False
            if rounds_left == _ROUNDS:
                self._bound_eur = solution.bound * model.unit / 1000
            keeps_rules = all(rule.holds(solution.values) for rule in rules)
            self._offer(model, solution.values, solution.objective, keeps_rules)
            narrowed = [rule.narrow(solution.values, rounds_left == 1) for rule in rules]
            if not any(narrowed):
                break
        return True

    def _search(self) -> None:
        model = PoolMilp(self._pool, self._coupling, floors_may_fail=True)
        for rule in rules_of(model):
            rule.add_exactly()
        nodes = None if self._effort.always_milp else _NODES
        gap_eur = self._allowed_eur() / model.unit
        solution = model.milp.solve(replace(self._limits(), nodes=nodes, gap_eur=gap_eur))
        if solution.values is not None:
            self._offer(model, solution.values, solution.objective, keeps_rules=True)
            self._bound_eur = max(self._bound_eur, solution.bound * model.unit / 1000)

    def _offer(self, model: PoolMilp, values: Floats, objective: float, keeps_rules: bool) -> None:
        """Keep the best plan that keeps the rules, or else the latest."""
        eur = objective * model.unit / 1000
        if not self._keeps_rules or (keeps_rules and eur < self._eur):
            self._grid_kwh, self._eur, self._keeps_rules = model.grid_kwh(values), eur, keeps_rules
            self._money_eur = eur - model.penalty(values) * model.unit / 1000

    def _stake_eur(self) -> float:
        money = abs(self._money_eur - self._idle_eur)
        return max(money, _LEAST_STAKE_EUR * float(self._weights.sum()))

    def _allowed_eur(self) -> float:
        return self._effort.gap * self._stake_eur()

    def _limits(self) -> Limits:
        return Limits(seconds=max(self._deadline - time.monotonic(), 1e-3))
