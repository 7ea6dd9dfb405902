"""Plan a pool whose cars or steps are tied together, by the cheapest method that will do.

First each car plans alone. If that breaks the limit or moves the price, those ties get a price.
If that fails, the pool's LP is solved, and its integers are rounded and fixed until all rules hold.
If that plan is not provably near the optimum, and the problem is small, SCIP searches the MILP.
docs/method/solvers.md describes the method.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from agents.planning.blocks.pool import PoolMilp, PoolSteps
from agents.planning.blocks.pool_integers import exact_pool_milp, integer_rules
from agents.planning.coupling import LEAST_STAKE_EUR, Coupling
from agents.planning.fast.pricing import FEWEST_PRICED_CARS, price_pool
from agents.planning.fast.solver import plan_alone
from agents.planning.limits import AS_PLANNED, KEEP_FLOORS, Availability, enforce_limits
from agents.planning.problem import PoolProblem, idle_eur
from agents.planning.solvers.milp import Limits
from price_data.arrays import Floats

_ROUNDS = 8
_NODES = 100
_MOST_STEPS_OF_A_CAR, _MOST_STEPS_OF_A_POOL = 400, 120
"""Larger problems are not searched by default, since that would take seconds."""


@dataclass(frozen=True)
class SolverOptions:
    """How hard the solvers try: `trading.time_limit_s`, `trading.mip_gap` and `trading.engine`."""

    seconds: float
    gap: float  # The proven distance from the optimum that will do, as a share of the stake.
    always_milp: bool


@dataclass(frozen=True)
class CoupledResult:
    """How good the plan of a pool or a meter is. Money is that of all real cars together."""

    gap_eur: float = 0.0  # The most that a better plan could save, penalties included.
    stake_eur: float = 0.0  # The size of the objective, without the value of the first stock.
    used_milp: bool = False  # An LP counts too.
    stopped_early: bool = False
    found_none: bool = False
    was_priced: bool = False
    searched_in_vain: bool = False  # A MILP search ended without a proof.

    def __add__(self, other: "CoupledResult") -> "CoupledResult":
        return CoupledResult(
            self.gap_eur + other.gap_eur,
            self.stake_eur + other.stake_eur,
            self.used_milp or other.used_milp,
            self.stopped_early or other.stopped_early,
            self.found_none or other.found_none,
            searched_in_vain=self.searched_in_vain or other.searched_in_vain,
        )


def solve_coupled(
    problem: PoolProblem, coupling: Coupling, plan: Floats, options: SolverOptions, may_search: bool
) -> CoupledResult:
    """Write the pool's grid energy into the window's columns of `plan`, and return its quality."""
    weights, rows = coupling.weights, np.arange(len(problem.cars))
    eur, bound = plan_alone(problem, coupling.budgets.export_kwh, plan).T
    first_stock_eur = idle_eur(problem)
    gaps = weights * (eur - bound)
    stakes = weights * np.maximum(abs(eur - first_stock_eur), LEAST_STAKE_EUR)
    needs_milp = coupling.breaks_own_rules(problem, plan) | options.always_milp
    groups = [rows[row : row + 1] for row in rows[needs_milp]]
    if coupling.joins_cars:
        impact_eur = coupling.block_impact @ coupling.orders_kwh(problem, plan) ** 2 / 1000
        gaps += impact_eur * weights / weights.sum()
        will_do = gaps.sum() <= options.gap * stakes.sum() and not needs_milp.any()
        needs_milp[:] = not (will_do and coupling.keeps_limit_and_lots(problem, plan))
        groups = [rows] if needs_milp.any() else []
        if groups and (priced := _by_pricing(problem, coupling, plan, options)):
            return priced

    alone = CoupledResult(gaps[~needs_milp].sum(), stakes[~needs_milp].sum())
    pools = [PoolSteps.of(problem, coupling, group, plan) for group in groups]
    pools = [pool for pool in pools if pool.windows]
    solvers = [_PoolSolver(pool, coupling, options, first_stock_eur[pool.rows]) for pool in pools]
    for solver in solvers:
        solver.round_and_fix()
    result = sum((solver.result() for solver in solvers), alone)
    # Where cars are solved one by one, the gap that counts is that of all together.
    for solver in sorted(solvers, key=lambda solver: -solver.result().gap_eur):
        may_search = options.always_milp or (may_search and not result.searched_in_vain)
        is_far = result.gap_eur > options.gap * result.stake_eur
        if (is_far and may_search) or not solver.keeps_rules:
            solver.search()
            result = sum((other.result() for other in solvers), alone)
        solver.write(plan)
    # Remove the solver's tolerance. Under a limit, the solution has settled which car goes short.
    tables = problem.charger, problem.charger, problem.driving_kwh, problem.beyond_kwh
    horizon = problem.first + len(problem.product)
    availability = Availability(problem.cars, *tables, weights, coupling.limit_kwh, horizon)
    is_settled = coupling.limit_kwh < np.inf and not result.found_none
    mode = AS_PLANNED if is_settled else KEEP_FLOORS
    stop = problem.first + coupling.firm
    enforce_limits(availability, mode, plan, problem.start_kwh, problem.first, stop)
    return result


def _by_pricing(
    problem: PoolProblem, coupling: Coupling, plan: Floats, options: SolverOptions
) -> CoupledResult | None:
    """Write the plan that prices on the ties give, if it keeps all rules and is proven good."""
    needs_integers = coupling.lot_kwh.any() or problem.cars["least_kwh"].any()
    if options.always_milp or needs_integers or len(problem.cars) < FEWEST_PRICED_CARS:
        return None
    # These keep cars from exchanging the slivers of power that a limit leaves them, and their
    # operating hours would come out a quarter too high.
    resists_exchange = problem.cars["taper_share"].any() or problem.trading_eur_mwh.any()
    if coupling.limit_kwh < np.inf and resists_exchange:
        return None
    priced = plan.copy()
    found = price_pool(
        problem, coupling, priced, lambda eur: options.gap * coupling.stake_eur(problem, eur)
    )
    if not found or coupling.breaks_own_rules(problem, priced).any():
        return None
    plan[:], gap_eur = priced, max(found.eur - found.bound_eur, 0.0)
    return CoupledResult(gap_eur, coupling.stake_eur(problem, found.eur), was_priced=True)


class _PoolSolver:
    """Solves the problem of a group of cars, and keeps the best plan and bound found so far."""

    def __init__(
        self, pool: PoolSteps, coupling: Coupling, options: SolverOptions, first_stock_eur: Floats
    ) -> None:
        self._pool, self._coupling, self._options = pool, coupling, options
        self._weights = coupling.weights[pool.rows]
        self._idle_eur = float(self._weights @ first_stock_eur)
        self._seconds_left = options.seconds
        self._grid_kwh: Floats | None = None
        self._eur, self._bound_eur, self.keeps_rules = np.inf, -np.inf, False
        self._money_eur, self._in_vain = self._idle_eur, False

    def round_and_fix(self) -> None:
        """Find a bound from the LP, and a first plan by rounding its solution."""
        with self._clock() as limits:
            # Hard floors make a smaller problem, and can usually be met.
            if not self._round(limits, floors_may_fail=False):
                self._round(limits, floors_may_fail=True)

    def result(self) -> CoupledResult:
        stake_eur = self._stake_eur()
        if self._grid_kwh is None:
            return CoupledResult(stake_eur, stake_eur, used_milp=True, found_none=True)
        gap_eur, is_late = max(self._eur - self._bound_eur, 0.0), self._seconds_left < 0
        return CoupledResult(
            gap_eur,
            stake_eur,
            used_milp=True,
            stopped_early=is_late,
            searched_in_vain=self._in_vain,
        )

    def write(self, plan: Floats) -> None:
        if self._grid_kwh is not None:
            self._pool.write(self._grid_kwh, plan)

    def _round(self, limits: Callable[[], Limits], floors_may_fail: bool) -> bool:
        """Solve and round in turns. Return whether each round had a solution."""
        model = PoolMilp(self._pool, self._coupling, floors_may_fail)
        rules = integer_rules(model)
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
            changed = (rule.round_and_fix(solution.values, rounds_left == 1) for rule in rules)
            if not any(changed if rounds_left > _ROUNDS // 2 else list(changed)):
                break
        return True

    def search(self) -> None:
        """Search the MILP for a better plan, if time is left and the problem is small enough."""
        most = _MOST_STEPS_OF_A_POOL if len(self._pool.rows) > 1 else _MOST_STEPS_OF_A_CAR
        is_small = len(self._pool.steps) <= most
        if self._seconds_left < 0 or not (is_small or self._options.always_milp):
            return
        with self._clock() as limits:
            model = exact_pool_milp(self._pool, self._coupling, floors_may_fail=True)
            nodes = None if self._options.always_milp else _NODES
            gap_eur = self._options.gap * self._stake_eur() / model.unit
            solution = model.milp.solve(replace(limits(), nodes=nodes, gap_eur=gap_eur))
        self._in_vain = not solution.is_optimal
        if solution.values is not None:
            self._offer(model, solution.values, solution.objective, keeps_rules=True)
            self._bound_eur = max(self._bound_eur, solution.bound * model.unit / 1000)

    def _offer(self, model: PoolMilp, values: Floats, objective: float, keeps_rules: bool) -> None:
        """Keep the best plan that keeps the rules, or the latest plan while none does."""
        eur = objective * model.unit / 1000
        if not self.keeps_rules or (keeps_rules and eur < self._eur):
            self._grid_kwh, self._eur, self.keeps_rules = model.grid_kwh(values), eur, keeps_rules
            self._money_eur = eur - model.slacks.penalty(values) * model.unit / 1000

    def _stake_eur(self) -> float:
        money = abs(self._money_eur - self._idle_eur)
        return max(money, LEAST_STAKE_EUR * float(self._weights.sum()))

    @contextmanager
    def _clock(self) -> Iterator[Callable[[], Limits]]:
        """Yield a function that gives the time left. Time counts only while this solver works."""
        deadline = time.monotonic() + self._seconds_left
        yield lambda: Limits(seconds=max(deadline - time.monotonic(), 1e-3))
        self._seconds_left = deadline - time.monotonic()
