"""How the cars of a pool differ: in revenue, cycles and hours."""

import numpy as np
import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec, boldest, strategy_colours
from marketsim.report.wording import Table, whole
from marketsim.runs.measures import GAIN, REVENUE
from marketsim.runs.schemas import KEYS

_MOST_CARS_SHOWN = 200
_MEASURES = {
    REVENUE: "Revenue €",
    GAIN: "Gain over smart €",
    "full_cycles_per_year": "Full cycles",
    "operating_hours_per_year": "Hours",
}


def cars_shown(vehicles: pl.DataFrame) -> tuple[pl.DataFrame, str]:
    """Few enough for a chart, and a sentence if that leaves some out."""
    shown = vehicles.filter(pl.int_range(pl.len()).over(KEYS) < _MOST_CARS_SHOWN)
    is_cut = shown.height < vehicles.height
    return shown, f"Each pool's first {_MOST_CARS_SHOWN} cars are shown." * is_cut


def spread_table(vehicles: pl.DataFrame) -> Table:
    """Of each pool's last strategy. A car counts by its weight."""
    rows = []
    for (pool,), cars in vehicles.group_by("pool", maintain_order=True):
        strategy = boldest(cars["strategy"].unique(maintain_order=True))
        cars = cars.filter(strategy=strategy)
        for column, name in _MEASURES.items():
            shares, weights = [0, 0.1, 0.5, 0.9, 1], cars["weight"].to_numpy()
            found = np.quantile(cars[column], shares, weights=weights, method="inverted_cdf")
            rows.append([pool, strategy, name, *map(whole, found)])
    return ("Pool", "Strategy", "Per year", "Lowest", "10 %", "Median", "90 %", "Highest"), rows


def spread_chart(vehicles: pl.DataFrame) -> Spec | None:
    marks = vehicles.filter(pl.col("strategy") != "unmanaged").select(
        "vehicle", "strategy", row=pl.format("{}\n{}", *KEYS), eur=pl.col(REVENUE).round(1)
    )
    if marks.is_empty():
        return None
    return {
        "data": charts.data(marks),
        "height": {"step": 40},
        "mark": {"type": "tick", "opacity": 0.55, "thickness": 2, "size": 22},
        "encoding": {
            "y": charts.rows_axis("row"),
            "x": charts.scale_axis("eur", "Revenue, € per year"),
            "color": charts.colours("strategy", strategy_colours(marks["strategy"]), legend=None),
            "tooltip": [{"field": "vehicle", "title": "Car"}, charts.number("eur", "€")],
        },
    }


def usage_chart(vehicles: pl.DataFrame) -> Spec:
    points = vehicles.select(
        "strategy",
        car=pl.format("{} of {}", "vehicle", "pool"),
        cycles=pl.col("full_cycles_per_year").round(1),
        hours=pl.col("operating_hours_per_year").round(),
    )
    used = strategy_colours(points["strategy"])
    x, y = charts.scale_axis("hours", "Hours with power, per year"), "Full cycles per year"
    return {
        "data": charts.data(points),
        "height": 220,
        "mark": {"type": "circle", "opacity": 0.6},
        "encoding": {
            "x": x,
            "y": charts.number("cycles", y),
            "color": charts.colours("strategy", used),
            "tooltip": [
                {"field": "car", "title": "Car"},
                *(charts.number(name, name.capitalize()) for name in ("cycles", "hours")),
            ],
        },
    }
