"""What drivers do unannounced, and how much of it is known at a gate."""

from typing import NamedTuple

import numpy as np

from agents.compiled import compiled, indices, inlined
from price_data.arrays import Ints

FORGOTTEN_PLUG, EARLY_DEPARTURE, LATE_RETURN = -1, -2, -3
"""In a table of chargers, these stand where a car should have been plugged in and is not."""
SURPRISE_NAMES = ("", "forgotten_plug", "early_departure", "late_return")
"""By the negated code."""


class Surprises(NamedTuple):
    """Car i has those from `offsets[i]` up to `offsets[i + 1]`, in order, each within one stay."""

    offsets: Ints
    first_step: Ints
    stop_step: Ints
    kind: Ints
    mean_delay_steps: int
    """An overdue car is expected back this much later, however long it has been."""


@inlined
def is_at_charger(charger: int) -> bool:
    return charger > 0 or charger == FORGOTTEN_PLUG


@compiled
def mark_all(surprises: Surprises, origin: int, charger: Ints) -> None:
    """Turn the announced chargers into the real ones."""
    offsets, first_step, stop_step, kind, _ = surprises
    columns = charger.shape[1]
    for row in range(len(charger)):
        low, high = offsets[row], offsets[row + 1]
        for at in range(low + np.searchsorted(stop_step[low:high], origin, side="right"), high):
            if first_step[at] - origin >= columns:
                break
            first, stop = max(first_step[at] - origin, 0), min(stop_step[at] - origin, columns)
            for column in indices(first, stop):
                charger[row, column] = kind[at]


@compiled
def strike_known(surprises: Surprises, origin: int, now: int, charger: Ints) -> None:
    """Turn the announced chargers from `now` on into those expected, given what began before."""
    offsets, first_step, stop_step, kind, delay = surprises
    for row in range(len(charger)):
        low, high = offsets[row], offsets[row + 1]
        at = low + np.searchsorted(first_step[low:high], now) - 1
        if at < low or stop_step[at] < now:
            continue
        # The others last to the end of the announced stay. When the car really leaves is unknown.
        stop = now + delay if kind[at] == LATE_RETURN else origin + charger.shape[1]
        for column in range(now - origin, min(stop - origin, charger.shape[1])):
            if not charger[row, column]:
                break
            charger[row, column] = 0
