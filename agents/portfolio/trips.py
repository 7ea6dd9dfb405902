"""When a pool's cars are plugged in and what they drive: as announced, real and expected.

`Itineraries` and `Surprises` hold the whole run by interval, which is compact. A `Timetable`
unfolds a part of them by step.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled, indices, inlined
from price_data.arrays import Bools, Floats, Ints

PLACES = ("home", "work", "public", "driving")
FORGOTTEN_PLUG, EARLY_DEPARTURE, LATE_RETURN = -1, -2, -3
"""In a table of chargers, these codes mark a car that should be plugged in and is not."""
SURPRISE_NAMES = ("", "forgotten_plug", "early_departure", "late_return")
"""The name of each surprise, indexed by its negated code."""


class Itineraries(NamedTuple):
    """What drivers announce, as intervals of steps. Each lasts until the next begins.

    Car i has the entries from `offsets[i]` up to `offsets[i + 1]`.
    """

    offsets: Ints
    first_step: Ints
    charger: Ints  # The place where the car is plugged in, counted from 1, or 0 for none.
    driving_kwh: Floats  # The energy driven in each step. A plugged car does not drive.
    stop: int  # Nothing is known from this step on: cars stay as they are, and do not drive.

    def totals(self, stop: int) -> tuple[Floats, Floats]:
        """Return each car's driving in kWh and its number of departures, before this step."""
        ends = np.append(self.first_step[1:], self.stop)
        ends[self.offsets[1:] - 1] = self.stop
        steps = (np.minimum(ends, stop) - self.first_step).clip(0)
        leaves = (self.charger > 0) & (np.append(self.charger[1:], 0) == 0) & (ends <= stop)
        driving_kwh, departures = np.add.reduceat(
            [steps * self.driving_kwh, leaves], self.offsets[:-1], axis=1
        )
        return driving_kwh, departures


class Surprises(NamedTuple):
    """What drivers do unannounced, as intervals of steps that each lie within one stay.

    Car i has the entries from `offsets[i]` up to `offsets[i + 1]`, in order of time.
    """

    offsets: Ints
    first_step: Ints
    stop_step: Ints
    kind: Ints  # One of the three codes above.
    mean_delay_steps: int  # An overdue car is expected this much later, however late it is.


class Timetable:
    """Itineraries by car and step, from one midnight to past the horizon.

    Strategies share one, until a driver under one of them decides not to plug in.

    Attributes:
        trips: The itineraries, without the stays in which a driver has decided not to plug in.
        announced, real, expected: Each car's charger as its driver says, as it turns out, and as an
            aggregator may plan with it. Without surprises they are one array.
        beyond_kwh: Each car's driving from the tables' end until it next plugs in.
        returns: Whether each car does plug in again after the tables' end.
    """

    def __init__(self, trips: Itineraries, surprises: Surprises | None, columns: int) -> None:
        cars = len(trips.offsets) - 1
        self.announced = np.empty((cars, columns), np.int8)
        self.real = self.announced.copy() if surprises else self.announced
        self.expected = self.announced.copy() if surprises else self.announced
        self.driving_kwh = np.empty((cars, columns))
        self.beyond_kwh = np.empty(cars)
        self.returns = np.empty(cars, np.bool_)
        self.trips, self._surprises = trips, surprises
        self._origin = self._now = -1

    def roll_to(self, origin: int) -> None:
        """Fill the tables so that they begin at the step `origin`."""
        if origin != self._origin:
            self._origin = origin
            self._fill()

    def decide_stays(
        self, usual: Itineraries, plugs_in: Mapping[int, bool], now: int, next_gate: int
    ) -> None:
        """Set for some cars, by their rows, whether they plug in when they arrive after `now`.

        A car that does not leaves out its next stay, and any other that begins up to `next_gate`.
        """
        for row, does in plugs_in.items():
            own = slice(usual.offsets[row], usual.offsets[row + 1])
            first_step, charger = usual.first_step[own], usual.charger[own]
            arrives = np.diff(charger > 0, prepend=False) & (charger > 0)
            arrival = np.maximum.accumulate(first_step * arrives)
            is_later = (arrival > now) & (charger > 0)
            if is_later.any():
                is_left_out = (arrival <= max(arrival[is_later][0], next_gate)) & (not does)
                self.trips.charger[own][is_later] = np.where(is_left_out, 0, charger)[is_later]
        self._fill()

    def _fill(self) -> None:
        tables = self.announced, self.driving_kwh, self.beyond_kwh, self.returns
        _unfold(self.trips, self._origin, *tables)
        if self._surprises:
            self.real[:], self._now = self.announced, -1
            _mark_surprises(self._surprises, self._origin, self.real)

    def update_expected(self, now: int) -> None:
        """Update `expected` with the surprises that began before the step `now`."""
        if self._surprises and now != self._now:
            self.expected[:], self._now = self.announced, now
            _remove_known_surprises(self._surprises, self._origin, now, self.expected)


@inlined
def is_at_charger(charger: int) -> bool:
    """Return whether a car stands at a charger, even if its driver forgot to plug it in."""
    return charger > 0 or charger == FORGOTTEN_PLUG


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


@compiled
def _mark_surprises(surprises: Surprises, origin: int, charger: Ints) -> None:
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
                if charger[row, column]:
                    charger[row, column] = kind[at]


@compiled
def _remove_known_surprises(surprises: Surprises, origin: int, now: int, charger: Ints) -> None:
    """Turn the announced chargers from `now` on into those expected, given what began before."""
    offsets, first_step, stop_step, kind, delay = surprises
    for row in range(len(charger)):
        low, high = offsets[row], offsets[row + 1]
        at = low + np.searchsorted(first_step[low:high], now) - 1
        if at < low or stop_step[at] < now:
            continue
        # Other kinds last to the end of the announced stay, since the real departure is unknown.
        stop = now + delay if kind[at] == LATE_RETURN else origin + charger.shape[1]
        for column in range(now - origin, min(stop - origin, charger.shape[1])):
            if not charger[row, column]:
                break
            charger[row, column] = 0
