"""How one day's plan and position change from gate to gate, in a run that kept its plans."""

from collections.abc import Iterator
from datetime import date
from math import ceil

import numpy as np
import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec
from marketsim.report.document import Chart, Section
from marketsim.report.run_timeline import Week, price_panel
from marketsim.runs.reading import read_run_table
from marketsim.runs.results import Results, calendar_of, scenario_of
from marketsim.runs.schemas import KEYS
from price_data.calendar.time_grid import TimeGrid
from price_data.prices.price_set import DELIVERY_DAY, by_quarter_hour
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY

_MOST_NAMED_GATES = 12


class _Day(Week):
    """One delivery day, with its hours along the axis."""

    def __init__(self, grid: TimeGrid, day: date) -> None:
        super().__init__(grid, grid.midnights(grid.days + 1)[(day - grid.start).days :][:2])
        first, stop = self.steps.start, self.steps.stop
        times = {int(step - first): grid.moment(step) for step in range(first, stop)}
        hours = {at: f"{it:%H:%M}" for at, it in times.items() if not (it.minute or it.hour % 6)}
        self.axis = charts.time_axis("step", hours, int(stop - first))


def from_gate_to_gate(results: Results) -> Iterator[Section]:
    """Show the day and the pool with the most countertrading for each car."""
    if "plans" not in results.info.get("optional_tables", ()):
        return
    if (busiest := _days_by_countertrading(results)).is_empty():
        return
    pool, strategy, delivery_day, cars, undone_kwh = busiest.row(0)
    calendar = calendar_of(results)
    grid, day = calendar.grid, _Day(calendar.grid, delivery_day)
    is_shown = day.has_time & (pl.col("pool") == pool) & (pl.col("strategy") == strategy)
    trades = results.trades.filter(is_shown)
    # A long horizon plans a day for weeks, but little happens before its first auction.
    noon_before = grid.times(np.array([day.steps.start - STEPS_PER_DAY // 2]))[0]
    is_recent = pl.col("gate") >= min([noon_before, *trades["gate"]])
    plans = read_run_table(results.folder, "plans", is_shown, is_recent).sort("gate", "time")
    cells = plans.select(
        "gate",
        row=pl.col("gate").rank("dense").cast(pl.Int64) - 1,
        step=grid.steps_of(plans["time"]) - day.steps.start,
        planned=(pl.col("planned_kwh") / cars / STEP_HOURS).round(2),
        position=(pl.col("position_kwh") / cars / STEP_HOURS).round(2),
    )
    panels = [
        price_panel(results, calendar, day),
        _gate_panel(cells, "planned", "Plan, kW (+ charging)", grid, day),
        _gate_panel(cells, "position", "Position, kW (+ bought)", grid, day),
        _countertrade_panel(trades, cars, grid, day),
    ]
    why = (
        f"This is the day with the most countertrading, {undone_kwh:,.1f} kWh for each car."
        if undone_kwh
        else "This strategy undid no trade in the whole run."
    )
    caption = (
        f"{why} In the two middle panels, each row is the delivery day as it stood after one gate, "
        "on the exchange's clock. Below the black line, trading has closed. Read a column "
        "downwards: where a position pales or changes colour, a countertrade has undone a trade."
    )
    subject = f"The average car of {pool}, {strategy}, on {delivery_day}"
    chart = Chart(charts.panels(panels, height=120), caption, [subject])
    yield Section("From gate to gate", [chart])


def _days_by_countertrading(results: Results) -> pl.DataFrame:
    """Rank the days of each trading pool's last managed strategy, by countertrades per car.

    The columns are the pool, strategy and day, the number of cars, and the kWh for each of them.
    """
    scenario = scenario_of(results)
    at_fixed_prices = [keys.name for keys in scenario.meters if not keys.takes_market_prices]
    last = [
        (keys.name, ["unmanaged", *(it for it in keys.strategies if it != "unmanaged")][-1])
        for keys in scenario.fleets
        if keys.name not in at_fixed_prices
    ]
    shown = pl.DataFrame(last, dict.fromkeys(KEYS, pl.String), orient="row")
    sums = results.trades.group_by(*KEYS, DELIVERY_DAY).agg(
        undone=pl.sum("countertrade_kwh"), traded=pl.col("volume_kwh").abs().sum()
    )
    return (
        sums.join(shown, KEYS)
        .join(results.summary.select(*KEYS, "weight"), KEYS)
        .with_columns((pl.col("undone", "traded") / pl.col("weight")).round(6))
        .sort("undone", "traded", "day", "pool", descending=[True, True, False, False])
        .select(*KEYS, "day", "weight", "undone")
    )


def _gate_panel(cells: pl.DataFrame, column: str, title: str, grid: TimeGrid, day: _Day) -> Spec:
    """Colour a row for each gate by a column's power. Both panels have the same scale."""
    gates = grid.steps_of(cells["gate"].unique().sort())
    # Most gates change little, so a box reaches down to the next change. The last one goes on to
    # the bottom, since short gates would leave it too thin to see.
    before = pl.col(column).shift().over("step")
    boxes = cells.filter(pl.col(column).ne_missing(before)).select(
        "step",
        "row",
        until=pl.col("step") + 1,
        below=pl.col("row").shift(-1).over("step").fill_null(len(gates)),
        kw=column,
    )
    closes = cells.group_by("step").agg(pl.max("row") + 1).sort("step")
    closes = pl.concat([closes, closes.tail(1).with_columns(pl.col("step") + 1)])
    named = range(0, len(gates), ceil(len(gates) / _MOST_NAMED_GATES))
    names = {row + 0.5: f"{grid.moment(gates[row]):%a %H:%M}" for row in named}
    axis = charts.named_ticks(names) | {"labelAlign": "right", "labelOverlap": False}
    scale = {"domain": [0, len(gates)], "nice": False, "reverse": True}
    place = {"x": day.axis, "y": charts.number("row", "Gate", axis=axis, scale=scale)}
    most = max(np.abs(cells.select("planned", "position").to_numpy()).max(), 0.01)
    coloured = charts.plot(
        boxes,
        "rect",
        x2={"field": "until"},
        y2={"field": "below"},
        color=charts.signed_colours("kw", float(most), title=title),
        tooltip=[charts.number("kw", "kW")],
        **place,
    )
    line = {"type": "line", "interpolate": "step-after", "color": "black", "strokeWidth": 1.2}
    return {"layer": [coloured, charts.plot(closes, line, **place)], "height": 18 * len(names) + 18}


def _countertrade_panel(trades: pl.DataFrame, cars: float, grid: TimeGrid, day: _Day) -> Spec:
    """Draw the power that all gates together countertraded in each quarter hour."""
    quarters = by_quarter_hour(trades)
    steps = grid.steps_of(quarters["quarter"]) - day.steps.start
    kw = (quarters["countertrade_kwh"] * 60 / quarters["minutes"] / cars).to_numpy()
    sums = np.bincount(steps, kw, day.steps.stop - day.steps.start).astype(float)
    spec = day.lines({"Countertraded": sums}, {"Countertraded": charts.ORANGE}, "Power, kW")
    return spec | {"mark": {"type": "area", "interpolate": "step-after"}}
