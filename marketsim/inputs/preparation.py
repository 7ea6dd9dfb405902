"""Turn a scenario into prices and pools. Every fault of the input shows here, before solving."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from agents.portfolio.pool import Pool
from marketsim.inputs.checks import check_depth, check_pools, option_notes, own_strategies_of
from marketsim.inputs.fees import regime_of
from marketsim.inputs.files import InputFile, InputFiles, SharedInputs
from marketsim.inputs.forecasts import foresight_of
from marketsim.inputs.plugins import Plugin
from marketsim.inputs.pools import PoolReader
from marketsim.inputs.premises.files import with_period_of_files
from marketsim.inputs.prices import PriceReader
from marketsim.inputs.reference import Reference, reference_of
from marketsim.scenario.pools import PoolKeys
from marketsim.scenario.premises import HomeKeys
from marketsim.scenario.reader import ScenarioSource
from marketsim.scenario.scenario import FLEET_TABLES, Scenario
from price_data.calendar.gates import Calendar
from price_data.forecasts.forecast import Forecast
from price_data.prices.run_prices import Prices


@dataclass(frozen=True)
class Inputs:
    scenario: Scenario
    """With the period, zone and sizes filled in."""
    calendar: Calendar
    prices: Prices
    make_forecast: Callable[[], Forecast]
    pools: tuple[Pool, ...]
    own_strategies: dict[str, Plugin]
    reference: Reference
    files: tuple[InputFile, ...]
    notes: tuple[str, ...]
    synthetic_pools: frozenset[str]
    """Those whose mobility is generated, here or by whatever wrote their file."""
    generated: dict[str, list[str]]
    """By home or site, its profiles that are generated."""

    def synthetic(self, pool: PoolKeys) -> list[str]:
        """Which of a pool's inputs are generated."""
        trades = not isinstance(pool, HomeKeys) or pool.takes_market_prices
        flags = {
            "prices": trades and self.prices.synthetic,
            "modelled intraday prices": trades and bool(self.prices.modelled),
            "modelled forecast": trades and self.scenario.forecast.kind == "noisy",
            "mobility": pool.name in self.synthetic_pools,
        }
        names = [name for name, is_synthetic in flags.items() if is_synthetic]
        return names + self.generated.get(pool.name, [])


def prepare(
    scenario: Scenario, source: ScenarioSource, shared: SharedInputs | None = None
) -> Inputs:
    """For a run on given prices."""
    files, shared = InputFiles(source), shared or SharedInputs()
    scenario = with_period_of_files(scenario, source, shared)
    calendar, prices = shared.get(_prices_key(scenario), files, PriceReader(scenario, files).prices)
    return prepare_trading(scenario, files, shared, calendar, prices)


def prepare_trading(
    scenario: Scenario, files: InputFiles, shared: SharedInputs, calendar: Calendar, prices: Prices
) -> Inputs:
    own_strategies, source = own_strategies_of(scenario, files), files.source
    reader = PoolReader(scenario, files, shared)
    pools = tuple(
        reader.pool(index, calendar, prices.zone) for index in range(len(scenario.fleets))
    )
    resolved: dict[str, Any] = {
        "start": calendar.grid.start,
        "end": calendar.grid.end,
        "prices": scenario.prices.model_copy(update={"zone": prices.zone}),
        "trading": scenario.trading.model_copy(update={"markets": list(calendar.names)}),
        **{
            table: [
                it for at, it in enumerate(reader.resolved) if scenario.fleet_key(at)[0] == table
            ]
            for table in FLEET_TABLES
        },
        "fees": regime_of(scenario, prices.zone, calendar.grid, source).fees,
    }
    scenario = scenario.model_copy(update=resolved)
    check_depth(scenario, files)
    check_pools(scenario, pools, files)
    foresight = foresight_of(scenario, calendar, prices, files, shared)
    reference = reference_of(scenario, calendar, prices, pools, files, shared)
    notes = [*prices.notes, *foresight.notes, *reader.notes, *reference.notes]
    notes += option_notes(scenario, pools, not all(it.auction for it in calendar.markets))
    return Inputs(
        scenario=scenario,
        calendar=calendar,
        prices=foresight.prices,
        make_forecast=foresight.make_forecast,
        pools=pools,
        own_strategies=own_strategies,
        reference=reference,
        files=tuple(files.found),
        notes=tuple(dict.fromkeys(notes)),
        synthetic_pools=frozenset(reader.synthetic),
        generated=reader.generated,
    )


def _prices_key(scenario: Scenario) -> object:
    keys, trading = scenario.prices, scenario.trading
    is_drawn = not (keys.file or keys.source) or keys.model_intraday
    period = scenario.start, scenario.end, trading.horizon_days
    return (
        keys,
        period,
        trading.markets,
        bool(scenario.pools),
        trading.calendar,
        scenario.markets,
        is_drawn and scenario.seed,
    )
