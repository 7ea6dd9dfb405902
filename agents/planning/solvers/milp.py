"""A sparse mixed-integer problem, built from whole arrays and solved by OR-Tools."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from ortools.linear_solver.python import model_builder_helper as ortools
from scipy.sparse import csr_matrix

from agents.planning.solvers.workers import add_thread_seconds, thread_seconds
from price_data.arrays import Floats, Ints

# Ties are worth about 1e-6 €/MWh, so tolerances must be finer than that.
# The other settings were the fastest on real windows.
_GLOP = "use_dual_simplex: true, use_preprocessing: false, dual_feasibility_tolerance: 1e-10"
# Many cars see the same prices. Unless costs are perturbed, the simplex stalls among their ties.
_GLOP_FOR_POOLS, _POOL_WIDTH = f"{_GLOP}, perturb_costs_in_dual_simplex: true", 3000
_SCIP = """
limits/gap = 0
numerics/feastol = 1e-7
numerics/dualfeastol = 1e-7
presolving/maxrestarts = 0
separating/maxroundsroot = 10
misc/catchctrlc = FALSE
"""
_WAKE_SECONDS = 0.2
"""The main thread wakes this often, since a signal to another thread would not end its wait."""
Term = tuple[Ints, Ints, ArrayLike]
"""The rows, columns and factors of a term of `Milp.add_sums`."""


@dataclass(frozen=True)
class Limits:
    """When a solve may stop before it has proven the optimum."""

    seconds: float | None = None
    nodes: int | None = None  # Unlike a time limit, this stops alike on every machine.
    gap_eur: float = 0.0  # The search may stop this near to its bound.


@dataclass(frozen=True)
class Solution:
    values: Floats | None  # By column, or None if the solver found no solution.
    objective: float
    bound: float  # No solution has a lower objective than this.
    is_optimal: bool
    duals: Floats | None = None  # Each row's shadow price. Only a `Relaxation` gives them.


class Milp:
    """A minimisation problem. Blocks add columns and rows, and get their indices back.

    Bounds, costs and factors are arrays with an entry for each new column or row, or one number.
    `column_names` and `row_names` have the name and the count of each call, for an export.
    """

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._integers: list[int] = []
        self.width = self.height = 0
        self.column_names: list[tuple[str, int]] = []
        self.row_names: list[tuple[str, int]] = []

    def add_columns(
        self, count: int, low: ArrayLike, high: ArrayLike, cost: ArrayLike, name: str = "column"
    ) -> Ints:
        self.column_names.append((name, count))
        self._columns.append(_stack(count, low, high, cost))
        self.width += count
        return np.arange(self.width - count, self.width)

    def add_binaries(self, count: int, name: str = "binary") -> Ints:
        columns = self.add_columns(count, 0, 1, 0, name)
        self.make_integer(columns)
        return columns

    def make_integer(self, columns: Ints) -> None:
        self._integers += columns.tolist()

    def set_bounds(self, columns: Ints, low: ArrayLike, high: ArrayLike) -> None:
        self.columns()[:2, columns] = _stack(len(columns), low, high)

    def tighten_upper_bounds(self, columns: Ints, high: ArrayLike) -> None:
        """Lower the upper bounds of these columns to `high`, where they are above it."""
        highs = self.columns()[1]
        highs[columns] = np.minimum(highs[columns], high)

    def columns(self) -> Floats:
        """Return the problem's own array of (low, high, cost) by column."""
        if len(self._columns) > 1:
            self._columns = [np.hstack(self._columns)]
        return self._columns[0]

    def add_sums(
        self, low: ArrayLike, high: ArrayLike, count: int, *terms: Term, name: str = "row"
    ) -> Ints:
        """Add `count` rows low ≤ Σ factor · column ≤ high, each with any number of entries.

        A term's rows are counted from the first new one.
        """
        self.row_names.append((name, count))
        self._rows.append(_stack(count, low, high))
        self.height += count
        rows = np.arange(self.height - count, self.height)
        for within, columns, factors in terms:
            self.add_terms(rows[within], columns, factors)
        return rows

    def add_rows(
        self, low: ArrayLike, high: ArrayLike, *terms: tuple[Ints, ArrayLike], name: str = "row"
    ) -> Ints:
        """Add rows low ≤ Σ factor · column ≤ high. A term has a column for each row."""
        count = len(terms[0][0])
        one_by_one = ((np.arange(count), *term) for term in terms)
        return self.add_sums(low, high, count, *one_by_one, name=name)

    def add_terms(self, rows: Ints, columns: Ints, factors: ArrayLike) -> None:
        """Add factor · column to rows that exist already."""
        self._entries.append((rows, columns, _stack(len(rows), factors)[0]))

    def solve(self, limits: Limits) -> Solution:
        """Solve with SCIP, or with GLOP if there are no integers. No setting outlasts the call."""
        # GLOP is much faster, but would ignore binaries without a word.
        solver = ortools.ModelSolverHelper("scip" if self._integers else "glop")
        stops = f"limits/absgap = {max(1000 * limits.gap_eur, 1e-7)}\n"
        stops += f"limits/totalnodes = {limits.nodes}" if limits.nodes else ""
        glop = _GLOP_FOR_POOLS if self.width > _POOL_WIDTH else _GLOP
        solver.set_solver_specific_parameters(_SCIP + stops if self._integers else glop)
        if limits.seconds is not None:
            solver.set_time_limit_in_seconds(limits.seconds)
        if self._integers or self.width > _POOL_WIDTH:
            run_stoppably(partial(solver.solve, self.to_ortools()), solver.interrupt_solve)
        else:
            solver.solve(self.to_ortools())

        if not solver.has_solution():
            return Solution(None, np.inf, -np.inf, is_optimal=False)
        objective = solver.objective_value()
        is_optimal = solver.status() == ortools.SolveStatus.OPTIMAL
        bound = objective if is_optimal else -np.inf
        if self._integers:
            bound = solver.best_objective_bound()
        return Solution(solver.variable_values(), objective, bound, is_optimal)

    def arrays(self) -> tuple[Floats, Floats, csr_matrix]:
        """Return (low, high, cost) by column, (low, high) by row, and the matrix of factors."""
        rows, columns, factors = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        order = np.argsort(rows, kind="stable")
        row_starts = np.searchsorted(rows[order], np.arange(self.height + 1))
        matrix = csr_matrix(
            (factors[order], columns[order].astype(np.int32), row_starts.astype(np.int32)),
            shape=(self.height, self.width),
        )
        return np.hstack(self._columns), np.hstack(self._rows), matrix

    def to_ortools(
        self, model: ortools.ModelBuilderHelper | None = None
    ) -> ortools.ModelBuilderHelper:
        """Return the problem as OR-Tools takes it. If an empty `model` is given, fill that."""
        (columns, rows, matrix), model = self.arrays(), model or ortools.ModelBuilderHelper()
        model.fill_model_from_sparse_data(*columns, *rows, matrix)
        for column in self._integers:
            model.set_var_integrality(column, True)
        return model


def run_stoppably(solve: Callable[[], object], stop: Callable[[], object]) -> None:
    """Call `solve` so that Ctrl-C gets through. Python sees no signal while it waits for C code.

    `solve` must release the GIL. After an interrupt, `stop` is called and the solve is abandoned.
    """
    if threading.current_thread() is not threading.main_thread():
        solve()
        return
    errors: list[BaseException] = []
    seconds: list[float] = []

    def work() -> None:
        try:
            solve()
        except BaseException as error:
            errors.append(error)
        seconds.append(thread_seconds())

    thread = threading.Thread(target=work, name="solver", daemon=True)
    try:
        thread.start()
        while thread.is_alive():
            thread.join(_WAKE_SECONDS)
    except BaseException:
        stop()
        raise
    add_thread_seconds(sum(seconds))
    if errors:
        raise errors[0]


def _stack(count: int, *parts: ArrayLike) -> Floats:
    stacked = np.empty((len(parts), count))
    for row, part in enumerate(parts):
        stacked[row] = part
    return stacked
