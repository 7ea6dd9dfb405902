"""The waterfall from the paper's figure to a bankable one, as a chart."""

from collections.abc import Mapping
from itertools import pairwise

from experiments.charts import BLUE, GREEN, GREY, RED, Chart
from experiments.study import EUR

LAST = "All switched on"


def waterfall_bars(levels: Mapping[str, float], beside: Mapping[str, float | None]) -> list[Chart]:
    """The figures beside the first level, that level, each change, and the last level."""
    (first, start), *_, (_, end) = levels.items()
    bars = [
        _bar(name, 0, eur or 0, GREY) | ({"label": "none given"} if eur is None else {})
        for name, eur in beside.items()
    ]
    bars.append(_bar(first, 0, start, BLUE))
    for (_, before), (name, after) in pairwise(levels.items()):
        bars.append(_bar(name, before, after, RED if after < before else GREEN, sign="+"))
    return [*bars, _bar(LAST, 0, end, BLUE)]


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
        return {"field": field, "type": "quantitative", "title": EUR, "axis": {"tickCount": 5}}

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
