"""The yearly figures of homes and sites, each for one meter."""

import polars as pl

from marketsim.report.wording import Table, whole
from marketsim.runs.measures import YEARLY_BILL
from marketsim.runs.results import Results, scenario_of
from marketsim.scenario.scenario import Scenario


def meter_word(scenario: Scenario) -> str:
    return " or ".join(["home"] * bool(scenario.homes) + ["site"] * bool(scenario.sites))


def payer_word(scenario: Scenario) -> str:
    """Whose bill the report shows."""
    if not scenario.pools:
        return meter_word(scenario)
    return "car or meter" if scenario.meters else "car"


def by_payer(amounts: pl.DataFrame, scenario: Scenario) -> pl.DataFrame:
    """`eur` for each car becomes that for each meter, where cars share one."""
    cars = {keys.name: float(keys.size or 1) for keys in scenario.meters}
    size = pl.col("pool").replace_strict(cars, default=1.0) if cars else 1
    return amounts.with_columns(pl.col("eur") * size)


def meter_table(results: Results) -> Table | None:
    """A column that is empty for all is left out."""
    scenario = scenario_of(results)
    if not (names := [keys.name for keys in scenario.meters]):
        return None
    scale = pl.col("pool").replace_strict(results.info["scales"], return_dtype=pl.Float64)
    bill = pl.col(YEARLY_BILL) * pl.col("weight") / scale
    savings = pl.col("revenue_eur_per_year") / scale
    makes_power = pl.col("self_consumption").is_not_null()
    columns = {
        "Bill €": bill,
        "Savings €": savings,
        # A share of a bill near or below 0 says nothing.
        "Savings %": pl.when(bill + savings > savings.abs().max().over("pool") / 2).then(
            100 * savings / (bill + savings)
        ),
        "Self-consumption %": 100 * pl.col("self_consumption"),
        "Self-sufficiency %": pl.when(makes_power).then(100 * pl.col("self_sufficiency")),
        "Peak kW": pl.col("peak_kw") / scale,
        "Import kWh": pl.col("meter_import_kwh") / scale,
        "Export kWh": pl.col("meter_export_kwh") / scale,
    }
    rows = results.summary.filter(pl.col("pool").is_in(names)).select("pool", "strategy", **columns)
    shown = [name for name in columns if rows[name].is_not_null().any()]
    return (meter_word(scenario).capitalize(), "Strategy", *shown), [
        [row["pool"], row["strategy"], *(_cell(name, row[name]) for name in shown)]
        for row in rows.iter_rows(named=True)
    ]


def _cell(heading: str, number: float | None) -> str:
    if number is None:
        return "–"
    return f"{number:,.1f}" if heading == "Peak kW" else whole(number)
