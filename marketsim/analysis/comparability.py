"""What keeps a sweep's cases from being compared: missing fees, and drivers who leave short."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from marketsim.stored.info import read_info
from price_data.fee_presets import families, place_of

WITHHELD = "withheld"
"""The column of a sweep's summary that says why a row has no figures. It is empty for most."""
SHORT_PERCENT = (100 * pl.col("short_departures") / pl.col("departures")).fill_nan(None)
MANY_SHORT_PERCENT = 5
"""Above this, a case is marked. Brief stops alone leave small cars short 1 to 3 % of the time."""


class WithheldWarning(UserWarning):
    """Some figures of a sweep would be wrong, and are NaN."""


def withhold(
    table: pl.DataFrame, cases: pl.DataFrame, keys: Sequence[str], folder: Path
) -> pl.DataFrame:
    """Replace the figures of each pool that ran without its fees, and say so under `WITHHELD`.

    They become NaN and not None, so that a program which adds or prints them keeps running.

    Args:
        table: The sweep's summary or bill.
        cases: Its table of cases.
        keys: The varied keys, whose columns are no figures.
        folder: The sweep's folder.
    """
    reasons = []
    lacking = cases.filter(pl.col("fee_preset").is_in(families()))
    for case, run, zone, family in lacking.select("case", "folder", "zone", "fee_preset").rows():
        scenario = read_info(folder / run)["scenario"]
        fleets = [*scenario["pools"], *scenario.get("homes", []), *scenario.get("sites", [])]
        reason = f'{place_of(zone)} has no "{family}" fee preset, so its fees are missing'
        # A fixed price is the whole price, so such a home or site lacks nothing.
        reasons += [(case, it["name"], reason) for it in fleets if it.get("buy_eur_mwh") is None]
    schema = dict.fromkeys(["case", "pool", WITHHELD], pl.String)
    table = table.drop(WITHHELD, strict=False).join(
        pl.DataFrame(reasons, schema, orient="row"), ["case", "pool"], "left", maintain_order="left"
    )
    figures = pl.col(pl.Float64).exclude("weight", *keys)
    is_known = pl.col(WITHHELD).is_null()
    return table.with_columns(pl.when(is_known).then(figures).otherwise(figures * float("nan")))


def withheld_caveats(summary: pl.DataFrame) -> list[str]:
    reasons = summary[WITHHELD].drop_nulls().unique(maintain_order=True)
    if reasons.is_empty():
        return []
    count = summary.drop_nulls(WITHHELD)["case"].n_unique()
    which = "1 case" if count == 1 else f"{count} cases"
    return [
        f"The figures of {which} are withheld: {'; '.join(reasons)}. Give such a case its own "
        "fees.components, and no fees.preset."
    ]
