"""What `run` and `audit` print."""

from pathlib import Path

from marketsim.auditing.evidence import Findings
from marketsim.reporting import wording
from marketsim.results import Results
from marketsim.terminal.console import make_console, make_table
from marketsim.terminal.meters import show_meters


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
