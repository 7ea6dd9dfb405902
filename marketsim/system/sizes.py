"""Refuse systems and fleets that would run out of memory, or take days to dispatch."""

from marketsim.inputs.files import InputFiles
from marketsim.scenario.scenario import Scenario
from marketsim.system.dispatch import SLICE_DAYS, ties_all_periods
from marketsim.system.parts import Periods, System
from price_data.errors import InputError

MOST_CELLS = 200_000_000
"""One table of this many cells takes 1.6 GB of memory."""
_MOST_BATTERY_PERIODS = 20_000_000
_MOST_BATTERY_PERIODS_AT_ONCE = 1_000_000


def check_series(place: object, count: int, what: str, periods: Periods) -> None:
    """Refuse too many plants, zones, buses or the like, for each of which a run holds series."""
    if count * periods.count > MOST_CELLS // 4:
        raise InputError(
            f"{place}: {count:,} {what} over {periods.count:,} periods are too many to hold. "
            "Run a shorter time, with start and end."
        )


def check_fleets(scenario: Scenario, system: System, files: InputFiles) -> None:
    """Refuse pools with too many trips or batteries. A pool whose size is not known yet passes."""
    keys, periods = scenario.system, system.periods
    assert keys
    if keys.clearing == "gate":
        return
    for index, pool in enumerate(scenario.pools):
        cars, place = pool.size or 0, files.source.place(("pools", index, "size"))
        # Clustering holds all cars' trips at once, and a connection needs many such tables.
        tables = 10 if pool.connection_kw else int(keys.fleet in ("clusters", "daily"))
        if tables * cars * periods.count * periods.quarters > MOST_CELLS:
            raise InputError(
                f"{place}: the trips of {cars:,} cars over {periods.grid.days:,} days are too "
                "many to hold. Take fewer, and set represents to the real number."
            )
        batteries = {"aggregate": 1, "discrete": cars}.get(keys.fleet, keys.most_profiles)
        batteries = min(batteries, cars) if keys.fleet == "clusters" else batteries
        at_once = min(2 * (keys.slice_days or SLICE_DAYS) * periods.per_day, periods.count)
        if ties_all_periods(system) or pool.connection_kw:
            at_once = periods.count
        most = min(_MOST_BATTERY_PERIODS / periods.count, _MOST_BATTERY_PERIODS_AT_ONCE / at_once)
        if batteries > most:
            raise InputError(
                f"{place}: {batteries:,} batteries over {periods.count:,} periods are too many to "
                'dispatch. Take fewer cars or profiles, fewer days, or fleet = "aggregate".'
            )
