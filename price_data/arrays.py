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


def as_numbers(value: object, shape: tuple[int, ...], may_be_infinite: bool = False) -> Floats:
    """Return a user's value as a new array of this shape, or raise a `ValueError`.

    The error's message completes a sentence of which the value is the subject.
    """
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError("is not an array of numbers.") from None
    if (np.isnan(numbers) if may_be_infinite else ~np.isfinite(numbers)).any():
        kind = "NaN" if may_be_infinite else "not finite"
        raise ValueError("is None." if value is None else f"holds a value that is {kind}.")
    try:
        return np.broadcast_to(numbers, shape).copy()
    except ValueError:
        raise ValueError(f"has the shape {numbers.shape}, and not {shape}.") from None
