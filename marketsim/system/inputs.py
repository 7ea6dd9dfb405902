"""Turn a scenario into a system and its pools. Every fault of the input shows here."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from agents.portfolio.pool import Pool
from marketsim.inputs.files import InputFile, InputFiles, SharedInputs
from marketsim.inputs.preparation import Inputs, prepare_trading
from marketsim.scenario.messages import Key
from marketsim.scenario.pools import BUILT_IN_STRATEGIES, PoolKeys
from marketsim.scenario.reader import ScenarioSource
from marketsim.scenario.scenario import Scenario
from marketsim.scenario.system import NO_CARS, OPTIMAL, SystemKeys
from marketsim.system.dispatch import is_one_piece
from marketsim.system.files.reader import SystemReader
from marketsim.system.files.zones import Zones
from marketsim.system.grid.placing import Placed, place
from marketsim.system.parts import Periods, System
from marketsim.system.sizes import check_fleets
from price_data.arrays import Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.markets import Market
from price_data.errors import InputError, suggest
from price_data.forecasts.forecast import PerfectForecast
from price_data.prices.formats.vocabulary import zone_code
from price_data.prices.price_set import ORIGINS
from price_data.prices.run_prices import Prices, PriceSeries

DAY_AHEAD = "day_ahead"
_UNUSED = ("prices", "markets", "forecast", "imbalance", "reference")
_ONLY_AT_THE_GATE = (
    *("min_power_kw", "battery_eur_kwh", "max_cycles_per_year", "max_hours_per_day", "taper_soc"),
    *("standby_kw", "forgotten_plug_probability", "late_return_probability"),
    "early_departure_probability",
)


@dataclass(frozen=True)
class SystemInputs:
    scenario: Scenario
    """With the period and sizes filled in, and without what a system does not use."""
    system: System
    """Without cars."""
    trading: Inputs | None
    """The pools, with a day-ahead market whose prices are yet to be found."""
    zone_shares: dict[str, Floats]
    """By pool, the share of its cars in each zone."""
    placed: Placed | None
    """Where it all is on the network, under redispatch."""
    files: tuple[InputFile, ...]
    notes: tuple[str, ...]
    is_synthetic: bool

    @property
    def keys(self) -> SystemKeys:
        assert self.scenario.system
        return self.scenario.system

    @property
    def pools(self) -> tuple[Pool, ...]:
        return self.trading.pools if self.trading else ()

    @property
    def reported(self) -> list[str]:
        """Each strategy is a market of its own."""
        own = [it.name for it in self.scenario.strategies]
        listed = {name for pool in self.scenario.pools for name in pool.strategies}
        names = [name for name in (*BUILT_IN_STRATEGIES, *own) if name in listed]
        return [*names, *[OPTIMAL] * bool(self.keys.adoption)] or [NO_CARS]


def prepare_system(
    scenario: Scenario, source: ScenarioSource, shared: SharedInputs
) -> SystemInputs:
    files = InputFiles(source)
    _check_keys(scenario, source)
    reader = SystemReader(scenario, files)
    system = reader.system()
    _check_system(scenario, system, source)
    scenario, notes = _without_unused(scenario)
    periods, trading = system.periods, None
    shares = _zone_shares(scenario, system, source, notes)
    if scenario.pools:
        zone = system.zones[int(np.sum(list(shares.values()), axis=0).argmax())]
        market = Market(
            DAY_AHEAD, True, -12, 0, periods.minutes, periods.minutes, DAY_AHEAD, DAY_AHEAD
        )
        days = periods.grid.days + scenario.trading.horizon_days
        calendar = Calendar(periods.grid, ((market,),) * days)
        prices = as_prices(np.zeros(periods.count), periods, calendar, zone_code(zone))
        check_fleets(scenario, system, source)
        trading = prepare_trading(scenario, files, shared, calendar, prices)
        scenario, notes = trading.scenario, [*notes, *trading.notes]
        check_fleets(scenario, system, source)  # Now with the sizes that files gave.
    scenario = scenario.model_copy(update={"start": periods.grid.start, "end": periods.grid.end})
    notes, placed = [*reader.notes, *notes], None
    if reader.network and reader.keys.redispatch:
        placed = place(reader.network, system, reader.keys.redispatch, list(shares))
        notes += placed.notes
    found = tuple(files.found)
    return SystemInputs(
        scenario, system, trading, shares, placed, found, tuple(notes), reader.is_synthetic
    )


def as_prices(eur_mwh: Floats, periods: Periods, calendar: Calendar, zone: str) -> Prices:
    by_step = np.full(calendar.horizon_stop, np.nan)
    by_step[: calendar.grid.steps] = 0.0
    by_step[periods.steps] = eur_mwh.repeat(periods.quarters)
    minutes, origin = (np.full(len(by_step), it) for it in (periods.minutes, ORIGINS.index("file")))
    return Prices(zone, {DAY_AHEAD: PriceSeries(by_step, minutes, origin)})


def _check_keys(scenario: Scenario, source: ScenarioSource) -> None:
    keys = scenario.system
    assert keys
    for table in ("homes", "sites"):
        if getattr(scenario, table):
            _refuse(source, (table, 0), f"a [system] takes only [[pools]], and no [[{table}]].")
    if scenario.prices.file or scenario.prices.source:
        _refuse(source, ("prices",), "[system] takes the place of [prices]. Keep one of them.")
    if not scenario.pools and (keys.adoption or keys.clearing == "gate"):
        name = "adoption" if keys.adoption else "clearing"
        _refuse(source, ("system", name), f"system.{name} is about cars. Add a [[pools]].")
    for index, pool in enumerate(scenario.pools):
        if pool.connection_kw and keys.fleet == "daily":
            cause = (
                'daily profiles share no connection. Leave out connection_kw or fleet = "daily".'
            )
            _refuse(source, ("pools", index, "connection_kw"), cause)
        if keys.clearing == "gate":
            continue
        plain, own = PoolKeys(), [it.name for it in scenario.strategies]
        names = [name for name in _ONLY_AT_THE_GATE if getattr(pool, name) != getattr(plain, name)]
        for name in names + ["strategies"] * any(it in own for it in pool.strategies):
            what = "your own strategy" if name == "strategies" else name
            cause = f'least-cost dispatch cannot follow {what}. Set system.clearing = "gate".'
            _refuse(source, ("pools", index, name), cause)


def _check_system(scenario: Scenario, system: System, source: ScenarioSource) -> None:
    keys, periods = scenario.system, system.periods
    assert keys
    if is_one_piece(system) and (keys.slice_days or keys.clearing == "gate"):
        name = "slice_days" if keys.slice_days else "clearing"
        cause = f"investment is chosen for the whole run, but system.{name} cuts it into pieces."
        _refuse(source, ("system", name), f"{cause} Leave out that, or invest_eur_mw_year.")
    if keys.clearing == "gate" and periods.steps != slice(0, periods.grid.steps):
        _refuse(
            source,
            ("system", "clearing"),
            "gates trade whole days, from midnight in Central European time, but the demand covers "
            f"{periods.label(0)} to {periods.label(periods.count)}. Set start and end.",
        )


def _without_unused(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """Fees are transfers, so least-cost dispatch knows none."""
    assert scenario.system
    plain, trading = Scenario(), scenario.trading
    at_the_gate = scenario.system.clearing == "gate"
    tables = _UNUSED if at_the_gate else (*_UNUSED, "fees", "depth")
    reset: dict[str, Any] = {name: getattr(plain, name) for name in tables}
    unused = [f"[{name}]" for name in tables if getattr(scenario, name) != reset[name]]
    words = ["calendar", *["markets"] * (trading.markets != [DAY_AHEAD])]
    words += [] if at_the_gate else ["horizon_days", "engine", "lot_mw", "min_spread_eur_mwh"]
    usual = {word: getattr(plain.trading, word) for word in words}
    unused += [f"trading.{word}" for word in words if getattr(trading, word) != usual[word]]
    if at_the_gate and scenario.system.model_fields_set & {"fleet", "profiles"}:
        unused.append("system.fleet (agents trade for discrete cars)")
    reset["trading"] = trading.model_copy(update=usual)
    notes = [f"This system run does not use: {', '.join(unused)}."] * bool(unused)
    return scenario.model_copy(update=reset), notes


def _zone_shares(
    scenario: Scenario, system: System, source: ScenarioSource, notes: list[str]
) -> dict[str, Floats]:
    assert scenario.system
    by_demand, key = zone_weights(system), ("system", "pool_zones")
    shares = {pool.name: by_demand for pool in scenario.pools}
    for pool, name in scenario.system.pool_zones.items():
        if pool not in shares:
            hint = suggest(pool, shares) if shares else "The scenario has none."
            _refuse(source, key, f'there is no pool "{pool[:80]}". {hint}')
        if (zone := Zones(system.zones).find(name)) is None:
            _refuse(source, key, f'there is no zone "{name[:80]}". {suggest(name, system.zones)}')
        shares[pool] = np.eye(len(system.zones))[zone]
    if spread := [pool for pool, share in shares.items() if share.max() < 1]:
        notes.append(
            f"The cars of {', '.join(spread)} are spread over the zones in proportion to their "
            "demand: see system.pool_zones."
        )
    return shares


def zone_weights(system: System) -> Floats:
    mwh = system.demand_mw.clip(0).sum(axis=1)
    return np.asarray(mwh / mwh.sum() if mwh.any() else np.full(len(mwh), 1 / len(mwh)))


def with_prices(inputs: Inputs, eur_mwh: Floats, periods: Periods) -> Inputs:
    prices = as_prices(eur_mwh, periods, inputs.calendar, inputs.prices.zone)
    forecast = partial(PerfectForecast, inputs.calendar, prices)
    return replace(inputs, prices=prices, make_forecast=forecast)


def _refuse(source: ScenarioSource, key: Key, cause: str) -> NoReturn:
    raise InputError(f"{source.place(key)}: {cause}")
