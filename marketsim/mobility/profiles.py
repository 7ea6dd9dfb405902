"""Mobility profiles on a run's grid, and when their cars plug in."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from agents.portfolio.trips import PLACES as PLACES
from agents.portfolio.trips import Itineraries
from marketsim.scenario.seeds import stream
from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEP_HOURS, STEP_MICROSECONDS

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
        self,
        charge_at: Collection[str],
        probability: float,
        grid: TimeGrid,
        seed: int,
        pool: str,
        stops_over_hours: float | None = None,
    ) -> Itineraries:
        """Return when the cars are plugged in, if drivers do so with this probability per stay."""
        plugged = self.at_charger(charge_at, stops_over_hours)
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

    def at_charger(self, places: Collection[str], stops_over_hours: float | None = None) -> Bools:
        """Mark the segments in which a car can plug in: at these places, and at all longer stops.

        The rule by length of stop is that of Taljegard et al. 2021, section 2.5.
        """
        is_parked = (self.place != DRIVING) & (self.driving_kwh == 0)
        has_charger = np.array([place in places for place in PLACES])[self.place]
        if stops_over_hours is not None:
            has_charger |= self._stop_hours(is_parked) > stops_over_hours
        can_plug_in: Bools = has_charger & is_parked
        return can_plug_in if self.unplugged is None else can_plug_in & ~self.unplugged

    def _stop_hours(self, is_parked: Bools) -> Floats:
        """Return for each parked segment the time from the trip before it to the trip after it.

        It is infinite for a stop whose beginning or end lies outside the profiles.
        """
        firsts, lasts = self.offsets[:-1], self.offsets[1:] - 1
        hours = np.diff(self.first_step, append=0) * STEP_HOURS
        hours[firsts] = hours[lasts] = np.inf
        begins = np.diff(is_parked, prepend=False)
        begins[firsts] = True
        stop = np.cumsum(begins)
        return np.asarray(np.bincount(stop, hours)[stop], float)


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
