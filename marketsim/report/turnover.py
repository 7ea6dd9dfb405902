"""What is bought and sold in each market, and how much of it undoes earlier trades."""

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec
from marketsim.report.wording import Table, label, whole
from marketsim.runs.results import Results, scenario_of
from marketsim.runs.schemas import KEYS

_PARTS = {"New positions": charts.BLUE, "Countertrades": charts.ORANGE}


def turnover(results: Results) -> pl.DataFrame:
    """In kWh per car and year. A short run's change of stock happens once, and is left out."""
    scenario, volume = scenario_of(results), pl.col("volume_kwh")
    sums = results.trades.group_by(*KEYS, "market").agg(
        bought=volume.clip(0).sum(),
        sold=(-volume).clip(0).sum(),
        countertraded=pl.sum("countertrade_kwh"),
    )
    markets = pl.DataFrame({"market": scenario.trading.markets})
    fixed = [it.name for it in scenario.meters if not it.takes_market_prices]
    for_stock = (pl.col("final_kwh") - pl.col("initial_kwh")) / pl.col("charge_efficiency")
    once = results.vehicles.group_by(KEYS).agg(
        once=(for_stock * pl.col("weight")).filter("extrapolated").sum()
    )
    is_first = pl.col("market") == pl.col("market").first()
    bought = pl.when(is_first).then(pl.col("bought") - pl.col("once")).otherwise("bought")
    return (
        results.summary.select(*KEYS, "weight")
        .join(once, KEYS, maintain_order="left")
        .filter(~pl.col("pool").is_in(fixed))
        .join(markets, how="cross", maintain_order="left_right")
        .join(sums, [*KEYS, "market"], "left", maintain_order="left")
        .with_columns(bought=bought.clip(0))
        .select(
            *KEYS,
            pl.col("market").replace({name: label(name) for name in markets["market"]}),
            pl.col("bought", "sold", "countertraded").fill_null(0.0)
            / (pl.col("weight") * scenario.grid().years),
        )
    )


def turnover_table(kwh: pl.DataFrame) -> Table:
    headings = (
        "Pool",
        "Strategy",
        "Market",
        "Bought kWh",
        "Sold kWh",
        "Countertraded kWh",
        "Share %",
    )
    return headings, [
        [*names, *map(whole, [bought, sold, undone, 100 * undone / (bought + sold or 1)])]
        for *names, bought, sold, undone in kwh.rows()
    ]


def turnover_chart(kwh: pl.DataFrame) -> Spec | None:
    """Of the strategy that trades most in each pool."""
    traded = pl.col("bought") + pl.col("sold")
    by_strategy = traded.sum().over(KEYS)
    kwh = kwh.filter(by_strategy == by_strategy.max().over("pool"))
    if not (kwh["countertraded"] > 0).any():
        return None
    bars = kwh.select(
        pl.format("{}\n{}, {}", "market", "pool", "strategy").alias("bar"),
        (traded - pl.col("countertraded")).round().alias("New positions"),
        pl.col("countertraded").round().alias("Countertrades"),
    ).unpivot(index="bar", variable_name="part", value_name="kwh")
    bars = bars.with_columns(charts.wrapped(bars["bar"]))
    return {
        "data": charts.data(bars),
        "height": charts.rows_height(bars["bar"]),
        "mark": "bar",
        "encoding": {
            "y": charts.rows_axis("bar", scale={"paddingInner": 0.3}),
            "x": charts.scale_axis("kwh", "kWh per car and year"),
            "color": charts.colours("part", _PARTS),
            "order": {"field": "part", "sort": "descending"},
            "tooltip": [{"field": "part", "title": "Part"}, charts.number("kwh", "kWh")],
        },
    }
