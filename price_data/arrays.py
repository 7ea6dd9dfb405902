"""The array types that all packages pass around, and helpers for them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Records = NDArray[Any]
"""A structured array, whose fields are declared beside the code that fills it."""
Streams = Callable[..., np.random.Generator]
"""A function that returns the same random stream for the same words and numbers."""


def true_intervals(flags: Bools) -> Ints:
    """Return a row of (first, stop) for each interval in which the flags are true."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def run_positions(lengths: Ints) -> tuple[Ints, Ints]:
    """Return each item's run and its position in it, for runs of these lengths in a row."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]
