"""An experiment's figures, as figures.csv and in the terminal."""

from pathlib import Path

import polars as pl

import marketsim
from experiments.study import Figure

_SCHEMA = {
    "figure": pl.String,
    "ours": pl.Float64,
    "paper": pl.Float64,
    "unit": pl.String,
    "basis": pl.String,
}


def as_csv(figures: list[Figure]) -> str:
    table = pl.DataFrame(figures, _SCHEMA, orient="row")
    return table.with_columns(pl.col("ours", "paper").round(3) + 0.0).write_csv()


def write(text: str, path: Path) -> None:
    unfinished = path.with_name(f".{path.name}.unfinished")
    try:
        unfinished.write_bytes(text.encode())
        unfinished.replace(path)
    except OSError as error:
        unfinished.unlink(missing_ok=True)
        raise marketsim.InputError(f"{path}: cannot be written ({error.strerror}).") from None


def show(figures: list[Figure]) -> None:
    """The labels that all figures share come first, and the others after each."""
    labels = [figure.basis.split("; ") for figure in figures]
    shared = [it for first in labels[:1] for it in first if all(it in each for each in labels)]
    lines = [("Figure", "Ours", "Paper", "Unit", "")]
    for figure, its in zip(figures, labels, strict=True):
        own = "; ".join(it for it in its if it not in shared)
        lines.append((figure.name, _number(figure.ours), _number(figure.paper), figure.unit, own))
    names, units = (max(len(line[at]) for line in lines) for at in (0, 3))
    print(f"Basis: {'; '.join(shared)}\n")
    for name, ours, paper, unit, own in lines:
        print(f"{name:{names}} {ours:>7} {paper:>7}  {unit:{units}}  {own}".rstrip())


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 2) + 0:.3g}"
