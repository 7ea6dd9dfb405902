"""The table of rainflow counts."""

from collections.abc import Iterable

import polars as pl

from agents.aggregator import Aggregator
from agents.rainflow import DEPTHS
from marketsim.inputs.preparation import Inputs
from marketsim.schemas.trading import SCHEMAS, conform


def cycle_table(inputs: Inputs, aggregators: Iterable[Aggregator]) -> pl.DataFrame:
    """Per car and year. A cycle uses 1 ÷ the cycle life at its depth of the battery's life."""
    by_key = {(each.pool.name, each.strategy): each.fleet for each in aggregators}
    frames = [pl.DataFrame(schema=SCHEMAS["cycles"])]
    for keys in inputs.scenario.fleets:
        for strategy in keys.strategies:
            fleet = by_key[keys.name, strategy]
            if fleet.rainflow:
                car_years = fleet.pool.weights.sum() * inputs.calendar.grid.years
                cycles, damage = fleet.rainflow.counts() / car_years
                columns = {
                    "cycles_per_year": cycles,
                    "life_used_per_year": damage / keys.cycle_life,
                }
                named = {"pool": keys.name, "strategy": strategy, "depth": DEPTHS, **columns}
                frames.append(conform(pl.DataFrame(named), "cycles"))
    return pl.concat(frames)
