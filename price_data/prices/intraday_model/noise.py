"""Noise that belongs to an hour, whichever stretch of hours is asked for."""

from collections.abc import Callable, Sequence

import numpy as np

from price_data.arrays import Floats

Streams = Callable[..., np.random.Generator]
"""Gives the same random stream for the same words and numbers."""

LAGS = (1, 2, 3, 23, 24, 25)
"""The hours back on which noise depends."""
SCORES = np.linspace(-3.5, 3.5, 29)
"""The standard normal values at which the noise's quantiles are kept."""
MEMORY_HOURS = 14 * 24
_BLOCK_HOURS = 2048


def shocks(streams: Streams, first_hour: int, hours: int, columns: int) -> Floats:
    """Independent standard normal values, from `MEMORY_HOURS` before the first hour."""
    first, stop = first_hour - MEMORY_HOURS, first_hour + hours
    blocks = range(first // _BLOCK_HOURS, stop // _BLOCK_HOURS + 1)
    drawn = [streams(block).standard_normal((_BLOCK_HOURS, columns)) for block in blocks]
    return np.concatenate(drawn)[first % _BLOCK_HOURS :][: stop - first]


def noise(shocks: Floats, memory: Sequence[float], quantiles: Sequence[float]) -> Floats:
    """An autoregression on `LAGS`, bent to the quantiles.

    It is a finite sum of past shocks, since a recursion would remember where it began.
    """
    echo = [1.0]
    for hour in range(1, MEMORY_HOURS + 1):
        terms = zip(LAGS, memory, strict=True)
        echo.append(sum(weight * echo[hour - lag] for lag, weight in terms if lag <= hour))
    scores = np.convolve(shocks, np.array(echo) / np.linalg.norm(echo), mode="valid")
    return np.asarray(np.interp(scores, SCORES, quantiles))
