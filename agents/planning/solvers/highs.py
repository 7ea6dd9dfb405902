"""Solve a problem's LP relaxation with HiGHS, so that each solve starts from the last basis.

On long horizons HiGHS is far faster than GLOP. OR-Tools includes it too, but gives no duals.
"""

from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from agents.planning.solvers.milp import Milp, Solution, run_stoppably
from price_data.arrays import Bools, Floats, Ints

_QUICK_COLUMNS = 5000
_LARGEST_COST = 1e9
SHARED = -1
"""Labels a column or row that belongs to no single subproblem."""
_STATUS = highspy.HighsBasisStatus
_BASIC, _LOWER = int(_STATUS.kBasic), int(_STATUS.kLower)
_Arrays = tuple[Floats, Floats, csr_matrix]


class Relaxation:
    """A `Milp` without its integer conditions. `options` are passed to HiGHS."""

    def __init__(self, milp: Milp, **options: str | float | bool) -> None:
        self._highs = highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in {"output_flag": False, "threads": 1, **options}.items():
            highs.setOptionValue(name, value)
        # Penalties on top of a high peak charge can pass what the simplex method copes with.
        if (excess := np.abs(milp.columns()[2]).max(initial=0) / _LARGEST_COST) > 1:
            highs.setOptionValue("user_objective_scale", -int(np.ceil(np.log2(excess))))
        self._bounds = np.empty((2, 0))
        self.follow(milp)

    def follow(self, milp: Milp) -> None:
        """Take over the new columns and rows of its problem, and the bounds that have changed."""
        highs, columns = self._highs, milp.columns()
        width, height = highs.getNumCol(), highs.getNumRow()
        changed = np.flatnonzero((columns[:2, :width] != self._bounds).any(axis=0))
        self.set_bounds(changed, *columns[:2, changed])
        self._bounds = columns[:2].copy()
        if milp.width > width:
            low, high, cost = np.ascontiguousarray(columns[:, width:])
            highs.addVars(len(low), low, high)
            highs.changeColsCost(len(cost), np.arange(width, milp.width, dtype=np.int32), cost)
        if milp.height > height:
            _, rows, matrix = milp.arrays()
            (least, most), matrix = rows[:, height:], matrix[height:] if height else matrix
            matrix.sum_duplicates()
            entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
            highs.addRows(len(least), least, most, *entries)

    def set_bounds(self, columns: Ints, low: ArrayLike, high: ArrayLike) -> None:
        lows, highs = (np.full(len(columns), bound, float) for bound in (low, high))
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lows, highs)

    def start_from(self, other: "Relaxation") -> None:
        """Start from the last basis of a similar problem, if that has the same shape."""
        highs, solved = self._highs, other._highs
        if (highs.getNumRow(), highs.getNumCol()) == (solved.getNumRow(), solved.getNumCol()):
            highs.setBasis(solved.getBasis())

    def solve(self, seconds: float = np.inf) -> Solution:
        """Return the optimum, or no solution if there is none or the time runs out."""
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + max(seconds, 1e-3))
        if self._highs.getNumCol() > _QUICK_COLUMNS:
            run_stoppably(self._highs.run, lambda: self._highs.setOptionValue("time_limit", 0.0))
        else:
            self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return Solution(None, np.inf, -np.inf, is_optimal=False)
        found, objective = self._highs.getSolution(), self._highs.getObjectiveValue()
        values, duals = np.array(found.col_value), np.array(found.row_dual)
        return Solution(values, objective, objective, is_optimal=True, duals=duals)


class WarmStartLp(Relaxation):
    """A relaxation that starts from a given basis, and is tuned for being solved many times."""

    def __init__(self, milp: Milp, basis: Any = None) -> None:
        # These options were the fastest on real homes and sites.
        super().__init__(milp, presolve="off", simplex_dual_edge_weight_strategy=1)
        if basis:
            self._highs.setBasis(basis)

    def basis(self) -> Any:
        return self._highs.getBasis()

    def is_basic(self) -> Bools:
        """Return whether each column, and then each row, is in the last solution's basis."""
        width = self._highs.getNumCol()
        _, basic = self._highs.getBasicVariables()  # type: ignore[attr-defined]
        is_basic = np.zeros(width + len(basic), bool)
        is_basic[np.where(basic >= 0, basic, width - 1 - basic)] = True
        return is_basic


def start_from_subproblems(milp: Milp, subproblem_of: Ints) -> WarmStartLp | None:
    """Return a long LP with a starting basis from its subproblems, or None if one is infeasible.

    Simplex time grows with the square of the horizon. So subproblems of a few days are solved
    without the rows between them, and the whole has only those rows to repair. The optimum is the
    same. `subproblem_of` labels each column. A `SHARED` one takes the label of its rows, if any.
    """
    whole = columns, _, matrix = milp.arrays()
    by_row = _one_label(matrix, subproblem_of)
    from_rows = _one_label(matrix.T.tocsr(), by_row)
    by_column = np.where(subproblem_of == SHARED, from_rows, subproblem_of)
    groups = [np.flatnonzero(by_row == label) for label in np.unique(by_row[by_row != SHARED])]
    # The largest subproblems come first, since they set the peaks.
    subproblems = [
        _Subproblem(whole, rows, np.flatnonzero(by_column == SHARED))
        for rows in sorted(groups, key=len, reverse=True)
    ]
    levels = columns[0].copy()
    for _ in range(2):
        if not all(subproblem.solve(levels) for subproblem in subproblems):
            return None
    column_status, row_status = np.full(len(by_column), _LOWER), np.full(len(by_row), _BASIC)
    for subproblem in subproblems:
        status, at = np.array(subproblem.basis.col_status, int), subproblem.columns
        column_status[at] = np.where(column_status[at] == _BASIC, _BASIC, status)
        row_status[subproblem.rows] = np.array(subproblem.basis.row_status, int)
    return WarmStartLp(milp, _basis(column_status, row_status))


def basis_of(milp: Milp, is_basic: Bools) -> Any:
    """Return a starting basis from a mark for each column, and then for each row."""
    return _basis(*np.split(np.where(is_basic, _BASIC, _LOWER), [milp.width]))


def _basis(column_status: Ints, row_status: Ints) -> Any:
    basis, kinds = highspy.HighsBasis(), np.array([_STATUS(code) for code in range(5)], object)
    basis.col_status, basis.row_status = kinds[column_status].tolist(), kinds[row_status].tolist()
    basis.alien = True  # HiGHS then repairs a wrong count of basic columns.
    return basis


class _Subproblem:
    def __init__(self, whole: _Arrays, rows: Ints, shared: Ints) -> None:
        columns, bounds, matrix = whole
        entries = matrix[rows].tocoo()
        self.rows, (self.columns, number) = rows, np.unique(entries.col, return_inverse=True)
        self._milp = Milp()
        self._milp.add_columns(len(self.columns), *columns[:, self.columns])
        low, high = bounds[:, rows]
        self._milp.add_sums(low, high, len(rows), (entries.row, number, entries.data))
        self._at = np.flatnonzero(np.isin(self.columns, shared))
        self._highest = columns[1, self.columns[self._at]]
        self._levels: Floats | None = None
        self.basis: Any = None

    def solve(self, levels: Floats) -> bool:
        """Solve with shared columns, such as a peak, at their `levels` or more, and raise those.

        Return whether there is a solution.
        """
        shared = self.columns[self._at]
        if self._levels is not None and (levels[shared] <= self._levels).all():
            return True
        self._milp.set_bounds(self._at, levels[shared], self._highest)
        relaxation = WarmStartLp(self._milp, self.basis)
        if (values := relaxation.solve().values) is None:
            return False
        self._levels = levels[shared] = np.clip(values[self._at], levels[shared], self._highest)
        self.basis = relaxation.basis()
        return True


def _one_label(matrix: csr_matrix, labels: Ints) -> Ints:
    """Return for each row the label that all its labelled entries have, or else `SHARED`."""
    entries, starts = np.append(labels[matrix.indices], SHARED), matrix.indptr[:-1]
    highest = np.maximum.reduceat(entries, starts)
    lowest = np.minimum.reduceat(np.where(entries == SHARED, labels.max(), entries), starts)
    return np.where((highest == lowest) & (np.diff(matrix.indptr) > 0), highest, SHARED)
