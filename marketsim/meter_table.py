"""What the meters of homes and sites read, step by step and in sum."""

from collections.abc import Iterable

import polars as pl

from agents.aggregator import Aggregator
from marketsim.inputs import Inputs
from marketsim.tables import SCHEMAS


def meter_table(inputs: Inputs, aggregators: Iterable[Aggregator]) -> pl.DataFrame:
    return pl.DataFrame(schema=SCHEMAS["meters"])
