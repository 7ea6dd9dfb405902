"""The Mesa model: one step is one gate."""

from collections.abc import Callable
from itertools import chain

import mesa
from mesa.agent import AgentSet

from agents.aggregator import Aggregator, Day, Rules
from agents.itineraries import Diary
from agents.ledger import Ledger
from agents.market_operator import MarketOperator
from agents.orders import Outlook
from agents.planning.engines import Engine
from agents.pool import Strategy
from marketsim.inputs import Inputs
from price_data.calendars import Gate

REFERENCES = (Strategy.UNMANAGED, Strategy.SMART)

DayListener = Callable[[dict[Aggregator, Day]], None]
"""Told of each delivered day, while the fleets' tables still hold it."""


class MarketModel(mesa.Model):
    def __init__(self, inputs: Inputs, engine: Engine, on_day: DayListener) -> None:
        super().__init__(rng=inputs.scenario.seed)
        calendar, trading = inputs.calendar, inputs.scenario.trading
        self.ledger = Ledger(calendar.grid.days)
        forecast = inputs.make_forecast()
        self.operator_of = {
            name: MarketOperator(self, name, calendar, inputs.prices, forecast)
            for name in calendar.names
        }
        rules = Rules(trading.min_spread_eur_mwh, trading.end_value_eur_mwh, calendar.grid.steps)
        # One column more shows whether a car leaves as the horizon ends.
        diaries = [
            Diary(pool.itineraries, calendar.longest_view_steps + 1) for pool in inputs.pools
        ]
        aggregators = [
            Aggregator(self, pool, strategy, diary, rules, engine, self.ledger)
            for strategy in Strategy
            for pool, keys, diary in zip(inputs.pools, inputs.scenario.pools, diaries, strict=True)
            if strategy in REFERENCES or strategy in keys.strategies
        ]
        self.operators = AgentSet(self.operator_of.values(), random=self.random)
        self.aggregators = AgentSet(aggregators, random=self.random)
        # Helpers get the hardest plans first, while this thread trades the easy ones.
        self._hardest_first = AgentSet(reversed(aggregators), random=self.random)
        self._calendar = calendar
        self._gates, self._last_step = calendar.gates(), calendar.grid.steps
        self._on_day = on_day

    def step(self) -> None:
        gate = next(self._gates)
        if gate.spans:
            outlook = Outlook.join(chain.from_iterable(self.operators.map("quote", gate)))
            # Trips are known, so the periods that have closed hold no surprise.
            self.aggregators.do("deliver", outlook.first)
            self._hardest_first.do("plan", outlook)
            self.aggregators.do("trade", outlook, self.operator_of)
            self.operators.do("clear", gate)
            self.operators.do("settle")
        if gate.day >= 0 and gate.closes_day:
            self._close_day(gate)

    def release(self) -> None:
        """Mesa keeps every model alive through its table of agent numbers."""
        mesa.Agent._ids.pop(self, None)

    def _close_day(self, gate: Gate) -> None:
        self.aggregators.do("deliver", gate.next_step)
        spans = self._calendar.closing_spans(gate.day)
        days = self.aggregators.map("close_day", spans, self.operator_of)
        self._on_day(dict(zip(self.aggregators, days, strict=True)))
        self.running = gate.next_step < self._last_step
        if self.running:
            self.aggregators.do("begin_day")
