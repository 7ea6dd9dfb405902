"""The command `marketsim inspect`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from marketsim.cli.commands.mobility import Columns, Timezone
from marketsim.cli.commands.options import DateOrder, parse_rates, parse_timezone
from marketsim.cli.commands.prices import Rates, Zone

Kind = Literal[
    "prices", "forecast", "mobility", "vehicles", "load", "solar", "heat", "temperature", "meter",
    "demand", "availability", "fuels", "plants", "storage", "links", "groups", "places", "trades",
    "activation", "state", "position", "co2", "reservoirs", "inflow",
]  # fmt: skip


def inspect(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Any file that a scenario can name.")
    ],
    kind: Annotated[
        Kind | None,
        typer.Option(
            metavar="NAME", help="Read it as this, such as solar. Default: by its content."
        ),
    ] = None,
    column: Columns = None,
    zone: Zone = None,
    unit: Annotated[
        str | None, typer.Option(metavar="U", help="The unit if the file names none, such as Wh.")
    ] = None,
    rate: Rates = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
) -> None:
    """Say what a file is read as: its kind, columns, units, clock, period, totals and bad rows."""
    from marketsim.cli.commands.inspection import Inspector
    from marketsim.cli.terminal.console import say_unwrapped
    from marketsim.mobility.options import Options, parse_columns

    options = Options(
        timezone=timezone and parse_timezone("--timezone", timezone),
        date_order=date_order,
        columns=parse_columns(column or (), "--column"),
    )
    for topic, lines in (
        Inspector(file, options, zone, unit, parse_rates(rate)).describe(kind).items()
    ):
        say_unwrapped(*(f"{'' if at else f'{topic}:':<10}{it}" for at, it in enumerate(lines)))
