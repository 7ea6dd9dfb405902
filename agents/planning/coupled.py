"""Plan a pool whose cars or steps are tied together, by the cheapest method that will do.

First each car plans alone. If that breaks a rule, a linear problem is narrowed until it keeps all.
If that is not provably near the optimum, and the problem is small, it is searched.
"""

import numpy as np

from agents.planning.coupling import Coupling
from agents.planning.pool_solver import LEAST_STAKE_EUR, Effort, Outcome, PoolSolver
from agents.planning.pool_steps import PoolSteps
from agents.planning.problem import PoolProblem
from agents.planning.rationing import plan_alone
from agents.planning.steering import AS_PLANNED, KEEP_FLOORS, Course, steer
from price_data.arrays import Floats


def solve_coupled(
    problem: PoolProblem, coupling: Coupling, plan: Floats, effort: Effort
) -> Outcome:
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

    alone = Outcome(gaps[~needs_milp].sum(), stakes[~needs_milp].sum())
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
