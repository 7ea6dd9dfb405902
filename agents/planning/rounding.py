"""Plan cars that are tied together by their LP: round its integers, and search the MILP.

Pools, homes and sites all take this way, if no faster method gives a plan that is proven good.
"""

import time
from dataclasses import replace
from operator import attrgetter

import numpy as np

from agents.planning.blocks.integers import IntegerRule, integer_rules
from agents.planning.blocks.joint import JointMilp
from agents.planning.blocks.meter import MeterMilp
from agents.planning.joint import JointPlan, JointProblem
from agents.planning.meter_problem import MeterProblem
from agents.planning.solvers.highs import Relaxation
from agents.planning.solvers.milp import Limits

SEARCHED_NODES = 100
SAME_SHORTFALL = 1e-5
_ROUNDS_OF_A_RULE = 5
"""After this many rounds of a rule, it must fix all that is still open."""
_MOST_ROUNDS = 200


def build_milp(problem: JointProblem, floors_may_fail: bool) -> JointMilp:
    """Return the linear part of a problem, without its integer rules."""
    kind = MeterMilp if isinstance(problem, MeterProblem) else JointMilp
    return kind(problem, floors_may_fail)


def exact_milp(problem: JointProblem, floors_may_fail: bool) -> JointMilp:
    """Return the MILP of a problem, with every rule and its integers."""
    model = build_milp(problem, floors_may_fail)
    for rule in integer_rules(model):
        rule.add_exactly()
    return model


def round_plan(
    model: JointMilp, rules: list[IntegerRule], lp: Relaxation, deadline: float = np.inf
) -> JointPlan | None:
    """Solve the LP and round it until all rules hold. Its first optimum is the plan's bound.

    A rule waits until those before it hold. Under a lot that is already fixed, raising one car to
    its least power would make another discharge. If a later round has no solution by the
    `deadline` of `time.monotonic`, return the last plan, which does not keep the rules.
    """
    solution, rounds = lp.solve(deadline - time.monotonic()), [0] * len(rules)
    if solution.values is None:
        return None
    for _ in range(_MOST_ROUNDS):
        assert solution.values is not None
        plan = model.plan(solution)
        for at, rule in enumerate(rules):
            if rule.round_and_fix(solution.values, rounds[at] >= _ROUNDS_OF_A_RULE):
                rounds[at] += 1
                break
        else:
            return plan
        lp.follow(model.milp)
        solution = replace(lp.solve(deadline - time.monotonic()), bound=solution.bound)
        if solution.values is None:
            break
    return replace(plan, keeps_rules=False)


def search(
    model: JointMilp, plan: JointPlan | None, limits: Limits
) -> tuple[JointPlan | None, bool]:
    """Return the better of `plan` and an exact MILP's best, and whether that is proven."""
    solution = model.milp.solve(replace(limits, gap_eur=limits.gap_eur / model.unit))
    if solution.values is None:
        return plan, False
    return better(plan, model.plan(solution)), solution.is_optimal


def better(plan: JointPlan | None, other: JointPlan | None) -> JointPlan | None:
    """Return the plan that keeps the rules, has less shortfall or is cheaper, in this order."""
    if plan is None or other is None:
        return plan or other
    best = min(plan, other, key=attrgetter("objective_eur"))
    if plan.keeps_rules != other.keeps_rules:
        best = max(plan, other, key=attrgetter("keeps_rules"))
    # Where a quarter hour has little room, its penalty under a cap can outweigh that of a floor.
    elif abs(plan.shortfall - other.shortfall) > SAME_SHORTFALL:
        best = min(plan, other, key=attrgetter("shortfall"))
    return replace(best, bound_eur=max(plan.bound_eur, other.bound_eur))
