"""The command line that all experiments share."""

import argparse
import io
import signal
import sys
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import marketsim
from experiments.output import as_csv, show, write
from experiments.study import Figure, Study

_NO_PRICES = (
    "No --prices were given, so prices are synthetic and the figures describe no real market. "
    "For real ones: marketsim prices download --zone DE_LU --start 2019-01-01 --end 2019-12-31"
)


class Parser(argparse.ArgumentParser):
    """The options that every experiment has."""

    def __init__(self, name: str, about: str | None) -> None:
        super().__init__(prog=f"python -m experiments.{name}", description=about)
        add = self.add_argument
        add(
            "--out", type=Path, required=True, metavar="DIR", help="a new folder, or an earlier one"
        )
        add("--quick", action="store_true", help="fewer days, cars and cases: a trial, no result")
        keys = "override a scenario key; repeatable"
        add("--set", type=_override, action="append", default=[], metavar="KEY=VALUE", help=keys)
        add("--workers", type=int, metavar="N", help="default: one per core")

    def error(self, message: str) -> NoReturn:
        sys.exit(f"{self.prog}: {message}. See --help.")


class PriceParser(Parser):
    """The command line of an experiment on market prices."""

    def __init__(self, name: str, about: str | None, *, has_year: bool = True) -> None:
        super().__init__(name, about)
        add = self.add_argument
        files = "price files or exports, or their folders; default: synthetic prices"
        add("--prices", nargs="+", action="extend", default=[], metavar="FILE", help=files)
        add("--zone", help="the bidding zone to take from the files")
        if has_year:
            add("--year", type=int, help="default: 2019 if the files have it, else their last")


class SweepParser(PriceParser):
    """The command line of an experiment that is a sweep on market prices."""

    def __init__(self, name: str, about: str | None, *, has_year: bool = True) -> None:
        super().__init__(name, about, has_year=has_year)
        cluster = "a Dask cluster to use in place of --workers"
        self.add_argument("--scheduler", metavar="ADDRESS", help=cluster)

    def run(self, figures: Callable[[Study], list[Figure]], words: Sequence[str] | None) -> None:
        """Run the experiment, and write its figures. Exit with 1 on bad input or a failed case."""
        options = self.parse_args(words)
        with clean_exits():
            study = Study(options)
            found = figures(study)
            for name, text in {"figures.csv": as_csv(found), **study.files}.items():
                write(text, options.out / name)
            if study.folder == options.out:
                marketsim.report(options.out)
        show(found)
        print("", *study.remarks, sep="\n")
        if not options.prices:
            print(_NO_PRICES)
        print(f"Report: {options.out / 'report.html'}")
        if failures := marketsim.load_sweep(study.folder).failures:
            sys.exit(
                "\n".join(f'The case "{case}" failed. {why}' for case, why in failures.items())
            )


@contextmanager
def clean_exits() -> Iterator[None]:
    """End with one line, and no traceback, on bad input, a failed write or Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        yield
    except marketsim.InputError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"{error.filename}: cannot be written ({error.strerror}).")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


def option_labels(options: argparse.Namespace) -> list[str]:
    """Return the labels that `--set` and `--quick` add to the basis of a figure."""
    labels = [f"{key} = {value}" for key, value in options.set]
    return [*labels, "quick trial"] if options.quick else labels


def _override(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise argparse.ArgumentTypeError(f'write "{text}" like fees.purchase_eur_mwh=18')
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
