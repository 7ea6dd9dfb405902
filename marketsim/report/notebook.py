"""What a notebook shows of a run or a sweep: its main tables, one chart, and the caveats."""

from base64 import b64encode
from collections.abc import Sequence

import polars as pl

from marketsim.report import system_sweep, system_words, wording
from marketsim.report.charts import Spec, finish, item_colours
from marketsim.report.grid import congestion_table
from marketsim.report.meter_figures import by_payer, meter_table, meter_word, payer_word
from marketsim.report.pictures import as_svg
from marketsim.report.revenue import items_chart, revenue_by_item
from marketsim.report.shell import render_part
from marketsim.report.sweep_page import leading_chart, sweep_caveats
from marketsim.report.sweep_words import Shown, results_table
from marketsim.report.wording import Table
from marketsim.runs.migration import with_yearly_bills
from marketsim.runs.results import Results, SystemResults, scenario_of
from marketsim.studies.sweeps.folder import Sweep, is_of_systems
from price_data.errors import InputError

_PER_CAR = "Per car and year"


def run_view(results: Results) -> str | None:
    """None leaves the notebook to show the plain `repr`, for a folder that is damaged or gone."""
    try:
        if isinstance(results, SystemResults):
            return _system(results)
        return _trading(with_yearly_bills(results))
    except InputError:
        return None


def sweep_view(sweep: Sweep) -> str | None:
    count = sweep.cases.height
    title = sweep.info["title"] or f"{count} case{'s' * (count > 1)}"
    failures = [f"Failed: {case}: {cause}" for case, cause in sweep.failures.items()]
    try:
        if is_of_systems(sweep):
            tables = {"Over each run": system_sweep.cases_table(sweep)}
            return _view(
                sweep, title, tables, None, system_sweep.system_sweep_caveats(sweep), failures
            )
        shown = Shown.of(sweep)
        tables = {shown.basis: results_table(shown)}
        return _view(sweep, title, tables, leading_chart(sweep), sweep_caveats(sweep), failures)
    except InputError:
        return None


def _trading(results: Results) -> str:
    scenario, tables, chart = scenario_of(results), {}, None
    if meters := meter_table(results):
        tables[f"Per {meter_word(scenario)} and year"] = meters
    tables[_PER_CAR] = wording.summary_table(results)
    revenue = by_payer(revenue_by_item(results), scenario)
    if revenue.height:
        colours = item_colours(results.bill["item"].unique(maintain_order=True))
        caveat = wording.short_caveat(results.info["synthetic"], [results.info])
        chart = finish(items_chart(revenue, colours, payer_word(scenario)), caveat)
    title, caveats = wording.title(results), wording.caveats(results)
    return _view(results, title, tables, chart, caveats, results.info["notes"])


def _system(results: SystemResults) -> str:
    tables = {"The system": system_words.system_table(results.summary)}
    if results.info["scenario"]["pools"]:
        tables[_PER_CAR] = system_words.pool_table(results)
    if results.congestion.height:
        tables["Redispatch"] = congestion_table(results.congestion)
    caveats = system_words.run_caveats(results)
    return _view(results, system_words.title(results), tables, None, caveats, results.info["notes"])


def _view(
    shown: Results | Sweep,
    title: str,
    tables: dict[str, Table],
    chart: Spec | None,
    caveats: Sequence[str],
    notes: Sequence[str],
) -> str:
    return render_part(
        "notebook.html",
        title=title,
        tables=tables,
        # As an image, since a notebook that is not trusted strips inline SVG.
        picture=chart and b64encode(as_svg(chart).encode()).decode(),
        caveats=caveats,
        notes=notes,
        frames=_frames(shown),
        folder=shown.folder,
    )


def _frames(shown: Results | Sweep) -> list[str]:
    """Their names, without reading those that wait for their first use."""
    if isinstance(shown, Sweep):
        return [name for name, value in vars(shown).items() if isinstance(value, pl.DataFrame)]
    return [name for name in dir(shown) if name[0] != "_" and name not in ("folder", "info")]
