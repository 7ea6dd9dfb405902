"""Mobility profiles on a run's grid, and when their cars plug in."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from agents.portfolio.trips import Itineraries
from marketsim.scenario.seeds import stream
from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEP_MICROSECONDS

PLACES = ("home", "work", "public", "driving")
HOME, WORK, PUBLIC, DRIVING = range(len(PLACES))
_DRAWS_PER_BLOCK = 8192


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
    synthetic: bool
    notes: tuple[str, ...] = ()
    unplugged: Bools | None = None
    """Stretches in which the car is known not to have been plugged in."""
    starts_full: bool = False
    """Whether the source counts energy from a full battery."""

    def plug_in(
        self, charge_at: Collection[str], probability: float, grid: TimeGrid, seed: int, pool: str
    ) -> Itineraries:
        """For each stay at a charger, the driver plugs in with this probability."""
        has_charger = np.array([place in charge_at for place in PLACES])
        plugged = has_charger[self.place] & (self.driving_kwh == 0)
        if self.unplugged is not None:
            plugged &= ~self.unplugged
        if probability < 1:
            for name, first, stop in zip(self.names, self.offsets, self.offsets[1:], strict=False):
                # A stay is known by its end, which is the same whenever the run starts.
                ends = grid.microseconds(np.append(self.first_step[first + 1 : stop], self.stop))
                draws = _draws_at(ends // STEP_MICROSECONDS, seed, pool, name)
                plugged[first:stop] &= draws < probability
        offsets, first_step = (
            self.offsets.astype(np.int64),
            self.first_step.astype(np.int32, copy=False),
        )
        charger = ((self.place + 1) * plugged).astype(np.int8)
        return Itineraries(offsets, first_step, charger, self.driving_kwh, self.stop)


def _draws_at(steps: Ints, seed: int, pool: str, car: str) -> Floats:
    """A uniform draw for each of these steps since 1970, whichever others are asked for."""
    blocks, within = np.divmod(steps, _DRAWS_PER_BLOCK)
    draws = np.empty(len(steps))
    for block in np.unique(blocks).tolist():
        rng = stream(seed, pool, car, "plug", block)
        draws[blocks == block] = rng.random(_DRAWS_PER_BLOCK)[within[blocks == block]]
    return draws


def numbered(size: int) -> tuple[str, ...]:
    return tuple(f"car_{number:04d}" for number in range(1, size + 1))


def parked(size: int, stop: int) -> Profiles:
    """Cars that never leave home."""
    first_step, place = np.zeros(size, np.int32), np.full(size, HOME, np.int8)
    offsets = np.arange(size + 1)
    kwh = np.zeros(size)
    return Profiles(numbered(size), np.ones(size), offsets, first_step, place, kwh, stop, True)
