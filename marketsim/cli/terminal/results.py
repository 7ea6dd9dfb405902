"""Print the results of runs, sweeps, comparisons and audits, with the tables of their reports."""

import sys
from collections.abc import Collection, Iterable, Sequence
from itertools import groupby, zip_longest
from pathlib import Path
from textwrap import fill, wrap

import polars as pl

from marketsim.audit.evidence import Findings
from marketsim.cli.terminal.console import (
    make_console,
    make_table,
    print_table,
    say,
    say_unwrapped,
    table_width,
)
from marketsim.report import comparison, run, system, wording
from marketsim.report.assumptions import system_method
from marketsim.report.document import Section, Table, Text
from marketsim.report.redispatch import congestion_table
from marketsim.report.run_co2 import co2_table
from marketsim.report.run_conclusions import error_sentences
from marketsim.report.run_meters import meter_table
from marketsim.report.run_reserves import CALLED, reserve_table
from marketsim.report.sweep import EXCEEDANCE, TradingSweepView
from marketsim.report.sweep_view import SweepView, failure_lines
from marketsim.report.system_sweep import cases_table, system_sweep_caveats
from marketsim.runs.results import Results
from marketsim.studies.sweeps.folder import Sweep
from price_data.errors import counted

_MOST_ROWS = 60
_LEAST_LETTERS = 14
"""No column of text is wrapped to fewer letters."""
_LEAST_POOL = 5
"""A run's table leaves at least this many letters for the names of pools."""
_ONLY_IN_REPORT = ("Saving %", "Import kWh", "Export kWh")
_FIRST_TO_GO = ("Operating hours", "Full cycles", "Self-consumption %", "Peak kW", "Reserve MW")
"""A narrow terminal drops these columns of a run's or a sweep's table, in this order."""


def show_run(results: Results, out: Path) -> None:
    """Print the yearly figures of a trading run, its caveats and its notes."""
    say_unwrapped(wording.run_title(results))
    if meters := meter_table(results):
        say(f"Per {meters.headings[0].lower()} and year:\n")
        _show_table(_without_columns(meters, _ONLY_IN_REPORT))
        say("")

    # Unlike other tables, this one folds the names of pools to fit the terminal.
    table, summary = make_table(), run.summary_table(results)
    at = summary.headings.index("Shortfall kWh")
    empty = ["Shortfall kWh"] if all(row[at] == "0" for row in summary.rows) else []
    for column in (*empty, *_FIRST_TO_GO):
        if _room_beside(_without_columns(summary, ["Pool"])._replace(text_columns=1)) < _LEAST_POOL:
            summary = _without_columns(summary, [column])
    for index, heading in enumerate(summary.headings):
        if index < summary.text_columns:
            table.add_column(heading, overflow="fold", no_wrap=heading == "Strategy")
        else:
            lines = wrap(heading, 6 if heading == "Saving €" else 9, break_long_words=False)
            table.add_column("\n".join(lines), justify="right", no_wrap=True)
    for row in summary.rows:
        table.add_row(*row)
    say("Per car and year:\n")
    make_console().print(table)
    if reserves := reserve_table(results):
        say("\nReserve sold, with the share of all pools and the price per MW and hour:\n")
        _show_table(_without_columns(reserves, CALLED))
    if co2 := co2_table(results):
        say("\nCO2 per car and year, as metered and adjusted to equal driving:\n")
        _show_table(co2)
    say("", *error_sentences(results), *wording.run_caveats(results))
    say(*results.info["notes"], run.engine_sentence(results))
    say_unwrapped("", f"Report: {out / 'report.html'}")


def show_system(results: Results, out: Path) -> None:
    """Print the figures of a system's run, of its cars and of any redispatch."""
    say_unwrapped(system.system_title(results), "")
    _show_table(system.system_table(results))
    if results.info["scenario"]["pools"]:
        say("\nPer car and year:\n")
        _show_table(system.pool_table(results))
    if results.congestion.height:
        say("")
        _show_table(congestion_table(results.congestion))
    say("", *system.system_run_caveats(results), *results.info["notes"], *system_method(results))
    say_unwrapped("", f"Report: {out / 'report.html'}")


def show_sweep(sweep: Sweep, out: Path) -> None:
    """Print the cases of a trading sweep, its first ranking and its break-even fees."""
    view = TradingSweepView(sweep)
    say(f"{_case_count(sweep)}.\n")
    table = view.results_table()
    more_rows = len(table.rows) - _MOST_ROWS
    if not view.rankings or more_rows <= 0:
        _show_cases(table._replace(rows=table.rows[:_MOST_ROWS]))
        if more_rows > 0:
            say(f"and {counted(more_rows, 'more row')}")
        say("", view.basis, "")
    if view.rankings:
        first, *others = view.rankings
        say(f"Gain over smart, per car and year: {first.title}")
        _show_table(first.table)
        more = f", and has {counted(len(others), 'more ranking')}" if others else ""
        say(first.verdict, view.rank_basis, f"The report also ranks by total saving{more}.", "")
    if (levels := view.exceedance_table()) and len(levels.rows) <= _MOST_ROWS:
        _show_cases(levels)
        say("", EXCEEDANCE, "")
    for curves in view.curves:
        if curves.break_evens and len(curves.break_evens.rows) <= _MOST_ROWS:
            say(curves.title)
            _show_table(curves.break_evens)
            say("")
    say(*view.caveats())
    _show_files_and_failures(sweep, out)


def show_system_sweep(sweep: Sweep, out: Path) -> None:
    view = SweepView(sweep)
    say(f"{_case_count(sweep)}:\n")
    _show_table(cases_table(view))
    _show_files_and_failures(sweep, out, system_sweep_caveats(view))


def show_comparison(base: Results, runs: Sequence[Results], changes: pl.DataFrame) -> None:
    say(f"Base case: {wording.run_title(base)}", "Change of the bill, per car and year:\n")
    _show_table(comparison.change_table(changes))
    say("", "Saving is against unmanaged charging in the base case.")
    say("", "Who gains (+) and who pays (-), per car and year:\n")
    _show_table(comparison.party_table(changes))
    say("", *comparison.what_differs(base, runs), *comparison.joint_caveats([base, *runs]))


def show_sections(sections: Iterable[Section]) -> None:
    """Print the headings, paragraphs and tables of a report's sections."""
    for section in sections:
        if section.heading:
            say(f"{section.heading}\n")
        for block in section.blocks:
            if isinstance(block, Table):
                _show_table(block)
                say("")
            elif isinstance(block, Text):
                say(block.text, "")


def show_audit(findings: Findings, folder: Path) -> None:
    lines = [f"{'ok    ' if holds else 'FAILED'}  {rule}" for rule, holds in findings.rules.items()]
    lines += ["", *findings.messages.values()]
    if findings.cars_by_step < findings.cars:
        lines.append(
            f"The run kept {findings.cars_by_step} of {findings.cars} schedules. The other cars "
            "are checked only by their totals and their pool's steps."
        )
    lines += [f"Not checked: {sentence}" for sentence in findings.unchecked]
    failed = sum(not holds for holds in findings.rules.values())
    verdict = f"{failed} of {len(findings.rules)} rules fail" if failed else "every rule holds"
    say_unwrapped(*lines, f"{folder}: {verdict}.")


def _case_count(sweep: Sweep) -> str:
    cases, kept = counted(sweep.cases.height, "case"), sweep.info["kept_cases"]
    if seeds := sweep.info.get("seeds"):
        runs = sweep.cases.height
        cases = f"{counted(runs // seeds, 'case')} with {seeds} seeds: {runs:,} runs"
    return f"{cases}, {kept} already done" if kept else cases


def _show_files_and_failures(sweep: Sweep, out: Path, caveats: Sequence[str] = ()) -> None:
    table = "statistics.csv" if sweep.info.get("seeds") else "sweep.csv"
    say_unwrapped("", *caveats, f"Table: {out / table}", f"Report: {out / 'report.html'}")
    for line in failure_lines(sweep):
        print(line, file=sys.stderr)


def _show_table(table: Table) -> None:
    """Print a table, with any last column of remarks wrapped to the room that the others leave."""
    rows = table.rows
    if table.ends_in_remarks:
        room = _room_beside(_without_columns(table, table.headings[-1:]))
        rows = [[*row[:-1], fill(row[-1], min(max(room, _LEAST_LETTERS), 50))] for row in rows]
    print_table(table.headings, rows, table.text_columns, table.ends_in_remarks)


def _show_cases(table: Table) -> None:
    """Print a sweep's table. If it is too wide, a case's name is wrapped beside its strategies."""
    if table_width(table.headings, table.rows, table.text_columns) <= make_console().width:
        _show_table(table)
        return
    has_pools = len({row[1] for row in table.rows}) > 1
    names = [f"{row[0]}, {row[1]}" if has_pools else row[0] for row in table.rows]
    heading = f"{table.headings[0]}, pool" if has_pools else table.headings[0]
    figures = Table(table.headings[2:], [row[2:] for row in table.rows], text_columns=1)
    longest_word = max(_LEAST_LETTERS, *(len(word) for name in names for word in name.split()))
    for column in _FIRST_TO_GO:
        if _room_beside(figures) < longest_word:
            figures = _without_columns(figures, [column])
    width = max(_room_beside(figures), _LEAST_LETTERS)
    rows: list[list[str]] = []
    for name, group in groupby(zip(names, figures.rows, strict=True), key=lambda pair: pair[0]):
        if rows:
            rows.append([""])
        for line, row in zip_longest(wrap(name, width), (row for _, row in group)):
            rows.append([line or "", *(row or [])])
    _show_table(Table([fill(heading, width), *figures.headings], rows))


def _without_columns(table: Table, unwanted: Collection[str]) -> Table:
    first_lines = (heading.partition("\n")[0] for heading in table.headings)
    kept = [index for index, line in enumerate(first_lines) if line not in unwanted]
    headings, *rows = ([row[index] for index in kept] for row in (table.headings, *table.rows))
    return Table(headings, rows, table.text_columns)


def _room_beside(table: Table) -> int:
    """Return how many letters a further column can have, after the gap of two before it."""
    return make_console().width - table_width(table.headings, table.rows, table.text_columns) - 2
