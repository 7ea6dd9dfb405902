"""The array types that all packages pass around, and a helper for them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Records = NDArray[Any]
"""A structured array, whose fields are declared beside the code that fills it."""


def true_intervals(flags: Bools) -> Ints:
    """Return a row of (first, stop) for each interval in which the flags are true."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
