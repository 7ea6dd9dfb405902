"""Read and merge the price files of any provider, and write marketsim's own."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePath

import polars as pl

from price_data.calendar.time_grid import time_label
from price_data.calendar.zones import ZONES
from price_data.errors import InputError, NoPricesError, listed, suggest
from price_data.files.reading import Blob, check_size, decode, read_blob, unpack
from price_data.files.writing import check_output, table_writer, write_all
from price_data.prices.formats.entsoe_xml import read_xml
from price_data.prices.formats.export import Export, PriceHints
from price_data.prices.formats.layout import HEADINGS
from price_data.prices.formats.omie import read_omie
from price_data.prices.formats.providers import read_json, recognise
from price_data.prices.formats.rows import read_export
from price_data.prices.formats.vocabulary import market_code, zone_code
from price_data.prices.price_set import (
    COLUMNS,
    PERIOD_END,
    SERIES_COLUMNS,
    PriceSet,
    PriceSource,
    by_quarter_hour,
)
from price_data.prices.summary import plausibility_warnings
from price_data.tables.documents import LARGEST_DOCUMENT_BYTES, is_json
from price_data.tables.file import BINARY, open_sheets, refusing_damage
from price_data.tables.table import LINE
from price_data.time_units import STEP_MINUTES

_ROUNDING_EUR_MWH = 0.00501
"""Prices are published to the cent."""


def read_prices(files: Sequence[Path | Blob], hints: PriceHints) -> PriceSet:
    """Read files, folders or replies into one price set in €/MWh, with each period once.

    A file without prices gets a note. If no file has any, this raises `NoPricesError`.
    """
    hints = replace(
        hints,
        zone=hints.zone and zone_code(hints.zone),
        market=hints.market and market_code(hints.market),
    )
    merger = _Merger(hints)
    for blob in _blobs(files):
        merger.add(blob)
    prices = _without_overlaps(merger.merged(), hints)
    return replace(prices, notes=(*prices.notes, *plausibility_warnings(prices)))


def files_in(path: Path) -> list[Path]:
    """Return the files in a folder, or the path itself if it is no folder."""
    try:
        if not path.is_dir():
            return [path]
        found = sorted(file for file in path.iterdir() if file.is_file())
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    # Windows and Excel leave files of their own in a folder.
    found = [file for file in found if not file.name.startswith((".", "~$", "desktop.ini"))]
    if not found:
        raise InputError(f"{path}: this folder holds no file.")
    return found


def write_prices(rows: pl.DataFrame, path: Path) -> None:
    """Write a price file as CSV or Parquet, whole or not at all."""
    check_output(path)
    write_all({path: table_writer(rows)})


class _Merger:
    """Collects the rows and notes of one file after another."""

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
                readings = [(it, read_export(it, self.hints)) for it in exports_in(blob)]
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
        notes = tuple(f"{listed(files, 1)}: {note}" for note, files in self.files_by_note.items())
        return PriceSet(pl.concat(self.frames), tuple(self.sources), (*notes, *self._split()))

    def _split(self) -> list[str]:
        """Name the split of the wanted zone, if the files also have prices from its other side."""
        offered = {code for code, _ in self.offered}
        return [
            f"{new.code} was split from {new.split_from} on {new.begins}. The files have prices "
            f"of both, and only those of {self.hints.zone} are taken."
            for new in ZONES.values()
            if self.hints.zone in (pair := {new.code, new.split_from}) and pair <= offered
            if ZONES[str(new.split_from)].ends
        ]

    def _note(self, blob: Blob, note: str) -> None:
        files, name = self.files_by_note.setdefault(note, []), PurePath(blob.name).name
        if name not in files:
            files.append(name)

    def _why_empty(self) -> str:
        zone, market = self.hints.zone, self.hints.market
        zones = sorted({code for code, _ in self.offered})
        if zone and zone not in zones:
            others = f"It has {zones[0]}." if len(zones) == 1 else suggest(zone, zones)
            return f'there are no prices for zone "{zone}". {others}'
        markets = sorted({name for code, name in self.offered if zone in (None, code)})
        if market and market not in markets:
            return f'there are no prices for market "{market}", only {", ".join(markets)}.'
        return f"every price of {zone or ', '.join(zones)} is empty, or of a sequence other than 1."


def _blobs(files: Sequence[Path | Blob]) -> Iterator[Blob]:
    for given in files:
        for file in [given] if isinstance(given, Blob) else files_in(given):
            yield from unpack(file if isinstance(file, Blob) else read_blob(file))


def exports_in(blob: Blob) -> list[Export]:
    """Return the price tables in an unpacked file, whose format is known by its content."""
    path = Path(blob.name)
    text = "" if blob.data.startswith(BINARY) else decode(blob)
    if text.startswith("```"):  # It was copied from a web page with its code fence.
        text = re.sub(r"(?m)^```\w*$", "", text)
        blob = replace(blob, data=text.encode())
    if is_json(text):
        return read_json(path, text)
    if re.match(r"\s*<", text) and not re.search(r"(?i)<tr[\s>]", text):
        check_size(blob.name, len(blob.data), LARGEST_DOCUMENT_BYTES)
        return [read_xml(path, text)]
    if export := read_omie(path, text):
        return [export]
    return [export for sheet in open_sheets(blob, [HEADINGS]) for export in recognise(sheet)]


def _without_overlaps(prices: PriceSet, hints: PriceHints) -> PriceSet:
    """Keep each period once, and refuse overlaps that disagree unless `hints.prefer` is set.

    Of rows that agree, the finer ones stay. An hour agrees with quarter hours whose mean it is.
    """
    frame = prices.frame.sort(*SERIES_COLUMNS, "time", maintain_order=True)
    prices = replace(prices, frame=frame)
    is_same_series = pl.all_horizontal(pl.col(SERIES_COLUMNS) == pl.col(SERIES_COLUMNS).shift())
    if not frame.select((is_same_series & (pl.col("time") < PERIOD_END.shift())).any()).item():
        return prices

    quarters = by_quarter_hour(frame.with_row_index("row"))
    finest = _winners(quarters, ["minutes", "source", "line"], descending=False)
    clashes = (
        finest.group_by("row")
        .agg(pl.col("price", "time").first(), found=pl.col("kept").mean(), other=pl.min("winner"))
        .filter((pl.col("price") - pl.col("found")).abs() > _ROUNDING_EUR_MWH)
        .sort("row")
    )
    notes = prices.notes
    if clashes.height and hints.prefer is None:
        raise InputError(_clash_message(prices, clashes, hints))
    if clashes.height:
        finest = _winners(quarters, ["source", "line"], descending=hints.prefer == "last")
        notes += (f"Overlapping prices disagree ({clashes.height}). The {hints.prefer} is kept.",)
    return replace(prices, frame=_kept_rows(frame, finest), notes=notes)


def _winners(quarters: pl.DataFrame, order: list[str], descending: bool) -> pl.DataFrame:
    """Add to each quarter hour the row that comes first in this order, and that row's price."""
    slot = [*SERIES_COLUMNS, "quarter"]
    return quarters.sort(order, descending=descending, maintain_order=True).with_columns(
        winner=pl.col("row").first().over(slot), kept=pl.col("price").first().over(slot)
    )


def _kept_rows(frame: pl.DataFrame, quarters: pl.DataFrame) -> pl.DataFrame:
    """Return the winning rows. A row that wins only in part is split into quarter hours."""
    has_won = pl.col("winner") == pl.col("row")
    is_row = ~pl.col("whole") | (pl.col("within") == 0)
    kept = quarters.with_columns(whole=has_won.all().over("row")).filter(has_won, is_row)
    minutes = pl.when("whole").then("minutes").otherwise(STEP_MINUTES)
    kept = kept.with_columns(time="quarter", minutes=minutes).select(frame.columns)
    return kept.sort(*SERIES_COLUMNS, "time")


def _clash_message(prices: PriceSet, clashes: pl.DataFrame, hints: PriceHints) -> str:
    row, price, time, found, other = clashes.row(0)
    zone, market = prices.frame.select(SERIES_COLUMNS).row(row)
    (file, place), (other_file, other_place) = prices.place(row), prices.place(other)
    there = other_place if other_file == file else f"{other_file}, {other_place}"
    more = f" In all, {clashes.height} prices disagree." if clashes.height > 1 else ""
    remedy = f'Keep one of them, or set {hints.key("prefer")} to "first" or "last".'
    if other_file == file and clashes.height > max(prices.frame.height / 4, 10):
        remedy = (
            "So some column that tells these rows apart is not understood. Give whole time "
            'stamps, and call columns "zone" and "market".'
        )
    return (
        f"{file}, {place}: the {market} price of {zone} for {time_label(time)} is {price:g}, "
        f"but {there} has {found:g}.{more} {remedy}"
    )
