"""The report of an experiment that draws its own charts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2

import marketsim
from experiments.charts import Chart, svg


class Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]
    remark: str
    is_text: bool = False


class Frame(NamedTuple):
    """What stands before a page's figures, and after them."""

    intro: str = (
        "Figures are for bidirectional cars. Revenue is what they save against unmanaged charging "
        "in the same case. Gain over smart is what discharging adds to smart charging."
    )
    papers: str = "Kern, Dossow and von Roon (2020)"
    runs: Mapping[str, str] | None = None
    """The folder of each run. Without them, the page links to its sweep."""


def page(
    title: str,
    basis: str,
    charts: Sequence[Chart],
    tables: Sequence[Table],
    remarks: Sequence[str],
    frame: Frame | None = None,
) -> str:
    text = Path(__file__).with_name("page.html").read_text("utf-8")
    template: jinja2.Template = jinja2.Template(text, autoescape=True, trim_blocks=True)
    return template.render(
        title=title,
        basis=basis,
        pictures=map(svg, charts),
        tables=tables,
        remarks=remarks,
        frame=frame or Frame(),
        version=marketsim.__version__,
    )


def number(value: float | None, decimals: int = 0) -> str:
    return "" if value is None else f"{round(value, decimals) + 0:,.{decimals}f}"
