"""What a strategy asks of drivers and batteries."""

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec, strategy_colours
from marketsim.report.wording import Table, whole
from marketsim.runs.results import Results, scenario_of
from marketsim.runs.schemas import KEYS


def drivers_table(results: Results) -> Table | None:
    """Per car and year. None if nobody left short, and nobody could be surprised."""
    scenario, summary = scenario_of(results), results.summary
    if not (summary["short_departures"].sum() or any(it.has_surprises for it in scenario.fleets)):
        return None
    imbalance = results.delivery.group_by(KEYS).agg(pl.col("imbalance_kwh").abs().sum())
    amounts = pl.col("departures", "short_departures", "public_kwh", "imbalance_kwh")
    yearly = summary.join(imbalance, KEYS, maintain_order="left").select(
        *KEYS,
        amounts / pl.col("weight") / scenario.grid().years,
        lacked=(pl.col("shortfall_kwh") / pl.col("short_departures")),
    )
    rows = [
        [
            pool,
            strategy,
            whole(departures),
            f"{100 * short / departures:.1f}" if departures else "–",
            f"{lacked:.1f}" if short else "–",
            *map(whole, energies),
        ]
        for pool, strategy, departures, short, *energies, lacked in yearly.rows()
    ]
    headings = "Departures", "Left short %", "By kWh", "Public charging kWh", "Imbalance kWh"
    return ("Pool", "Strategy", *headings), rows


def life_table(cycles: pl.DataFrame) -> Table:
    count = pl.col("cycles_per_year")
    sums = cycles.group_by(KEYS, maintain_order=True).agg(
        count.sum(),
        count.filter(pl.col("depth") > 0.5).sum().alias("deep"),
        pl.sum("life_used_per_year"),
    )
    rows = [
        [pool, strategy, whole(every), whole(deep), f"{100 * life:.2f}"]
        for pool, strategy, every, deep, life in sums.rows()
    ]
    return ("Pool", "Strategy", "Cycles", "Deeper than half", "Life used %"), rows


def depth_chart(cycles: pl.DataFrame, summary: pl.DataFrame) -> Spec | None:
    """The mean car of all pools that have the strategy."""
    if cycles.is_empty():
        return None
    weight = pl.col("weight")
    points = (
        cycles.join(summary.select(*KEYS, "weight"), KEYS, maintain_order="left")
        .group_by("strategy", "depth", maintain_order=True)
        .agg(cycles=((pl.col("cycles_per_year") * weight).sum() / weight.sum()).round(1))
        .with_columns(depth=(100 * pl.col("depth")).round())
    )
    return {
        "data": charts.data(points),
        "height": 220,
        "mark": {"type": "line", "point": True},
        "encoding": {
            "x": charts.scale_axis("depth", "Depth up to, % of capacity"),
            "y": charts.number("cycles", "Cycles per car and year"),
            "color": charts.colours("strategy", strategy_colours(points["strategy"])),
            "tooltip": [
                charts.number("depth", "Depth up to, %"),
                charts.number("cycles", "Cycles"),
            ],
        },
    }
