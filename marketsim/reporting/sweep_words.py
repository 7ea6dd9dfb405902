"""How a sweep's keys, values and cases are put in words."""

from collections.abc import Sequence
from pathlib import PureWindowsPath
from typing import Any

import polars as pl

from marketsim.analysis.measures import GAIN, REVENUE
from marketsim.reporting.wording import Table, whole
from marketsim.sweeps.cases import shown

_KEYS = {
    "fees.purchase_eur_mwh": "Purchase fee, €/MWh",
    "fees.trading_eur_mwh": "Trading fee, €/MWh",
    "trading.min_spread_eur_mwh": "Minimum spread, €/MWh",
    "trading.horizon_days": "Horizon, days",
    "trading.markets": "Markets",
    "prices.zone": "Zone",
    "prices.file": "Prices",
}


def key_title(key: str) -> str:
    return _KEYS.get(key, key.removeprefix("pools."))


def value_text(key: str, value: Any) -> str:
    """Of a path, only the file's name, since a report is handed on."""
    if value is None:
        return "not set"
    is_path = key.endswith(("file", "mobility", "places", "vehicle"))
    return PureWindowsPath(value).name if is_path and isinstance(value, str) else shown(value)


def setting_text(row: dict[str, Any], keys: Sequence[str]) -> str:
    return "; ".join(f"{key_title(key)} = {value_text(key, row[key])}" for key in keys)


def case_labels(cases: pl.DataFrame, keys: Sequence[str]) -> dict[str, str]:
    """A listed case keeps its name. Of a grid's, the values are enough."""
    labels = {}
    for row in cases.iter_rows(named=True):
        label = row["case"]
        for key in keys:
            label = label.replace(f"{key}={shown(row[key])}", _short(key, row[key], len(keys)))
        labels[row["case"]] = label
    return labels if len(set(labels.values())) == len(labels) else {it: it for it in labels}


def _short(key: str, value: Any, count: int) -> str:
    is_plain = isinstance(value, str) or count == 1
    text = value_text(key, value)
    return text if is_plain else f"{key.rpartition('.')[2].removesuffix('_eur_mwh')} {text}"


def results_table(summary: pl.DataFrame, cases: pl.DataFrame, keys: Sequence[str]) -> Table:
    """The managed strategies, per car and year."""
    managed = summary.filter(pl.col("strategy") != "unmanaged")
    labels = case_labels(cases, keys)
    rows = (managed if managed.height else summary).select(
        "case",
        "pool",
        "strategy",
        REVENUE,
        GAIN,
        "full_cycles_per_year",
        "operating_hours_per_year",
    )
    first = key_title(keys[0]) if len(keys) == 1 else "Case"
    headings = (first, "Pool", "Strategy", "Revenue €", "Gain over smart €", "Full cycles", "Hours")
    return headings, [
        [labels[case], pool, strategy, *map(whole, figures)]
        for case, pool, strategy, *figures in rows.rows()
    ]
