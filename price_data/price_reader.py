"""Read and merge price files of any provider."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePath

import polars as pl

from price_data.archives import unpack
from price_data.errors import InputError, NoPricesError, suggest
from price_data.formats.detect import exports_in
from price_data.formats.export import PriceHints
from price_data.formats.rows import read_export
from price_data.formats.vocabulary import market_code, zone_code
from price_data.overlaps import without_overlaps
from price_data.price_doubts import doubts
from price_data.price_set import COLUMNS, PriceSet, PriceSource
from price_data.table import LINE
from price_data.table_reader import refusing_damage
from price_data.text_file import Blob, read_blob


def read_prices(files: Sequence[Path | Blob], hints: PriceHints) -> PriceSet:
    """A file without prices is noted, and raises `NoPricesError` only if all are so."""
    hints = replace(
        hints,
        zone=hints.zone and zone_code(hints.zone),
        market=hints.market and market_code(hints.market),
    )
    merger = _Merger(hints)
    for blob in _blobs(files):
        merger.add(blob)
    prices = without_overlaps(merger.merged(), hints)
    return replace(prices, notes=(*prices.notes, *doubts(prices)))


def files_in(path: Path) -> list[Path]:
    """The file itself, or those in a folder."""
    try:
        if not path.is_dir():
            return [path]
        found = sorted(each for each in path.iterdir() if each.is_file())
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    # Windows and Excel leave files of their own in a folder.
    found = [each for each in found if not each.name.startswith((".", "~$", "desktop.ini"))]
    if not found:
        raise InputError(f"{path}: this folder holds no file.")
    return found


def _blobs(files: Sequence[Path | Blob]) -> Iterator[Blob]:
    for each in files:
        for file in [each] if isinstance(each, Blob) else files_in(each):
            yield from unpack(file if isinstance(file, Blob) else read_blob(file))


class _Merger:
    def __init__(self, hints: PriceHints) -> None:
        self.hints = hints
        self.frames: list[pl.DataFrame] = []
        self.sources: list[PriceSource] = []
        self.empty: list[NoPricesError] = []
        self.offered: set[tuple[str, str]] = set()
        self.files_by_note: dict[str, list[str]] = {}

    def add(self, blob: Blob) -> None:
        try:
            with refusing_damage(Path(blob.name)):
                readings = [(each, read_export(each, self.hints)) for each in exports_in(blob)]
        except NoPricesError as error:
            self.empty.append(error)
            self._note(blob, "It has no prices.")
            return
        for export, reading in readings:
            self.offered |= reading.offered
            for note in (*export.notes, *reading.notes):
                self._note(blob, note)
            if reading.rows.height:
                rows = reading.rows.select(*COLUMNS, "origin", line=LINE)
                self.frames.append(rows.with_columns(source=len(self.sources)))
                self.sources.append(PriceSource(blob.name, export.format, export.sheet.row_word))
        if not any(reading.rows.height for _, reading in readings):
            self.empty.append(NoPricesError(f"{blob.name}: {self._why_empty()}"))
            self._note(blob, "It has no prices for this zone and market.")

    def merged(self) -> PriceSet:
        if not self.frames:
            raise self.empty[-1]
        notes = tuple(
            f"{files[0]}{f' and {len(files) - 1} more' * (len(files) > 1)}: {note}"
            for note, files in self.files_by_note.items()
        )
        return PriceSet(pl.concat(self.frames), tuple(self.sources), notes)

    def _note(self, blob: Blob, note: str) -> None:
        files, name = self.files_by_note.setdefault(note, []), PurePath(blob.name).name
        files += [name] * (name not in files)

    def _why_empty(self) -> str:
        zone, market = self.hints.zone, self.hints.market
        zones = sorted({each for each, _ in self.offered})
        if zone and zone not in zones:
            others = f"It has {zones[0]}." if len(zones) == 1 else suggest(zone, zones)
            return f'there are no prices for zone "{zone}". {others}'
        markets = sorted({each for at, each in self.offered if zone in (None, at)})
        if market and market not in markets:
            return f'there are no prices for market "{market}", only {", ".join(markets)}.'
        return f"every price of {zone or ', '.join(zones)} is empty, or of a sequence other than 1."
