"""Replies kept on disk: one zip file for each part, written whole or not at all."""

import hashlib
import os
import zlib
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from uuid import uuid4
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from platformdirs import user_cache_path

from price_data.prices.download import clock
from price_data.prices.download.days import DayRange
from price_data.prices.download.providers import Part

FOLDER_VARIABLE = "MARKETSIM_CACHE_DIR"
_SETTLED_AFTER = timedelta(days=7)
"""For this long after delivery, a provider may still fill or correct a day."""
_PROVISIONAL_FOR = timedelta(hours=1)
"""A reply that is either complete or settled, but not both, is reused for this long."""


@dataclass(frozen=True)
class CacheEntry:
    documents: list[bytes]
    fetched: datetime

    def is_current(self, days: DayRange, complete: bool) -> bool:
        """Return whether the entry can serve for these days without a new request."""
        settled = self.fetched >= days.closes + _SETTLED_AFTER
        if settled and complete:
            return True
        return (settled or complete) and timedelta(
            0
        ) <= clock.now() - self.fetched < _PROVISIONAL_FOR


class Cache:
    """The cached replies for one zone. Each address has its own, to keep mirrors apart."""

    def __init__(self, source: str, address: str, zone: str) -> None:
        chosen = os.environ.get(FOLDER_VARIABLE, "")
        chosen = os.path.expanduser(chosen)  # noqa: PTH111 (never raises)
        self.root = Path(chosen) if chosen else user_cache_path("marketsim")
        origin = hashlib.sha256(address.encode(errors="replace")).hexdigest()[:12]
        self._folder = self.root / "prices" / f"{source}-{origin}" / zone

    def load(self, part: Part) -> CacheEntry | None:
        """Return a part's entry, or None if its file is missing or fails its checksums."""
        try:
            with ZipFile(self._path(part)) as archive:
                fetched = datetime.fromisoformat(archive.read("fetched").decode())
                names = [name for name in archive.namelist() if name != "fetched"]
                return (
                    CacheEntry([archive.read(name) for name in names], fetched) if names else None
                )
        except (OSError, BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError):
            return None

    def store(self, part: Part, entry: CacheEntry) -> None:
        draft = self._folder / f"{uuid4().hex}.tmp"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with ZipFile(draft, "x", ZIP_DEFLATED) as archive:
                for number, document in enumerate(entry.documents, 1):
                    archive.writestr(f"reply-{number}", document)
                # This goes last, so that a damaged list of contents cannot lose a page unnoticed.
                archive.writestr("fetched", entry.fetched.isoformat())
            draft.replace(self._path(part))
        finally:
            with suppress(OSError):
                draft.unlink()

    def _path(self, part: Part) -> Path:
        return self._folder / f"{part.market}_{part.name}.zip"
