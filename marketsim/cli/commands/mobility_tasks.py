"""Check the flags of `marketsim mobility` and do its work, loaded late to keep `--help` quick."""

import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import typer
from rich.console import Console

from marketsim.cli.commands.options import parse_timezone
from marketsim.cli.terminal.console import make_console, make_table, say, say_unwrapped
from marketsim.mobility.generator import generate_fleet
from marketsim.mobility.gps.car import COORDINATES
from marketsim.mobility.groups import ALL_GROUPS, GROUPS_BY_KIND, groups_table, read_groups
from marketsim.mobility.options import Options, parse_columns
from marketsim.mobility.overview import (
    PAPER_CHARGE_KW,
    PAPER_SIZES_KWH,
    Overview,
    Rows,
    electric_rows,
    electric_shares,
    percent,
    quality_rows,
    whole,
)
from marketsim.mobility.profile_file import profile_writer
from marketsim.mobility.repetition import repeat_days
from marketsim.mobility.sources import find_source
from marketsim.report.mobility import mobility_report
from marketsim.report.rendering import render_page
from marketsim.scenario.kinds import FIRST_DAY, LAST_DAY
from marketsim.scenario.limits import check_car_days
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import InputError, counted
from price_data.files.writing import check_output, table_writer, write_all, writer_of

_MOST_ROWS = 20
_DEFAULT_CLUSTERS = 10


def from_gps(
    paths: Sequence[Path],
    out: Path,
    options: Options,
    days: TimeGrid | None,
    trips: Path | None,
    coordinates: bool,
) -> None:
    check_output(out)
    quality, page = (out.with_name(f"{out.stem}.{end}") for end in ("quality.csv", "report.html"))
    outputs = [out, quality, *filter(None, [trips])]
    source = find_source(paths, options, only_logs=True, ignored=outputs)
    inputs = [*source.paths, *filter(None, [options.places])]
    for path in outputs:
        check_output(path, inputs)
    check_output(page, inputs, [".html"])
    if trips and trips.resolve() in (out.resolve(), quality.resolve()):
        raise InputError(f"{trips}: another table is written there. Give --trips its own file.")

    with Console(stderr=True).status("Reading the logs"):
        fleet = source.read(options)
    assert fleet.quality is not None and fleet.trips is not None, "GPS logs give both"
    overview, diaries = Overview.of(fleet), fleet.diaries
    if days:
        check_car_days(len(diaries), days.days, "--end", "Give fewer logs")
        diaries = [repeat_days(diary, days.start, days.end) for diary in diaries]
    files = {out: profile_writer(diaries)}
    for target, table in ((quality, fleet.quality), (trips, fleet.trips)):
        if target:
            files[target] = table_writer(table if coordinates else table.drop(COORDINATES))
    files[page] = writer_of(
        render_page(mobility_report(overview, PAPER_SIZES_KWH, PAPER_CHARGE_KW))
    )
    write_all(files)
    _print_result(overview.title(), [quality_rows(fleet.quality)], fleet.notes, files)


def generate(
    out: Path,
    size: int,
    kind: str | None,
    groups_file: Path | None,
    days: TimeGrid | None,
    timezone: str,
    seed: int,
) -> None:
    if kind and groups_file:
        raise InputError("--kind picks among the built-in groups. Leave it out with --groups.")
    built_in = GROUPS_BY_KIND[kind] if kind else ALL_GROUPS
    groups = read_groups(groups_file) if groups_file else built_in
    check_output(out, filter(None, [groups_file]))
    days = days or TimeGrid(date(2019, 1, 1), date(2019, 12, 31))
    clock = ZoneInfo(parse_timezone("--local-timezone", timezone))
    check_car_days(size, days.days, "--size", "Generate fewer")
    # "cars" is the default name of a pool, so a scenario with the same seed draws the same cars.
    fleet = generate_fleet(groups, size, days, clock, seed, "cars")
    write_all({out: profile_writer(fleet.diaries)})
    overview = Overview.of(fleet)
    _print_result(overview.title(), [overview.pool_rows()], (), [out])


def write_groups(out: Path) -> None:
    check_output(out)
    if os.path.lexists(out):
        raise InputError(f"{out}: this exists, and is left alone. Give another file.")
    write_all({out: table_writer(groups_table(ALL_GROUPS))})
    typer.echo(f"Wrote {out}. Edit it, then give it to: marketsim mobility generate --groups")


def cluster(
    paths: Sequence[Path], out: Path, options: Options, count: int | None, seed: int
) -> None:
    from marketsim.mobility import clustering  # SciPy's distances take a second to import.

    source = find_source(paths, options, ignored=[out])
    check_output(out, source.paths)
    fleet = source.read(options)
    cars = len(fleet.diaries)
    if count is not None and not 1 <= count <= cars:
        raise InputError(
            f"--clusters must lie between 1 and the {counted(cars, 'car')} of {paths[0]}."
        )
    wanted = count or min(_DEFAULT_CLUSTERS, cars)
    result = clustering.cluster(fleet, wanted, seed)
    write_all({out: profile_writer(result.fleet.diaries)})

    overview = Overview.of(result.fleet)
    headings = ["Place", "All cars", "Clusters", "Largest deviation", "Mean deviation"]
    fit = [
        [place, *(percent(share, 1) for share in shares)] for place, *shares in result.fit.rows()
    ]
    everyone, chosen = map(whole, result.kwh_per_year)
    notes = [
        *fleet.notes,
        f"The mean car drives on {chosen} kWh a year, against {everyone} kWh among all cars. "
        "Clusters go by place, and not by distance.",
    ]
    if len(overview.weeks) < wanted:
        notes.append(f"Only {len(overview.weeks)} of the cars' weeks differ from each other.")
    _print_result(overview.title(), [overview.car_rows(), (headings, fit)], notes, [out])


def show(
    paths: Sequence[Path], out: Path | None, options: Options, sizes: list[float], charge_kw: float
) -> None:
    source = find_source(paths, options)
    if out:
        check_output(out, source.paths, [".html"])
    overview = Overview.of(source.read(options))
    if out:
        write_all({out: writer_of(render_page(mobility_report(overview, sizes, charge_kw)))})
    headings, shares = electric_rows(electric_shares(overview, sizes, charge_kw))
    measure = "distance" if overview.has_km else "energy"
    headings[0] = f"Electric share of {measure}, {charge_kw:g} kW"
    tables = [overview.pool_rows(), (headings, shares)]
    if overview.fleet.quality is not None:
        tables.append(quality_rows(overview.fleet.quality))
    _print_result(overview.title(), tables, overview.fleet.notes, filter(None, [out]))


def reading_options(given: Mapping[str, Any]) -> Options:
    """Return the `Options` among a command's options, which are given by name."""
    as_typed = ("date_order", "cars_by", "silence_days", "kwh_per_100km", "battery_kwh")
    timezone, local_timezone = given["timezone"], given["local_timezone"]
    return Options(
        columns=parse_columns(given["column"] or (), "--column"),
        timezone=timezone and parse_timezone("--timezone", timezone),
        local_timezone=local_timezone and parse_timezone("--local-timezone", local_timezone),
        place=given.get("place") or (),
        places=Path(given["places"]) if given.get("places") else None,
        **{name: given[name] for name in as_typed if name in given},
    )


def parse_period(start: datetime | None, end: datetime | None) -> TimeGrid | None:
    """Return the days from `--start` to `--end`: a year if one is given, and None if neither is."""
    for option, day in (("--start", start), ("--end", end)):
        if day and not FIRST_DAY <= day.date() <= LAST_DAY:
            raise InputError(f"{option} must lie between {FIRST_DAY} and {LAST_DAY}.")
    if start and not end:
        end = _years_on(start, 1) - timedelta(days=1)
    if end and not start:
        start = _years_on(end + timedelta(days=1), -1)
    if start and end and start > end:
        raise InputError(f"--end ({end.date()}) lies before --start ({start.date()}).")
    return TimeGrid(start.date(), end.date()) if start and end else None


def _years_on(day: datetime, years: int) -> datetime:
    return day.replace(year=day.year + years, day=1) + timedelta(days=day.day - 1)


def check_range(option: str, number: float, lowest: float, highest: float) -> float:
    """Return the number, or refuse it if it lies outside the option's range."""
    if not lowest <= number <= highest:
        raise InputError(f"{option} must lie between {lowest:,g} and {highest:,g}, not {number:g}.")
    return number


def parse_battery_sizes(text: str) -> list[float]:
    try:
        sizes = sorted({float(size) for size in text.split(",")})
    except ValueError:
        raise InputError(f'--batteries "{text}": write it like 15,30,85, in kWh.') from None
    return [check_range("--batteries", size, 0.1, 10_000) for size in sizes]


def _print_result(
    title: str, tables: Iterable[Rows], notes: Sequence[str], written: Iterable[Path]
) -> None:
    say_unwrapped(title)
    for headings, rows in tables:
        table = make_table()
        for number, heading in enumerate(headings):
            table.add_column(heading, justify="right" if number else "left", overflow="fold")
        for row in rows[:_MOST_ROWS]:
            table.add_row(*row)
        make_console().print("", table)
        if len(rows) > _MOST_ROWS:
            say(f"and {len(rows) - _MOST_ROWS:,} more")
    if notes:
        say("", *notes)
    if paths := ", ".join(map(str, written)):
        say_unwrapped("", f"Wrote {paths}")
