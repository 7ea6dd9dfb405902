"""The waterfall and the curves along a fleet's size, as Vega-Lite charts."""

import textwrap
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import vl_convert

Chart = dict[str, Any]

LAST = "All switched on"
_BLUE, _GREY, _RED, _GREEN, _ORANGE = "#0072b2", "#999999", "#d55e00", "#009e73", "#e69f00"
_EUR = "€ per car and year"
_CONFIG = {
    "font": "Liberation Sans, Arial, Helvetica, sans-serif",
    "view": {"stroke": None},
    "mark": {"aria": False},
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


def waterfall_bars(levels: Mapping[str, float], beside: Mapping[str, float | None]) -> list[Chart]:
    """The figures beside the first level, that level, each change, and the last level."""
    (first, start), *_, (_, end) = levels.items()
    bars = [
        _bar(name, 0, eur or 0, _GREY) | ({"label": "none given"} if eur is None else {})
        for name, eur in beside.items()
    ]
    bars.append(_bar(first, 0, start, _BLUE))
    for (_, before), (name, after) in pairwise(levels.items()):
        bars.append(_bar(name, before, after, _RED if after < before else _GREEN, sign="+"))
    return [*bars, _bar(LAST, 0, end, _BLUE)]


def _bar(name: str, start: float, end: float, colour: str, sign: str = "") -> Chart:
    change = round(end - start)
    return {
        "name": name,
        "start": round(start, 1),
        "end": round(end, 1),
        "right": round(max(start, end), 1),
        "colour": colour,
        "label": f"{change:{sign},}".replace("-", "\N{MINUS SIGN}") if change else "0",
    }


def waterfall_chart(
    title: str, levels: Mapping[str, float], beside: Mapping[str, float | None]
) -> Chart:
    bars, names = waterfall_bars(levels, beside), [*beside, *levels, LAST]
    links = [
        {"name": bar["name"], "next": after["name"], "end": bar["end"]}
        for bar, after in pairwise(bars)
        if bar["name"] in levels
    ]
    scale = {"domain": names, "paddingInner": 0.25}
    y = {"field": "name", "title": None, "scale": scale, "axis": {"ticks": False, "domain": False}}

    def x(field: str) -> Chart:
        return {"field": field, "type": "quantitative", "title": _EUR, "axis": {"tickCount": 5}}

    colour = {"field": "colour", "scale": None}
    return {
        "title": title,
        "data": {"values": bars},
        "width": 220,
        "height": {"step": 21},
        "layer": [
            {
                "data": {"values": links},
                "mark": {"type": "rule", "color": "#666666", "strokeWidth": 0.6},
                "encoding": {"y": y, "y2": {"field": "next"}, "x": x("end")},
            },
            {
                "mark": "bar",
                "encoding": {"y": y, "x": x("start"), "x2": {"field": "end"}, "color": colour},
            },
            {
                "mark": {"type": "text", "align": "left", "dx": 4},
                "encoding": {"y": y, "x": x("right"), "text": {"field": "label"}},
            },
        ],
    }


def depth_chart(
    title: str, curves: Mapping[str, Mapping[int, float]], volumes: Mapping[str, int]
) -> Chart:
    """Losses can be a hundred times any gain, so the axis ends at minus the highest revenue."""
    points = [
        {"who": who, "cars": cars, "eur": round(eur, 1)}
        for who, curve in curves.items()
        for cars, eur in curve.items()
    ]
    eurs = [eur for curve in curves.values() for eur in curve.values()]
    top = 1.1 * max(1, *eurs)
    low = max(min(0, 1.1 * min(eurs)), -top)
    x = {
        "field": "cars",
        "type": "quantitative",
        "title": "Cars in the fleet",
        "scale": {"type": "log", "domain": [70, 4e6], "nice": False},
        "axis": {"values": [10**power for power in range(2, 7)], "format": ","},
    }
    y = {
        "field": "eur",
        "type": "quantitative",
        "title": f"Revenue over unmanaged, {_EUR}",
        "scale": {"domain": [low, top], "nice": False},
    }
    colour = {
        "field": "who",
        "title": None,
        "scale": {"domain": list(curves), "range": [_BLUE, _ORANGE, _RED]},
        "legend": {"orient": "bottom", "direction": "vertical", "labelFontSize": 11},
    }
    marks = {"values": [{"name": name, "cars": cars} for name, cars in volumes.items()]}
    remarks = ["Dashed: 10 kW cars to match a mean volume."] * bool(volumes)
    remarks += ["Larger losses run off the chart."] * (min(eurs) < low)
    text = {"type": "text", "angle": 270, "align": "left", "dy": -7, "y": 277, "color": "#555555"}
    return {
        "title": {"text": title, "subtitle": remarks or ""},
        "width": 320,
        "height": 280,
        "resolve": {"legend": {"color": "independent"}},
        "layer": [
            {"data": {"values": [{"eur": 0}]}, "mark": "rule", "encoding": {"y": y}},
            {"data": marks, "mark": {"type": "rule", "strokeDash": [4, 3]}, "encoding": {"x": x}},
            {"data": marks, "mark": text, "encoding": {"x": x, "text": {"field": "name"}}},
            {
                "data": {"values": points},
                "mark": {"type": "line", "point": True, "clip": True},
                "encoding": {"x": x, "y": y, "color": colour},
            },
        ],
    }
