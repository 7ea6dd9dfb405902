"""Draw what a pool's drivers do unannounced."""

from collections.abc import Sequence

import numpy as np

from agents.itineraries import Itineraries
from agents.surprises import EARLY_DEPARTURE, FORGOTTEN_PLUG, LATE_RETURN, Surprises
from marketsim.keys.pools import PoolKeys
from marketsim.streams import stream
from price_data.arrays import Floats, Ints
from price_data.timegrid import STEPS_PER_HOUR


def draw_surprises(
    keys: PoolKeys, trips: Itineraries, names: Sequence[str], seed: int
) -> Surprises | None:
    """A stay takes the same draws at any probability, so a higher one only adds surprises."""
    if not keys.has_surprises:
        return None
    cars = []
    for name, low, high in zip(names, trips.offsets, trips.offsets[1:], strict=False):
        changes = np.flatnonzero(np.diff(trips.charger[low:high] > 0, prepend=False, append=False))
        arrives, leaves = (
            np.append(trips.first_step[low:high], trips.stop)[changes].reshape(-1, 2).T
        )
        draws = stream(seed, keys.name, name, "surprises").random((len(arrives), 5))
        cars.append(_of_one_car(keys, arrives, leaves, trips.stop, draws.T))
    offsets = np.cumsum([0, *(car.shape[1] for car in cars)])
    first, stop, kind = np.hstack(cars)
    delay = max(round(keys.late_return_hours * STEPS_PER_HOUR), 1)
    return Surprises(offsets, first.copy(), stop.copy(), kind.copy(), delay)


def _of_one_car(keys: PoolKeys, arrives: Ints, leaves: Ints, known: int, draws: Floats) -> Ints:
    """Rows of first step, stop and kind. A quarter hour of each stay remains."""
    has_arrival, has_departure = arrives > 0, leaves < known
    is_late = has_arrival & (draws[0] < keys.late_return_probability)
    is_early = has_departure & (draws[1] < keys.early_departure_probability)
    forgets = has_arrival & (draws[2] < keys.forgotten_plug_probability)
    back = np.minimum(arrives + is_late * _steps(draws[3], keys.late_return_hours), leaves - 1)
    gone = np.maximum(leaves - is_early * _steps(draws[4], keys.early_departure_hours), back + 1)
    parts = [
        (arrives, back, LATE_RETURN),
        (back, np.where(forgets, gone, back), FORGOTTEN_PLUG),
        (gone, leaves, EARLY_DEPARTURE),
    ]
    rows = np.hstack([(first, stop, np.full(len(first), kind)) for first, stop, kind in parts])
    rows = rows[:, rows[0] < rows[1]].astype(np.int64)
    return np.asarray(rows[:, np.argsort(rows[0])])


def _steps(draws: Floats, mean_hours: float) -> Ints:
    """Geometric: each further quarter hour is as likely as the one before."""
    goes_on = 1 - 1 / (mean_hours * STEPS_PER_HOUR)
    if goes_on <= 0:
        return np.ones(len(draws), int)
    return np.asarray(1 + np.floor(np.log1p(-draws) / np.log(goes_on)), int)
