"""Revenue per car along the size of a fleet, as a chart."""

from collections.abc import Mapping

from experiments.charts import BLUE, ORANGE, RED, Chart
from experiments.study import EUR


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
        "title": f"Revenue over unmanaged, {EUR}",
        "scale": {"domain": [low, top], "nice": False},
    }
    colour = {
        "field": "who",
        "title": None,
        "scale": {"domain": list(curves), "range": [BLUE, ORANGE, RED]},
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
