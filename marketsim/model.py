"""The Mesa model, and the one way from a run's inputs to its folder.

`MarketModel.step` is one gate, and the best place to start reading the project. `simulate` runs
all gates of a trading run, or clears a power system, and then has the results written.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import mesa
import numpy as np
import polars as pl
from mesa.agent import AgentSet

from agents.aggregator import Aggregator, AggregatorSetup, DeliveredDay, Prosumer
from agents.markets.operator import Clearing, MarketOperator, MarketTerms
from agents.markets.orders import Depth, Outlook
from agents.planning.coupled import SolverOptions
from agents.planning.engines import Engine, FastEngine, MilpEngine
from agents.planning.solvers.workers import Workers
from agents.portfolio.pool import Strategy
from agents.portfolio.trips import Timetable
from agents.strategies.built_in import BUILT_IN, ChargingStrategy
from agents.strategies.own import own_strategy
from agents.strategies.pool_planner import TradingRules
from marketsim.inputs.preparation import Inputs
from marketsim.runs.progress import Progress
from marketsim.runs.recorder import Recorder, streamed_schemas
from marketsim.runs.stock_value import stock_values
from marketsim.runs.trading_output import trading_output
from marketsim.runs.writer import RunInputs, RunOutput, write_run
from marketsim.scenario.premises import BATTERY_STRATEGIES
from price_data.calendar.gates import Gate, Span
from price_data.files.parquet_stream import ParquetStreams

if TYPE_CHECKING:
    from marketsim.system.counterfactuals import Counterfactual
    from marketsim.system.inputs import SystemInputs


DayListener = Callable[[int, dict[Aggregator, DeliveredDay]], None]
"""Is told the number of days delivered, and the latest day while the fleets still hold it."""


class MarketModel(mesa.Model):
    """Market operators and aggregators that trade gate by gate.

    There is an operator for each market, and an aggregator for each pool under each strategy.

    Args:
        inputs: The prices, calendar and pools of the run.
        engine: Solves the aggregators' planning problems.
        clearing: Finds the prices of each gate's orders. Without it, the given prices hold.
    """

    def __init__(self, inputs: Inputs, engine: Engine, clearing: Clearing | None = None) -> None:
        super().__init__(rng=inputs.scenario.seed)
        calendar, trading = inputs.calendar, inputs.scenario.trading
        forecast = inputs.make_forecast()
        self.engine = engine
        self.day_listeners: list[DayListener] = []
        self.operator_of = {
            name: MarketOperator(
                self, name, calendar, inputs.prices, forecast, _terms(inputs, name, clearing)
            )
            for name in calendar.names
        }
        rules = TradingRules(
            calendar.grid, trading.min_spread_eur_mwh, trading.end_value_eur_mwh, trading.lot_mw
        )
        aggregators = [
            (Prosumer if setup.pool.premises else Aggregator)(self, setup, rules, engine)
            for setup in _aggregator_setups(inputs)
        ]
        self.operators = AgentSet(self.operator_of.values(), random=self.random)
        self.aggregators = AgentSet(aggregators, random=self.random)
        # Worker threads get the hardest plans first, while this thread trades the easy ones.
        self._hardest_first = AgentSet(reversed(aggregators), random=self.random)
        self._calendar = calendar
        self._gates, self._last_step = calendar.gates(), calendar.grid.steps
        for agent in self._hardest_first:
            if isinstance(agent, Prosumer) and agent.premises.has_full_foresight:
                agent.plan_whole_run(self._whole_outlook())

    def step(self) -> None:
        """Run one gate: quote, plan, order, clear and settle. A day's last gate also closes it."""
        gate = next(self._gates)
        if gate.spans:
            outlook = Outlook.join(chain.from_iterable(self.operators.map("quote", gate)))
            self._hardest_first.do("plan", gate, outlook)
            self.aggregators.do("trade", outlook, self.operator_of)
            self.operators.do("clear", gate)
            self.operators.do("settle")
        if gate.day >= 0 and gate.closes_day:
            self._close_day(gate)

    def run_model(self) -> None:
        """Step through all remaining gates, and wait for the check of the fast solver's plans."""
        while self.running:
            self.step()
        self.engine.cross_check.finish()

    def release(self) -> None:
        """Let the model be freed. Mesa keeps every model alive in its table of agent numbers."""
        mesa.Agent._ids.pop(self, None)

    def _whole_outlook(self) -> Outlook:
        """Return the real prices of the whole run, each in the first market that trades it."""
        stop = self._last_step
        price, half_spread, product = np.zeros(stop), np.zeros(stop), np.arange(stop)
        for market, steps in self._calendar.first_market_steps().items():
            operator = self.operator_of[market.name]
            price[steps] = operator.step_prices(Span(market, 0, 0, stop, firm=False))[steps]
            half_spread[steps] = operator.terms.depth.half_spread_eur_mwh
            product[steps] -= steps % market.block_quarters
        return Outlook(0, price, product, (), half_spread)

    def _close_day(self, gate: Gate) -> None:
        self.aggregators.do("deliver", gate.next_step)
        spans = self._calendar.closing_spans(gate.day)
        days = self.aggregators.map("close_day", spans, self.operator_of)
        for listener in self.day_listeners:
            listener(gate.day + 1, dict(zip(self.aggregators, days, strict=True)))
        self.running = gate.next_step < self._last_step
        if self.running:
            self.aggregators.do("begin_day")


def simulate(inputs: RunInputs, folder: Path, workers: int, progress: Progress) -> None:
    """Run prepared inputs, and write all files of the run but its report into an empty folder."""
    began = time.perf_counter()
    if isinstance(inputs, Inputs):
        output = _run_trading(inputs, folder, workers, progress)
    else:
        output = _run_system(inputs, folder, workers, progress)
    write_run(folder, inputs, output, time.perf_counter() - began)


@contextmanager
def _open_model(
    inputs: Inputs, workers: int, clearing: Clearing | None = None
) -> Iterator[MarketModel]:
    """Build a model with its worker threads, and free both afterwards."""
    trading = inputs.scenario.trading
    options = SolverOptions(
        trading.time_limit_s, trading.mip_gap, always_milp=trading.engine == "milp"
    )
    with closing(Workers(workers)) as threads:
        engine = (
            MilpEngine(threads, options) if options.always_milp else FastEngine(threads, options)
        )
        model = MarketModel(inputs, engine, clearing)
        try:
            yield model
        finally:
            model.release()


def _run_trading(inputs: Inputs, folder: Path, workers: int, progress: Progress) -> RunOutput:
    schemas, total_days = streamed_schemas(inputs), inputs.calendar.grid.days
    progress(0, total_days)
    # With one core to a run, as in a sweep, a thread for writing would only get in the way.
    with (
        ParquetStreams(folder, schemas, in_background=workers > 1) as streams,
        _open_model(inputs, workers) as model,
    ):
        recorder = Recorder(inputs, streams, schemas["schedule"])
        stocks = stock_values(inputs, model.aggregators)

        def record(days_done: int, days: dict[Aggregator, DeliveredDay]) -> None:
            recorder.add_day(days)
            for stock in stocks.values():
                stock.add_day()
            progress(days_done, total_days)

        model.day_listeners.append(record)
        model.run_model()
        return trading_output(inputs, model.engine, model.aggregators, stocks)


def _run_system(
    inputs: "SystemInputs", folder: Path, workers: int, progress: Progress
) -> RunOutput:
    # Trading runs start sooner without these modules.
    from marketsim.runs.system_output import system_output
    from marketsim.system.grid.stage import redispatch, with_shared_ties

    began, days = time.perf_counter(), inputs.system.periods.grid.days

    def stage(number: int) -> Callable[[float], None]:
        stages = 2 if inputs.placement else 1
        return lambda share: progress(round((number + share) * days / stages), days)

    progress(0, days)
    markets = _clear_system(inputs, workers, stage(0))
    seconds = {"clearing": time.perf_counter() - began}
    grid_tables: dict[str, pl.DataFrame] = {}
    grid_notes: list[str] = []
    if inputs.placement:
        markets = {
            strategy: replace(market, cleared=with_shared_ties(market.cleared))
            for strategy, market in markets.items()
        }
        reported = {strategy: markets[strategy].cleared for strategy in inputs.reported}
        grid_tables, grid_notes = redispatch(inputs.placement, reported, workers, stage(1))
        seconds["redispatch"] = time.perf_counter() - began - seconds["clearing"]
    output = system_output(inputs, markets, grid_tables, folder, workers)
    return replace(output, notes=list(dict.fromkeys(output.notes + grid_notes)), seconds=seconds)


def _clear_system(
    inputs: "SystemInputs", workers: int, progress: Callable[[float], None]
) -> dict[str, "Counterfactual"]:
    """Clear the market of each strategy: at least cost, or with aggregators ordering at gates."""
    from marketsim.system.counterfactuals import dispatch_strategies
    from marketsim.system.gate import DispatchClearing

    if inputs.keys.clearing != "gate":
        return dispatch_strategies(inputs, workers, progress)
    # The dispatch that gives the expected prices takes about a quarter of the time.
    clearing = DispatchClearing(inputs, lambda share: progress(share / 4))
    days = inputs.system.periods.grid.days
    with _open_model(clearing.trading, workers, clearing) as model:
        model.day_listeners.append(lambda done, _: progress((1 + 3 * done / days) / 4))
        model.run_model()
        return clearing.counterfactuals(model.aggregators)


def _aggregator_setups(inputs: Inputs) -> list[AggregatorSetup]:
    """Return a setup for each pool under each of its strategies, the easiest to plan first."""
    scenario, setups = inputs.scenario, []
    # One column more shows whether a car leaves as the horizon ends.
    columns = inputs.calendar.longest_view_steps + 1
    timetables = [Timetable(pool.itineraries, pool.surprises, columns) for pool in inputs.pools]
    strategies = {strategy.name: strategy for strategy in BUILT_IN}
    for name, cars in BATTERY_STRATEGIES.items():
        if any(name in site.strategies for site in scenario.sites):
            strategies[name] = replace(strategies[cars], name=name)
    names = [*strategies, *inputs.own_strategies]
    for name in names:
        for index, (pool, keys) in enumerate(zip(inputs.pools, scenario.fleets, strict=True)):
            if keys.strategy_under(name) == name:
                strategy = strategies.get(name) or _own_strategy(inputs, name)
                markets = tuple(other for other in names if keys.strategy_under(other) == name)
                impact_share = _impact_share(inputs, index, name)
                setups.append(
                    AggregatorSetup(pool, timetables[index], strategy, markets, impact_share)
                )
    return setups


def _own_strategy(inputs: Inputs, name: str) -> ChargingStrategy:
    keys = next(each for each in inputs.scenario.strategies if each.name == name)
    plugin = inputs.own_strategies[name]
    return own_strategy(name, plugin, keys.discharges, inputs.calendar, inputs.prices.zone)


def _impact_share(inputs: Inputs, index: int, strategy: str) -> float:
    """Return the factor on the price impact that a pool plans with.

    Rivals are expected to order alike, in proportion to their power. One more MWh then costs the
    impact of the pool's own order twice and of its rivals' once, as among Cournot competitors.
    """
    depth = inputs.scenario.depth
    if not (depth.impact_eur_mwh and depth.plan_with_impact):
        return 0.0
    kw = [float(pool.weights @ pool.cars.charge_kw) for pool in inputs.pools]
    rivals_kw = sum(
        kw[other]
        for other, keys in enumerate(inputs.scenario.fleets)
        if other != index and keys.strategy_under(strategy) != Strategy.UNMANAGED
    )
    return 1 + rivals_kw / kw[index] / 2


def _terms(inputs: Inputs, name: str, clearing: Clearing | None) -> MarketTerms:
    depth = inputs.scenario.depth
    is_auction = all(market.auction for market in inputs.calendar.markets if market.name == name)
    return MarketTerms(
        Depth(depth.half_spread_eur_mwh(name, is_auction), depth.slope_eur_mwh_per_mw(name)),
        inputs.scenario.imbalance.applied_markup_eur_mwh,
        clearing,
    )
