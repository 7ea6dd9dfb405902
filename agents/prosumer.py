"""The agent of a home or a site: an aggregator whose cars share a meter with other things."""

from collections.abc import Mapping

import mesa
import numpy as np

from agents.aggregator import Aggregator, Role
from agents.battery import Metered
from agents.billing import MeteredDay
from agents.market_operator import MarketOperator
from agents.meter_planner import MeterPlanner
from agents.orders import Outlook
from agents.planner import Rules
from agents.planning.engines import Engine
from price_data.arrays import Floats
from price_data.calendars import Gate, Span
from price_data.timegrid import STEP_HOURS


class Prosumer(Aggregator):
    """Energy at market prices is its position. Its cars bear the meter's bill in equal shares."""

    def __init__(self, model: mesa.Model, role: Role, rules: Rules, engine: Engine) -> None:
        super().__init__(model, role, rules, engine)
        assert role.pool.premises
        self.premises, self._engine, self._steps = role.pool.premises, engine, rules.grid.steps
        self._meter_planner = MeterPlanner(
            role.pool, self.premises, self.fleet.cars, role.method, rules
        )
        self.schedule = self._meter_planner.schedule
        self._planned_to = 0

    def foresee(self, outlook: Outlook) -> None:
        """Begin the one plan of a run whose prices are all known."""
        self._begin(outlook, self.fleet.stock_kwh)

    def plan(self, gate: Gate, outlook: Outlook) -> None:
        start_kwh, contract = self.fleet.advance(gate.step, outlook.first), self.premises.contract
        is_fixed = None not in (contract.buy_eur_mwh, contract.feed_in_eur_mwh)
        knows_all = self.premises.sees_all or (is_fixed and not self.premises.trades)
        if not knows_all or min(outlook.stop, self._steps) > self._planned_to:
            self._begin(outlook, start_kwh)

    def trade(self, outlook: Outlook, operators: Mapping[str, MarketOperator]) -> None:
        self._await_plan()
        self._hand_to_cars()
        super().trade(outlook, operators)

    def begin_day(self) -> None:
        super().begin_day()
        self._hand_to_cars()

    def _begin(self, outlook: Outlook, start_kwh: Floats) -> None:
        position_kwh = self.fleet.tables.position_kwh[:, outlook.first - self.fleet.origin :]
        self._planned = self._meter_planner.start(
            self._engine, outlook, start_kwh.copy(), position_kwh.sum(axis=0)
        )
        self._planned_to = min(outlook.stop, self._steps)

    def _in_view(self) -> slice:
        return slice(self.fleet.origin, self.fleet.origin + self.fleet.tables.plan_kwh.shape[1])

    def _hand_to_cars(self) -> None:
        plan_kwh = self.schedule.cars_kwh[:, self._in_view()]
        self.fleet.tables.plan_kwh[:, : plan_kwh.shape[1]] = plan_kwh

    def _shared_out(self, kwh: Floats) -> Floats:
        """As a table like the fleet's."""
        table = np.zeros(self.fleet.tables.plan_kwh.shape)
        table[:, : len(kwh)] = kwh / len(table)
        return table

    def _wanted_kwh(self) -> Floats:
        main_kwh, traded_kwh = self.schedule.at_market_prices(self._in_view())
        return self._shared_out(main_kwh + traded_kwh)

    def _metered_day(self, span: Span, metered: Metered, price_eur_mwh: Floats) -> MeteredDay:
        """Fees fall on the main register, and wear and public charging on each car."""
        cars = super()._metered_day(span, metered, price_eur_mwh)
        main_kwh = self.schedule.at_market_prices(slice(self.fleet.origin, self.fleet.now))[0]
        shares_kwh = self._shared_out(main_kwh)
        return cars._replace(grid_kwh=shares_kwh, import_kwh=shares_kwh.clip(0).sum(axis=1))

    def _book_meters(self, span: Span, metered: Metered, price_eur_mwh: Floats) -> None:
        super()._book_meters(span, metered, price_eur_mwh)
        for component, eur in self._contract_lines(span.day).items():
            self.account.book(span.day, component, eur * self.pool.scale)
            self.account.pass_on(eur / len(self.vehicles))

    def _contract_lines(self, day: int) -> dict[str, float]:
        """Those that the contract has."""
        schedule, contract, battery = self.schedule, self.premises.contract, self.premises.battery
        first, stop = self.fleet.origin, self.fleet.now
        imported, exported, traded = schedule.registers(slice(first, stop))
        charged = schedule.flows["battery_kwh"][first:stop].clip(0)
        by_energy = {
            "supply": (imported, contract.buy_eur_mwh),
            "feed_in": (-exported, contract.feed_in_eur_mwh),
            "traded_fee": (
                traded.clip(0),
                self.premises.trades * contract.traded_fee_eur_mwh or None,
            ),
            "battery_use": (charged, (battery and battery.use_eur_mwh) or None),
        }
        lines = {
            name: float(kwh.sum()) * eur_mwh / 1000
            for name, (kwh, eur_mwh) in by_energy.items()
            if eur_mwh is not None
        }
        if contract.peak_eur_kw:
            # Outside Central European time, a billing period may end within the day.
            rise_kwh = sum(
                schedule.peak_kwh(stop, period) - schedule.peak_kwh(first, period)
                for period in range(contract.period[first], contract.period[stop - 1] + 1)
            )
            lines["peak_charge"] = rise_kwh / STEP_HOURS * contract.peak_eur_kw
        if contract.fixed_eur_by_day.any():
            lines["connection_charge"] = float(contract.fixed_eur_by_day[day])
        return lines
