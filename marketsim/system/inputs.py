"""Turn a scenario into a system and its pools. Bad input is refused here, before any solve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from agents.portfolio.pool import Pool
from marketsim.inputs.files import InputFile, InputFiles, SharedInputs
from marketsim.inputs.preparation import Inputs, prepare_trading
from marketsim.scenario.pools import BUILT_IN_STRATEGIES, PoolKeys
from marketsim.scenario.reader import ScenarioSource
from marketsim.scenario.scenario import Scenario
from marketsim.scenario.system import NO_CARS, OPTIMAL, SystemKeys
from marketsim.system.dispatch import ties_all_periods
from marketsim.system.files.reader import SystemReader
from marketsim.system.files.zones import Zones
from marketsim.system.grid.placing import Placement, place
from marketsim.system.parts import Periods, Plant, System
from marketsim.system.sizes import check_fleets
from price_data.arrays import Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.markets import Market
from price_data.errors import suggest
from price_data.forecasts.forecast import PerfectForecast
from price_data.prices.formats.vocabulary import zone_code
from price_data.prices.price_set import ORIGINS
from price_data.prices.run_prices import Prices, PriceSeries

DAY_AHEAD = "day_ahead"
_UNUSED = ("prices", "markets", "forecast", "imbalance", "reference", "co2")
_ONLY_AT_THE_GATE = (
    *("min_power_kw", "battery_eur_kwh", "max_cycles_per_year", "max_hours_per_day", "taper_soc"),
    *("standby_kw", "forgotten_plug_probability", "late_return_probability"),
    *("early_departure_probability", "max_export_kwh_per_year"),
)


@dataclass(frozen=True)
class SystemInputs:
    """All that a system's run needs, read and checked.

    Attributes:
        scenario: The scenario with its days and sizes filled in, and unused keys reset.
        system: The system without cars.
        trading: The pools, if any, with a day-ahead market whose prices are yet to be found.
        zone_shares: For each pool, the share of its cars in each zone.
        placement: Where units, demand and cars are on the network, if there is redispatch.
    """

    scenario: Scenario
    system: System
    trading: Inputs | None
    zone_shares: dict[str, Floats]
    placement: Placement | None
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
        """The strategies whose markets are written to the run folder."""
        own = [strategy.name for strategy in self.scenario.strategies]
        listed = {name for pool in self.scenario.pools for name in pool.strategies}
        names = [name for name in (*BUILT_IN_STRATEGIES, *own) if name in listed]
        return [*names, OPTIMAL] if self.keys.adoption else names or [NO_CARS]


def prepare_system(
    scenario: Scenario, source: ScenarioSource, shared: SharedInputs
) -> SystemInputs:
    """Read and check a scenario's system, pools and network, or raise an `InputError`."""
    files = InputFiles(source)
    _check_keys(scenario, files)
    reader = SystemReader(scenario, files)
    system = reader.system()
    _check_system(scenario, system, files)
    scenario, notes = _without_unused(scenario)
    periods, trading = system.periods, None
    shares = _zone_shares(scenario, system, files, notes)
    if scenario.pools:
        zone = system.zones[int(np.sum(list(shares.values()), axis=0).argmax())]
        minutes = periods.minutes
        market = Market(DAY_AHEAD, True, -12, 0, minutes, minutes, DAY_AHEAD, DAY_AHEAD)
        days = periods.grid.days + scenario.trading.horizon_days
        calendar = Calendar(periods.grid, ((market,),) * days)
        prices = _as_prices(np.zeros(periods.count), periods, calendar, zone_code(zone))
        check_fleets(scenario, system, files)
        trading = prepare_trading(scenario, files, shared, calendar, prices)
        scenario, notes = trading.scenario, [*notes, *trading.notes]
        trading = _with_expected_impact(trading, system, notes)
        check_fleets(scenario, system, files)  # Files may have set the pools' sizes.
    scenario = scenario.model_copy(update={"start": periods.grid.start, "end": periods.grid.end})
    system = reader.with_seasons(system)
    notes, placement = [*reader.notes, *notes], None
    if reader.network and reader.keys.redispatch:
        placement = place(reader.network, system, reader.keys.redispatch, list(shares))
        notes += placement.notes
    read = tuple(files.found)
    return SystemInputs(
        scenario, system, trading, shares, placement, read, tuple(notes), reader.is_synthetic
    )


def zone_weights(system: System) -> Floats:
    """Return each zone's share of the demand, or equal shares if there is no demand."""
    mwh = system.demand_mw.clip(0).sum(axis=1)
    return np.asarray(mwh / mwh.sum() if mwh.any() else np.full(len(mwh), 1 / len(mwh)))


def with_prices(inputs: Inputs, eur_mwh: Floats, periods: Periods) -> Inputs:
    """Return the inputs with these day-ahead prices by period, and a perfect forecast of them."""
    prices = _as_prices(eur_mwh, periods, inputs.calendar, inputs.prices.zone)
    forecast = partial(PerfectForecast, inputs.calendar, prices)
    return replace(inputs, prices=prices, make_forecast=forecast)


def _with_expected_impact(inputs: Inputs, system: System, notes: list[str]) -> Inputs:
    """Let aggregators who set limit prices plan on the merit order's slope, unless one is given.

    A limit cannot move a purchase that drivers need to another hour. Only the plan can.
    """
    scenario, depth = inputs.scenario, inputs.scenario.depth
    if not (scenario.trading.limit_prices and depth.plan_with_impact) or depth.impact_eur_mwh:
        return inputs
    slope = _merit_order_slope(system.plants)
    notes.append(
        f"Aggregators plan as if each GW that they order moved the price by {1000 * slope:,.2f} "
        "€/MWh, the mean slope of the merit order. Set depth.impact_eur_mwh for another slope."
    )
    depth = depth.model_copy(update={"impact_eur_mwh": slope, "volume_mw": {DAY_AHEAD: 1.0}})
    return replace(inputs, scenario=scenario.model_copy(update={"depth": depth}))


def _merit_order_slope(plants: Sequence[Plant]) -> float:
    """Return the €/MWh per MW of the least-squares line through the plants' mean merit order."""
    means = sorted((it.eur_mwh.mean(), it.mw * it.available.mean()) for it in plants)
    eur_mwh, mw = np.reshape(means, (-1, 2)).T
    if not (total_mw := mw.sum()):
        return 0.0
    from_middle_mw = mw.cumsum() - mw / 2 - total_mw / 2
    return float(12 * ((eur_mwh - eur_mwh[0]) * mw) @ from_middle_mw / total_mw**3)


def _as_prices(eur_mwh: Floats, periods: Periods, calendar: Calendar, zone: str) -> Prices:
    by_step = np.full(calendar.horizon_stop, np.nan)
    by_step[: calendar.grid.steps] = 0.0
    by_step[periods.steps] = eur_mwh.repeat(periods.quarters)
    minutes = np.full(len(by_step), periods.minutes)
    origin = np.full(len(by_step), ORIGINS.index("file"))
    return Prices(zone, {DAY_AHEAD: PriceSeries(by_step, minutes, origin)})


def _check_keys(scenario: Scenario, files: InputFiles) -> None:
    keys, defaults = scenario.system, PoolKeys()
    assert keys
    for table in ("homes", "sites"):
        if getattr(scenario, table):
            files.refuse((table, 0), f"a [system] takes only [[pools]], and no [[{table}]].")
    if scenario.prices.file or scenario.prices.source:
        files.refuse(("prices",), "[system] takes the place of [prices]. Keep one of them.")
    if not scenario.pools and (keys.adoption or keys.clearing == "gate"):
        name = "adoption" if keys.adoption else "clearing"
        files.refuse(("system", name), f"system.{name} is about cars. Add a [[pools]].")
    for index, pool in enumerate(scenario.pools):
        if pool.connection_kw and keys.fleet == "daily":
            key, remedy = ("pools", index, "connection_kw"), 'connection_kw or fleet = "daily"'
            files.refuse(key, f"daily profiles share no connection. Leave out {remedy}.")
        if keys.clearing == "gate":
            continue
        cause = 'least-cost dispatch cannot follow {}. Set system.clearing = "gate".'
        for name in _ONLY_AT_THE_GATE:
            if getattr(pool, name) != getattr(defaults, name):
                files.refuse(("pools", index, name), cause.format(name))
        if any(own.name in pool.strategies for own in scenario.strategies):
            files.refuse(("pools", index, "strategies"), cause.format("your own strategy"))


def _check_system(scenario: Scenario, system: System, files: InputFiles) -> None:
    keys, periods = scenario.system, system.periods
    assert keys
    if ties_all_periods(system) and (keys.slice_days or keys.clearing == "gate"):
        name = "slice_days" if keys.slice_days else "clearing"
        cause = f"investment is chosen for the whole run, but system.{name} cuts it into pieces."
        files.refuse(
            ("system", name), f"{cause} Leave out that, or the costs of building and keeping units."
        )
    if keys.clearing == "gate" and periods.steps != slice(0, periods.grid.steps):
        files.refuse(
            ("system", "clearing"),
            "gates trade whole days, from midnight in Central European time, but the demand covers "
            f"{periods.label(0)} to {periods.label(periods.count)}. Set start and end.",
        )


def _without_unused(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """Reset the keys that a system ignores, with a note. Fees are among them, as transfers."""
    assert scenario.system
    defaults, trading = Scenario(), scenario.trading
    at_the_gate = scenario.system.clearing == "gate"
    tables = _UNUSED if at_the_gate else (*_UNUSED, "fees", "depth")
    reset: dict[str, Any] = {name: getattr(defaults, name) for name in tables}
    unused = [f"[{name}]" for name in tables if getattr(scenario, name) != reset[name]]
    names = ["calendar"] if trading.markets == [DAY_AHEAD] else ["calendar", "markets"]
    names += ["gate_minutes", "lead_minutes", "retrade"]
    names += [] if at_the_gate else ["horizon_days", "engine", "lot_mw", "min_spread_eur_mwh"]
    names += [] if at_the_gate else ["limit_prices", "end_value"]
    ignored = {name: getattr(defaults.trading, name) for name in names}
    unused += [f"trading.{name}" for name in names if getattr(trading, name) != ignored[name]]
    if at_the_gate and scenario.system.model_fields_set & {"fleet", "profiles"}:
        unused.append("system.fleet (agents trade for discrete cars)")
    if scenario.output.plans:
        unused.append("output.plans")
    reset["output"] = scenario.output.model_copy(update={"plans": False})
    reset["trading"] = trading.model_copy(update=ignored)
    notes = [f"This system run does not use: {', '.join(unused)}."] if unused else []
    return scenario.model_copy(update=reset), notes


def _zone_shares(
    scenario: Scenario, system: System, files: InputFiles, notes: list[str]
) -> dict[str, Floats]:
    assert scenario.system
    by_demand, key = zone_weights(system), ("system", "pool_zones")
    shares = {pool.name: by_demand for pool in scenario.pools}
    for pool, name in scenario.system.pool_zones.items():
        if pool not in shares:
            hint = suggest(pool, shares) if shares else "The scenario has none."
            files.refuse(key, f'there is no pool "{pool[:80]}". {hint}')
        if (zone := Zones(system.zones).find(name)) is None:
            files.refuse(key, f'there is no zone "{name[:80]}". {suggest(name, system.zones)}')
        shares[pool] = np.eye(len(system.zones))[zone]
    if spread := [pool for pool, share in shares.items() if share.max() < 1]:
        notes.append(
            f"The cars of {', '.join(spread)} are spread over the zones in proportion to their "
            "demand: see system.pool_zones."
        )
    return shares
