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
from price_data.prices.download.days import Days
from price_data.prices.download.providers import Part

FOLDER_VARIABLE = "MARKETSIM_CACHE_DIR"
SETTLED_AFTER = timedelta(days=7)
"""Until then a provider may still fill or correct a day."""
DOUBTFUL_FOR = timedelta(hours=1)


@dataclass(frozen=True)
class Entry:
    documents: list[bytes]
    fetched: datetime

    def is_current(self, days: Days, complete: bool) -> bool:
        """Whether asking again for these days is needless."""
        settled = self.fetched >= days.closes + SETTLED_AFTER
        if settled and complete:
            return True
        return (settled or complete) and timedelta(0) <= clock.now() - self.fetched < DOUBTFUL_FOR


class Cache:
    """One zone's replies from one address, so that a mirror's never pass for the provider's."""

    def __init__(self, source: str, address: str, zone: str) -> None:
        chosen = os.environ.get(FOLDER_VARIABLE, "")
        chosen = os.path.expanduser(chosen)  # noqa: PTH111 (never raises)
        self.root = Path(chosen) if chosen else user_cache_path("marketsim")
        origin = hashlib.sha256(address.encode(errors="replace")).hexdigest()[:12]
        self._folder = self.root / "prices" / f"{source}-{origin}" / zone

    def load(self, part: Part) -> Entry | None:
        """None also where the file is damaged, which its checksums show."""
        try:
            with ZipFile(self._path(part)) as archive:
                fetched = datetime.fromisoformat(archive.read("fetched").decode())
                names = [name for name in archive.namelist() if name != "fetched"]
                return Entry([archive.read(name) for name in names], fetched) if names else None
        except (OSError, BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError):
            return None

    def store(self, part: Part, entry: Entry) -> None:
        draft = self._folder / f"{uuid4().hex}.tmp"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with ZipFile(draft, "x", ZIP_DEFLATED) as archive:
                for number, document in enumerate(entry.documents, 1):
                    archive.writestr(f"reply-{number}", document)
                # Last, so that a damaged list of contents cannot lose a page unnoticed.
                archive.writestr("fetched", entry.fetched.isoformat())
            draft.replace(self._path(part))
        finally:
            with suppress(OSError):
                draft.unlink()

    def _path(self, part: Part) -> Path:
        return self._folder / f"{part.market}_{part.name}.zip"
