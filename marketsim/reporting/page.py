"""Write `report.html`: one file that works offline, from the run folder alone."""

from contextlib import suppress
from pathlib import Path

import jinja2
import polars as pl

from marketsim.analysis.appraisal import appraise_pools
from marketsim.reporting import wording
from marketsim.reporting.cars import cars_shown, spread_chart, spread_table, usage_chart
from marketsim.reporting.charts import Spec, finish
from marketsim.reporting.days import day_charts
from marketsim.reporting.revenue import revenue_by_item, revenue_chart, revenue_table
from marketsim.reporting.shell import render
from marketsim.reporting.turnover import turnover, turnover_chart, turnover_table
from marketsim.reporting.week import first_week
from marketsim.results import Results, scenario_of
from price_data.errors import InputError
from price_data.whole_files import write_whole


def render_report(results: Results) -> str:
    revenue, week = revenue_by_item(results), first_week(results)
    caveat = wording.short_caveat(results.info["synthetic"])
    cars, cars_remark = cars_shown(results.vehicles)
    kwh, investment = turnover(results), scenario_of(results).investment

    def finished(chart: Spec | None) -> Spec | None:
        return chart and finish(chart, caveat)

    return render(
        "report.html",
        title=wording.title(results),
        caveats=wording.caveats(results),
        summary=(wording.SUMMARY_HEADINGS, wording.summary_rows(results)),
        revenue=revenue_table(revenue),
        revenue_chart=finished(revenue_chart(revenue) if revenue.height else None),
        appraisal=wording.appraisal_table(appraise_pools(results, investment)),
        turnover=turnover_table(kwh),
        turnover_chart=finished(turnover_chart(kwh)),
        spread=spread_table(results.vehicles),
        spread_chart=finished(spread_chart(cars)),
        usage_chart=finished(usage_chart(cars)),
        cars_shown=cars_remark,
        week_caption=week.caption,
        week_chart=finished(week.chart),
        days=[(finished(chart), caption) for chart, caption in day_charts(results)],
        scenario=scenario_of(results),
        prices=wording.price_source(results.info["inputs"], results.info["synthetic"]),
        info=results.info,
        engine=wording.engine_sentence(results.info["engine"]),
    )


def rewrite_report(folder: Path) -> Path:
    """The old report stays until the new one is whole."""
    results = Results(folder)
    page = None
    with suppress(LookupError, TypeError, pl.exceptions.PolarsError, jinja2.UndefinedError):
        page = render_report(results)
    if page is None or results.summary.is_empty():
        raise InputError(f"{folder}: the run's tables are damaged. `marketsim audit` says where.")
    write_whole(folder / "report.html", page)
    return folder / "report.html"
