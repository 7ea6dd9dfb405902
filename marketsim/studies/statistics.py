"""What a sweep's seeds and price years tell: means with 95 % intervals, and P50 and P90.

The runs of a case differ only in their seed, and are independent of each other. So the interval of
their mean is Student's, whatever ties the cars within a run together.
"""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from marketsim.runs.measures import ERRORS, GAIN, REVENUE
from marketsim.runs.sampling import margin_of_error
from marketsim.runs.schemas import KEYS
from marketsim.studies.appraisal import JOINT_LABELS, LABELS

SEED = "seed"
PERIOD_KEYS = ("prices.file", "prices.source", "start", "end")
"""The scenario keys that choose a case's price period."""
_SEED_IN_NAME = rf", {SEED}=\d+$"


def name_with_seed(case: str, seed: int) -> str:
    return f"{case}, {SEED}={seed}"


def name_without_seed(run: str) -> str:
    return re.sub(_SEED_IN_NAME, "", run)


def without_seeds(table: pl.DataFrame) -> pl.DataFrame:
    """Return a table of a sweep with seeds, in which the runs of a case share its name."""
    return table.with_columns(pl.col("case").str.replace(_SEED_IN_NAME, "")).drop(SEED)


def one_row_per_case(cases: pl.DataFrame) -> pl.DataFrame:
    """Return the table `cases` of a sweep with seeds, with each case's first run that succeeded."""
    has_run = pl.col("folder").is_not_null()
    kept = without_seeds(cases).filter(has_run | ~has_run.any().over("case"))
    return kept.unique("case", keep="first", maintain_order=True)


def means_over_seeds(runs: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """Return a sweep's summary with a row for each case, pool and strategy, and not for each seed.

    Figures are means over the seeds, and the errors are those of these means.

    Args:
        runs: The summary of a sweep with seeds.
        keys: Its varied keys, without the seed.
    """
    runs = without_seeds(runs)
    ids, measures = ["case", *KEYS], _measures(runs, keys)
    errors = {name: pl.col(measure) for measure, name in ERRORS.items()}
    others = pl.exclude(*ids, *measures, *errors).first()
    means = runs.group_by(ids, maintain_order=True).agg(others, pl.mean(*measures), **errors)
    return means.with_columns(_margins(means[name]) for name in errors)


def statistics_table(runs: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """Return each measure's mean over the seeds and its 95 % interval, which needs two of them.

    Args:
        runs: A sweep's summary, in which the runs of a case share its name.
        keys: Its varied keys, without a seed that only repeats cases.
    """
    ids = ["case", *keys, *KEYS]
    values = runs.unpivot(_measures(runs, keys), index=[*ids, *LABELS], variable_name="measure")
    table = (
        values.drop_nulls("value")
        .group_by(*ids, "measure", maintain_order=True)
        .agg("value", pl.first(*LABELS), mean=pl.mean("value"), seeds=pl.len().cast(pl.Int64))
    )
    margin = _margins(table["value"])
    low, high = pl.col("mean") - margin, pl.col("mean") + margin
    table = table.with_columns(low=low, high=high)
    return table.select(*ids, "measure", "mean", "low", "high", "seeds", *LABELS)


def exceedance_table(runs: pl.DataFrame, cases: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """Return P50 and P90 of saving and gain, for cases that differ only in price period and seed.

    P90 is the low side: nine in ten runs reach it. A single period gives no row, since the seeds
    alone show only how few cars were simulated.

    Args:
        runs: A sweep's summary, with a row for each seed.
        cases: Its table of cases.
        keys: Its varied keys.
    """
    others = [key for key in keys if key not in (*PERIOD_KEYS, "prices.zone", SEED)]
    sources = [key for key in keys if key.startswith("prices.") and key in PERIOD_KEYS]
    done = cases.drop_nulls("folder").with_columns(
        period=pl.struct("first_day", "last_day", *sources)
    )
    # A file with one value for each period, such as its reserve prices, belongs to that period.
    periods = done["period"].n_unique()
    files = (key for key in others if key.endswith((".file", ".activation")))
    of_periods = [key for key in files if done.n_unique(["period", key]) == periods]
    others = [key for key in others if key not in of_periods]
    ids, facts = [*others, "zone", *KEYS], done.select("case", "zone", "period")
    values = (
        runs.filter(pl.col("strategy") != "unmanaged")
        .join(facts, "case", maintain_order="left")
        .unpivot([REVENUE, GAIN], index=[*ids, "period", *LABELS], variable_name="measure")
    )
    table = (
        values.group_by(*ids, "measure", maintain_order=True)
        .agg(
            "value",
            *JOINT_LABELS,
            periods=pl.n_unique("period").cast(pl.Int64),
            runs=pl.len().cast(pl.Int64),
        )
        .filter(pl.col("periods") > 1)
    )
    levels = (
        pl.Series(name, [_quantile(each, share) for each in table["value"]], pl.Float64)
        for name, share in (("p50", 0.5), ("p90", 0.1))
    )
    columns = "measure", "p50", "p90", "periods", "runs", *LABELS
    return table.with_columns(levels).select(*ids, *columns)


def _quantile(values: pl.Series, share: float) -> float:
    """Return a quantile of the runs themselves. Interpolation would invent years between them."""
    return float(np.quantile(values.to_numpy(), share, method="averaged_inverted_cdf"))


def _measures(runs: pl.DataFrame, keys: Sequence[str]) -> list[str]:
    return runs.select(pl.col(pl.Float64).exclude(*keys, *ERRORS.values())).columns


def _margins(samples: pl.Series) -> pl.Series:
    """Return the margin of error of each list's mean."""
    margins = [margin_of_error(np.array(values)) for values in samples.to_list()]
    return pl.Series(samples.name, margins, pl.Float64)
