"""Write the `report.html` of a system's run, from its folder alone."""

from pathlib import Path

import polars as pl

from marketsim.audit.system import audit_system
from marketsim.report import system_words as words
from marketsim.report.charts import boldest, finish
from marketsim.report.grid import grid_section
from marketsim.report.report_file import write_report
from marketsim.report.shell import render
from marketsim.report.system_charts import day_chart, duration_chart, joint_series, week_chart
from marketsim.report.wording import Table
from marketsim.runs.results import SystemResults, periods_of, scenario_of
from marketsim.system.parts import LINK
from price_data.calendar.time_grid import EXCHANGE_CLOCK

_MOST_ROWS = 50


def render_system(results: SystemResults) -> str:
    synthetic, series = results.info["synthetic"], joint_series(results)
    caveat, units = words.short_caveat(synthetic), results.units
    week, week_caption = week_chart(results, series, boldest(results.summary["strategy"]))
    flows = units.filter(role=LINK).unique(["strategy", "unit"], keep="last", maintain_order=True)
    return render(
        "system.html",
        title=words.title(results),
        caveats=words.run_caveats(results),
        system=words.system_table(results.summary),
        pools=words.pool_table(results) if results.info["scenario"]["pools"] else None,
        unserved=_unserved(results),
        built=_by_strategy(units.filter(pl.col("built_mw") > 0), "unit", "built_mw", "Built", "MW"),
        energy=_by_strategy(
            units.filter(pl.col("role") != LINK), "kind", "mwh", "Net feed-in", "MWh"
        ),
        links=_by_strategy(flows, "unit", "mwh", "Net flow", "MWh"),
        zones=_zone_prices(results),
        price_chart=finish(duration_chart(series, "price", "Price", "€/MWh"), caveat),
        residual_chart=finish(duration_chart(series, "residual_mw", "Residual load", "MW"), caveat),
        day_chart=finish(day_chart(series), caveat),
        week_chart=finish(week, caveat),
        week_caption=week_caption,
        grid=grid_section(results, caveat),
        method=words.method(results),
        scenario=scenario_of(results),
        info=results.info,
    )


def rewrite_system_report(folder: Path) -> Path:
    return write_report(
        folder,
        lambda: render_system(SystemResults(folder)),
        lambda: audit_system(folder).messages.values(),
    )


def _by_strategy(rows: pl.DataFrame, by: str, column: str, name: str, unit: str) -> Table | None:
    if rows.is_empty():
        return None
    sums = rows.group_by(by, "strategy", maintain_order=True).agg(pl.sum(column))
    texts, unit = words.cells(sums[column], unit)
    found = dict(zip(sums.select(by, "strategy").rows(), texts, strict=True))
    strategies = sums["strategy"].unique(maintain_order=True)
    return [f"{name}, {unit}", *map(words.strategy_label, strategies)], [
        [key, *(found.get((key, strategy), "0") for strategy in strategies)]
        for key in sums[by].unique(maintain_order=True)
    ]


def _zone_prices(results: SystemResults) -> Table | None:
    means = results.prices.group_by("zone", "strategy", maintain_order=True).agg(pl.mean("price"))
    is_single = len(results.info["system"]["zones"]) == 1
    return None if is_single else _by_strategy(means, "zone", "price", "Mean price", "€/MWh")


def _unserved(results: SystemResults) -> tuple[Table, int] | None:
    """The largest stretches of periods in a row, and how many there are."""
    periods, is_short = periods_of(results), pl.col("unserved_mw") > 0
    rows = results.zones.with_columns(stretch=is_short.rle_id()).filter(is_short)
    if rows.is_empty():
        return None
    stretches = rows.group_by("strategy", "zone", "stretch", maintain_order=True).agg(
        pl.min("time").dt.convert_time_zone(EXCHANGE_CLOCK.key).dt.strftime("%Y-%m-%d %H:%M %Z"),
        hours=pl.len() * periods.hours,
        mw=pl.max("unserved_mw"),
        mwh=pl.sum("unserved_mw") * periods.hours,
    )
    shown = stretches.filter(pl.col("mwh").rank("ordinal", descending=True) <= _MOST_ROWS)
    table = [
        [words.strategy_label(strategy), zone, since, f"{hours:g}", f"{mw:,.1f}", f"{mwh:,.1f}"]
        for strategy, zone, since, hours, mw, mwh in shown.drop("stretch").rows()
    ]
    return (["Strategy", "Zone", "From", "Hours", "Most MW", "MWh"], table), stretches.height
