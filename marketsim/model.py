"""The Mesa model: one step is one gate."""

from collections.abc import Callable
from itertools import chain

import mesa
import numpy as np
from mesa.agent import AgentSet

from agents.aggregator import Aggregator, Day
from agents.market_operator import Clearing, MarketOperator, Terms
from agents.orders import Depth, Outlook
from agents.planner import Rules
from agents.planning.engines import Engine
from agents.prosumer import Prosumer
from marketsim.inputs.preparation import Inputs
from marketsim.roles import roles_of
from price_data.calendars import Gate, Span

DayListener = Callable[[dict[Aggregator, Day]], None]
"""Told of each delivered day, while the fleets' tables still hold it."""


class MarketModel(mesa.Model):
    def __init__(
        self, inputs: Inputs, engine: Engine, on_day: DayListener, clearing: Clearing | None = None
    ) -> None:
        super().__init__(rng=inputs.scenario.seed)
        calendar, trading = inputs.calendar, inputs.scenario.trading
        forecast = inputs.make_forecast()
        self.operator_of = {
            name: MarketOperator(
                self, name, calendar, inputs.prices, forecast, _terms(inputs, name, clearing)
            )
            for name in calendar.names
        }
        rules = Rules(
            calendar.grid, trading.min_spread_eur_mwh, trading.end_value_eur_mwh, trading.lot_mw
        )
        aggregators = [
            (Prosumer if role.pool.premises else Aggregator)(self, role, rules, engine)
            for role in roles_of(inputs)
        ]
        self.operators = AgentSet(self.operator_of.values(), random=self.random)
        self.aggregators = AgentSet(aggregators, random=self.random)
        # Helpers get the hardest plans first, while this thread trades the easy ones.
        self._hardest_first = AgentSet(reversed(aggregators), random=self.random)
        self._calendar = calendar
        self._gates, self._last_step = calendar.gates(), calendar.grid.steps
        self._on_day = on_day
        for agent in self._hardest_first:
            if isinstance(agent, Prosumer) and agent.premises.sees_all:
                agent.foresee(self._whole_outlook())

    def step(self) -> None:
        gate = next(self._gates)
        if gate.spans:
            outlook = Outlook.join(chain.from_iterable(self.operators.map("quote", gate)))
            self._hardest_first.do("plan", gate, outlook)
            self.aggregators.do("trade", outlook, self.operator_of)
            self.operators.do("clear", gate)
            self.operators.do("settle")
        if gate.day >= 0 and gate.closes_day:
            self._close_day(gate)

    def release(self) -> None:
        """Mesa keeps every model alive through its table of agent numbers."""
        mesa.Agent._ids.pop(self, None)

    def _whole_outlook(self) -> Outlook:
        """The real prices of the whole run, each in the first market that trades it."""
        stop = self._last_step
        price, half_spread, product = np.zeros(stop), np.zeros(stop), np.arange(stop)
        for market, steps in self._calendar.first_market_steps().items():
            operator = self.operator_of[market.name]
            price[steps] = operator.step_prices(Span(market, 0, 0, stop, firm=False))[steps]
            half_spread[steps] = operator.terms.depth.half_spread_eur_mwh
            product[steps] -= steps % market.block_quarters
        return Outlook(0, price, product, float(price.mean()), (), half_spread)

    def _close_day(self, gate: Gate) -> None:
        self.aggregators.do("deliver", gate.next_step)
        spans = self._calendar.closing_spans(gate.day)
        days = self.aggregators.map("close_day", spans, self.operator_of)
        self._on_day(dict(zip(self.aggregators, days, strict=True)))
        self.running = gate.next_step < self._last_step
        if self.running:
            self.aggregators.do("begin_day")


def _terms(inputs: Inputs, name: str, clearing: Clearing | None) -> Terms:
    depth = inputs.scenario.depth
    is_auction = all(market.auction for market in inputs.calendar.markets if market.name == name)
    return Terms(
        Depth(depth.half_spread_eur_mwh(name, is_auction), depth.slope_eur_mwh_per_mw(name)),
        inputs.scenario.imbalance.applied_markup_eur_mwh,
        clearing,
    )
