"""A trading run over time: one week against prices, and each day's revenue as a calendar."""

from collections.abc import Iterator
from datetime import date

import numpy as np
import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec, item_colours, main_strategy, strategy_colours
from marketsim.report.document import Chart, Section
from marketsim.report.wording import label
from marketsim.runs.reading import read_run_table
from marketsim.runs.results import Results, calendar_of, scenario_of
from price_data.arrays import Floats, Ints, true_intervals
from price_data.calendar.gates import Calendar
from price_data.calendar.time_grid import TimeGrid
from price_data.prices.price_set import DELIVERY_DAY, by_quarter_hour
from price_data.time_units import STEP_HOURS

_MOST_CALENDARS = 4
_NOT_DAILY = {"aggregator_share": "the aggregator's share", "peak_charge": "the peak charge"}
"""These components cover a longer time, and say nothing about the day on which they are booked."""


class Week:
    """Up to seven days of a run, between these midnights, which are counted in steps."""

    def __init__(self, grid: TimeGrid, midnights: Ints) -> None:
        first, stop = midnights[0], midnights[-1]
        self.steps, self.first_day = slice(first, stop), grid.moment(first).date()
        begin, end = grid.times(midnights[[0, -1]])
        self.has_time = pl.col("time").is_between(begin, end, closed="left")
        days = {int(step - first): f"{grid.moment(step):%a %d}" for step in midnights[:-1]}
        self.axis = charts.time_axis("step", days | {int(stop - first): ""}, int(stop - first))

    def lines(
        self, series: dict[str, Floats], colours: dict[str, str], title: str, is_stock: bool = False
    ) -> Spec:
        """Draw a value for each step. A flow holds through its step, and a stock is at its end."""
        frames = []
        for name, values in series.items():
            values = values if is_stock else np.append(values, values[-1:])
            # A point inside a flat piece of a flow, or a straight piece of a stock, adds nothing.
            change = np.diff(np.nan_to_num(values, nan=1e9), 2 if is_stock else 1, prepend=np.inf)
            last = len(values) - 1
            kept = np.append(np.flatnonzero(np.abs(change[:last]) > 1e-6), last)
            points = {"step": kept + 1 if is_stock else kept, "value": values[kept].round(2)}
            frames.append(pl.DataFrame({**points, "name": name}, nan_to_null=True))
        interpolation = "linear" if is_stock else "step-after"
        return charts.plot(
            pl.concat(frames),
            {"type": "line", "strokeWidth": 1.2, "interpolate": interpolation},
            x=self.axis,
            y=charts.number("value", title),
            color=charts.colours("name", colours),
        )


def week_midnights(grid: TimeGrid) -> list[Ints]:
    """Return the midnights of each whole week from a Monday, or else those of the first days."""
    midnights = grid.midnights(grid.days + 1)
    mondays = range(-grid.start.weekday() % 7, grid.days - 6, 7)
    return [midnights[day : day + 8] for day in mondays or [0]]


def price_panel(results: Results, calendar: Calendar, week: Week) -> Spec:
    """Draw each market's prices. The first market is the calmest, so it is drawn last, on top."""
    if results.prices.is_empty():
        raise LookupError("the run has no prices")
    prices = {name: np.full(calendar.horizon_stop, np.nan) for name in reversed(calendar.names)}
    for market in calendar.markets:
        rows = by_quarter_hour(results.prices.filter(week.has_time, market=market.series))
        steps = calendar.grid.steps_of(rows["quarter"])
        is_traded = np.isin(steps, calendar.steps_of(market))
        prices[market.name][steps[is_traded]] = rows["price"].to_numpy()[is_traded]
    series = {label(name): values[week.steps] for name, values in prices.items()}
    return week.lines(series, _market_colours(calendar), "Price, €/MWh")


def week_against_prices(results: Results) -> Iterator[Section]:
    """Show the first car of the first pool, or the pool's average if the run kept no schedule."""
    scenario = scenario_of(results)
    if not scenario.pools:
        return
    calendar, pool = calendar_of(results), scenario.pools[0]
    week = Week(calendar.grid, week_midnights(calendar.grid)[0])
    whose, rows = _one_car(results, pool.name, week, scenario.output.cars_kept(1) > 0)
    colours, main = strategy_colours(pool.strategies), main_strategy(pool.strategies)
    by_strategy = {name: rows.filter(strategy=name).sort("time") for name in colours}
    positions = _positions_kw(results, calendar, pool.name, main, week)
    power = {main: by_strategy[main]["grid_kwh"].to_numpy() / STEP_HOURS}
    stock = {name: steps["stored_kwh"].to_numpy() for name, steps in by_strategy.items()}
    shade = _unplugged_shade(by_strategy[main], week)
    panels = [
        [price_panel(results, calendar, week)],
        [week.lines(positions, _market_colours(calendar), "Position, kW (+ bought)")],
        [*shade, week.lines(power, {main: colours[main]}, "Power, kW (+ charging)")],
        [*shade, week.lines(stock, colours, "Stored energy, kWh", is_stock=True)],
    ]
    spec = charts.panels(({"layer": layers} for layers in panels), height=140)
    caption = (
        f"From {week.first_day}, on the exchange's clock. Positions are those of the average car "
        f"after each market, {main}. Power and energy are those of {whose}."
    )
    yield Section("One week against prices", [Chart(spec, caption)])


def _market_colours(calendar: Calendar) -> dict[str, str]:
    return {label(name): colour for name, colour in item_colours(calendar.names).items()}


def _positions_kw(
    results: Results, calendar: Calendar, pool: str, strategy: str, week: Week
) -> dict[str, Floats]:
    """Return the pool's position per car after each market has traded, the last market first."""
    cars, first = results.summary.filter(pool=pool)["weight"][0], week.steps.start
    trades = by_quarter_hour(results.trades.filter(week.has_time, pool=pool, strategy=strategy))
    held, positions = np.zeros(week.steps.stop - first), {}
    for market in calendar.names:
        rows = trades.filter(market=market)
        kw = (rows["volume_kwh"] * 60 / rows["minutes"] / cars).to_numpy()
        held = held + np.bincount(calendar.grid.steps_of(rows["quarter"]) - first, kw, len(held))
        positions[label(market)] = held
    return dict(reversed(positions.items()))


def _one_car(
    results: Results, pool: str, week: Week, has_schedule: bool
) -> tuple[str, pl.DataFrame]:
    """Return which car is shown, in words, and its steps under all strategies."""
    in_pool = pl.col("pool") == pool
    if has_schedule:
        name = results.vehicles.filter(in_pool)["vehicle"][0]
        is_car = in_pool & (pl.col("vehicle") == name)
        rows = read_run_table(results.folder, "schedule", week.has_time, is_car)
        return f"{name} of {pool}. It is unplugged in the shaded hours", rows
    cars = results.summary.filter(in_pool)["weight"][0]
    rows = read_run_table(results.folder, "delivery", week.has_time, in_pool).with_columns(
        grid_kwh=(pl.col("import_kwh") - pl.col("export_kwh")) / cars,
        stored_kwh=pl.col("stored_kwh") / cars,
        plugged=True,
    )
    return f"the average car of {pool}, since the run kept no schedule", rows


def _unplugged_shade(steps: pl.DataFrame, week: Week) -> list[Spec]:
    away = true_intervals(~steps["plugged"].to_numpy())
    if not len(away):
        return []
    spans = pl.DataFrame({"step": away[:, 0], "until": away[:, 1]})
    mark = {"type": "rect", "color": "#000000", "opacity": 0.07}
    return [charts.plot(spans, mark, x=week.axis, x2={"field": "until"})]


def day_by_day(results: Results) -> Iterator[Section]:
    """Show a calendar for the main strategy of each of the first pools."""
    calendars, days = [], results.ledger.select(pl.col("time").unique().sort()).select(DELIVERY_DAY)
    for pool in scenario_of(results).fleets[:_MOST_CALENDARS]:
        booked = results.ledger.filter(pool=pool.name)["component"]
        left_out = " or ".join(words for name, words in _NOT_DAILY.items() if name in booked)
        exception = f", but not {left_out}" if left_out else ""
        strategy = main_strategy(pool.strategies)
        eur, measure = -daily_cost(results, pool.name, strategy), "earns, less all that it pays,"
        if strategy != "unmanaged" and "unmanaged" in pool.strategies:
            eur += daily_cost(results, pool.name, "unmanaged")
            measure = "saves against unmanaged charging"
        caption = (
            f"What a car of {pool.name}, {strategy}, {measure} on each delivery day. "
            f"It counts the day's change of stored energy{exception}."
        )
        calendars.append(Chart(_calendar(days.with_columns(eur=eur.round(2))), caption))
    yield Section("Day by day", calendars)


def daily_cost(results: Results, pool: str, strategy: str) -> pl.Series:
    """Return each day's bill less the value of that day's change of stock, in € per car."""
    keys = {"pool": pool, "strategy": strategy}
    summary = results.summary.filter(**keys).row(0, named=True)
    ledger = results.ledger.filter(~pl.col("component").is_in(list(_NOT_DAILY)), **keys)
    bill = ledger.group_by("time").agg(pl.sum("eur")).sort("time")
    steps = results.delivery.select(*keys, "time", "stored_kwh").filter(**keys).sort("time")
    next_day = steps["time"].search_sorted(bill["time"]).shift(-1, fill_value=steps.height)
    stock = steps["stored_kwh"].gather(next_day - 1)
    change_kwh = stock - stock.shift(fill_value=summary["initial_kwh"])
    cost: pl.Series = (bill["eur"] - change_kwh * _stock_eur_kwh(results, pool)) / summary["weight"]
    return cost


def _stock_eur_kwh(results: Results, pool: str) -> float:
    """Return the rate at which the run valued stock. If none changed, any gives the same sum."""
    change_kwh = pl.col("final_kwh") - pl.col("initial_kwh")
    cars = results.vehicles.filter(pl.col("pool") == pool, change_kwh.abs() > 1e-3)
    rate = cars.select((pl.col("stock_value_eur") / change_kwh).median()).item()
    return float(results.prices.select(pl.mean("price") / 1000).item() if rate is None else rate)


def _calendar(days: pl.DataFrame) -> Spec:
    """Draw each day's `eur` as a coloured cell, with a panel for each year."""
    day = pl.col("day")
    new_year = pl.date(day.dt.year(), 1, 1)
    cells = days.select(
        "eur",
        date=day.cast(pl.String),
        year=day.dt.year(),
        week=(day.dt.ordinal_day() + new_year.dt.weekday() - 2) // 7,
        weekday=day.dt.strftime("%a"),
    )
    # One day of extreme prices would pale all others.
    most = max(cells.select(pl.col("eur").abs().quantile(0.98)).item(), 0.01)
    colour = charts.signed_colours("eur", most, title="€ per car", titleOrient="left")
    years = cells.group_by("year", maintain_order=True)
    return {"vconcat": [_year_panel(year, rows.drop("year"), colour) for (year,), rows in years]}


def _year_panel(year: int, cells: pl.DataFrame, colour: Spec) -> Spec:
    firsts, offset = [date(year, month, 1) for month in range(1, 13)], date(year, 1, 1).weekday()
    months = {(day.timetuple().tm_yday + offset - 1) // 7: f"{day:%b}" for day in firsts}
    x_axis = charts.named_ticks(months) | {"labelAngle": 0, "labelOverlap": True, "domain": False}
    y_axis = {"domain": False, "ticks": False}
    weeks = {"domain": list(range(54)), "paddingInner": 0.08}
    weekdays = {"domain": charts.WEEKDAYS, "paddingInner": 0.08}
    return charts.plot(
        cells,
        "rect",
        height=112,
        x=charts.text("week", str(year), type="ordinal", axis=x_axis, scale=weeks),
        y=charts.text("weekday", None, type="ordinal", axis=y_axis, scale=weekdays),
        color=colour,
        tooltip=[charts.text("date", "Day"), charts.number("eur", "€")],
    )
