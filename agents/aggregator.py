"""The aggregator agent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mesa
import numpy as np

from agents.battery import READINGS, Metered
from agents.billing import Billing, MeteredDay
from agents.final_stock import stocks_that_reach
from agents.fleet import Fleet
from agents.itineraries import Diary
from agents.ledger import Ledger
from agents.market_operator import MarketOperator
from agents.orders import Order, Outlook, Trade
from agents.planning.engines import Engine, Wait
from agents.planning.problem import PoolProblem
from agents.planning.unmanaged import charge_on_arrival
from agents.pool import Pool, Strategy
from agents.positions import move_positions, share_bill
from agents.vehicle import Vehicle
from price_data.arrays import Floats
from price_data.calendars import Span


@dataclass(frozen=True)
class Rules:
    """What all aggregators of a run plan by."""

    min_spread_eur_mwh: float
    end_value_eur_mwh: float | None
    run_steps: int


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

    def __init__(
        self,
        model: mesa.Model,
        pool: Pool,
        strategy: Strategy,
        diary: Diary,
        rules: Rules,
        engine: Engine,
        ledger: Ledger,
    ) -> None:
        super().__init__(model)
        self.pool, self.strategy, self.tariff = pool, strategy, pool.tariff
        cars = pool.planning_cars(strategy, rules.min_spread_eur_mwh)
        self.fleet = Fleet(pool, cars, diary)
        self.vehicles = [Vehicle(model, self.fleet, row) for row in range(len(cars))]
        self.account = ledger.open(pool.name, strategy, len(cars))
        self._rules, self._engine = rules, engine
        self.billing = Billing(pool, strategy, self.account)
        lost_refund_eur_mwh = self.tariff.loss_refund_eur_mwh * (1 / cars["charge_efficiency"] - 1)
        self._end_margin_eur_mwh = (lost_refund_eur_mwh - rules.min_spread_eur_mwh) * (
            cars["discharge_kwh"] > 0
        )
        self._any_stock_kwh = np.tile([0.0, np.inf], (len(cars), 1))
        self._planned: Wait | None = None
        self._changes_kwh: dict[str, Floats] = {}
        self._trades: list[Trade] = []

    def plan(self, outlook: Outlook) -> None:
        """Begin to re-plan the pool. Workers solve while the other aggregators begin theirs."""
        plan_kwh = self.fleet.tables.plan_kwh
        if self.strategy is Strategy.UNMANAGED:
            quarters = outlook.firm[-1].stop - outlook.first
            charge_on_arrival(self._problem(outlook, self._any_stock_kwh), quarters, plan_kwh)
            return
        pool, end, last_stock_kwh = self.pool, self._rules.run_steps, self._any_stock_kwh
        outlook = outlook.until(pool.itineraries.stop)
        if pool.wishes.final_soc is not None:
            outlook, final_kwh = outlook.until(end), pool.wishes.final_soc * pool.cars.capacity_kwh
            last_stock_kwh = stocks_that_reach(
                self.fleet.cars, pool.itineraries, final_kwh, outlook.stop, end
            )
        self._planned = self._engine.start(self._problem(outlook, last_stock_kwh), plan_kwh)

    def trade(self, outlook: Outlook, operators: Mapping[str, MarketOperator]) -> None:
        """Order the new plan less the position. What reduces a position is a countertrade."""
        if self._planned:
            self._planned()
            self._planned = None
        for span in outlook.firm:
            order, self._changes_kwh[span.market.name] = self._order(span)
            operators[span.market.name].accept(order)

    def confirm(self, trade: Trade) -> None:
        changes_kwh = self._changes_kwh.pop(trade.order.span.market.name)
        fee_eur_mwh = self.billing.order_fee_eur_mwh(trade.order.span)
        self._pass_on(trade.order, changes_kwh, trade.price_eur_mwh, fee_eur_mwh)
        self._trades.append(trade)

    def deliver(self, stop: int) -> None:
        """Let the vehicles follow their plans up to this step."""
        self.fleet.deliver(stop)

    def close_day(self, spans: Sequence[Span], operators: Mapping[str, MarketOperator]) -> Day:
        """Read the meters, and book what they show. `spans` are those of the last markets."""
        day, metered = spans[0].day, self.fleet.read_meters()
        tables, by_car = self.fleet.tables, dict(zip(READINGS, metered.by_car, strict=True))
        prices = np.concatenate([operators[it.market.name].step_prices(it) for it in spans])
        sums = by_car["import_kwh"], by_car["export_kwh"], by_car["public_kwh"]
        self.billing.book_day(
            MeteredDay(day, spans[0].first, prices, tables.plan_kwh, tables.charger, *sums)
        )

        flat_kwh = []
        for span in spans:
            imbalance, by_car_kwh = self._order(span)
            if imbalance.volume_kwh.any():
                price = operators[span.market.name].settle_imbalance(imbalance)
                self._pass_on(imbalance, by_car_kwh, price, np.zeros(len(price)))
            flat_kwh.append(_split(imbalance.volume_kwh, span.market.quarters))
        trades, self._trades = self._trades, []
        return Day(metered, np.concatenate(flat_kwh), trades)

    def begin_day(self) -> None:
        self.fleet.turn_page()

    def _problem(self, outlook: Outlook, last_stock_kwh: Floats) -> PoolProblem:
        fleet, rates = self.fleet, self.tariff.rates(outlook.first, outlook.price_eur_mwh)
        if self._rules.end_value_eur_mwh is None:
            end_value_eur_mwh = (
                outlook.mean_eur_mwh + rates.mean_import_fee_eur_mwh + self._end_margin_eur_mwh
            )
        else:
            end_value_eur_mwh = np.full(len(fleet.cars), self._rules.end_value_eur_mwh)
        return PoolProblem(
            cars=fleet.cars,
            start_kwh=fleet.stock_kwh,
            end_value_eur_mwh=end_value_eur_mwh,
            charger=fleet.tables.charger,
            driving_kwh=fleet.tables.driving_kwh,
            position_kwh=fleet.tables.position_kwh,
            beyond_kwh=fleet.diary.beyond_kwh,
            returns=fleet.diary.returns,
            first=outlook.first - fleet.origin,
            buy_eur_mwh=rates.buy_eur_mwh,
            sell_eur_mwh=rates.sell_eur_mwh,
            product=outlook.product,
            trading_eur_mwh=rates.traded_eur_mwh,
            last_stock_kwh=last_stock_kwh,
        )

    def _order(self, span: Span) -> tuple[Order, Floats]:
        tables, origin = self.fleet.tables, self.fleet.origin
        by_car_kwh, volume_kwh, position_kwh = move_positions(
            tables.plan_kwh,
            tables.position_kwh,
            self.pool.weights,
            span.first - origin,
            span.stop - origin,
            span.market.block_quarters,
        )
        if (products := span.market.block_minutes // span.market.minutes) > 1:
            by_car_kwh, volume_kwh, position_kwh = (
                _split(kwh, products) for kwh in (by_car_kwh, volume_kwh, position_kwh)
            )
        return Order(self, span, volume_kwh, position_kwh), by_car_kwh

    def _pass_on(self, order: Order, by_car_kwh: Floats, eur_mwh: Floats, fee: Floats) -> None:
        eur = share_bill(by_car_kwh, self.pool.weights, order.volume_kwh, eur_mwh, fee)
        self.account.pass_on(eur)


def _split(kwh: Floats, parts: int) -> Floats:
    return np.repeat(kwh / parts, parts, axis=-1)
