"""What is printed of a system's run."""

from pathlib import Path

from marketsim.reporting import system_words as words
from marketsim.reporting.grid import congestion_table
from marketsim.reporting.system_sweep import cases_table, sweep_caveats
from marketsim.results import Results
from marketsim.sweeps.results import Sweep
from marketsim.terminal.console import make_console, print_table
from marketsim.terminal.studies import case_count, show_failures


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
    lines = [*sweep_caveats(sweep), f"Table: {out / 'sweep.csv'}", f"Report: {out / 'report.html'}"]
    console.print("\n" + "\n".join(lines), soft_wrap=True)
    show_failures(sweep)
