"""The flags and help of `marketsim mobility`. `mobility_tasks.py` does the work."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from marketsim.cli.commands.options import DateOrder

app = typer.Typer(help="Make and inspect driving profiles.", no_args_is_help=True)

_DAY = ["%Y-%m-%d"]
Paths = Annotated[
    list[Path],
    typer.Argument(
        metavar="PATH...", help="Files or folders: anything that a pool's mobility takes."
    ),
]
Out = Annotated[
    Path, typer.Option(metavar="OUT.parquet", help="The profile file to write: Parquet or CSV.")
]
Columns = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=HEADING", help="Name a column, as in lat=Breite. Repeatable."),
]
Timezone = Annotated[
    str | None, typer.Option(metavar="ZONE", help="The time zone of stamps without an offset.")
]
LocalTimezone = Annotated[
    str | None,
    typer.Option(
        metavar="ZONE", help="The drivers' time zone. Default: by position, or Europe/Berlin."
    ),
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same result.")]


@app.command("from-gps")
def from_gps(
    context: typer.Context,
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="CSV, Parquet or GPX files, or folders.")
    ],
    out: Out,
    column: Columns = None,
    timezone: Timezone = None,
    local_timezone: LocalTimezone = None,
    date_order: DateOrder = None,
    cars_by: Annotated[
        Literal["name", "file", "folder"],
        typer.Option(
            help="What tells cars apart in logs without a vehicle column. Names omit dates."
        ),
    ] = "name",
    place: Annotated[
        list[str] | None,
        typer.Option(metavar="PLACE=LAT,LON[,METRES]", help="Declare home, depot, work or public."),
    ] = None,
    places: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of places, also for single cars.")
    ] = None,
    silence_days: Annotated[
        float, typer.Option(metavar="DAYS", help="A longer gap is unknown time, not parking.")
    ] = 7,
    kwh_per_100km: Annotated[
        float, typer.Option(metavar="KWH", help="Consumption at 45 km/h and 10 °C.")
    ] = 17,
    battery_kwh: Annotated[
        float | None,
        typer.Option(
            metavar="KWH", help="The cars' capacity, to use their logged state of charge."
        ),
    ] = None,
    start: Annotated[
        datetime | None,
        typer.Option(metavar="DAY", formats=_DAY, help="Fill from this day. Default: as logged."),
    ] = None,
    end: Annotated[
        datetime | None, typer.Option(metavar="DAY", formats=_DAY, help="The last day to fill.")
    ] = None,
    trips: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a table of the trips.")
    ] = None,
    coordinates: Annotated[
        bool, typer.Option("--coordinates", help="Put positions into the quality and trip tables.")
    ] = False,
) -> None:
    """Turn GPS logs into driving profiles, a quality table and a report."""
    from marketsim.cli.commands import mobility_tasks as tasks

    tasks.check_range("--silence-days", silence_days, 1, 3660)
    tasks.check_range("--kwh-per-100km", kwh_per_100km, 1, 500)
    if battery_kwh is not None:
        tasks.check_range("--battery-kwh", battery_kwh, 1, 1e5)
    options = tasks.reading_options(context.params)
    tasks.from_gps(paths, out, options, tasks.parse_period(start, end), trips, coordinates)


@app.command()
def generate(
    out: Out,
    size: Annotated[int, typer.Option(metavar="N", help="How many cars.")] = 50,
    kind: Annotated[
        Literal["commuter", "non_commuter"] | None,
        typer.Option(help="Only this kind of driver. Default: 40 % commuters and 60 % others."),
    ] = None,
    groups: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Your own groups: see `mobility groups`.")
    ] = None,
    start: Annotated[
        datetime | None,
        typer.Option(metavar="DAY", formats=_DAY, help="The first day. Default: 2019-01-01."),
    ] = None,
    end: Annotated[
        datetime | None,
        typer.Option(metavar="DAY", formats=_DAY, help="The last day. Default: one whole year."),
    ] = None,
    local_timezone: Annotated[
        str, typer.Option(metavar="ZONE", help="The drivers' time zone.")
    ] = "Europe/Berlin",
    seed: Seed = 1,
) -> None:
    """Write synthetic profiles for groups of drivers."""
    from marketsim.cli.commands import mobility_tasks as tasks

    tasks.check_range("--size", size, 1, 100_000)
    tasks.generate(out, size, kind, groups, tasks.parse_period(start, end), local_timezone, seed)


@app.command()
def groups(
    out: Annotated[Path, typer.Option(metavar="OUT.csv", help="A new file to write.")],
) -> None:
    """Write the table of driver groups, to adjust it for `generate --groups`."""
    from marketsim.cli.commands import mobility_tasks as tasks

    tasks.write_groups(out)


@app.command()
def cluster(
    context: typer.Context,
    paths: Paths,
    out: Out,
    clusters: Annotated[
        int | None,
        typer.Option("--clusters", "-k", metavar="N", help="How many cars to keep. Default: 10."),
    ] = None,
    seed: Seed = 1,
    column: Columns = None,
    timezone: Timezone = None,
    local_timezone: LocalTimezone = None,
    date_order: DateOrder = None,
) -> None:
    """Reduce a fleet to a few weighted cars that represent it."""
    from marketsim.cli.commands import mobility_tasks as tasks

    tasks.cluster(paths, out, tasks.reading_options(context.params), clusters, seed)


@app.command()
def show(
    context: typer.Context,
    paths: Paths,
    out: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Also write a page with charts.")
    ] = None,
    batteries: Annotated[
        str, typer.Option(metavar="KWH,...", help="Usable battery sizes to compare.")
    ] = "15,30,85",
    charge_kw: Annotated[float, typer.Option(metavar="KW", help="The cars' charging power.")] = 7,
    column: Columns = None,
    timezone: Timezone = None,
    local_timezone: LocalTimezone = None,
    date_order: DateOrder = None,
) -> None:
    """Show where cars are, and the share of distance that they can drive electrically."""
    from marketsim.cli.commands import mobility_tasks as tasks

    options = tasks.reading_options(context.params)
    charge_kw = tasks.check_range("--charge-kw", charge_kw, 0.1, 10_000)
    tasks.show(paths, out, options, tasks.parse_battery_sizes(batteries), charge_kw)
