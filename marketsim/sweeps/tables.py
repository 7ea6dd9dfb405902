"""The tables of a sweep, from the records of its cases."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from marketsim.analysis.comparability import WITHHELD, withhold
from marketsim.analysis.curves import break_even_fees
from marketsim.analysis.ranking import rank_countries
from marketsim.keys.meter_files import FILE_KEYS
from marketsim.keys.pools import VEHICLES
from marketsim.keys.scenario import FLEET_TABLES, Scenario
from marketsim.sweeps.cases import Case, shown
from marketsim.sweeps.records import FACTS
from marketsim.sweeps.runner import Outcome
from price_data.errors import InputError


def varied_keys(outcomes: Sequence[Outcome]) -> list[str]:
    """A mistyped key of a failed case, such as `zone`, must not take the name of a column."""
    keys = dict.fromkeys(key for outcome in outcomes for key in outcome.case.varied)
    return [key for key in keys if "." in key or key in Scenario.model_fields]


def gather(outcomes: Sequence[Outcome], folder: Path) -> dict[str, pl.DataFrame]:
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
