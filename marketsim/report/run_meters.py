"""The sections on homes and sites: their yearly figures, one week, their energy and their peaks."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec, strategy_colours
from marketsim.report.document import Chart, Folded, Section, SmallPrint, Table
from marketsim.report.run_timeline import Week, price_panel, week_midnights
from marketsim.report.wording import rounded, whole
from marketsim.runs.measures import YEARLY_BILL
from marketsim.runs.results import Results, calendar_of, scenario_of
from marketsim.scenario.premises import HomeKeys
from marketsim.scenario.scenario import Scenario
from price_data.arrays import Floats, Ints
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import counted
from price_data.prices.price_set import DELIVERY_DAY
from price_data.time_units import STEP_HOURS

_MOST_METERS = 4
_MOST_DAYS = 45
"""A longer run shows its energy by month."""
_TAKEN_KWH = {
    "Load": pl.col("load_kwh") + pl.col("standby_kwh"),
    "Heat pump": pl.col("heat_pump_kwh") + pl.col("heating_rod_kwh"),
    "Solar": pl.col("curtailed_kwh") - pl.col("solar_kwh"),
    "Cars": pl.col("cars_kwh"),
    "Battery": pl.col("battery_kwh"),
    "Grid": pl.col("export_kwh") - pl.col("import_kwh"),
}
"""What each part takes from the connection, negative where it gives. The parts sum to 0."""
_PART_COLOURS = {
    "Load": "#b8b8b8",
    "Heat pump": charts.RED,
    "Cars": charts.BLUE,
    "Battery": charts.GREEN,
    "Solar": charts.ORANGE,
    "Grid": charts.PURPLE,
}
_FLOW_NAMES = {
    ("Grid", "takes"): "Export",
    ("Grid", "gives"): "Import",
    ("Cars", "takes"): "Into cars",
    ("Cars", "gives"): "From cars",
    ("Battery", "takes"): "Into battery",
    ("Battery", "gives"): "From battery",
}
_PERIOD_LABELS = {"labelAngle": 0, "labelOverlap": True, "labelSeparation": 8}
_PERIOD_AXIS = charts.text("when", None, type="ordinal", axis=_PERIOD_LABELS)


def meter_word(scenario: Scenario) -> str:
    """Return "home", "site" or "home or site", by what the scenario has."""
    kinds = {"home": scenario.homes, "site": scenario.sites}
    return " or ".join(word for word, meters in kinds.items() if meters)


def meter_table(results: Results) -> Table | None:
    """Return the yearly figures of each home and site, without columns that are empty for all."""
    scenario = scenario_of(results)
    if not (names := [keys.name for keys in scenario.meters]):
        return None
    scale = pl.col("pool").replace_strict(results.info["scales"], return_dtype=pl.Float64)
    bill = pl.col(YEARLY_BILL) * pl.col("weight") / scale
    savings = pl.col("revenue_eur_per_year") / scale
    # A share of a bill near or below 0 says nothing.
    is_large_bill = bill + savings > savings.abs().max().over("pool") / 2
    makes_power = pl.col("self_consumption").is_not_null()
    days = f"\nin {counted(scenario.grid().days, 'day')}"
    columns = {
        "Bill €": bill,
        "Saving €": savings,
        "Saving %": pl.when(is_large_bill).then(100 * savings / (bill + savings)),
        "Self-consumption %": 100 * pl.col("self_consumption"),
        "Self-sufficiency %": pl.when(makes_power).then(100 * pl.col("self_sufficiency")),
        "Peak kW": pl.col("peak_kw") / scale,
        f"Import kWh{days}": pl.col("meter_import_kwh") / scale,
        f"Export kWh{days}": pl.col("meter_export_kwh") / scale,
    }
    meters = results.summary.filter(pl.col("pool").is_in(names))
    figures = meters.select("pool", "strategy", **columns)
    shown = [name for name in columns if figures[name].is_not_null().any()]
    decimals = [1 if name == "Peak kW" else 0 for name in shown]
    rows = [
        [pool, strategy, *map(partial(rounded, missing="–"), numbers, decimals)]
        for pool, strategy, *numbers in figures.select("pool", "strategy", *shown).rows()
    ]
    return Table([meter_word(scenario).capitalize(), "Strategy", *shown], rows)


def per_meter(results: Results) -> Iterator[Section]:
    if (table := meter_table(results)) is None:
        return
    text = (
        "The bill counts the change of energy in the cars, and savings are against unmanaged "
        "charging."
    )
    if "Self-consumption %" in table.headings:
        text += (
            " Self-consumption is the share of solar power that is neither fed in nor curtailed, "
            "and self-sufficiency the share of all use that is not imported."
        )
    text += " The peak is the run's highest import in a quarter hour."
    yield Section(f"Per {meter_word(scenario_of(results))} and year", [table, SmallPrint(text)])


def energy_at_each_meter(results: Results) -> Iterator[Section]:
    """Show a week, the energy and, where they matter, the peaks of the first homes and sites."""
    scenario = scenario_of(results)
    period = "month" if scenario.grid().days > _MOST_DAYS else "day"
    when = DELIVERY_DAY.dt.strftime("%Y-%m" if period == "month" else "%Y-%m-%d").alias("when")
    for keys in scenario.meters[:_MOST_METERS]:
        of_name = f" of {keys.name}" if len(scenario.fleets) > 1 else ""
        registers = results.meters.filter(pool=keys.name).group_by("strategy", "time")
        rows = registers.agg(pl.col(pl.Float64).sum() / results.info["scales"][keys.name])
        rows = rows.sort("time").with_columns(**_TAKEN_KWH)
        strategies = list(strategy_colours(keys.strategies))
        # The first and the last strategy differ most, and more lines would hide one another.
        steps = {name: rows.filter(strategy=name) for name in (strategies[0], strategies[-1])}
        yield Section(f"One week at the meter{of_name}", [_week_chart(results, keys, steps)])

        sums = _energy_sums(steps[strategies[-1]], when)
        caption = (
            f"Under {strategies[-1]}. Above 0 is where the energy goes, and below 0 where it "
            "comes from."
        )
        if rows["curtailed_kwh"].sum():
            caption += " Solar is what is left after curtailment."
        table = Folded("Show the table", [_energy_table(sums, period)])
        yield Section(f"Energy{of_name} by {period}", [Chart(_energy_bars(sums), caption), table])

        if keys.peak_eur_kw or keys.connection_kw:
            yield Section(f"Peaks{of_name} by {period}", [_peak_chart(rows, when)])


def _week_chart(results: Results, keys: HomeKeys, steps: dict[str, pl.DataFrame]) -> Chart:
    """Draw the net import under each strategy in `steps`, and all else under the last of them."""
    calendar, (strategy, last) = calendar_of(results), list(steps.items())[-1]
    midnights, reason = _telling_week(calendar.grid, keys, next(iter(steps.values())))
    week, panels = Week(calendar.grid, midnights), []
    parts = (name for name in _TAKEN_KWH if name != "Grid")
    power = {name: last[name].to_numpy()[week.steps] / STEP_HOURS for name in parts}
    if used := {name: kw for name, kw in power.items() if np.abs(kw).max() > 1e-6}:
        panels.append(_power_bands(used, week))
    net = {name: -rows["Grid"].to_numpy()[week.steps] / STEP_HOURS for name, rows in steps.items()}
    panels.append(week.lines(net, strategy_colours(steps), "At the meter, kW (+ import)"))

    stored = {"Battery": last["battery_stored_kwh"], "Heat store": last["heat_stored_kwh"]}
    # Charging records do not say what the cars hold.
    if not keys.has_records:
        cars = results.delivery.filter(pool=keys.name, strategy=strategy).sort("time")
        stored = {"Cars": cars["stored_kwh"] / results.info["scales"][keys.name], **stored}
    stocks = {name: kwh.to_numpy()[week.steps] for name, kwh in stored.items() if (kwh != 0).any()}
    if stocks:
        colours = {name: _PART_COLOURS.get(name, charts.RED) for name in stocks}
        panels.append(week.lines(stocks, colours, "Stored energy, kWh", is_stock=True))
    if keys.takes_market_prices:
        panels.append(price_panel(results, calendar, week))
    caption = f"From {week.first_day}{reason}, on the exchange's clock, under {strategy}."
    return Chart(charts.panels(panels, height=150), caption)


def _telling_week(grid: TimeGrid, keys: HomeKeys, rows: pl.DataFrame) -> tuple[Ints, str]:
    """Return the midnights of the week to show, and the reason for that choice."""
    weeks = week_midnights(grid)
    solar, imported = (
        [(-rows[name]).to_numpy()[midnights[0] : midnights[-1]] for midnights in weeks]
        for name in ("Solar", "Grid")
    )
    if len(weeks) > 1 and keys.peak_eur_kw:
        highest = int(np.argmax([kwh.max() for kwh in imported]))
        return weeks[highest], ", the week of the highest peak"
    sunshine = np.array([kwh.sum() for kwh in solar])
    if len(weeks) > 1 and sunshine.any():
        return weeks[int(np.abs(sunshine - sunshine.mean()).argmin())], ", a week of average sun"
    return weeks[0], ""


def _power_bands(power: dict[str, Floats], week: Week) -> Spec:
    """Stack the parts' power above 0 and below it separately, so that no band crosses the axis."""
    bands = []
    for side, keep_side in (("takes", np.maximum), ("gives", np.minimum)):
        base = np.zeros(len(next(iter(power.values()))) + 1)
        for name, kw in power.items():
            top = base + keep_side(np.append(kw, kw[-1]), 0)
            edges = np.array([base, top]).round(2)
            changes = np.flatnonzero(np.diff(edges, prepend=np.inf).any(axis=0))
            kept = np.union1d(changes, [len(base) - 1])
            if (top != base).any():
                band = {"step": kept, "base": edges[0, kept], "value": edges[1, kept]}
                bands.append(pl.DataFrame({**band, "name": name, "side": side}))
            base = top
    return charts.plot(
        pl.concat(bands),
        {"type": "area", "interpolate": "step-after"},
        x=week.axis,
        y=charts.number("value", "Behind it, kW (+ taken)", stack=None),
        y2={"field": "base"},
        detail={"field": "side"},
        color=charts.colours("name", {name: _PART_COLOURS[name] for name in power}),
    )


def _energy_sums(rows: pl.DataFrame, when: pl.Expr) -> pl.DataFrame:
    """Return the kWh that each part takes in each period and, negative, those that it gives."""
    parts, value = rows.select(*_TAKEN_KWH, when).unpivot(index="when"), pl.col("value")
    sums = parts.group_by("when", name="variable", maintain_order=True).agg(
        takes=value.clip(0).sum(), gives=value.clip(None, 0).sum()
    )
    sums = sums.unpivot(index=["when", "name"], variable_name="side", value_name="kwh")
    is_used = pl.col("kwh").abs().sum().over("name", "side") > 1e-3
    return sums.filter(is_used | ((pl.col("name") == "Grid") & (pl.col("side") == "gives")))


def _energy_bars(sums: pl.DataFrame) -> Spec:
    order = pl.col("name").replace_strict({name: rank for rank, name in enumerate(_TAKEN_KWH)})
    colours = {name: _PART_COLOURS[name] for name in _TAKEN_KWH if name in sums["name"]}
    names = charts.text("when", "When"), charts.text("name", "Part")
    return charts.plot(
        sums.with_columns(pl.col("kwh").round(1), order=order),
        "bar",
        height=240,
        x=_PERIOD_AXIS,
        y=charts.number("kwh", "kWh (+ taken)"),
        color=charts.colours("name", colours),
        order={"field": "order"},
        tooltip=[*names, charts.number("kwh", "kWh")],
    )


def _energy_table(sums: pl.DataFrame, period: str) -> Table:
    flows = sums.select("name", "side").unique(maintain_order=True).rows()
    headings = [period.capitalize(), *(f"{_FLOW_NAMES.get(flow, flow[0])} kWh" for flow in flows)]
    rows = sums.group_by("when", maintain_order=True).agg(pl.col("kwh").abs()).rows()
    return Table(headings, [[when, *map(whole, kwh)] for when, kwh in rows], text_columns=1)


def _peak_chart(rows: pl.DataFrame, when: pl.Expr) -> Chart:
    peak_kw = (-pl.col("Grid") / STEP_HOURS).max().clip(0).round(1)
    peaks = rows.group_by("strategy", when).agg(kw=peak_kw)
    spec = charts.plot(
        peaks.sort("strategy", "when"),
        {"type": "line", "point": True},
        height=220,
        x=_PERIOD_AXIS,
        y=charts.number("kw", "Peak, kW"),
        color=charts.colours("strategy", strategy_colours(peaks["strategy"])),
        tooltip=[charts.text("strategy", "Strategy"), charts.number("kw", "kW")],
    )
    return Chart(spec, "The highest import in a quarter hour.")
