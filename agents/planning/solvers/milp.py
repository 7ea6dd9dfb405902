"""A sparse mixed-integer problem, built from whole arrays and solved by OR-Tools.

MERGED: Let Ctrl-C through while a solver works. Python sees a signal only between its own steps.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from ortools.linear_solver.python import model_builder_helper as ortools
from scipy.sparse import csr_matrix

from price_data.arrays import Floats, Ints

_WAKE_SECONDS = 0.2
"""The signal may reach another thread, which does not end the main one's wait."""


def run_stoppably(solve: Callable[[], object], stop: Callable[[], object]) -> None:
    """`solve` must release the GIL. After an interrupt it is told to `stop`, and left behind."""
    if threading.current_thread() is not threading.main_thread():
        solve()
        return
    errors: list[BaseException] = []

    def work() -> None:
        try:
            solve()
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=work, name="solver", daemon=True)
    try:
        thread.start()
        while thread.is_alive():
            thread.join(_WAKE_SECONDS)
    except BaseException:
        stop()
        raise
    if errors:
        raise errors[0]


# Ties are worth about 1e-6 €/MWh, so tolerances must be finer than that.
# The other settings were the fastest on real windows.
_GLOP = "use_dual_simplex: true, use_preprocessing: false, dual_feasibility_tolerance: 1e-10"
# Many cars see the same prices. Without a nudge, the simplex stalls among their ties.
_GLOP_FOR_POOLS, _POOL_WIDTH = f"{_GLOP}, perturb_costs_in_dual_simplex: true", 3000
_SCIP = """
limits/gap = 0
numerics/feastol = 1e-7
numerics/dualfeastol = 1e-7
presolving/maxrestarts = 0
separating/maxroundsroot = 10
misc/catchctrlc = FALSE
"""


@dataclass(frozen=True)
class Limits:
    seconds: float | None = None
    nodes: int | None = None
    """Of the search tree. Unlike a time limit, this stops at the same place on every machine."""
    gap_eur: float = 0.0
    """The search may stop this near to its bound."""


@dataclass(frozen=True)
class Solution:
    values: Floats | None
    """None if the solver stopped before it found any."""
    objective: float
    bound: float
    """No solution is better than this."""
    is_optimal: bool
    duals: Floats | None = None
    """Of a `Relaxation`: for each row, how the objective rises with its bound."""


class Milp:
    """Minimise. Blocks add columns and rows, and refer to them by the indices they get back."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._integers: list[int] = []
        self._width = self._height = 0

    def add_columns(self, count: int, low: ArrayLike, high: ArrayLike, cost: ArrayLike) -> Ints:
        self._columns.append(_stack(count, low, high, cost))
        self._width += count
        return np.arange(self._width - count, self._width)

    @property
    def width(self) -> int:
        return self._width

    def add_binaries(self, count: int) -> Ints:
        columns = self.add_columns(count, 0, 1, 0)
        self.make_whole(columns)
        return columns

    def make_whole(self, columns: Ints) -> None:
        self._integers += columns.tolist()

    def set_bounds(self, columns: Ints, low: ArrayLike, high: ArrayLike) -> None:
        self._columns = [np.hstack(self._columns)]
        self._columns[0][:2, columns] = _stack(len(columns), low, high)

    def lower_tops(self, columns: Ints, high: ArrayLike) -> None:
        """Never raises an upper bound."""
        self._columns = [np.hstack(self._columns)]
        self._columns[0][1, columns] = np.minimum(self._columns[0][1, columns], high)

    def add_sums(
        self, low: ArrayLike, high: ArrayLike, count: int, *terms: tuple[Ints, Ints, ArrayLike]
    ) -> Ints:
        """`count` rows. Each entry of a term names its row among them, its column and factor."""
        self._rows.append(_stack(count, low, high))
        self._height += count
        rows = np.arange(self._height - count, self._height)
        for within, columns, factors in terms:
            self.add_terms(rows[within], columns, factors)
        return rows

    def add_rows(self, low: ArrayLike, high: ArrayLike, *terms: tuple[Ints, ArrayLike]) -> Ints:
        """Rows `low <= sum of factor * column <= high`, one for each entry of a term."""
        count = len(terms[0][0])
        return self.add_sums(low, high, count, *((np.arange(count), *term) for term in terms))

    def add_terms(self, rows: Ints, columns: Ints, factors: ArrayLike) -> None:
        self._entries.append((rows, columns, _stack(len(rows), factors)[0]))

    def solve(self, limits: Limits) -> Solution:
        """Each call has a solver of its own, so no setting reaches the next."""
        # GLOP is much faster, but would ignore binaries without a word.
        solver = ortools.ModelSolverHelper("scip" if self._integers else "glop")
        stops = f"limits/absgap = {max(1000 * limits.gap_eur, 1e-7)}\n"
        stops += f"limits/totalnodes = {limits.nodes}" if limits.nodes else ""
        glop = _GLOP_FOR_POOLS if self._width > _POOL_WIDTH else _GLOP
        solver.set_solver_specific_parameters(_SCIP + stops if self._integers else glop)
        if limits.seconds is not None:
            solver.set_time_limit_in_seconds(limits.seconds)
        if self._integers or self._width > _POOL_WIDTH:
            run_stoppably(partial(solver.solve, self._model()), solver.interrupt_solve)
        else:
            solver.solve(self._model())

        if not solver.has_solution():
            return Solution(None, np.inf, -np.inf, is_optimal=False)
        objective = solver.objective_value()
        if solver.status() == ortools.SolveStatus.OPTIMAL:
            bound = solver.best_objective_bound() if self._integers else objective
            return Solution(solver.variable_values(), objective, bound, is_optimal=True)
        bound = solver.best_objective_bound() if self._integers else -np.inf
        return Solution(solver.variable_values(), objective, bound, is_optimal=False)

    def arrays(self) -> tuple[Floats, Floats, csr_matrix]:
        """The columns' bounds and costs, the rows' bounds, and the factors."""
        rows, columns, factors = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        order = np.argsort(rows, kind="stable")
        row_starts = np.searchsorted(rows[order], np.arange(self._height + 1))
        matrix = csr_matrix(
            (factors[order], columns[order].astype(np.int32), row_starts.astype(np.int32)),
            shape=(self._height, self._width),
        )
        return np.hstack(self._columns), np.hstack(self._rows), matrix

    def _model(self) -> ortools.ModelBuilderHelper:
        (columns, rows, matrix), model = self.arrays(), ortools.ModelBuilderHelper()
        model.fill_model_from_sparse_data(*columns, *rows, matrix)
        for column in self._integers:
            model.set_var_integrality(column, True)
        return model


def _stack(count: int, *parts: ArrayLike) -> Floats:
    stacked = np.empty((len(parts), count))
    for row, part in enumerate(parts):
        stacked[row] = part
    return stacked
