"""What the tables of a sweep take from the run folder of one case."""

from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from marketsim.analysis.appraisal import break_even_gain
from marketsim.keys.scenario import Scenario
from marketsim.schemas.columns import Schema
from marketsim.schemas.trading import SCHEMAS
from marketsim.stored.info import read_info
from price_data.price_set import DAY
from price_data.text_file import read_bytes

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
