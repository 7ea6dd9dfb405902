"""A modelled forecast: the real price plus an error that shrinks as delivery nears."""

from dataclasses import dataclass

import numpy as np

from price_data.arrays import Floats, Streams
from price_data.calendar.gates import Calendar
from price_data.forecasts.forecast import ForecastRequest
from price_data.prices.run_prices import Prices
from price_data.time_units import STEP, STEP_HOURS

_MARKET_CORRELATION = 0.8
_LAYER_HOURS = np.array([0, 3, 6, 12, 24, 48, 96, 192, 384])
"""The error is a sum of independent layers. Each fades out between two of these lead times."""
_BLOCK_STEPS = 4096
_MEMORIES_KEPT = 12
"""A shock is dropped after this many times `memory_hours`."""


@dataclass(frozen=True)
class NoiseParameters:
    error_eur_mwh: float
    """The error's standard deviation, 24 hours before a quarter hour ends."""
    growth: float
    """The standard deviation grows with this power of the lead time."""
    memory_hours: float
    """Errors this far apart in delivery have a correlation of 1/e."""


class NoisyForecaster:
    def __init__(
        self, calendar: Calendar, prices: Prices, noise: NoiseParameters, streams: Streams
    ) -> None:
        self._prices, self._streams = prices, streams
        lead_hours = np.arange(1, calendar.longest_view_steps + 1, dtype=float) * STEP_HOURS
        self._weights = noise.error_eur_mwh * _layer_weights(lead_hours, noise.growth)
        memory = noise.memory_hours / STEP_HOURS
        fading = np.exp(-np.arange(1 + int(_MEMORIES_KEPT * memory)) / max(memory, STEP_HOURS))
        # Steps count from 1970, so that a period has the same error whenever the run starts.
        origin = int(calendar.grid.origin.timestamp() // STEP.total_seconds())
        steps = range(origin - len(fading) + 1, origin + calendar.horizon_stop)
        shared = _MARKET_CORRELATION**0.5 * self._shocks(steps)
        self._layers = {
            name: _faded(
                shared + (1 - _MARKET_CORRELATION) ** 0.5 * self._shocks(steps, name), fading
            )
            for name in calendar.names
        }

    def __call__(self, request: ForecastRequest) -> Floats:
        now, market, series, first, stop = request
        layers = self._layers[market.name][:, first:stop]
        errors: Floats = np.einsum("ij,ij->j", layers, self._weights[:, first - now : stop - now])
        return self._prices.series[series].eur_mwh[first:stop] + errors

    def _shocks(self, steps: range, *purpose: str) -> Floats:
        blocks = range(steps.start // _BLOCK_STEPS, steps.stop // _BLOCK_STEPS + 1)
        # Layers are drawn in order, so a longer horizon only adds further ones.
        shape = len(self._weights), _BLOCK_STEPS
        drawn = [self._streams(block, *purpose).standard_normal(shape) for block in blocks]
        return np.hstack(drawn)[:, steps.start % _BLOCK_STEPS :][:, : len(steps)]


def _layer_weights(lead_hours: Floats, growth: float) -> Floats:
    """Return weights by layer and lead time. A column's squares add up to its variance."""
    variance = (lead_hours / 24) ** (2 * growth)
    edges = np.append(0, (_LAYER_HOURS[1:] / 24) ** (2 * growth))
    shares = (variance - edges[:-1, None]).clip(0, np.diff(edges)[:, None])
    return np.asarray(np.sqrt(shares[_LAYER_HOURS[:-1] < lead_hours[-1]]))


def _faded(shocks: Floats, fading: Floats) -> Floats:
    """Return moving sums of the shocks, with variance 1. A recursion would depend on its start."""
    steps = shocks.shape[1]
    size = -(-steps // _BLOCK_STEPS) * _BLOCK_STEPS
    spectrum = np.fft.rfft(shocks, size) * np.fft.rfft(fading / np.linalg.norm(fading), size)
    return np.fft.irfft(spectrum, size)[:, len(fading) - 1 : steps]
