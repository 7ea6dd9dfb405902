"""The least-cost dispatch of a system, at once or in time slices. `clear` is the entry point."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from marketsim.system.parts import Battery, Cleared, System
from marketsim.system.problem import Bid, Problem, Span
from marketsim.system.seasons import SeasonalPlan
from price_data.arrays import Floats

SLICE_DAYS = 7
_SHORT_SLICE_DAYS, _MANY_ZONES = 3, 10
"""Water ties the prices of many zones and hours together. Short slices then halve the time."""
_ROUNDING = 1e-12
_MOST_COLUMNS = 200_000
"""A problem of this size takes some seconds. The time grows about with the square of the size."""
_SERIES = [field.name for field in fields(Cleared) if field.name.endswith(("_mw", "_mwh", "_way"))]


def clear(system: System, slice_days: int | None, progress: Callable[[float], None]) -> Cleared:
    """Dispatch a system at once, or in slices of `slice_days` that each look one slice ahead."""
    count = system.periods.count
    length = count if slice_days is None else slice_days * system.periods.per_day
    if 2 * length >= count:
        return Problem(system, progress=progress).solve()
    rolling = RollingDispatch(system, length)
    while rolling.done < count:
        rolling.advance(count if rolling.done + 2 * length >= count else rolling.done + length)
        progress(rolling.done / count)
    return rolling.whole()


def ties_all_periods(system: System) -> bool:
    """Return whether investment, a CO2 cap or a shared connection rules out time slices."""
    return system.can_expand or system.co2_cap_t is not None or bool(system.connections_mw)


def usual_slice_days(system: System) -> int | None:
    """Return the days of a slice, or None if the system is small enough for one problem."""
    cycling = sum(plant.cycling is not None for plant in system.plants)
    series = len(system.plants) / 4 + 3 * (len(system.batteries) + 2 * cycling)
    if series * system.periods.count <= _MOST_COLUMNS:
        return None
    has_water = any(battery.inflow_mwh is not None for battery in system.batteries)
    return _SHORT_SLICE_DAYS if has_water and len(system.zones) > _MANY_ZONES else SLICE_DAYS


class RollingDispatch:
    """Clears a system slice by slice. Stocks and online capacity carry over to the next slice.

    Each slice looks `ahead` by so many periods. A plan for the seasons values what reservoirs and
    other long storage hold after that.

    Attributes:
        filled_mwh: What the last slice filled of each of its bids.
    """

    def __init__(self, system: System, ahead: int) -> None:
        self._seasons = SeasonalPlan(system, ahead)
        system = self._seasons.system
        self.system, self.done, self._ahead = system, 0, ahead
        self.filled_mwh: list[Floats] = []
        self._pieces: list[Cleared] = []
        self._seams: list[int] = []
        self._last: Problem | None = None
        self._stored_mwh = np.array([battery.start_mwh for battery in system.batteries])
        self._online_mw = np.empty((len(system.plants), 0))  # by plant and earlier period
        self._viable = [_viable_mwh(battery, system.periods.hours) for battery in system.batteries]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last": None}  # A solver cannot be copied, and only saves time.

    def advance(self, stop: int, bids: Sequence[Bid] = ()) -> Cleared:
        """Fix and return the periods up to `stop`."""
        kept, end = stop - self.done, min(stop + self._ahead, self.system.periods.count)
        batteries = tuple(self._ending(row, end) for row in range(len(self.system.batteries)))
        system = replace(self.system, batteries=batteries)
        span = Span(slice(self.done, end), self._stored_mwh, self._online_mw)
        problem = Problem(system, span, bids, self._seasons.end_values(end))
        cleared, self._last = problem.solve(self._last), problem
        self.filled_mwh = problem.filled_mwh
        fixed: dict[str, Any] = {name: getattr(cleared, name)[:, :kept].copy() for name in _SERIES}
        piece = replace(cleared, system=self.system, **fixed)
        start_hours = [plant.cycling.start_hours for plant in system.plants if plant.cycling]
        lag = round(max(start_hours, default=0) / system.periods.hours)
        self._online_mw = np.hstack([self._online_mw, piece.online_mw])[:, -lag - 1 :]
        self._stored_mwh = piece.stored_mwh[:, -1]
        self._pieces.append(piece)
        self._seams.append(self.done)
        self.done = stop
        return piece

    def _ending(self, row: int, end: int) -> Battery:
        """Return a battery whose stock before `end` keeps later slices feasible."""
        battery, (least, most) = self.system.batteries[row], self._viable[row]
        if battery.is_daily:
            return battery
        floor, ceiling = battery.floor_mwh.copy(), battery.ceiling_mwh.copy()
        if end < len(floor):
            floor[end - 1], ceiling[end - 1] = min(least[end - 1], most[end - 1]), most[end - 1]
        # Rounding in the last slice may have put a floor of some TWh just out of reach.
        gained_mwh = battery.gains_mwh(self.system.periods.hours, slice(self.done, end)).sum()
        reached_mwh = self._stored_mwh[row] + gained_mwh - _ROUNDING * ceiling[end - 1]
        floor[end - 1] = min(floor[end - 1], max(reached_mwh, 0))
        return replace(battery, floor_mwh=floor, ceiling_mwh=ceiling)

    def whole(self) -> Cleared:
        """Return all periods that are fixed so far as one result."""
        series: dict[str, Any] = {
            name: np.hstack([getattr(piece, name) for piece in self._pieces]) for name in _SERIES
        }
        return replace(self._pieces[-1], seams=np.array(self._seams[1:], int), **series)


def _viable_mwh(battery: Battery, hours: float) -> tuple[Floats, Floats]:
    """Return the least and most stock after each period from which all later bounds can be met."""
    most_out = battery.discharge_mw * hours / battery.discharge_efficiency + battery.drain_mwh
    up, down = battery.gains_mwh(hours).cumsum(), most_out.cumsum()
    return (
        np.maximum.accumulate((battery.floor_mwh - up)[::-1])[::-1] + up,
        np.minimum.accumulate((battery.ceiling_mwh + down)[::-1])[::-1] - down,
    )
