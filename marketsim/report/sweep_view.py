"""A sweep as its reports show it: short names for its cases, its table, and its caveats."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import polars as pl

from marketsim.report import wording
from marketsim.report.document import Section, Table, bullet_section
from marketsim.report.wording import Info, Synthetic, error_text, rounded
from marketsim.runs.measures import (
    AVAILABILITY,
    ERRORS,
    GAIN,
    NET_COST_EUR,
    RESERVE_MW,
    REVENUE,
    SAVING,
    YEARLY_BILL,
)
from marketsim.runs.migration import with_yearly_bills
from marketsim.runs.reading import read_info
from marketsim.runs.results import Results
from marketsim.scenario.pools import GENERATED_MOBILITY
from marketsim.scenario.premises import BATTERY_STRATEGIES
from marketsim.scenario.scenario import FLEET_TABLES
from marketsim.studies.depot import BATTERY, CONNECTION
from marketsim.studies.ranking import (
    MANY_SHORT_PERCENT,
    SHORT_PERCENT,
    WITHHELD,
    rank_countries,
    withheld_caveats,
    withhold,
)
from marketsim.studies.short_paths import is_path_key, short_values
from marketsim.studies.statistics import (
    SEED,
    exceedance_table,
    means_over_seeds,
    name_without_seed,
    one_row_per_case,
)
from marketsim.studies.sweeps.cases import format_value
from marketsim.studies.sweeps.folder import Sweep, is_system_sweep
from price_data.errors import counted, listed

BILL, UNMANAGED_BILL, SHORT = "bill_eur", "unmanaged_bill_eur", "short_percent"
_KEY_TITLES = {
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
    "reserves.markets": "Reserve markets",
    "reserves.margin": "Margin on reserve, as a share",
    "prices.zone": "Zone",
    "prices.file": "Prices",
}
_OPTIONAL_COLUMNS = {
    "peak_kw": "Peak kW",
    "self_consumption": "Self-consumption %",
    RESERVE_MW: "Reserve MW",
    AVAILABILITY: "Available %",
}
_FEW_CARS = 10
"""Fewer generated cars miss groups of drivers, and they miss the same ones with every seed."""
_FOLDERS = re.compile(r"(?<![\w€])(?:[A-Za-z]:)?[/\\](?:[^/\\:,\n]+[/\\])+")


class SweepView:
    """A sweep's tables with short names in place of paths, and what must be said beside them.

    Attributes:
        seeds: The number of seeds with which each case ran, if the sweep was given one. The view
            then has one row for each case, with means over the seeds and their errors.
        keys: The scenario keys that the sweep varies, without those seeds.
        labels: A short name for each case. A listed case keeps the name that the user gave it.
        summary: The sweep's summary with each pool's `BILL` over the run in €. Outside a system,
            it also has `UNMANAGED_BILL`, `days`, and `SHORT`: the % of departures that leave short.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.keys, cases = sweep, list[str](sweep.info["varied"]), sweep.cases
        self.seeds: int | None = sweep.info.get("seeds")
        paths = [key for key in self.keys if is_path_key(key) and cases.schema[key] == pl.String]
        short_paths = {key: short_values(cases[key].drop_nulls()) for key in paths}
        self._has_peak_charge = not is_system_sweep(sweep) and "peak_charge" in sweep.bill["item"]
        summary = _with_yearly_peaks(sweep) if self._has_peak_charge else sweep.summary
        # The tables are worked out again, since a folder of version 1.0.0 has none of their rules.
        summary = withhold(summary, cases, self.keys, sweep.folder)
        unknown = {
            name: pl.lit(None, pl.Float64) for name in ERRORS.values() if name not in summary
        }
        summary = summary.with_columns(NET_COST_EUR.alias(BILL), **unknown)
        ranking, exceedance = sweep.ranking, sweep.exceedance
        if not is_system_sweep(sweep):
            ranking = rank_countries(summary, cases, sweep.info)
            exceedance = exceedance_table(summary, cases, self.keys)
            summary = _with_references(summary, sweep)
        self._first_case = summary["case"][0]
        if self.seeds:
            self.keys.remove(SEED)
            summary, cases = means_over_seeds(summary, self.keys), one_row_per_case(cases)
        self.labels = _case_labels(cases, self.keys, short_paths)
        self.summary, self.cases, self.ranking, self.exceedance = (
            rows.with_columns(pl.col(key).replace(short_paths[key]) for key in paths if key in rows)
            for rows in (summary, cases, ranking, exceedance)
        )

    @cached_property
    def infos(self) -> dict[str, Info]:
        """The `run.json` of each run that did not fail."""
        done = self.sweep.cases.drop_nulls("folder").select("case", "folder").rows()
        return {case: read_info(self.sweep.folder / folder) for case, folder in done}

    def run_label(self, run: str) -> str:
        """Return the short name of a row of the stored `cases`, with its seed if it has one."""
        case = name_without_seed(run) if self.seeds else run
        return self.labels[case] + run.removeprefix(case)

    @cached_property
    def synthetic(self) -> Synthetic:
        return wording.joint_synthetic(list(self.infos.values()))

    @cached_property
    def first_run(self) -> Results:
        return self.sweep.load(self._first_case)

    @property
    def known(self) -> pl.DataFrame:
        """The rows of the summary whose figures are not withheld."""
        return self.summary.filter(pl.col(WITHHELD).is_null())

    @property
    def lead(self) -> str:
        text = f"{counted(self.cases.height, 'case')} over {', '.join(self.keys) or 'one scenario'}"
        return f"{text}, each with {self.seeds} seeds" if self.seeds else text

    @property
    def has_errors(self) -> bool:
        return any(self.known[name].is_not_null().any() for name in ERRORS.values())

    @property
    def case_heading(self) -> str:
        return key_title(self.keys[0]) if len(self.keys) == 1 else "Case"

    @property
    def bill_period(self) -> str:
        days = self.summary["days"].unique()
        return "each case's own days" if len(days) > 1 else counted(days[0], "day")

    @property
    def basis(self) -> str:
        """Sentences that say what the figures of `results_table` refer to."""
        text = f"The bill is that of a whole pool, home or site for {self.bill_period}."
        if self._has_peak_charge:
            text += " A peak charge counts in full for each billing period that the run touches."
        text += " Saving, gain, cycles and operating hours are per car and year."
        if self.seeds:
            text += f" Figures are means of {self.seeds} seeds, and ± gives their 95 % interval."
        elif self.has_errors:
            text += " ± is the 95 % sampling error of each case's cars."
        return text

    @cached_property
    def reference_moves(self) -> bool:
        """Whether unmanaged cars pay over 1 % more in one case than in another of the same days."""
        rows = self.known.join(self.cases.select("case", "zone", "first_day"), "case")
        eur = pl.col(UNMANAGED_BILL) / pl.col("weight")
        moves = eur.max() - eur.min() > 0.01 * eur.abs().max() + 1e-6
        alike = rows.group_by("pool", "zone", "first_day", "days")
        return bool(alike.agg(moves=moves)["moves"].any())

    def results_table(self) -> Table:
        """Return a row for every case, pool and strategy."""
        summary, known = self.summary, self.known
        headings = {BILL: f"Bill for {self.bill_period} €", SHORT: "Left short %"}
        if summary["days"].n_unique() > 1:
            headings = {"days": "Days", **headings, BILL: "Bill €"}
        if ((known[SAVING] - known[REVENUE]).abs() > 0.005).any():
            headings[SAVING] = "Saving over reference €"
        for measure, heading in ((REVENUE, "Saving €"), (GAIN, "Gain over smart €")):
            headings[measure] = heading
            if self.has_errors:
                headings[ERRORS[measure]] = "± €"
        for column, heading in _OPTIONAL_COLUMNS.items():
            if column in summary and summary[column].is_not_null().any():
                headings[column] = heading
        headings["full_cycles_per_year"] = "Full cycles"
        headings["operating_hours_per_year"] = "Operating hours"
        figures = summary.select("case", "pool", "strategy", pl.col(list(headings)).fill_nan(None))
        decimals = {BILL: 0 if (known[BILL].abs() >= 1000).any() else 2, SHORT: 1}
        decimals |= {
            RESERVE_MW: 3
            if RESERVE_MW in known and (known[RESERVE_MW].fill_null(0) < 1).all()
            else 1,
            AVAILABILITY: 1,
        }
        rows = []
        shares = pl.col(f"^(self_.*|{AVAILABILITY})$")
        for row in figures.with_columns(shares * 100).iter_rows(named=True):
            cells = (
                error_text(row[column])
                if column in ERRORS.values()
                else rounded(row[column], decimals.get(column, 0), "–")
                for column in headings
            )
            rows.append([self.labels[row["case"]], row["pool"], row["strategy"], *cells])
        names = self.case_heading, "Pool", "Strategy"
        return Table([*names, *headings.values()], rows, text_columns=3)

    def caveats(self) -> list[str]:
        """Return the sentences that must go with a trading sweep's figures wherever they appear."""
        sweep, count = self.sweep, self.summary["case"].n_unique()
        caveats = wording.origin_caveats(self.synthetic) + withheld_caveats(self.summary)
        caveats += self.comparison_caveats()
        caveats += self._seed_caveats()
        if short := self.summary.filter("extrapolated")["case"].n_unique():
            some = "" if short == count else f" in {short} of {count} cases"
            caveats.append(f"Yearly figures are extrapolated from less than a year{some}.")
        traded = sweep.cases["markets_traded"].drop_nulls().unique(maintain_order=True)
        is_meant = any(key.startswith(("trading.markets", "reserves")) for key in self.keys)
        if len(traded) > 1 and not is_meant:
            caveats.append(
                f"The cases do not trade in the same markets ({'; '.join(traded)}), since each "
                "takes those that have prices. Set trading.markets to compare like with like."
            )
        if self._has_curves_over_different_days():
            caveats.append(
                "The zones do not cover the same days. Set start and end to compare like with like."
            )
        return caveats + self.failure_caveats()

    def comparison_caveats(self) -> Iterator[str]:
        """Say why the case with the highest saving, or the lowest bill, may not be the best."""
        is_managed = pl.col("strategy") != "unmanaged"
        managed = self.known.filter(is_managed | ~is_managed.any().over("case", "pool"))
        if set(self.keys) == {BATTERY, CONNECTION}:
            # A depot's connection is meant for its battery, and may be too small without it.
            uses_battery = pl.col("strategy").is_in(list(BATTERY_STRATEGIES))
            managed = managed.filter(uses_battery | ~uses_battery.any().over("case", "pool"))
        many_short = managed.filter(pl.col(SHORT) > MANY_SHORT_PERCENT)
        worst = many_short.group_by("case", maintain_order=True).agg(pl.max(SHORT))
        if worst.height:
            shares = [
                f'{percent:.0f} % in "{self._label_with_key(case)}"'
                for case, percent in worst.sort(SHORT, descending=True, maintain_order=True).rows()
            ]
            yield (
                f"The share of departures that leave short reaches {listed(shares, 3)}. The bill "
                "puts no price on that, so such a case looks better than it is."
            )
        if wording.has_large_share(self.known):
            yield f"{wording.LARGE_SHARE} in some cases, so their saving is too high."
        if self.reference_moves:
            yield (
                "Saving is counted against unmanaged charging, whose bill differs between the "
                "cases. Compare them by their bills."
            )

    def _seed_caveats(self) -> Iterator[str]:
        """Say where the intervals over seeds are narrower than what is really known."""
        if not self.seeds:
            return
        pools = [keys for info in self.infos.values() for keys in _fleets(info["scenario"])]
        drawn = set(GENERATED_MOBILITY) - {"parked"}
        if fixed := {it["name"] for it in pools if it["mobility"] not in drawn}:
            yield (
                f"Every seed has the same drivers for: {', '.join(sorted(fixed))}. Their intervals "
                "say nothing about other drivers."
            )
        if few := {
            it["name"] for it in pools if it["mobility"] in drawn and it["size"] < _FEW_CARS
        }:
            yield (
                f"With fewer than {_FEW_CARS} cars, every seed leaves out the same groups of "
                f"drivers, which the intervals do not show: {', '.join(sorted(few))}."
            )

    def failure_caveats(self) -> list[str]:
        failed, count = len(self.sweep.failures), self.sweep.cases.height
        noun = "runs" if self.seeds else "cases"
        return [f"{failed} of {count} {noun} failed, and are left out."] if failed else []

    def chart_caveat(self) -> str:
        """Return a trading sweep's caveats in a few words."""
        parts = [wording.chart_caveat(self.synthetic)]
        if self.summary[WITHHELD].is_not_null().any():
            places = wording.places_without_preset(list(self.infos.values()))
            parts.append(f"Left out for lack of a fee preset: {', '.join(places)}")
        if self.sweep.summary["extrapolated"].any():
            parts.append("Some figures are extrapolated")
        if self._has_curves_over_different_days():
            parts.append("Zones cover different days")
        return ". ".join(filter(None, parts))

    def revenue_remarks(self) -> list[str]:
        """Return the remark, if any, that a chart of savings needs."""
        if not self.reference_moves:
            return []
        return ["Unmanaged charging costs more in some cases, so more saving is not a lower bill"]

    def _label_with_key(self, case: str) -> str:
        """Return a case's label for use outside a table, where a bare value needs its key."""
        start = f"{self.keys[0]}=" if len(self.keys) == 1 else ""
        return start + self.labels[case] if case.startswith(start) else self.labels[case]

    def _has_curves_over_different_days(self) -> bool:
        """Return whether curves of zones with different periods would share one chart."""
        done = self.sweep.cases.drop_nulls("folder")
        periods = pl.format("{} {}", "first_day", "last_day").unique().sort()
        by_zone = {tuple(days) for _, days in done.group_by("zone").agg(periods).rows()}
        return any(done.schema[key].is_numeric() for key in self.keys) and len(by_zone) > 1


def failed_cases(view: SweepView) -> Iterator[Section]:
    """List why cases failed, without the author's folders, since a report is handed on."""
    causes = view.sweep.failures.items()
    lines = [f"{view.run_label(case)}: {_FOLDERS.sub('', cause)}" for case, cause in causes]
    return bullet_section("Cases that failed", lines)


def failed_cases_in_full(view: SweepView) -> Iterator[Section]:
    """List why cases failed, for the author's own notebook."""
    return bullet_section("", failure_lines(view.sweep))


def failure_lines(sweep: Sweep) -> list[str]:
    return [f"Failed: {case}: {cause}" for case, cause in sweep.failures.items()]


def case_notes(view: SweepView) -> Iterator[Section]:
    """List each note of the cases' runs once, with its cases unless all of them have it."""
    runs_by_note: dict[str, list[str]] = {}
    for run, info in view.infos.items():
        for note in info["notes"]:
            runs_by_note.setdefault(note, []).append(run)
    lines = []
    for note, runs in runs_by_note.items():
        is_common = len(runs) == len(view.infos)
        cases = list(map(view.run_label, _as_whole_cases(view, runs)))
        more = f" and {len(cases) - 2} more" if len(cases) > 2 else ""
        lines.append(note if is_common else f"{'; '.join(cases[:2])}{more}: {note}")
    return bullet_section("Notes", lines)


def _as_whole_cases(view: SweepView, runs: list[str]) -> list[str]:
    """Name a case once in place of its runs, if these are all of its seeds."""
    if not view.seeds:
        return runs
    partly = {name_without_seed(run) for run in view.infos.keys() - set(runs)}
    names = (run if (case := name_without_seed(run)) in partly else case for run in runs)
    return list(dict.fromkeys(names))


def key_title(key: str) -> str:
    """Return the name and unit of a varied key, for an axis or a heading."""
    if found := re.fullmatch(r"fees\.components\.(.+)\.eur_(?:mwh|per_year)", key):
        return f"Fee {found[1]}, {fee_unit(key)}"
    return _KEY_TITLES.get(key, key.removeprefix("pools."))


def fee_unit(key: str) -> str:
    if key.endswith("eur_per_year"):
        return "€ a year"
    return "€/MWh" if key.endswith("eur_mwh") else "share"


def value_text(value: Any) -> str:
    return "not set" if value is None else format_value(value)


def _fleets(scenario: dict[str, Any]) -> list[dict[str, Any]]:
    return [keys for table in FLEET_TABLES for keys in scenario.get(table, ())]


def _case_labels(
    cases: pl.DataFrame, keys: Sequence[str], short_paths: dict[str, dict[str, str]]
) -> dict[str, str]:
    """Shorten each `key=value` in the cases' names, unless two cases would then read alike."""
    short_labels, full_labels = {}, {}
    for row in cases.iter_rows(named=True):
        short = full = row["case"]
        for key in keys:
            value = short_paths.get(key, {}).get(row[key], row[key])
            setting, text = f"{key}={format_value(row[key])}", value_text(value)
            word = key.removesuffix(".eur_mwh").removesuffix(".eur_per_year").rpartition(".")[2]
            is_clear = isinstance(value, str) or len(keys) == 1
            brief = text if is_clear else f"{word.removesuffix('_eur_mwh')} {text}"
            short, full = short.replace(setting, brief), full.replace(setting, f"{key}={text}")
        short_labels[row["case"]], full_labels[row["case"]] = short, full
    return short_labels if len(set(short_labels.values())) == len(short_labels) else full_labels


def _with_yearly_peaks(sweep: Sweep) -> pl.DataFrame:
    """Return the summary, with the peak charges of a sweep of version 1.0.0 corrected."""
    if YEARLY_BILL in sweep.summary:
        return sweep.summary
    corrected = pl.concat(
        with_yearly_bills(sweep.load(case)).summary.select(
            "pool", "strategy", REVENUE, GAIN, SAVING, case=pl.lit(case)
        )
        for case in sweep.summary["case"].unique()
    )
    return sweep.summary.update(corrected, on=["case", "pool", "strategy"])


def _with_references(summary: pl.DataFrame, sweep: Sweep) -> pl.DataFrame:
    """Add `SHORT`, `days` and `UNMANAGED_BILL`, which is there even if that is not reported."""
    unmanaged = sweep.bill.filter(strategy="unmanaged").group_by("case", "pool")
    bills = unmanaged.agg(pl.sum("eur").alias(UNMANAGED_BILL))
    days = (pl.col("last_day") - pl.col("first_day")).dt.total_days() + 1
    return (
        summary.with_columns(SHORT_PERCENT.alias(SHORT))
        .join(bills, ["case", "pool"], "left", maintain_order="left")
        .join(sweep.cases.select("case", days=days), "case", maintain_order="left")
    )
