"""The least-cost dispatch of a system, as one linear problem or in time slices.

`clear` is the entry point, and `_Problem` collects one block for each family of constraints.
Columns hold MWh in a period and the objective is in euros, so the dual of a balance is a price.
In the equations, t is a period and h is its length in hours.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from agents.planning.blocks.car import Flows, add_storage
from agents.planning.problem import CAR, STEP, Window
from agents.planning.solvers.highs import Relaxation
from agents.planning.solvers.milp import Milp
from marketsim.system.parts import Battery, Cleared, Expansion, Periods, Plant, System
from price_data.arrays import Bools, Floats, Ints
from price_data.errors import InputError

_TIE_EUR_MWH = 2e-6
"""Discharging and trade between zones cost this much, so that no energy moves for nothing."""
_DUST_MWH = 1e-7
_MOST_PERIODS_FOR_SIMPLEX = 600
"""With adoption, the simplex equals interior point at 500 and takes twice as long at 1,000."""
SLICE_DAYS = 7
_MOST_COLUMNS = 200_000
"""A problem of this size takes some seconds. The time grows about with the square of the size."""
_SERIES = [field.name for field in fields(Cleared) if field.name.endswith(("_mw", "_mwh", "_way"))]


def clear(system: System, slice_days: int | None, progress: Callable[[float], None]) -> Cleared:
    """Dispatch a system at once, or in slices of `slice_days` that each look one slice ahead."""
    count, rolling = system.periods.count, RollingDispatch(system)
    length = count if slice_days is None else slice_days * system.periods.per_day
    while rolling.done < count:
        is_last = rolling.done + 2 * length >= count
        rolling.advance(count if is_last else rolling.done + length, length)
        progress(rolling.done / count)
    return rolling.whole()


def ties_all_periods(system: System) -> bool:
    """Return whether investment, a CO2 cap or a shared connection rules out time slices."""
    return _can_expand(system) or system.co2_cap_t is not None or bool(system.connections_mw)


def is_large(system: System) -> bool:
    """Return whether the system is better cleared in slices than as one problem."""
    cycling = sum(plant.cycling is not None for plant in system.plants)
    series = len(system.plants) / 4 + 3 * (len(system.batteries) + 2 * cycling)
    return series * system.periods.count > _MOST_COLUMNS


class Bid(NamedTuple):
    """An order of a pool for each period of a slice, which is filled as far as its limit allows."""

    zone_shares: Floats
    mwh: Floats  # Buying is positive.
    limit_eur_mwh: Floats


class RollingDispatch:
    """Clears a system slice by slice. Stocks and online capacity carry over to the next slice.

    Attributes:
        filled_mwh: What the last slice filled of each of its bids.
    """

    def __init__(self, system: System) -> None:
        self.system, self.done = system, 0
        self.filled_mwh: list[Floats] = []
        self._pieces: list[Cleared] = []
        self._seams: list[int] = []
        self._last: _Problem | None = None
        self._stored_mwh = np.array([battery.start_mwh for battery in system.batteries])
        self._online_mw = np.empty((len(system.plants), 0))  # by plant and earlier period
        self._viable = [_viable_mwh(battery, system.periods.hours) for battery in system.batteries]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last": None}  # A solver cannot be copied, and only saves time.

    def advance(self, stop: int, ahead: int, bids: Sequence[Bid] = ()) -> Cleared:
        """Fix and return the periods up to `stop`, with a look `ahead` of so many periods."""
        system, kept = self.system, stop - self.done
        end = min(stop + ahead, system.periods.count)
        if end < system.periods.count:
            pairs = zip(system.batteries, self._viable, strict=True)
            system = replace(system, batteries=tuple(_ending_within(*pair, end) for pair in pairs))
        problem = _Problem(system, slice(self.done, end), self._stored_mwh, self._online_mw, bids)
        cleared, self._last = problem.solve(self._last), problem
        self.filled_mwh = problem.filled_mwh
        fixed: dict[str, Any] = {name: getattr(cleared, name)[:, :kept].copy() for name in _SERIES}
        piece = replace(cleared, **fixed)
        start_hours = [plant.cycling.start_hours for plant in system.plants if plant.cycling]
        lag = round(max(start_hours, default=0) / system.periods.hours)
        self._online_mw = np.hstack([self._online_mw, piece.online_mw])[:, -lag - 1 :]
        self._stored_mwh = piece.stored_mwh[:, -1]
        self._pieces.append(piece)
        self._seams.append(self.done)
        self.done = stop
        return piece

    def whole(self) -> Cleared:
        """Return all periods that are fixed so far as one result."""
        series: dict[str, Any] = {
            name: np.hstack([getattr(piece, name) for piece in self._pieces]) for name in _SERIES
        }
        return replace(self._pieces[-1], seams=np.array(self._seams[1:], int), **series)


class _PlantColumns(NamedTuple):
    output: Ints
    online: Ints
    size: Ints | None


class _BatteryColumns(NamedTuple):
    flows: Flows
    balance: Ints  # the rows of the storage balance
    size: Ints | None


class _Problem:
    """The linear problem of one span of periods, given the stocks and online capacity before it.

    It minimises the cost of output, starts, part load, storage, unserved load and investment.
    """

    def __init__(
        self,
        system: System,
        span: slice,
        stored_mwh: Floats,
        online_mw: Floats,
        bids: Sequence[Bid],
    ) -> None:
        self.system, self.span, self.count = system, span, span.stop - span.start
        milp, periods = Milp(), system.periods
        self.plants = [
            _add_plant(milp, plant, periods, span, online)
            for plant, online in zip(system.plants, online_mw, strict=True)
        ]
        self.batteries = [
            _add_battery(milp, battery, periods, span, start)
            for battery, start in zip(system.batteries, stored_mwh, strict=True)
        ]
        self._battery_columns = list(zip(system.batteries, self.batteries, strict=True))
        self.balances = self._add_balances(milp)
        self._bids = [self._add_bid(milp, bid) for bid in bids]
        self.filled_mwh: list[Floats] = []
        self.links = self._add_links(milp)
        self.cap = self._add_co2_cap(milp)
        self._add_connections(milp)
        self._add_adoption(milp)
        self._width = milp.width
        # A size appears in every period's rows, which slows the simplex.
        is_long = self.count > _MOST_PERIODS_FOR_SIMPLEX
        method = "ipm" if is_long and _can_expand(system) else "simplex"
        # Presolve takes twice as long as the simplex.
        self._relaxation = Relaxation(milp, presolve="off", solver=method)

    def _add_balances(self, milp: Milp) -> Ints:
        """Add each zone's balance in each period (Kern and Kigle 2022, eq. 14).

            Σ output + Σ (discharge − charge) + net import + unserved − surplus = demand + loads

        Unserved load and surplus make sure that it can always be met.
        """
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
        for plant, columns in zip(system.plants, self.plants, strict=True):
            milp.add_terms(rows[plant.zone], columns.output, 1)
        for battery, (flows, _, _) in self._battery_columns:
            milp.add_terms(rows[battery.zone], flows.discharge, 1)
            milp.add_terms(rows[battery.zone], flows.charge, -1)
        return rows

    def _add_bid(self, milp: Milp, bid: Bid) -> Ints:
        """Add a load between 0 and the bid's volume to the balances, which is worth its limit."""
        count = len(bid.mwh)
        filled = milp.add_columns(count, bid.mwh.clip(None, 0), bid.mwh.clip(0), -bid.limit_eur_mwh)
        for zone in np.flatnonzero(bid.zone_shares):
            milp.add_terms(self.balances[zone, :count], filled, -bid.zone_shares[zone])
        return filled

    def _add_links(self, milp: Milp) -> list[tuple[Ints, Ints]]:
        """Add trade to the balances, with 0 <= out[t] <= mw × h and 0 <= back[t] <= back_mw × h."""
        hours, flows = self.system.periods.hours, []
        for link in self.system.links:
            out, back = (
                milp.add_columns(self.count, 0, mw * hours, _TIE_EUR_MWH)
                for mw in (link.mw, link.back_mw)
            )
            for columns, sign in ((out, 1), (back, -1)):
                milp.add_terms(self.balances[link.start], columns, -sign)
                milp.add_terms(self.balances[link.end], columns, sign)
            flows.append((out, back))
        return flows

    def _add_co2_cap(self, milp: Milp) -> Ints | None:
        """Add Σ co2_t_mwh × output[t] <= cap, over all plants (Taljegard et al. 2021, eq. A10)."""
        if self.system.co2_cap_t is None:
            return None
        terms = (
            (np.zeros(self.count, int), columns.output, plant.co2_t_mwh)
            for plant, columns in zip(self.system.plants, self.plants, strict=True)
            if plant.co2_t_mwh
        )
        return milp.add_sums(-np.inf, self.system.co2_cap_t, 1, *terms)

    def _add_connections(self, milp: Milp) -> None:
        """Add |Σ (charge[t] − discharge[t])| <= connection × h, over a pool's cars in a zone."""
        for (pool, zone), mw in self.system.connections_mw.items():
            terms = [
                term
                for battery, (flows, _, _) in self._battery_columns
                if (battery.pool, battery.zone) == (pool, zone)
                for term in ((flows.charge, 1), (flows.discharge, -1))
            ]
            mwh = mw * self.system.periods.hours
            milp.add_rows(-mwh, mwh, *terms)

    def _add_adoption(self, milp: Milp) -> None:
        """Let managed cars replace unmanaged ones (Kern and Kigle 2022, section 2.2).

        Σ size <= 1 over a pool's batteries, and its load in the balance is (1 − Σ size) × load[t].
        """
        for load in self.system.loads:
            sizes = [
                size
                for battery, (_, _, size) in self._battery_columns
                if size is not None and (battery.pool, battery.zone) == (load.pool, load.zone)
            ]
            if sizes:
                milp.add_rows(0, 1, *((size, 1) for size in sizes))
            for size in sizes:
                mwh = load.import_mw[self.span] * self.system.periods.hours
                milp.add_terms(self.balances[load.zone], size.repeat(self.count), mwh)

    def solve(self, previous: "_Problem | None") -> Cleared:
        """Return the dispatch. The previous slice's basis saves nine simplex steps in ten."""
        relaxation, shut = self._relaxation, np.zeros(self._width, bool)
        if previous:
            relaxation.start_from(previous._relaxation)
        while True:
            solution = relaxation.solve()
            if solution.values is None or solution.duals is None:
                since = self.system.periods.label(self.span.start)
                raise InputError(
                    f"The solver failed on the dispatch from {since}. Check for figures of very "
                    "different sizes, such as W among MW, and for plants with a cost below 0 that "
                    "may grow without a max_mw."
                )
            if not len(closed := self._both_ways(solution.values)):
                self.filled_mwh = [solution.values[columns] for columns in self._bids]
                return self._cleared(solution.values, solution.duals, shut)
            relaxation.set_bounds(closed, 0, 0)
            shut[closed] = True

    def _both_ways(self, values: Floats) -> Ints:
        """Return the lesser flow's column wherever a battery charges and discharges at once."""
        shut = [np.empty(0, int)]  # With a negative price, burning energy in losses would pay.
        for battery, (flows, _, _) in self._battery_columns:
            charge, discharge = values[flows.charge], values[flows.discharge]
            rises = charge * battery.charge_efficiency >= discharge / battery.discharge_efficiency
            lesser = np.where(rises, flows.discharge, flows.charge)
            shut.append(lesser[np.minimum(charge, discharge) > _DUST_MWH])
        return np.concatenate(shut)

    def _cleared(self, values: Floats, duals: Floats, shut: Bools) -> Cleared:
        mwh = np.where(np.abs(values) < _DUST_MWH, 0.0, values)
        mw = mwh / self.system.periods.hours

        def rows(indices: list[Ints]) -> Ints:
            return np.array(indices, int).reshape(-1, self.count)

        flows = [battery.flows for battery in self.batteries]
        charge, discharge, stock = (rows([each[index] for each in flows]) for index in range(3))
        out, back = (rows([link[index] for link in self.links]) for index in range(2))
        return Cleared(
            system=self._as_built(mwh),
            plant_mw=mw[rows([plant.output for plant in self.plants])],
            online_mw=mw[rows([plant.online for plant in self.plants])],
            charge_mw=mw[charge],
            discharge_mw=mw[discharge],
            stored_mwh=mwh[stock],
            value_eur_mwh=-duals[rows([battery.balance for battery in self.batteries])],
            link_mw=mw[out] - mw[back],
            unserved_mw=mw[self.unserved],
            surplus_mw=mw[self.surplus].sum(axis=0),
            price_eur_mwh=_without_ties(duals[self.balances]),
            held_one_way=shut[charge] | shut[discharge],
            co2_eur_t=0.0 if self.cap is None else float(-duals[self.cap[0]]) + 0.0,
        )

    def _as_built(self, values: Floats) -> System:
        """Return the system at its chosen sizes, without the load that managed cars replace."""
        system, loads = self.system, list(self.system.loads)
        plants: list[Plant] = [
            plant if columns.size is None else replace(plant, mw=float(values[columns.size[0]]))
            for plant, columns in zip(system.plants, self.plants, strict=True)
        ]
        batteries: list[Battery] = []
        for battery, (_, _, column) in self._battery_columns:
            size = 1.0 if column is None else float(values[column[0]])
            batteries.append(battery if column is None else battery.scaled(size))
            for index, load in enumerate(system.loads):
                if column is not None and (battery.pool, battery.zone) == (load.pool, load.zone):
                    left_mw = (loads[index].import_mw - size * load.import_mw).clip(0)
                    loads[index] = replace(load, import_mw=left_mw)
        return replace(system, plants=tuple(plants), batteries=tuple(batteries), loads=tuple(loads))


def _add_size(milp: Milp, expansion: Expansion | None, periods: Periods) -> Ints | None:
    """Add a column for the size of a unit that can expand, which costs its annuity."""
    if expansion is None:
        return None
    return milp.add_columns(1, expansion.least, expansion.most, expansion.eur_year * periods.years)


def _add_plant(
    milp: Milp, plant: Plant, periods: Periods, span: slice, before_mw: Floats
) -> _PlantColumns:
    """Add a plant's output, within what is available (Taljegard et al. 2021, eq. A3).

        0 <= output[t] <= online[t] <= available[t] × capacity × h

    Without cycling, output and online are one column. `before_mw` was online before the span.
    """
    size, per_mw = _add_size(milp, plant.expansion, periods), plant.available[span] * periods.hours
    most = plant.mw * per_mw if size is None else np.inf
    idle_eur_mwh = plant.cycling.part_load_eur_mwh if plant.cycling else 0.0
    output = online = milp.add_columns(len(per_mw), 0, most, plant.eur_mwh[span] - idle_eur_mwh)
    if plant.cycling:
        online = milp.add_columns(len(per_mw), 0, most, idle_eur_mwh)
        _add_cycling(milp, plant, _PlantColumns(output, online, size), periods.hours, before_mw)
    if size is not None:
        milp.add_rows(-np.inf, 0, (online, 1), (size.repeat(len(online)), -per_mw))
    return _PlantColumns(output, online, size)


def _add_cycling(
    milp: Milp, plant: Plant, columns: _PlantColumns, hours: float, before_mw: Floats
) -> None:
    """Add a plant's least load, start costs and start time (Taljegard et al. 2021, eq. A5 to A9).

        min_load × online[t] <= output[t] <= online[t]
        started[t] >= online[t] − online[t−1], except in the run's first period
        started[t−lag+1] + ... + started[t] <= capacity × h − online[t−lag]

    The last row says that all that starts within the start time was off before it. It implies A8.
    """
    assert plant.cycling
    (output, online, size), cycling, count = columns, plant.cycling, len(columns.output)
    milp.add_rows(0, np.inf, (online, 1), (output, -1))
    if cycling.min_load:
        milp.add_rows(0, np.inf, (output, 1), (online, -cycling.min_load))
    started = milp.add_columns(count, 0, np.inf, cycling.start_eur_mw / hours)
    least = np.append(-before_mw[-1] * hours if len(before_mw) else -np.inf, np.zeros(count - 1))
    rows = milp.add_rows(least, np.inf, (started, 1), (online, -1))
    milp.add_terms(rows[1:], online[:-1], 1)
    if (lag := round(cycling.start_hours / hours)) < 2:
        return
    # What was online or started before the span is a constant, and lowers the first bounds.
    earlier_online = np.concatenate([np.zeros(lag), before_mw * hours])[-lag:]
    starts = np.diff(before_mw * hours, prepend=before_mw[:1] * hours).clip(0)
    earlier_starts = np.concatenate([np.zeros(lag), starts])[:-lag:-1].cumsum()[::-1]
    most = np.full(count, 0.0 if size is not None else plant.mw * hours)
    most[:lag] -= (earlier_online + np.append(earlier_starts, 0))[:count]
    rows = milp.add_rows(-np.inf, most.clip(0), (started, 1))
    for back in range(1, min(lag, count)):
        milp.add_terms(rows[back:], started[:-back], 1)
    milp.add_terms(rows[lag:], online[:-lag], 1)
    if size is not None:
        milp.add_terms(rows, size.repeat(count), -hours)


def _add_battery(
    milp: Milp, battery: Battery, periods: Periods, span: slice, start_mwh: float
) -> _BatteryColumns:
    """Add stationary storage or cars, as the planner's storage block in MWh.

    stock[t] = stock[t−1] + charge[t] × charge_efficiency
               − discharge[t] / discharge_efficiency − drain[t]
    floor[t] <= stock[t] <= ceiling[t], and each flow lies between 0 and its power × h
    """
    if battery.expansion:
        return _add_expanding_battery(milp, battery, periods, span)
    if not battery.is_daily:
        return _BatteryColumns(*add_storage(milp, _window(battery, periods, span, start_mwh)), None)
    days = []
    for first in range(span.start, span.stop, periods.per_day):
        day = slice(first, min(first + periods.per_day, span.stop))
        is_whole = day.stop - first == periods.per_day
        window = _window(battery, periods, day, 0.0 if is_whole else battery.start_mwh)
        flows, rows = add_storage(milp, window)
        if is_whole:  # The day begins with the stock that it ends with (Taljegard, eq. 7).
            milp.add_terms(rows[:1], flows.stock[-1:], -1)
        days.append((*flows, rows))
    *columns, balance = map(np.concatenate, zip(*days, strict=True))
    return _BatteryColumns(Flows(*columns), balance, None)


def _add_expanding_battery(
    milp: Milp, battery: Battery, periods: Periods, span: slice
) -> _BatteryColumns:
    """Add a battery whose size is a column (Kern and Kigle 2022, eq. 8 to 11).

        size × floor[t] <= stock[t] <= size × ceiling[t], and each flow <= size × its power × h

    In the storage balance, the drain and the first stock are multiplied by the size too.
    """
    size, window = _add_size(milp, battery.expansion, periods), _window(battery, periods, span, 0.0)
    assert size is not None
    bounds, steps = window.steps.copy(), window.steps
    for name in ("charge_kwh", "discharge_kwh", "ceiling_kwh"):
        steps[name] = np.where(bounds[name] > 0, np.inf, 0)
    steps["floor_kwh"] = steps["drain_kwh"] = 0
    (flows, rows), sizes = add_storage(milp, window), size.repeat(len(steps))
    bounds["drain_kwh"][0] -= battery.start_mwh
    milp.add_terms(rows, sizes, bounds["drain_kwh"])
    names = ("charge_kwh", "discharge_kwh", "ceiling_kwh", "floor_kwh")
    for columns, name, sign in zip((*flows, flows.stock), names, (1, 1, 1, -1), strict=True):
        used = bounds[name] > 0
        milp.add_rows(-np.inf, 0, (columns[used], sign), (sizes[used], -sign * bounds[name][used]))
    return _BatteryColumns(flows, rows, size)


def _window(battery: Battery, periods: Periods, span: slice, start_mwh: float) -> Window:
    steps = np.zeros(span.stop - span.start, STEP)
    steps["charge_kwh"] = battery.charge_mw[span] * periods.hours
    steps["discharge_kwh"] = battery.discharge_mw[span] * periods.hours
    steps["floor_kwh"], steps["ceiling_kwh"] = battery.floor_mwh[span], battery.ceiling_mwh[span]
    steps["drain_kwh"] = battery.drain_mwh[span]
    steps["buy_eur_mwh"] = battery.charge_eur_mwh
    steps["sell_eur_mwh"] = -battery.discharge_eur_mwh - _TIE_EUR_MWH
    efficiencies = battery.charge_efficiency, battery.discharge_efficiency
    return Window(steps, start_mwh, *efficiencies, 0.0, np.zeros(1, CAR))


def _without_ties(eur_mwh: Floats) -> Floats:
    """Take the tie-breaking cost out of prices that are otherwise round."""
    rounded = eur_mwh.round(3) + 0.0
    return np.where(np.abs(eur_mwh - rounded) < 10 * _TIE_EUR_MWH, rounded, eur_mwh)


def _can_expand(system: System) -> bool:
    return any(unit.expansion for unit in system.units)


def _viable_mwh(battery: Battery, hours: float) -> tuple[Floats, Floats]:
    """Return the least and most stock after each period from which all later bounds can be met."""
    most_in = battery.charge_mw * hours * battery.charge_efficiency - battery.drain_mwh
    most_out = battery.discharge_mw * hours / battery.discharge_efficiency + battery.drain_mwh
    up, down = most_in.cumsum(), most_out.cumsum()
    return (
        np.maximum.accumulate((battery.floor_mwh - up)[::-1])[::-1] + up,
        np.minimum.accumulate((battery.ceiling_mwh + down)[::-1])[::-1] - down,
    )


def _ending_within(battery: Battery, bounds: tuple[Floats, Floats], end: int) -> Battery:
    """Return the battery with a slice's last stock bounded so that later slices stay feasible."""
    if battery.is_daily:
        return battery
    floor, ceiling = battery.floor_mwh.copy(), battery.ceiling_mwh.copy()
    ceiling[end - 1] = bounds[1][end - 1]
    floor[end - 1] = min(bounds[0][end - 1], ceiling[end - 1])
    return replace(battery, floor_mwh=floor, ceiling_mwh=ceiling)
