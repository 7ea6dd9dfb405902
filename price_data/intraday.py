"""Fit the intraday model to price files, and print its coefficients as JSON."""

import argparse
import json
import re
import sys
from datetime import date
from pathlib import Path

from price_data.errors import InputError, suggest
from price_data.prices.formats.export import PriceHints
from price_data.prices.intraday_model.equations import FOLLOWS
from price_data.prices.intraday_model.fitting import FitPeriod, fit
from price_data.prices.reader import read_prices


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m price_data.intraday", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="PRICE_FILE")
    parser.add_argument("--zone", help="for files with several")
    parser.add_argument(
        "--period",
        nargs="+",
        action="append",
        default=[],
        metavar=("FIRST LAST", "SERIES"),
        help="delivery days to fit all series to, or those named. Repeatable. Default: every day",
    )
    options = parser.parse_args(arguments)
    try:
        periods = [_period(words) for words in options.period]
        fitted = fit(read_prices(options.files, PriceHints(zone=options.zone)), periods)
    except InputError as error:
        sys.exit(str(error))
    # Each innermost list or table of numbers goes on one line.
    numbers = r"[\[{][^\[\]{}]*\d\s*[\]}]"
    print(re.sub(numbers, lambda match: " ".join(match[0].split()), json.dumps(fitted, indent=1)))


def _period(words: list[str]) -> FitPeriod:
    place = f"--period {' '.join(words)}"
    try:
        first, last = map(date.fromisoformat, words[:2])
    except ValueError:
        raise InputError(f"{place}: give a first and a last day, such as 2021-01-31.") from None
    if first > last:
        raise InputError(f"{place}: the last day lies before the first.")
    for name in words[2:]:
        if name not in FOLLOWS:
            raise InputError(f'{place}: "{name}" is not modelled. {suggest(name, FOLLOWS)}')
    return FitPeriod(first, last, tuple(words[2:]))


if __name__ == "__main__":
    main()
