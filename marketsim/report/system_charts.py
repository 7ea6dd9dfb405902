"""The charts of a system's run."""

import re
from datetime import timedelta

import numpy as np
import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec
from marketsim.report.system_words import scaled, strategy_label
from marketsim.runs.results import SystemResults, periods_of, system_rows
from marketsim.system.parts import CARS, LINK, UNSERVED
from price_data.calendar.time_grid import EXCHANGE_CLOCK

_POINTS = 400
_OWN_COLOURS = {CARS: charts.BLACK, UNSERVED: "#e4002b", "other": charts.GREY}
_KIND_COLOURS = {
    "lignite|brown": "#8c510a",
    "coal": "#5f5f5f",
    "gas|ccgt|ocgt": charts.ORANGE,
    "nuclear|uranium": charts.PURPLE,
    "offshore": "#053061",
    "wind": charts.SKY,
    "solar|pv": charts.YELLOW,
    "bio": charts.GREEN,
    "hydro|river": charts.BLUE,
    "storage|pump|psp|batter": "#5e4fa2",
    "oil": charts.RED,
    "waste": "#a6dba0",
}
_MOST_KINDS = len(_KIND_COLOURS)
_LOCAL = pl.col("time").dt.convert_time_zone(EXCHANGE_CLOCK.key)


def joint_series(results: SystemResults) -> pl.DataFrame:
    """By strategy and period: sums over the zones, and their prices weighted by their demand."""
    rows = results.zones.join(results.prices, ["time", "strategy", "zone"], maintain_order="left")
    weight = pl.col("demand_mw").clip(0).sum().over("strategy", "zone") + 1e-12
    return (
        rows.with_columns(weight=weight)
        .group_by("strategy", "time", maintain_order=True)
        .agg(
            pl.sum("demand_mw", "cars_mw", "residual_mw"),
            price=(pl.col("price") * pl.col("weight")).sum() / pl.sum("weight"),
        )
    )


def duration_chart(series: pl.DataFrame, column: str, name: str, unit: str) -> Spec:
    values, unit = scaled(series[column], unit)
    frames = []
    for (strategy,), rows in series.with_columns(values).group_by("strategy", maintain_order=True):
        ordered = np.sort(rows[column].to_numpy())[::-1]
        at = np.unique(np.linspace(0, len(ordered), _POINTS).round().astype(int))
        curve = {"x": 100 * at / len(ordered), "y": ordered[at.clip(max=len(ordered) - 1)]}
        frames.append(pl.DataFrame(curve).with_columns(strategy=pl.lit(strategy)))
    x = charts.scale_axis("x", "Share of all periods, %")
    points = pl.concat(frames)
    # A few hours of scarcity would flatten all the rest.
    low, usual = np.quantile(values.to_numpy(), [0, 0.99], method="higher").tolist()
    if values.to_numpy().max() > (top := usual + (usual - low)) > low:
        name = f"{name} up to {top:,.0f}"
        points = points.with_columns(pl.col("y").clip(upper_bound=top))
    return {"height": 220, **_lines(points, x, f"{name}, {unit}")}


def day_chart(series: pl.DataFrame) -> Spec:
    hour = (_LOCAL.dt.hour() + _LOCAL.dt.minute() / 60).alias("x")
    day = series.group_by("strategy", hour, maintain_order=True).agg(pl.mean("cars_mw", "price"))
    last = day.filter(pl.col("x") == pl.max("x")).with_columns(x=pl.col("x").floor() + 1)
    day = pl.concat([day, last])
    mw, unit = scaled(day["cars_mw"], "MW")
    axis = {"values": list(range(0, 25, 3))}
    x = charts.number("x", "Hour of the day", axis=axis, scale={"domain": [0, 24], "nice": False})
    panels = [_lines(day.with_columns(y="price"), x, "Price, €/MWh")]
    if (mw != 0).any():
        panels.append(_lines(day.with_columns(y=mw), x, f"Cars, {unit} (+ charging)"))
    return {"vconcat": [{"height": 150, **panel} for panel in panels]}


def week_chart(results: SystemResults, series: pl.DataFrame, strategy: str) -> tuple[Spec, str]:
    """The seven days around the highest residual load."""
    periods, its = periods_of(results), series.filter(strategy=strategy)
    length = min(7 * periods.per_day, periods.count)
    peak = (its["residual_mw"].arg_max() or 0) // periods.per_day * periods.per_day
    first = min(max(peak - 3 * periods.per_day, 0), periods.count - length)
    begin = its["time"][first]
    in_week = pl.col("time").is_between(begin, its["time"][first + length - 1])
    hours = ((pl.col("time") - begin).dt.total_minutes() / 60).alias("x")
    rows = system_rows(
        results, "dispatch", in_week, pl.col("strategy") == strategy, pl.col("kind") != LINK
    )
    colours = _kind_colours(rows) or {"other": charts.GREY}
    rows = rows.filter((pl.col("mw") != 0).any().over("kind"))
    kind = pl.col("kind").replace_strict({it: it for it in colours}, default="other")
    by_kind = rows.group_by(hours, kind, maintain_order=True).agg(pl.sum("mw"))
    mw, unit = scaled(by_kind["mw"], "MW")
    rank = pl.col("kind").replace_strict({it: at for at, it in enumerate(colours)})
    bars = by_kind.select("x", "kind", y=mw.round(3), rank=rank)
    # Each side of 0 is a stack of its own, and the last period needs its end.
    bars = pl.concat(
        [bars, bars.filter(pl.col("x") == pl.max("x")).with_columns(pl.col("x") + periods.hours)]
    )

    ticks = [at for at in range(length) if periods.moment(first + at).strftime("%H%M") == "0000"]
    is_short = length * periods.hours <= 36
    ticks = list(range(0, length, -(-length // 6))) if is_short else ticks
    names = [periods.moment(first + at).strftime("%H:%M" if is_short else "%a %d") for at in ticks]
    values = [at * periods.hours for at in ticks]
    axis = {"values": values, "labelExpr": f"{names}[indexof({values}, datum.value)]"}
    scale = {"domain": [0, length * periods.hours], "nice": False}
    x = charts.number(
        "x", None, axis=axis | {"labelAlign": "left", "labelFlush": False}, scale=scale
    )
    sides = [
        {
            "transform": [{"calculate": f"{side}(datum.y, 0)", "as": "part"}],
            "mark": {"type": "area", "interpolate": "step-after"},
            "encoding": {
                "x": x,
                "y": charts.number("part", f"Feed-in, {unit}", stack="zero"),
                "color": charts.colours("kind", colours),
                "order": {"field": "rank"},
            },
        }
        for side in ("max", "min")
    ]
    prices = series.filter(in_week).select("strategy", hours, y="price")
    ends = prices.filter(pl.col("x") == pl.max("x")).with_columns(pl.col("x") + periods.hours)
    panels = [
        {"height": 260, "data": charts.data(bars), "layer": sides},
        {"height": 130, **_lines(pl.concat([prices, ends]), x, "Price, €/MWh")},
    ]
    last = (periods.moment(first + length) - timedelta(minutes=1)).date()
    caption = (
        f"{periods.moment(first).date()} to {last}, around the highest residual load, in Central "
        f"European time. Feed-in is that of all zones with {strategy_label(strategy)}"
        f"{' cars' * (strategy == strategy_label(strategy))}. Charging lies below 0."
    )
    return {"vconcat": panels, "resolve": {"scale": {"color": "independent"}}}, caption


def _kind_colours(rows: pl.DataFrame) -> dict[str, str]:
    """The steadiest kinds lie at the bottom."""
    totals = rows.group_by("kind", "time").agg(pl.sum("mw")).group_by("kind")
    kinds = totals.agg(
        size=pl.col("mw").abs().sum(), steady=pl.mean("mw") / pl.col("mw").abs().max()
    )
    kinds = kinds.filter(pl.col("size") > 0).sort("size", "kind", descending=True)
    usual = kinds.filter(~pl.col("kind").is_in(list(_OWN_COLOURS)))
    shown = usual.head(_MOST_KINDS).sort(pl.col("steady").round(6), "kind", descending=True)["kind"]
    own = {name: colour for name, colour in _OWN_COLOURS.items() if name in kinds["kind"]}
    free, chosen = dict(_KIND_COLOURS), {}
    for kind in shown:
        if words := next((it for it in free if re.search(it, kind.lower())), None):
            chosen[kind] = free.pop(words)
    spare = reversed(free.values())
    rest = {"other": charts.GREY} if usual.height > _MOST_KINDS else {}
    return {kind: chosen.get(kind) or next(spare) for kind in shown} | own | rest


def _lines(points: pl.DataFrame, x: Spec, title: str) -> Spec:
    colours = {
        strategy_label(it): c for it, c in charts.strategy_colours(points["strategy"]).items()
    }
    named = pl.col("strategy").replace(
        {it: strategy_label(it) for it in points["strategy"].unique()}
    )
    return {
        "data": charts.data(points.select(named, pl.col("x", "y").round(3))),
        "mark": {"type": "line", "strokeWidth": 1.5, "interpolate": "step-after"},
        "encoding": {
            "x": x,
            "y": charts.number("y", title, scale={"zero": False}),
            "color": charts.colours("strategy", colours),
        },
    }
