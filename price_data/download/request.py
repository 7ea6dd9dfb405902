"""Check what is asked for before anything is sent."""

from collections.abc import Sequence
from datetime import date

from price_data.download import clock
from price_data.download.days import DAY, Days, day_of
from price_data.download.energy_charts import EnergyCharts
from price_data.download.entsoe import Entsoe
from price_data.download.smard import Smard
from price_data.download.source import Source
from price_data.errors import InputError, NoPricesError, suggest
from price_data.zones import ZONES, Zone, country_name, find_country, find_zone, zones_of

SOURCES: dict[str, type[Source]] = {
    "energy_charts": EnergyCharts,
    "smard": Smard,
    "entsoe": Entsoe,
}
_EARLIEST = date(2000, 1, 1)
"""No source reaches back so far, and a mistyped year would send hundreds of requests."""


def choose_source(text: str, zone: Zone, markets: Sequence[str]) -> str:
    name = text.strip().lower().replace("-", "_").replace("entso_e", "entsoe")
    if name not in SOURCES:
        raise InputError(f'There is no source "{text}". {suggest(text, SOURCES)}')
    title = SOURCES[name].service.title
    for market in markets:
        if market not in Entsoe.markets:
            raise InputError(
                f'No source offers the market "{market}". Choose from: '
                f"{', '.join(Entsoe.markets)}. Other prices come from a file of your own."
            )
        if market not in SOURCES[name].markets:
            raise InputError(f"{title} has no {market} prices. Use the source entsoe.")
    if not SOURCES[name].offers(zone):
        others = " or ".join(other for other, source in SOURCES.items() if source.offers(zone))
        raise InputError(f"{title} has no prices for {zone.code}. Use the source {others}.")
    return name


def choose_zone(text: str) -> Zone:
    if zone := find_zone(text):
        return zone
    if country := find_country(text):
        codes = ", ".join(zone.code for zone in zones_of(country))
        raise InputError(
            f"{country_name(country)} has several bidding zones. Choose from: {codes}."
        )
    known = (code for code, zone in ZONES.items() if not zone.virtual)
    raise InputError(f'There is no bidding zone "{text}". {suggest(text, known)}')


def choose_days(zone: Zone, asked: Days) -> tuple[Days, list[str]]:
    """The days that can have prices, and why the others cannot."""
    if not asked:
        raise InputError(f"The end, {asked.last}, is before the start, {asked.first}.")
    if asked.first < _EARLIEST:
        raise InputError(f"No source has prices from {asked.first}. Check the year.")
    tomorrow = day_of(clock.now()) + DAY
    reasons = []
    if zone.begins and asked.first < zone.begins:
        before = f" For earlier days use {zone.split_from}." if zone.split_from else ""
        reasons.append(f"The zone {zone.code} began on {zone.begins}.{before}")
    if zone.ends and asked.last > zone.ends:
        after = f" For later days use {' or '.join(zone.split_into)}." if zone.split_into else ""
        reasons.append(f"The zone {zone.code} ended on {zone.ends}.{after}")
    elif asked.last > tomorrow:
        reasons.append(f"No auction has been held yet for days after {tomorrow}.")
    days = asked & Days(zone.begins or date.min, zone.ends or tomorrow)
    if not days:
        raise NoPricesError(" ".join([f"There are no prices for {asked}.", *reasons]))
    return days, reasons
