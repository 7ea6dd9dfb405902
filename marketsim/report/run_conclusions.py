"""The first screen of a run's report: what the cars save, how sure that is, and what it takes."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from marketsim.report.document import Section, SmallPrint, Table, Text
from marketsim.report.wording import car_count, enumerated, rounded, whole, with_error
from marketsim.runs.measures import (
    ERRORS,
    GAIN,
    GAIN_ERROR,
    PLUGGED_HOURS,
    REVENUE,
    REVENUE_ERROR,
)
from marketsim.runs.results import Results, scenario_of
from marketsim.runs.sampling import why_no_error
from marketsim.scenario.pools import REFERENCE_STRATEGIES
from marketsim.scenario.scenario import Scenario
from marketsim.studies.appraisal import appraise_pools
from marketsim.studies.ranking import MANY_SHORT_PERCENT, SHORT_PERCENT
from price_data.errors import counted, listed

_Row = dict[str, Any]
_MOST_COLUMNS, _MOST_SENTENCES = 5, 2
_NONE = "–"
_WAYS = {"smart": "smart charging", "bidirectional": "bidirectional charging"}


def conclusions(results: Results) -> Iterator[Section]:
    """Sum up each pool under its strategies beyond smart charging, or else under the best one."""
    scenario = scenario_of(results)
    is_beyond = ~pl.col("strategy").is_in(REFERENCE_STRATEGIES)
    level = is_beyond.cast(pl.Int8) + (pl.col("strategy") != "unmanaged").cast(pl.Int8)
    appraisal = appraise_pools(results, scenario.investment).select(
        "pool", "payback_years", needed="break_even_gain_eur", strategy=pl.lit("bidirectional")
    )
    summary = (
        results.summary.filter(level == level.max().over("pool"))
        .join(appraisal, ["pool", "strategy"], "left", maintain_order="left")
        .with_columns(
            is_beyond=is_beyond,
            short=SHORT_PERCENT,
            fed_back=pl.col("export_kwh") / pl.col("weight") / scenario.grid().years,
        )
    )
    rows, years = summary.head(_MOST_COLUMNS).to_dicts(), scenario.investment.years
    verdicts = [Text(_verdict(row, years)) for row in rows] if len(rows) <= _MOST_SENTENCES else []
    verdicts += map(Text, _ideal_assumptions(scenario))
    remarks = error_sentences(results)
    if summary.height > len(rows):
        remarks.append(f"The next table has {summary.height - len(rows)} more.")
    yield Section("In short", [*verdicts, _table(rows, results), SmallPrint(" ".join(remarks))])


def _ideal_assumptions(scenario: Scenario) -> Iterator[str]:
    """Name the defaults that flatter a pool most, for a reader who stops at the first screen."""
    fees = scenario.fees
    ideal = {
        "prices known in advance": scenario.forecast.kind == "perfect",
        "no grid fees or taxes": not (fees.purchase_eur_mwh or fees.components),
        "no battery wear": not any(it.wear_eur_mwh or it.battery_eur_kwh for it in scenario.pools),
    }
    if scenario.pools and (names := [name for name, applies in ideal.items() if applies]):
        yield f"The run assumes {enumerated(names)}, so a real fleet is likely to gain less."


def error_sentences(results: Results) -> list[str]:
    """Say what a run's errors cover, and why some pools have none."""
    sentences, scenario = [], scenario_of(results)
    if has_errors(results.summary):
        sentences.append(
            "The figure after ± is the sampling error: how far the mean of very many such drivers "
            "may lie from that of the simulated cars, with 95 % confidence. It does not cover "
            "other prices or assumptions."
        )
        is_real = pl.col("pool").is_in(results.info["synthetic"]["mobility"]).not_()
        if has_errors(results.summary.filter(is_real)):
            sentences.append("It holds only if the cars of your file are a random sample.")
    pools_by_reason: dict[str, dict[str, None]] = {}
    for (pool, _), cars in results.vehicles.group_by("pool", "strategy", maintain_order=True):
        if reason := why_no_error(cars, scenario, results.info):
            pools_by_reason.setdefault(reason, {})[f'"{pool}"'] = None
    for reason, pools in pools_by_reason.items():
        sentences.append(f"No sampling error is given for {listed(list(pools))}, since {reason}.")
    return sentences


def has_errors(summary: pl.DataFrame) -> bool:
    return any(name in summary and summary[name].is_not_null().any() for name in ERRORS.values())


def _verdict(row: _Row, lifetime_years: int) -> str:
    """Return a few sentences on one pool under one strategy."""
    if row["strategy"] == "unmanaged":
        return f'The cars of "{row["pool"]}" charge unmanaged, so there is no saving to report.'
    way = _WAYS.get(row["strategy"], f'the strategy "{row["strategy"]}"')
    verb, error = "saves" if row[REVENUE] > -0.5 else "loses", row[REVENUE_ERROR]
    text = f'With {way}, a car of "{row["pool"]}" {verb} {with_error(abs(row[REVENUE]), error)} € '
    text += "a year against charging on arrival."
    if row["is_beyond"] and max(abs(row[GAIN]), row[GAIN_ERROR] or 0) < 0.005:
        text += " Smart charging alone saves the same."
    elif row["is_beyond"]:
        side = "more" if row[GAIN] > -0.5 else "less"
        text += f" It saves {with_error(abs(row[GAIN]), row[GAIN_ERROR])} € {side} than with smart "
        text += "charging alone."
    if row["needed"] is not None:
        if row["payback_years"] is None:
            text += f" The charger does not pay back in its {counted(lifetime_years, 'year')}"
        else:
            text += f" The charger pays back in {row['payback_years']:.1f} years"
        is_close = abs(row[GAIN] - row["needed"]) < (row[GAIN_ERROR] or 0)
        text += ", but the error leaves open whether it pays." if is_close else "."
    if (row["short"] or 0) > MANY_SHORT_PERCENT:
        text += (
            f" Drivers lack charge on {row['short']:.0f} % of departures, which has no price here."
        )
    return text


def _table(rows: list[_Row], results: Results) -> Table:
    keys = scenario_of(results).investment
    lines = [
        (
            "Saving, €",
            [with_error(row[REVENUE], row[REVENUE_ERROR]) for row in rows],
            "Against unmanaged charging, which starts on arrival",
        ),
        (
            "Gain over smart, €",
            [with_error(row[GAIN], row[GAIN_ERROR]) if row["is_beyond"] else _NONE for row in rows],
            "The part beyond just charging at cheap times",
        ),
        (
            "Payback, years",
            [_payback(row) for row in rows],
            f"Of {whole(keys.cost_eur)} € more for the charger, if each year gains this much",
        ),
        ("Fed back, kWh", [whole(row["fed_back"]) for row in rows], "Energy out of the car"),
        (
            "Plugged in, hours",
            [rounded(row.get(PLUGGED_HOURS), missing=_NONE) for row in rows],
            "Of the year's 8,760",
        ),
        (
            "Left short, %",
            [rounded(row["short"], 1, _NONE) for row in rows],
            "Departures with less charge than the driver asked for",
        ),
        (
            "Cars simulated",
            [whole(row["vehicles"]) for row in rows],
            "The figures above are their mean",
        ),
        (
            "Cars represented",
            [car_count(row["weight"]) for row in rows],
            "The real fleet that they stand for",
        ),
    ]
    cells = [
        [name, *figures, meaning] for name, figures, meaning in lines if set(figures) != {_NONE}
    ]
    headings = ["Per car and year", *(f"{row['pool']}\n{row['strategy']}" for row in rows), ""]
    return Table(headings, cells, text_columns=1, ends_in_remarks=True)


def _payback(row: _Row) -> str:
    return _NONE if row["needed"] is None else rounded(row["payback_years"], 1, "never")
