"""The bill by component."""

import polars as pl

from marketsim.report.wording import Table, label, whole
from marketsim.runs.results import Results
from marketsim.runs.schemas import KEYS
from marketsim.studies.comparison import TOTAL, yearly_bill


def bill_by_item(results: Results) -> pl.DataFrame:
    """Per car and year, for the strategies reported, and the items on which any has an amount."""
    bill = yearly_bill(results).join(results.summary, KEYS, "semi", maintain_order="left")
    return bill.filter(pl.col("eur").abs().max().over("pool", "item") > 0.005)


def bill_tables(bill: pl.DataFrame) -> dict[str, Table]:
    """By pool."""
    tables: dict[str, Table] = {}
    for (pool,), its in bill.group_by("pool", maintain_order=True):
        strategies, rows = its["strategy"].unique(maintain_order=True).to_list(), []
        eur = {
            (item, strategy): eur
            for item, strategy, eur in its.select("item", "strategy", "eur").rows()
        }
        items = dict(its.select("item", "party").rows())
        for item, party in items.items():
            rows.append([label(item), party, *(whole(eur.get((item, it), 0)) for it in strategies)])
        totals = (sum(eur.get((item, it), 0) for item in items) for it in strategies)
        rows.append([label(TOTAL), "", *map(whole, totals)])
        tables[pool] = ["Item", "Goes to", *(f"{each} €" for each in strategies)], rows
    return tables
