"""An interior-point method for a dispatch whose sizes tie all periods together.

A size stands in the rows of every period, and with a hundred of them, general solvers take
minutes for one week. But apart from the sizes, a period is tied only to its neighbours, by the
stocks. Newton's equations are then a band with a border, and their work grows only in
step with the periods. The steps are Mehrotra's (1992), with Gondzio's (1996) correctors, on

    minimise c·x  subject to  A x = b  and  G x + s = h,  s >= 0

where each row of G has at most one column that belongs to a period.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import blas, cho_solve_banded, cholesky_banded, lu_factor, lu_solve

from agents.planning.solvers.milp import Milp, Solution
from price_data.arrays import Floats, Ints

WHOLE_RUN = -1
"""The period of a column that belongs to none, such as a size."""
_MOST_STEPS, _CORRECTORS, _TOWARD_THE_BOUNDARY = 120, 2, 0.99
_FIRST_SLACK, _FIRST_DUAL = 1e6, 1e3
_PRIMAL_DAMPING, _DUAL_DAMPING, _BOUND_DAMPING, _ROUNDING = 1e-9, 1e-5, 1e-9, 1e-13
"""Each step is held near the last point, since a stock whose floor meets its ceiling would make
the equations singular. That does not move the optimum. The bounds of single columns need less of
that than rows do. The figures suit MWh and €/MWh.
"""


class _Point(NamedTuple):
    x: Floats
    s: Floats
    y: Floats  # the duals of A
    z: Floats  # the duals of G


class StagedLp:
    """A linear problem whose columns have these `periods`, in the form of this module.

    Attributes:
        own: The number of columns that belong to a period. They come first.
        inner: The number of rows of A that belong to a period. They come first, in order of time.
        width: How far apart two such rows with a common column lie at most.
    """

    def __init__(self, milp: Milp, periods: Ints) -> None:
        (low, high, cost), (least, most), matrix = milp.arrays()
        free = np.flatnonzero(low < high)
        self._free = free = free[np.argsort(periods[free] == WHOLE_RUN, kind="stable")]
        self._fixed, self._height = np.where(low < high, 0, low), milp.height
        self._constant, taken = cost @ self._fixed, matrix @ self._fixed
        matrix, least, most = sparse.csr_array(matrix[:, free]), least - taken, most - taken
        # A share of a fleet counts as the MWh that it stands for.
        self._scale = scale = 1 / np.maximum(abs(matrix).max(axis=0).toarray().ravel(), 1)
        matrix, periods = sparse.csr_array(matrix * scale), periods[free]
        matrix.eliminate_zeros()
        own, is_used = int((periods != WHOLE_RUN).sum()), np.diff(matrix.indptr) > 0
        is_bound = is_used & (np.diff(matrix[:, :own].indptr) <= 1) & (least < most)
        rows = np.flatnonzero(is_used & ~is_bound)
        # A row over more than two periods, such as a CO2 cap, joins the border.
        first, last = _ranges(matrix[rows][:, :own], periods)
        stages = np.where((last - first > 1) | (last < 0), periods.max() + 1, last)
        self._rows = rows = rows[np.argsort(stages, kind="stable")]
        self.inner = int((stages <= periods.max()).sum())
        first, last = _ranges(matrix[rows[: self.inner]][:, :own].T, np.arange(self.inner))
        self.width = int((last - first).max(initial=1))

        # Any other inequality becomes an equation, with a new column for its value.
        is_ranged = least[rows] < most[rows]
        ranged, values = rows[is_ranged], sparse.eye_array(len(rows), format="csc")[:, is_ranged]
        self.a = sparse.hstack([-values, matrix[rows]], "csr")
        self.b = np.where(is_ranged, 0, least[rows])
        self.c, self.own = np.append(np.zeros(len(ranged)), cost[free] * scale), len(ranged) + own

        largest = abs(matrix[is_bound]).max(axis=1).toarray().ravel()
        bounds = sparse.csr_array((len(largest), len(ranged))), matrix[is_bound] / largest[:, None]
        g = sparse.vstack([sparse.eye_array(len(self.c)), sparse.hstack(bounds)], "csr")
        low, high = (
            np.concatenate([of_rows[ranged], of_columns[free] / scale, of_rows[is_bound] / largest])
            for of_rows, of_columns in ((least, low), (most, high))
        )
        self.g = sparse.vstack([-g[np.isfinite(low)], g[np.isfinite(high)]], "csr")
        self.h = np.append(-low[np.isfinite(low)], high[np.isfinite(high)])

    @property
    def cells(self) -> int:
        """The number of figures in the band and the corner of Newton's equations."""
        return self.inner * self.width + (len(self.c) - self.own + len(self.b) - self.inner) ** 2

    def approach(self) -> Iterator[tuple[Solution, float]]:
        """Yield ever better points, each with its distance in € to the optimum if it is feasible.

        They end early if rounding breaks the equations.
        """
        a, b, c, g, h = self.a, self.b, self.c, self.g, self.h
        x = _Newton(self, np.ones(len(h)))(g.T @ h.clip(-1e4, 1e4), b)[0]
        s = np.maximum(h - g @ x, _FIRST_SLACK)
        point = _Point(x, s, np.zeros(len(b)), _FIRST_DUAL * _FIRST_SLACK / s)
        for _ in range(_MOST_STEPS):
            x, s, y, z = point
            values, duals = self._fixed.copy(), np.zeros(self._height)
            values[self._free], duals[self._rows] = x[-len(self._free) :] * self._scale, -y
            cost, bound = self._constant + c @ x, self._constant - b @ y - h @ z
            yield Solution(values, cost, bound, False, duals), float(max(s @ z, abs(cost - bound)))
            try:
                point = self._step(point, c + a.T @ y + g.T @ z, b - a @ x, h - g @ x - s)
            except (np.linalg.LinAlgError, ValueError):
                return

    def _step(self, point: _Point, of_c: Floats, of_b: Floats, of_h: Floats) -> _Point:
        """Return the next point, given by how much this one misses c, b and h."""
        _, s, _, z = point
        damping = np.where(np.diff(self.g.indptr) > 1, _DUAL_DAMPING, _BOUND_DAMPING)
        damped = s + damping * z
        newton = _Newton(self, z / damped)

        def towards(change: Floats) -> _Point:
            """Return the step that mends all misses, and changes each s × z by `change`."""
            pull = (change - z * of_h) / damped
            dx, dy = newton(-of_c - self.g.T @ pull, of_b)
            moved = self.g @ dx
            dz = pull + z / damped * moved
            return _Point(dx, of_h - moved + damping * dz, dy, dz)

        def reach(step: _Point) -> Floats:
            """Return the shares of a step that keep s, and that keep z, above 0."""
            return 1 / np.maximum([(-step.s / s).max(), (-step.z / z).max()], 1)

        def products(step: _Point, shares: Floats) -> Floats:
            return np.asarray((s + shares[0] * step.s) * (z + shares[1] * step.z))

        step, mean = towards(-s * z), s @ z / len(s)
        target = mean * (products(step, reach(step)).mean() / mean) ** 3
        step = towards(change := target - s * z - step.s * step.z)
        for _ in range(_CORRECTORS):
            trial = products(step, np.minimum(1.5 * reach(step) + 0.1, 1))
            change = change + (trial.clip(target / 10, 10 * target) - trial).clip(-10 * target)
            if reach(better := towards(change)).sum() < 1.01 * reach(step).sum():
                break
            step = better
        shares = (_TOWARD_THE_BOUNDARY * reach(step)).repeat(2)
        return _Point(*(at + share * by for at, by, share in zip(point, step, shares, strict=True)))


def _ranges(matrix: sparse.sparray, labels: Ints) -> tuple[Ints, Ints]:
    """Return the lowest and highest label of each row's columns. An empty row's highest is −1."""
    entries = matrix.tocoo()
    lowest, highest = np.full(matrix.shape[0], labels.max()), np.full(matrix.shape[0], -1)
    np.minimum.at(lowest, entries.row, labels[entries.col])
    np.maximum.at(highest, entries.row, labels[entries.col])
    return lowest, highest


class _Newton:
    """Solves (Gᵀ W G) dx + Aᵀ dy = f and A dx = g, for one diagonal W of `weights`.

    The columns of periods drop out first, and then their rows, which form a band. That leaves a
    small dense corner for the border.
    """

    def __init__(self, lp: StagedLp, weights: Floats) -> None:
        own, inner, self._lp = lp.own, lp.inner, lp
        hessian = sparse.csr_array(lp.g.T @ (lp.g * weights[:, None]))
        hessian += sparse.diags_array(_PRIMAL_DAMPING + _ROUNDING * hessian.diagonal())
        self._inverse = 1 / hessian.diagonal()[:own]
        self._rest = rest = sparse.vstack([lp.a[:, :own], hessian[own:, :own]], "csr")
        ties = sparse.block_array([[None, lp.a[:, own:]], [lp.a[:, own:].T, hessian[own:, own:]]])
        normal = sparse.csr_array((rest * self._inverse) @ rest.T - ties)
        self._border, corner = normal[:inner, inner:], normal[inner:, inner:].toarray()
        lower = sparse.tril(normal[:inner, :inner])
        band = np.zeros((lp.width + 1, inner), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] += _DUAL_DAMPING + _ROUNDING * band[0]
        self._band = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        reached = np.unique(self._border.indices)
        corner[np.ix_(reached, reached)] -= _through_band(self._band, self._border[:, reached])
        self._corner = lu_factor(corner)

    def __call__(self, f: Floats, g: Floats) -> tuple[Floats, Floats]:
        own, inner = self._lp.own, self._lp.inner
        solve = partial(cho_solve_banded, (self._band, True), check_finite=False)
        right = self._rest @ (self._inverse * f[:own]) - np.append(g, f[own:])
        outer = lu_solve(self._corner, right[inner:] - solve(right[:inner]) @ self._border)
        found = np.append(solve(right[:inner] - self._border @ outer), outer)
        dx = self._inverse * (f[:own] - found @ self._rest)
        return np.append(dx, found[len(g) :]), found[: len(g)]


def _through_band(factor: Floats, border: sparse.csr_array) -> Floats:
    """Return Bᵀ (L Lᵀ)⁻¹ B for the `border` B and a Cholesky `factor` L in LAPACK's band storage.

    LAPACK would take one column of B at a time. Square blocks of L take all at once, far faster.
    """
    width, count = len(factor) - 1, factor.shape[1]
    # This view has L where the band is. BLAS reads only the triangles that lie within it.
    dense = as_strided(factor, (count, count), (factor.itemsize, factor.itemsize * width))
    product, carried = np.zeros((border.shape[1],) * 2), np.empty(0)
    for first in range(0, count, width):
        rows = slice(first, first + width)
        right = border[rows].toarray(order="F")
        if first:
            below = np.zeros((width, width), order="F")
            below[: len(right)] = dense[rows, first - width : first]
            right -= blas.dtrmm(1.0, below, carried, overwrite_b=True)[: len(right)]
        carried = blas.dtrsm(1.0, dense[rows, rows], right, lower=True, overwrite_b=True)
        product += carried.T @ carried
    return product
