"""Keep a final stock within reach, in the plans that end before the run does."""

import numpy as np

from agents.planning.compiled import compiled
from agents.planning.problem import (
    QUARTERS_PER_HOUR,
    Record,
    departure_target,
    least_before,
    standby_at,
)
from agents.portfolio.trips import Itineraries
from price_data.arrays import Floats, Records


@compiled
def stocks_that_reach(
    cars: Records, trips: Itineraries, final_kwh: Floats, step: int, end: int
) -> Floats:
    """Return each car's least and most stock at `step` that can lead to `final_kwh` at `end`.

    The most is what driving and standby use up by then. Discharging does not count: the end value
    is a buying price, so a car would fill up on it, and later sell the surplus at any loss. A car
    may always hold what its driver asks for at a later departure.
    """
    offsets, first_step, plugged, driving_kwh, _ = trips
    bounds = np.empty((len(cars), 2))
    for row in range(len(cars)):
        car, least, most, until = cars[row], final_kwh[row], final_kwh[row], end
        leaves, coming = False, 0.0
        for at in range(offsets[row + 1] - 1, offsets[row] - 1, -1):
            begin = max(first_step[at], step)
            if begin >= until:
                continue
            steps, until = until - begin, begin
            if plugged[at]:
                least = _least_before_stay(car, least, begin, begin + steps)
                most = max(most, departure_target(car, coming) if leaves else car["safety_kwh"])
                most += car["standby_kwh"] * (steps // QUARTERS_PER_HOUR)
                leaves, coming = False, 0.0
            else:
                driven = steps * driving_kwh[at]
                least = min(least + driven, car["max_kwh"]) if least > 0 else 0.0
                most += driven
                leaves, coming = True, coming + driven
            if until == step or (least == 0 and most >= car["max_kwh"]):
                break
        bounds[row, 0], bounds[row, 1] = least, most
    return bounds


@compiled
def _least_before_stay(car: Record, least: float, first: int, stop: int) -> float:
    for step in range(stop - 1, first - 1, -1):
        least = least_before(car, least, 1)
        if least <= 0:
            return 0.0
        least = min(least + standby_at(car, step), car["max_kwh"])
    return least
