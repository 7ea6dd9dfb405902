"""Turn what a home or site knows at a gate into a planning problem."""

from functools import partial

import numpy as np

from agents.meter_caps import MeterCaps
from agents.meter_cars import MeterCars
from agents.meter_schedule import MeterSchedule
from agents.orders import Outlook
from agents.planner import Rules
from agents.planning.engines import Engine, Wait
from agents.planning.meter.problem import Exempt, Heat, Meter, MeterProblem, Orders, Peak
from agents.planning.problem import CAR, STEP, Window
from agents.planning.windows import TIE_EUR_MWH
from agents.pool import Pool
from agents.premises import Premises, Storage
from agents.strategies import Method
from price_data.arrays import Floats, Records
from price_data.timegrid import STEP_HOURS

_MOST_DAYS_SEARCHED = 3
"""A search takes seconds for each plan, and over many days gains a few cents on each."""


class MeterPlanner:
    def __init__(
        self, pool: Pool, premises: Premises, cars: Records, method: Method, rules: Rules
    ) -> None:
        self._pool, self._premises, self._method, self._rules = pool, premises, method, rules
        self._records, self._cars = cars, MeterCars(pool, cars, rules.grid)
        self._caps = MeterCaps(pool, cars, self._cars, rules.grid)
        self._midnights = rules.grid.midnights()
        self._day = rules.grid.day_of(np.arange(rules.grid.steps))
        standby_kwh = pool.battery.standby_kw_under(method.name) * STEP_HOURS * self._cars.plugged
        self.schedule = MeterSchedule(premises, len(cars), standby_kwh)
        self._battery = premises.battery if method.name in premises.battery_strategies else None
        pump = premises.heat_pump
        self._direct_heat_kwh = pump.direct_kwh() if pump else np.zeros(rules.grid.steps)
        if not method.is_managed:
            self.schedule.cars_kwh = self._cars.on_arrival(self._room_kwh())[0]

    def start(
        self, engine: Engine, outlook: Outlook, start_kwh: Floats, position_kwh: Floats
    ) -> Wait:
        """Begin to write the schedule, up to the horizon or the run's end."""
        outlook = outlook.until(self._rules.grid.steps)
        problem = self._problem(outlook, start_kwh, position_kwh[: outlook.stop - outlook.first])
        moves_cars = self._method.is_managed
        write = partial(self.schedule.write, outlook.first, problem, moves_cars=moves_cars)
        may_search = self._rules.grid.days <= _MOST_DAYS_SEARCHED
        return engine.start_meter((self._pool.name, self._method.name), problem, may_search, write)

    def _room_kwh(self) -> Floats:
        """What the connection leaves to unmanaged cars."""
        taken_kwh = self.schedule.net_kwh(slice(None)) + self._direct_heat_kwh
        return np.asarray(self._premises.import_limit_kw * STEP_HOURS - taken_kwh).clip(0)

    def _problem(self, outlook: Outlook, start_kwh: Floats, position_kwh: Floats) -> MeterProblem:
        first, stop, steps = outlook.first, outlook.stop, slice(outlook.first, outlook.stop)
        meter, may_discharge = self._meter(outlook), self._records["discharge_kwh"] > 0
        given_eur_mwh = self._rules.end_value_eur_mwh
        end_eur_mwh = meter.buy_eur_mwh.mean() if given_eur_mwh is None else given_eur_mwh
        end_value = np.full(len(start_kwh), float(end_eur_mwh))
        windows, rows = list[Window](), np.empty(0, int)
        if self._method.is_managed:
            windows, rows = self._cars.windows(first, stop, start_kwh, end_value)
        rations = self._caps.rations(first, stop, start_kwh, self.schedule.cars_kwh)
        held_kwh = self.schedule.before("battery_stored_kwh", first)
        exempt = self._exempt(outlook) if self._premises.trades and may_discharge.any() else None
        return MeterProblem(
            meter=meter,
            day=self._day[steps] - self._day[first],
            windows=windows,
            rows=rows,
            rations=rations,
            battery=self._battery and _battery_window(self._battery, held_kwh, stop - first),
            heat=self._heat(steps),
            peak=self._peak(steps),
            exempt=exempt,
            orders=self._orders(outlook, position_kwh, exempt is not None),
        )

    def _meter(self, outlook: Outlook) -> Meter:
        premises, tariff, contract = self._premises, self._pool.tariff, self._premises.contract
        steps = slice(outlook.first, outlook.stop)
        rates = tariff.rates(outlook.first, outlook.price_eur_mwh)
        buy, sell = (
            by_place[0] if fixed is None else np.full(by_place.shape[1], float(fixed))
            for by_place, fixed in (
                (rates.buy_eur_mwh, contract.buy_eur_mwh),
                (rates.sell_eur_mwh, contract.feed_in_eur_mwh),
            )
        )
        load_kwh = premises.load_kwh[steps] + self.schedule.standby_kwh[steps]
        if not self._method.is_managed:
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
        paid_kwh = self.schedule.peak_kwh(steps.start, int(period[0]))
        return Peak(period - period[0], 1000 * contract.peak_eur_kw / STEP_HOURS, paid_kwh)

    def _exempt(self, outlook: Outlook) -> Exempt:
        cars, price = self._records, outlook.price_eur_mwh
        today = slice(int(self._midnights[self._day[outlook.first]]), outlook.first)
        traded_kwh = self.schedule.flows["traded_kwh"][today]
        round_trip = float((cars["charge_efficiency"] * cars["discharge_efficiency"]).max())
        is_settled = traded_kwh.any() or (self.schedule.cars_kwh[:, today] < 0).any()
        return Exempt(
            # With no fee on either register, a tie keeps energy off this one.
            buy_eur_mwh=price + self._premises.contract.traded_fee_eur_mwh + TIE_EUR_MWH,
            sell_eur_mwh=price,
            round_trip=round_trip,
            is_trading=bool(traded_kwh.any()) if is_settled else None,
            owed_kwh=float(traded_kwh.clip(0).sum() + traded_kwh.clip(None, 0).sum() / round_trip),
        )

    def _orders(self, outlook: Outlook, position_kwh: Floats, trades: bool) -> Orders | None:
        contract, length = self._premises.contract, len(outlook.product)
        eur_mwh = self._pool.tariff.traded_eur_mwh[outlook.first : outlook.stop]
        if outlook.half_spread_eur_mwh is not None and self._method.is_managed:
            eur_mwh = eur_mwh + outlook.half_spread_eur_mwh[:length]
        sides = contract.buy_eur_mwh is None, contract.feed_in_eur_mwh is None
        if not (eur_mwh.any() and (trades or any(sides))):
            return None
        position_kwh = np.pad(position_kwh, (0, length - len(position_kwh)))
        return Orders(outlook.blocks(), eur_mwh, position_kwh, *sides)


def _battery_window(battery: Storage, start_kwh: float, length: int) -> Window:
    """A car that never leaves. What it holds at the horizon is worth nothing."""
    steps = np.zeros(length, STEP)
    steps["first"], steps["quarters"] = np.arange(length), 1
    steps["charge_kwh"] = battery.charge_kw * STEP_HOURS
    steps["discharge_kwh"] = battery.discharge_kw * STEP_HOURS
    steps["buy_eur_mwh"], steps["sell_eur_mwh"] = battery.use_eur_mwh + TIE_EUR_MWH, -TIE_EUR_MWH
    steps["ceiling_kwh"] = battery.capacity_kwh
    efficiencies = battery.charge_efficiency, battery.discharge_efficiency
    return Window(steps, min(start_kwh, battery.capacity_kwh), *efficiencies, 0.0, np.zeros(1, CAR))
