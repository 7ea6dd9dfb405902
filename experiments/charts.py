"""The look that the experiments' charts share, and their plain kinds, in Vega-Lite."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import vl_convert

Chart = dict[str, Any]

BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
GREY, BLACK = "#999999", "#333333"
STRATEGY_COLOURS = {
    "unmanaged": GREY,
    "smart": PURPLE,
    "bidirectional": BLACK,
    "smart_battery": GREEN,
    "bidirectional_battery": BLUE,
}
"""As in the report of a run."""
_CONFIG = {
    "font": "Liberation Sans, Arial, Helvetica, sans-serif",
    "view": {"stroke": None},
    "mark": {"aria": False},
    "legend": {"columnPadding": 30},
    "title": {"anchor": "start", "frame": "group"},
    "axis": {"gridColor": "#eeeeee", "labelFontSize": 11, "titleFontWeight": "normal"},
}


def svg(chart: Chart) -> str:
    # A browser that lacks these fonts takes a wider one.
    padding = {"left": 24, "right": 12, "top": 5, "bottom": 5}
    return vl_convert.vegalite_to_svg(chart | {"config": _CONFIG, "padding": padding}) + "\n"


def side_by_side(charts: Sequence[Chart], basis: str) -> str:
    lines = textwrap.wrap(f"Basis: {basis}", 62 * len(charts))
    title = {"text": lines, "orient": "bottom", "fontSize": 11, "fontWeight": "normal"}
    return svg({"hconcat": list(charts), "title": title | {"offset": 14, "frame": "bounds"}})


def bars(
    title: str,
    unit: str,
    values: Mapping[str, Mapping[str, float]],
    colours: Mapping[str, str] = STRATEGY_COLOURS,
) -> Chart:
    """A group for each case, with a bar for each of its figures, in the order of `colours`."""
    points = [
        {"case": case, "name": name, "value": round(value, 3)}
        for case, by_name in values.items()
        for name, value in by_name.items()
    ]
    shown = [name for name in colours if any(it["name"] == name for it in points)]
    scale = {"domain": shown, "range": [colours[name] for name in shown]}
    legend = {"orient": "bottom", "columns": 2}
    return {
        "title": title,
        "data": {"values": points},
        "width": 220,
        "height": {"step": 8},
        "mark": "bar",
        "encoding": {
            "y": {"field": "case", "title": None, "sort": None, "axis": {"ticks": False}},
            "yOffset": {"field": "name", "sort": shown},
            "x": _numbers("value", unit) | {"axis": {"tickCount": 3}},
            "color": {"field": "name", "title": None, "scale": scale, "legend": legend},
        },
    }


def lines(
    title: str,
    x: str,
    y: str,
    values: Mapping[str, Sequence[tuple[float, float]]],
    colours: Mapping[str, str] = STRATEGY_COLOURS,
) -> Chart:
    points = [{"name": name, "x": a, "y": b} for name, its in values.items() for a, b in its]
    scale = {"domain": list(values), "range": [colours[name] for name in values]}
    legend = {"orient": "bottom", "columns": 2}
    return {
        "title": title,
        "data": {"values": points},
        "width": 300,
        "height": 200,
        "mark": {"type": "line", "point": True},
        "encoding": {
            "x": _numbers("x", x),
            "y": _numbers("y", y) | {"scale": {"zero": False}},
            "color": {"field": "name", "title": None, "scale": scale, "legend": legend},
        },
    }


def _numbers(field: str, title: str) -> Chart:
    return {"field": field, "type": "quantitative", "title": title}
