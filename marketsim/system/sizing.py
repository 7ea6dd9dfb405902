"""Solve a large dispatch that chooses many sizes, to within a small share of its cost."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from agents.planning.solvers.highs import Relaxation
from agents.planning.solvers.milp import Milp, Solution
from marketsim.system.interior_point import WHOLE_RUN, StagedLp
from marketsim.system.parts import MOST_GAP
from price_data.arrays import Floats, Ints

_AIMED_GAP, _MOST_CELLS = 4e-6, 400_000_000


class SizingSolver:
    """Takes sizes and prices from an interior point, and the dispatch from the simplex method.

    The interior point keeps every unit a little busy, whereas the simplex method, at given sizes,
    leaves open what scarce capacity is worth. HiGHS solves the whole problem if this way fails.

    Args:
        count: The number of periods.
        sizes: The columns of the sizes, which are rounded to multiples of their `steps`.
        progress: Is given the share that is done.
    """

    def __init__(
        self, milp: Milp, count: int, sizes: Ints, steps: Floats, progress: Callable[[float], None]
    ) -> None:
        self._milp, self._sizes, self._steps, self._progress = milp, sizes, steps, progress
        self._periods = np.concatenate(
            [
                np.full(width, WHOLE_RUN) if width % count else np.arange(width) % count
                for _, width in milp.column_names
            ]
        )

    def set_bounds(self, columns: Ints, low: ArrayLike, high: ArrayLike) -> None:
        self._milp.set_bounds(columns, low, high)

    def solve(self) -> Solution:
        if (point := self._best_point()) and point.values is not None:
            found = self._at_sizes(point.values[self._sizes])
            if found.objective - point.bound <= MOST_GAP * abs(point.bound):
                return replace(point, values=found.values, objective=found.objective)
        return Relaxation(self._milp, presolve="off", solver="ipm").solve()

    def _best_point(self) -> Solution | None:
        lp, best, least = StagedLp(self._milp, self._periods), None, MOST_GAP
        for point, gap_eur in lp.approach() if lp.cells < _MOST_CELLS else ():
            gap = max(gap_eur / max(abs(point.objective), 1), 1e-16)
            self._progress(0.8 * float(np.clip(np.log(gap) / np.log(_AIMED_GAP), 0, 1)))
            if gap < least:
                best, least = point, gap
            if gap < _AIMED_GAP:
                break
        return best

    def _at_sizes(self, sizes: Floats) -> Solution:
        columns, (_, most), matrix = self._milp.arrays()
        sizes = ((sizes / self._steps).round() * self._steps).clip(*columns[:2, self._sizes])
        # Shares of one fleet may have been rounded up to more than all of it.
        of_sizes = csr_matrix(matrix[:, self._sizes])
        is_sum = (np.diff(of_sizes.indptr) == np.diff(matrix.indptr)) & (most > 0)
        for row in np.flatnonzero(is_sum & (of_sizes @ sizes > most)):
            sizes[of_sizes[row].indices] *= most[row] / (of_sizes[row] @ sizes)
        relaxation = Relaxation(self._milp, presolve="on", solver="simplex")
        relaxation.set_bounds(self._sizes, sizes, sizes)
        return relaxation.solve()
