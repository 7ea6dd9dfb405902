"""Plan a meter by the cheapest method that will do.

One car alone takes the fast solver, and many cars take it with a price on the meter. All else is an
LP, whose integers are rounded one rule after the other. Each way gives a lower bound, and a MILP
search may close the gap to it.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from agents.planning.coupled import CoupledResult, SolverOptions
from agents.planning.coupling import LEAST_STAKE_EUR
from agents.planning.fast.pricing import FEWEST_PRICED_CARS, price_meter
from agents.planning.meter.fast import FastPlan, as_plan, is_separable, plan_fast
from agents.planning.meter.integers import TRADING_SHARE, meter_rules
from agents.planning.meter.model import MeterModel
from agents.planning.meter.problem import MeterPlan, MeterProblem
from agents.planning.objective import stocks
from agents.planning.problem import DUST_KWH
from agents.planning.solvers.highs import SHARED, Relaxation, WarmStartLp, start_from_subproblems
from agents.planning.solvers.milp import Limits, Solution

_ROUNDS = 5  # After this many rounds of a rule, it must fix all that is still open.
_NODES = 100
_WEEK = 7
_NEARLY_ALL = 0.999
_SAME_SHORTFALL = 1e-5


def solve_meter(
    problem: MeterProblem, options: SolverOptions, may_search: bool
) -> tuple[MeterPlan | None, CoupledResult]:
    """Return the plan of a home or site, and its quality.

    The plan is None only if rounding leaves no way to feed back what the first day already owes.
    """
    if not options.always_milp and (plan := _plan_by_pricing(problem, options.gap)):
        return plan, CoupledResult(*_gap_and_stake_eur(problem, plan), was_priced=True)
    plan, used_milp, is_proven = None, True, True
    if is_separable(problem) and not options.always_milp and (fast := plan_fast(problem)):
        plan = _round(problem, False, fast) if problem.trading else as_plan(problem, fast)
        used_milp = bool(problem.trading) or fast.leaves_budget_unused
        if plan and fast.leaves_budget_unused:
            plan = _better(plan, plan_by_rounding(problem))
    if (plan := plan or plan_by_rounding(problem)) is None:
        return None, CoupledResult(used_milp=True, found_none=True)
    # To keep a cap on hours, a search would pass over quarter hours that a short driver needs.
    is_short = plan.shortfall > _SAME_SHORTFALL and np.isfinite(problem.budgets.quarters).any()
    if (options.always_milp or may_search) and not is_short:
        gap_eur, stake_eur = _gap_and_stake_eur(problem, plan)
        is_proven = gap_eur <= options.gap * stake_eur + 1e-7
        # Over several days, no short search closes a gap of half the stake.
        is_hopeless = gap_eur > stake_eur / 2 and problem.day[-1] and not options.always_milp
        if not (is_proven or is_hopeless):
            nodes = None if options.always_milp else _NODES
            limits = Limits(options.seconds, nodes, options.gap * stake_eur)
            (plan, is_proven), used_milp = _search(problem, plan, limits), True
    stopped_early, eur = options.always_milp and not is_proven, _gap_and_stake_eur(problem, plan)
    return plan, CoupledResult(*eur, used_milp, stopped_early, searched_in_vain=not is_proven)


def exact_meter_milp(problem: MeterProblem) -> MeterModel:
    """Return the MILP of a home or site, with every rule and its integers."""
    model = MeterModel(problem, floors_may_fail=problem.meter.most_in_kwh < np.inf)
    for rule in meter_rules(model):
        rule.add_exactly()
    return model


def _gap_and_stake_eur(problem: MeterProblem, plan: MeterPlan) -> tuple[float, float]:
    stake_eur = _stake_eur(problem, plan.objective_eur - plan.penalty_eur)
    return max(plan.objective_eur - plan.bound_eur, 0.0), stake_eur


def _stake_eur(problem: MeterProblem, eur: float) -> float:
    return max(abs(eur - problem.idle_eur), LEAST_STAKE_EUR * len(problem.budgets.quarters))


def _plan_by_pricing(problem: MeterProblem, gap: float) -> MeterPlan | None:
    """Return the plan that a price on the meter gives, if that applies and is proven good."""
    meter, cars = problem.meter, len(problem.steps)
    if (
        len(set(problem.rows.tolist())) < FEWEST_PRICED_CARS
        or any((problem.heat, problem.trading, problem.order_fees))
        or np.isfinite(problem.budgets).any()
        or problem.windows[0].cars[0]["part_load_kwh"]
        or (meter.sell_eur_mwh > meter.buy_eur_mwh).any()
    ):
        return None
    priced = price_meter(
        problem.stores, meter, problem.peak, lambda eur: gap * _stake_eur(problem, eur)
    )
    if not priced:
        return None
    grid_kwh = np.where(np.abs(priced.grid_kwh) < DUST_KWH, 0.0, priced.grid_kwh)
    flows = {"curtailed_kwh": np.where(priced.curtailed_kwh < DUST_KWH, 0.0, priced.curtailed_kwh)}
    if problem.battery:
        flows["battery_kwh"] = grid_kwh[cars:]
        flows["battery_stored_kwh"] = stocks(problem.battery, grid_kwh[cars:]).clip(0)
    return MeterPlan(grid_kwh[:cars], flows, priced.eur, priced.bound_eur)


def plan_by_rounding(problem: MeterProblem) -> MeterPlan | None:
    """Plan by the LP. Without an import limit, try hard floors first, which makes it smaller."""
    is_limited = problem.meter.most_in_kwh < np.inf
    plan = None if is_limited else _round(problem, floors_may_fail=False)
    plan = plan or _round(problem, floors_may_fail=True)
    if plan and problem.trading and plan.penalty_eur > 0:
        # A day of trading cannot shed stock, which a day of feeding the home could.
        return _better(plan, _round(problem, floors_may_fail=True, trading_share=_NEARLY_ALL))
    return plan


def _round(
    problem: MeterProblem,
    floors_may_fail: bool,
    fast: FastPlan | None = None,
    trading_share: float = TRADING_SHARE,
) -> MeterPlan | None:
    """Solve the LP and round it until all rules hold. A `fast` plan fixes the integers at once."""
    model = MeterModel(problem, floors_may_fail)
    rules = meter_rules(model, trading_share)
    # With all integers fixed, the solver's own presolve leaves little to do.
    if (relaxation := Relaxation(model.milp) if fast else _warm_start(model)) is None:
        return None
    if fast:
        for rule in rules:
            rule.fix_as(relaxation, fast)
    solution = relaxation.solve()
    bound, rounds = fast.bound if fast else solution.bound, [0] * len(rules)
    while solution.values is not None:
        for at, rule in enumerate(rules):
            if rule.round_and_fix(relaxation, solution.values, rounds[at] >= _ROUNDS):
                rounds[at] += 1
                break
        else:
            return _plan(model, replace(solution, bound=bound))
        solution = relaxation.solve()
    return None


def _warm_start(model: MeterModel) -> WarmStartLp | None:
    """Return the model's LP. If it spans over two weeks, it starts from those weeks' solutions."""
    day = model.problem.day
    if day[-1] < 2 * _WEEK:
        return WarmStartLp(model.milp)
    # A cut on the weekday with the fewest cars leaves the least to repair.
    quietest = np.bincount(day[model.problem.quarter] % _WEEK, minlength=_WEEK).argmin()
    weeks = (day + _WEEK - quietest) // _WEEK
    return start_from_subproblems(model.milp, model.label_columns(weeks, SHARED))


def _search(problem: MeterProblem, plan: MeterPlan, limits: Limits) -> tuple[MeterPlan, bool]:
    """Return the better of `plan` and the MILP's best, and whether the search has proven it."""
    model = exact_meter_milp(problem)
    solution = model.milp.solve(limits)
    if solution.values is None:
        return plan, False
    return _better(plan, _plan(model, solution)), solution.is_optimal


def _better(plan: MeterPlan, other: MeterPlan | None) -> MeterPlan:
    """Return the plan with less shortfall, or else the cheaper one, with the higher bound."""
    if other is None:
        return plan
    best = min(plan, other, key=attrgetter("objective_eur"))
    # Where a quarter hour has little room, its penalty under a cap can outweigh that of a floor.
    if abs(plan.shortfall - other.shortfall) > _SAME_SHORTFALL:
        best = min(plan, other, key=attrgetter("shortfall"))
    return replace(best, bound_eur=max(plan.bound_eur, other.bound_eur))


def _plan(model: MeterModel, solution: Solution) -> MeterPlan:
    values = solution.values
    assert values is not None
    grid_kwh = values[model.cars.charge] - values[model.cars.discharge]
    eur = np.array([solution.objective, solution.bound, model.slacks.penalty(values)]) / 1000
    grid_kwh[np.abs(grid_kwh) < 100 * DUST_KWH] = 0.0
    objective_eur, bound_eur, penalty_eur = eur.tolist()
    flows, shortfall = model.flows(values), model.slacks.shortfall(values)
    return MeterPlan(grid_kwh, flows, objective_eur, bound_eur, penalty_eur, shortfall)
