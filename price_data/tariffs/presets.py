"""Dated fee regimes, from `fee_presets.toml` and `fee_eurostat.csv`."""

import csv
import tomllib
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from price_data.calendar.zones import country_name, country_of


@dataclass(frozen=True)
class Preset:
    name: str
    country: str
    year: int
    title: str
    source: str
    leaves_out: str
    components: list[dict[str, Any]]
    """As `[[fees.components]]` in a scenario."""
    vat: float = 0.0
    family: str | None = None
    """The name under which the zone's country and the run's year choose it."""


@cache
def presets() -> dict[str, Preset]:
    data = tomllib.loads(_text("fee_presets.toml"))
    listed = [Preset(name=name, **keys) for name, keys in data["presets"].items()]
    for row in csv.DictReader(_text("fee_eurostat.csv").splitlines()):
        listed.append(_of_eurostat(row, data["eurostat"]))
    return {each.name: each for each in listed}


def families() -> list[str]:
    return list(dict.fromkeys(each.family for each in presets().values() if each.family))


def presets_called(name: object) -> list[Preset]:
    """The preset of this name, or all of this family."""
    return [each for each in presets().values() if name and name in (each.name, each.family)]


def choose_preset(name: str, country: str | None, year: int) -> Preset | None:
    """Of a family, the country's that is nearest to the year, and of two as near the earlier."""
    if name in presets():
        return presets()[name]
    own = [each for each in presets_called(name) if each.country == country]
    return min(own, key=lambda each: (abs(each.year - year), each.year), default=None)


def lacks_preset(used: str | None) -> bool:
    """Of a resolved scenario, which keeps a family's name only if its country has no preset."""
    return used in families()


def place_of(zone: str) -> str:
    return country_name(country) if (country := country_of(zone)) else f'zone "{zone}"'


def _of_eurostat(row: dict[str, str], texts: dict[str, Any]) -> Preset:
    """Eurostat gives VAT as an amount, and counts it among the taxes too."""
    energy, network, taxes, vat = (
        float(row[f"{name}_eur_mwh"]) for name in ("energy", "network", "taxes_with_vat", "vat")
    )
    return Preset(
        name=f"{row['country'].lower()}_eurostat_{row['year']}",
        country=row["country"],
        year=int(row["year"]),
        components=[
            {"name": "grid", "eur_mwh": network, "recipient": "grid operator"},
            {"name": "taxes", "eur_mwh": round(taxes - vat, 1), "recipient": "state"},
        ],
        vat=round(vat / (energy + network + taxes - vat), 3),
        family="household",
        **texts,
    )


def _text(name: str) -> str:
    return resources.files("price_data.tariffs").joinpath(name).read_text("utf-8")
