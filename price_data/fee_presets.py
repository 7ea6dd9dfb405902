"""Dated fee regimes, from `fee_presets.toml`."""

import tomllib
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from price_data.zones import ZONES, country_name, find_country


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
    text = resources.files("price_data").joinpath("fee_presets.toml").read_text("utf-8")
    data = tomllib.loads(text)
    shared = data.pop("shared")
    return {
        name: Preset(name=name, **shared.get(keys.pop("like", None), {}) | keys)
        for name, keys in data.items()
    }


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


def country_of(zone: str) -> str | None:
    """A zone that spans countries counts for the largest."""
    if zone.upper() in ZONES:
        return ZONES[zone.upper()].country
    return find_country(zone) or (None if zone[2:3].isalpha() else find_country(zone[:2]))


def lacks_preset(used: str | None) -> bool:
    """Of a resolved scenario, which keeps a family's name only if its country has no preset."""
    return used in families()


def missing_preset(family: str, zone: str) -> str:
    place = country_name(country) if (country := country_of(zone)) else f'zone "{zone}"'
    return (
        f'There is no "{family}" fee preset for {place}: its figures lack those fees, and cannot '
        "be compared with figures that have them."
    )
