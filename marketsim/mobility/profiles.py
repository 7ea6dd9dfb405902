"""Mobility profiles on a run's grid, and when their cars plug in."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from agents.portfolio.trips import PLACES as PLACES
from agents.portfolio.trips import Itineraries
from marketsim.scenario.seeds import stream
from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEP_MICROSECONDS

HOME, WORK, PUBLIC, DRIVING = range(len(PLACES))
_DRAWS_PER_BLOCK = 8192


@dataclass(frozen=True)
class Profiles:
    """Where a pool's cars are and what they drive, in steps from the start of a run.

    A segment is a stay, or consecutive steps that each use the same energy. Car i has the segments
    from `offsets[i]` up to `offsets[i + 1]`, and the first of them begins at step 0. `first_step`,
    `place` (an index into `PLACES`), `driving_kwh` and `unplugged` are by segment.
    """

    names: tuple[str, ...]
    weights: Floats
    offsets: Ints
    first_step: Ints
    place: Ints
    driving_kwh: Floats
    """The energy used in each step of the segment."""
    stop: int
    """The first step that is not known."""
    synthetic: bool
    notes: tuple[str, ...] = ()
    unplugged: Bools | None = None
    """Whether the car is known not to have been plugged in."""
    starts_full: bool = False
    """Whether the source counts energy from a full battery."""

    def plug_in(
        self, charge_at: Collection[str], probability: float, grid: TimeGrid, seed: int, pool: str
    ) -> Itineraries:
        """Return when the cars are plugged in, if drivers do so with this probability per stay."""
        has_charger = np.array([place in charge_at for place in PLACES])
        plugged = has_charger[self.place] & (self.driving_kwh == 0)
        if self.unplugged is not None:
            plugged &= ~self.unplugged
        if probability < 1:
            for name, first, stop in zip(self.names, self.offsets, self.offsets[1:], strict=False):
                # A stay is identified by its end, which is the same whenever the run starts.
                ends = grid.microseconds(np.append(self.first_step[first + 1 : stop], self.stop))
                draws = _draws_at(ends // STEP_MICROSECONDS, seed, pool, name)
                plugged[first:stop] &= draws < probability
        offsets = self.offsets.astype(np.int64)
        first_step = self.first_step.astype(np.int32, copy=False)
        charger = ((self.place + 1) * plugged).astype(np.int8)
        return Itineraries(offsets, first_step, charger, self.driving_kwh, self.stop)


def parked_profiles(size: int, stop: int) -> Profiles:
    """Return the profiles of cars that never leave home."""
    first_step, place = np.zeros(size, np.int32), np.full(size, HOME, np.int8)
    offsets = np.arange(size + 1)
    kwh = np.zeros(size)
    return Profiles(numbered(size), np.ones(size), offsets, first_step, place, kwh, stop, True)


def numbered(size: int) -> tuple[str, ...]:
    return tuple(f"car_{number:04d}" for number in range(1, size + 1))


def _draws_at(steps: Ints, seed: int, pool: str, car: str) -> Floats:
    """Return a uniform draw for each step since 1970, the same whichever others are drawn."""
    blocks, within = np.divmod(steps, _DRAWS_PER_BLOCK)
    draws = np.empty(len(steps))
    for block in np.unique(blocks).tolist():
        rng = stream(seed, pool, car, "plug", block)
        draws[blocks == block] = rng.random(_DRAWS_PER_BLOCK)[within[blocks == block]]
    return draws
