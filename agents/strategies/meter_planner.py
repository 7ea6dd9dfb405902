"""Turn what a home or site knows at a gate into a planning problem, with its cars as in a pool."""

from dataclasses import replace
from functools import partial

import numpy as np

from agents.markets.orders import Outlook
from agents.planning.coupling import Coupling, Meter, Peak
from agents.planning.engines import Engine, Wait
from agents.planning.joint import JointPlan
from agents.planning.meter_problem import Heat, MeterProblem, Orders, TradedRegister
from agents.planning.named_milp import NamedMilp
from agents.planning.problem import (
    CAR,
    DUST_KWH,
    END_BANDS,
    STEP,
    PoolProblem,
    Window,
    highest_stock,
    least_before,
    most_gained,
)
from agents.planning.rounding import exact_milp
from agents.planning.windows import TIE_EUR_MWH, window_of, windows_with_steps
from agents.portfolio.fleet import Fleet
from agents.portfolio.meter_schedule import MeterSchedule
from agents.portfolio.pool import StationaryBattery, lost_per_step
from agents.portfolio.reserves import ReserveBook
from agents.portfolio.trips import Timetable
from agents.strategies.peaks import UsualPeak, buffer_eur_mwh
from agents.strategies.pool_planner import PoolPlanner, Posed, TradingRules
from price_data.arrays import Floats, Ints, true_intervals
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY

_MOST_DAYS_SEARCHED = 3
"""A MILP search takes seconds for each plan, and in longer runs gains only cents on each."""


class MeterPlanner(PoolPlanner):
    """Finds the cheapest plan for one home or site, and writes its devices' part into `schedule`.

    `trips` spans the whole run. Plans end with the run, as load and solar power do.
    """

    def __init__(
        self,
        strategy: str,
        fleet: Fleet,
        rules: TradingRules,
        engine: Engine,
        impact_share: float,
        keeps_problem: bool,
        book: ReserveBook | None,
        schedule: MeterSchedule,
        trips: Timetable,
    ) -> None:
        super().__init__(strategy, fleet, rules, engine, impact_share, keeps_problem, book)
        self._schedule, self._premises = schedule, schedule.premises
        premises, cars = schedule.premises, fleet.cars
        self._midnights = rules.grid.midnights()
        self._day = rules.grid.day_of(np.arange(rules.grid.steps))
        self._battery = premises.battery if strategy in premises.battery_strategies else None
        self._stays = _visitors_stays(trips) if premises.has_visitors else None
        self._trips, self._is_managed = trips, not cars["is_unmanaged"].any()
        self._is_planning = False
        self._usual_peak = self._peak_of_usual_weeks() if premises.contract.peak_eur_kw else None

    def horizon(self, outlook: Outlook) -> int:
        return min(outlook.stop, self._rules.grid.steps)

    def binding_stop(self, outlook: Outlook) -> int:
        """Return the horizon, since the devices are planned around all that the cars will do."""
        return self.horizon(outlook)

    def learn(self, outlook: Outlook, start_kwh: Floats) -> None:
        """Learn nothing, since plans behind a meter have no price on caps and a given end value."""

    def start(self, posed: Posed, plan_kwh: Floats) -> Wait:
        assert posed.meter
        return self._start(posed.meter, posed.outlook.first, plan_kwh)

    def rest_devices(self, outlook: Outlook) -> None:
        """Drop the devices' plan, so that cars which plan on their own have the first call."""
        self._is_planning = True
        self._schedule.rest(slice(outlook.first, self.horizon(outlook)))
        self._schedule.leave_room(self._fleet)

    def start_devices(self, outlook: Outlook, start_kwh: Floats) -> Wait:
        """Begin to plan the other devices around the plan that the cars have."""
        outlook, self._is_planning = outlook.until(self.horizon(outlook)), False
        self._schedule.follow(self._fleet)
        problem = self._meter_problem(outlook, start_kwh, [], np.empty(0, int), moves_cars=False)
        return self._start(problem, outlook.first, None)

    def _start(self, problem: MeterProblem, first: int, plan_kwh: Floats | None) -> Wait:
        may_search = self._rules.grid.days <= _MOST_DAYS_SEARCHED
        write = partial(self._write, problem, first, plan_kwh)
        return self._engine.start_meter(self._key, problem, may_search, write)

    def _write(
        self, problem: MeterProblem, first: int, plan_kwh: Floats | None, plan: JointPlan
    ) -> None:
        self._schedule.write(slice(first, first + problem.length), plan.flows)
        self._schedule.leave_room(self._fleet)
        self._offer(first, problem.coupling, plan.offers_kwh)
        if plan_kwh is not None:
            window = plan_kwh[:, first - self._fleet.origin :][:, : problem.length]
            window[:] = problem.by_car(plan.cars_kwh, problem.length)

    def _milp(self, posed: Posed, quarters: int, floors_may_fail: bool) -> NamedMilp:
        problem, outlook = posed.meter, posed.outlook
        assert problem

        def to_table(plan: JointPlan) -> Floats:
            # A user may solve a past problem, or solve one after the gate, which changes nothing.
            if self._is_planning:
                self._write(problem, outlook.first, None, plan)
            return problem.by_car(plan.cars_kwh, quarters)

        built = exact_milp(problem, floors_may_fail or problem.floors_may_fail)
        return self._named(built, self._fleet.pool.scale, outlook, quarters, to_table)

    def _problem(self, outlook: Outlook, start_kwh: Floats, last_stock_kwh: Floats) -> PoolProblem:
        """Return the cars' problem without prices, since those belong to the meter."""
        free = np.zeros((1, len(outlook.product)))
        return (
            super()
            ._problem(outlook, start_kwh, last_stock_kwh)
            ._replace(
                end_value_eur_mwh=np.full(len(start_kwh), self._end_value_eur_mwh(outlook)),
                buy_eur_mwh=free,
                sell_eur_mwh=free,
                product=np.arange(len(outlook.product)),
                trading_eur_mwh=free[0],
            )
        )

    def _posed(self, outlook: Outlook, problem: PoolProblem) -> Posed:
        if self._stays is None:
            windows, rows = windows_with_steps(problem, range(len(problem.cars)))
            windows = [self._with_peak_buffer(window, outlook) for window in windows]
        else:
            stays = self._stays[
                (self._stays[:, 1] < outlook.stop) & (self._stays[:, 2] > outlook.first)
            ]
            windows = [self._stay(problem, outlook.first, *stay) for stay in stays.tolist()]
            rows = stays[:, 0]
        meter = self._meter_problem(outlook, problem.start_kwh, windows, rows, moves_cars=True)
        return Posed(outlook, problem, None, meter)

    def _coupling(self, outlook: Outlook, start_kwh: Floats) -> Coupling:
        """Return the ties of one meter, out of those of all the real ones that it stands for."""
        coupling, scale = super()._coupling(outlook, start_kwh), self._scale
        contract = self._premises.contract
        is_fixed = None not in (contract.buy_eur_mwh, contract.feed_in_eur_mwh)
        has_orders = self._is_managed and (self._premises.trades or not is_fixed)
        return replace(
            coupling,
            weights=np.ones(len(start_kwh)),
            lot_kwh=coupling.lot_kwh / scale * has_orders,
            impact_eur_mwh_per_kwh=coupling.impact_eur_mwh_per_kwh * scale * has_orders,
        )

    def _meter_problem(
        self,
        outlook: Outlook,
        start_kwh: Floats,
        windows: list[Window],
        rows: Ints,
        moves_cars: bool,
    ) -> MeterProblem:
        fleet, steps, schedule = self._fleet, slice(outlook.first, outlook.stop), self._schedule
        meter, stored = self._meter(outlook), None
        own_load_kwh = meter.load_kwh, self._premises.load_kwh[steps]
        if not moves_cars:
            meter = meter._replace(
                load_kwh=meter.load_kwh + schedule.cars_kwh[:, steps].sum(axis=0)
            )
        if self._battery:
            held_kwh = schedule.before("battery_stored_kwh", outlook.first)
            stored = _battery_window(self._battery, held_kwh, len(outlook.product))
            if self._keeps_peak_buffer(outlook):
                stored = stored._replace(end_value_eur_mwh=self._end_value_eur_mwh(outlook))
            stored = self._with_peak_buffer(stored, outlook)
        trades = moves_cars and self._premises.trades and bool(fleet.cars["discharge_kwh"].any())
        columns = slice(outlook.first - fleet.origin, outlook.stop - fleet.origin)
        return MeterProblem(
            windows=windows,
            rows=rows,
            coupling=self._coupling(outlook, start_kwh),
            held_kwh=fleet.tables.position_kwh[:, columns].sum(axis=0),
            meter=meter,
            day=self._day[steps] - self._day[outlook.first],
            orders=self._orders(outlook, trades),
            battery=stored,
            heat=self._heat(steps),
            peak=self._peak(steps),
            trading=self._traded_register(outlook) if trades else None,
            own_load_kwh=own_load_kwh if fleet.is_uncertain else None,
        )

    def _end_value_eur_mwh(self, outlook: Outlook) -> float:
        given_eur_mwh = self._rules.end_value_eur_mwh
        return float(self._prices(outlook)[0].mean() if given_eur_mwh is None else given_eur_mwh)

    def _prices(self, outlook: Outlook) -> tuple[Floats, Floats]:
        """Return the main register's prices for import and export."""
        rates = self._fleet.pool.tariff.rates(outlook.first, outlook.price_eur_mwh)
        buy, sell, contract = rates.buy_eur_mwh[0], rates.sell_eur_mwh[0], self._premises.contract
        if contract.buy_eur_mwh is not None:
            buy = np.full(len(buy), contract.buy_eur_mwh, float)
        if contract.feed_in_eur_mwh is not None:
            sell = np.full(len(sell), contract.feed_in_eur_mwh, float)
        co2_eur_mwh = self._fleet.pool.tariff.planned_co2_eur_mwh(outlook.first, len(buy))
        return buy + co2_eur_mwh, sell + co2_eur_mwh

    def _meter(self, outlook: Outlook) -> Meter:
        premises, steps = self._premises, slice(outlook.first, outlook.stop)
        load_kwh = premises.load_kwh[steps] + self._schedule.standby_kwh[steps]
        limits = premises.import_limit_kw * STEP_HOURS, premises.export_limit_kw * STEP_HOURS
        solar_kwh = np.array(premises.solar_kwh[steps], float)
        return Meter(load_kwh, solar_kwh, *self._prices(outlook), *limits)

    def _heat(self, steps: slice) -> Heat | None:
        if (pump := self._premises.heat_pump) is None:
            return None
        return Heat(
            demand_kwh=pump.heat_kwh[steps],
            cop=pump.cop[steps],
            most_kwh=pump.electric_kw * STEP_HOURS,
            storage_kwh=pump.storage_kwh,
            kept=(1 - pump.loss_per_hour) ** STEP_HOURS,
            start_kwh=self._schedule.before("heat_stored_kwh", steps.start),
            direct_kwh=pump.direct_kwh(steps),
        )

    def _peak(self, steps: slice) -> Peak | None:
        contract = self._premises.contract
        if not self._usual_peak:
            return None
        period = contract.period[steps]
        paid_kwh = np.zeros(period[-1] - period[0] + 1)
        paid_kwh[0] = self._schedule.peak_kwh(steps.start, int(period[0]))
        if steps.stop < len(contract.period) and contract.period[steps.stop] == period[-1]:
            days_left = (
                np.count_nonzero(contract.period[steps.stop :] == period[-1]) / STEPS_PER_DAY
            )
            paid_kwh[-1] = max(
                paid_kwh[-1],
                self._usual_peak.expected_kwh(steps.stop, days_left, contract.peak_eur_kw),
            )
        return Peak(period - period[0], 1000 * contract.peak_eur_kw / STEP_HOURS, paid_kwh)

    def _peak_of_usual_weeks(self) -> UsualPeak:
        fleet, pump = self._fleet, self._premises.heat_pump
        fixed_kwh = self._schedule.net_kwh(slice(None)) + (pump.direct_kwh() if pump else 0.0)
        if self._is_managed:
            return UsualPeak(fixed_kwh, fleet.cars, self._trips, self._battery)
        on_arrival = Fleet(fleet.pool, fleet.cars, self._trips, is_managed=False)
        self._schedule.rest(slice(0, len(fixed_kwh)))
        self._schedule.leave_room(on_arrival)
        on_arrival.repair_plan(fleet.initial_kwh, 0, len(fixed_kwh))
        fixed_kwh += on_arrival.tables.plan_kwh[:, :-1].sum(axis=0)
        return UsualPeak(fixed_kwh, fleet.cars[:0], self._trips, self._battery)

    def _keeps_peak_buffer(self, outlook: Outlook) -> bool:
        return bool(self._usual_peak) and outlook.stop < self._rules.grid.steps

    def _with_peak_buffer(self, window: Window, outlook: Outlook) -> Window:
        """Under a peak charge, add an end value that falls to 0 above the departure charge."""
        if not self._keeps_peak_buffer(outlook):
            return window
        eur_mwh = buffer_eur_mwh(self._premises.contract.peak_eur_kw, len(outlook.product))
        cars, car = window.cars.copy(), window.cars[0]
        tops_kwh = car["max_kwh"] * np.arange(1, END_BANDS + 1) / END_BANDS
        free_kwh = max(car["max_kwh"] - car["departure_kwh"], car["max_kwh"] / END_BANDS, DUST_KWH)
        cars["end_eur_mwh"] = eur_mwh * ((car["max_kwh"] - tops_kwh) / free_kwh).clip(0, 1)
        return window._replace(cars=cars)

    def _traded_register(self, outlook: Outlook) -> TradedRegister:
        cars, price = self._fleet.pool.cars, outlook.price_eur_mwh
        price = price + self._fleet.pool.tariff.planned_co2_eur_mwh(outlook.first, len(price))
        today = slice(int(self._midnights[self._day[outlook.first]]), outlook.first)
        traded_kwh = self._schedule.flows["traded_kwh"][today]
        round_trip = float((cars.charge_efficiency * cars.discharge_efficiency).max())
        is_settled = traded_kwh.any() or (self._schedule.cars_kwh[:, today] < 0).any()
        return TradedRegister(
            # With no fee on either register, a tie keeps energy off this one.
            buy_eur_mwh=price + self._premises.contract.traded_fee_eur_mwh + TIE_EUR_MWH,
            sell_eur_mwh=price,
            round_trip=round_trip,
            is_trading=bool(traded_kwh.any()) if is_settled else None,
            owed_kwh=float(traded_kwh.clip(0).sum() + traded_kwh.clip(None, 0).sum() / round_trip),
        )

    def _orders(self, outlook: Outlook, trades: bool) -> Orders:
        contract, length = self._premises.contract, len(outlook.product)
        eur_mwh = self._fleet.pool.tariff.traded_eur_mwh[outlook.first : outlook.stop]
        if outlook.half_spread_eur_mwh is not None and self._is_managed:
            eur_mwh = eur_mwh + outlook.half_spread_eur_mwh[:length]
        sides = contract.buy_eur_mwh is None, contract.feed_in_eur_mwh is None
        return Orders(*sides, eur_mwh * (trades or any(sides)))

    def _stay(
        self, problem: PoolProblem, first: int, row: int, arrives: int, leaves: int
    ) -> Window:
        """Return the window of one visitor's stay (Corinaldesi et al. 2020, eq. 7 to 9).

        Its floor is the stock that it came with, so it gives back no more than it was given.
        """
        car, came_with = problem.cars[row], self._fleet.initial_kwh[row]
        if arrives:
            came_with = max(car["max_kwh"] - self._trips.driving_kwh[row, arrives - 1], 0.0)
        part = slice(max(arrives - first, 0), min(leaves - first, len(problem.product)))
        held = problem.start_kwh[row] if arrives < first else came_with
        if car["self_discharge"]:
            problem = problem._replace(cars=problem.cars.copy())
            car = problem.cars[row]
            car["arrival_kwh"] = came_with
        window = window_of(_part_of(problem, part, held), row)
        steps, cars = window.steps, window.cars.copy()
        steps["first"] += part.start
        steps["floor_kwh"] = cars["safety_kwh"] = min(came_with, held)
        needed = least_before(car, car["max_kwh"], leaves - first - part.stop, came_with)
        reached = min(held + most_gained(car, held, len(steps)), highest_stock(car))
        steps["floor_kwh"][-1] = max(min(needed, reached), steps["floor_kwh"][-1])
        return window._replace(cars=cars)


def _visitors_stays(trips: Timetable) -> Ints:
    """Return a row for each stay: that of its charging point, its first step and its stop."""
    by_row = enumerate(trips.announced > 0)
    stays = [(row, *stay) for row, plugged in by_row for stay in true_intervals(plugged)]
    return np.array(stays, int).reshape(-1, 3)


def _part_of(problem: PoolProblem, part: slice, start_kwh: float) -> PoolProblem:
    """Return some quarter hours of a problem without prices, with no value on the last stock."""
    cars, terms = len(problem.cars), problem.own_terms
    return problem._replace(
        start_kwh=np.full(cars, start_kwh),
        end_value_eur_mwh=np.zeros(cars),
        first=problem.first + part.start,
        product=problem.product[part],
        last_stock_kwh=np.tile([0.0, np.inf], (cars, 1)),
        own_terms=np.ascontiguousarray(terms[:, part]) if len(terms) else terms,
    )


def _battery_window(battery: StationaryBattery, start_kwh: float, length: int) -> Window:
    """Return a battery as a car that never leaves. Its stock at the horizon is worth nothing."""
    steps = np.zeros(length, STEP)
    steps["first"], steps["quarters"] = np.arange(length), 1
    steps["charge_kwh"] = battery.charge_kw * STEP_HOURS
    steps["discharge_kwh"] = battery.discharge_kw * STEP_HOURS
    steps["buy_eur_mwh"], steps["sell_eur_mwh"] = battery.use_eur_mwh + TIE_EUR_MWH, -TIE_EUR_MWH
    steps["ceiling_kwh"] = battery.capacity_kwh
    efficiencies = battery.charge_efficiency, battery.discharge_efficiency
    cars = np.zeros(1, CAR)
    cars["charge_kwh"], cars["discharge_kwh"] = steps["charge_kwh"][0], steps["discharge_kwh"][0]
    cars["charge_efficiency"], cars["discharge_efficiency"] = efficiencies
    cars["max_kwh"] = battery.capacity_kwh
    cars["self_discharge"] = lost_per_step(battery.self_discharge_per_hour)
    return Window(steps, min(start_kwh, battery.capacity_kwh), *efficiencies, 0.0, cars)
