"""Water values: what reservoirs and other long storage should hold as each time slice ends.

A slice sees some days, and would empty a store that has to last for months. So the whole run is
first dispatched in steps of a day, which gives each such store a path and a value for its stock.
"""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from marketsim.system.parts import Battery, Cleared, Periods, System
from marketsim.system.problem import EndValue, Problem
from price_data.arrays import Floats

_WEEK_HOURS = 168
_DAYS_OFF = np.array([0.25, 0.5, 1, 2, 4])
_PREMIUMS = np.array([0.0, 0.02, 0.06, 0.2, 0.5, 1.0])
"""A stock that is off the path by more than each of `_DAYS_OFF`, in days of discharging, is worth
the next of these shares of the mean price more if it is below, and less if it is above.
"""


class SeasonalPlan:
    """The daily dispatch of the stores that take more than `ahead` periods to fill and empty.

    Attributes:
        system: The system with each first stock that was left to the dispatch chosen.
    """

    def __init__(self, system: System, ahead: int) -> None:
        periods, batteries = system.periods, list(system.batteries)
        self.system = system
        self._rows = [
            row for row, it in enumerate(batteries) if _is_long(it, ahead * periods.hours)
        ]
        if not self._rows:
            return
        self._plan = Problem(_by_day(system, self._rows)).solve()
        for row, planned in zip(self._rows, self._plan.system.batteries, strict=True):
            if batteries[row].chooses_start:
                batteries[row] = batteries[row].starting_at(planned.start_mwh)
        self.system = replace(system, batteries=tuple(batteries))

    def end_values(self, stop: int) -> dict[int, EndValue]:
        """Return the worth of each long store's stock before the period `stop`, by its number."""
        periods, values = self.system.periods, {}
        for at, row in enumerate(self._rows if stop < periods.count else ()):
            battery, plan = self.system.batteries[row], self._plan
            target = _stock_mwh(plan, at, stop / periods.per_day)
            value = plan.value_eur_mwh[at, stop // periods.per_day]
            off = _DAYS_OFF * 24 * battery.discharge_mw.max()
            full = battery.ceiling_mwh.max()
            edges = np.concatenate([[0], target - off[::-1], [target], target + off, [full]])
            premiums = _PREMIUMS * np.abs(plan.price_eur_mwh[battery.zone]).mean()
            eur_mwh = value + np.concatenate([premiums[::-1], -premiums])
            values[row] = EndValue(np.diff(edges.clip(0, full)), eur_mwh.clip(0))
        return values


def within_year(system: System, year: System) -> System:
    """Return the system with reservoirs that begin and end at the levels that its `year` has then.

    That holds for each reservoir whose levels are left to the dispatch.
    """
    rows = [row for row, it in enumerate(year.batteries) if _is_long(it, _WEEK_HOURS)]
    plan, periods = Problem(_by_day(year, rows)).solve(), system.periods
    first = (periods.start - year.periods.start) / timedelta(days=1)
    planned = {(it.name, it.kind): at for at, it in enumerate(plan.system.batteries)}
    batteries = list(system.batteries)
    for row, unit in enumerate(system.batteries):
        if unit.chooses_start and unit.inflow_mwh is not None:
            days = first, first + periods.count / periods.per_day
            start, end = (_stock_mwh(plan, planned[unit.name, unit.kind], day) for day in days)
            unit = unit.starting_at(start)
            unit.floor_mwh[-1] = np.clip(end, unit.floor_mwh[0], unit.highest_end_mwh(periods))
            batteries[row] = unit
    return replace(system, batteries=tuple(batteries))


def _stock_mwh(plan: Cleared, row: int, day: float) -> float:
    path = np.append(plan.system.batteries[row].start_mwh, plan.stored_mwh[row])
    return float(np.interp(day, np.arange(len(path)), path))


def _is_long(battery: Battery, hours: float) -> bool:
    if battery.pool is not None:
        return False
    powers = battery.charge_mw.max(), battery.discharge_mw.max()
    cycle_hours = sum(battery.ceiling_mwh.max() / mw for mw in powers if mw)
    return battery.chooses_start or battery.inflow_mwh is not None or cycle_hours > hours


def _by_day(system: System, rows: list[int]) -> System:
    """Return the system in steps of 24 hours, with only the batteries in `rows`.

    Plants have no cycling, and managed cars take what they drive.
    """
    periods, demand_mw = system.periods, system.demand_mw.copy()
    firsts = np.arange(0, periods.count, periods.per_day)
    lasts = np.append(firsts[1:], periods.count) - 1

    def sums(series: Floats) -> Floats:
        return np.add.reduceat(series, firsts, axis=-1)

    def power(series: Floats) -> Floats:
        return sums(series) / periods.per_day  # A last part of a day then has its own energy.

    for load in system.loads:
        demand_mw[load.zone] += load.import_mw - load.export_mw
    for cars in (battery for battery in system.batteries if battery.pool is not None):
        demand_mw[cars.zone] += cars.drain_mwh / cars.charge_efficiency / periods.hours
    plants = tuple(
        replace(
            plant,
            available=power(plant.available),
            eur_mwh=sums(plant.eur_mwh) / (lasts - firsts + 1),
            cycling=None,
        )
        for plant in system.plants
    )
    batteries = tuple(
        replace(
            it,
            charge_mw=power(it.charge_mw),
            discharge_mw=power(it.discharge_mw),
            floor_mwh=it.floor_mwh[lasts],
            ceiling_mwh=it.ceiling_mwh[lasts],
            drain_mwh=sums(it.drain_mwh),
            inflow_mwh=None if it.inflow_mwh is None else sums(it.inflow_mwh),
        )
        for it in (system.batteries[row] for row in rows)
    )
    return replace(
        system,
        periods=Periods(periods.start, 24 * 60, len(firsts)),
        demand_mw=power(demand_mw),
        plants=plants,
        batteries=batteries,
        loads=(),
        co2_cap_t=None,
    )
