"""Draw charts without a browser, as files for a slide or as a picture for a notebook."""

import html
import json
import re
from collections import Counter
from pathlib import Path

import vl_convert

from marketsim.report.charts import Spec
from price_data.errors import InputError
from price_data.files.reading import read_text
from price_data.files.writing import write_whole

_WIDTH = 800
_PNG_SCALE = 2.5
_HEADING_OR_CHART = re.compile(
    r'<h2>(.*?)</h2>|<div class="chart"><script type="application/json">(.*?)</script>', re.DOTALL
)


def as_svg(chart: Spec) -> str:
    """Of a finished chart, laid out as `shell.html` does for a page of this width."""
    page, *others = chart["params"]
    # A viewer may lack the font and take a wider one, so there is room at the edges.
    chart = {**chart, "params": [page | {"value": _WIDTH}, *others], "padding": 24}
    if "vconcat" in chart:
        chart["vconcat"] = [{**panel, "width": _WIDTH - 100} for panel in chart["vconcat"]]
    else:
        chart |= {"width": _WIDTH, "autosize": {"type": "fit-x", "contains": "padding"}}
    return vl_convert.vegalite_to_svg(chart, allowed_base_urls=[])


def save_charts(page: Path, folder: Path) -> None:
    """Each is named after its section of the page. A section's second ends in `-2`."""
    name, counts = "chart", Counter[str]()
    for heading, chart in _HEADING_OR_CHART.findall(read_text(page)):
        if heading:
            name = "-".join(re.findall(r"[^\W_]+", html.unescape(heading).lower()))[:60] or "chart"
            continue
        counts[name] += 1
        stem = name + f"-{counts[name]}" * (counts[name] > 1)
        svg = as_svg(json.loads(chart))
        write_whole(folder / f"{stem}.svg", svg + "\n")
        write_whole(folder / f"{stem}.png", vl_convert.svg_to_png(svg, scale=_PNG_SCALE))
    if not counts:
        raise InputError(f"{page}: this report has no chart to save.")
