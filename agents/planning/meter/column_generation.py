"""Plan many cars behind a meter by column generation.

The LP lets only a few cars run in each quarter hour. Its shadow prices put a price on the meter,
and the fast solver plans each car at that price. These plans give a lower bound, and show which
steps the LP should have too. docs/method/solvers.md describes the method.
"""

from dataclasses import replace

import numpy as np

from agents.planning.blocks.integers import integer_rules
from agents.planning.blocks.meter import MeterMilp
from agents.planning.coupling import TOLERANCE_KWH
from agents.planning.fast.pricing import answer_prices
from agents.planning.fast.solver import PROHIBITIVE_EUR_MWH
from agents.planning.joint import JointPlan
from agents.planning.meter_problem import MeterProblem
from agents.planning.narrowing import Narrowed
from agents.planning.problem import ceiling
from agents.planning.rounding import round_plan
from agents.planning.solvers.highs import WarmStartLp, basis_of
from agents.planning.solvers.milp import Solution
from price_data.arrays import Bools, Floats, Ints

_FEWEST_RUNNING, _RUNNING_SHARE = 8, 0.08
"""Each round lets this many more cars run in a quarter hour, or this share of all if it is more."""
_MOST_ROUNDS = 12


def fits_columns(problem: MeterProblem) -> bool:
    """Return whether cars enter the LP through nothing but the meter's balance.

    Only then do its shadow prices give a bound. The blocks for lots, price impact and a register
    that could run both ways take their ranges from the cars' steps. The fast solver, which
    answers the prices, knows neither a loss at part load nor self-discharge.
    """
    return not (
        problem.trading
        or np.isfinite(problem.budgets[:4]).any()
        or problem.cars["part_load_kwh"].any()
        or problem.cars["self_discharge"].any()
        or problem.coupling.joins_cars
        or problem.pays_both_ways.any()
    )


def plan_by_columns(problem: MeterProblem, gap: float) -> JointPlan | None:
    """Return a plan that keeps all rules, or None. The problem must pass `fits_columns`.

    Rounds go on until the LP is proven within `gap`. Rounding its integers can widen that again.
    """
    running = max(_FEWEST_RUNNING, int(_RUNNING_SHARE * len(problem.owners)))
    is_wanted, bound_eur, solved = _first_steps(problem, running), -np.inf, None
    for _ in range(_MOST_ROUNDS):
        lp = _NarrowLp(problem, is_wanted, solved)
        part, model, solution = lp.part, lp.model, lp.solve()
        if solution.values is None or solution.duals is None:
            if part.is_kept.all():
                return None
            is_wanted = part.is_kept | _first_steps(problem, running := 3 * running)
            continue
        solved, planned_kwh = lp, part.widen(model.grid_kwh(solution.values))
        eur_mwh = solution.duals[model.balance]
        answers = answer_prices(problem.windows, eur_mwh, planned_kwh)
        bound_eur = max(bound_eur, _cost_without_cars_eur(model, solution) + answers.eur.sum())
        eur = solution.objective / 1000
        is_new = ~part.is_kept & (np.abs(answers.grid_kwh) > TOLERANCE_KWH)
        if eur - bound_eur <= gap * problem.stake_eur(eur) or not is_new.any():
            break
        # In each quarter hour, the cars that have most to gain come first.
        gain_eur = np.where(is_new, answers.gain_eur[problem.window_of], 0.0)
        is_new &= (gain_eur > 0) & (_rank(problem.quarter, -gain_eur) < running)
        is_wanted = part.is_kept | is_new
    plan = round_plan(model, lp.rules, lp)
    if not (plan and plan.keeps_rules):
        return None
    return replace(plan, cars_kwh=part.widen(plan.cars_kwh), bound_eur=bound_eur)


class _NarrowLp(WarmStartLp):
    """The LP of the wanted steps. It starts from the basis of one with fewer steps, if it can."""

    def __init__(self, whole: MeterProblem, is_wanted: Bools, last: "_NarrowLp | None") -> None:
        self.part = Narrowed(whole, is_wanted)
        self.model = model = MeterMilp(self.part.problem, floors_may_fail=False)
        self.rules, width = integer_rules(model), model.milp.width
        # Each stock follows from its balance, and the import from that of the meter.
        is_basic = np.arange(width + model.milp.height) >= width
        is_basic[np.append(model.cars.stock, model.imported)] = True
        is_basic[width + np.append(model.stock_rows, model.balance)] = False
        self._of_steps: Ints = np.array([*model.cars, width + model.stock_rows])
        self._others: Ints = np.delete(np.arange(len(is_basic)), self._of_steps.ravel())
        if last and len(last._others) == len(self._others):
            was_basic, is_old = last.is_basic(), last.part.is_kept[self.part.is_kept]
            is_basic[self._of_steps[:, is_old]] = was_basic[last._of_steps]
            is_basic[self._others] = was_basic[last._others]
        super().__init__(model.milp, basis_of(model.milp, is_basic))


def _first_steps(problem: MeterProblem, running: int) -> Bools:
    """Let the plugged cars take turns, and add the steps in which each just meets its floors."""
    quarter = problem.quarter
    turn = (_rank(quarter, problem.window_of) + running * quarter) % np.bincount(quarter)[quarter]
    # At a prohibitive price, a car that may not discharge takes only what it must.
    windows = [it._replace(steps=it.steps.copy()) for it in problem.windows]
    for window in windows:
        highest_kwh = ceiling(window.cars[0], window.start_kwh)
        window.steps["discharge_kwh"] *= window.steps["ceiling_kwh"][-1] < highest_kwh
    eur_mwh = np.full(problem.length, PROHIBITIVE_EUR_MWH)
    needed_kwh = answer_prices(windows, eur_mwh, np.zeros(len(quarter))).grid_kwh
    return np.asarray((turn < running) | (np.abs(needed_kwh) > TOLERANCE_KWH))


def _rank(quarter: Ints, keys: Floats | Ints) -> Ints:
    """Return each step's place among the steps of its quarter hour, from 0 for the lowest key."""
    order, rank = np.lexsort((keys, quarter)), np.empty(len(quarter), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(quarter[order], quarter[order])
    return rank


def _cost_without_cars_eur(model: MeterMilp, solution: Solution) -> float:
    """Return an LP's optimum, less the cars' own costs and their energy at the shadow prices."""
    values, duals, own = solution.values, solution.duals, slice(model.columns_of_cars)
    assert values is not None and duals is not None
    net_kwh = model.problem.by_quarter(values[model.cars.charge] - values[model.cars.discharge])
    of_cars = model.milp.columns()[2, own] @ values[own] + duals[model.balance] @ net_kwh
    return float(solution.objective - of_cars) / 1000
