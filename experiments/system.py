"""What millions of cars do to prices, load and system cost, and how many chargers pay."""

import argparse
import sys
from pathlib import Path

from experiments.command import Parser, clean_exits
from experiments.system_fleets import adoption, representations
from experiments.system_market import growing_fleet, without_cars
from experiments.system_study import FILES, SystemStudy

TITLE = "What large fleets do to the power system"
_INTRO = (
    "Prices are the duals of a least-cost dispatch. Revenue is what a car saves against "
    "unmanaged charging, each at the prices that its strategy brings about. The papers model "
    "future years: Kern and Kigle all of Europe with heat, hydrogen and methane, and Taljegard "
    "et al. four regions built anew without CO2. So their figures show the same effects, but "
    "need not agree."
)
_PAPERS = "Kern and Kigle (2022), Taljegard et al. (2021) and Link et al. (2010)"
PARTS = {
    "prices": without_cars,
    "fleet": growing_fleet,
    "representations": representations,
    "adoption": adoption,
}


def _parse(words: list[str] | None) -> argparse.Namespace:
    parser = Parser("system", __doc__)
    add = parser.add_argument
    for name in FILES:
        add(f"--{name}", type=Path, metavar="FILE", help=f"as system.{name}")
    add("--timezone", metavar="TZ", help="of those files' stamps, if they have no offset")
    add("--prices", nargs="+", default=[], metavar="FILE", help="real prices of the same days")
    add("--zone", help="the zone to compare with them; default: the system's first")
    add("--mobility", type=Path, metavar="FILE", help="default: synthetic commuters")
    add("--only", choices=PARTS, action="append", help="run just this part; repeatable")
    options = parser.parse_args(words)
    is_own = any(getattr(options, name) for name in (*FILES, "prices"))
    if is_own and not (options.plants and options.demand):
        sys.exit("Give --plants and --demand too, or no file of the system for a synthetic one.")
    return options


def main(words: list[str] | None = None) -> None:
    options = _parse(words)
    with clean_exits():
        SystemStudy(options).carry_out(PARTS, TITLE, _INTRO, _PAPERS)


if __name__ == "__main__":
    main()
