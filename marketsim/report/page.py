"""Write `report.html`: one file that works offline, from the run folder alone."""

from pathlib import Path

import polars as pl

from marketsim.audit.auditor import audit_folder
from marketsim.report import wording
from marketsim.report.bill import bill_by_item, bill_tables
from marketsim.report.cars import cars_shown, spread_chart, spread_table, usage_chart
from marketsim.report.charts import Spec, finish, item_colours
from marketsim.report.days import day_charts
from marketsim.report.meter_charts import meter_sections
from marketsim.report.meter_figures import by_payer, meter_table, meter_word, payer_word
from marketsim.report.report_file import write_report
from marketsim.report.revenue import items_chart, revenue_by_item, revenue_table
from marketsim.report.shell import render
from marketsim.report.strain import depth_chart, drivers_table, life_table
from marketsim.report.turnover import turnover, turnover_chart, turnover_table
from marketsim.report.week import first_week
from marketsim.runs.migration import with_yearly_bills
from marketsim.runs.results import Results, scenario_of
from marketsim.studies.appraisal import appraise_pools
from price_data.errors import InputError


def render_report(results: Results) -> str:
    scenario = scenario_of(results)
    revenue, bill = (by_payer(it(results), scenario) for it in (revenue_by_item, bill_by_item))
    week, payer = first_week(results) if scenario.pools else None, payer_word(scenario)
    caveat = wording.short_caveat(results.info["synthetic"], [results.info])
    cars, cars_remark = cars_shown(results.vehicles)
    # The cars behind a meter share its bill equally, so their revenues have no spread.
    in_pools = pl.col("pool").is_in([pool.name for pool in scenario.pools])
    kwh, investment = turnover(results), scenario.investment
    colours = item_colours(results.bill["item"].unique(maintain_order=True))
    is_itemised = bill.height and (scenario.fees.components or scenario.fees.vat or scenario.meters)

    def finished(chart: Spec | None) -> Spec | None:
        return chart and finish(chart, caveat)

    return render(
        "report.html",
        title=wording.title(results),
        caveats=wording.caveats(results),
        summary=wording.summary_table(results),
        revenue=revenue_table(revenue, "Revenue" if scenario.pools else "Savings"),
        revenue_chart=finished(items_chart(revenue, colours, payer) if revenue.height else None),
        bills=bill_tables(bill),
        bill_chart=finished(items_chart(bill, colours, payer) if is_itemised else None),
        appraisal=wording.appraisal_table(appraise_pools(results, investment)),
        turnover=turnover_table(kwh),
        turnover_chart=finished(turnover_chart(kwh)),
        spread=spread_table(results.vehicles.filter(in_pools)),
        spread_chart=finished(spread_chart(cars.filter(in_pools))),
        usage_chart=finished(
            usage_chart(cars) if scenario.pools or cars.height > results.summary.height else None
        ),
        cars_shown=cars_remark,
        drivers=drivers_table(results),
        life=life_table(results.cycles),
        depth_chart=finished(depth_chart(results.cycles, results.summary)),
        week=week,
        meters=meter_table(results),
        meter_word=meter_word(scenario),
        payer=payer,
        meter_sections=meter_sections(results),
        finished=finished,
        days=[(finished(chart), caption) for chart, caption in day_charts(results)],
        scenario=scenario,
        prices=wording.price_source(results.info["inputs"], results.info["synthetic"]),
        info=results.info,
        engine=wording.engine_sentence(results.info["engine"]),
    )


def rewrite_report(folder: Path) -> Path:
    results = with_yearly_bills(Results(folder))
    if results.summary.is_empty():
        raise InputError(f"{folder}: its tables are damaged. summary.parquet has no rows.")
    return write_report(
        folder, lambda: render_report(results), lambda: audit_folder(folder).messages.values()
    )
