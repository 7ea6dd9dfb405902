"""Appraise a bidirectional charger as an investment (Kern's dissertation, eq. 2-11 and 2-12)."""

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


def investment_of(results: Results, changes: Mapping[str, float | None]) -> InvestmentKeys:
    """Return a run's `[investment]` keys, overridden by each change that is not None."""
    given = {key: value for key, value in changes.items() if value is not None}
    try:
        return InvestmentKeys.model_validate(scenario_of(results).investment.model_dump() | given)
    except ValidationError as error:
        raise InputError(explain(error)[1]) from None


def appraise_pools(results: Results, keys: InvestmentKeys) -> pl.DataFrame:
    """Return net present value and payback per car, with a row for each pool that discharges."""
    rows = results.summary.filter(strategy="bidirectional")
    values = [_present_values(gain, keys) for gain in rows[GAIN]]
    return rows.select(
        "pool",
        GAIN,
        pl.lit(break_even_gain(keys)).alias("break_even_gain_eur"),
        pl.Series("npv_eur", [by_year[-1] for by_year in values], pl.Float64),
        pl.Series("payback_years", list(map(_payback_years, values)), pl.Float64),
        "extrapolated",
        "synthetic_inputs",
    )


def break_even_gain(keys: InvestmentKeys) -> float:
    """Return the gain in € per car and year at which the net present value is 0."""
    cost_eur = keys.cost_eur + keys.years * keys.fixed_eur_per_year
    return cost_eur / float(_discount_factors(keys).sum())


def _present_values(gain_eur: float, keys: InvestmentKeys) -> Floats:
    """Return the net present value in € at the start and after each year, for a yearly gain.

    The gain is constant in nominal terms, and is discounted from the second year on. Yearly costs
    are in today's money already.
    """
    flows = gain_eur * _discount_factors(keys) - keys.fixed_eur_per_year
    return np.asarray(np.cumsum([-keys.cost_eur, *flows]))


def _payback_years(values: Floats) -> float | None:
    """Return when the net present value first reaches 0, or None if it ends below 0."""
    if values[-1] < 0:
        return None
    year = int(np.argmax(values[1:] >= 0))
    return year + (float(values[year] / (values[year] - values[year + 1])) if values[year] else 0.0)


def _discount_factors(keys: InvestmentKeys) -> Floats:
    return np.asarray((1 + keys.interest) ** -np.arange(keys.years, dtype=float))
