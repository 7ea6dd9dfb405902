"""Plan a meter by the cheapest method that will do.

One car alone takes the merit order. All else is a linear problem, whose whole numbers are rounded
one kind after the other. Either way gives a bound, and a search may close the gap to it.
"""

from dataclasses import replace

import numpy as np

from agents.planning.coupled import LEAST_STAKE_EUR, CoupledResult, Effort
from agents.planning.meter.fast import Sketch, as_plan, separates, sketch
from agents.planning.meter.integers import TRADING_SHARE, choices_of
from agents.planning.meter.model import MeterModel
from agents.planning.meter.problem import MeterPlan, MeterProblem
from agents.planning.problem import DUST_KWH
from agents.planning.solvers.highs import SHARED, Relaxation, Staircase, start_by_stretches
from agents.planning.solvers.milp import Limits, Solution

_ROUNDS = 5
"""Of each kind of choice."""
_NODES = 100
_WEEK = 7
_NEARLY_ALL = 0.999
_SAME_SHORTFALL = 1e-5


def solve_meter(
    problem: MeterProblem, effort: Effort, may_search: bool
) -> tuple[MeterPlan | None, CoupledResult]:
    """There is no plan only if rounding leaves no way to feed back what today already owes."""
    plan, used_milp, stopped_early = None, True, False
    if separates(problem) and not effort.always_milp and (found := sketch(problem)):
        plan = _narrow(problem, False, found) if problem.exempt else as_plan(problem, found)
        used_milp = bool(problem.exempt) or found.leaves_much
        if plan and found.leaves_much:
            plan = _better(plan, _narrowed(problem))
    if (plan := plan or _narrowed(problem)) is None:
        return None, CoupledResult(used_milp=True, found_none=True)
    # To keep a cap on hours, a search would pass over quarter hours that a short driver needs.
    is_short = plan.shortfall > _SAME_SHORTFALL and np.isfinite(problem.rations.quarters).any()
    if (effort.always_milp or may_search) and not is_short:
        gap_eur, stake_eur = _gap_and_stake_eur(problem, plan)
        if gap_eur > effort.gap * stake_eur + 1e-7:
            nodes = None if effort.always_milp else _NODES
            limits = Limits(effort.seconds, nodes, effort.gap * stake_eur)
            (plan, is_proven), used_milp = _searched(problem, plan, limits), True
            stopped_early = effort.always_milp and not is_proven
    return plan, CoupledResult(*_gap_and_stake_eur(problem, plan), used_milp, stopped_early)


def _gap_and_stake_eur(problem: MeterProblem, plan: MeterPlan) -> tuple[float, float]:
    money_eur = plan.objective_eur - plan.penalty_eur - problem.idle_eur
    return max(plan.objective_eur - plan.bound_eur, 0.0), max(abs(money_eur), LEAST_STAKE_EUR)


def _narrowed(problem: MeterProblem) -> MeterPlan | None:
    """Floors that cannot fail make a smaller problem, and without a limit they seldom must."""
    is_limited = problem.meter.most_in_kwh < np.inf
    plan = None if is_limited else _narrow(problem, floors_may_fail=False)
    plan = plan or _narrow(problem, floors_may_fail=True)
    if plan and problem.exempt and plan.penalty_eur > 0:
        # A day of trading cannot shed stock, which a day of feeding the home could.
        return _better(plan, _narrow(problem, floors_may_fail=True, trading_share=_NEARLY_ALL))
    return plan


def _narrow(
    problem: MeterProblem,
    floors_may_fail: bool,
    found: Sketch | None = None,
    trading_share: float = TRADING_SHARE,
) -> MeterPlan | None:
    model = MeterModel(problem, floors_may_fail)
    choices = choices_of(model, trading_share)
    # With all choices made, the solver's own presolve leaves little to do.
    if (relaxation := Relaxation(model.milp) if found else _started(model)) is None:
        return None
    if found:
        for choice in choices:
            choice.follow(relaxation, found)
    solution = relaxation.solve()
    bound, rounds = found.bound if found else solution.bound, [0] * len(choices)
    while solution.values is not None:
        for at, choice in enumerate(choices):
            if choice.narrow(relaxation, solution.values, rounds[at] >= _ROUNDS):
                rounds[at] += 1
                break
        else:
            return _plan(model, replace(solution, bound=bound))
        solution = relaxation.solve()
    return None


def _started(model: MeterModel) -> Staircase | None:
    day = model.problem.day
    if day[-1] < 2 * _WEEK:
        return Staircase(model.milp)
    # Where few cars are there, a cut leaves the least to mend.
    quietest = np.bincount(day[model.problem.quarter] % _WEEK, minlength=_WEEK).argmin()
    weeks = (day + _WEEK - quietest) // _WEEK
    return start_by_stretches(model.milp, model.label_columns(weeks, SHARED))


def _searched(problem: MeterProblem, plan: MeterPlan, limits: Limits) -> tuple[MeterPlan, bool]:
    model = MeterModel(problem, floors_may_fail=problem.meter.most_in_kwh < np.inf)
    for choice in choices_of(model):
        choice.make_exact()
    solution = model.milp.solve(limits)
    if solution.values is None:
        return plan, False
    return _better(plan, _plan(model, solution)), solution.is_optimal


def _better(plan: MeterPlan, other: MeterPlan | None) -> MeterPlan:
    if other is None:
        return plan
    best = min(plan, other, key=lambda it: it.objective_eur)
    # Where a quarter hour has little room, its penalty under a cap can outweigh that of a floor.
    if abs(plan.shortfall - other.shortfall) > _SAME_SHORTFALL:
        best = min(plan, other, key=lambda it: it.shortfall)
    return replace(best, bound_eur=max(plan.bound_eur, other.bound_eur))


def _plan(model: MeterModel, solution: Solution) -> MeterPlan:
    values = solution.values
    assert values is not None
    grid_kwh = values[model.cars.charge] - values[model.cars.discharge]
    eur = np.array([solution.objective, solution.bound, model.breaches.penalty(values)]) / 1000
    grid_kwh[np.abs(grid_kwh) < 100 * DUST_KWH] = 0.0
    objective_eur, bound_eur, penalty_eur = eur.tolist()
    shortfall = model.breaches.shortfall(values)
    return MeterPlan(
        grid_kwh, model.flows(values), objective_eur, bound_eur, penalty_eur, shortfall
    )
