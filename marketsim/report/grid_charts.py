"""Charts of a redispatch: who moves, when and where."""

import math

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec
from marketsim.report.system_words import scaled
from marketsim.system.parts import LINK, VOLUMES, Periods

_ROLES = {
    "plant": ("Plants", charts.ORANGE),
    "renewable": ("Renewables", charts.GREEN),
    "storage": ("Storage", charts.SKY),
    "cars": ("Cars", charts.BLUE),
    "unserved": ("Unserved", charts.RED),
    "surplus": ("Surplus", charts.PURPLE),
}
_WHO = pl.col("role").replace({role: label for role, (label, _) in _ROLES.items()})
_MOST_BARS = 200
_MAP_COLOURS = {
    "Line with room": "#c4c4c4",
    "Line at its limit": charts.BLACK,
    "DC link": charts.PURPLE,
    "More feed-in": charts.RED,
    "Less feed-in": charts.BLUE,
}


def _by_role(points: pl.DataFrame) -> Spec:
    shown = set(points["who"])
    return charts.colours("who", {label: it for label, it in _ROLES.values() if label in shown})


def volumes_chart(volumes: pl.DataFrame) -> Spec | None:
    """`volumes` has a `case` and the columns of `VOLUMES`."""
    sign = {name: 1 if column == "up_mw" else -1 for name, (_, column) in VOLUMES.items()}
    role = pl.col("variable").replace({name: role for name, (role, _) in VOLUMES.items()})
    points = volumes.unpivot(index="case").with_columns(role=role).filter(pl.col("value") > 1e-4)
    if points.is_empty():
        return None
    energy, unit = scaled(points["value"] * points["variable"].replace_strict(sign), "MWh")
    points = points.select("case", who=_WHO, energy=energy.round(3))
    cases = volumes["case"].to_list()
    return {
        "data": charts.data(points),
        "height": {"step": 40},
        "mark": "bar",
        "encoding": {
            "y": charts.rows_axis("case", scale={"domain": cases, "paddingInner": 0.25}),
            "x": charts.scale_axis("energy", f"Less and more feed-in, {unit}"),
            "color": _by_role(points),
            "tooltip": [{"field": "who", "title": "Who"}, charts.number("energy", unit)],
        },
    }


def course_chart(moves: pl.DataFrame, periods: Periods) -> Spec | None:
    """A long run has a bar for each day, or for several."""
    if moves.is_empty():
        return None
    width, word, per_word = 1, "Hours", 1 / periods.hours
    if periods.count > _MOST_BARS:
        width = periods.per_day * math.ceil(periods.count / periods.per_day / _MOST_BARS)
        word, per_word = "Days", periods.per_day
    period = (pl.col("time") - periods.start).dt.total_minutes() // periods.minutes
    first = pl.col("first")
    stop = (first + width).clip(upper_bound=periods.count)
    sums = (
        moves.group_by(first=period // width * width, who=_WHO)
        .agg(pl.sum("up_mw"), -pl.sum("down_mw"))
        .unpivot(index=["first", "who"])
        .filter(pl.col("value").abs() > 1e-4)
        .sort("first", "who", "variable")
    )
    power, unit = scaled(sums.select(pl.col("value") / (stop - first)).to_series(), "MW")
    points = sums.with_columns(power=power).select(
        "who",
        pl.col("power").round(3),
        start=first / per_word,
        stop=stop / per_word,
        top=pl.col("power").cum_sum().over("first", "variable").round(3),
    )
    scale = {"domain": [0, periods.count / per_word], "nice": False}
    return {
        "data": charts.data(points.with_columns(base=(pl.col("top") - pl.col("power")).round(3))),
        "height": 240,
        "mark": "rect",
        "encoding": {
            "x": charts.scale_axis("start", f"{word} from {periods.label(0)}", scale=scale),
            "x2": {"field": "stop"},
            "y": charts.number("top", f"Less and more feed-in, {unit}"),
            "y2": {"field": "base"},
            "color": _by_role(points),
            "tooltip": [{"field": "who", "title": "Who"}, charts.number("power", unit)],
        },
    }


def map_chart(
    buses: pl.DataFrame, lines: pl.DataFrame, moves: pl.DataFrame, hours: float
) -> Spec | None:
    """None unless buses have coordinates. One at 0, 0 has none, if no other lies on an axis."""
    on_axis = (pl.col("x") == 0) != (pl.col("y") == 0)
    buses = buses.filter((pl.col("x") != 0) | (pl.col("y") != 0) | on_axis.any())
    if buses.select("x", "y").n_unique() < 2:
        return None
    # Degrees or not, they are drawn flat: a degree of longitude shrinks with the latitude.
    x, y = pl.col("x"), pl.col("y")
    is_globe = (x.abs().max() <= 180) & (y.abs().max() <= 80)
    x = (x - x.min()) * pl.when(is_globe).then(y.mean().radians().cos()).otherwise(1)
    span = pl.max_horizontal(x.max(), y.max() - y.min())
    places = buses.select("bus", x=(x / span).round(4), y=((y - y.min()) / span).round(4))
    state = (
        pl.when(pl.col("kind") == LINK)
        .then(pl.lit("DC link"))
        .when(pl.col("full_hours") > 0)
        .then(pl.lit("Line at its limit"))
        .otherwise(pl.lit("Line with room"))
    )
    wires = (
        lines.join(places, left_on="bus0", right_on="bus", maintain_order="left")
        .join(places, left_on="bus1", right_on="bus", suffix="2", maintain_order="left")
        .sort(pl.col("full_hours") > 0, maintain_order=True)
        .select("line", "x", "y", "x2", "y2", "full_hours", what=state)
    )
    net = moves.group_by("bus").agg(mwh=((pl.sum("up_mw") - pl.sum("down_mw")) * hours).round(1))
    way = pl.when(pl.col("mwh") > 0).then(pl.lit("More feed-in")).otherwise(pl.lit("Less feed-in"))
    dots = (
        places.join(net.filter(pl.col("mwh") != 0), "bus")
        .with_columns(size=pl.col("mwh").abs(), what=way)
        .sort(-pl.col("size"), "bus")
    )
    shown = {*wires["what"], *dots["what"]}
    colour = charts.colours(
        "what", {name: it for name, it in _MAP_COLOURS.items() if name in shown}
    )
    wide, high = max(places["x"]), max(places["y"])
    # Both axes have this many pixels for the whole span, however wide the page is.
    pixels = f"min((width - 40) / {max(wide, 0.01)}, (height - 40) / {max(high, 0.01)})"
    ranges = {
        "x": [f"(width {sign} {wide} * {pixels}) / 2" for sign in "-+"],
        "y": [f"(height {sign} {high} * {pixels}) / 2" for sign in "+-"],
    }
    position = {
        axis: charts.number(
            axis,
            None,
            axis=None,
            scale={
                "domain": [0, most],
                "nice": False,
                "range": [{"expr": it} for it in ranges[axis]],
            },
        )
        for axis, most in (("x", wide), ("y", high))
    }
    thickness = {"condition": {"test": "datum.what == 'Line with room'", "value": 1}, "value": 2.5}
    return {
        "height": round(min(max(700 * high, 120), 520 if buses.height > 20 else 300)),
        "layer": [
            {
                "data": charts.data(wires),
                "mark": "rule",
                "encoding": {
                    **position,
                    "x2": {"field": "x2"},
                    "y2": {"field": "y2"},
                    "color": colour,
                    "strokeWidth": thickness,
                    "tooltip": [
                        {"field": "line", "title": "Line"},
                        charts.number("full_hours", "Hours at the limit"),
                    ],
                },
            },
            {
                "data": charts.data(dots),
                "mark": {"type": "circle", "opacity": 0.7},
                "encoding": {
                    **position,
                    "size": charts.number("size", None, legend=None, scale={"range": [0, 600]}),
                    "color": colour,
                    "tooltip": [{"field": "bus", "title": "Bus"}, charts.number("mwh", "MWh")],
                },
            },
        ],
    }
