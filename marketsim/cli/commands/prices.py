"""The commands of `marketsim prices`: `convert`, `download`, `show` and `zones`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from marketsim.cli.commands.options import DateOrder, parse_rates, parse_timezone
from price_data.errors import InputError

if TYPE_CHECKING:
    from price_data.prices.price_set import PriceSet

app = typer.Typer(help="Convert, download and inspect prices.", no_args_is_help=True)
Files = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Exports or price files, or their folders.")
]
Zone = Annotated[
    str | None, typer.Option(metavar="Z", help="The zone to keep, or that of a file without one.")
]
Market = Annotated[
    str | None, typer.Option(metavar="M", help="The market to keep, or that of a file without one.")
]
Columns = Annotated[
    list[str] | None,
    typer.Option(metavar="price=HEADING", help="The price column, if it is not recognised."),
]
Unit = Annotated[
    str | None, typer.Option(metavar="U", help="The unit if a file names none, such as ct/kWh.")
]
Rates = Annotated[
    list[str] | None,
    typer.Option(metavar="PLN=4.3", help="A currency's units per euro. Repeatable."),
]
Timezone = Annotated[
    str | None,
    typer.Option(metavar="TZ", help="The time zone of stamps without an offset, such as UTC."),
]
Prefer = Annotated[
    Literal["first", "last"] | None, typer.Option(help="Which of two prices for a period to keep.")
]
Strategy = Annotated[
    str | None, typer.Option(metavar="S", help="The strategy to take from a system run's prices.")
]


@app.command()
def convert(
    context: typer.Context,
    files: Files,
    out: Annotated[Path, typer.Option(metavar="OUT.parquet", help="The Parquet or CSV to write.")],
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
    from marketsim.cli.terminal.prices import show_prices
    from price_data.files.writing import check_output
    from price_data.prices.reader import files_in, write_prices

    check_output(out, (file for path in files for file in files_in(path)))
    prices = _read(files, context.params)
    write_prices(prices.rows, out)
    show_prices(prices)
    typer.echo(f"\nWrote {prices.frame.height:,} prices to {out}.")


@app.command()
def download(
    zone: Annotated[str, typer.Option(metavar="Z", help="A bidding zone, such as DE_LU or SE3.")],
    start: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The first delivery day.")],
    end: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The last day, included.")],
    source: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="energy_charts, smard, or entsoe with a token in ENTSOE_API_KEY."
        ),
    ] = "energy_charts",
    market: Annotated[
        list[str] | None,
        typer.Option(
            metavar="M", help="day_ahead (default); from entsoe also ida1, ida2, ida3. Repeatable."
        ),
    ] = None,
    rate: Rates = None,
    prefer: Prefer = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Parquet or CSV. Default: named after zone and days."),
    ] = None,
) -> None:
    """Download a zone's prices into a price file. If interrupted, run it again to resume."""
    from price_data.files.writing import check_output
    from price_data.prices.download.fetch import download_prices
    from price_data.prices.reader import write_prices

    first, last = _day("--start", start), _day("--end", end)
    markets = [name.strip().lower() for names in market or [] for name in names.split(",")]
    markets = list(dict.fromkeys(markets)) or ["day_ahead"]
    rates = parse_rates(rate)
    if out:
        check_output(out)
    with _progress_bar() as (progress, waiting):
        prices = download_prices(
            source, zone, first, last, markets, rates, progress, waiting=waiting, prefer=prefer
        )
    code = prices.rows["zone"][0]
    out = out or Path(f"{code}_{'_'.join(markets)}_{first}_{last}.parquet")
    write_prices(prices.rows, out)
    written = f"Wrote {out}: {prices.rows.height:,} prices for {code}."
    typer.echo("\n".join([written, *prices.notes, f"Source: {prices.credit}"]))


@app.command()
def show(
    context: typer.Context,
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
    """Show coverage, gaps, mean price, daily price range and negative hours, by zone and market."""
    from marketsim.cli.terminal.prices import show_prices

    show_prices(_read(files, context.params))


@app.command()
def zones() -> None:
    """List the bidding zones."""
    from marketsim.cli.terminal.prices import show_zones

    show_zones()


def _read(files: list[Path], options: dict[str, Any]) -> "PriceSet":
    """Read price files with the options that `convert` and `show` share, given by name."""
    from price_data.prices.formats.export import PriceHints
    from price_data.prices.reader import read_prices

    as_typed = ("zone", "market", "unit", "date_order", "prefer", "strategy")
    hints = PriceHints(
        timezone=options["timezone"] and parse_timezone("--timezone", options["timezone"]),
        columns=tuple(options["column"] or ()),
        rates=parse_rates(options["rate"]),
        **{name: options[name] for name in as_typed},
    )
    return read_prices(files, hints)


def _day(option: str, text: str) -> date:
    try:
        return date.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f'{option}: "{text}" is not a day. Write it like 2024-12-31.') from None


@contextmanager
def _progress_bar() -> Iterator[tuple[Callable[[int, int], None], Callable[[str], None]]]:
    """Yield two callbacks: for the parts done and in all, and for the reason of a pause."""
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.BarColumn(bar_width=20),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("downloading", total=None)
        yield (
            lambda done, total: bar.update(
                task, completed=done, total=total, description="downloading"
            ),
            lambda reason: bar.update(task, description=reason),
        )
