"""Which aggregators a run has, and whose orders meet in a market."""

from dataclasses import replace

from agents.aggregator import Role
from agents.itineraries import Diary
from agents.pool import Strategy
from agents.strategies import BUILT_IN
from marketsim.inputs.own_strategies import own_method
from marketsim.inputs.preparation import Inputs
from marketsim.keys.premises import BATTERY_STRATEGIES


def roles_of(inputs: Inputs) -> list[Role]:
    """The easiest to plan come first."""
    scenario, roles = inputs.scenario, []
    # One column more shows whether a car leaves as the horizon ends.
    columns = inputs.calendar.longest_view_steps + 1
    diaries = [Diary(pool.itineraries, pool.surprises, columns) for pool in inputs.pools]
    methods = {method.name: method for method in BUILT_IN}
    for name, cars in BATTERY_STRATEGIES.items():
        if any(name in site.strategies for site in scenario.sites):
            methods[name] = replace(methods[cars], name=name)
    names = [*methods, *inputs.own_strategies]
    for name in names:
        for index, (pool, keys) in enumerate(zip(inputs.pools, scenario.fleets, strict=True)):
            if keys.strategy_beside(name) != name:
                continue
            method = methods.get(name) or own_method(inputs, name)
            worlds = tuple(world for world in names if keys.strategy_beside(world) == name)
            roles.append(
                Role(pool, diaries[index], method, worlds, _impact_share(inputs, index, name))
            )
    return roles


def _impact_share(inputs: Inputs, index: int, strategy: str) -> float:
    """Rivals are expected to order alike, in proportion to their power.

    One more MWh then costs the impact of the pool's own order twice and of its rivals' once, as
    among Cournot competitors.
    """
    depth = inputs.scenario.depth
    if not (depth.impact_eur_mwh and depth.plan_with_impact):
        return 0.0
    kw = [float(pool.weights @ pool.cars.charge_kw) for pool in inputs.pools]
    rivals_kw = sum(
        kw[other]
        for other, keys in enumerate(inputs.scenario.fleets)
        if other != index and keys.strategy_beside(strategy) != Strategy.UNMANAGED
    )
    return 1 + rivals_kw / kw[index] / 2
