"""The entry point of the command line, with the commands `init`, `run`, `audit` and `report`."""

import io
import os
import re
import shlex
import sys
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal

import typer

import marketsim
from marketsim.cli.commands import business, dashboard, inspect, mobility, order, prices, studies
from marketsim.cli.commands.options import Overrides, RunFolder, ScenarioFile
from marketsim.cli.terminal.stops import stopping_cleanly
from price_data.errors import EngineMismatchError, InputError

app = typer.Typer(
    help="Simulate electric vehicles trading on European electricity markets.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(prices.app, name="prices")
app.add_typer(mobility.app, name="mobility")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"marketsim {marketsim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    pass


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write to.")],
    example: Annotated[
        Literal["tariff", "countries", "depot", "home", "reserves"] | None,
        typer.Option(help="A worked study that runs as it is. Default: a plain template."),
    ] = None,
) -> None:
    """Write a scenario.toml to start from. The folder is created if it does not exist."""
    from price_data.files.writing import write_all, writer_of

    package, path = resources.files("marketsim.scenario"), folder / "scenario.toml"
    sources = {path: package / "template.toml"}
    if example:
        sources = {folder / it.name: it for it in (package / "examples" / example).iterdir()}
    if folder.is_file():
        raise InputError(f"{folder}: this is a file. Give a folder.")
    for taken in filter(os.path.lexists, sources):
        raise InputError(f"{taken}: this exists, and is left alone. Give another folder.")
    write_all({target: writer_of(source.read_bytes()) for target, source in sources.items()})
    if example:
        commands = re.findall(r"(?m)^#   (marketsim .*)", sources[path].read_text("utf-8"))
        typer.echo(f"Wrote {' and '.join(sorted(map(str, sources)))}. In that folder, run:")
        typer.echo("\n".join(commands))
    else:
        command = shlex.join(["marketsim", "run", str(path), "--out", str(folder / "run")])
        typer.echo(f"Wrote {path}. Edit it, then run:\n{command}")


@app.command()
def run(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder to write or replace.")],
    scenario: ScenarioFile = None,
    set_: Overrides = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Solver threads. Default: one per core.")
    ] = None,
) -> None:
    """Run a scenario, and write its tables and report."""
    from marketsim.scenario.reader import parse_override

    overrides = dict(parse_override(text) for text in set_ or [])
    results = marketsim.run(scenario, out, overrides=overrides, workers=workers, progress=True)

    # Bad input has been refused by now, without the wait for the report's libraries.
    from marketsim.cli.terminal.results import show_run, show_system

    (show_system if "system" in results.info else show_run)(results, out)


for command in (
    order.order,
    inspect.inspect,
    dashboard.dashboard,
    studies.sweep,
    studies.compare,
    business.appraise,
    business.depot,
):
    app.command()(command)


@app.command()
def audit(folder: RunFolder) -> None:
    """Check a run by recomputing its energy and money. Exits with 1 if any check fails."""
    from marketsim.api import findings_of
    from marketsim.cli.terminal.results import show_audit

    findings = findings_of(folder)
    show_audit(findings, folder)
    raise typer.Exit(1 if findings.messages else 0)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    charts: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save each chart there as SVG and PNG.")
    ] = None,
    excel: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a workbook, as FILE.xlsx.")
    ] = None,
) -> None:
    """Rebuild the report of a run or a sweep. It can also save the charts and a workbook."""
    typer.echo(f"Report: {marketsim.report(folder, charts=charts, excel=excel)}")
    if charts is not None:
        typer.echo(f"Charts: {charts}")
    if excel is not None:
        typer.echo(f"Workbook: {excel}")


def main() -> None:
    """Run the command line, and turn bad input into a message without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        with stopping_cleanly():
            app(prog_name="marketsim")
    except InputError as error:
        sys.exit(str(error))
    except EngineMismatchError as error:
        sys.exit(
            f"{error} This is a fault in marketsim, and nothing was written. Please report it. "
            "Until then, use --set trading.engine=milp."
        )
