"""Clear a system: all at once, or slice by slice with a look ahead.

MERGED: The dispatch of some periods as a linear problem, a block for each family of constraints.

Columns hold MWh in a period, and the objective is in euros. So a balance's dual is a price.
MERGED: One linear problem for a span of periods, and its solution.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from agents.planning.blocks.car import Flows, add_storage, add_storage_balance
from agents.planning.problem import CAR, STEP, Window
from agents.planning.solvers.highs import Relaxation
from agents.planning.solvers.milp import Milp, Solution
from marketsim.system.parts import Battery, Cleared, Growth, Periods, Plant, System
from price_data.arrays import Bools, Floats, Ints
from price_data.errors import InputError

TIE_EUR_MWH = 2e-6
"""On energy discharged or sent to another zone, so that none moves for nothing."""


class Running(NamedTuple):
    """Columns of a plant."""

    output: Ints
    online: Ints
    size: Ints | None


class Storing(NamedTuple):
    flows: Flows
    balance: Ints
    size: Ints | None


def add_size(milp: Milp, growth: Growth | None, periods: Periods) -> Ints | None:
    if growth is None:
        return None
    return milp.add_columns(1, growth.least, growth.most, growth.eur_year * periods.years)


def add_plant(
    milp: Milp, plant: Plant, periods: Periods, span: slice, before_mw: Floats
) -> Running:
    """Output within what is available (Taljegard et al. 2021, eq. A3).

    `before_mw` is what was online in each period before the span.
    """
    size, per_mw = add_size(milp, plant.growth, periods), plant.available[span] * periods.hours
    most = plant.mw * per_mw if size is None else np.inf
    idle = plant.cycling.part_load_eur_mwh if plant.cycling else 0.0
    output = online = milp.add_columns(len(per_mw), 0, most, plant.eur_mwh[span] - idle)
    if plant.cycling:
        online = milp.add_columns(len(per_mw), 0, most, idle)
        add_cycling(milp, plant, Running(output, online, size), periods.hours, before_mw)
    if size is not None:
        milp.add_rows(-np.inf, 0, (online, 1), (size.repeat(len(online)), -per_mw))
    return Running(output, online, size)


def add_cycling(
    milp: Milp, plant: Plant, running: Running, hours: float, before_mw: Floats
) -> None:
    """Capacity must be online to run, and costs to start (Taljegard et al. 2021, eq. A5 to A9).

    The run's first period starts nothing.
    """
    assert plant.cycling
    (output, online, size), cycling, count = running, plant.cycling, len(running.output)
    milp.add_rows(0, np.inf, (online, 1), (output, -1))
    if cycling.min_load:
        milp.add_rows(0, np.inf, (output, 1), (online, -cycling.min_load))
    started = milp.add_columns(count, 0, np.inf, cycling.start_eur_mw / hours)
    least = np.append(-before_mw[-1] * hours if len(before_mw) else -np.inf, np.zeros(count - 1))
    rows = milp.add_rows(least, np.inf, (started, 1), (online, -1))
    milp.add_terms(rows[1:], online[:-1], 1)
    if (lag := round(cycling.start_hours / hours)) < 2:
        return
    # What starts in a stretch of that length was off before it. This one row implies all of A8.
    history = np.concatenate([np.zeros(lag), before_mw * hours])[-lag:]
    starts = np.diff(before_mw * hours, prepend=before_mw[:1] * hours).clip(0)
    earlier = np.concatenate([np.zeros(lag), starts])[:-lag:-1].cumsum()[::-1]
    most = np.full(count, 0.0 if size is not None else plant.mw * hours)
    most[:lag] -= (history + np.append(earlier, 0))[:count]
    rows = milp.add_rows(-np.inf, most.clip(0), (started, 1))
    for back in range(1, min(lag, count)):
        milp.add_terms(rows[back:], started[:-back], 1)
    milp.add_terms(rows[lag:], online[:-lag], 1)
    if size is not None:
        milp.add_terms(rows, size.repeat(count), -hours)


def add_battery(
    milp: Milp, battery: Battery, periods: Periods, span: slice, start_mwh: float
) -> Storing:
    """A car, a fleet and a pumped-storage plant are the planner's storage block, in MWh."""
    if battery.growth:
        return _add_growing_battery(milp, battery, periods, span)
    if not battery.is_daily:
        return Storing(*_add_window(milp, _window(battery, periods, span, start_mwh)), None)
    days = []
    for first in range(span.start, span.stop, periods.per_day):
        day = slice(first, min(first + periods.per_day, span.stop))
        is_whole = day.stop - first == periods.per_day
        window = _window(battery, periods, day, 0.0 if is_whole else battery.start_mwh)
        flows, rows = _add_window(milp, window)
        if is_whole:  # The day begins with the stock that it ends with (Taljegard, eq. 7).
            milp.add_terms(rows[:1], flows.stock[-1:], -1)
        days.append((*flows, rows))
    *columns, balance = map(np.concatenate, zip(*days, strict=True))
    return Storing(Flows(*columns), balance, None)


def _add_growing_battery(milp: Milp, battery: Battery, periods: Periods, span: slice) -> Storing:
    """All bounds and the driving follow its size (Kern and Kigle 2022, eq. 8 to 11)."""
    size, window = add_size(milp, battery.growth, periods), _window(battery, periods, span, 0.0)
    assert size is not None
    bounds, steps = window.steps.copy(), window.steps
    for name in ("charge_kwh", "discharge_kwh", "ceiling_kwh"):
        steps[name] = np.where(bounds[name] > 0, np.inf, 0)
    steps["floor_kwh"] = steps["drain_kwh"] = 0
    (flows, rows), sizes = _add_window(milp, window), size.repeat(len(steps))
    bounds["drain_kwh"][0] -= battery.start_mwh
    milp.add_terms(rows, sizes, bounds["drain_kwh"])
    names = ("charge_kwh", "discharge_kwh", "ceiling_kwh", "floor_kwh")
    for columns, name, sign in zip((*flows, flows.stock), names, (1, 1, 1, -1), strict=True):
        at = bounds[name] > 0
        milp.add_rows(-np.inf, 0, (columns[at], sign), (sizes[at], -sign * bounds[name][at]))
    return Storing(flows, rows, size)


def _add_window(milp: Milp, window: Window) -> tuple[Flows, Ints]:
    flows = add_storage(milp, window)
    return flows, add_storage_balance(milp, window, flows)


def _window(battery: Battery, periods: Periods, span: slice, start_mwh: float) -> Window:
    steps = np.zeros(span.stop - span.start, STEP)
    steps["charge_kwh"] = battery.charge_mw[span] * periods.hours
    steps["discharge_kwh"] = battery.discharge_mw[span] * periods.hours
    steps["floor_kwh"], steps["ceiling_kwh"] = battery.floor_mwh[span], battery.ceiling_mwh[span]
    steps["drain_kwh"] = battery.drain_mwh[span]
    steps["buy_eur_mwh"] = battery.charge_eur_mwh
    steps["sell_eur_mwh"] = -battery.discharge_eur_mwh - TIE_EUR_MWH
    efficiencies = battery.charge_efficiency, battery.discharge_efficiency
    return Window(steps, start_mwh, *efficiencies, 0.0, np.zeros(1, CAR))


_DUST_MWH = 1e-7
_MOST_PERIODS_FOR_SIMPLEX = 600
"""With adoption, both methods are as fast at 500. At 1,000 the simplex takes twice as long."""


@dataclass(frozen=True)
class Before:
    """What earlier periods hand on."""

    stored_mwh: Floats
    online_mw: Floats
    """A row for each plant, and a column for each earlier period."""


class Problem:
    def __init__(self, system: System, span: slice, before: Before) -> None:
        self.system, self.span, self.count = system, span, span.stop - span.start
        milp, periods = Milp(), system.periods
        self.plants = [
            add_plant(milp, plant, periods, span, online)
            for plant, online in zip(system.plants, before.online_mw, strict=True)
        ]
        self.batteries = [
            add_battery(milp, battery, periods, span, start)
            for battery, start in zip(system.batteries, before.stored_mwh, strict=True)
        ]
        self.balances = self._add_balances(milp)
        self.links = self._add_links(milp)
        self.cap = self._add_co2_cap(milp)
        self._add_connections(milp)
        self._add_adoption(milp)
        self._width = milp.width
        # Presolve takes twice as long as the simplex.
        self._relaxation = Relaxation(milp, presolve="off", solver=self._method())

    def _add_balances(self, milp: Milp) -> Ints:
        """In each zone and period (Kern and Kigle 2022, eq. 14). They can always be met."""
        system, hours, shape = self.system, self.system.periods.hours, (-1, self.count)
        mwh = system.demand_mw[:, self.span] * hours
        for load in system.loads:
            mwh[load.zone] += (load.import_mw - load.export_mw)[self.span] * hours
        mwh = mwh.ravel()
        unserved = milp.add_columns(len(mwh), 0, np.inf, system.unserved_eur_mwh)
        surplus = milp.add_columns(len(mwh), 0, (-mwh).clip(0), 0)
        # Cars that must get down to a final charge may have nobody to sell to.
        dumped = milp.add_columns(len(mwh), 0, np.inf, system.unserved_eur_mwh)
        rows = milp.add_rows(mwh, mwh, (unserved, 1), (surplus, -1), (dumped, -1)).reshape(shape)
        self.unserved = unserved.reshape(shape)
        self.surplus = np.array([surplus.reshape(shape), dumped.reshape(shape)])
        for plant, running in zip(system.plants, self.plants, strict=True):
            milp.add_terms(rows[plant.zone], running.output, 1)
        for battery, (flows, _, _) in zip(system.batteries, self.batteries, strict=True):
            milp.add_terms(rows[battery.zone], flows.discharge, 1)
            milp.add_terms(rows[battery.zone], flows.charge, -1)
        return rows

    def _add_links(self, milp: Milp) -> list[tuple[Ints, Ints]]:
        hours, found = self.system.periods.hours, []
        for link in self.system.links:
            out, back = (
                milp.add_columns(self.count, 0, mw * hours, TIE_EUR_MWH)
                for mw in (link.mw, link.back_mw)
            )
            for columns, sign in ((out, 1), (back, -1)):
                milp.add_terms(self.balances[link.start], columns, -sign)
                milp.add_terms(self.balances[link.end], columns, sign)
            found.append((out, back))
        return found

    def _add_co2_cap(self, milp: Milp) -> Ints | None:
        """Taljegard et al. 2021, eq. A10."""
        if self.system.co2_cap_t is None:
            return None
        terms = (
            (np.zeros(self.count, int), running.output, plant.co2_t_mwh)
            for plant, running in zip(self.system.plants, self.plants, strict=True)
            if plant.co2_t_mwh
        )
        return milp.add_sums(-np.inf, self.system.co2_cap_t, 1, *terms)

    def _add_connections(self, milp: Milp) -> None:
        """The limit that a pool's cars share."""
        for (pool, zone), mw in self.system.connections_mw.items():
            terms = [
                term
                for battery, (flows, _, _) in zip(
                    self.system.batteries, self.batteries, strict=True
                )
                if (battery.pool, battery.zone) == (pool, zone)
                for term in ((flows.charge, 1), (flows.discharge, -1))
            ]
            mwh = mw * self.system.periods.hours
            milp.add_rows(-mwh, mwh, *terms)

    def _add_adoption(self, milp: Milp) -> None:
        """A managed car takes the place of an unmanaged one (Kern and Kigle 2022, section 2.2)."""
        for load in self.system.loads:
            sizes = [
                size
                for battery, (_, _, size) in zip(self.system.batteries, self.batteries, strict=True)
                if size is not None and (battery.pool, battery.zone) == (load.pool, load.zone)
            ]
            if sizes:
                milp.add_rows(0, 1, *((size, 1) for size in sizes))
            for size in sizes:
                mwh = load.import_mw[self.span] * self.system.periods.hours
                milp.add_terms(self.balances[load.zone], size.repeat(self.count), mwh)

    def solve(self, last: "Problem | None") -> Cleared:
        """One slice is much like the `last`, whose basis saves nine steps in ten."""
        relaxation, shut = self._relaxation, np.zeros(self._width, bool)
        if last:
            relaxation.start_from(last._relaxation)
        while True:
            solution = relaxation.solve()
            if solution.values is None:
                since = self.system.periods.label(self.span.start)
                raise InputError(
                    f"The solver failed on the dispatch from {since}. Check for figures of very "
                    "different sizes, such as W among MW, and for plants with a cost below 0 that "
                    "may grow without a max_mw."
                )
            if not len(closed := self._burning(solution)):
                return self._cleared(solution, shut)
            relaxation.set_bounds(closed, 0, 0)
            shut[closed] = True

    def _method(self) -> str:
        """A size is a column in every period, which slows the simplex the most."""
        sizes = [it.size for it in self.plants] + [it.size for it in self.batteries]
        is_long = self.count > _MOST_PERIODS_FOR_SIMPLEX
        return "ipm" if is_long and any(it is not None for it in sizes) else "simplex"

    def _burning(self, solution: Solution) -> Ints:
        """Below a price of 0, burning energy in losses pays. The lesser direction is then shut."""
        assert solution.values is not None
        shut = [np.empty(0, int)]
        for battery, (flows, _, _) in zip(self.system.batteries, self.batteries, strict=True):
            taken, given = solution.values[flows.charge], solution.values[flows.discharge]
            rises = taken * battery.charge_efficiency >= given / battery.discharge_efficiency
            lesser = np.where(rises, flows.discharge, flows.charge)
            shut.append(lesser[np.minimum(taken, given) > _DUST_MWH])
        return np.concatenate(shut)

    def _cleared(self, solution: Solution, shut: Bools) -> Cleared:
        """With a column for each period of the span."""
        values, duals, system = solution.values, solution.duals, self.system
        assert values is not None and duals is not None
        mwh = np.where(np.abs(values) < _DUST_MWH, 0.0, values)
        mw = mwh / system.periods.hours

        def rows(indices: list[Ints]) -> Ints:
            return np.array(indices, int).reshape(-1, self.count)

        charge, discharge, stock = (
            rows([it.flows[at] for it in self.batteries]) for at in range(3)
        )
        return Cleared(
            system=self._as_built(mwh),
            plant_mw=mw[rows([each.output for each in self.plants])],
            online_mw=mw[rows([each.online for each in self.plants])],
            charge_mw=mw[charge],
            discharge_mw=mw[discharge],
            stored_mwh=mwh[stock],
            value_eur_mwh=-duals[rows([each.balance for each in self.batteries])],
            link_mw=mw[rows([it[0] for it in self.links])] - mw[rows([it[1] for it in self.links])],
            unserved_mw=mw[self.unserved],
            surplus_mw=mw[self.surplus].sum(axis=0),
            price_eur_mwh=_without_ties(duals[self.balances]),
            held_one_way=shut[charge] | shut[discharge],
            co2_eur_t=0.0 if self.cap is None else float(-duals[self.cap[0]]) + 0.0,
        )

    def _as_built(self, values: Floats) -> System:
        system, loads = self.system, list(self.system.loads)
        plants: list[Plant] = [
            plant if it.size is None else replace(plant, mw=float(values[it.size[0]]))
            for plant, it in zip(system.plants, self.plants, strict=True)
        ]
        batteries: list[Battery] = []
        for battery, (_, _, column) in zip(system.batteries, self.batteries, strict=True):
            size = 1.0 if column is None else float(values[column[0]])
            batteries.append(battery if column is None else battery.times(size))
            for at, load in enumerate(system.loads):
                if column is not None and (battery.pool, battery.zone) == (load.pool, load.zone):
                    left_mw = (loads[at].import_mw - size * load.import_mw).clip(0)
                    loads[at] = replace(load, import_mw=left_mw)
        return replace(system, plants=tuple(plants), batteries=tuple(batteries), loads=tuple(loads))


def _without_ties(eur_mwh: Floats) -> Floats:
    rounded = eur_mwh.round(3) + 0.0
    return np.where(np.abs(eur_mwh - rounded) < 10 * TIE_EUR_MWH, rounded, eur_mwh)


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
