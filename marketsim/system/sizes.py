"""Refuse at once what would run out of memory, or take days."""

from marketsim.scenario.reader import ScenarioSource
from marketsim.scenario.scenario import Scenario
from marketsim.system.dispatch import SLICE_DAYS, is_one_piece
from marketsim.system.parts import Periods, System
from price_data.errors import InputError

MOST_CELLS = 200_000_000
"""Of one table in memory, which then takes 1.6 GB."""
_MOST_BATTERY_PERIODS = 20_000_000
_MOST_BATTERY_PERIODS_AT_ONCE = 1_000_000


def check_series(place: object, count: int, what: str, periods: Periods) -> None:
    """A run holds several series for each plant, storage, zone, bus and line."""
    if count * periods.count > MOST_CELLS // 4:
        raise InputError(
            f"{place}: {count:,} {what} over {periods.count:,} periods are too many to hold. "
            "Run a shorter time, with start and end."
        )


def check_fleets(scenario: Scenario, system: System, source: ScenarioSource) -> None:
    """Only pools whose size is known count."""
    keys, periods = scenario.system, system.periods
    assert keys
    if keys.clearing == "gate":
        return
    for index, pool in enumerate(scenario.pools):
        cars, place = pool.size or 0, source.place(("pools", index, "size"))
        # These look at all cars at once, and a connection keeps many tables of them.
        tables = 10 if pool.connection_kw else keys.fleet in ("clusters", "daily")
        if tables * cars * periods.count * periods.quarters > MOST_CELLS:
            raise InputError(
                f"{place}: the trips of {cars:,} cars over {periods.grid.days:,} days are too "
                "many to hold. Take fewer, and set represents to the real number."
            )
        batteries = {"aggregate": 1, "discrete": cars}.get(keys.fleet, keys.most_profiles)
        batteries = min(batteries, cars) if keys.fleet == "clusters" else batteries
        at_once = min(2 * (keys.slice_days or SLICE_DAYS) * periods.per_day, periods.count)
        if is_one_piece(system) or pool.connection_kw:
            at_once = periods.count
        if batteries > min(
            _MOST_BATTERY_PERIODS / periods.count, _MOST_BATTERY_PERIODS_AT_ONCE / at_once
        ):
            raise InputError(
                f"{place}: {batteries:,} batteries over {periods.count:,} periods are too many to "
                'dispatch. Take fewer cars or profiles, fewer days, or fleet = "aggregate".'
            )
