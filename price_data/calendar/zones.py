"""Europe's bidding zones and their countries, from `zones.csv` and `countries.csv`."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from datetime import date
from importlib import resources
from zoneinfo import ZoneInfo

from price_data.calendar.time_grid import EXCHANGE_CLOCK

_NAME_AND_CODE = re.compile(r"(?P<name>[^()]+)\((?P<code>[^()]+)\)\s*")


@dataclass(frozen=True)
class Zone:
    code: str
    eic: str
    countries: tuple[str, ...]  # ISO 3166 alpha-2, the largest first
    clock: ZoneInfo  # the local time zone, which may differ from the exchange's
    begins: date | None  # first delivery day; None where none is known
    ends: date | None  # last delivery day
    split_from: str | None
    split_into: tuple[str, ...]  # the zones that were taken out of it
    virtual: bool  # a cable's end or a group of plants, where nobody lives

    @property
    def country(self) -> str:
        return self.countries[0]

    def exists_on(self, day: date) -> bool:
        return (self.begins or date.min) <= day <= (self.ends or date.max)


def find_zone(text: str) -> Zone | None:
    """Return the zone with this code, EIC or name, or today's only zone of this country."""
    if country := find_country(text):
        zones = zones_of(country)
        zones = [zone for zone in zones if zone.code == country] or zones
        return zones[0] if len(zones) == 1 else None
    code = _ZONE_NAMES.get(_key(text).removeprefix("bzn").removesuffix("bzn"))
    if code is None and (match := _NAME_AND_CODE.fullmatch(text)):
        return _agreed_zone(match["name"], match["code"])
    return ZONES[code] if code else None


def find_country(text: str) -> str | None:
    """Return the alpha-2 code of a country, given an ISO code or its English or German name."""
    return _COUNTRY_NAMES.get(_key(text))


def country_name(country: str) -> str:
    return _split(_COUNTRIES[country]["names"])[0]


def zones_of(country: str, day: date = date.max) -> list[Zone]:
    """Return the zones that a country's people live in, today or on a delivery day."""
    return [
        zone
        for zone in ZONES.values()
        if country in zone.countries and not zone.virtual and zone.exists_on(day)
    ]


def local_clock(zone: str) -> ZoneInfo | None:
    """Return the time zone of a zone such as `PT`, `DK_1` or `NO2`, if its country is known."""
    if zone.upper() in ZONES:
        return ZONES[zone.upper()].clock
    country = _COUNTRIES.get(zone[:2].upper())
    return ZoneInfo(country["clock"]) if country and not zone[2:3].isalpha() else None


def country_of(zone: str) -> str | None:
    """Return a zone's country code. A zone that spans several countries counts for the largest."""
    if zone.upper() in ZONES:
        return ZONES[zone.upper()].country
    return find_country(zone) or (None if zone[2:3].isalpha() else find_country(zone[:2]))


def clock_or_exchange(zone: str) -> ZoneInfo:
    return local_clock(zone) or EXCHANGE_CLOCK


def _agreed_zone(name: str, code: str) -> Zone | None:
    """Return the zone of a heading such as `Finland (FI)`, if both halves fit it."""
    zone = find_zone(code)
    if zone and (find_zone(name) is zone or find_country(name) in zone.countries):
        return zone
    return None


def _key(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


def _split(cell: str) -> tuple[str, ...]:
    return tuple(cell.split(";")) if cell else ()


def _read(name: str) -> dict[str, dict[str, str]]:
    lines = resources.files("price_data.calendar").joinpath(name).read_text("utf-8").splitlines()
    return {row["code"]: row for row in csv.DictReader(lines)}


def _zone(row: dict[str, str]) -> Zone:
    countries = _split(row["countries"])
    return Zone(
        code=row["code"],
        eic=row["eic"],
        countries=countries,
        clock=ZoneInfo(row["clock"] or _COUNTRIES[countries[0]]["clock"]),
        begins=date.fromisoformat(row["begins"]) if row["begins"] else None,
        ends=date.fromisoformat(row["ends"]) if row["ends"] else None,
        split_from=row["split_from"] or None,
        split_into=tuple(code for code in _ROWS if _ROWS[code]["split_from"] == row["code"]),
        virtual=bool(row["virtual"]),
    )


def _country_names(country: str) -> list[str]:
    return [country, _COUNTRIES[country]["iso3"], *_split(_COUNTRIES[country]["names"])]


def _zone_names(zone: Zone) -> list[str]:
    """Return a zone's names, alone and after its country's: `Sicily`, `IT-Sicily`, `Dänemark 1`."""
    names = _split(_ROWS[zone.code]["names"])
    parts = [name.removeprefix(f"{zone.country}-") for name in names]
    parts.append(zone.code.removeprefix(zone.country))
    after_country = [start + part for start in _country_names(zone.country) for part in parts]
    return [zone.code, zone.eic, *names, *after_country]


_COUNTRIES = _read("countries.csv")
_ROWS = _read("zones.csv")
ZONES = {code: _zone(row) for code, row in _ROWS.items()}
_COUNTRY_NAMES = {_key(name): code for code in _COUNTRIES for name in _country_names(code)}
_ZONE_NAMES = {_key(name): code for code, zone in ZONES.items() for name in _zone_names(zone)}
