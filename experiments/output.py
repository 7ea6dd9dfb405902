"""An experiment's results: figures.csv, the table in the terminal, and a page of its own."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl

import marketsim
from experiments.study import Figure
from marketsim.report.charts import Spec
from marketsim.report.document import (
    Block,
    Bullets,
    Folded,
    Link,
    Pictures,
    Report,
    Section,
    SmallPrint,
    Table,
)
from marketsim.report.rendering import render_page

_SCHEMA = {
    "figure": pl.String,
    "ours": pl.Float64,
    "paper": pl.Float64,
    "unit": pl.String,
    "basis": pl.String,
}
_INTRO = (
    "Figures are for bidirectional cars. Revenue is what they save against unmanaged charging "
    "in the same case. Gain over smart is what discharging adds to smart charging."
)


def as_csv(figures: list[Figure]) -> str:
    table = pl.DataFrame(figures, _SCHEMA, orient="row")
    return table.with_columns(pl.col("ours", "paper").round(3) + 0.0).write_csv()


def write(text: str, path: Path) -> None:
    """Replace a file only once its new text is whole."""
    unfinished = path.with_name(f".{path.name}.unfinished")
    try:
        unfinished.write_bytes(text.encode())
        unfinished.replace(path)
    except OSError as error:
        unfinished.unlink(missing_ok=True)
        raise marketsim.InputError(f"{path}: cannot be written ({error.strerror}).") from None


def show(figures: list[Figure]) -> None:
    """Print the labels that all figures share, and then each figure with its other labels."""
    bases = [figure.basis.split("; ") for figure in figures]
    first = bases[0] if bases else []
    shared = [label for label in first if all(label in basis for basis in bases)]
    lines = [("Figure", "Ours", "Paper", "Unit", "")]
    for figure, basis in zip(figures, bases, strict=True):
        own = "; ".join(label for label in basis if label not in shared)
        lines.append((figure.name, _number(figure.ours), _number(figure.paper), figure.unit, own))
    name_width, unit_width = (max(len(line[column]) for line in lines) for column in (0, 3))
    print(f"Basis: {'; '.join(shared)}\n")
    for name, ours, paper, unit, own in lines:
        print(f"{name:{name_width}} {ours:>7} {paper:>7}  {unit:{unit_width}}  {own}".rstrip())


def experiment_page(
    title: str,
    basis: str,
    pictures: Sequence[Spec],
    sections: Sequence[Section],
    *,
    remarks: Sequence[str] = (),
    intro: str = _INTRO,
    papers: str = "Kern, Dossow and von Roon (2020)",
    runs: Mapping[str, str] | None = None,
) -> str:
    """Return the HTML of a page that links to the folders in `runs`, or to its sweep if None."""
    links: list[Block] = []
    if runs:
        reports = [Link(f"{folder}/report.html", name) for name, folder in runs.items()]
        links.append(Folded("Each run's own report", reports))
    elif runs is None:
        rest = "has every run, with its notes and inputs."
        links.append(Link("sweep/report.html", "The sweep's report", rest))
    report = Report(
        title=title,
        heading=title,
        lead="",
        caveats=[f"Basis: {basis}"],
        sections=[
            Section("", [SmallPrint(intro), Pictures(pictures), Bullets(remarks)]),
            *sections,
            Section("", links),
        ],
        footer=f"marketsim {marketsim.__version__}, after {papers}.",
    )
    return render_page(report)


def table_section(
    title: str, headings: list[str], rows: list[list[str]], remark: str, text_columns: int = 1
) -> Section:
    return Section(title, [Table(headings, rows, text_columns), SmallPrint(remark)])


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 2) + 0:.3g}"
