"""Write `report.html`: one file that works offline, from the run folder alone."""

from contextlib import suppress
from pathlib import Path

import jinja2
import polars as pl

from marketsim.reporting import wording
from marketsim.reporting.charts import finish
from marketsim.reporting.revenue import revenue_by_item, revenue_chart, revenue_table
from marketsim.reporting.shell import render
from marketsim.reporting.week import first_week
from marketsim.results import Results, scenario_of
from price_data.errors import InputError


def render_report(results: Results) -> str:
    revenue, week = revenue_by_item(results), first_week(results)
    caveat = wording.short_caveat(results)
    return render(
        "report.html",
        title=wording.title(results),
        caveats=wording.caveats(results),
        summary=(wording.SUMMARY_HEADINGS, wording.summary_rows(results)),
        revenue=revenue_table(revenue),
        revenue_chart=finish(revenue_chart(revenue), caveat) if revenue.height else None,
        week_caption=week.caption,
        week_chart=finish(week.chart, caveat),
        scenario=scenario_of(results),
        prices=wording.price_source(results),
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
    path, unfinished = folder / "report.html", folder / ".report.html.unfinished"
    try:
        unfinished.write_text(page, "utf-8")
        unfinished.replace(path)
    except OSError as error:
        with suppress(OSError):
            unfinished.unlink()
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None
    return path
