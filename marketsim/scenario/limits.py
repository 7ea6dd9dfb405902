"""Limits on a run's size, at which memory nears 10 GB. `docs/reference/limits.md` has the
figures."""

from collections.abc import Sequence

from marketsim.scenario.premises import HomeKeys
from marketsim.scenario.reader import ScenarioSource
from marketsim.scenario.scenario import Scenario
from price_data.errors import InputError
from price_data.time_units import MOST_DAYS

_MOST_CARS = 100_000
_MOST_CAR_DAYS = 75_000_000
_MOST_POOL_DAYS = 1_000_000
_MOST_CAR_DAYS_IN_ONE_PROBLEM = 80_000
_ADVICE = "Lower size, and set represents to the number of real cars"


def check_days(days: int, place: str) -> None:
    if days > MOST_DAYS:
        raise InputError(
            f"{place}: the period has {days:,} days, and the limit is {MOST_DAYS:,}. "
            "Set start and end closer together."
        )


def check_car_days(cars: int, days: int, place: str, fewer: str = _ADVICE) -> None:
    if cars * days > _MOST_CAR_DAYS:
        raise InputError(
            f"{place}: {cars:,} cars for {days:,} days are too many, since the limit is "
            f"{_MOST_CAR_DAYS:,} cars × days. {fewer}, or take a shorter period."
        )


def check_fleets(
    scenario: Scenario, source: ScenarioSource, days: int, known_sizes: Sequence[int]
) -> None:
    """Refuse a run too large for memory. `known_sizes` are those of the fleets read so far."""
    fleets = scenario.fleets
    if len(fleets) * days > _MOST_POOL_DAYS:
        raise InputError(
            f"{source.place(('end',))}: {len(fleets):,} pools, homes and sites for {days:,} days "
            f"are too many, since the limit is {_MOST_POOL_DAYS:,} of them × days. Split them "
            "into several runs, or take a shorter period."
        )
    sizes = [*known_sizes, *(keys.size or 1 for keys in fleets[len(known_sizes) :])]

    def place(index: int) -> str:
        return source.place(scenario.fleet_key(index, "size"))

    cars, largest = sum(sizes), place(sizes.index(max(sizes)))
    if cars > _MOST_CARS:
        raise InputError(
            f"{largest}: the run has {cars:,} cars, and the limit is {_MOST_CARS:,}. {_ADVICE}."
        )
    check_car_days(cars, days, largest)
    for index, (keys, size) in enumerate(zip(fleets, sizes, strict=True)):
        is_one_problem = isinstance(keys, HomeKeys) and keys.foresight == "full"
        if is_one_problem and size * days > _MOST_CAR_DAYS_IN_ONE_PROBLEM:
            raise InputError(
                f"{place(index)}: {size:,} cars for {days:,} days are too many to plan as one "
                f"problem, since the limit is {_MOST_CAR_DAYS_IN_ONE_PROBLEM:,} cars × days. "
                'Set foresight = "rolling", or take fewer.'
            )
