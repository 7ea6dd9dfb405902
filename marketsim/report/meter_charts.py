"""The report's sections on each meter, and one week at it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from marketsim.report import charts, week
from marketsim.report.charts import Spec, item_colours, strategy_colours
from marketsim.report.meter_energy import (
    PART_COLOURS,
    TAKEN,
    energy_chart,
    energy_sums,
    energy_table,
    peak_chart,
)
from marketsim.report.wording import Table, label
from marketsim.runs.results import Results, calendar_of, scenario_of
from marketsim.scenario.premises import HomeKeys
from price_data.arrays import Floats, Ints
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEP_HOURS

_MOST_METERS = 4
_MOST_DAYS = 45


@dataclass(frozen=True)
class MeterSection:
    name: str
    week: week.ShownWeek
    period: str
    energy_chart: Spec
    energy_caption: str
    energy_table: Table
    peak_chart: Spec | None


def meter_sections(results: Results) -> list[MeterSection]:
    return [_section(results, keys) for keys in scenario_of(results).meters[:_MOST_METERS]]


def _section(results: Results, keys: HomeKeys) -> MeterSection:
    scale, grid = results.info["scales"][keys.name], scenario_of(results).grid()
    both = results.meters.filter(pool=keys.name).group_by("strategy", "time")
    rows = both.agg(pl.col(pl.Float64).sum() / scale).sort("time").with_columns(**TAKEN)
    strategies = list(strategy_colours(keys.strategies))
    # The first and the last show the most, and more lines would hide one another.
    steps = {name: rows.filter(strategy=name) for name in (strategies[0], strategies[-1])}
    period = "month" if grid.days > _MOST_DAYS else "day"
    sums = energy_sums(steps[strategies[-1]], period)
    caption = (
        f"Under {strategies[-1]}. Above 0 is where the energy goes, and below 0 where it comes "
        "from."
    ) + " Solar is what is left after curtailment." * bool(rows["curtailed_kwh"].sum())
    return MeterSection(
        keys.name,
        _week(results, keys, steps),
        period,
        energy_chart(sums),
        caption,
        energy_table(sums, period),
        peak_chart(rows, period) if keys.peak_eur_kw or keys.connection_kw else None,
    )


def _week(results: Results, keys: HomeKeys, steps: dict[str, pl.DataFrame]) -> week.ShownWeek:
    calendar, (strategy, last) = calendar_of(results), list(steps.items())[-1]
    grid = calendar.grid
    edges, which = _chosen_week(grid, keys, next(iter(steps.values())))
    span, x = slice(edges[0], edges[-1]), week.day_axis(grid, edges)
    power = {name: last[name].to_numpy()[span] / STEP_HOURS for name in TAKEN if name != "Grid"}
    net = {name: -rows["Grid"].to_numpy()[span] / STEP_HOURS for name, rows in steps.items()}
    panels = [week.lines(net, strategy_colours(steps), "At the meter, kW (+ import)", x, True)]
    if used := {name: kw for name, kw in power.items() if np.abs(kw).max() > 1e-6}:
        panels.insert(0, _stack(used, x))
    if stocks := _stocks(results, keys, strategy, last):
        stocks = {name: kwh[span] for name, kwh in stocks.items()}
        shown = {name: PART_COLOURS.get(name, charts.RED) for name in stocks}
        panels.append(week.lines(stocks, shown, "Stored energy, kWh", x, False))
    if keys.takes_market_prices:
        prices = week.prices_by_market(results, calendar, edges)
        shown = {label(name): it for name, it in item_colours(calendar.names).items()}
        panels.append(week.lines(prices, shown, "Price, €/MWh", x, True))
    chart = {
        "vconcat": [{"height": 150, **panel} for panel in panels],
        "resolve": {"scale": {"color": "independent"}},
    }
    caption = (
        f"From {grid.moment(edges[0]).date()}{which}, on the exchange's clock, under {strategy}."
    )
    return week.ShownWeek(caption, chart)


def _chosen_week(grid: TimeGrid, keys: HomeKeys, rows: pl.DataFrame) -> tuple[Ints, str]:
    weeks = week.weeks_of(grid)
    solar, taken = (
        [(-rows[name]).to_numpy()[edges[0] : edges[-1]] for edges in weeks]
        for name in ("Solar", "Grid")
    )
    if len(weeks) > 1 and keys.peak_eur_kw:
        return weeks[int(np.argmax([it.max() for it in taken]))], ", the week of the highest peak"
    sunshine = np.array([it.sum() for it in solar])
    if len(weeks) > 1 and sunshine.any():
        return weeks[int(np.abs(sunshine - sunshine.mean()).argmin())], ", a week of average sun"
    return weeks[0], ""


def _stocks(
    results: Results, keys: HomeKeys, strategy: str, rows: pl.DataFrame
) -> dict[str, Floats]:
    """What the cars in a site's records hold is not known."""
    cars = results.delivery.filter(pool=keys.name, strategy=strategy).sort("time")["stored_kwh"]
    stocks = {
        "Cars": cars / results.info["scales"][keys.name] * (not keys.has_records),
        "Battery": rows["battery_stored_kwh"],
        "Heat store": rows["heat_stored_kwh"],
    }
    return {name: kwh.to_numpy() for name, kwh in stocks.items() if kwh.to_numpy().any()}


def _stack(power: dict[str, Floats], x: Spec) -> Spec:
    """Each band is laid on the last, above 0 and below, so that none crosses the axis."""
    bands = []
    for side, part in (("takes", np.maximum), ("gives", np.minimum)):
        base = np.zeros(len(next(iter(power.values()))) + 1)
        for name, kw in power.items():
            top = base + part(np.append(kw, kw[-1]), 0)
            edges = np.array([base, top]).round(2)
            at = np.flatnonzero(np.diff(edges, prepend=np.inf).any(axis=0))
            at = np.union1d(at, [len(base) - 1])
            if (top != base).any():
                band = {"step": at, "base": edges[0, at], "value": edges[1, at]}
                bands.append(pl.DataFrame({**band, "name": name, "side": side}))
            base = top
    return {
        "data": charts.data(pl.concat(bands)),
        "mark": {"type": "area", "interpolate": "step-after"},
        "encoding": {
            "x": x,
            "y": charts.number("value", "Behind it, kW (+ taken)", stack=None),
            "y2": {"field": "base"},
            "detail": {"field": "side"},
            "color": charts.colours("name", {name: PART_COLOURS[name] for name in power}),
        },
    }
