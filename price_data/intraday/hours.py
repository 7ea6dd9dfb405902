"""Prices as a row for each hour, and the four parts that its quarter hours split into."""

import numpy as np

from price_data.arrays import Floats, Ints
from price_data.price_set import PriceSet, rows_by_step
from price_data.timegrid import STEPS_PER_HOUR, TimeGrid

PARTS = ("level", "slope", "bend", "twist")
_SHAPES = np.array([[1, 1, 1, 1], [-3, -1, 1, 3], [1, -1, -1, 1], [-1, 3, -3, 1]]) / np.sqrt(
    [[1], [5], [1], [5]]
)
"""Orthogonal, and each of mean square 1. The level is the hour's mean, the slope its saw-tooth."""


def rows_by_hour(file: PriceSet, series: str, grid: TimeGrid) -> Ints:
    """The file's row for each hour and quarter of it, or -1."""
    rows = rows_by_step(file.frame, file.rows_of(series), grid, range(grid.steps))
    return rows.reshape(-1, STEPS_PER_HOUR)


def column_at(file: PriceSet, column: str, rows: Ints) -> Floats:
    return np.where(rows < 0, np.nan, file.frame[column].to_numpy()[rows])


def to_parts(quarters: Floats) -> Floats:
    return np.asarray(quarters @ _SHAPES.T / STEPS_PER_HOUR)


def to_quarters(parts: Floats) -> Floats:
    return np.asarray(parts @ _SHAPES)
