"""The aggregator agent, which plans, trades and delivers for a pool, a home or a site.

At each gate the model calls `plan` and `trade`, and the operators call `confirm`. At the end of a
day it calls `deliver`, `close_day` and `begin_day`. A step is a quarter hour of the run.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mesa
import numpy as np

from agents.markets.operator import MarketOperator
from agents.markets.orders import Order, Outlook, Trade
from agents.planning.engines import Engine, Wait
from agents.portfolio.billing import Billing, MeteredDay
from agents.portfolio.delivery import READINGS, MeterReadings
from agents.portfolio.fleet import Fleet, Vehicle
from agents.portfolio.ledger import Ledger
from agents.portfolio.pool import Pool
from agents.portfolio.positions import move_positions, round_to_lots, split
from agents.portfolio.trips import Timetable
from agents.strategies.built_in import ChargingStrategy, PlanRequest
from agents.strategies.meter_planner import MeterPlanner
from agents.strategies.pool_planner import PoolPlanner, TradingRules
from price_data.arrays import Floats
from price_data.calendar.gates import Gate, Span
from price_data.time_units import STEP_HOURS


@dataclass(frozen=True)
class AggregatorSetup:
    """One pool under one strategy, and its place among the other aggregators."""

    pool: Pool
    timetable: Timetable
    strategy: ChargingStrategy
    counterfactuals: tuple[str, ...]  # The strategies in whose markets its orders count.
    impact_share: float  # The factor on the price impact that it plans with.


@dataclass(frozen=True)
class DeliveredDay:
    """A delivered day of one aggregator."""

    metered: MeterReadings
    imbalance_kwh: Floats  # By step, and flat over each product of the last market.
    trades: list[Trade]  # The trades made during the day, whenever they deliver.


class Aggregator(mesa.Agent):
    """Trades for one pool under one strategy. It knows prices only from operators' quotes."""

    def __init__(
        self, model: mesa.Model, setup: AggregatorSetup, rules: TradingRules, engine: Engine
    ) -> None:
        super().__init__(model)
        pool, strategy = setup.pool, setup.strategy
        self.pool, self.counterfactuals = pool, setup.counterfactuals
        self.strategy, self._start_plan = strategy.name, strategy.plan
        cars = pool.planning_cars(strategy.name, strategy.discharges, rules.min_spread_eur_mwh)
        self.fleet = Fleet(pool, cars, setup.timetable, strategy.is_managed)
        self.vehicles = [Vehicle(model, self.fleet, row) for row in range(len(cars))]
        self.ledger = Ledger(rules.grid.days, pool.weights)
        self.billing = Billing(pool, strategy.name, self.ledger)
        self._planner = PoolPlanner(self.fleet, rules, engine, setup.impact_share)
        self.is_managed = strategy.is_managed
        self._lot_kwh = rules.lot_kwh if strategy.is_managed else 0.0
        self._planned: Wait | None = None
        self._changes_kwh: dict[str, Floats] = {}
        self._trades: list[Trade] = []

    def plan(self, gate: Gate, outlook: Outlook) -> None:
        """Begin to re-plan the pool. Workers solve while the other aggregators begin theirs."""
        start_kwh = self.fleet.advance(gate.step, outlook.first)
        request = PlanRequest(gate.step, outlook, self.fleet, start_kwh, self._planner)
        self._planned = self._start_plan(request)

    def trade(self, outlook: Outlook, operators: Mapping[str, MarketOperator]) -> None:
        """Order the new plan less the position. What reduces a position is a countertrade."""
        self._await_plan()
        for span in outlook.firm:
            order, self._changes_kwh[span.market.name] = self._order(span, self._lot_kwh)
            operators[span.market.name].accept(order)

    def confirm(self, trade: Trade) -> None:
        """Book a cleared order."""
        self.billing.book_trade(trade, self._changes_kwh.pop(trade.order.span.market.name))
        self._trades.append(trade)

    def deliver(self, stop: int) -> None:
        """Let the vehicles follow their plans up to this step."""
        self.fleet.deliver(stop)

    def close_day(
        self, spans: Sequence[Span], operators: Mapping[str, MarketOperator]
    ) -> DeliveredDay:
        """Read the meters, and book fees and imbalance. `spans` are the last markets' spans."""
        metered = self.fleet.read_meters()
        prices = np.concatenate([operators[span.market.name].step_prices(span) for span in spans])
        self._book_meters(spans[0], metered, prices)
        flat_kwh = []
        for span in spans:
            imbalance, by_car_kwh = self._order(span, 0.0)
            if imbalance.volume_kwh.any() or self.pool.surprises or self._lot_kwh:
                price, markup = operators[span.market.name].imbalance_prices(imbalance)
                self.billing.book_imbalance(imbalance, by_car_kwh, price, markup)
            flat_kwh.append(split(imbalance.volume_kwh, span.market.quarters))
        trades, self._trades = self._trades, []
        return DeliveredDay(metered, np.concatenate(flat_kwh), trades)

    def begin_day(self) -> None:
        self.fleet.roll_horizon()

    def _await_plan(self) -> None:
        if self._planned:
            self._planned()
            self._planned = None

    def _wanted_kwh(self) -> Floats:
        """Return the position that each car wants, in a table like the fleet's."""
        return self.fleet.tables.plan_kwh

    def _metered_day(self, span: Span, metered: MeterReadings, price_eur_mwh: Floats) -> MeteredDay:
        tables, by_car = self.fleet.tables, dict(zip(READINGS, metered.by_car, strict=True))
        charger = tables.charger.clip(0) if self.pool.surprises else tables.charger
        sums = by_car["import_kwh"], by_car["export_kwh"], by_car["public_kwh"]
        return MeteredDay(span.day, span.first, price_eur_mwh, tables.plan_kwh, charger, *sums)

    def _book_meters(self, span: Span, metered: MeterReadings, price_eur_mwh: Floats) -> None:
        self.billing.book_day(self._metered_day(span, metered, price_eur_mwh))
        if self.pool.battery.battery_eur_kwh:
            eur = metered.by_car[READINGS.index("depth_wear_eur")]
            self.ledger.post(span.day, "wear", eur)

    def _order(self, span: Span, lot_kwh: float) -> tuple[Order, Floats]:
        """Move the span's positions. Return the order, and each car's change by product."""
        tables, weights, quarters = self.fleet.tables, self.pool.weights, span.market.block_quarters
        first, stop = span.first - self.fleet.origin, span.stop - self.fleet.origin
        by_car_kwh, volume_kwh, position_kwh = move_positions(
            self._wanted_kwh(), tables.position_kwh, weights, first, stop, quarters
        )
        if lot_kwh:
            positions = tables.position_kwh[:, first:stop]
            block_lot_kwh = lot_kwh * quarters
            volume_kwh = round_to_lots(positions, by_car_kwh, weights, volume_kwh, block_lot_kwh)
        if (products := span.market.block_minutes // span.market.minutes) > 1:
            by_car_kwh, volume_kwh, position_kwh = (
                split(kwh, products) for kwh in (by_car_kwh, volume_kwh, position_kwh)
            )
        return Order(self, span, volume_kwh, position_kwh), by_car_kwh


class Prosumer(Aggregator):
    """The aggregator of a home or site, whose cars share a meter with other devices.

    Its position is the meter's energy at market prices. Its cars bear the bill in equal shares.
    """

    def __init__(
        self, model: mesa.Model, setup: AggregatorSetup, rules: TradingRules, engine: Engine
    ) -> None:
        super().__init__(model, setup, rules, engine)
        assert setup.pool.premises
        self.premises, self._engine, self._steps = setup.pool.premises, engine, rules.grid.steps
        self._meter_planner = MeterPlanner(
            setup.pool, self.premises, self.fleet.cars, setup.strategy, rules
        )
        self.schedule = self._meter_planner.schedule
        self._planned_to = 0

    def plan_whole_run(self, outlook: Outlook) -> None:
        """Begin the single plan of a run with full foresight, whose prices are all known."""
        self._begin(outlook, self.fleet.stock_kwh)

    def plan(self, gate: Gate, outlook: Outlook) -> None:
        """Begin to re-plan, unless the last plan knew all prices and reaches far enough."""
        start_kwh, contract = self.fleet.advance(gate.step, outlook.first), self.premises.contract
        is_fixed = None not in (contract.buy_eur_mwh, contract.feed_in_eur_mwh)
        knows_all = self.premises.has_full_foresight or (is_fixed and not self.premises.trades)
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
        """Return the meter's energy in equal shares for each car, in a table like the fleet's."""
        table = np.zeros(self.fleet.tables.plan_kwh.shape)
        table[:, : len(kwh)] = kwh / len(table)
        return table

    def _wanted_kwh(self) -> Floats:
        main_kwh, traded_kwh = self.schedule.at_market_prices(self._in_view())
        return self._shared_out(main_kwh + traded_kwh)

    def _metered_day(self, span: Span, metered: MeterReadings, price_eur_mwh: Floats) -> MeteredDay:
        """Return the day to bill: fees on the main register, wear and public charging by car."""
        cars = super()._metered_day(span, metered, price_eur_mwh)
        main_kwh = self.schedule.at_market_prices(slice(self.fleet.origin, self.fleet.now))[0]
        shares_kwh = self._shared_out(main_kwh)
        return cars._replace(grid_kwh=shares_kwh, import_kwh=shares_kwh.clip(0).sum(axis=1))

    def _book_meters(self, span: Span, metered: MeterReadings, price_eur_mwh: Floats) -> None:
        super()._book_meters(span, metered, price_eur_mwh)
        for component, eur in self._contract_lines(span.day).items():
            self.ledger.post(span.day, component, eur / len(self.vehicles))

    def _contract_lines(self, day: int) -> dict[str, float]:
        """Return the day's cost in € by component, for each charge that the contract has."""
        schedule, contract, battery = self.schedule, self.premises.contract, self.premises.battery
        first, stop = self.fleet.origin, self.fleet.now
        imported, exported, traded = schedule.registers(slice(first, stop))
        charged = schedule.flows["battery_kwh"][first:stop].clip(0)
        lines = {}
        if contract.buy_eur_mwh is not None:
            lines["supply"] = float(imported.sum()) * contract.buy_eur_mwh / 1000
        if contract.feed_in_eur_mwh is not None:
            lines["feed_in"] = float((-exported).sum()) * contract.feed_in_eur_mwh / 1000
        if self.premises.trades and contract.traded_fee_eur_mwh:
            lines["traded_fee"] = float(traded.clip(0).sum()) * contract.traded_fee_eur_mwh / 1000
        if battery and battery.use_eur_mwh:
            lines["battery_use"] = float(charged.sum()) * battery.use_eur_mwh / 1000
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
