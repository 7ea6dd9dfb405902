"""Hold a sample of the fast solver's plans against the MILP."""

import time
from dataclasses import dataclass, field

import numpy as np

from agents.planning.milp import solve_milp
from agents.planning.problem import PoolProblem, Window, objective_eur, violation_kwh
from agents.planning.sparse import Limits
from agents.planning.windows import read_plan, window_of
from price_data.arrays import Bools, Floats
from price_data.errors import EngineMismatchError

TOLERANCE = 1e-6
"""Of the objective, or in € where that is under 1 €."""
_LIMITS = Limits(seconds=2, nodes=200)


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


@dataclass
class CrossCheck:
    """Non-convex plans are rare and take other code, so they have a sample of their own."""

    checked: int = 0
    largest_gap: float = 0.0
    seconds: float = 0.0
    # Prime strides do not fall on the same car or gate each time.
    _convex: _Sampler = field(default_factory=lambda: _Sampler(3, 14_983))
    _nonconvex: _Sampler = field(default_factory=lambda: _Sampler(2999, 2999))

    def sample(self, problem: PoolProblem, plan: Floats, nonconvex: Bools) -> None:
        hard = np.count_nonzero(nonconvex)
        for sampler, kind, count in (
            (self._convex, False, len(nonconvex) - hard),
            (self._nonconvex, True, hard),
        ):
            for pick in sampler.pick(int(count)):
                began = time.perf_counter()
                row = int(np.flatnonzero(nonconvex == kind)[pick])
                window = window_of(problem, row)
                self._check(window, read_plan(problem, row, window.steps, plan))
                self.seconds += time.perf_counter() - began

    def _check(self, window: Window, grid_kwh: Floats) -> None:
        ours, theirs = objective_eur(window, grid_kwh), solve_milp(window, _LIMITS)
        # A search that ends early still brackets the optimum.
        miss = max(ours - theirs.objective_eur, theirs.bound_eur - ours, 0.0)
        gap, violation = miss / max(abs(ours), 1.0), violation_kwh(window, grid_kwh)
        if not (gap <= TOLERANCE and violation <= TOLERANCE):
            raise EngineMismatchError(
                f"The fast solver's plan costs {ours:.9f} € and breaks its bounds by "
                f"{violation:.3g} kWh, but the MILP's costs {theirs.objective_eur:.9f} €."
            )
        self.checked += theirs.grid_kwh is not None
        self.largest_gap = max(self.largest_gap, gap)
