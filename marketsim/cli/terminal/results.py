"""What `run` and `audit` print.

MERGED: What `run` prints of homes and sites.
MERGED: What `sweep`, `compare` and `appraise` print.
MERGED: What is printed of a system's run.
"""

import sys
from collections.abc import Sequence
from itertools import groupby, zip_longest
from pathlib import Path
from textwrap import fill, wrap

import polars as pl

from marketsim.audit.evidence import Findings
from marketsim.cli.terminal.console import make_console, make_table, print_table, table_width
from marketsim.report import compare_page, wording
from marketsim.report import system_words as words
from marketsim.report.grid import congestion_table
from marketsim.report.meter_figures import meter_table
from marketsim.report.sweep_curves import curve_sections
from marketsim.report.sweep_page import sweep_caveats
from marketsim.report.sweep_ranking import rankings
from marketsim.report.sweep_words import Shown, results_table
from marketsim.report.system_sweep import cases_table, system_sweep_caveats
from marketsim.runs.results import Results
from marketsim.scenario.scenario import InvestmentKeys
from marketsim.studies.sweeps.folder import Sweep

_ONLY_IN_REPORT = ("Savings %", "Import kWh", "Export kWh")


def show_meters(results: Results) -> None:
    """Nothing for a run that has none."""
    if table := meter_table(results):
        headings, rows = table
        make_console().print(f"Per {headings[0].lower()} and year:\n")
        kept = [at for at, heading in enumerate(headings) if heading not in _ONLY_IN_REPORT]
        headings, *rows = ([row[at] for at in kept] for row in (headings, *rows))
        print_table(headings, rows, texts=2)
        make_console().print()


_MOST_ROWS = 60
_LEAST_LETTERS = 14
"""A column of text is not wrapped to less."""
_FIRST_TO_GO = ("Hours", "Full cycles", "Self-consumption %", "Peak kW")
"""A narrow terminal leaves these columns to the report."""


def show_sweep(sweep: Sweep, out: Path) -> None:
    shown = Shown.of(sweep)
    _say(f"{case_count(sweep)}.\n")
    ranked, (headings, rows) = rankings(shown.ranking, shown.keys), results_table(shown)
    if not ranked or len(rows) <= _MOST_ROWS:
        _show_results(headings, rows[:_MOST_ROWS])
        if len(rows) > _MOST_ROWS:
            _say(f"and {len(rows) - _MOST_ROWS} more rows")
        _say("", shown.basis, "")
    if ranked:
        _say(f"Gain over smart, per car and year: {ranked[0].title}")
        _show_with_remarks(*ranked[0].table)
        _say(ranked[0].verdict)
        if len(ranked) > 1:
            _say(f"The report has {len(ranked) - 1} more ranking{'s' * (len(ranked) > 2)}.")
        _say("")
    for curves in curve_sections(shown):
        if curves.break_evens and len(curves.break_evens[1]) <= _MOST_ROWS:
            _say(curves.title)
            _show_with_remarks(*curves.break_evens)
            _say("")
    _say(*sweep_caveats(sweep))
    paths = f"\nTable: {out / 'sweep.csv'}\nReport: {out / 'report.html'}"
    make_console().print(paths, soft_wrap=True)
    show_failures(sweep)


def _show_results(headings: Sequence[str], rows: list[list[str]]) -> None:
    """In a narrow terminal, the name of a case and pool is wrapped beside all its strategies."""
    if _room(headings, rows, texts=3) >= 0:
        print_table(headings, rows, texts=3)
        return
    has_pools = len({row[1] for row in rows}) > 1
    names = [f"{row[0]}, {row[1]}" if has_pools else row[0] for row in rows]
    heading = f"{headings[0]}, pool" if has_pools else headings[0]
    headings, rows = list(headings[2:]), [row[2:] for row in rows]
    wanted = max(_LEAST_LETTERS, *(len(word) for name in names for word in name.split()))
    for unwanted in _FIRST_TO_GO:
        if unwanted in headings and _room(headings, rows, texts=1) - 2 < wanted:
            at = headings.index(unwanted)
            headings, *rows = (row[:at] + row[at + 1 :] for row in (headings, *rows))
    width = max(_room(headings, rows, texts=1) - 2, _LEAST_LETTERS)
    named: list[list[str]] = []
    for name, group in groupby(zip(names, rows, strict=True), key=lambda it: it[0]):
        if named:
            named.append([""])
        for line, row in zip_longest(wrap(name, width), (row for _, row in group)):
            named.append([line or "", *(row or [])])
    print_table([fill(heading, width), *headings], named, texts=2)


def _show_with_remarks(headings: Sequence[str], rows: list[list[str]]) -> None:
    """The last column is wrapped to the room that the others leave."""
    room = _room(headings[:-1], [row[:-1] for row in rows], texts=1) - 2
    width = min(max(room, _LEAST_LETTERS), 50)
    print_table(headings, [[*row[:-1], fill(row[-1], width)] for row in rows], 1, remarks=True)


def _room(headings: Sequence[str], rows: list[list[str]], texts: int) -> int:
    """How many letters a line has left beside this table."""
    return make_console().width - table_width(headings, rows, texts)


def case_count(sweep: Sweep) -> str:
    count, kept = sweep.cases.height, sweep.info["kept_cases"]
    return f"{count} case{'s' * (count > 1)}" + f", {kept} already done" * bool(kept)


def show_failures(sweep: Sweep) -> None:
    for case, cause in sweep.failures.items():
        print(f"Failed: {case}: {cause}", file=sys.stderr)


def show_comparison(base: Results, runs: Sequence[Results], changes: pl.DataFrame) -> None:
    _say(f"Base case: {wording.title(base)}", "Change of the bill, per car and year:\n")
    print_table(*compare_page.change_table(changes), texts=3)
    _say("", "Saving is against unmanaged charging in the base case.")
    _say("", "Who gains (+) and who pays (-), per car and year:\n")
    print_table(*compare_page.party_table(changes), texts=3)
    _say("")
    _say(*compare_page.what_differs(base, runs), *compare_page.joint_caveats([base, *runs]))


def show_appraisal(results: Results, keys: InvestmentKeys, appraisal: pl.DataFrame) -> None:
    _say(
        wording.title(results),
        f"A charger for {keys.cost_eur:,g} € more and {keys.fixed_eur_per_year:,g} € a year, over "
        f"{keys.years} years at {100 * keys.interest:g} % interest:\n",
    )
    print_table(*wording.appraisal_table(appraisal), texts=1)
    _say("", "Every year is taken to gain as much as this run.", *wording.caveats(results))


def _say(*lines: str) -> None:
    console = make_console()
    console.print("\n".join(lines), soft_wrap=not console.is_terminal)


def show_system(results: Results, out: Path) -> None:
    console = make_console()
    console.print(f"{words.title(results)}\n", soft_wrap=True)
    print_table(*words.system_table(results.summary), texts=1)
    if results.info["scenario"]["pools"]:
        console.print("\nPer car and year:\n")
        print_table(*words.pool_table(results), texts=2)
    if results.congestion.height:
        console.print()
        print_table(*congestion_table(results.congestion), texts=1)
    remarks = [*words.run_caveats(results), *results.info["notes"], *words.method(results)]
    console.print("\n" + "\n".join(remarks), soft_wrap=not console.is_terminal)
    console.print(f"\nReport: {out / 'report.html'}", soft_wrap=True)


def show_system_sweep(sweep: Sweep, out: Path) -> None:
    console = make_console()
    console.print(f"{case_count(sweep)}:\n")
    print_table(*cases_table(sweep), texts=2)
    lines = [
        *system_sweep_caveats(sweep),
        f"Table: {out / 'sweep.csv'}",
        f"Report: {out / 'report.html'}",
    ]
    console.print("\n" + "\n".join(lines), soft_wrap=True)
    show_failures(sweep)


def show_run(results: Results, out: Path) -> None:
    table, (headings, rows) = make_table(), wording.summary_table(results)
    for number, heading in enumerate(headings):
        if number < 2:
            table.add_column(heading, overflow="fold", no_wrap=number == 1)
        else:
            words = heading.rsplit(" ", 1) if len(heading) < 15 else ["Gain over", "smart €"]
            table.add_column("\n".join(words), justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*row)

    console = make_console()
    console.print(wording.title(results), soft_wrap=True)
    show_meters(results)
    console.print("Per car and year:\n")
    console.print(table)
    remarks = [*wording.caveats(results), *results.info["notes"]]
    remarks.append(wording.engine_sentence(results.info["engine"]))
    console.print("\n" + "\n".join(remarks), soft_wrap=not console.is_terminal)
    console.print(f"\nReport: {out / 'report.html'}", soft_wrap=True)


def show_audit(findings: Findings, folder: Path) -> None:
    lines = [f"{'ok    ' if holds else 'FAILED'}  {rule}" for rule, holds in findings.rules.items()]
    lines.append("")
    lines += findings.messages.values()
    if findings.cars_by_step < findings.cars:
        lines.append(
            f"The run kept {findings.cars_by_step} of {findings.cars} schedules. The other cars "
            "are checked only by their totals and their pool's steps."
        )
    failed = sum(not holds for holds in findings.rules.values())
    verdict = f"{failed} of {len(findings.rules)} rules fail" if failed else "every rule holds"
    make_console().print("\n".join([*lines, f"{folder}: {verdict}."]), soft_wrap=True)
