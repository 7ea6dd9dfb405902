"""`marketsim mobility`."""

import typer

app = typer.Typer(help="Make and inspect driving profiles.", no_args_is_help=True)
