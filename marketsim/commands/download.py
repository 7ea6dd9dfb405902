"""`marketsim prices download`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Annotated, Literal

import typer

from marketsim.commands.options import parse_rates
from price_data.errors import InputError


def download(
    zone: Annotated[str, typer.Option(metavar="Z", help="A bidding zone, such as DE_LU or SE3.")],
    start: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The first delivery day.")],
    end: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The last one, included.")],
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
    rate: Annotated[
        list[str] | None,
        typer.Option(metavar="PLN=4.3", help="Units of a currency per euro. Repeatable."),
    ] = None,
    prefer: Annotated[
        Literal["first", "last"] | None,
        typer.Option(help="Which to keep where a reply has two prices for one period."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Parquet or CSV. Default: named after zone and days."),
    ] = None,
) -> None:
    """Download a zone's prices into a price file. If interrupted, run it again to resume."""
    from price_data.download.fetch import download_prices
    from price_data.price_output import check_price_path, write_prices

    first, last = _day("--start", start), _day("--end", end)
    markets = [name.strip().lower() for names in market or [] for name in names.split(",")]
    markets = list(dict.fromkeys(markets)) or ["day_ahead"]
    rates = parse_rates(rate)
    if out:
        check_price_path(out)
    with _progress_bar() as (progress, waiting):
        prices = download_prices(
            source, zone, first, last, markets, rates, progress, waiting=waiting, prefer=prefer
        )
    code = prices.rows["zone"][0]
    out = out or Path(f"{code}_{'_'.join(markets)}_{first}_{last}.parquet")
    write_prices(prices.rows, out)
    written = f"Wrote {out}: {prices.rows.height:,} prices for {code}."
    typer.echo("\n".join([written, *prices.notes, f"Source: {prices.credit}"]))


def _day(option: str, text: str) -> date:
    try:
        return date.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f'{option}: "{text}" is not a day. Write it like 2024-12-31.') from None


@contextmanager
def _progress_bar() -> Iterator[tuple[Callable[[int, int], None], Callable[[str], None]]]:
    """Gives functions to call with the parts done and in all, and with the reason for a pause."""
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
