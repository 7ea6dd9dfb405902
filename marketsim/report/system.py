"""The report of a power system's run. Its sections on redispatch are in `redispatch.py`."""

import math
import re
from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import polars as pl

from marketsim.report import charts, redispatch, run, wording
from marketsim.report.assumptions import system_assumptions
from marketsim.report.charts import Spec
from marketsim.report.document import Chart, Report, Section, SmallPrint, Table, build_sections
from marketsim.report.wording import Synthetic, measure_row, scaled, strategy_label, whole
from marketsim.runs.results import Results, SystemResults, periods_of, scenario_of, system_rows
from marketsim.scenario.system import NO_CARS, OPTIMAL
from marketsim.system.parts import CARS, LINK, UNSERVED, Periods
from price_data.calendar.time_grid import EXCHANGE_CLOCK
from price_data.errors import plural

MEASURES = {
    "system_cost_eur": ("System cost", "€"),
    "investment_eur": ("Of that, investment", "€"),
    "mean_price_eur_mwh": ("Mean price", "€/MWh"),
    "daily_spread_eur_mwh": ("Daily price spread", "€/MWh"),
    "peak_load_mw": ("Peak load", "MW"),
    "peak_residual_mw": ("Peak residual load", "MW"),
    "curtailed_mwh": ("Curtailment", "MWh"),
    "co2_t": ("CO2", "t"),
    "co2_eur_t": ("Price of the CO2 cap", "€/t"),
    "unserved_mwh": ("Unserved load", "MWh"),
}
"""The name and unit of each column of the summary that describes the whole system."""

_HIDDEN_IF_ZERO = ("investment_eur", "co2_t", "co2_eur_t")
_SIZES = {
    "built_mw": ("Built", "MW"),
    "built_charge_mw": ("Built to charge", "MW"),
    "built_mwh": ("Built to store", "MWh"),
    "retired_mw": ("Retired", "MW"),
}
_MOST_ROWS, _MOST_NAMED, _CURVE_POINTS = 50, 20, 400
_FIXED_COLOURS = {CARS: charts.BLACK, UNSERVED: "#e4002b", "other": charts.GREY}
_KIND_COLOURS = {
    "lignite|brown": "#8c510a",
    "coal": "#5f5f5f",
    "gas|ccgt|ocgt": charts.ORANGE,
    "nuclear|uranium": charts.PURPLE,
    "offshore": "#053061",
    "wind": charts.SKY,
    "solar|pv": charts.YELLOW,
    "bio": charts.GREEN,
    "hydro(?!gen)|river": charts.BLUE,
    "reservoir": "#35978f",
    "storage|pump|psp|batter": "#5e4fa2",
    "oil": charts.RED,
    "waste": "#a6dba0",
}
"""Users name the kinds of their plants freely, so each colour goes with a pattern."""
_LOCAL_TIME = pl.col("time").dt.convert_time_zone(EXCHANGE_CLOCK.key)


def system_report(results: SystemResults, *, for_notebook: bool = False) -> Report:
    """Return the report of a system's run, or its few sections for a notebook."""
    sections = [
        _whole_system,
        _unserved_load,
        _per_car,
        _adoption_by_zone,
        _investment,
        _prices_and_dispatch,
        _reservoirs,
        redispatch.totals,
        redispatch.details,
        run.notes,
        _assumptions,
    ]
    if for_notebook:
        sections = [_whole_system, _per_car, redispatch.totals, run.notes]
    has_cars, title = scenario_of(results).pools, system_title(results)
    return Report(
        title=title,
        heading="What the cars do to the system" if has_cars else "Dispatch and prices",
        lead=title,
        caveats=system_run_caveats(results),
        sections=build_sections(results, sections),
        chart_caveat=system_chart_caveat(results.info["synthetic"]),
        footer=system_footer(results),
    )


def system_title(results: Results) -> str:
    periods, zones = periods_of(results), results.info["system"]["zones"]
    where = ", ".join(zones) if len(zones) <= 4 else f"{len(zones)} zones"
    count = f"{periods.count:,} {plural(periods.count, 'period')} of {periods.minutes} minutes"
    return f"{where}, {periods.grid.start} to {periods.grid.end}: {count}"


def system_footer(results: Results) -> str:
    papers = "Kern and Kigle (2022) and Taljegard et al. (2021)"
    return f"{wording.version_and_seed(results)} The method follows {papers}."


def system_caveats(synthetic: Synthetic, summary: pl.DataFrame) -> list[str]:
    """Return the caveats for the summary of a run or of a sweep."""
    caveats = wording.origin_caveats(synthetic | {"prices": False})
    if synthetic["prices"]:
        caveats.insert(0, "The system is synthetic: these figures describe no real market.")
    if (summary["extrapolated"] & (summary["weight"] > 0)).any():
        caveats.append("Figures per car and year are extrapolated from less than a year.")
    if (summary["unserved_mwh"] > 0).any():
        caveats.append("Some load is unserved, and its cost drives prices and savings there.")
    return caveats


def system_run_caveats(results: Results) -> list[str]:
    caveats = system_caveats(results.info["synthetic"], results.summary)
    if (results.congestion["unserved_mwh"] > 1e-3).any():
        caveats.append("The grid leaves load unserved, which only the figures of redispatch count.")
    return caveats


def system_chart_caveat(synthetic: Synthetic) -> str:
    inputs = {"system": synthetic["prices"], "mobility": synthetic["mobility"]}
    names = [name for name, is_synthetic in inputs.items() if is_synthetic]
    return f"Synthetic {' and '.join(names)}" if names else ""


def measure_rows(markets: pl.DataFrame) -> list[list[str]]:
    """Return a heading for each of `MEASURES`, followed by its value in each of these markets."""
    return [
        measure_row(name, unit, markets[column])
        for column, (name, unit) in MEASURES.items()
        if column not in _HIDDEN_IF_ZERO or (markets[column] != 0).any()
    ]


def system_table(results: Results) -> Table:
    markets = results.summary.unique("strategy", keep="first", maintain_order=True)
    headings = ["Over the run", *map(strategy_label, markets["strategy"])]
    return Table(headings, measure_rows(markets), text_columns=1)


def pool_table(results: Results) -> Table:
    """Return the figures per car and year, and how many cars adopt each charger if they choose."""
    table, keys = run.summary_table(results), scenario_of(results).system
    if not (keys and keys.adoption):
        return table
    counts = results.summary.select("smart_cars", "bidirectional_cars").rows()
    rows = [[*row, *map(whole, cars)] for row, cars in zip(table.rows, counts, strict=True)]
    return Table([*table.headings, "Smart cars", "Bidirectional cars"], rows)


def _whole_system(results: SystemResults) -> Iterator[Section]:
    text = (
        "System cost is what plants, storage and unserved load cost, with any investment, fixed "
        "cost, wear and public charging. The daily spread is a day's highest price less its "
        "lowest, on average. Residual load is demand and cars, less what renewables offer."
    )
    if scenario_of(results).pools:
        text = f"Each strategy is a market of its own. {text}"
    if len(results.info["system"]["zones"]) > 1:
        text += " Prices are the zones' mean, weighted by their demand."
    yield Section("The system", [system_table(results), SmallPrint(text)])


def _unserved_load(results: SystemResults) -> Iterator[Section]:
    """List the largest intervals in which load is unserved without a break."""
    hours, is_short = periods_of(results).hours, pl.col("unserved_mw") > 0
    short = results.zones.with_columns(interval=is_short.rle_id()).filter(is_short)
    if short.is_empty():
        return
    intervals = short.group_by("strategy", "zone", "interval", maintain_order=True).agg(
        _LOCAL_TIME.min().dt.strftime("%Y-%m-%d %H:%M %Z"),
        hours=pl.len() * hours,
        mw=pl.max("unserved_mw"),
        mwh=pl.sum("unserved_mw") * hours,
    )
    largest = intervals.filter(pl.col("mwh").rank("ordinal", descending=True) <= _MOST_ROWS)
    rows = [
        [strategy_label(strategy), zone, since, f"{length:g}", f"{mw:,.1f}", f"{mwh:,.1f}"]
        for strategy, zone, since, length, mw, mwh in largest.drop("interval").rows()
    ]
    keys = scenario_of(results).system
    assert keys
    text = f"It costs {keys.unserved_eur_mwh:g} €/MWh."
    if intervals.height > len(rows):
        text += f" These are the largest of {intervals.height} stretches. zones.parquet has all."
    table = Table(["Strategy", "Zone", "From", "Hours", "Most MW", "MWh"], rows, text_columns=3)
    yield Section("Unserved load", [table, SmallPrint(text)])


def _per_car(results: SystemResults) -> Iterator[Section]:
    scenario = scenario_of(results)
    text = (
        "Saving is what a strategy saves against unmanaged charging, each at the prices that it "
        "brings about. Gain over smart is the same against smart charging. Both count the change "
        "of stored energy, and no charger. Operating hours are those that the energy would take at "
        "full power."
    )
    if scenario.system and scenario.system.adoption:
        text += " Under optimal, figures are the mean of all cars, managed or not."
    if scenario.pools:
        yield Section("Per car and year", [pool_table(results), SmallPrint(text)])


def _investment(results: SystemResults) -> Iterator[Section]:
    """List what is built and retired, by unit, or by kind if there are many."""
    units, tables = results.units, []
    for column, (name, unit) in _SIZES.items():
        rows = units.filter(pl.col(column) > 0) if column in units else units.clear()
        by = "unit" if rows["unit"].n_unique() <= _MOST_NAMED else "kind"
        tables.append(_sums_by_strategy(rows, by, column, name, unit))
    if any(tables):
        yield Section("Investment", [*tables])


def _adoption_by_zone(results: SystemResults) -> Iterator[Section]:
    cars = results.units.filter(strategy=OPTIMAL, role=CARS)
    if cars["zone"].n_unique() > 1 and "smart_cars" in cars:
        sums = cars.group_by("zone", maintain_order=True).agg(
            pl.sum("smart_cars", "bidirectional_cars")
        )
        rows = [[zone, *map(whole, counts)] for zone, *counts in sums.rows()]
        table = Table(["Zone", "Smart cars", "Bidirectional cars"], rows, text_columns=1)
        yield Section("Optimal adoption", [table])


def _reservoirs(results: SystemResults) -> Iterator[Section]:
    """Draw the water in all reservoirs that have inflow, and say where it came from and went."""
    keys, periods = scenario_of(results).system, periods_of(results)
    if not (keys and keys.inflow):
        return
    is_fed = pl.sum("inflow_mwh").over("strategy", "unit", "kind") > 0
    if (rows := system_rows(results, "storage", pl.col("kind") != CARS, is_fed)).is_empty():
        return
    full = (100 * pl.sum("stored_mwh") / pl.sum("ceiling_mwh")).fill_nan(0)
    levels = rows.group_by("strategy", "time", maintain_order=True).agg(y=full)
    days = (pl.col("time") - periods.start).dt.total_minutes() / 1440 + periods.hours / 24
    is_shown = pl.int_range(pl.len()).over("strategy") % math.ceil(periods.count / _CURVE_POINTS)
    x = charts.scale_axis("x", f"Days from {periods.moment(0).date()}")
    lines = _strategy_lines(levels.filter(is_shown == 0).with_columns(x=days), x, "Filled, %")
    flows = {
        "Inflow": pl.sum("inflow_mwh"),
        "Electricity for pumps": pl.sum("charge_mw") * periods.hours,
        "Generation": pl.sum("discharge_mw") * periods.hours,
        "Spill": pl.sum("spill_mwh"),
    }
    sums = rows.group_by("strategy", maintain_order=True).agg(**flows).unpivot(index="strategy")
    table = _sums_by_strategy(sums, "variable", "value", "Over the run", "MWh")
    chart = Chart({"height": 180, **lines}, "All reservoirs with inflow together.")
    yield Section("Reservoirs", [chart, table])


def _prices_and_dispatch(results: SystemResults) -> Iterator[Section]:
    series, units, zone_prices = _joint_series(results), results.units, None
    if len(results.info["system"]["zones"]) > 1:
        by_zone = results.prices.group_by("zone", "strategy", maintain_order=True)
        means = by_zone.agg(pl.mean("price"))
        zone_prices = _sums_by_strategy(means, "zone", "price", "Mean price", "€/MWh")
    curve = _duration_curve(series, "price", "Price", "€/MWh")
    duration = Chart(curve, "All periods, from the dearest to the cheapest.")
    yield Section("Prices", [duration, _average_day(series), zone_prices])

    producers = units.filter(pl.col("role") != LINK)
    links = units.filter(role=LINK).unique(["strategy", "unit"], keep="last", maintain_order=True)
    feed_in = _sums_by_strategy(producers, "kind", "mwh", "Net feed-in", "MWh")
    flows = _sums_by_strategy(links, "unit", "mwh", "Net flow", "MWh")
    yield Section("Dispatch", [_peak_week(results, series), feed_in, flows])

    curve = _duration_curve(series, "residual_mw", "Residual load", "MW")
    caption = "All periods, from the highest residual load to the lowest."
    yield Section("Residual load", [Chart(curve, caption)])


def _assumptions(results: SystemResults) -> Iterator[Section]:
    yield Section("Assumptions", system_assumptions(results))


def _sums_by_strategy(
    rows: pl.DataFrame, by: str, column: str, name: str, unit: str
) -> Table | None:
    """Sum a column, with a row for each value of `by` and a column for each strategy."""
    if rows.is_empty():
        return None
    sums = rows.group_by(by, "strategy", maintain_order=True).agg(pl.sum(column))
    heading, *texts = measure_row(name, unit, sums[column])
    cells = dict(zip(sums.select(by, "strategy").rows(), texts, strict=True))
    strategies = sums["strategy"].unique(maintain_order=True)
    table_rows = [
        [key, *(cells.get((key, strategy), "0") for strategy in strategies)]
        for key in sums[by].unique(maintain_order=True)
    ]
    return Table([heading, *map(strategy_label, strategies)], table_rows, text_columns=1)


def _joint_series(results: SystemResults) -> pl.DataFrame:
    """Return the zones' sums and their price weighted by demand, by strategy and period."""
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


def _duration_curve(series: pl.DataFrame, column: str, name: str, unit: str) -> Spec:
    values, unit = scaled(series[column], unit)
    curves = []
    for (strategy,), rows in series.with_columns(values).group_by("strategy", maintain_order=True):
        ordered = np.sort(rows[column].to_numpy())[::-1]
        ranks = np.unique(np.linspace(0, len(ordered), _CURVE_POINTS).round().astype(int))
        curve = {"x": 100 * ranks / len(ordered), "y": ordered[ranks.clip(max=len(ordered) - 1)]}
        curves.append(pl.DataFrame(curve).with_columns(strategy=pl.lit(strategy)))
    points, x = pl.concat(curves), charts.scale_axis("x", "Share of all periods, %")
    # A few hours of scarcity would flatten all the rest.
    low, usual = np.quantile(values.to_numpy(), [0, 0.99], method="higher").tolist()
    if values.to_numpy().max() > (top := usual + (usual - low)) > low:
        name = f"{name} up to {top:,.0f}"
        points = points.with_columns(pl.col("y").clip(upper_bound=top))
    return {"height": 220, **_strategy_lines(points, x, f"{name}, {unit}")}


def _average_day(series: pl.DataFrame) -> Chart:
    hour = (_LOCAL_TIME.dt.hour() + _LOCAL_TIME.dt.minute() / 60).alias("x")
    day = series.group_by("strategy", hour, maintain_order=True).agg(pl.mean("cars_mw", "price"))
    day = _with_last_step(day, end=pl.col("x").floor() + 1)
    power, unit = scaled(day["cars_mw"], "MW")
    axis = {"values": list(range(0, 25, 3))}
    x = charts.number("x", "Hour of the day", axis=axis, scale={"domain": [0, 24], "nice": False})
    panels = [_strategy_lines(day.with_columns(y="price"), x, "Price, €/MWh")]
    if (power != 0).any():
        panels.append(_strategy_lines(day.with_columns(y=power), x, f"Cars, {unit} (+ charging)"))
    spec = {"vconcat": [{"height": 150, **panel} for panel in panels]}
    return Chart(spec, "The average day, in Central European time.")


def _peak_week(results: SystemResults, series: pl.DataFrame) -> Chart:
    """Draw feed-in by kind, and prices, for the seven days around the highest residual load."""
    periods, strategy = periods_of(results), charts.main_strategy(results.summary["strategy"])
    main, length = series.filter(strategy=strategy), min(7 * periods.per_day, periods.count)
    peak_midnight = (main["residual_mw"].arg_max() or 0) // periods.per_day * periods.per_day
    first = min(max(peak_midnight - 3 * periods.per_day, 0), periods.count - length)
    begin = main["time"][first]
    in_week = pl.col("time").is_between(begin, main["time"][first + length - 1])
    hours = ((pl.col("time") - begin).dt.total_minutes() / 60).alias("x")
    x, end = _week_axis(periods, first, length), pl.col("x") + periods.hours

    is_shown = pl.col("strategy") == strategy, pl.col("kind") != LINK
    rows = system_rows(results, "dispatch", in_week, *is_shown)
    colours = _kind_colours(rows) or {"other": charts.GREY}
    rows = rows.filter((pl.col("mw") != 0).any().over("kind"))
    kind = pl.col("kind").replace_strict({name: name for name in colours}, default="other")
    by_kind = rows.group_by(hours, kind, maintain_order=True).agg(pl.sum("mw"))
    power, unit = scaled(by_kind["mw"], "MW")
    rank = pl.col("kind").replace_strict({name: rank for rank, name in enumerate(colours)})
    bands = _with_last_step(by_kind.select("x", "kind", y=power.round(3), rank=rank), end)
    # Each side of 0 is a stack of its own.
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
    feed_in = {"height": 260, "data": charts.data(bands), "layer": sides}
    prices = _with_last_step(series.filter(in_week).select("strategy", hours, y="price"), end)
    spec = charts.panels([feed_in, _strategy_lines(prices, x, "Price, €/MWh")], height=130)

    last_day = (periods.moment(first + length) - timedelta(minutes=1)).date()
    cars = strategy_label(strategy) if strategy == NO_CARS else f"{strategy} cars"
    caption = (
        f"{periods.moment(first).date()} to {last_day}, around the highest residual load, in "
        f"Central European time. Feed-in is that of all zones with {cars}. Charging lies below 0."
    )
    return Chart(spec, caption)


def _week_axis(periods: Periods, first: int, length: int) -> Spec:
    """Put a tick at each midnight, or about six times of day if there are at most 36 hours."""
    moments = [periods.moment(first + step) for step in range(length)]
    if length * periods.hours <= 36:
        names = {step: f"{moments[step]:%H:%M}" for step in range(0, length, math.ceil(length / 6))}
    else:
        names = {step: f"{at:%a %d}" for step, at in enumerate(moments) if f"{at:%H%M}" == "0000"}
    by_hour = {step * periods.hours: name for step, name in names.items()}
    return charts.time_axis("x", by_hour, length * periods.hours)


def _with_last_step(points: pl.DataFrame, end: pl.Expr) -> pl.DataFrame:
    """Repeat the last points at the `end` of their period, or a line of steps would stop short."""
    return pl.concat([points, points.filter(pl.col("x") == pl.max("x")).with_columns(x=end)])


def _kind_colours(rows: pl.DataFrame) -> dict[str, str]:
    """Return a colour for the largest kinds of plant, the steadiest first, to lie at the bottom."""
    totals = rows.group_by("kind", "time").agg(pl.sum("mw")).group_by("kind")
    kinds = totals.agg(
        size=pl.col("mw").abs().sum(), steady=pl.mean("mw") / pl.col("mw").abs().max()
    )
    kinds = kinds.filter(pl.col("size") > 0).sort("size", "kind", descending=True)
    plants, most = kinds.filter(~pl.col("kind").is_in(list(_FIXED_COLOURS))), len(_KIND_COLOURS)
    shown = plants.head(most).sort(pl.col("steady").round(6), "kind", descending=True)["kind"]
    fixed = {name: colour for name, colour in _FIXED_COLOURS.items() if name in kinds["kind"]}
    free, matched = dict(_KIND_COLOURS), {}
    for kind in shown:
        if pattern := next((words for words in free if re.search(words, kind.lower())), None):
            matched[kind] = free.pop(pattern)
    spare = reversed(free.values())
    rest = {"other": charts.GREY} if plants.height > most else {}
    return {kind: matched.get(kind) or next(spare) for kind in shown} | fixed | rest


def _strategy_lines(points: pl.DataFrame, x: Spec, title: str) -> Spec:
    colours = charts.strategy_colours(points["strategy"])
    labels = {name: strategy_label(name) for name in colours}
    points = points.select(pl.col("strategy").replace(labels), pl.col("x", "y").round(3))
    return charts.plot(
        points,
        {"type": "line", "strokeWidth": 1.5, "interpolate": "step-after"},
        x=x,
        y=charts.number("y", title, scale={"zero": False}),
        color=charts.colours("strategy", {labels[name]: colours[name] for name in colours}),
    )
