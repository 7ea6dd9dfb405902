"""Autocorrelated noise that is the same for an hour, whichever period is asked for."""

from collections.abc import Callable, Sequence

import numpy as np

from price_data.arrays import Floats

Streams = Callable[..., np.random.Generator]
"""A function that returns the same random stream for the same words and numbers."""

LAGS = (1, 2, 3, 23, 24, 25)
"""The lags of the autoregression, in hours."""
SCORES = np.linspace(-3.5, 3.5, 29)
"""The standard normal values at which the noise's quantiles are kept."""
MEMORY_HOURS = 14 * 24
_BLOCK_HOURS = 2048


def shocks(streams: Streams, first_hour: int, hours: int, columns: int) -> Floats:
    """Draw independent standard normal values by hour, from `MEMORY_HOURS` before the first."""
    first, stop = first_hour - MEMORY_HOURS, first_hour + hours
    blocks = range(first // _BLOCK_HOURS, stop // _BLOCK_HOURS + 1)
    drawn = [streams(block).standard_normal((_BLOCK_HOURS, columns)) for block in blocks]
    return np.concatenate(drawn)[first % _BLOCK_HOURS :][: stop - first]


def noise(shocks: Floats, memory: Sequence[float], quantiles: Sequence[float]) -> Floats:
    """Return an autoregression on `LAGS`, transformed to have the given quantiles.

    It is a finite sum of past shocks, since a recursion would depend on where it began.
    """
    response = [1.0]
    for hour in range(1, MEMORY_HOURS + 1):
        terms = zip(LAGS, memory, strict=True)
        response.append(sum(weight * response[hour - lag] for lag, weight in terms if lag <= hour))
    scores = np.convolve(shocks, np.array(response) / np.linalg.norm(response), mode="valid")
    return np.asarray(np.interp(scores, SCORES, quantiles))
