"""`marketsim prices`."""

import typer

app = typer.Typer(help="Convert, download and inspect prices.", no_args_is_help=True)
