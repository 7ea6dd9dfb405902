"""Revenue by strategy and market."""

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec
from marketsim.report.wording import label, takes_market_prices, whole
from marketsim.runs.results import Results, scenario_of
from marketsim.runs.schemas import KEYS


def revenue_by_item(results: Results) -> pl.DataFrame:
    """What each managed strategy saves against `unmanaged` on each item, per car and year."""
    scenario = scenario_of(results)
    markets = scenario.trading.markets or []
    base = results.bill.filter(strategy="unmanaged").select("pool", "item", base="eur_per_year")
    managed = results.summary.filter(pl.col("strategy") != "unmanaged").select(*KEYS, "weight")
    saved = (pl.col("base") - pl.col("eur_per_year")) / pl.col("weight")
    return (
        # An item that a pool or strategy never books is not in its bill.
        managed.join(
            results.bill.select("item").unique(maintain_order=True),
            how="cross",
            maintain_order="left_right",
        )
        .join(results.bill, [*KEYS, "item"], "left", maintain_order="left")
        .join(base, ["pool", "item"], "left", maintain_order="left")
        .fill_null(0.0)
        .select(*KEYS, "item", eur=saved)
        .filter(
            (pl.col("eur").abs().max().over("item") > 0.005)
            | pl.col("item").is_in(markets if takes_market_prices(scenario) else [])
        )
    )


def revenue_table(revenue: pl.DataFrame, total: str) -> tuple[list[str], list[list[str]]]:
    items = revenue["item"].unique(maintain_order=True)
    rows = revenue.group_by(KEYS, maintain_order=True).agg("eur").rows()
    return (
        ["Pool", "Strategy", f"{total} €", *(f"{label(item)} €" for item in items)],
        [[pool, strategy, *map(whole, [sum(eur), *eur])] for pool, strategy, eur in rows],
    )


def items_chart(revenue: pl.DataFrame, colours: dict[str, str], payer: str) -> Spec:
    """A bar for each pool and strategy, in parts by item."""
    by_item = {item: colours[item] for item in revenue["item"].unique(maintain_order=True)}
    shown = {label(item): colour for item, colour in by_item.items()}
    bars = revenue.select(
        bar=pl.format("{}\n{}", "pool", "strategy"),
        item=pl.col("item").replace({item: label(item) for item in by_item}),
        order=pl.int_range(pl.len()),
        eur=pl.col("eur").round(2),
    )
    return {
        "data": charts.data(bars),
        "height": {"step": 40},
        "mark": "bar",
        "encoding": {
            "y": charts.rows_axis("bar", scale={"paddingInner": 0.3}),
            "x": charts.scale_axis("eur", f"€ per {payer} and year"),
            "color": charts.colours("item", shown),
            "order": {"field": "order"},
            "tooltip": [{"field": "item", "title": "Part"}, charts.number("eur", "€")],
        },
    }
