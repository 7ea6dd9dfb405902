"""The report of an experiment that draws its own charts."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2

import marketsim
from experiments.charts import Chart, svg
from experiments.study import Study


class Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]
    remark: str
    is_text: bool = False


def page(
    study: Study, title: str, basis: str, charts: Sequence[Chart], tables: Sequence[Table]
) -> str:
    text = Path(__file__).with_name("page.html").read_text("utf-8")
    template: jinja2.Template = jinja2.Template(text, autoescape=True, trim_blocks=True)
    return template.render(
        title=title,
        basis=basis,
        pictures=map(svg, charts),
        tables=tables,
        remarks=study.remarks,
        version=marketsim.__version__,
    )


def number(value: float | None, decimals: int = 0) -> str:
    return "" if value is None else f"{round(value, decimals) + 0:,.{decimals}f}"
