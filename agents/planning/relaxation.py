"""A problem without its whole numbers, held by HiGHS so that each solve starts from the last.

On long horizons HiGHS is far faster than GLOP. OR-Tools has it too, but gives no duals from it.
"""

import highspy
import numpy as np
from numpy.typing import ArrayLike

from agents.planning.sparse import Milp, Solution
from agents.planning.stopping import run_stoppably
from price_data.arrays import Ints

_QUICK_COLUMNS = 5000
_LARGEST_COST = 1e9


class Relaxation:
    def __init__(self, milp: Milp, **options: str | float | bool) -> None:
        """`options` are those of HiGHS."""
        (low, high, cost), (least, most), matrix = milp.arrays()
        matrix.sum_duplicates()
        self._highs = highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in {"output_flag": False, "threads": 1, **options}.items():
            highs.setOptionValue(name, value)
        # Penalties on top of a high peak charge can pass what the simplex method copes with.
        if (excess := np.abs(cost).max(initial=0) / _LARGEST_COST) > 1:
            highs.setOptionValue("user_objective_scale", -int(np.ceil(np.log2(excess))))
        highs.addVars(len(low), low, high)
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        highs.addRows(
            len(least), least, most, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def set_bounds(self, columns: Ints, low: ArrayLike, high: ArrayLike) -> None:
        lows, highs = (np.full(len(columns), bound, float) for bound in (low, high))
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lows, highs)

    def start_from(self, other: "Relaxation") -> None:
        """Begin at the basis that a like problem ended with, if it has the same shape."""
        ours, theirs = self._highs, other._highs
        if (ours.getNumRow(), ours.getNumCol()) == (theirs.getNumRow(), theirs.getNumCol()):
            ours.setBasis(theirs.getBasis())

    def solve(self) -> Solution:
        if self._highs.getNumCol() > _QUICK_COLUMNS:
            run_stoppably(self._highs.run, lambda: self._highs.setOptionValue("time_limit", 0.0))
        else:
            self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return Solution(None, np.inf, -np.inf, is_optimal=False)
        found, objective = self._highs.getSolution(), self._highs.getObjectiveValue()
        values, duals = np.array(found.col_value), np.array(found.row_dual)
        return Solution(values, objective, objective, is_optimal=True, duals=duals)
