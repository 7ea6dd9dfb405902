"""How a sweep's keys, values and cases are put in words."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from marketsim.report.wording import Table
from marketsim.runs.measures import GAIN, NET_COST_EUR, REVENUE, SAVING, YEARLY_BILL
from marketsim.runs.migration import with_yearly_bills
from marketsim.studies.ranking import (
    MANY_SHORT_PERCENT,
    SHORT_PERCENT,
    WITHHELD,
    rank_countries,
    withhold,
)
from marketsim.studies.short_paths import is_path_key, short_values
from marketsim.studies.sweeps.cases import shown
from marketsim.studies.sweeps.folder import Sweep, is_of_systems
from price_data.errors import listed

BILL, UNMANAGED_BILL, SHORT = "bill_eur", "unmanaged_bill_eur", "short_percent"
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
    "pools.connection_kw": "Connection, kW",
    "homes.connection_kw": "Connection, kW",
    "sites.connection_kw": "Connection, kW",
    "homes.battery.capacity_kwh": "Battery, kWh",
    "sites.battery.capacity_kwh": "Battery, kWh",
    "trading.markets": "Markets",
    "prices.zone": "Zone",
    "prices.file": "Prices",
}
_OF_METERS = {"peak_kw": "Peak kW", "self_consumption": "Self-consumption %"}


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
    """It also has each row's `BILL` and, outside a system, `UNMANAGED_BILL` and `SHORT`."""
    cases: pl.DataFrame
    ranking: pl.DataFrame
    labels: dict[str, str]
    """For each case. A listed one keeps its name, and of a grid's the values are enough."""
    has_peak_charge: bool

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
        has_peak_charge = not is_of_systems(sweep) and "peak_charge" in sweep.bill["item"]
        summary = _with_yearly_peaks(sweep) if has_peak_charge else sweep.summary
        # Both are worked out anew, since a folder of an earlier version has neither rule applied.
        summary, ranking = withhold(summary, cases, keys, sweep.folder), sweep.ranking
        summary = summary.with_columns(NET_COST_EUR.alias(BILL))
        if not is_of_systems(sweep):
            ranking = rank_countries(summary, cases, keys)
            summary = _with_references(summary, sweep)
        frames = [
            frame.with_columns(pl.col(key).replace(names[key]) for key in paths if key in frame)
            for frame in (summary, cases, ranking)
        ]
        are_distinct = len(set(labels.values())) == len(labels)
        labels = labels if are_distinct else whole_labels
        return cls(keys, frames[0], frames[1], frames[2], labels, has_peak_charge)

    @property
    def lead(self) -> str:
        count = self.cases.height
        return f"{count} case{'s' * (count > 1)} over {', '.join(self.keys) or 'one scenario'}"

    @property
    def case_heading(self) -> str:
        return key_title(self.keys[0]) if len(self.keys) == 1 else "Case"

    @property
    def known(self) -> pl.DataFrame:
        """The rows of the summary whose figures are not withheld."""
        return self.summary.filter(pl.col(WITHHELD).is_null())

    @property
    def period(self) -> str:
        """The days that a bill covers."""
        days = self.summary["days"].unique()
        if len(days) > 1:
            return "each case's own days"
        return "1 day" if days[0] == 1 else f"{days[0]} days"

    @property
    def bill_title(self) -> str:
        return f"Bill for {self.period}, €"

    @property
    def basis(self) -> str:
        """What the figures of `results_table` refer to."""
        peaks = " A peak charge counts in full for each billing period that the run touches."
        return (
            f"The bill is that of a whole pool, home or site for {self.period}."
            f"{peaks if self.has_peak_charge else ''} Revenue, gain, cycles and hours are per car "
            "and year."
        )

    @cached_property
    def reference_moves(self) -> bool:
        """Whether unmanaged cars pay over 1 % more in one case than in another of the same days."""
        rows = self.known.join(self.cases.select("case", "zone", "first_day"), "case")
        eur = pl.col(UNMANAGED_BILL) / pl.col("weight")
        moves = eur.max() - eur.min() > 0.01 * eur.abs().max() + 1e-6
        return bool(rows.group_by("pool", "zone", "first_day", "days").agg(it=moves)["it"].any())

    def reference_remarks(self) -> list[str]:
        """For a chart of revenue."""
        if not self.reference_moves:
            return []
        return ["Unmanaged charging costs more in some cases, so more revenue is not a lower bill"]

    def caveats(self) -> list[str]:
        """Why the case with the most revenue, or the lowest bill, may not be the best."""
        said = []
        strained = managed_rows(self.known).filter(pl.col(SHORT) > MANY_SHORT_PERCENT)
        worst = strained.group_by("case", maintain_order=True).agg(pl.max(SHORT))
        if worst.height:
            shares = [
                f'{percent:.0f} % in "{self._full_label(case)}"'
                for case, percent in worst.sort(SHORT, descending=True, maintain_order=True).rows()
            ]
            said.append(
                f"The share of departures that leave short reaches {listed(shares, 3)}. The bill "
                "puts no price on that, so such a case looks better than it is."
            )
        if self.reference_moves:
            said.append(
                "Revenue is counted against unmanaged charging, whose bill differs between the "
                "cases. Compare them by their bills."
            )
        return said

    def _full_label(self, case: str) -> str:
        """Outside a table, the value of the only key needs that key beside it."""
        start = f"{self.keys[0]}=" if len(self.keys) == 1 else ""
        return start + self.labels[case] if case.startswith(start) else self.labels[case]


def _with_yearly_peaks(sweep: Sweep) -> pl.DataFrame:
    """Return the summary, with the peak charges of a sweep of version 1.0.0 mended."""
    if YEARLY_BILL in sweep.summary:
        return sweep.summary
    mended = pl.concat(
        with_yearly_bills(sweep.load(case)).summary.select(
            "pool", "strategy", REVENUE, GAIN, SAVING, case=pl.lit(case)
        )
        for case in sweep.summary["case"].unique()
    )
    return sweep.summary.update(mended, on=["case", "pool", "strategy"])


def _with_references(summary: pl.DataFrame, sweep: Sweep) -> pl.DataFrame:
    """The table of bills has unmanaged charging even if the scenario does not list it."""
    unmanaged = sweep.bill.filter(strategy="unmanaged").group_by("case", "pool")
    days = (pl.col("last_day") - pl.col("first_day")).dt.total_days() + 1
    return (
        summary.with_columns(SHORT_PERCENT.alias(SHORT))
        .join(
            unmanaged.agg(pl.sum("eur").alias(UNMANAGED_BILL)),
            ["case", "pool"],
            "left",
            maintain_order="left",
        )
        .join(sweep.cases.select("case", days=days), "case", maintain_order="left")
    )


def managed_rows(summary: pl.DataFrame) -> pl.DataFrame:
    """Unmanaged charging is left out wherever a case and pool has another strategy."""
    is_managed = pl.col("strategy") != "unmanaged"
    return summary.filter(is_managed | ~is_managed.any().over("case", "pool"))


def setting_text(row: dict[str, Any], keys: Sequence[str]) -> str:
    return "; ".join(f"{key_title(key)} = {value_text(row[key])}" for key in keys)


def _short(key: str, value: Any, count: int) -> str:
    is_plain = isinstance(value, str) or count == 1
    text = value_text(value)
    word = key.removesuffix(".eur_mwh").removesuffix(".eur_per_year").rpartition(".")[2]
    return text if is_plain else f"{word.removesuffix('_eur_mwh')} {text}"


def results_table(sweep: Shown) -> Table:
    """Every case, pool and strategy. `Shown.basis` says what the figures refer to."""
    summary, known = sweep.summary, sweep.known
    figures = {BILL: f"Bill for {sweep.period} €", SHORT: "Left short %"}
    if summary["days"].n_unique() > 1:
        figures = {"days": "Days", **figures, BILL: "Bill €"}
    if ((known[SAVING] - known[REVENUE]).abs() > 0.005).any():
        figures[SAVING] = "Saving €"
    figures |= {REVENUE: "Revenue €", GAIN: "Gain over smart €"}
    figures |= {
        column: heading
        for column, heading in _OF_METERS.items()
        if column in summary and summary[column].is_not_null().any()
    }
    figures |= {"full_cycles_per_year": "Full cycles", "operating_hours_per_year": "Hours"}
    rows = summary.select("case", "pool", "strategy", pl.col(list(figures)).fill_nan(None))
    rows = rows.with_columns(pl.col("^self_.*$") * 100)
    decimals = {BILL: 0 if (known[BILL].abs() >= 1000).any() else 2, SHORT: 1}
    return (sweep.case_heading, "Pool", "Strategy", *figures.values()), [
        [
            sweep.labels[row["case"]],
            row["pool"],
            row["strategy"],
            *(_cell(row[column], decimals.get(column, 0)) for column in figures),
        ]
        for row in rows.iter_rows(named=True)
    ]


def _cell(number: float | None, decimals: int) -> str:
    return "–" if number is None else f"{round(number, decimals) + 0:,.{decimals}f}"
