"""Fit the intraday model to price files, and print its coefficients as JSON."""

import argparse
import json
import re
import sys
from datetime import date
from pathlib import Path

from price_data.errors import InputError
from price_data.intraday.fitting import fit
from price_data.price_reader import PriceHints, read_prices


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m price_data.intraday", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="PRICE_FILE")
    parser.add_argument("--zone", help="for files with several")
    parser.add_argument(
        "--period",
        nargs=2,
        action="append",
        default=[],
        type=date.fromisoformat,
        metavar=("FIRST", "LAST"),
        help="delivery days to fit to; may be repeated (default: all)",
    )
    options = parser.parse_args(arguments)
    try:
        fitted = fit(read_prices(options.files, PriceHints(zone=options.zone)), options.period)
    except InputError as error:
        sys.exit(str(error))
    # Each innermost list or table of numbers goes on one line.
    numbers = r"[\[{][^\[\]{}]*\d\s*[\]}]"
    print(re.sub(numbers, lambda it: " ".join(it[0].split()), json.dumps(fitted, indent=1)))


if __name__ == "__main__":
    main()
