"""How a sweep's keys, values and cases are put in words."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from marketsim.analysis.measures import GAIN, REVENUE, SAVING
from marketsim.analysis.short_paths import is_path_key, short_values
from marketsim.reporting.wording import Table, whole
from marketsim.sweeps.cases import shown
from marketsim.sweeps.results import Sweep

_KEYS = {
    "fees.purchase_eur_mwh": "Purchase fee, €/MWh",
    "fees.trading_eur_mwh": "Trading fee, €/MWh",
    "fees.preset": "Fee preset",
    "fees.vat": "VAT, as a share",
    "fees.aggregator_share": "Aggregator's share",
    "trading.min_spread_eur_mwh": "Minimum spread, €/MWh",
    "trading.horizon_days": "Horizon, days",
    "trading.end_value_eur_mwh": "End value, €/MWh",
    "pools.departure_soc": "Charge on leaving, share of capacity",
    "pools.safety_soc": "Safety charge, share of capacity",
    "pools.plug_in_probability": "Plug-in probability",
    "pools.size": "Cars in each pool",
    "homes.solar_kwp": "Solar, kWp",
    "homes.buy_eur_mwh": "Price of import, €/MWh",
    "homes.feed_in_eur_mwh": "Price of export, €/MWh",
    "sites.peak_eur_kw": "Peak charge, €/kW",
    "sites.connection_kw": "Connection, kW",
    "trading.markets": "Markets",
    "prices.zone": "Zone",
    "prices.file": "Prices",
}
_OF_METERS = {"self_consumption": "Self-consumption %", "peak_kw": "Peak kW"}


def key_title(key: str) -> str:
    if found := re.fullmatch(r"fees\.components\.(.+)\.eur_(?:mwh|per_year)", key):
        return f"Fee {found[1]}, {fee_unit(key)}"
    return _KEYS.get(key, key.removeprefix("pools."))


def fee_unit(key: str) -> str:
    if key.endswith("eur_per_year"):
        return "€ a year"
    return "€/MWh" if key.endswith("eur_mwh") else "share"


def value_text(value: Any) -> str:
    return "not set" if value is None else shown(value)


@dataclass(frozen=True)
class Shown:
    """A sweep's tables, with short names in place of paths."""

    keys: list[str]
    summary: pl.DataFrame
    cases: pl.DataFrame
    ranking: pl.DataFrame
    labels: dict[str, str]
    """For each case. A listed one keeps its name, and of a grid's the values are enough."""

    @classmethod
    def of(cls, sweep: Sweep) -> "Shown":
        keys, cases = sweep.info["varied"], sweep.cases
        paths = [key for key in keys if is_path_key(key) and cases.schema[key] == pl.String]
        names = {key: short_values(cases[key].drop_nulls()) for key in paths}
        labels, whole_labels = {}, {}
        for row in cases.iter_rows(named=True):
            label = whole_label = row["case"]
            for key in keys:
                value, said = names.get(key, {}).get(row[key], row[key]), f"{key}={shown(row[key])}"
                label = label.replace(said, _short(key, value, len(keys)))
                whole_label = whole_label.replace(said, f"{key}={value_text(value)}")
            labels[row["case"]], whole_labels[row["case"]] = label, whole_label
        frames = [
            frame.with_columns(pl.col(key).replace(names[key]) for key in paths if key in frame)
            for frame in (sweep.summary, cases, sweep.ranking)
        ]
        are_distinct = len(set(labels.values())) == len(labels)
        return cls(keys, frames[0], frames[1], frames[2], labels if are_distinct else whole_labels)

    @property
    def lead(self) -> str:
        count = self.cases.height
        return f"{count} case{'s' * (count > 1)} over {', '.join(self.keys) or 'one scenario'}"

    @property
    def case_heading(self) -> str:
        return key_title(self.keys[0]) if len(self.keys) == 1 else "Case"


def setting_text(row: dict[str, Any], keys: Sequence[str]) -> str:
    return "; ".join(f"{key_title(key)} = {value_text(row[key])}" for key in keys)


def _short(key: str, value: Any, count: int) -> str:
    is_plain = isinstance(value, str) or count == 1
    text = value_text(value)
    word = key.removesuffix(".eur_mwh").removesuffix(".eur_per_year").rpartition(".")[2]
    return text if is_plain else f"{word.removesuffix('_eur_mwh')} {text}"


def results_table(sweep: Shown) -> Table:
    """The managed strategies, per car and year."""
    summary, labels = sweep.summary, sweep.labels
    managed = summary.filter(pl.col("strategy") != "unmanaged")
    is_backtest = ((summary[SAVING] - summary[REVENUE]).abs() > 0.005).any()
    figures = {SAVING: "Saving €"} if is_backtest else {}
    figures |= {
        REVENUE: "Revenue €",
        GAIN: "Gain over smart €",
        "full_cycles_per_year": "Full cycles",
        "operating_hours_per_year": "Hours",
    }
    figures |= {
        column: heading
        for column, heading in _OF_METERS.items()
        if column in summary and summary[column].is_not_null().any()
    }
    rows = (managed if managed.height else summary).select("case", "pool", "strategy", *figures)
    rows = rows.with_columns(pl.col("^self_.*$") * 100)
    return (sweep.case_heading, "Pool", "Strategy", *figures.values()), [
        [labels[case], pool, strategy, *("–" if it is None else whole(it) for it in values)]
        for case, pool, strategy, *values in rows.rows()
    ]
