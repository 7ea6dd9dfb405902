"""Whether a bidirectional charger pays (Kern's dissertation, equations 2-11 and 2-12)."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from pydantic import ValidationError

from marketsim.runs.measures import GAIN
from marketsim.runs.results import Results, scenario_of
from marketsim.scenario.messages import explain
from marketsim.scenario.scenario import InvestmentKeys
from price_data.arrays import Floats
from price_data.errors import InputError


def present_values(gain_eur: float, keys: InvestmentKeys) -> Floats:
    """The net present value at the start, and after each year. The first year is not discounted.

    The gain stays the same in money, and is discounted. Yearly costs are in today's money already.
    """
    flows = gain_eur * _discount_factors(keys) - keys.fixed_eur_per_year
    return np.asarray(np.cumsum([-keys.cost_eur, *flows]))


def payback_years(values: Floats) -> float | None:
    """When the net present value reaches 0, if it ends the lifetime there or above."""
    if values[-1] < 0:
        return None
    year = int(np.argmax(values[1:] >= 0))
    return year + (float(values[year] / (values[year] - values[year + 1])) if values[year] else 0.0)


def break_even_gain(keys: InvestmentKeys) -> float:
    """The yearly gain at which the net present value is 0."""
    return (keys.cost_eur + keys.years * keys.fixed_eur_per_year) / float(
        _discount_factors(keys).sum()
    )


def investment_of(results: Results, changes: Mapping[str, float | None]) -> InvestmentKeys:
    given = {key: value for key, value in changes.items() if value is not None}
    try:
        return InvestmentKeys.model_validate(scenario_of(results).investment.model_dump() | given)
    except ValidationError as error:
        raise InputError(explain(error)[1]) from None


def appraise_pools(results: Results, keys: InvestmentKeys) -> pl.DataFrame:
    """A row for each pool that discharges, per car."""
    rows = results.summary.filter(strategy="bidirectional")
    values = [present_values(gain, keys) for gain in rows[GAIN]]
    return rows.select(
        "pool",
        GAIN,
        pl.lit(break_even_gain(keys)).alias("break_even_gain_eur"),
        pl.Series("npv_eur", [each[-1] for each in values], pl.Float64),
        pl.Series("payback_years", list(map(payback_years, values)), pl.Float64),
        "extrapolated",
        "synthetic_inputs",
    )


def _discount_factors(keys: InvestmentKeys) -> Floats:
    return np.asarray((1 + keys.interest) ** -np.arange(keys.years, dtype=float))
