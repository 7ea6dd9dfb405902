"""Clear a system: all at once, or slice by slice with a look ahead."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from marketsim.system.parts import Battery, Cleared, System
from marketsim.system.problem import Before, Problem
from price_data.arrays import Floats

SLICE_DAYS = 7
_MOST_COLUMNS = 200_000
"""A problem of this size takes some seconds. The time grows about with its square."""
_SERIES = [it.name for it in fields(Cleared) if it.name.endswith(("_mw", "_mwh", "_way"))]


class Timeline:
    """Clears a system's periods in order. Stocks and what is online carry over."""

    def __init__(self, system: System) -> None:
        self.system, self.done = system, 0
        self._pieces: list[Cleared] = []
        self._seams: list[int] = []
        self._last: Problem | None = None
        self._before = Before(
            np.array([battery.start_mwh for battery in system.batteries]),
            np.empty((len(system.plants), 0)),
        )
        self._reach = [reach(battery, system.periods.hours) for battery in system.batteries]

    def advance(self, stop: int, ahead: int) -> Cleared:
        """Fix the periods up to `stop`, and return them. Those `ahead` only guide the choice."""
        system, kept = self.system, stop - self.done
        end = min(stop + ahead, system.periods.count)
        if end < system.periods.count:
            batteries = map(_ending_within, system.batteries, self._reach, [end] * len(self._reach))
            system = replace(system, batteries=tuple(batteries))
        problem = Problem(system, slice(self.done, end), self._before)
        found, self._last = problem.solve(self._last), problem
        series: dict[str, Any] = {name: getattr(found, name)[:, :kept].copy() for name in _SERIES}
        piece = replace(found, **series)
        longest = max((it.cycling.start_hours for it in system.plants if it.cycling), default=0)
        online_mw = np.hstack([self._before.online_mw, piece.online_mw])
        online_mw = online_mw[:, -round(longest / system.periods.hours) - 1 :]
        self._before = Before(piece.stored_mwh[:, -1], online_mw)
        self._pieces.append(piece)
        self._seams.append(self.done)
        self.done = stop
        return piece

    def whole(self) -> Cleared:
        series: dict[str, Any] = {
            name: np.hstack([getattr(it, name) for it in self._pieces]) for name in _SERIES
        }
        return replace(self._pieces[-1], seams=np.array(self._seams[1:], int), **series)


def clear(system: System, slice_days: int | None, tell: Callable[[float], None]) -> Cleared:
    """`tell` gets the share that is done."""
    count, timeline = system.periods.count, Timeline(system)
    length = count if slice_days is None else slice_days * system.periods.per_day
    while timeline.done < count:
        is_last = timeline.done + 2 * length >= count
        timeline.advance(count if is_last else timeline.done + length, length)
        tell(timeline.done / count)
    return timeline.whole()


def is_one_piece(system: System) -> bool:
    """Whether anything ties all periods together."""
    grows = any(it.growth for it in system.plants) or any(it.growth for it in system.batteries)
    return grows or system.co2_cap_t is not None or bool(system.connections_mw)


def is_large(system: System) -> bool:
    cycling = sum(plant.cycling is not None for plant in system.plants)
    series = len(system.plants) / 4 + 3 * (len(system.batteries) + 2 * cycling)
    return series * system.periods.count > _MOST_COLUMNS


def reach(battery: Battery, hours: float) -> tuple[Floats, Floats]:
    """The least and most stock after each period from which all later bounds can be met."""
    most_in = battery.charge_mw * hours * battery.charge_efficiency - battery.drain_mwh
    most_out = battery.discharge_mw * hours / battery.discharge_efficiency + battery.drain_mwh
    up, down = most_in.cumsum(), most_out.cumsum()
    return (
        np.maximum.accumulate((battery.floor_mwh - up)[::-1])[::-1] + up,
        np.minimum.accumulate((battery.ceiling_mwh + down)[::-1])[::-1] - down,
    )


def _ending_within(battery: Battery, bounds: tuple[Floats, Floats], end: int) -> Battery:
    if battery.is_daily:
        return battery
    floor, ceiling = battery.floor_mwh.copy(), battery.ceiling_mwh.copy()
    ceiling[end - 1] = bounds[1][end - 1]
    floor[end - 1] = min(bounds[0][end - 1], ceiling[end - 1])
    return replace(battery, floor_mwh=floor, ceiling_mwh=ceiling)
