"""The command line that all experiments share, and their figures.csv."""

import argparse
import io
import signal
import sys
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import polars as pl

import marketsim
from experiments.study import Figure, Study

NO_PRICES = (
    "No --prices were given, so prices are synthetic and the figures describe no real market. "
    "For real ones: marketsim prices download --zone DE_LU --start 2019-01-01 --end 2019-12-31"
)
_SCHEMA = {
    "figure": pl.String,
    "ours": pl.Float64,
    "paper": pl.Float64,
    "unit": pl.String,
    "basis": pl.String,
}


class Parser(argparse.ArgumentParser):
    def __init__(self, name: str, about: str | None, *, has_year: bool = True) -> None:
        super().__init__(prog=f"python -m experiments.{name}", description=about)
        add = self.add_argument
        add("--out", type=Path, required=True, metavar="DIR", help="a new folder, or to resume")
        files = "price files or exports, or their folders; default: synthetic prices"
        add("--prices", nargs="+", action="extend", default=[], metavar="FILE", help=files)
        add("--zone", help="the bidding zone to take from the files")
        if has_year:
            add("--year", type=int, help="default: 2019 if the files have it, else their last")
        add("--quick", action="store_true", help="fewer days, cars and cases: a trial, no result")
        keys = "override a scenario key; repeatable"
        add("--set", type=_override, action="append", default=[], metavar="KEY=VALUE", help=keys)
        add("--workers", type=int, metavar="N", help="local processes; default: one per core")
        add("--scheduler", metavar="ADDRESS", help="a Dask cluster to use in their place")

    def error(self, message: str) -> NoReturn:
        sys.exit(f"{self.prog}: {message}. See --help.")

    def run(self, figures: Callable[[Study], list[Figure]], words: Sequence[str] | None) -> None:
        """Exits with 1 on bad input, and after writing the figures if a case failed."""
        options = self.parse_args(words)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")
        try:
            study = Study(options)
            found = figures(study)
            for name, text in {"figures.csv": _as_csv(found), **study.files}.items():
                _write(text, options.out / name)
            if study.folder == options.out:
                marketsim.report(options.out)
        except marketsim.InputError as error:
            sys.exit(str(error))
        except KeyboardInterrupt:
            sys.exit(128 + signal.SIGINT)
        _show(found)
        print("", *study.remarks, *[NO_PRICES] * (not options.prices), sep="\n")
        print(f"Report: {options.out / 'report.html'}")
        if failures := marketsim.load_sweep(study.folder).failures:
            sys.exit(
                "\n".join(f'The case "{case}" failed. {why}' for case, why in failures.items())
            )


def _override(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise argparse.ArgumentTypeError(f'write "{text}" like fees.purchase_eur_mwh=18')
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def _as_csv(figures: list[Figure]) -> str:
    table = pl.DataFrame(figures, _SCHEMA, orient="row")
    return table.with_columns(pl.col("ours", "paper").round(3) + 0.0).write_csv()


def _write(text: str, path: Path) -> None:
    unfinished = path.with_name(f".{path.name}.unfinished")
    try:
        unfinished.write_bytes(text.encode())
        unfinished.replace(path)
    except OSError as error:
        unfinished.unlink(missing_ok=True)
        raise marketsim.InputError(f"{path}: cannot be written ({error.strerror}).") from None


def _show(figures: list[Figure]) -> None:
    """The labels that all figures share come first, and the others after each."""
    labels = [figure.basis.split("; ") for figure in figures]
    shared = [it for first in labels[:1] for it in first if all(it in each for each in labels)]
    lines = [("Figure", "Ours", "Paper", "Unit", "")]
    for figure, its in zip(figures, labels, strict=True):
        own = "; ".join(it for it in its if it not in shared)
        lines.append((figure.name, _number(figure.ours), _number(figure.paper), figure.unit, own))
    names, units = (max(len(line[at]) for line in lines) for at in (0, 3))
    print(f"Basis: {'; '.join(shared)}\n")
    for name, ours, paper, unit, own in lines:
        print(f"{name:{names}} {ours:>7} {paper:>7}  {unit:{units}}  {own}".rstrip())


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 2) + 0:.3g}"
