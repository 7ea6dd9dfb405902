"""Hold a sample of the fast solver's plans against the MILP."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from agents.planning.milp import solve_milp
from agents.planning.problem import PoolProblem, Window, objective_eur, violation_kwh
from agents.planning.sparse import Limits
from agents.planning.windows import read_plan, window_of
from agents.planning.workers import Workers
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


class CrossCheck:
    """Non-convex plans are rare and take other code, so they have a sample of their own."""

    def __init__(self, workers: Workers) -> None:
        self.checked, self.largest_gap, self.seconds = 0, 0.0, 0.0
        # Prime strides do not fall on the same car or gate each time.
        self._convex, self._nonconvex = _Sampler(7, 19_997), _Sampler(2999, 2999)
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

    def finish(self) -> None:
        """Wait for the check under way, and raise if it found a mismatch."""
        wait, self._wait = self._wait, None
        if wait:
            self.seconds += wait()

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
