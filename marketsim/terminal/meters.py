"""What `run` prints of homes and sites."""

from marketsim.reporting.meter_figures import meter_table
from marketsim.results import Results
from marketsim.terminal.console import make_console, print_table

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
