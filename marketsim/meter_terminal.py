"""What `run` prints of homes and sites."""

from marketsim.console import make_console, print_table
from marketsim.reporting.meter_figures import meter_table
from marketsim.results import Results


def show_meters(results: Results) -> None:
    """Nothing for a run that has none."""
    if table := meter_table(results):
        headings, rows = table
        make_console().print(f"Per {headings[0].lower()} and year:\n")
        print_table(headings, rows, texts=2)
        make_console().print()
