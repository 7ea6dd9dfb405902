"""Europe with its hydro power: prices, adoption of chargers, fleet models and future revenue."""

import argparse
from pathlib import Path

from experiments.command import Parser, clean_exits
from experiments.europe_adoption import adoption, cause_of_adoption
from experiments.europe_fleets import representations
from experiments.europe_prices import missing_spread, prices, revenue
from experiments.europe_study import EuropeStudy

TITLE = "Cars in the European power system"
_INTRO = (
    "All prices of the model are the duals of a least-cost dispatch, on the weather of the files' "
    "one year. They are no forecast. The papers model other systems: Kern and Kigle all of Europe "
    "with heat, hydrogen and methane, and Taljegard et al. four regions built anew without CO2. "
    "Their figures stand in brackets, and need not agree."
)
_PAPERS = "Kern and Kigle (2022), Taljegard et al. (2021) and Kern, Dossow and von Roon (2020)"
PARTS = {
    "prices": prices,
    "spread": missing_spread,
    "revenue": revenue,
    "adoption": adoption,
    "cause": cause_of_adoption,
    "representations": representations,
}


def _parse(words: list[str] | None) -> argparse.Namespace:
    parser = Parser("europe", __doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="the system's tables")
    add("--prices", type=Path, metavar="FILE", help="real day-ahead prices of 2025, by zone")
    add("--zone", default="DE_LU", help="the zone that is studied alone; default: DE_LU")
    places = "a windy, a sunny and a hydro zone; default: IE ES SE"
    add("--regions", nargs="+", default=["IE", "ES", "SE"], metavar="ZONE", help=places)
    add("--weeks", type=int, default=4, metavar="N", help="the number of sample weeks; default: 4")
    add("--mobility", type=Path, metavar="FILE", help="default: synthetic drivers of all kinds")
    add("--only", choices=PARTS, action="append", help="run just this part; repeatable")
    options = parser.parse_args(words)
    if options.weeks < 1:
        parser.error("--weeks must be at least 1")
    return options


def main(words: list[str] | None = None) -> None:
    options = _parse(words)
    with clean_exits():
        EuropeStudy(options).carry_out(PARTS, TITLE, _INTRO, _PAPERS)


if __name__ == "__main__":
    main()
