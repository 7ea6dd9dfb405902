"""Write the `report.html` of a sweep over systems, from its folder alone."""

from pathlib import Path
from typing import Any

import polars as pl

from marketsim.analysis.measures import REVENUE
from marketsim.keys.system import NO_CARS
from marketsim.reporting import charts, wording
from marketsim.reporting import system_words as words
from marketsim.reporting.charts import Spec, finish
from marketsim.reporting.damage import blaming_damage
from marketsim.reporting.shell import render
from marketsim.reporting.sweep_page import _no_folders, _Remarks
from marketsim.reporting.sweep_words import Shown, key_title
from marketsim.reporting.wording import Table, whole
from marketsim.results import read_info, scenario_of
from marketsim.sweeps.results import Sweep, damage_in
from price_data.whole_files import write_whole

_CHARTED = ("system_cost_eur", "daily_spread_eur_mwh", "peak_residual_mw", "curtailed_mwh", "co2_t")


def write_system_sweep_report(sweep: Sweep) -> Path:
    with blaming_damage(sweep.folder, lambda: damage_in(sweep)):
        page = _render(sweep)
    write_whole(sweep.folder / "report.html", page)
    return sweep.folder / "report.html"


def sweep_caveats(sweep: Sweep) -> list[str]:
    failed = f"{len(sweep.failures)} of {sweep.cases.height} cases failed, and are left out."
    return words.caveats(_synthetic(sweep), sweep.summary) + [failed] * bool(sweep.failures)


def cases_table(sweep: Sweep) -> Table:
    shown = Shown.of(sweep)
    markets, keys = _markets(shown), shown.keys
    headings = [key_title(keys[0]) if len(keys) == 1 else "Case", "Strategy"]
    columns = [markets["label"].to_list(), markets["strategy"].to_list()]
    for name in words.shown_measures(markets):
        texts, unit = words.cells(markets[name], words.MEASURES[name][1])
        headings.append(f"{words.MEASURES[name][0]}, {unit}")
        columns.append(texts)
    return headings, list(map(list, zip(*columns, strict=True)))


def _render(sweep: Sweep) -> str:
    shown, first = Shown.of(sweep), sweep.load(sweep.summary["case"][0])
    markets, caveat = _markets(shown), words.short_caveat(_synthetic(sweep))
    pools = shown.summary.filter(pl.col("weight") > 0)
    figures = {name: words.MEASURES[name] for name in _CHARTED if (markets[name] != 0).any()}
    if pools.height:
        figures[REVENUE] = ("Revenue", "€ per car and year")
    measures = REVENUE, "gain_over_smart_eur_per_vehicle_year", "smart_cars", "bidirectional_cars"
    headings = ["Case", "Pool", "Strategy", "Revenue €", "Gain over smart €"]
    rows = [
        [shown.labels[case], pool, strategy, *map(whole, values)]
        for case, pool, strategy, *values in pools.select(
            "case", "pool", "strategy", *measures
        ).rows()
    ]
    return render(
        "system_sweep.html",
        title=sweep.info["title"] or "Systems side by side",
        lead=f"{shown.cases.height} cases over {', '.join(shown.keys) or 'one scenario'}",
        caveats=sweep_caveats(sweep),
        cases=cases_table(sweep),
        pools=([*headings, "Smart cars", "Bidirectional cars"], rows),
        charts=[
            (finish(_chart(markets, shown.keys, name, *said), caveat), said[0])
            for name, said in figures.items()
        ],
        failures=[f"{shown.labels[it]}: {_no_folders(why)}" for it, why in sweep.failures.items()],
        remarks=_Remarks.of(sweep).notes(shown.labels),
        first_case=f"{markets['label'][0]}: {words.title(first)}",
        method=words.method(first),
        scenario=scenario_of(first),
        info=first.info,
    )


def _synthetic(sweep: Sweep) -> dict[str, Any]:
    folders = sweep.cases["folder"].drop_nulls()
    return wording.joint_synthetic([read_info(sweep.folder / it)["synthetic"] for it in folders])


def _markets(shown: Shown) -> pl.DataFrame:
    """A row for each case and strategy, with the revenue of the mean car."""
    mean = (pl.col(REVENUE) * pl.col("weight")).sum() / pl.sum("weight")
    return (
        shown.summary.with_columns(mean.over("case", "strategy").fill_nan(0))
        .unique(["case", "strategy"], keep="first", maintain_order=True)
        .with_columns(
            pl.col("strategy").replace(NO_CARS, words.strategy_label(NO_CARS)),
            label=pl.col("case").replace_strict(shown.labels),
        )
    )


def _chart(markets: pl.DataFrame, keys: list[str], column: str, name: str, unit: str) -> Spec:
    """Lines along one key that is a number, and else a row of points for each case."""
    values, unit = words.scaled(markets[column], unit)
    colour = charts.colours("strategy", charts.strategy_colours(markets["strategy"]))
    title, scale = f"{name}, {unit}", {"zero": False}
    if len(keys) == 1 and markets.schema[keys[0]].is_numeric() and not markets[keys[0]].has_nulls():
        points = markets.select("strategy", x=pl.col(keys[0]), y=values)
        x, y = charts.scale_axis("x", key_title(keys[0])), charts.number("y", title, scale=scale)
        look: Spec = {"height": 180, "mark": {"type": "line", "point": True}}
    else:
        points = markets.select("strategy", x=values, y="label")
        x, y = charts.scale_axis("x", title, scale=scale), charts.rows_axis("y")
        look = {"height": {"step": 22}, "mark": {"type": "point", "size": 70}}
    return {"data": charts.data(points), **look, "encoding": {"x": x, "y": y, "color": colour}}
