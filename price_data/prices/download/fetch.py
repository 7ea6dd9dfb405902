"""Download a zone's prices part by part through the cache, after checking the request."""

import hashlib
import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Literal
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

import polars as pl
from platformdirs import user_cache_path

from price_data.calendar.zones import ZONES, Zone, country_name, find_country, find_zone, zones_of
from price_data.errors import InputError, NoPricesError, suggest
from price_data.files.locks import scratch_folder
from price_data.files.reading import Blob
from price_data.prices.download import clock
from price_data.prices.download.days import ONE_DAY, DayRange, consecutive_ranges, day_of
from price_data.prices.download.providers import EnergyCharts, Entsoe, Part, Provider, Smard
from price_data.prices.download.transport import UnavailableError, connect
from price_data.prices.formats.export import PriceHints
from price_data.prices.price_set import PriceSet, PriceSource
from price_data.prices.reader import read_prices
from price_data.prices.summary import plausibility_warnings

_FOLDER_VARIABLE = "MARKETSIM_CACHE_DIR"
_SETTLED_AFTER = timedelta(days=7)
"""For this long after delivery, a provider may still fill or correct a day."""
_PROVISIONAL_FOR = timedelta(hours=1)
"""A reply that is either complete or settled, but not both, is reused for this long."""
SOURCES: dict[str, type[Provider]] = {
    "energy_charts": EnergyCharts,
    "smard": Smard,
    "entsoe": Entsoe,
}
_EARLIEST = date(2000, 1, 1)
"""No source reaches back to this day, and a mistyped year would send hundreds of requests."""
_RANGES_NAMED = 5


@dataclass(frozen=True)
class Download:
    """Downloaded prices as the table of a price file, with the credit that they require."""

    rows: pl.DataFrame  # time, minutes, zone, market, price
    credit: str
    notes: list[str]


def download_prices(
    source: str,
    zone: str,
    start: date,
    end: date,
    markets: Sequence[str] = ("day_ahead",),
    rates: Mapping[str, float] | None = None,
    progress: Callable[[int, int], None] | None = None,
    *,
    waiting: Callable[[str], None] | None = None,
    prefer: Literal["first", "last"] | None = None,
    key_prefix: str = "--",
) -> Download:
    """Download the prices of the delivery days from `start` to `end`, both included.

    Each period comes once. Gaps are named in the notes, and no price at all is an error.
    `progress` gets the numbers of finished and of all parts, and `waiting` each pause's reason.
    `rates`, `prefer` and `key_prefix` are those of `PriceHints`.
    """
    area = _choose_zone(zone)
    markets = list(dict.fromkeys(markets))
    name = _choose_source(source, area, markets)
    days, notes = _choose_days(area, DayRange(start, end))
    service = SOURCES[name].service
    progress = progress or (lambda done, total: None)
    hints = PriceHints(zone=area.code, rates=rates or {}, prefer=prefer, key_prefix=key_prefix)

    loaded_parts = []
    with connect(service, waiting or (lambda reason: None)) as session:
        provider = SOURCES[name](session, area)
        loader = _Loader(provider, _Cache(name, service.address, area.code), hints, notes)
        parts = [part for market in markets for part in provider.parts(market, days)]
        progress(0, len(parts))
        for done, part in enumerate(parts, 1):
            if (loaded := loader.load(part)) and loaded.rows.height:
                loaded_parts.append(loaded)
                notes += loaded.notes
            progress(done, len(parts))
    if not loaded_parts:
        hint = f", and check {service.url_variable}" if service.address != service.url else ""
        raise NoPricesError(
            f"{service.title} has no {' or '.join(markets)} prices for {area.code}, {days}. Try "
            f"other days or another source{hint}."
        )
    rows = pl.concat(loaded.rows for loaded in loaded_parts).sort("market", "time")
    for market in markets:
        if lacking := days.lacking(rows, market):
            notes.append(
                f"{service.title} lacks {market} prices, all or some, {_on_days(lacking)}."
            )
    notes += plausibility_warnings(PriceSet.of(rows, PriceSource(service.title, service.title), ()))
    documents = [document for loaded in loaded_parts for document in loaded.entry.documents]
    return Download(rows, provider.credit(documents), list(dict.fromkeys(notes)))


@dataclass(frozen=True)
class _CacheEntry:
    documents: list[bytes]
    fetched: datetime

    def is_current(self, days: DayRange, complete: bool) -> bool:
        """Return whether the entry can serve for these days without a new request."""
        settled = self.fetched >= days.closes + _SETTLED_AFTER
        if settled and complete:
            return True
        age = clock.now() - self.fetched
        return (settled or complete) and timedelta(0) <= age < _PROVISIONAL_FOR


class _Cache:
    """One zone's replies on disk, with a zip file for each part, written whole or not at all."""

    def __init__(self, source: str, address: str, zone: str) -> None:
        chosen = os.environ.get(_FOLDER_VARIABLE, "")
        chosen = os.path.expanduser(chosen)  # noqa: PTH111 (never raises)
        self.root = Path(chosen) if chosen else user_cache_path("marketsim")
        # Each address has its own folder, to keep mirrors apart.
        origin = hashlib.sha256(address.encode(errors="replace")).hexdigest()[:12]
        self._folder = self.root / "prices" / f"{source}-{origin}" / zone

    def load(self, part: Part) -> _CacheEntry | None:
        """Return a part's entry, or None if its file is missing or fails its checksums."""
        try:
            with ZipFile(self._path(part)) as archive:
                fetched = datetime.fromisoformat(archive.read("fetched").decode())
                names = [name for name in archive.namelist() if name != "fetched"]
                documents = [archive.read(name) for name in names]
                return _CacheEntry(documents, fetched) if documents else None
        except (OSError, BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError):
            return None

    def store(self, part: Part, entry: _CacheEntry) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        with scratch_folder(self._folder) as scratch:
            with ZipFile(draft := scratch / "entry", "x", ZIP_DEFLATED) as archive:
                for number, document in enumerate(entry.documents, 1):
                    archive.writestr(f"reply-{number}", document)
                # This goes last, so that a damaged list of contents cannot lose a page unnoticed.
                archive.writestr("fetched", entry.fetched.isoformat())
            draft.replace(self._path(part))

    def _path(self, part: Part) -> Path:
        return self._folder / f"{part.market}_{part.name}.zip"


@dataclass(frozen=True)
class _LoadedPart:
    """A part's replies, and their prices on the days wanted."""

    entry: _CacheEntry
    rows: pl.DataFrame
    notes: Sequence[str]


@dataclass(frozen=True)
class _Loader:
    source: Provider
    cache: _Cache
    hints: PriceHints
    notes: list[str]

    def load(self, part: Part) -> _LoadedPart | None:
        """Return a part from the cache if it is current there, and otherwise from the provider."""
        entry = self.cache.load(part)
        cached = self._read(part, entry) if entry else None
        if cached:
            is_complete = not part.days.lacking(cached.rows, part.market)
            if cached.entry.is_current(part.days, is_complete):
                return cached
        try:
            entry = _CacheEntry(self.source.fetch(part), clock.now())
        except UnavailableError:
            if not (cached and cached.rows.height):
                raise
            fresh = None
        else:
            fresh = self._read(part, entry) if entry.documents else None
        if fresh:  # Only replies that read as prices are cached, so never an error page.
            self._store(part, fresh.entry)
            return fresh
        if cached and cached.rows.height:
            self.notes.append(
                f"{self.source.service.title} gave no newer prices, so those cached on "
                f"{day_of(cached.entry.fetched)} are used."
            )
        return cached

    def _read(self, part: Part, entry: _CacheEntry) -> _LoadedPart | None:
        title, hide_token = self.source.service.title, self.source.session.hide_token
        name = f"{title}'s reply for {part.days}"
        blobs = [Blob(name, document) for document in entry.documents]
        try:
            prices = read_prices(blobs, replace(self.hints, market=part.market))
        except NoPricesError:
            return None
        except InputError as error:
            raise InputError(hide_token(str(error))) from None
        # Plausibility warnings may concern unwanted days, so they are made anew at the end.
        warnings = plausibility_warnings(prices)
        notes = [
            hide_token(note.replace(name, title)) for note in prices.notes if note not in warnings
        ]
        # Parts share no day, so cutting each to its own leaves every period once.
        return _LoadedPart(entry, part.days.select(prices.rows), notes)

    def _store(self, part: Part, entry: _CacheEntry) -> None:
        token = self.source.service.token.encode()
        if token and any(token in document for document in entry.documents):
            return
        try:
            self.cache.store(part, entry)
        except OSError as error:
            self.notes.append(
                f"{self.cache.root}: the cache cannot be written ({error.strerror}). "
                f"Set {_FOLDER_VARIABLE} to another folder."
            )


def _choose_source(text: str, zone: Zone, markets: Sequence[str]) -> str:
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


def _choose_zone(text: str) -> Zone:
    if zone := find_zone(text):
        return zone
    if country := find_country(text):
        codes = ", ".join(zone.code for zone in zones_of(country))
        raise InputError(
            f"{country_name(country)} has several bidding zones. Choose from: {codes}."
        )
    known = (code for code, zone in ZONES.items() if not zone.virtual)
    raise InputError(f'There is no bidding zone "{text}". {suggest(text, known)}')


def _choose_days(zone: Zone, asked: DayRange) -> tuple[DayRange, list[str]]:
    """Return the days that can have prices, and the reasons why the others cannot."""
    if not asked:
        raise InputError(f"The end, {asked.last}, is before the start, {asked.first}.")
    if asked.first < _EARLIEST:
        raise InputError(f"No source has prices from {asked.first}. Check the year.")
    tomorrow = day_of(clock.now()) + ONE_DAY
    reasons = []
    if zone.begins and asked.first < zone.begins:
        before = f" For earlier days use {zone.split_from}." if zone.split_from else ""
        reasons.append(f"The zone {zone.code} began on {zone.begins}.{before}")
    if zone.ends and asked.last > zone.ends:
        after = f" For later days use {' or '.join(zone.split_into)}." if zone.split_into else ""
        reasons.append(f"The zone {zone.code} ended on {zone.ends}.{after}")
    elif asked.last > tomorrow:
        reasons.append(f"No auction has been held yet for days after {tomorrow}.")
    days = asked & DayRange(zone.begins or date.min, zone.ends or tomorrow)
    if not days:
        raise NoPricesError(" ".join([f"There are no prices for {asked}.", *reasons]))
    return days, reasons


def _on_days(days: Sequence[date]) -> str:
    spans = [str(span) for span in consecutive_ranges(days)]
    named = ", ".join(spans[:_RANGES_NAMED]) + (" and others" if len(spans) > _RANGES_NAMED else "")
    return f"on {named}" if len(days) == 1 else f"on {len(days)} days: {named}"
