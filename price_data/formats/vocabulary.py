"""What the words in a price table's headings and cells mean."""

import re
import unicodedata
from collections.abc import Callable

from price_data.formats.units import unit_in
from price_data.market_rules import series_spellings
from price_data.table import snake_case
from price_data.table_times import named_clock
from price_data.zones import find_country, find_zone

_MARKETS = series_spellings()
IMBALANCE = "imbalance"
_IMBALANCE = re.compile(r"\b(?:imbalance\w*|re ?bap|ausgleichsenergie\w*)\b")
_PRICE = r"\w*(?:prices?|preise?)|prix|precio|prezzo|prijs|pris|preco|hinta|cena"
_NOT_THE_PRICE = re.compile(
    r"\b(?:low|lowest|high|highest|(?<!\d )min|minimum|max|maximum|niedrigster|hochster"
    r"|volume|volumen|exaa|co2|forecast|prognose|load|baseload|peakload|neighbours|anrainer"
    r"|solar|wind|generation|demand|consumption|erzeugung|verbrauch)\b"
)
_FILLER = re.compile(
    rf"\b(?:{_PRICE}|{'|'.join(_MARKETS.values())}|intraday|au[ck]tion|eur|euro|per|[mk] ?wh)\b"
)
TIME_WORDS = re.compile(
    r"\b(?:time|timestamp|date|datetime|day|mtu|start|begin|from|utc|ts|unix|period|periodo|hours?"
    r"|hr|interval|quarter|zeit\w*|uhrzeit|datum|tag|stunde|von|anfang|beginn|fecha|hora|heure"
    r"|data|ora|he|liefer\w+|handelstag)\b"
)
END_WORDS = re.compile(
    r"\b(?:(?:period|interval|time|delivery)?end|ending|until|to|till|stop|ende|bis|fin)\b"
)
OTHER_TIMES = re.compile(
    r"\b(?:updated?|created|published|issued?|trad(?:e|ing)|intraday|au[ck]tion\w*|handel\w*)\b"
)

ROLES = {
    "zone": (
        *("zone", "bidding zone", "bzn", "area", "price area", "delivery area", "market area"),
        *("area code", "map code", "area name", "gebotszone", "country", "land", "region"),
    ),
    "market": ("market", "contract type", "markt", "auction", "series"),
    "minutes": ("minutes", "resolution", "resolution code"),
    "currency": ("currency", "wahrung"),
    "unit": ("unit", "einheit"),
    "sequence": ("sequence",),
    "origin": ("origin",),
    "strategy": ("strategy",),
}
"""Columns that describe a row's price, each with its headings, the best first."""


def words(text: str) -> str:
    """In lower case, without accents or punctuation: `PriceArea` is `price area`."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:500])
    plain = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).casefold()
    return " ".join(re.findall(r"[^\W_]+", plain))


def role_of(heading: str) -> tuple[str, int] | None:
    """The role, and the rank of this heading for it."""
    name = words(re.sub(r"[(\[].*", "", heading)).replace(" ", "")
    for role, headings in ROLES.items():
        spellings = [each.replace(" ", "") for each in headings]
        if name in spellings:
            return role, spellings.index(name)
    return None


def names_a_price(heading: str) -> bool:
    return bool(re.search(rf"\b(?:{_PRICE})\b", words(heading)) or unit_in(heading).currency)


def is_another_quantity(heading: str) -> bool:
    """A power, a volume, or a price that nobody trades a period at."""
    is_power = re.search(r"[(\[]\s*[kmg]wh?\s*[)\]]", heading.lower())
    return bool(is_power or _NOT_THE_PRICE.search(words(heading)))


def market_in(heading: str) -> str | None:
    text = words(heading)
    found = next((name for name, it in _MARKETS.items() if re.search(rf"\b(?:{it})\b", text)), None)
    return None if found == "day_ahead" and "intraday" in text else found


def names_imbalance(heading: str) -> bool:
    return bool(_IMBALANCE.search(words(heading)))


def role_of_cells(cells: list[str]) -> str | None:
    """What a column is by its cells alone, whatever its heading."""
    if not cells or any(not cell[:1].strip("+-0123456789") or len(cell) > 40 for cell in cells):
        return None
    tests: dict[str, Callable[[str], object]] = {
        "clock": named_clock,
        "unit": lambda cell: unit_in(cell).per_mwh and unit_in(cell).currency,
        "currency": lambda cell: len(cell) <= 4 and unit_in(cell).currency,
        "market": lambda cell: market_code(cell) in _MARKETS,
        "zone": lambda cell: find_zone(cell) or (cell.lower() != "no" and find_country(cell)),
    }
    return next((role for role, test in tests.items() if all(map(test, cells))), None)


def market_code(name: str) -> str:
    """Of a cell or option. A name that is not one of a market's usual ones stays as it is."""
    text = words(name)
    usual = (code for code, it in _MARKETS.items() if re.fullmatch(it, text))
    return next(usual, snake_case(name))


def zone_in(heading: str) -> str | None:
    """The zone of `Italien (Nord) [€/MWh]`, `DE_LU_price_day_ahead` or `Auction (NL)`."""
    if heading in ("No", "No."):
        return None
    brackets = list(re.finditer(r"[(\[]([^()\[\]]*)[)\]]", heading))
    units = [each.start() for each in brackets if unit_in(each[1])]
    name = heading[: min(units, default=len(heading))]
    for text in (name, _FILLER.sub(" ", words(name)), *(each[1] for each in brackets)):
        if find_zone(text) or find_country(text):
            return zone_code(text)
    return None


def zone_code(name: str) -> str:
    """A country with several zones keeps its own code, and an unknown name stays as it is."""
    zone = find_zone(name)
    return zone.code if zone else find_country(name) or snake_case(name).upper()
