"""A study's figures beside a paper's, from the `figures.csv` in a sweep's folder."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from marketsim.report.wording import Table
from price_data.tables.reader import read_table
from price_data.tables.table import read_numbers


@dataclass(frozen=True)
class Figures:
    table: Table
    basis: str
    """What all figures rest on. Where that differs, the table has a column for it."""


def read_figures(folder: Path) -> Figures | None:
    if not (path := folder / "figures.csv").exists():
        return None
    table = read_table(path, ["figure", "ours", "paper", "unit"], ["basis"])
    if "basis" not in table:
        table = table.with_columns(basis=pl.lit(""))
    # A spreadsheet's guard against formulas is no part of a name.
    texts = pl.col("figure", "unit", "basis").cast(pl.String).str.strip_prefix("'").fill_null("")
    names, units, bases = table.frame.select(texts)
    ours, paper = (read_numbers(table, column, ".") for column in ("ours", "paper"))
    has_bases = bases.n_unique() > 1
    rows = [
        [name, unit, _number(own), _number(other), _difference(own, other), *[basis] * has_bases]
        for name, unit, own, other, basis in zip(names, units, ours, paper, bases, strict=True)
    ]
    headings = ("Figure", "Unit", "Ours", "Paper", "Difference %", *["Basis"] * has_bases)
    return Figures((headings, rows), "" if has_bases else bases[0])


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{round(value):,}" if abs(value) >= 100 else f"{round(value, 3) + 0:.3g}"


def _difference(ours: float | None, paper: float | None) -> str:
    return f"{round(100 * (ours - paper) / abs(paper)):+d}" if paper and ours is not None else ""
