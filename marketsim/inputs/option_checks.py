"""Check the keys that refer to one another, or to the cars and markets of a run."""

from collections.abc import Iterator, Sequence
from typing import NoReturn

from agents.pool import Pool
from marketsim.inputs.files import InputFiles
from marketsim.inputs.plugins import Plugin, find_plugin
from marketsim.keys.depth import MEAN_VOLUMES_MW
from marketsim.keys.errors import Key
from marketsim.keys.pools import BUILT_IN_STRATEGIES
from marketsim.keys.premises import BATTERY_STRATEGIES
from marketsim.keys.scenario import Scenario
from marketsim.premises.checks import premises_faults, premises_notes, strategies_for
from price_data.errors import InputError, suggest
from price_data.market_rules import market_names
from price_data.timegrid import STEP_HOURS


def own_strategies_of(scenario: Scenario, files: InputFiles) -> dict[str, Plugin]:
    """Those that a pool lists."""
    known, plugins = list(BUILT_IN_STRATEGIES), {}
    for index, keys in enumerate(scenario.strategies):
        if keys.name in (*known, *BATTERY_STRATEGIES):
            _refuse(files, ("strategies", index), f'two strategies are called "{keys.name}".')
        known.append(keys.name)
        if any(keys.name in pool.strategies for pool in scenario.pools):
            key: Key = ("strategies", index, "python")
            plugins[keys.name] = find_plugin(files, key, keys.python, "plan", keys.options)
    for index, pool in enumerate(scenario.fleets):
        usable = strategies_for(pool, known)
        for word in ("strategies", "standby_strategies"):
            key = scenario.fleet_key(index, word)
            for name in (name for name in getattr(pool, word) or () if name not in usable):
                hint = suggest(name, usable)
                if name in BATTERY_STRATEGIES:
                    hint = "That needs a site with a battery. A home always uses its own."
                elif name in known:
                    hint = "Strategies of your own work only in [[pools]]."
                _refuse(files, key, f'{key[0]}.{word} cannot be "{name[:80]}". {hint}')
    return plugins


def check_depth(scenario: Scenario, files: InputFiles) -> None:
    depth, known = scenario.depth, market_names(scenario.own_rules)
    for word in ("spread_eur_mwh", "volume_mw"):
        table = getattr(depth, word)
        for name in set(table if isinstance(table, dict) else ()) - set(known):
            cause = f'depth.{word} has no market "{name[:80]}". {suggest(name, known)}'
            _refuse(files, ("depth", word), cause)
    for name in scenario.trading.markets or ():
        if depth.impact_eur_mwh and name not in MEAN_VOLUMES_MW | depth.volume_mw:
            cause = f"price impact needs the volume of {name}. Set depth.volume_mw.{name}."
            _refuse(files, ("depth", "impact_eur_mwh"), cause)


def check_pools(scenario: Scenario, pools: Sequence[Pool], files: InputFiles) -> None:
    for key, cause in premises_faults(scenario, pools):
        _refuse(files, key, cause)
    for index, (pool, keys) in enumerate(zip(pools, scenario.fleets, strict=True)):
        weakest_kw = float(pool.cars.charge_kw.min())
        if keys.min_power_kw > min(weakest_kw, keys.connection_kw or weakest_kw):
            cause = f"min_power_kw = {keys.min_power_kw:g} is above what a car can charge with."
            _refuse(files, scenario.fleet_key(index, "min_power_kw"), cause)
        if keys.standby_kw > weakest_kw / 8:
            cause = f"standby_kw = {keys.standby_kw:g} is above an eighth of a car's power."
            _refuse(files, scenario.fleet_key(index, "standby_kw"), f"{cause} Is it in watts?")


def option_notes(scenario: Scenario, pools: Sequence[Pool], has_continuous: bool) -> Iterator[str]:
    """On keys that will not do what their user may expect."""
    depth, lot_kw = scenario.depth, 1000 * scenario.trading.lot_mw
    for keys in scenario.strategies:
        if not any(keys.name in pool.strategies for pool in scenario.fleets):
            yield f'No pool lists the strategy "{keys.name}", so it is not run.'
    if not isinstance(depth.spread_eur_mwh, dict) and depth.spread_eur_mwh and not has_continuous:
        yield "The bid-ask spread has no effect, since all markets are auctions."
    borrowed = [name for name in scenario.trading.markets or () if name not in depth.volume_mw]
    if depth.impact_eur_mwh and borrowed and scenario.prices.zone not in ("DE_LU", "DE_AT_LU"):
        yield f"Price impact takes Germany's volumes of 2019 for {', '.join(borrowed)}."
    yield from premises_notes(scenario, pools)
    for pool in pools:
        battery, weakest_kw = pool.battery, float(pool.cars.charge_kw.min())
        if battery.taper_soc < 1 and battery.min_power_kw > battery.taper_end_share * weakest_kw:
            faded = (1 - battery.min_power_kw / weakest_kw) / (1 - battery.taper_end_share)
            soc = battery.taper_soc + faded * (1 - battery.taper_soc)
            if soc < pool.wishes.max_soc:
                yield (
                    f'Managed cars of pool "{pool.name}" may stop charging near {100 * soc:.1f} %, '
                    "where the taper leaves less than min_power_kw."
                )
        kw = min(float(pool.weights @ pool.cars.charge_kw), pool.limit_kwh / STEP_HOURS)
        if kw < 3 * lot_kw:
            yield (
                f'Pool "{pool.name}" has {kw:g} kW, which is little for lots of {lot_kw:g} kW, so '
                "much of its energy will be imbalance. See pools.represents."
            )


def _refuse(files: InputFiles, key: Key, cause: str) -> NoReturn:
    raise InputError(f"{files.source.place(key)}: {cause}")
