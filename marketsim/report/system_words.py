"""How a system's run is put in words and rounded figures, on the terminal and in the report."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from marketsim.report import wording
from marketsim.report.wording import Table, whole
from marketsim.runs.results import Results, periods_of, scenario_of
from marketsim.scenario.system import NO_CARS

MEASURES = {
    "system_cost_eur": ("System cost", "€"),
    "investment_eur": ("Of that, investment", "€"),
    "mean_price_eur_mwh": ("Mean price", "€/MWh"),
    "daily_spread_eur_mwh": ("Daily price spread", "€/MWh"),
    "peak_load_mw": ("Peak load", "MW"),
    "peak_residual_mw": ("Peak residual load", "MW"),
    "curtailed_mwh": ("Curtailment", "MWh"),
    "co2_t": ("CO2", "t"),
    "co2_eur_t": ("Price of the CO2 cap", "€/t"),
    "unserved_mwh": ("Unserved load", "MWh"),
}
_ONLY_IF_ANY = ("investment_eur", "co2_t", "co2_eur_t")
_LARGER = {
    "€": ((1e6, "million €"),),
    "t": ((1e3, "kt"), (1e6, "Mt")),
    "MW": ((1e3, "GW"),),
    "MWh": ((1e3, "GWh"), (1e6, "TWh")),
}
_FLEETS = {
    "aggregate": "one aggregated battery for each pool, which can overstate what they save",
    "discrete": "discrete cars",
    "clusters": "weighted clusters of cars",
    "daily": (
        "representative days. Each begins and ends with the stock that suits it best, whatever "
        "initial_soc, final_soc and the day before"
    ),
}


def scaled(values: pl.Series, unit: str) -> tuple[pl.Series, str]:
    """In the largest unit that leaves two digits before the point."""
    largest = max(map(abs, values), default=0)
    fitting = [it for it in _LARGER.get(unit, ()) if largest >= 10 * it[0]]
    factor, name = fitting[-1] if fitting else (1.0, unit)
    return values / factor, name


def cells(values: pl.Series, unit: str) -> tuple[list[str], str]:
    values, unit = scaled(values, unit)
    largest = max(map(abs, values), default=0)
    decimals = 0 if largest >= 1e5 or not largest else 1 if largest >= 100 else 2
    return [f"{round(value, decimals) + 0:,.{decimals}f}" for value in values], unit


def shown_measures(summary: pl.DataFrame) -> list[str]:
    return [name for name in MEASURES if name not in _ONLY_IF_ANY or (summary[name] != 0).any()]


def strategy_label(strategy: str) -> str:
    return "no cars" if strategy == NO_CARS else strategy


def system_table(summary: pl.DataFrame) -> Table:
    markets, rows = summary.unique("strategy", keep="first", maintain_order=True), []
    for name in shown_measures(markets):
        texts, unit = cells(markets[name], MEASURES[name][1])
        rows.append([f"{MEASURES[name][0]}, {unit}", *texts])
    return ["Over the run", *map(strategy_label, markets["strategy"])], rows


def pool_table(results: Results) -> Table:
    headings, rows = list(wording.SUMMARY_HEADINGS), wording.summary_rows(results)
    summary, keys = results.summary, scenario_of(results).system
    if keys and keys.adoption:
        headings += ["Smart cars", "Bidirectional cars"]
        for row, counts in zip(
            rows, summary.select("smart_cars", "bidirectional_cars").rows(), strict=True
        ):
            row += map(whole, counts)
    return headings, rows


def title(results: Results) -> str:
    periods, zones = periods_of(results), results.info["system"]["zones"]
    where = ", ".join(zones) if len(zones) <= 4 else f"{len(zones)} zones"
    count = f"{periods.count:,} period{'s' * (periods.count > 1)} of {periods.minutes} minutes"
    return f"{where}, {periods.grid.start} to {periods.grid.end}: {count}"


def caveats(synthetic: dict[str, Any], summary: pl.DataFrame) -> list[str]:
    said = ["The system is synthetic: these figures describe no real market."] * synthetic["prices"]
    said += wording.origin_caveats(synthetic | {"prices": False})
    if (summary["extrapolated"] & (summary["weight"] > 0)).any():
        said.append("Figures per car and year are extrapolated from less than a year.")
    if (summary["unserved_mwh"] > 0).any():
        said.append("Some load is unserved, and its cost drives prices and revenue there.")
    return said


def run_caveats(results: Results) -> list[str]:
    said = caveats(results.info["synthetic"], results.summary)
    if (results.congestion["unserved_mwh"] > 1e-3).any():
        said.append("The grid leaves load unserved, which only the figures of redispatch count.")
    return said


def short_caveat(synthetic: dict[str, Any]) -> str:
    names = ["system"] * synthetic["prices"] + ["mobility"] * bool(synthetic["mobility"])
    return f"Synthetic {' and '.join(names)}" * bool(names)


def method(results: Results) -> list[str]:
    scenario = scenario_of(results)
    assert scenario.system
    said = ["Prices are modelled: they are the duals of a least-cost dispatch."]
    if scenario.system.clearing == "gate":
        said.append(
            "Aggregators order day-ahead at the prices that unmanaged cars would make, and each "
            "day is then cleared with their orders."
        )
        return said
    if scenario.pools:
        said.append(f"Managed cars are dispatched as {_FLEETS[scenario.system.fleet]}.")
    seams: Sequence[int] = max(results.info["system"]["seams"].values(), key=len, default=[])
    if seams:
        days = seams[0] / periods_of(results).per_day
        said.append(f"The run is cleared {days:g} days at a time, looking as far again ahead.")
    return said
