"""When the cars of a pool are plugged in and what they drive, stored by stretch, not by step."""

from typing import NamedTuple

import numpy as np

from agents.compiled import compiled, indices
from agents.surprises import Surprises, mark_all, strike_known
from price_data.arrays import Bools, Floats, Ints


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


class Diary:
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
