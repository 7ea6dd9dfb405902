"""A study's figures beside a paper's, from the `figures.csv` in a sweep's folder."""

from pathlib import Path

import polars as pl

from marketsim.reporting.wording import Table
from price_data.table_numbers import read_numbers
from price_data.table_reader import read_table


def figures_table(folder: Path) -> Table | None:
    if not (path := folder / "figures.csv").exists():
        return None
    table = read_table(path, ["figure", "ours", "paper", "unit"])
    # A spreadsheet's guard against formulas is no part of a name.
    name, unit = (
        table.frame[it].cast(pl.String).str.strip_prefix("'") for it in ("figure", "unit")
    )
    ours, paper = (read_numbers(table, column, ".") for column in ("ours", "paper"))
    rows = [
        [figure or "", said or "", _number(own), _number(other), _difference(own, other)]
        for figure, said, own, other in zip(name, unit, ours, paper, strict=True)
    ]
    return ("Figure", "Unit", "Ours", "Paper", "Difference %"), rows


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{round(value):,}" if abs(value) >= 100 else f"{round(value, 3) + 0:.3g}"


def _difference(ours: float | None, paper: float | None) -> str:
    return f"{round(100 * (ours - paper) / abs(paper)):+d}" if paper and ours is not None else ""
