"""What `sweep`, `compare` and `appraise` print."""

import sys
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from marketsim.keys.investment import InvestmentKeys
from marketsim.reporting import compare_page, wording
from marketsim.reporting.sweep_curves import curve_sections
from marketsim.reporting.sweep_page import sweep_caveats
from marketsim.reporting.sweep_ranking import rankings
from marketsim.reporting.sweep_words import Shown, results_table
from marketsim.results import Results
from marketsim.sweeps.results import Sweep
from marketsim.terminal.console import make_console, print_table

_MOST_ROWS = 40


def show_sweep(sweep: Sweep, out: Path) -> None:
    shown = Shown.of(sweep)
    _say(f"{case_count(sweep)}. Per car and year:\n")
    ranked, (headings, rows) = rankings(shown.ranking, shown.keys), results_table(shown)
    # One ranking says all of a sweep over countries alone, and nothing of another varied key.
    if not ranked or (len(ranked) > 1 and len(rows) <= _MOST_ROWS):
        print_table(headings, rows[:_MOST_ROWS], texts=3)
        if len(rows) > _MOST_ROWS:
            _say(f"and {len(rows) - _MOST_ROWS} more rows")
        if ranked:
            _say("")
    if ranked:
        _say(f"Gain over smart: {ranked[0].title}")
        print_table(*ranked[0].table, texts=1, remarks=True)
        if len(ranked) > 1:
            _say(f"The report has {len(ranked) - 1} more ranking{'s' * (len(ranked) > 2)}.")
    for curves in curve_sections(shown):
        if curves.break_evens and len(curves.break_evens[1]) <= _MOST_ROWS:
            _say(f"\n{curves.title}")
            print_table(*curves.break_evens, texts=1, remarks=True)
    _say(
        "",
        *sweep_caveats(sweep),
        "",
        f"Table: {out / 'sweep.csv'}",
        f"Report: {out / 'report.html'}",
    )
    show_failures(sweep)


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
    make_console().print("\n".join(lines), soft_wrap=True)
