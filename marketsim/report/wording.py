"""How a run is put in words and rounded figures, on the terminal and in the report alike."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from marketsim.runs.measures import SAVING
from marketsim.runs.results import Results, scenario_of
from marketsim.scenario.scenario import Scenario
from price_data.calendar.markets import market_labels
from price_data.tariffs.presets import lacks_preset, place_of

Table = tuple[Sequence[str], list[list[str]]]
"""Headings, and rows of text."""
Synthetic = dict[str, Any]
"""As in `run.json`."""

_LABELS = {
    **market_labels(),
    "trading_fee": "Trading fee",
    "purchase_fee": "Purchase fee",
    "public_charging": "Public charging",
    "wear": "Wear",
    "imbalance": "Imbalance",
    "bid_ask_spread": "Bid-ask spread",
    "vat": "VAT",
    "aggregator_share": "Aggregator's share",
    "supply": "Supply",
    "feed_in": "Feed-in",
    "traded_fee": "Fee on traded energy",
    "peak_charge": "Peak charge",
    "connection_charge": "Connection charge",
    "battery_use": "Use of the battery",
    "stock_change": "Change of stock",
    "total": "Total",
}
SUMMARY_HEADINGS = (
    "Pool",
    "Strategy",
    "Cars",
    "Revenue €",
    "Gain over smart €",
    "Full cycles",
    "Hours",
    "Shortfall kWh",
)


def label(item: str) -> str:
    """A user's own market or fee keeps its name."""
    return _LABELS.get(item, item)


def whole(number: float) -> str:
    return f"{round(number):,}"


def signed(number: float) -> str:
    return f"{round(number):+,}" if round(number) else "0"


def appraisal_table(appraisal: pl.DataFrame) -> Table:
    headings = (
        "Pool",
        "Gain over smart €",
        "Gain needed €",
        "Net present value €",
        "Payback, years",
    )
    return headings, [
        [pool, *map(whole, figures), "never" if payback is None else f"{payback:.1f}"]
        for pool, *figures, payback in appraisal.drop("extrapolated", "synthetic_inputs").rows()
    ]


def summary_rows(results: Results) -> list[list[str]]:
    """Per car and year, under `SUMMARY_HEADINGS`."""
    years = scenario_of(results).grid().years
    rows = results.summary.select(
        "pool",
        "strategy",
        "weight",
        "revenue_eur_per_vehicle_year",
        "gain_over_smart_eur_per_vehicle_year",
        "full_cycles_per_year",
        "operating_hours_per_year",
        pl.col("shortfall_kwh") / pl.col("weight") / years,
    )
    return [
        [pool, strategy, whole(cars) if cars >= 10 else f"{cars:.3g}", *map(whole, figures)]
        for pool, strategy, cars, *figures in rows.rows()
    ]


def summary_table(results: Results) -> Table:
    """A back-test has a further column: its saving, which otherwise repeats the revenue."""
    headings, rows = list(SUMMARY_HEADINGS), summary_rows(results)
    if scenario_of(results).reference.kind != "unmanaged":
        headings.insert(3, "Saving €")
        for row, eur in zip(rows, results.summary[SAVING], strict=True):
            row.insert(3, whole(eur))
    return headings, rows


def takes_market_prices(scenario: Scenario) -> bool:
    meters = scenario.meters
    return bool(scenario.pools) or not meters or any(it.takes_market_prices for it in meters)


def title(results: Results) -> str:
    scenario = scenario_of(results)
    labels = map(label, scenario.trading.markets or ())
    markets = ", ".join(each if each.isupper() else each.lower() for each in labels)
    markets = markets if takes_market_prices(scenario) else "fixed prices"
    return f"{scenario.prices.zone}, {scenario.start} to {scenario.end}: {markets}"


def price_source(inputs: Sequence[dict[str, str]], synthetic: Synthetic) -> str:
    names = [each["file"] for each in inputs if each["key"].startswith("prices.")]
    source = ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)
    source = (source or "generated") + " (synthetic)" * bool(synthetic["prices"])
    return source + " with modelled intraday prices" * bool(synthetic["modelled_prices"])


def caveats(results: Results) -> list[str]:
    """What must be said wherever the figures appear."""
    said = origin_caveats(results.info["synthetic"]) + preset_caveats([results.info])
    scenario = scenario_of(results)
    grid = scenario.grid()
    if results.summary["extrapolated"].any():
        said.append(f"Yearly figures are extrapolated from {grid.days} day{'s' * (grid.days > 1)}.")
    if results.summary["extrapolated"].any() and results.info["versions"]["marketsim"] == "1.0.0":
        said.append(
            "Version 1.0.0 stored this run, so they also multiply the cost of filling up at its "
            "start. Run it again to leave that out."
        )
    return said


def places_without_preset(infos: Sequence[dict[str, Any]]) -> list[str]:
    """Of these runs' `run.json`."""
    scenarios = [info["scenario"] for info in infos]
    lacking = [each for each in scenarios if lacks_preset(each["fees"].get("preset"))]
    return sorted({place_of(each["prices"]["zone"]) for each in lacking})


def preset_caveats(infos: Sequence[dict[str, Any]]) -> list[str]:
    places = ", ".join(places_without_preset(infos))
    return [f"Fees are missing where there is no preset: {places}."] * bool(places)


def origin_caveats(synthetic: Synthetic) -> list[str]:
    said = []
    if synthetic["prices"]:
        said.append("Prices are synthetic: these figures describe no real market.")
    if modelled := ", ".join(synthetic["modelled_prices"]):
        said.append(f"Intraday prices are modelled, not observed: {modelled}.")
    if synthetic["modelled_forecast"]:
        said.append("Forecast errors are modelled, not observed.")
    if synthetic["mobility"]:
        said.append(f"Driving profiles are synthetic for: {', '.join(synthetic['mobility'])}.")
    by_kinds: dict[str, list[str]] = {}
    for name, kinds in synthetic.get("profiles", {}).items():
        by_kinds.setdefault(enumerated(kinds), []).append(name)
    for words, names in by_kinds.items():
        said.append(f"Profiles of {words} are synthetic for: {', '.join(names)}.")
    return said


def enumerated(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def joint_synthetic(of_runs: Sequence[Synthetic]) -> Synthetic:
    lists = {
        name: list(dict.fromkeys(each for said in of_runs for each in said[name]))
        for name in ("modelled_prices", "mobility")
    }
    flags = {it: any(said[it] for said in of_runs) for it in ("prices", "modelled_forecast")}
    profiles: dict[str, list[str]] = {}
    for name, kinds in (each for said in of_runs for each in said.get("profiles", {}).items()):
        profiles[name] = list(dict.fromkeys([*profiles.get(name, []), *kinds]))
    return {**flags, **lists, "profiles": profiles}


def short_caveat(synthetic: Synthetic, infos: Sequence[dict[str, Any]] = ()) -> str:
    """For a chart. `infos` are the `run.json` of its runs."""
    kinds = dict.fromkeys(it for each in synthetic.get("profiles", {}).values() for it in each)
    generated = enumerated([*(name for name in ("prices", "mobility") if synthetic[name]), *kinds])
    parts = [f"Synthetic {generated}"] * bool(generated)
    parts += ["Modelled intraday prices"] * bool(synthetic["modelled_prices"])
    parts += ["Modelled forecast errors"] * bool(synthetic["modelled_forecast"])
    return ". ".join(parts + ["Some fees are missing"] * bool(places_without_preset(infos)))


def engine_sentence(engine: dict[str, Any]) -> str:
    sentence = f"Engine: {engine['name']}, because {engine['reason']}. {engine['plans']:,} plans"
    if engine["milp_gap"] is None:
        return f"{sentence}."
    checked, gap = engine["milp_checked_plans"], engine["milp_gap"]
    return f"{sentence}; {checked} re-solved with the MILP, with a largest gap of {gap:.1g}."
