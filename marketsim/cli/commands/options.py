"""Arguments and options that several commands share, and their parsers."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal

import typer

from price_data.errors import InputError

RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]
ScenarioFile = Annotated[
    Path | None,
    typer.Argument(metavar="SCENARIO.toml", help="The scenario. Default: a synthetic demo."),
]
DateOrder = Annotated[
    Literal["day_first", "month_first"] | None, typer.Option(help="How to read 01/02/2024.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key. Repeatable."),
]


def parse_rates(texts: Iterable[str] | None) -> dict[str, float]:
    """Parse `--rate` texts into units per euro by currency: `PLN=4.3` is 4.3 złoty per euro."""
    rates = {}
    for text in texts or ():
        found = re.fullmatch(r"\s*(\w+)\s*=\s*([0-9]*[.,]?[0-9]+)\s*", text)
        rate = float(found[2].replace(",", ".")) if found else 0
        if not (found and 0 < rate < math.inf):
            raise InputError(f'--rate "{text}": write it like PLN=4.3, in units per euro.')
        rates[found[1].upper()] = rate
    return rates


def parse_timezone(option: str, name: str) -> str:
    from marketsim.scenario.kinds import check_timezone

    try:
        return check_timezone(name)
    except ValueError as error:
        raise InputError(f'{option} "{name}" {error}') from None
