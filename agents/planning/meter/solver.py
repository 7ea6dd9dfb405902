"""Plan a meter by the cheapest method that will do.

One car alone takes the fast solver, and many cars are planned by column generation. All else is an
LP, whose integers are rounded one rule after the other. Each way gives a lower bound, and a MILP
search may close the gap to it.
"""

from dataclasses import replace

import numpy as np

from agents.planning.blocks.integers import integer_rules
from agents.planning.blocks.meter import MeterMilp
from agents.planning.blocks.meter_integers import TRADING_SHARE, Switches, TradingDays
from agents.planning.coupled import CoupledResult, SolverOptions
from agents.planning.fast.pricing import FEWEST_PRICED_CARS
from agents.planning.joint import JointPlan
from agents.planning.meter.column_generation import fits_columns, plan_by_columns
from agents.planning.meter.fast import FastPlan, as_plan, is_separable, plan_fast
from agents.planning.meter_problem import MeterProblem
from agents.planning.rounding import (
    SAME_SHORTFALL,
    SEARCHED_NODES,
    better,
    exact_milp,
    round_plan,
    search,
)
from agents.planning.solvers.highs import SHARED, Relaxation, WarmStartLp, start_from_subproblems
from agents.planning.solvers.milp import Limits

_MOST_DAYS_BY_COLUMNS = 92
"""At about this length, the whole LP is as fast if it starts from the solutions of its weeks."""
_WEEK = 7
_NEARLY_ALL = 0.999


def solve_meter(
    problem: MeterProblem, options: SolverOptions, may_search: bool
) -> tuple[JointPlan | None, CoupledResult]:
    """Return the plan of a home or site, and its quality.

    The plan is None only if rounding leaves no way to feed back what the first day already owes.
    """
    if not options.always_milp and (plan := _plan_many_cars(problem, options.gap)):
        return plan, replace(CoupledResult.of(problem, plan), was_priced=True)
    plan, used_milp, is_proven = None, True, True
    if is_separable(problem) and not options.always_milp and (fast := plan_fast(problem)):
        plan = _balance_trades(problem, fast) if problem.trading else as_plan(problem, fast)
        used_milp = bool(problem.trading) or fast.leaves_budget_unused
        if plan and fast.leaves_budget_unused:
            plan = better(plan, plan_by_rounding(problem))
    if plan is None:
        plan, used_milp = plan_by_rounding(problem), True
    result = CoupledResult.of(problem, plan)
    if plan is None:
        return None, result
    # To keep a cap on hours, a search would pass over quarter hours that a short driver needs.
    is_short = plan.shortfall > SAME_SHORTFALL and np.isfinite(problem.budgets.quarters).any()
    if (options.always_milp or may_search) and not is_short:
        allowed_eur = options.gap * result.stake_eur
        is_proven = result.gap_eur <= allowed_eur + 1e-7
        # Over several days, no short search closes a gap of half the stake.
        is_hopeless = result.gap_eur > result.stake_eur / 2 and problem.day[-1]
        if not is_proven and (options.always_milp or not is_hopeless):
            nodes = None if options.always_milp else SEARCHED_NODES
            model = exact_milp(problem, floors_may_fail=problem.floors_may_fail)
            plan, is_proven = search(model, plan, Limits(options.seconds, nodes, allowed_eur))
            result, used_milp = CoupledResult.of(problem, plan), True
    return plan, replace(
        result,
        used_milp=used_milp,
        stopped_early=options.always_milp and not is_proven,
        searched_in_vain=not is_proven,
    )


def _plan_many_cars(problem: MeterProblem, gap: float) -> JointPlan | None:
    """Return the plan of column generation, if that applies and is proven good."""
    is_worthwhile = len(problem.owners) >= FEWEST_PRICED_CARS
    if not (is_worthwhile and problem.day[-1] < _MOST_DAYS_BY_COLUMNS and fits_columns(problem)):
        return None
    plan = plan_by_columns(problem, gap)
    result = CoupledResult.of(problem, plan)
    return plan if result.gap_eur <= gap * result.stake_eur else None


def plan_by_rounding(problem: MeterProblem) -> JointPlan | None:
    """Plan by the LP. Where floors can be met, try them as hard ones, which makes it smaller."""
    plan = None if problem.floors_may_fail else _round(problem, floors_may_fail=False)
    plan = plan or _round(problem, floors_may_fail=True)
    if plan and problem.trading and plan.penalty_eur > 0:
        # A day of trading cannot shed stock, which a day of feeding the home could.
        return better(plan, _round(problem, floors_may_fail=True, trading_share=_NEARLY_ALL))
    return plan


def _round(
    problem: MeterProblem, floors_may_fail: bool, trading_share: float = TRADING_SHARE
) -> JointPlan | None:
    model = MeterMilp(problem, floors_may_fail)
    rules = integer_rules(model, trading_share)
    plan = round_plan(model, rules, lp) if (lp := _warm_start(model)) else None
    return plan if plan and plan.keeps_rules else None


def _balance_trades(problem: MeterProblem, fast: FastPlan) -> JointPlan | None:
    """Solve the LP with the trading days and the directions that the fast solver has chosen."""
    model = MeterMilp(problem, floors_may_fail=False)
    rules, charges, discharges = integer_rules(model), fast.grid_kwh > 0, fast.grid_kwh < 0
    model.milp.tighten_upper_bounds(model.cars.charge[~charges], 0)
    model.milp.tighten_upper_bounds(model.cars.discharge[~discharges], 0)
    for rule in rules:
        if isinstance(rule, TradingDays):
            rule.fix(fast.trades)
        elif isinstance(rule, Switches):
            rule.fix([charges, discharges])
    # With all integers fixed, the solver's own presolve leaves little to do.
    plan = round_plan(model, rules, Relaxation(model.milp))
    return replace(plan, bound_eur=fast.bound / 1000) if plan and plan.keeps_rules else None


def _warm_start(model: MeterMilp) -> WarmStartLp | None:
    """Return the model's LP. If it spans over two weeks, it starts from those weeks' solutions."""
    day = model.problem.day
    if day[-1] < 2 * _WEEK:
        return WarmStartLp(model.milp)
    # A cut on the weekday with the fewest cars leaves the least to repair.
    quietest = np.bincount(day[model.problem.quarter] % _WEEK, minlength=_WEEK).argmin()
    weeks = (day + _WEEK - quietest) // _WEEK
    return start_from_subproblems(model.milp, model.label_columns(weeks, SHARED))
