"""Check a sample of the fast solver's plans against the MILP."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from agents.planning.blocks.car import goes_both_ways, solve_milp
from agents.planning.blocks.joint import JointMilp
from agents.planning.coupled import CoupledResult
from agents.planning.coupling import Coupling
from agents.planning.joint import JointPlan, JointProblem, joint_problem, write_joint_plan
from agents.planning.meter.solver import plan_by_rounding
from agents.planning.meter_problem import MeterProblem
from agents.planning.objective import objective_eur, stocks, violation_kwh
from agents.planning.problem import PoolProblem, Window
from agents.planning.solvers.highs import Relaxation
from agents.planning.solvers.milp import Limits
from agents.planning.solvers.workers import Workers, thread_seconds
from agents.planning.windows import read_plan, window_of
from price_data.arrays import Bools, Floats
from price_data.errors import EngineMismatchError

_TOLERANCE = 1e-6
"""The largest gap allowed, as a share of the objective, or in € where that is under 1 €."""
_LIMITS = Limits(seconds=2, nodes=200)
_REPLANNED_CARS, _MOST_DAYS = 6, 14
_STEPS_WITH_WEAR = 8
"""With wear by depth, only this many steps are checked, since the MILP is too slow for more."""


class CrossCheck:
    """Solves a sample of plans again with the MILP, and keeps the largest gap."""

    def __init__(self, workers: Workers) -> None:
        self.checked, self.largest_gap, self.seconds = 0, 0.0, 0.0
        # Non-convex plans are rare and take other code, so they have a sample of their own.
        # Prime strides do not fall on the same car or gate each time.
        self._convex, self._nonconvex = _Sampler(7, 19_997), _Sampler(2999, 2999)
        self._priced, self._alone = _Sampler(7, 499), _Sampler(499, 1999)
        self._priced_meters, self._single_cars = _Sampler(7, 499), _Sampler(499, 1999)
        self._reserves = _Sampler(49, 499)
        self._workers = workers
        self._wait: Callable[[], float] | None = None

    def sample(self, problem: PoolProblem, plan: Floats, nonconvex: Bools) -> None:
        """Begin to check the plans that are due. A free worker does it while the run goes on."""
        hard = np.count_nonzero(nonconvex)
        for sampler, kind, count in (
            (self._convex, False, len(nonconvex) - hard),
            (self._nonconvex, True, hard),
        ):
            for pick in sampler.pick(int(count)):
                self.finish()
                row = int(np.flatnonzero(nonconvex == kind)[pick])
                window = window_of(problem, row)
                check = partial(self._check, window, read_plan(problem, row, window.steps, plan))
                self._wait = self._workers.start([check])

    def sample_coupled(
        self, problem: PoolProblem, coupling: Coupling, plan: Floats, result: CoupledResult
    ) -> None:
        """If a coupled pool's fast plan is due, let the LP re-plan a few cars around the others.

        The plan must keep all bounds, and the LP must not save more than the plan's proven gap.
        """
        sampler = self._priced if result.was_priced else self._alone
        sampler = self._reserves if coupling.reserves else sampler
        if not sampler.pick(1):
            return
        began = thread_seconds()
        if not result.was_priced:
            # The cars were planned by product, and their plans happen to keep all rules.
            coupling = replace(coupling, firm=0, limit_kwh=np.inf)
        replan = _replan_with_reserves if coupling.reserves else _replan_some
        violation, saved_eur = replan(problem, coupling, plan, sampler.seen)
        self._judge(result, violation, saved_eur, coupling.weights.sum(), began)

    def sample_meter(self, problem: MeterProblem, plan: JointPlan, result: CoupledResult) -> None:
        """Check a meter's fast plan in the same way, if it is due and spans at most two weeks."""
        sampler = self._priced_meters if result.was_priced else self._single_cars
        if not (problem.windows and problem.day[-1] <= _MOST_DAYS and sampler.pick(1)):
            return
        began, saved_eur, violation = thread_seconds(), None, 0.0
        kept = np.roll(np.arange(len(problem.windows)) < _REPLANNED_CARS, sampler.seen)
        load_kwh = problem.by_quarter(plan.cars_kwh * ~kept[problem.window_of])
        meter = problem.meter._replace(load_kwh=problem.meter.load_kwh + load_kwh)
        eur, windows = plan.objective_eur, list(compress(problem.windows, kept))
        for number, window in enumerate(problem.windows if result.was_priced else ()):
            grid_kwh = plan.cars_kwh[problem.window_of == number]
            violation = max(violation, violation_kwh(window, grid_kwh))
            eur -= 0.0 if kept[number] else objective_eur(window, grid_kwh)
        few = replace(problem, meter=meter, windows=windows, rows=problem.rows[kept])
        if (best := plan_by_rounding(few)) and not best.penalty_eur:
            saved_eur = eur - best.objective_eur
        self._judge(result, violation, saved_eur, len(problem.windows), began)

    def _judge(
        self,
        result: CoupledResult,
        violation: float,
        saved_eur: float | None,
        cars: float,
        began: float,
    ) -> None:
        self.checked += saved_eur is not None
        self.seconds += thread_seconds() - began
        allowed_eur = result.gap_eur + _TOLERANCE * max(result.stake_eur, cars)
        if not ((saved_eur or 0.0) <= allowed_eur and violation <= _TOLERANCE):
            raise EngineMismatchError(
                f"A fast plan breaks its bounds by {violation:.3g} kWh and should be within "
                f"{result.gap_eur:.9f} € of the optimum, but the LP saves {saved_eur or 0:.9f} €."
            )

    def __getstate__(self) -> dict[str, object]:
        self.finish()  # A check that is under way cannot be copied.
        return vars(self)

    def finish(self) -> None:
        """Wait for the check under way, and raise if it found a mismatch."""
        wait, self._wait = self._wait, None
        if wait:
            self.seconds += wait()

    def _check(self, window: Window, grid_kwh: Floats) -> None:
        violation = violation_kwh(window, grid_kwh)
        if window.cars[0]["wear_eur"] and len(grid_kwh) > _STEPS_WITH_WEAR:
            window, grid_kwh = _around_first_discharge(window, grid_kwh)
        fast_eur, milp = objective_eur(window, grid_kwh), solve_milp(window, _LIMITS)
        # A search that ends early still brackets the optimum.
        miss = max(fast_eur - milp.objective_eur, milp.bound_eur - fast_eur, 0.0)
        gap = miss / max(abs(fast_eur), 1.0)
        if not (gap <= _TOLERANCE and violation <= _TOLERANCE):
            raise EngineMismatchError(
                f"The fast solver's plan costs {fast_eur:.9f} € and breaks its bounds by "
                f"{violation:.3g} kWh, but the MILP's costs {milp.objective_eur:.9f} €."
            )
        self.checked += milp.grid_kwh is not None
        self.largest_gap = max(self.largest_gap, gap)


@dataclass
class _Sampler:
    """Picks plans by their number: densely at first, so that short runs are checked too."""

    growth: int
    widest_stride: int
    seen: int = 0
    due: int = 0

    def pick(self, count: int) -> list[int]:
        picks = []
        while self.due < self.seen + count:
            picks.append(self.due - self.seen)
            self.due += min(self.growth * self.due + 1, self.widest_stride)
        self.seen += count
        return picks


def _replan_some(
    problem: PoolProblem, coupling: Coupling, plan: Floats, turn: int
) -> tuple[float, float | None]:
    """Return by how many kWh a pool's plan breaks a bound, and the € that the LP saves on it.

    The LP re-plans a few cars, which `turn` picks. The saving is None if it finds no real plan.
    """
    weights = coupling.weights
    if not (whole := joint_problem(problem, coupling, np.arange(len(weights)), plan)).windows:
        return 0.0, None
    net_kwh, violation = whole.net_kwh(whole.alone_kwh), _violation_kwh(whole)
    rows = np.sort(np.roll(whole.rows, turn)[:_REPLANNED_CARS])
    pool = joint_problem(problem, coupling, rows, plan)
    few = list(zip(pool.rows, pool.windows, strict=True))
    net_kwh -= pool.net_kwh(pool.alone_kwh)
    model = JointMilp(pool, floors_may_fail=False, others_kwh=net_kwh)
    values = model.milp.solve(_LIMITS).values
    if values is None or goes_both_ways(values, model.cars):
        return violation, None
    write_joint_plan(problem, pool, model.grid_kwh(values), replanned := plan.copy())

    def cost_eur(table: Floats) -> float:
        """The LP's own objective only approximates wear and impact."""
        eur = coupling.block_impact @ coupling.orders_kwh(problem, table) ** 2 / 1000
        for row, window in few:
            eur += weights[row] * objective_eur(
                window, read_plan(problem, row, window.steps, table)
            )
        return float(eur)

    return violation, cost_eur(plan) - cost_eur(replanned)


def _replan_with_reserves(
    problem: PoolProblem, coupling: Coupling, plan: Floats, turn: int
) -> tuple[float, float | None]:
    """Return the same as `_replan_some`, from the whole LP with all other cars' flows fixed."""
    whole = joint_problem(problem, coupling, np.arange(len(coupling.weights)), plan)
    if not whole.windows:
        return 0.0, None
    is_free = np.isin(whole.owner, np.roll(np.arange(len(whole.rows)), turn)[:_REPLANNED_CARS])
    model, plans = JointMilp(whole, floors_may_fail=False), []
    for is_fixed in (~is_free, is_free):
        for columns, kwh in zip(model.cars, (whole.alone_kwh, -whole.alone_kwh), strict=False):
            model.milp.set_bounds(columns[is_fixed], *[kwh[is_fixed].clip(0)] * 2)
        solution = Relaxation(model.milp).solve()
        if solution.values is None or goes_both_ways(solution.values, model.cars):
            return _violation_kwh(whole), None
        plans.append(model.plan(solution))
    # The two methods need not put the same penalty on reserve that cannot be backed.
    saved_eur = plans[1].objective_eur - plans[0].objective_eur
    return _violation_kwh(whole), None if plans[1].penalty_eur > _TOLERANCE else saved_eur


def _violation_kwh(pool: JointProblem) -> float:
    """Return the most by which the plan in `alone_kwh` breaks the limit or a car's bound."""
    coupling, most_kwh = pool.coupling, np.abs(pool.net_kwh(pool.alone_kwh)).max()
    over_kwh = float(most_kwh - coupling.limit_kwh) / float(coupling.weights.mean())
    return max(over_kwh, *map(violation_kwh, pool.windows, pool.plans_alone()))


def _around_first_discharge(window: Window, grid_kwh: Floats) -> tuple[Window, Floats]:
    """Return a few steps of a window and its plan, with the stocks at both ends fixed.

    Any part of an optimal plan is the best way between the stocks at its ends.
    """
    first = max(int(np.argmax(grid_kwh < 0)) - 2, 0)
    part, after = slice(first, first + _STEPS_WITH_WEAR), stocks(window, grid_kwh)
    steps = window.steps[part].copy()
    steps["floor_kwh"][-1] = steps["ceiling_kwh"][-1] = after[part][-1]
    start_kwh = float(after[first - 1]) if first else window.start_kwh
    return window._replace(steps=steps, start_kwh=start_kwh), grid_kwh[part]
