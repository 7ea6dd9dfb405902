"""Turn what a home or site knows at a gate into a planning problem, and keep its schedule.

Unlike a pool's tables, the arrays here span the whole run, with an entry for each step.
"""

from functools import partial

import numpy as np

from agents.markets.orders import Outlook
from agents.planning.coupling import Meter, Peak
from agents.planning.engines import Engine, Wait
from agents.planning.limits import FLAT_OUT, Availability, enforce_limits
from agents.planning.meter.problem import (
    FLOWS,
    Heat,
    MeterBudgets,
    MeterPlan,
    MeterProblem,
    OrderFees,
    TradedRegister,
)
from agents.planning.named_milp import NamedMilp, named_meter_milp
from agents.planning.problem import (
    CAR,
    DUST_KWH,
    END_BANDS,
    STEP,
    PoolProblem,
    Window,
    marginal_efficiencies,
    stored_per_quarter,
)
from agents.planning.windows import TIE_EUR_MWH, window_of, windows_with_steps
from agents.portfolio.pool import Pool, Premises, StationaryBattery
from agents.portfolio.trips import Timetable
from agents.strategies.built_in import ChargingStrategy
from agents.strategies.final_stock import stocks_that_reach
from agents.strategies.peaks import UsualPeak, reserve_eur_mwh
from agents.strategies.pool_planner import TradingRules
from price_data.arrays import Floats, Ints, Records, true_intervals
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR

_MOST_DAYS_SEARCHED = 3
"""A MILP search takes seconds for each plan, and in longer runs gains only cents on each."""


class MeterSchedule:
    """What the cars and devices of one home or site do in each step, as far as that is planned.

    Energy is in kWh, and not scaled. `flows` has the columns of the run's table of meters.
    """

    def __init__(self, premises: Premises, cars: int, standby_kwh: Floats) -> None:
        steps = len(premises.load_kwh)
        self.premises, self.standby_kwh = premises, standby_kwh
        self.cars_kwh = np.zeros((cars, steps))
        self.flows: dict[str, Floats] = {name: np.zeros(steps) for name in FLOWS}

    def write(self, first: int, problem: MeterProblem, plan: MeterPlan, moves_cars: bool) -> None:
        window = slice(first, first + problem.length)
        if moves_cars:
            self.cars_kwh[:, window] = 0.0
            self.cars_kwh[problem.owner, first + problem.quarter] = plan.cars_kwh
        for name, kwh in self.flows.items():
            kwh[window] = plan.flows.get(name, 0.0)

    def before(self, name: str, step: int) -> float:
        """Return the stock of the store `name` as this step begins."""
        return max(float(self.flows[name][step - 1]), 0.0) if step else 0.0

    def net_kwh(self, steps: slice) -> Floats:
        """Return the net import through the connection (Kern et al. 2022, eq. 11)."""
        kwh = self.premises.load_kwh[steps] - self.premises.solar_kwh[steps]
        kwh += self.standby_kwh[steps] + self.cars_kwh[:, steps].sum(axis=0)
        for name in ("curtailed_kwh", "battery_kwh", "heat_pump_kwh", "heating_rod_kwh"):
            kwh += self.flows[name][steps]
        return kwh

    def registers(self, steps: slice) -> tuple[Floats, Floats, Floats]:
        """Return the main register's import and export, and the traded one's net import."""
        traded = self.flows["traded_kwh"][steps]
        main = self.net_kwh(steps) - traded
        main[np.abs(main) < 1e-9] = 0.0
        return main.clip(0), (-main).clip(0), traded

    def at_market_prices(self, steps: slice) -> tuple[Floats, Floats]:
        """Return the net import at market prices, of the main register and of the traded one."""
        (imported, exported, traded), contract = self.registers(steps), self.premises.contract
        main = imported if contract.buy_eur_mwh is None else np.zeros(len(imported))
        if contract.feed_in_eur_mwh is None:
            main = main - exported
        return main, traded

    def peak_kwh(self, stop: int, period: int) -> float:
        """Return a billing period's highest import in any step before `stop`."""
        first, end = np.searchsorted(self.premises.contract.period, [period, period + 1])
        return float(self.net_kwh(slice(first, min(stop, end))).max(initial=0.0))


class MeterPlanner:
    """Finds the cheapest plan for one home or site under one strategy, and keeps its `schedule`."""

    def __init__(
        self,
        pool: Pool,
        premises: Premises,
        cars: Records,
        strategy: ChargingStrategy,
        rules: TradingRules,
    ) -> None:
        self._pool, self._premises, self._strategy, self._rules = pool, premises, strategy, rules
        self._records, self._cars = cars, _MeterCars(pool, cars, rules.grid)
        self._caps = _MeterCaps(pool, cars, self._cars, rules.grid)
        self._midnights = rules.grid.midnights()
        self._day = rules.grid.day_of(np.arange(rules.grid.steps))
        standby_kwh = pool.battery.standby_kw_under(strategy.name) * STEP_HOURS * self._cars.plugged
        self.schedule = MeterSchedule(premises, len(cars), standby_kwh)
        self._battery = premises.battery if strategy.name in premises.battery_strategies else None
        pump = premises.heat_pump
        self._direct_heat_kwh = pump.direct_kwh() if pump else np.zeros(rules.grid.steps)
        self._last: tuple[int, MeterProblem] | None = None
        if not strategy.is_managed:
            self.schedule.cars_kwh = self._cars.on_arrival(self._room_kwh())[0]
        fixed_kwh = self.schedule.net_kwh(slice(None)) + self._direct_heat_kwh
        movable = cars if strategy.is_managed else cars[:0]
        self._usual_peak = UsualPeak(fixed_kwh, movable, self._cars.timetable, self._battery)

    def start(
        self, engine: Engine, outlook: Outlook, start_kwh: Floats, position_kwh: Floats
    ) -> Wait:
        """Begin to write the schedule, up to the horizon or the run's end."""
        outlook = outlook.until(self._rules.grid.steps)
        problem = self._problem(outlook, start_kwh, position_kwh[: outlook.stop - outlook.first])
        self._last, moves_cars = (outlook.first, problem), self._strategy.is_managed
        write = partial(self.schedule.write, outlook.first, problem, moves_cars=moves_cars)
        may_search = self._rules.grid.days <= _MOST_DAYS_SEARCHED
        key = self._pool.name, self._strategy.name
        return engine.start_meter(key, problem, may_search, write)

    def last_milp(self) -> NamedMilp | None:
        """Return the MILP of the last problem, if there was one."""
        if self._last is None:
            return None
        first, problem = self._last
        labels = self._rules.labels(self._pool.vehicle_names, first, first + problem.length)
        return named_meter_milp(problem, self._pool.scale, labels)

    def _room_kwh(self) -> Floats:
        """Return what the connection leaves to unmanaged cars in each step."""
        taken_kwh = self.schedule.net_kwh(slice(None)) + self._direct_heat_kwh
        return np.asarray(self._premises.import_limit_kw * STEP_HOURS - taken_kwh).clip(0)

    def _problem(self, outlook: Outlook, start_kwh: Floats, position_kwh: Floats) -> MeterProblem:
        first, stop, steps = outlook.first, outlook.stop, slice(outlook.first, outlook.stop)
        meter, may_discharge = self._meter(outlook), self._records["discharge_kwh"] > 0
        given_eur_mwh = self._rules.end_value_eur_mwh
        end_eur_mwh = meter.buy_eur_mwh.mean() if given_eur_mwh is None else given_eur_mwh
        end_value = np.full(len(start_kwh), float(end_eur_mwh))
        windows, rows = list[Window](), np.empty(0, int)
        if self._strategy.is_managed:
            windows, rows = self._cars.windows(first, stop, start_kwh, end_value)
        budgets = self._caps.budgets(first, stop, start_kwh, self.schedule.cars_kwh)
        battery, held_kwh = self._battery, self.schedule.before("battery_stored_kwh", first)
        stored = _battery_window(battery, held_kwh, stop - first) if battery else None
        if self._premises.contract.peak_eur_kw and stop < self._rules.grid.steps:
            premium = reserve_eur_mwh(self._premises.contract.peak_eur_kw, stop - first)
            windows = (
                windows
                if self._pool.has_visitors
                else [_with_reserve(it, premium) for it in windows]
            )
            stored = stored and _with_reserve(
                stored._replace(end_value_eur_mwh=float(end_eur_mwh)), premium
            )
        trades = self._premises.trades and bool(may_discharge.any())
        return MeterProblem(
            meter=meter,
            day=self._day[steps] - self._day[first],
            windows=windows,
            rows=rows,
            budgets=budgets,
            battery=stored,
            heat=self._heat(steps),
            peak=self._peak(steps),
            trading=self._traded_register(outlook) if trades else None,
            order_fees=self._order_fees(outlook, position_kwh, trades),
        )

    def _meter(self, outlook: Outlook) -> Meter:
        premises, tariff, contract = self._premises, self._pool.tariff, self._premises.contract
        steps = slice(outlook.first, outlook.stop)
        rates = tariff.rates(outlook.first, outlook.price_eur_mwh)
        buy, sell = rates.buy_eur_mwh[0], rates.sell_eur_mwh[0]
        if contract.buy_eur_mwh is not None:
            buy = np.full(len(buy), contract.buy_eur_mwh, float)
        if contract.feed_in_eur_mwh is not None:
            sell = np.full(len(sell), contract.feed_in_eur_mwh, float)
        load_kwh = premises.load_kwh[steps] + self.schedule.standby_kwh[steps]
        if not self._strategy.is_managed:
            load_kwh += self.schedule.cars_kwh[:, steps].sum(axis=0)
        limits = premises.import_limit_kw * STEP_HOURS, premises.export_limit_kw * STEP_HOURS
        return Meter(load_kwh, np.array(premises.solar_kwh[steps], float), buy, sell, *limits)

    def _heat(self, steps: slice) -> Heat | None:
        if (pump := self._premises.heat_pump) is None:
            return None
        return Heat(
            demand_kwh=pump.heat_kwh[steps],
            cop=pump.cop[steps],
            most_kwh=pump.electric_kw * STEP_HOURS,
            storage_kwh=pump.storage_kwh,
            kept=(1 - pump.loss_per_hour) ** STEP_HOURS,
            start_kwh=self.schedule.before("heat_stored_kwh", steps.start),
            direct_kwh=self._direct_heat_kwh[steps],
        )

    def _peak(self, steps: slice) -> Peak | None:
        contract = self._premises.contract
        if not contract.peak_eur_kw:
            return None
        period = contract.period[steps]
        paid_kwh = np.zeros(period[-1] - period[0] + 1)
        paid_kwh[0] = self.schedule.peak_kwh(steps.start, int(period[0]))
        if steps.stop < len(contract.period) and contract.period[steps.stop] == period[-1]:
            days_left = (
                np.count_nonzero(contract.period[steps.stop :] == period[-1]) / STEPS_PER_DAY
            )
            paid_kwh[-1] = max(
                paid_kwh[-1],
                self._usual_peak.expected_kwh(steps.stop, days_left, contract.peak_eur_kw),
            )
        return Peak(period - period[0], 1000 * contract.peak_eur_kw / STEP_HOURS, paid_kwh)

    def _traded_register(self, outlook: Outlook) -> TradedRegister:
        cars, price = self._pool.cars, outlook.price_eur_mwh
        today = slice(int(self._midnights[self._day[outlook.first]]), outlook.first)
        traded_kwh = self.schedule.flows["traded_kwh"][today]
        round_trip = float((cars.charge_efficiency * cars.discharge_efficiency).max())
        is_settled = traded_kwh.any() or (self.schedule.cars_kwh[:, today] < 0).any()
        return TradedRegister(
            # With no fee on either register, a tie keeps energy off this one.
            buy_eur_mwh=price + self._premises.contract.traded_fee_eur_mwh + TIE_EUR_MWH,
            sell_eur_mwh=price,
            round_trip=round_trip,
            is_trading=bool(traded_kwh.any()) if is_settled else None,
            owed_kwh=float(traded_kwh.clip(0).sum() + traded_kwh.clip(None, 0).sum() / round_trip),
        )

    def _order_fees(self, outlook: Outlook, position_kwh: Floats, trades: bool) -> OrderFees | None:
        contract, length = self._premises.contract, len(outlook.product)
        eur_mwh = self._pool.tariff.traded_eur_mwh[outlook.first : outlook.stop]
        if outlook.half_spread_eur_mwh is not None and self._strategy.is_managed:
            eur_mwh = eur_mwh + outlook.half_spread_eur_mwh[:length]
        sides = contract.buy_eur_mwh is None, contract.feed_in_eur_mwh is None
        if not (eur_mwh.any() and (trades or any(sides))):
            return None
        position_kwh = np.pad(position_kwh, (0, length - len(position_kwh)))
        return OrderFees(outlook.blocks(), eur_mwh, position_kwh, *sides)


class _MeterCars:
    """The trips of the cars behind a meter, as planning windows or as charging on arrival."""

    def __init__(self, pool: Pool, cars: Records, grid: TimeGrid) -> None:
        self._pool, self._cars, self._grid = pool, cars, grid
        self.timetable = timetable = Timetable(pool.itineraries, None, grid.steps + 1)
        timetable.roll_to(0)
        self._stays = np.empty((0, 3), int)  # Of visitors: row, first step and stop.
        if pool.has_visitors:
            by_row = enumerate(timetable.real > 0)
            stays = [(row, *stay) for row, plugged in by_row for stay in true_intervals(plugged)]
            self._stays = np.array(stays, int).reshape(-1, 3)

    @property
    def plugged(self) -> Floats:
        """The number of cars that are plugged in, in each step."""
        return np.asarray(np.count_nonzero(self.timetable.real[:, :-1], axis=0), float)

    def on_arrival(self, room_kwh: Floats) -> tuple[Floats, Floats]:
        """Return the plan of cars that charge flat out within `room_kwh`, and their last stocks."""
        cars, timetable, stock_kwh = self._cars, self.timetable, self._pool.initial_kwh
        tables = timetable.real, timetable.real, timetable.driving_kwh, timetable.beyond_kwh
        availability = Availability(cars, *tables, np.ones(len(cars)), np.inf)
        plan = np.zeros(timetable.real.shape)
        # Between these steps the room is the same, and no visitor leaves.
        begins = np.flatnonzero(np.append(True, room_kwh[1:] != room_kwh[:-1]))
        begins = np.union1d(begins, self._stays[:, 2][self._stays[:, 2] < len(room_kwh)]).tolist()
        for first, stop in zip(begins, [*begins[1:], len(room_kwh)], strict=True):
            is_free = (cars["has_visitors"] > 0) & (timetable.real[:, first] == 0)
            stock_kwh = np.where(is_free, cars["max_kwh"], stock_kwh)
            availability = availability._replace(limit_kwh=float(room_kwh[first]))
            stock_kwh = enforce_limits(availability, FLAT_OUT, plan, stock_kwh, first, stop)
        return plan[:, :-1], stock_kwh

    def windows(
        self, first: int, stop: int, start_kwh: Floats, end_value_eur_mwh: Floats
    ) -> tuple[list[Window], Ints]:
        """Return the windows that have any step, and the row of each one's car."""
        if self._pool.has_visitors:
            inside = self._stays[(self._stays[:, 1] < stop) & (self._stays[:, 2] > first)]
            windows = [self._stay(stay, first, stop, start_kwh) for stay in inside.tolist()]
            return windows, inside[:, 0]
        cars, trips, final_soc = self._cars, self._pool.itineraries, self._pool.soc_limits.final_soc
        problem = self._problem(first, stop, start_kwh, end_value_eur_mwh)
        if final_soc is not None:
            final_kwh = final_soc * cars["capacity_kwh"]
            reach = stocks_that_reach(cars, trips, final_kwh, stop, self._grid.steps)
            problem = problem._replace(last_stock_kwh=reach)
        return windows_with_steps(problem, range(len(cars)))

    def _problem(
        self, first: int, stop: int, start_kwh: Floats, end_value_eur_mwh: Floats
    ) -> PoolProblem:
        """Return the cars' problem without prices, since those belong to the meter."""
        timetable, free = self.timetable, np.zeros((1, stop - first))
        return PoolProblem(
            cars=self._cars,
            start_kwh=start_kwh,
            end_value_eur_mwh=end_value_eur_mwh,
            charger=timetable.real,
            driving_kwh=timetable.driving_kwh,
            position_kwh=timetable.driving_kwh,  # Any table will do, since no fee falls on it here.
            beyond_kwh=timetable.beyond_kwh,
            returns=timetable.returns,
            first=first,
            buy_eur_mwh=free,
            sell_eur_mwh=free,
            product=np.arange(stop - first),
            trading_eur_mwh=free[0],
            last_stock_kwh=np.tile([0.0, np.inf], (len(start_kwh), 1)),
        )

    def _stay(self, stay: list[int], first: int, stop: int, start_kwh: Floats) -> Window:
        """Return the window of one visitor's stay (Corinaldesi et al. 2020, eq. 7 to 9).

        Its floor is the stock that it came with, so it gives back no more than it was given.
        """
        row, arrives, leaves = stay
        car, came_with = self._cars[row], self._pool.initial_kwh[row]
        if arrives:
            came_with = max(car["max_kwh"] - self.timetable.driving_kwh[row, arrives - 1], 0.0)
        begins, ends = max(arrives, first), min(leaves, stop)
        held = np.full(len(start_kwh), start_kwh[row] if arrives < first else came_with)
        window = window_of(self._problem(begins, ends, held, np.zeros(len(held))), row)
        steps, per_step = window.steps, stored_per_quarter(car)
        steps["first"] += begins - first
        cars = window.cars.copy()
        steps["floor_kwh"] = cars["safety_kwh"] = min(came_with, held[row])
        last = min(car["max_kwh"] - (leaves - ends) * per_step, held[row] + len(steps) * per_step)
        steps["floor_kwh"][-1] = max(last, steps["floor_kwh"][-1])
        return window._replace(cars=cars)


class _MeterCaps:
    """Shares out the caps on cycles and hours among the plans of the cars behind a meter."""

    def __init__(self, pool: Pool, cars: Records, trips: _MeterCars, grid: TimeGrid) -> None:
        self._pool, self._cars, self._timetable, self._grid = pool, cars, trips.timetable, grid
        self._public_kwh = self._forced_public_kwh(trips) if pool.battery.has_caps else np.zeros(0)

    def budgets(self, first: int, stop: int, start_kwh: Floats, plan_kwh: Floats) -> MeterBudgets:
        """Return a plan's budgets. Driving has first call, and the rest is spread over the run."""
        cars, grid, battery = self._cars, self._grid, self._pool.battery
        quarters, stored_kwh, drawn_kwh = np.full((3, len(cars)), np.inf)
        if not battery.has_caps:
            return MeterBudgets(quarters, stored_kwh, drawn_kwh)
        share, past = (stop - first) / (grid.steps - first), plan_kwh[:, :first]
        refill_kwh = np.maximum(cars["departure_kwh"], self._pool.final_or_initial_kwh) - start_kwh
        now_kwh, later_kwh = (
            self._timetable.driving_kwh[:, steps].sum(axis=1)
            for steps in (slice(first, stop), slice(stop, grid.steps))
        )
        if battery.max_cycles_per_year is not None:
            left_kwh = battery.max_cycles_per_year * grid.years * cars["capacity_kwh"]
            stored_kwh = (left_kwh - self._public_kwh - self._stored_kwh(past)).clip(0)
            if share < 1:
                drawn_kwh = share * (stored_kwh - now_kwh - later_kwh - refill_kwh).clip(0)
        if battery.max_hours_per_day is not None:
            left = int(battery.max_hours_per_day * grid.days * STEPS_PER_HOUR + 1e-9)
            left = left - np.count_nonzero(past, axis=1)
            per_step = cars["charge_kwh"] * cars["charge_efficiency"]
            # Each stay may end in a quarter hour at part power.
            leaves = np.diff(self._timetable.real[:, first:].clip(0, 1), axis=1) < 0
            now = (now_kwh + refill_kwh).clip(0) / per_step + leaves[:, : stop - first].sum(axis=1)
            later = later_kwh / per_step + leaves[:, stop - first :].sum(axis=1)
            quarters = np.floor(np.minimum(now + share * (left - now - later), left) + 1e-6).clip(0)
        return MeterBudgets(quarters, stored_kwh, drawn_kwh)

    def _stored_kwh(self, plan_kwh: Floats) -> Floats:
        efficiencies = np.array([marginal_efficiencies(car)[0] for car in self._cars])
        part_load_kwh = self._cars["part_load_kwh"] * (plan_kwh > 0).sum(axis=1)
        return np.asarray(plan_kwh.clip(0).sum(axis=1) * efficiencies - part_load_kwh)

    def _forced_public_kwh(self, trips: _MeterCars) -> Floats:
        """Return what each car must buy on the road, whatever the plan."""
        plan_kwh, last_kwh = trips.on_arrival(np.full(self._grid.steps, np.inf))
        driven_kwh = self._timetable.driving_kwh[:, :-1].sum(axis=1)
        used_kwh = driven_kwh + last_kwh - self._pool.initial_kwh
        return np.asarray(used_kwh - self._stored_kwh(plan_kwh)).clip(0)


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
    return Window(steps, min(start_kwh, battery.capacity_kwh), *efficiencies, 0.0, cars)


def _with_reserve(window: Window, eur_mwh: float) -> Window:
    """Add an end value that falls from `eur_mwh` at the departure charge to 0 at a full battery."""
    cars, car = window.cars.copy(), window.cars[0]
    tops_kwh = car["max_kwh"] * np.arange(1, END_BANDS + 1) / END_BANDS
    free_kwh = max(car["max_kwh"] - car["departure_kwh"], car["max_kwh"] / END_BANDS, DUST_KWH)
    cars["end_eur_mwh"] = eur_mwh * ((car["max_kwh"] - tops_kwh) / free_kwh).clip(0, 1)
    return window._replace(cars=cars)
