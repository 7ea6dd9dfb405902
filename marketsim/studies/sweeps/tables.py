"""The tables of a sweep, from the records of its cases.

MERGED: What the tables of a sweep take from the run folder of one case.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import polars as pl

from marketsim.runs.reading import read_info
from marketsim.runs.schemas import SCHEMAS, Schema
from marketsim.scenario.pools import VEHICLES
from marketsim.scenario.premises import FILE_KEYS
from marketsim.scenario.scenario import FLEET_TABLES, Scenario
from marketsim.studies.appraisal import break_even_gain
from marketsim.studies.curves import break_even_fees
from marketsim.studies.ranking import (
    WITHHELD,
    rank_countries,
    withhold,
)
from marketsim.studies.sweeps.cases import Case, shown
from price_data.errors import InputError
from price_data.files.reading import read_bytes
from price_data.prices.price_set import DAY

if TYPE_CHECKING:
    pass


FACTS: Schema = {
    "folder": pl.String,
    "error": pl.String,
    "zone": pl.String,
    "first_day": pl.Date,
    "last_day": pl.Date,
    "markets_traded": pl.String,
    "product_minutes": pl.String,
    "filled_hours": pl.Float64,
    "fee_preset": pl.String,
    "break_even_gain_eur": pl.Float64,
}


class Record(NamedTuple):
    facts: dict[str, Any]
    scenario: dict[str, Any]
    summary: pl.DataFrame
    bill: pl.DataFrame


def read_record(run: Path) -> Record:
    info = read_info(run)
    facts = {"folder": f"{run.parent.name}/{run.name}", **_facts(run, info)}
    bill = pl.DataFrame(schema=SCHEMAS["bill"]) if "system" in info else _table(run, "bill")
    return Record(facts, info["scenario"], _table(run, "summary"), bill)


def _table(run: Path, name: str, columns: list[str] | None = None) -> pl.DataFrame:
    """Many times faster than `Results`. The run is new, or was checked when it was kept."""
    return pl.read_parquet(read_bytes(run / f"{name}.parquet"), columns=columns)


def _facts(run: Path, info: dict[str, Any]) -> dict[str, Any]:
    scenario = Scenario.model_validate(info["scenario"])
    if "system" in info:
        return {
            "zone": "+".join(info["system"]["zones"]),
            "first_day": scenario.start,
            "last_day": scenario.end,
            "markets_traded": "day_ahead",
            "product_minutes": str(info["system"]["minutes"]),
            "filled_hours": 0.0,
        }
    names = scenario.trading.markets or []
    changes = (it for it in info["calendar"] if it["from"] <= str(scenario.end))
    traded = {(market["name"], market["minutes"]) for it in changes for market in it["markets"]}
    lengths = (
        "/".join(str(minutes) for each, minutes in sorted(traded, reverse=True) if each == name)
        for name in names
    )
    prices = _table(run, "prices", ["time", "minutes", "origin"])
    filled = prices.filter(origin="filled").filter(scenario.grid().end >= DAY)
    return {
        "zone": scenario.prices.zone,
        "first_day": scenario.start,
        "last_day": scenario.end,
        "markets_traded": "+".join(names),
        "product_minutes": "+".join(lengths),
        "filled_hours": filled["minutes"].sum() / 60,
        "fee_preset": scenario.fees.preset,
        "break_even_gain_eur": break_even_gain(scenario.investment),
    }


@dataclass
class CaseResult:
    case: Case
    fingerprint: str | None = None
    error: str | None = None
    record: Record | None = None
    """Read as the case ends, while the workers still have others to do."""
    was_kept: bool = False
    """From an earlier sweep into the folder."""


def varied_keys(outcomes: Sequence[CaseResult]) -> list[str]:
    """A mistyped key of a failed case, such as `zone`, must not take the name of a column."""
    keys = dict.fromkeys(key for outcome in outcomes for key in outcome.case.varied)
    return [key for key in keys if "." in key or key in Scenario.model_fields]


def gather(outcomes: Sequence[CaseResult], folder: Path) -> dict[str, pl.DataFrame]:
    keys = varied_keys(outcomes)
    facts: list[dict[str, Any]] = []
    values, summaries, bills = [], [], []
    for outcome in outcomes:
        case, scenario = outcome.case, {}
        if (record := outcome.record) is None:
            facts.append({"error": outcome.error})
        else:
            facts.append(record.facts)
            summaries.append(record.summary.with_columns(case=pl.lit(case.name)))
            bills.append(record.bill.with_columns(case=pl.lit(case.name)))
            scenario = record.scenario
        values.append([_value_of(case, scenario, key) for key in keys])
    names = pl.Series("case", [outcome.case.name for outcome in outcomes])
    columns = [_column(key, [row[at] for row in values]) for at, key in enumerate(keys)]
    varied = pl.DataFrame([names, *columns])
    cases = varied.hstack(pl.DataFrame(facts, schema=FACTS))
    sweep = varied.join(pl.concat(summaries), "case", maintain_order="left_right")
    bill = varied.join(pl.concat(bills), "case", maintain_order="left_right")
    sweep, bill = (withhold(table, cases, keys, folder) for table in (sweep, bill))
    # A system sets its own prices and knows no fees, so it has no ranking and no break-even fee.
    priced = sweep.clear() if "system_cost_eur" in sweep.columns else sweep
    return {
        "sweep": sweep,
        "bill": bill.drop(WITHHELD),
        "cases": cases,
        "break_even": break_even_fees(priced, cases, keys),
        "ranking": rank_countries(priced, cases, keys),
    }


def _value_of(case: Case, resolved: dict[str, Any], key: str) -> Any:
    if key in case.varied:
        return case.varied[key]
    if key == "fees.components" and not isinstance(case.scenario, InputError):
        # The resolved scenario also spells out a preset's components, each with all its keys.
        return case.scenario[0].fees.model_dump(mode="json", exclude_unset=True).get("components")
    return _look_up(resolved, key)


def _look_up(scenario: dict[str, Any], dotted: str) -> Any:
    """The value that a listed case has for a key which only other cases set."""
    value: Any = scenario
    table, _, rest = dotted.partition(".")
    if table in FLEET_TABLES and rest and (pools := scenario.get(table)):
        dotted = rest
        labels = {it: pool for at, pool in enumerate(pools) for it in (str(at), pool["name"])}
        label = next((it for it in labels if dotted.startswith(f"{it}.")), None)
        value, dotted = labels.get(label, pools[0]), dotted.removeprefix(f"{label}.")
    for part in dotted.split("."):
        if isinstance(value, list):
            tables = ((at, it) for at, it in enumerate(value) if isinstance(it, dict))
            value = {label: it for at, it in tables for label in (str(at), it.get("name"))}
        value = value.get(part) if isinstance(value, dict) else None
    if isinstance(value, dict) and dotted.rpartition(".")[2] in FILE_KEYS:
        return value.get("file")
    if isinstance(value, dict):
        numbers = tuple(value.values())
        return next((name for name, car in VEHICLES.items() if car == numbers[: len(car)]), value)
    return value


def _column(key: str, values: list[Any]) -> pl.Series:
    """Numbers, truth values and days keep their type. All else, and any mix, becomes text."""
    kinds = {type(value) for value in values if value is not None}
    if kinds in ({bool}, {date}) or (kinds == {int} and all(abs(it or 0) < 2**63 for it in values)):
        return pl.Series(key, values)
    if kinds and kinds <= {int, float}:
        return pl.Series(key, [it if it is None else float(it) for it in values], pl.Float64)
    return pl.Series(key, [it if it is None else shown(it) for it in values], pl.String)
