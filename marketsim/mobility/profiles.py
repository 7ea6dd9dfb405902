"""Mobility profiles on a run's grid, and when their cars plug in."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from agents.itineraries import Itineraries
from marketsim.streams import stream
from price_data.arrays import Floats, Ints

PLACES = ("home", "work", "public", "driving")
HOME, WORK, PUBLIC, DRIVING = range(len(PLACES))


@dataclass(frozen=True)
class Profiles:
    """Car i has stretches `offsets[i]` up to `offsets[i + 1]`, the first of them from step 0.

    A stretch is a stay, or steps in which the car uses the same energy.
    """

    names: tuple[str, ...]
    weights: Floats
    offsets: Ints
    first_step: Ints
    place: Ints
    driving_kwh: Floats
    """In each step of the stretch."""
    stop: int
    """The first step that is not known."""
    notes: tuple[str, ...] = ()

    def plug_in(
        self, charge_at: Collection[str], probability: float, seed: int, pool: str
    ) -> Itineraries:
        """On each arrival at a charger, the driver plugs in with this probability."""
        has_charger = np.array([place in charge_at for place in PLACES])
        plugged = has_charger[self.place] & (self.driving_kwh == 0)
        if probability < 1:
            for name, first, stop in zip(self.names, self.offsets, self.offsets[1:], strict=False):
                draws = stream(seed, pool, name, "plug").random(stop - first)
                plugged[first:stop] &= draws < probability
        offsets, first_step = (
            self.offsets.astype(np.int64),
            self.first_step.astype(np.int32, copy=False),
        )
        return Itineraries(offsets, first_step, plugged, self.driving_kwh, self.stop)


def numbered(size: int) -> tuple[str, ...]:
    return tuple(f"car_{number:04d}" for number in range(1, size + 1))


def parked(size: int, stop: int) -> Profiles:
    """Cars that never leave home."""
    first_step, place = np.zeros(size, np.int32), np.full(size, HOME, np.int8)
    offsets = np.arange(size + 1)
    return Profiles(numbered(size), np.ones(size), offsets, first_step, place, np.zeros(size), stop)
