"""When the cars of a pool are plugged in and what they drive, stored by stretch, not by step.

MERGED: What drivers do unannounced, and how much of it is known at a gate.
"""

from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled, indices, inlined
from price_data.arrays import Bools, Floats, Ints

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


class Itineraries(NamedTuple):
    """Car i has stretches `offsets[i]` up to `offsets[i + 1]`. Each lasts until the next begins."""

    offsets: Ints
    first_step: Ints
    charger: Ints
    """Where the car is plugged in, counted from 1, and 0 if it is not."""
    driving_kwh: Floats
    """In each step of the stretch. A plugged car does not drive."""
    stop: int
    """Nothing is known from this step on: cars stay as they are, and drive no further."""

    def totals(self, stop: int) -> tuple[Floats, Floats]:
        """For each car, its driving and its departures before this step."""
        ends = np.append(self.first_step[1:], self.stop)
        ends[self.offsets[1:] - 1] = self.stop
        steps = (np.minimum(ends, stop) - self.first_step).clip(0)
        leaves = (self.charger > 0) & (np.append(self.charger[1:], 0) == 0) & (ends <= stop)
        driving_kwh, departures = np.add.reduceat(
            [steps * self.driving_kwh, leaves], self.offsets[:-1], axis=1
        )
        return driving_kwh, departures


class Timetable:
    """Itineraries by step, from one midnight to past the horizon. A pool's strategies share it."""

    def __init__(self, trips: Itineraries, surprises: Surprises | None, columns: int) -> None:
        cars = len(trips.offsets) - 1
        self.announced = np.empty((cars, columns), np.int8)
        """Each car's charger, as its driver says. Without surprises, the next two are this."""
        self.real = self.announced.copy() if surprises else self.announced
        self.expected = self.announced.copy() if surprises else self.announced
        """What an aggregator may plan with."""
        self.driving_kwh = np.empty((cars, columns))
        self.beyond_kwh = np.empty(cars)
        """Driving from the tables' end until the car next plugs in."""
        self.returns = np.empty(cars, np.bool_)
        """Whether it does plug in again."""
        self._trips, self._surprises = trips, surprises
        self._origin = self._now = -1

    def turn_to(self, origin: int) -> None:
        if origin != self._origin:
            tables = self.announced, self.driving_kwh, self.beyond_kwh, self.returns
            _unfold(self._trips, origin, *tables)
            self._origin = origin
            if self._surprises:
                self.real[:] = self.announced
                mark_all(self._surprises, origin, self.real)

    def learn(self, now: int) -> None:
        """Bring `expected` up to this step."""
        if self._surprises and now != self._now:
            self.expected[:], self._now = self.announced, now
            strike_known(self._surprises, self._origin, now, self.expected)


@compiled
def _unfold(
    trips: Itineraries,
    origin: int,
    charger: Ints,
    driving_kwh: Floats,
    beyond_kwh: Floats,
    returns: Bools,
) -> None:
    offsets, first_step, at_charger, kwh_per_step, known = trips
    table_stop = origin + charger.shape[1]
    for row in range(len(charger)):
        first, stop = offsets[row], offsets[row + 1]
        first += np.searchsorted(first_step[first:stop], origin, side="right") - 1
        beyond_kwh[row], returns[row] = 0.0, False
        for at in range(first, stop):
            begin = max(first_step[at], origin)
            end = first_step[at + 1] if at + 1 < stop else known
            state, kwh = at_charger[at], kwh_per_step[at]
            for column in indices(begin - origin, min(end, table_stop) - origin):
                charger[row, column], driving_kwh[row, column] = state, kwh
            if end > table_stop:
                if state:
                    returns[row] = True
                    break
                beyond_kwh[row] += kwh * (end - max(begin, table_stop))
        for column in range(known - origin, table_stop - origin):
            charger[row, column], driving_kwh[row, column] = at_charger[stop - 1], 0.0
