"""One week of one car against prices."""

import json
from dataclasses import dataclass

import numpy as np
import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec, item_colours, strategy_colours
from marketsim.report.wording import label
from marketsim.runs.reading import read_run_table
from marketsim.runs.results import Results, calendar_of, scenario_of
from price_data.arrays import Floats, Ints, runs
from price_data.calendar.gates import Calendar
from price_data.calendar.time_grid import TimeGrid
from price_data.prices.price_set import by_quarter_hour
from price_data.time_units import STEP_HOURS


@dataclass(frozen=True)
class ShownWeek:
    caption: str
    chart: Spec


def first_week(results: Results) -> ShownWeek:
    """The first car of the first pool, or the pool's average if the run kept no schedule."""
    scenario = scenario_of(results)
    calendar, pool = calendar_of(results), scenario.fleets[0]
    grid = calendar.grid
    edges = weeks_of(grid)[0]
    in_week = _within(grid, edges)

    subject, rows = _one_car(results, pool.name, in_week, scenario.output.cars_kept(1) > 0)
    strategies = strategy_colours(pool.strategies)
    by_strategy = {name: rows.filter(strategy=name).sort("time") for name in strategies}
    boldest = list(strategies)[-1]
    prices = prices_by_market(results, calendar, edges)
    positions = _positions(results, calendar, pool.name, boldest, edges[0], edges[-1])
    power = {boldest: by_strategy[boldest]["grid_kwh"].to_numpy() / STEP_HOURS}
    stock = {name: frame["stored_kwh"].to_numpy() for name, frame in by_strategy.items()}

    x = day_axis(grid, edges)
    away = _shade(by_strategy[boldest], x)
    price_colours = {label(name): it for name, it in item_colours(calendar.names).items()}
    panels = [
        [lines(prices, price_colours, "Price, €/MWh", x, is_flow=True)],
        [lines(positions, price_colours, "Position, kW (+ bought)", x, is_flow=True)],
        [
            *away,
            lines(power, {boldest: strategies[boldest]}, "Power, kW (+ charging)", x, is_flow=True),
        ],
        [*away, lines(stock, strategies, "Stored energy, kWh", x, is_flow=False)],
    ]
    chart = {
        "vconcat": [{"height": 140, "layer": layers} for layers in panels],
        "resolve": {"scale": {"color": "independent"}},
    }
    caption = (
        f"From {grid.moment(edges[0]).date()}, on the exchange's clock. Positions are those "
        f"of the average car after each market, {boldest}. Power and energy are those of {subject}."
    )
    return ShownWeek(caption, chart)


def weeks_of(grid: TimeGrid) -> list[Ints]:
    """The midnights from each Monday to the next, or else those of the first days."""
    midnights = grid.midnights(grid.days + 1)
    mondays = range(-grid.start.weekday() % 7, grid.days - 6, 7)
    return [midnights[day : day + 8] for day in mondays or [0]]


def prices_by_market(results: Results, calendar: Calendar, edges: Ints) -> dict[str, Floats]:
    """The calmest line comes last, and is drawn on top."""
    in_week = _within(calendar.grid, edges)
    return {
        label(name): _prices(results, calendar, name, in_week)[edges[0] : edges[-1]]
        for name in reversed(calendar.names)
    }


def _within(grid: TimeGrid, edges: Ints) -> pl.Expr:
    begin, end = grid.times(edges[[0, -1]])
    return pl.col("time").is_between(begin, end, closed="left")


def _positions(
    results: Results, calendar: Calendar, pool: str, strategy: str, first: int, stop: int
) -> dict[str, Floats]:
    """What the pool holds per car once each market has traded, the last market first."""
    grid, cars = calendar.grid, results.summary.filter(pool=pool)["weight"][0]
    in_week = _within(grid, np.array([first, stop]))
    trades = by_quarter_hour(results.trades.filter(in_week, pool=pool, strategy=strategy))
    held, positions = np.zeros(stop - first), {}
    for name in calendar.names:
        its = trades.filter(market=name)
        kw = (its["volume_kwh"] * 60 / its["minutes"] / cars).to_numpy()
        held = held + np.bincount(grid.steps_of(its["quarter"]) - first, kw, len(held))
        positions[label(name)] = held
    return dict(reversed(positions.items()))


def _prices(results: Results, calendar: Calendar, name: str, in_week: pl.Expr) -> Floats:
    """For each step, and NaN where the market does not trade."""
    if results.prices.is_empty():
        raise LookupError("the run has no prices")
    values = np.full(calendar.horizon_stop, np.nan)
    for market in calendar.markets:
        if market.name == name:
            rows = by_quarter_hour(results.prices.filter(in_week, market=market.series))
            steps = calendar.grid.steps_of(rows["quarter"])
            is_its = np.isin(steps, calendar.steps_of(market))
            values[steps[is_its]] = rows["price"].to_numpy()[is_its]
    return values


def _one_car(
    results: Results, pool: str, in_week: pl.Expr, has_schedule: bool
) -> tuple[str, pl.DataFrame]:
    if has_schedule:
        name = results.vehicles.filter(pool=pool)["vehicle"][0]
        is_car = (pl.col("pool") == pool) & (pl.col("vehicle") == name)
        rows = read_run_table(results.folder, "schedule", in_week, is_car)
        return f"{name} of {pool}. It is unplugged in the shaded hours", rows
    cars = results.summary.filter(pool=pool)["weight"][0]
    rows = read_run_table(results.folder, "delivery", in_week, pl.col("pool") == pool).with_columns(
        grid_kwh=(pl.col("import_kwh") - pl.col("export_kwh")) / cars,
        stored_kwh=pl.col("stored_kwh") / cars,
        plugged=True,
    )
    return f"the average car of {pool}, since the run kept no schedule", rows


def day_axis(grid: TimeGrid, edges: Ints) -> Spec:
    midnights, names = (
        (edges - edges[0]).tolist(),
        [f"{grid.moment(it):%a %d}" for it in edges[:-1]],
    )
    labels = f"{json.dumps([*names, ''])}[indexof({json.dumps(midnights)}, datum.value)]"
    axis = {"values": midnights, "labelExpr": labels, "labelAlign": "left", "labelFlush": False}
    return charts.number(
        "step", None, axis=axis, scale={"domain": [0, midnights[-1]], "nice": False}
    )


def _shade(rows: pl.DataFrame, x: Spec) -> list[Spec]:
    away = runs(~rows["plugged"].to_numpy())
    if not len(away):
        return []
    frame = pl.DataFrame({"step": away[:, 0], "until": away[:, 1]})
    mark = {"type": "rect", "color": "#000000", "opacity": 0.07}
    return [
        {"data": charts.data(frame), "mark": mark, "encoding": {"x": x, "x2": {"field": "until"}}}
    ]


def lines(
    series: dict[str, Floats], colours: dict[str, str], title: str, x: Spec, is_flow: bool
) -> Spec:
    """A flow holds through its step, and a stock is measured at its step's end."""
    frames = []
    for name, values in series.items():
        values = np.append(values, values[-1:]) if is_flow else values
        # A point on a flat or straight stretch adds nothing to the line.
        bends = np.abs(np.diff(np.nan_to_num(values, nan=1e9), 2 - is_flow, prepend=np.inf)) > 1e-6
        steps = np.append(np.flatnonzero(bends[: len(values) - 1]), len(values) - 1)
        points = {"step": steps + (not is_flow), "value": values[steps].round(2), "name": name}
        frames.append(pl.DataFrame(points, nan_to_null=True))
    return {
        "data": charts.data(pl.concat(frames)),
        "mark": {
            "type": "line",
            "strokeWidth": 1.2,
            "interpolate": "step-after" if is_flow else "linear",
        },
        "encoding": {
            "x": x,
            "y": charts.number("value", title),
            "color": charts.colours("name", colours),
        },
    }
