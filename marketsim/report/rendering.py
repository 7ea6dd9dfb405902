"""Render a `Report` as a page that works offline, as a notebook's view, or as chart files."""

import re
from base64 import b64encode
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import platformdirs
import vl_convert

from marketsim.report import charts
from marketsim.report.document import Report
from price_data.errors import InputError
from price_data.files.writing import write_whole

_PNG_SCALE = 2.5
_END_OF_SCRIPT = "\n// end\n"


def render_page(report: Report) -> str:
    """Return one HTML file with its style, and with the script that draws any charts."""
    return str(_macros().page(report, _vega_script() if any(report.charts()) else ""))


def render_notebook(report: Report, frames: Sequence[str], folder: Path) -> str:
    """Return HTML without style or script: the caveats and the first block of each section.

    It ends with the names of the results' Polars frames, and their folder.
    """
    return str(_macros().notebook(report, frames, folder))


def save_charts(report: Report, folder: Path) -> None:
    """Save each chart as SVG and PNG, named after its section. A section's second ends in `-2`."""
    counts = Counter[str]()
    for heading, chart in report.charts():
        name = "-".join(re.findall(r"[^\W_]+", heading.lower()))[:60] or "chart"
        counts[name] += 1
        stem = name if counts[name] == 1 else f"{name}-{counts[name]}"
        svg = charts.as_svg(report.finished(chart))
        write_whole(folder / f"{stem}.svg", svg + "\n")
        write_whole(folder / f"{stem}.png", vl_convert.svg_to_png(svg, scale=_PNG_SCALE))


@cache
def _macros() -> Any:
    """Return the template as an object whose methods are its macros."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("marketsim.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["picture_svg"] = charts.picture_svg
    environment.filters["base64_svg"] = lambda spec: b64encode(
        charts.as_svg(spec).encode()
    ).decode()
    return environment.get_template("page.html", globals={"WEEKDAYS": charts.WEEKDAYS}).module


@cache
def _vega_script() -> str:
    """Return the script that draws charts. Bundling it takes over a second, so it is cached."""
    path = platformdirs.user_cache_path("marketsim") / f"vega-{version('vl-convert-python')}.js"
    with suppress(OSError, UnicodeError):
        script = path.read_text("utf-8")
        if script.endswith(_END_OF_SCRIPT):
            return script
    script = vl_convert.javascript_bundle("window.vegaEmbed = vegaEmbed;") + _END_OF_SCRIPT
    with suppress(InputError):
        write_whole(path, script)
    return script
