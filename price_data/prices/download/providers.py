"""The services that offer prices: what to request from each, and how to check its replies."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any, ClassVar
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring

from price_data.calendar.zones import Zone, find_zone
from price_data.errors import InputError
from price_data.files.reading import Blob, unpack
from price_data.prices.download import clock
from price_data.prices.download.days import ONE_DAY, DayRange, day_of
from price_data.prices.download.transport import (
    LARGEST_REPLY_BYTES,
    Reply,
    Service,
    ServiceError,
    Session,
)
from price_data.prices.formats.providers import SMARD_FILTERS

_UNREADABLE = "sends a reply that is cut short or is no price document"
_ENERGY_CHARTS_ZONES = (
    "AT BE BG CH CZ DE-AT-LU DE-LU DK1 DK2 EE ES FI FR GR HR HU IE(SEM) IT-Calabria "
    "IT-Centre-North IT-Centre-South IT-North IT-SACOAC IT-SACODC IT-Sardinia IT-Sicily IT-South "
    "LT LV ME NL NO1 NO2 NO2NSL NO3 NO4 NO5 PL PT RO RS SE1 SE2 SE3 SE4 SI SK"
)
_ENERGY_CHARTS_NAMES = {find_zone(name): name for name in _ENERGY_CHARTS_ZONES.split()}
_NO_SUCH_PAGE = re.compile(rb'<|^not found|"detail": ?"not found"', re.IGNORECASE)
_ENTSOE_PASSING_FAULTS = re.compile("Unexpected error occurred|502 Bad Gateway", re.IGNORECASE)
_ENTSOE_PAGE_SIZE = 100
_ENTSOE_LAST_OFFSET = 4800
_ENTSOE_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_SMARD_FILTER_BY_ZONE = {zone: number for number, zone in SMARD_FILTERS.items()}
_QUARTER_HOURS_FROM = date(2025, 10, 1)


@dataclass(frozen=True)
class Part:
    """The unit in which prices are requested and cached, such as a month of one market."""

    market: str
    name: str  # its name in the cache
    days: DayRange  # the days that are wanted from it


class Provider(ABC):
    service: ClassVar[Service]
    markets: ClassVar[tuple[str, ...]] = ("day_ahead",)

    def __init__(self, session: Session, zone: Zone) -> None:
        self.session = session
        self.zone = zone

    @staticmethod
    @abstractmethod
    def offers(zone: Zone) -> bool: ...

    @abstractmethod
    def parts(self, market: str, days: DayRange) -> list[Part]:
        """Split the days into parts, so that each day lies in exactly one."""

    @abstractmethod
    def fetch(self, part: Part) -> list[bytes]:
        """Return a part's price documents as sent, if any. They may reach beyond its days."""

    @abstractmethod
    def credit(self, documents: Sequence[bytes]) -> str:
        """Return whom to credit for these documents, and their terms of use."""


def _documents_in(reply: Reply) -> list[bytes]:
    """Return the files in a zipped reply, or else the reply itself."""
    try:
        documents = [blob.data for blob in unpack(Blob("the reply", reply.body))]
    except InputError:
        raise ServiceError(_UNREADABLE) from None
    if sum(map(len, documents)) > LARGEST_REPLY_BYTES:
        raise ServiceError("sends an archive that is too large to be prices", attempts=1)
    return documents


def _json_with(key: str, body: bytes) -> dict[str, Any]:
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        raise ServiceError(_UNREADABLE) from None
    if not isinstance(document, dict) or key not in document:
        raise ServiceError(_UNREADABLE)
    return document


class EnergyCharts(Provider):
    """Energy-Charts, by Fraunhofer ISE: `/price` or `/v2/price`, a calendar year at a time."""

    service = Service(
        title="Energy-Charts",
        url="https://api.energy-charts.info",
        url_variable="MARKETSIM_ENERGY_CHARTS_URL",
        seconds_per_request=30,
        burst=2,
        ban_seconds=30,
    )

    @staticmethod
    def offers(zone: Zone) -> bool:
        return zone in _ENERGY_CHARTS_NAMES

    def parts(self, market: str, days: DayRange) -> list[Part]:
        years = days.split(lambda day: day.year)
        return [Part(market, str(year.first.year), year) for year in years]

    def fetch(self, part: Part) -> list[bytes]:
        # The rate limit is tight, so each request takes every possible day of its year.
        year = DayRange(date(part.days.first.year, 1, 1), date(part.days.first.year, 12, 31))
        tomorrow = day_of(clock.now()) + ONE_DAY
        year &= DayRange(self.zone.begins or date.min, self.zone.ends or tomorrow)
        # Send instants, since a bare date leaves open which clock is meant and whether it counts.
        query = {
            "bzn": _ENERGY_CHARTS_NAMES[self.zone],
            "start": f"{year.opens:%Y-%m-%dT%H:%MZ}",
            "end": f"{year.closes:%Y-%m-%dT%H:%MZ}",
        }
        return self.session.get("/price", query, self._read)

    def credit(self, documents: Sequence[bytes]) -> str:
        replies = map(json.loads, documents)
        stated = (str(reply.get("license_info") or reply.get("license") or "") for reply in replies)
        licences = dict.fromkeys(" ".join(text.split()) or "not stated" for text in stated)
        terms = "".join(filter(str.isprintable, "; ".join(licences))).rstrip(".")
        return f"Energy-Charts.info (Fraunhofer ISE). Licence: {terms}."

    def _read(self, reply: Reply) -> list[bytes]:
        # The service itself says in a few words that it has no prices. A web page, or the
        # "Not Found" of an unknown path, comes from a server that did not look for any.
        if reply.status == 404 and _NO_SUCH_PAGE.search(reply.body):
            raise self.session.not_found(reply)
        if reply.status in (204, 404):
            return []
        if reply.status != 200:
            reason = "" if b"<" in reply.body else reply.body.decode(errors="replace")
            raise self.session.refusal(reply, reason)
        # The prices are under "price" in a reply of `/price`, and under "data" in `/v2/price`.
        replies = {body: _json_with("unit", body) for body in _documents_in(reply)}
        return [body for body, keys in replies.items() if keys.get("price") or keys.get("data")]


class Entsoe(Provider):
    """The ENTSO-E Transparency Platform: document A44, a month at a time."""

    service = Service(
        title="ENTSO-E",
        url="https://web-api.tp.entsoe.eu/api",
        url_variable="MARKETSIM_ENTSOE_URL",
        seconds_per_request=0.2,  # 300 a minute, of the 400 allowed
        burst=1,
        ban_seconds=600,
        timeout_seconds=310,  # The platform itself gives up after 300.
        token_variable="ENTSOE_API_KEY",
        token_parameter="securityToken",
    )
    markets = ("day_ahead", "ida1", "ida2", "ida3")

    @staticmethod
    def offers(zone: Zone) -> bool:
        return True

    def parts(self, market: str, days: DayRange) -> list[Part]:
        # Request only the wanted days, since others may be in a currency that needs a rate.
        months = days.split(lambda day: day.month)
        return [Part(market, f"{month.first}_{month.last}", month) for month in months]

    def fetch(self, part: Part) -> list[bytes]:
        query = {
            "documentType": "A44",
            "in_Domain": self.zone.eic,
            "out_Domain": self.zone.eic,
            "contract_MarketAgreement.type": "A01" if part.market == "day_ahead" else "A07",
            "periodStart": f"{part.days.opens:%Y%m%d%H%M}",
            "periodEnd": f"{part.days.closes:%Y%m%d%H%M}",
        }
        if part.market != "day_ahead":
            query[_ENTSOE_SEQUENCE] = part.market.removeprefix("ida")
        elif self.zone.code in ("DE_LU", "AT"):  # Their sequence 2 is another exchange's auction.
            query[_ENTSOE_SEQUENCE] = "1"
        documents = []
        for offset in range(0, _ENTSOE_LAST_OFFSET + 1, _ENTSOE_PAGE_SIZE):
            page = self.session.get("", {**query, "offset": str(offset)}, self._read)
            documents += [document for document, series in page if series]
            if sum(series for _, series in page) < _ENTSOE_PAGE_SIZE:
                return documents
        raise InputError(f"ENTSO-E sends pages without end for {self.zone.code}, {part.days}.")

    def credit(self, documents: Sequence[bytes]) -> str:
        return (
            "ENTSO-E Transparency Platform. Its terms apply; "
            "prices are not known to be under its open licence."
        )

    def _read(self, reply: Reply) -> list[tuple[bytes, int]]:
        """Return each document of a page, with the number of time series in it."""
        return [(body, self._count_series(reply, body)) for body in _documents_in(reply)]

    def _count_series(self, reply: Reply, body: bytes) -> int:
        try:
            root = fromstring(body)
        except (ParseError, ValueError, LookupError):  # Also for entities and unknown encodings.
            root = Element("unreadable")
        kind = root.tag.rpartition("}")[2]
        if reply.status == 200 and kind == "Publication_MarketDocument":
            return len(root.findall("{*}TimeSeries"))
        reason = " ".join(text.text or "" for text in root.findall("{*}Reason/{*}text"))
        if fault := _ENTSOE_PASSING_FAULTS.search(reason):
            raise ServiceError(f'reports a fault of its own ("{fault[0]}")')
        if reply.status == 404:
            raise self.session.not_found(reply)
        if reply.status in (200, 400) and "No matching data" in reason:
            return 0
        if reply.status == 200 and kind != "Acknowledgement_MarketDocument":
            raise ServiceError(_UNREADABLE)
        raise self.session.refusal(reply, reason)


class Smard(Provider):
    """SMARD, by the Bundesnetzagentur: weekly files, listed in an index."""

    service = Service(
        title="SMARD",
        url="https://www.smard.de/app/chart_data",
        url_variable="MARKETSIM_SMARD_URL",
        seconds_per_request=0.1,  # our own courtesy; no limit is published
        burst=1,
        ban_seconds=30,
    )

    def __init__(self, session: Session, zone: Zone) -> None:
        super().__init__(session, zone)
        self._indexes: dict[str, list[int]] = {}

    @staticmethod
    def offers(zone: Zone) -> bool:
        return zone.code in _SMARD_FILTER_BY_ZONE

    def parts(self, market: str, days: DayRange) -> list[Part]:
        def name(day: date) -> str:
            return f"{_week(day).first}_{_resolution(day)}"

        return [Part(market, name(week.first), week) for week in days.split(name)]

    def fetch(self, part: Part) -> list[bytes]:
        number = _SMARD_FILTER_BY_ZONE[self.zone.code]
        week, resolution = _week(part.days.first), _resolution(part.days.first)
        if resolution not in self._indexes:
            path = f"/{number}/DE/index_{resolution}.json"
            self._indexes[resolution] = self.session.get(path, {}, self._read_index)
        paths = [
            f"/{number}/DE/{number}_DE_{resolution}_{stamp}.json"
            for stamp in self._indexes[resolution]
            if week.opens.timestamp() <= stamp / 1000 < week.closes.timestamp()
        ]
        read = partial(self._read_week, week)
        return [file for path in paths for file in self.session.get(path, {}, read)]

    def credit(self, documents: Sequence[bytes]) -> str:
        return "Bundesnetzagentur | SMARD.de. Licence: CC BY 4.0."

    def _read_index(self, reply: Reply) -> list[int]:
        # Every zone that is offered has an index, so a missing one does not mean "no prices".
        if reply.status == 404:
            raise self.session.not_found(reply)
        stamps = [stamp for items in self._lists("timestamps", reply).values() for stamp in items]
        if not all(isinstance(stamp, int) for stamp in stamps):
            raise ServiceError(_UNREADABLE)
        return stamps

    def _read_week(self, week: DayRange, reply: Reply) -> list[bytes]:
        # A week without prices is not empty: it has a null for each period.
        lists = {} if reply.status == 404 else self._lists("series", reply)
        if not any(lists.values()):
            raise ServiceError(
                f"lists the week of {week} in its index, but does not send it ({reply}). "
                "Another source may have it"
            )
        return list(lists)

    def _lists(self, key: str, reply: Reply) -> dict[bytes, list[Any]]:
        """Return each document of a reply, with the list that it has under this key."""
        if reply.status != 200:
            raise self.session.refusal(reply)
        lists = {body: _json_with(key, body)[key] for body in _documents_in(reply)}
        if not all(isinstance(items, list) for items in lists.values()):
            raise ServiceError(_UNREADABLE)
        return lists


def _week(day: date) -> DayRange:
    monday = day - day.weekday() * ONE_DAY
    return DayRange(monday, monday + 6 * ONE_DAY)


def _resolution(day: date) -> str:
    """Return the resolution of that day's auction. SMARD's other one holds means or copies."""
    return "quarterhour" if day >= _QUARTER_HOURS_FROM else "hour"
