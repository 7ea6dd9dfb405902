"""Write the `report.html` of a sweep over systems, from its folder alone."""

from pathlib import Path

import polars as pl

from marketsim.report import charts
from marketsim.report import system_words as words
from marketsim.report.charts import Spec, finish
from marketsim.report.report_file import write_report
from marketsim.report.shell import render
from marketsim.report.sweep_remarks import Remarks, failure_caveats
from marketsim.report.sweep_words import BILL, Shown, key_title
from marketsim.report.wording import Table, whole
from marketsim.runs.measures import GAIN, REVENUE
from marketsim.runs.results import scenario_of
from marketsim.scenario.system import NO_CARS
from marketsim.studies.sweeps.folder import Sweep, damage_in

_CHARTED = ("system_cost_eur", "daily_spread_eur_mwh", "peak_residual_mw", "curtailed_mwh", "co2_t")


def write_system_sweep_report(sweep: Sweep) -> Path:
    return write_report(sweep.folder, lambda: _render(sweep), lambda: damage_in(sweep))


def system_sweep_caveats(sweep: Sweep) -> list[str]:
    return _caveats(sweep, Remarks(sweep))


def _caveats(sweep: Sweep, remarks: Remarks) -> list[str]:
    return words.caveats(remarks.synthetic, sweep.summary) + failure_caveats(sweep)


def cases_table(sweep: Sweep) -> Table:
    shown = Shown.of(sweep)
    markets, headings = _markets(shown), [shown.case_heading, "Strategy"]
    columns = [markets["label"].to_list(), markets["strategy"].to_list()]
    for name in words.shown_measures(markets):
        texts, unit = words.cells(markets[name], words.MEASURES[name][1])
        headings.append(f"{words.MEASURES[name][0]}, {unit}")
        columns.append(texts)
    return headings, list(map(list, zip(*columns, strict=True)))


def _render(sweep: Sweep) -> str:
    remarks, first = Remarks(sweep), sweep.load(sweep.summary["case"][0])
    shown, markets = remarks.shown, _markets(remarks.shown)
    caveat = words.short_caveat(remarks.synthetic)
    pools = shown.summary.filter(pl.col("weight") > 0)
    figures = {name: words.MEASURES[name] for name in _CHARTED if (markets[name] != 0).any()}
    if pools.height:
        figures[BILL] = ("The cars' bill over the run", "€")
        if pools["shortfall_kwh"].sum():
            figures["shortfall_kwh"] = ("Shortfall on leaving", "kWh")
        figures[REVENUE] = ("Revenue", "€ per car and year")
    measures = BILL, "shortfall_kwh", REVENUE, GAIN, "smart_cars", "bidirectional_cars"
    headings = ["Case", "Pool", "Strategy", "Bill €", "Shortfall kWh"]
    headings += ["Revenue €", "Gain over smart €"]
    rows = [
        [shown.labels[case], pool, strategy, *map(whole, values)]
        for case, pool, strategy, *values in pools.select(
            "case", "pool", "strategy", *measures
        ).rows()
    ]
    return render(
        "system_sweep.html",
        title=sweep.info["title"] or "Systems side by side",
        lead=shown.lead,
        caveats=_caveats(sweep, remarks),
        cases=cases_table(sweep),
        pools=([*headings, "Smart cars", "Bidirectional cars"], rows),
        charts=[
            (finish(_chart(markets, shown.keys, name, *said), caveat), said[0])
            for name, said in figures.items()
        ],
        failures=remarks.failures(shown.labels),
        remarks=remarks.notes(shown.labels),
        first_case=f"{markets['label'][0]}: {words.title(first)}",
        method=words.method(first),
        scenario=scenario_of(first),
        info=first.info,
    )


def _markets(shown: Shown) -> pl.DataFrame:
    """A row for each case and strategy, with the revenue of the mean car and the bill of all."""
    mean = (pl.col(REVENUE) * pl.col("weight")).sum() / pl.sum("weight")
    return (
        shown.summary.with_columns(mean.over("case", "strategy").fill_nan(0))
        .with_columns(pl.sum(BILL, "shortfall_kwh").over("case", "strategy"))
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
        labels = charts.wrapped(markets["label"])
        points = markets.select("strategy", x=values, y=labels)
        x, y = charts.scale_axis("x", title, scale=scale), charts.rows_axis("y")
        look = {"height": charts.rows_height(labels), "mark": {"type": "point", "size": 70}}
    return {"data": charts.data(points), **look, "encoding": {"x": x, "y": y, "color": colour}}
