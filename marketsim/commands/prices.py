"""`marketsim prices`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from marketsim.commands.download import download
from marketsim.commands.options import parse_rates, parse_timezone

if TYPE_CHECKING:
    from price_data.price_set import PriceSet

app = typer.Typer(help="Convert, download and inspect prices.", no_args_is_help=True)

Files = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Exports or price files, or their folders.")
]
Zone = Annotated[
    str | None,
    typer.Option(metavar="Z", help="Keep this zone, or name a file's only one."),
]
Market = Annotated[
    str | None, typer.Option(metavar="M", help="The same for the market, such as ida1 or id3.")
]
Columns = Annotated[
    list[str] | None,
    typer.Option(metavar="price=HEADING", help="The price column, if the table leaves it open."),
]
Unit = Annotated[
    str | None, typer.Option(metavar="U", help="Such as GBP/MWh or ct/kWh, if a file does not say.")
]
Rates = Annotated[
    list[str] | None, typer.Option(metavar="PLN=4.3", help="Units per euro. Repeatable.")
]
Timezone = Annotated[
    str | None,
    typer.Option(metavar="TZ", help="Of stamps without an offset, such as UTC or Europe/Berlin."),
]
DateOrder = Annotated[
    Literal["day_first", "month_first"] | None, typer.Option(help="For dates that read both ways.")
]
Prefer = Annotated[
    Literal["first", "last"] | None, typer.Option(help="Which to keep where overlaps disagree.")
]
Strategy = Annotated[
    str | None, typer.Option(metavar="S", help="Whose prices to take from a system's run.")
]


@app.command()
def convert(
    files: Files,
    out: Annotated[Path, typer.Option(metavar="OUT.parquet", help="Or a name that ends in .csv.")],
    zone: Zone = None,
    market: Market = None,
    column: Columns = None,
    unit: Unit = None,
    rate: Rates = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    prefer: Prefer = None,
    strategy: Strategy = None,
) -> None:
    """Merge any provider's exports into one price file."""
    from marketsim.terminal.prices import show_prices
    from price_data.price_output import check_price_path, write_prices
    from price_data.price_reader import files_in

    check_price_path(out, (file for path in files for file in files_in(path)))
    prices = _read(files, zone, market, column, unit, rate, timezone, date_order, prefer, strategy)
    write_prices(prices.rows, out)
    show_prices(prices)
    typer.echo(f"\nWrote {prices.frame.height:,} prices to {out}.")


app.command()(download)


@app.command()
def show(
    files: Files,
    zone: Zone = None,
    market: Market = None,
    column: Columns = None,
    unit: Unit = None,
    rate: Rates = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    prefer: Prefer = None,
    strategy: Strategy = None,
) -> None:
    """Show coverage, gaps, mean, spread and negative hours, by zone and market."""
    from marketsim.terminal.prices import show_prices

    show_prices(
        _read(files, zone, market, column, unit, rate, timezone, date_order, prefer, strategy)
    )


@app.command()
def zones() -> None:
    """List the bidding zones."""
    from marketsim.terminal.prices import show_zones

    show_zones()


def _read(
    files: list[Path],
    zone: Zone,
    market: Market,
    column: Columns,
    unit: Unit,
    rate: Rates,
    timezone: Timezone,
    date_order: DateOrder,
    prefer: Prefer,
    strategy: Strategy,
) -> "PriceSet":
    from price_data.formats.export import PriceHints
    from price_data.price_reader import read_prices

    timezone = timezone and parse_timezone("--timezone", timezone)
    columns, rates = tuple(column or ()), parse_rates(rate)
    hints = PriceHints(zone, market, columns, unit, rates, timezone, date_order, prefer, strategy)
    return read_prices(files, hints)
