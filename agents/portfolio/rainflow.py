"""Count each battery's cycles by depth as the days go by: the rainflow method of ASTM E1049."""

import numpy as np

from agents.planning.compiled import compiled
from price_data.arrays import Floats, Ints

DEPTHS = np.arange(1, 21) / 20
"""The upper edges of the classes of depth, as shares of capacity."""
_FLAT = 1e-9
"""A change of the state of charge below this is a rounding error."""


class Rainflow:
    """Counts the cycles of a pool's cars. `exponent` is that of depth in the cycle life."""

    def __init__(self, initial_soc: Floats, weights: Floats, exponent: float) -> None:
        self._weights, self._exponent = weights, exponent
        self._turns = initial_soc[:, np.newaxis].copy()
        """For each car, the turning points that no cycle has closed yet."""
        self._heights = np.ones(len(weights), np.int64)
        self._counts = np.zeros((2, len(DEPTHS)))

    def add(self, soc: Floats) -> None:
        """Count further states of charge, with a row for each car and a column for each step."""
        if (lacking := self._heights.max() + soc.shape[1] - self._turns.shape[1]) > 0:
            self._turns = np.pad(self._turns, ((0, 0), (0, lacking + 8)))
        _count(soc, self._turns, self._heights, self._weights, self._exponent, self._counts)

    def counts(self) -> Floats:
        """Return two rows by class of depth, over all cars: cycles, and Σ depth ^ exponent."""
        counts = self._counts.copy()
        for turns, height, weight in zip(self._turns, self._heights, self._weights, strict=True):
            for depth in np.abs(np.diff(turns[:height])):
                _tally(counts, depth, weight / 2, self._exponent)
        return counts


@compiled
def _count(
    soc: Floats, all_turns: Floats, heights: Ints, weights: Floats, exponent: float, counts: Floats
) -> None:
    for row in range(len(soc)):
        turns, top = all_turns[row], heights[row] - 1
        for value in soc[row]:
            if abs(value - turns[top]) < _FLAT:
                continue
            top += top == 0 or (value > turns[top]) != (turns[top] > turns[top - 1])
            turns[top] = value
            while top >= 2:
                depth = abs(turns[top - 1] - turns[top - 2])
                if abs(value - turns[top - 1]) < depth:
                    break
                # A range that holds the very first point counts half, and only that point goes.
                _tally(counts, depth, weights[row] / (2 if top == 2 else 1), exponent)
                if top == 2:
                    turns[0] = turns[1]
                top -= 1 if top == 2 else 2
                turns[top] = value
        heights[row] = top + 1


@compiled
def _tally(counts: Floats, depth: float, cycles: float, exponent: float) -> None:
    classes = counts.shape[1]
    at = min(max(int(np.ceil(depth * classes - 1e-6)) - 1, 0), classes - 1)
    counts[0, at] += cycles
    counts[1, at] += cycles * depth**exponent
