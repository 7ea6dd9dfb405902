"""The dispatch against real prices, and what more and more cars do to it."""

from typing import Any

import polars as pl

import marketsim
from experiments import charts
from experiments.page import Table, number
from experiments.system_study import UNITS_PER_KIND, SystemStudy, row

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
        its = results.prices.filter((pl.col("zone") == zone) | (pl.col("zone").n_unique() == 1))
        series[name] = its.select("time", "price")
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
        rows.append([name, *(number(it, 1) for it in values[:3]), number(values[3], 2)])
    remark = "In €/MWh. The model has no trade beyond its zones, no heat and no subsidy that would "
    remark += "keep plants running below their cost, so its prices vary less than real ones."
    remark += " Give --prices to set real ones beside them." * (real is None)
    study.tables.append(Table("Prices without cars", ["", *_STATISTICS], rows, remark))


def _real_prices(study: SystemStudy, zone: str) -> pl.DataFrame:
    """By the hour, read as any run reads them."""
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
    found: dict[str, dict[int, dict[str, Any]]] = {}
    for clearing, sizes in (("optimum", MILLIONS), ("gate", _AT_THE_GATE)):
        for millions in sizes[-1:] if study.quick else sizes:
            keys = {"units_per_kind": UNITS_PER_KIND, "clearing": clearing}
            top = {"pools": study.pool(millions * 1e6, 200), **study.days()}
            results = study.run(f"{millions} million cars, {clearing}", keys, **top)
            for strategy in results.summary["strategy"][clearing == "gate" :]:
                name = strategy + ", given price" * (clearing == "gate")
                found.setdefault(name, {0: row(study.base, "none")})[millions] = row(
                    results, strategy
                )
    cases = {"No cars": row(study.base, "none")} | {
        f"{millions} million, {name}": its[millions]
        for millions in MILLIONS
        for name, its in found.items()
        if millions in its
    }
    scope, rows = f"{_span(study)}; merged units", []
    for case, its in cases.items():
        rows.append([case, *(number(its[key] / it[1], 1) for key, it in _MEASURES.items())])
        for key, (label, factor, unit) in _MEASURES.items():
            study.add(f"{case}: {label}", its[key] / factor, unit, scope)
    headings = ["Cars", *(f"{label}\n{unit}" for label, _, unit in _MEASURES.values())]
    remark = (
        "Cars that follow a given price all order at the prices that unmanaged cars would make, "
    )
    remark += "and pay those that their orders then bring about (Link et al. 2010, section 6.1)."
    study.tables.append(Table("From no cars to 15 million", headings, rows, remark))
    for key in ("daily_spread_eur_mwh", "revenue_eur_per_vehicle_year", "peak_load_mw"):
        label, factor, unit = _MEASURES[key]
        lines = {
            name: [(n, it[key] / factor) for n, it in its.items() if n or label != "Revenue"]
            for name, its in found.items()
            if label == "Peak load" or "given" not in name
        }
        study.charts.append(charts.lines(label, "Million cars", unit, lines, _COLOURS))


def _span(study: SystemStudy) -> str:
    return f"{study.first} to {study.last}"
