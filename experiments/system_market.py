"""The dispatch against real prices, and what more and more cars do to it."""

from typing import Any

import polars as pl

import marketsim
from experiments.output import table_section
from experiments.system_study import UNITS_PER_KIND, SystemStudy, summary_row
from marketsim.report import charts
from marketsim.report.wording import rounded

MILLIONS = (1, 5, 10, 15)
_AT_THE_GATE = (1, 5, 15)
_COLOURS = charts.STRATEGY_COLOURS | {
    "smart, given price": charts.ORANGE,
    "bidirectional, given price": charts.BLUE,
}
_MEASURES = {
    "daily_spread_eur_mwh": ("Daily spread", 1, "€/MWh"),
    "revenue_eur_per_vehicle_year": ("Revenue", 1, "€ per car and year"),
    "peak_load_mw": ("Peak load", 1e3, "GW"),
    "peak_residual_mw": ("Peak residual load", 1e3, "GW"),
    "curtailed_mwh": ("Curtailment", 1e3, "GWh"),
    "co2_t": ("CO2", 1e6, "Mt"),
    "system_cost_eur": ("System cost", 1e6, "million €"),
    "unserved_mwh": ("Unserved load", 1e3, "GWh"),
}
_STATISTICS = ("Mean price", "Daily spread", "Standard deviation", "Correlation with real prices")


def without_cars(study: SystemStudy) -> None:
    """Compare the prices of three dispatches without cars, and real prices if there are any."""
    merged = {"units_per_kind": UNITS_PER_KIND}
    runs = {
        "Every unit": study.run("No cars", {}, **study.days()),
        "Merged units": study.base,
        "Merged, with cycling": study.run(
            "No cars, cycling", merged | {"cycling": True}, **study.days()
        ),
    }
    zone = study.options.zone or study.base.info["system"]["zones"][0]
    real = _real_prices(study, zone) if study.options.prices else None
    series = {} if real is None else {"Real day-ahead prices": real}
    for name, results in runs.items():
        in_zone = (pl.col("zone") == zone) | (pl.col("zone").n_unique() == 1)
        series[name] = results.prices.filter(in_zone).select("time", "price")
    rows = []
    for name, prices in series.items():
        day = pl.col("time").dt.convert_time_zone("Europe/Berlin").dt.date()
        spread = (pl.max("price") - pl.min("price")).over(day).mean()
        values = list(
            prices.select(mean=pl.mean("price"), spread=spread, std=pl.std("price")).row(0)
        )
        both = None if real is None else prices.join(real, "time")
        values.append(None if both is None else both.select(pl.corr("price", "price_right")).item())
        for label, value, unit in zip(_STATISTICS, values, ["€/MWh"] * 3 + [""], strict=True):
            study.add(f"No cars, {name.lower()}: {label}", value, unit, _span(study))
        rows.append([name, *(rounded(value, 1) for value in values[:3]), rounded(values[3], 2)])
    remark = "In €/MWh. The model has no trade beyond its zones, no heat and no subsidy that would "
    remark += "keep plants running below their cost, so its prices vary less than real ones."
    if real is None:
        remark += " Give --prices to set real ones beside them."
    study.sections.append(table_section("Prices without cars", ["", *_STATISTICS], rows, remark))


def _real_prices(study: SystemStudy, zone: str) -> pl.DataFrame:
    """Return hourly day-ahead prices from the user's files, as a run reads them."""
    pool = {"mobility": "parked", "size": 1, "strategies": ["unmanaged"]}
    scenario = {
        "prices": {"file": study.options.prices, "zone": zone},
        "trading": {"markets": ["day_ahead"]},
        "pools": [pool],
    }
    prices = marketsim.run(scenario | study.days()).prices
    prices = prices.filter(pl.col("time") <= study.base.prices["time"].max(), market="day_ahead")
    return prices.group_by(pl.col("time").dt.truncate("1h"), maintain_order=True).agg(
        pl.mean("price")
    )


def growing_fleet(study: SystemStudy) -> None:
    """Add ever more cars, which the system dispatches or which follow a given price."""
    no_cars = summary_row(study.base, "none")
    curves: dict[str, dict[int, dict[str, Any]]] = {}
    for way in ("optimum", "given price", "limit prices"):
        at_the_gate = way != "optimum"
        keys = {"units_per_kind": UNITS_PER_KIND, "clearing": "gate" if at_the_gate else way}
        trading = {"limit_prices": way == "limit prices"}
        sizes = _AT_THE_GATE if at_the_gate else MILLIONS
        for millions in sizes[-1:] if study.quick else sizes:
            top = {"pools": study.pool(millions * 1e6, 200), "trading": trading, **study.days()}
            results = study.run(f"{millions} million cars, {way}", keys, **top)
            # Unmanaged cars come first, and follow no price.
            strategies = results.summary["strategy"]
            for strategy in strategies[1:] if at_the_gate else strategies:
                name = f"{strategy}, {way}" if at_the_gate else strategy
                curves.setdefault(name, {0: no_cars})[millions] = summary_row(results, strategy)
    cases = {"No cars": no_cars} | {
        f"{millions} million, {name}": curve[millions]
        for millions in MILLIONS
        for name, curve in curves.items()
        if millions in curve
    }
    scope, rows = f"{_span(study)}; merged units", []
    for case, summary in cases.items():
        cells = []
        for key, (label, factor, unit) in _MEASURES.items():
            study.add(f"{case}: {label}", summary[key] / factor, unit, scope)
            cells.append(rounded(summary[key] / factor, 1))
        rows.append([case, *cells])
    headings = ["Cars", *(f"{label}\n{unit}" for label, _, unit in _MEASURES.values())]
    remark = (
        "Cars that follow a given price all order at the prices that unmanaged cars would make, "
        "and pay those that their orders then bring about (Link et al. 2010, section 6.1). With "
        "limit prices, they also plan on the slope of the merit order."
    )
    study.sections.append(table_section("From no cars to 15 million", headings, rows, remark))
    for key in ("daily_spread_eur_mwh", "revenue_eur_per_vehicle_year", "peak_load_mw"):
        label, factor, unit = _MEASURES[key]
        lines = {
            name: [(n, row[key] / factor) for n, row in curve.items() if n or label != "Revenue"]
            for name, curve in curves.items()
            if "limit" not in name and (label == "Peak load" or "given" not in name)
        }
        study.pictures.append(charts.line_picture(label, "Million cars", unit, lines, _COLOURS))


def _span(study: SystemStudy) -> str:
    return f"{study.first} to {study.last}"
