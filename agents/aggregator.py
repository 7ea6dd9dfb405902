"""The aggregator agent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mesa
import numpy as np

from agents.battery import READINGS, Metered
from agents.billing import Billing, MeteredDay
from agents.fleet import Fleet
from agents.itineraries import Diary
from agents.ledger import Account
from agents.market_operator import MarketOperator
from agents.orders import Order, Outlook, Trade
from agents.planner import Planner, Rules
from agents.planning.engines import Engine, Wait
from agents.pool import Pool
from agents.positions import move_positions, round_to_lots, share_bill, split
from agents.strategies import Method, Task
from agents.vehicle import Vehicle
from price_data.arrays import Floats
from price_data.calendars import Gate, Span


@dataclass(frozen=True)
class Role:
    """One pool under one strategy, and its place among the others."""

    pool: Pool
    diary: Diary
    method: Method
    worlds: tuple[str, ...]
    impact_share: float


@dataclass(frozen=True)
class Day:
    """A delivered day of one aggregator."""

    metered: Metered
    imbalance_kwh: Floats
    """For each step, flat over each product of the last market."""
    trades: list[Trade]
    """Those made during the day, whenever they deliver."""


class Aggregator(mesa.Agent):
    """Trades for one pool under one strategy. It knows prices only from operators' quotes."""

    def __init__(self, model: mesa.Model, role: Role, rules: Rules, engine: Engine) -> None:
        super().__init__(model)
        pool, method = role.pool, role.method
        self.pool, self.strategy, self.worlds, self._method = pool, method.name, role.worlds, method
        cars = pool.planning_cars(method.name, method.discharges, rules.min_spread_eur_mwh)
        self.fleet = Fleet(pool, cars, role.diary, method.is_managed)
        self.vehicles = [Vehicle(model, self.fleet, row) for row in range(len(cars))]
        self.account = Account(rules.grid.days, len(cars))
        self.billing = Billing(pool, method.name, self.account)
        self._planner = Planner(self.fleet, rules, engine, role.impact_share)
        self.is_managed = method.is_managed
        self._lot_kwh = rules.lot_kwh if method.is_managed else 0.0
        self._planned: Wait | None = None
        self._changes_kwh: dict[str, Floats] = {}
        self._trades: list[Trade] = []

    def plan(self, gate: Gate, outlook: Outlook) -> None:
        """Begin to re-plan the pool. Workers solve while the other aggregators begin theirs."""
        start_kwh = self.fleet.advance(gate.step, outlook.first)
        task = Task(gate.step, outlook, self.fleet, start_kwh, self._planner)
        self._planned = self._method.plan(task)

    def trade(self, outlook: Outlook, operators: Mapping[str, MarketOperator]) -> None:
        """Order the new plan less the position. What reduces a position is a countertrade."""
        self._await_plan()
        for span in outlook.firm:
            order, self._changes_kwh[span.market.name] = self._order(span, self._lot_kwh)
            operators[span.market.name].accept(order)

    def confirm(self, trade: Trade) -> None:
        order = trade.order
        fee_eur_mwh = self.billing.order_fee_eur_mwh(order.span) + trade.half_spread_eur_mwh
        changes_kwh = self._changes_kwh.pop(order.span.market.name)
        self._pass_on(order, changes_kwh, trade.price_eur_mwh, fee_eur_mwh)
        self._trades.append(trade)

    def deliver(self, stop: int) -> None:
        """Let the vehicles follow their plans up to this step."""
        self.fleet.deliver(stop)

    def close_day(self, spans: Sequence[Span], operators: Mapping[str, MarketOperator]) -> Day:
        """Read the meters, and book what they show. `spans` are those of the last markets."""
        metered = self.fleet.read_meters()
        prices = np.concatenate([operators[it.market.name].step_prices(it) for it in spans])
        self._book_meters(spans[0], metered, prices)
        flat_kwh = []
        for span in spans:
            imbalance, by_car_kwh = self._order(span, 0.0)
            if imbalance.volume_kwh.any() or self.pool.surprises or self._lot_kwh:
                price, markup = operators[span.market.name].settle_imbalance(imbalance)
                self._pass_on(imbalance, by_car_kwh, price, np.full(len(price), markup))
            flat_kwh.append(split(imbalance.volume_kwh, span.market.quarters))
        trades, self._trades = self._trades, []
        return Day(metered, np.concatenate(flat_kwh), trades)

    def begin_day(self) -> None:
        self.fleet.turn_page()

    def _await_plan(self) -> None:
        if self._planned:
            self._planned()
            self._planned = None

    def _wanted_kwh(self) -> Floats:
        """The position that each car wants, in a table like the fleet's."""
        return self.fleet.tables.plan_kwh

    def _metered_day(self, span: Span, metered: Metered, price_eur_mwh: Floats) -> MeteredDay:
        tables, by_car = self.fleet.tables, dict(zip(READINGS, metered.by_car, strict=True))
        charger = tables.charger.clip(0) if self.pool.surprises else tables.charger
        sums = by_car["import_kwh"], by_car["export_kwh"], by_car["public_kwh"]
        return MeteredDay(span.day, span.first, price_eur_mwh, tables.plan_kwh, charger, *sums)

    def _book_meters(self, span: Span, metered: Metered, price_eur_mwh: Floats) -> None:
        self.billing.book_day(self._metered_day(span, metered, price_eur_mwh))
        if self.pool.battery.battery_eur_kwh:
            eur = metered.by_car[READINGS.index("depth_wear_eur")]
            self.account.book(span.day, "wear", float((eur * self.pool.weights).sum()))
            self.account.pass_on(eur)

    def _order(self, span: Span, lot_kwh: float) -> tuple[Order, Floats]:
        tables, weights, quarters = self.fleet.tables, self.pool.weights, span.market.block_quarters
        first, stop = span.first - self.fleet.origin, span.stop - self.fleet.origin
        by_car_kwh, volume_kwh, position_kwh = move_positions(
            self._wanted_kwh(), tables.position_kwh, weights, first, stop, quarters
        )
        if lot_kwh:
            positions = tables.position_kwh[:, first:stop]
            volume_kwh = round_to_lots(
                positions, by_car_kwh, weights, volume_kwh, lot_kwh * quarters
            )
        if (products := span.market.block_minutes // span.market.minutes) > 1:
            by_car_kwh, volume_kwh, position_kwh = (
                split(kwh, products) for kwh in (by_car_kwh, volume_kwh, position_kwh)
            )
        return Order(self, span, volume_kwh, position_kwh), by_car_kwh

    def _pass_on(self, order: Order, by_car_kwh: Floats, eur_mwh: Floats, fee: Floats) -> None:
        eur = share_bill(by_car_kwh, self.pool.weights, order.volume_kwh, eur_mwh, fee)
        self.account.pass_on(eur)
