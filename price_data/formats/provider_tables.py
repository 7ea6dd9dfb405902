"""Know a provider's table by its headings, and add what its files leave unsaid."""

import re
from collections.abc import Callable
from dataclasses import replace

import polars as pl

from price_data.format_version import NAME, check_format_column
from price_data.formats.export import PLAIN_TABLE, Export
from price_data.formats.units import unit_in
from price_data.formats.vocabulary import market_in, words, zone_code, zone_in
from price_data.sheet import Sheet, split_heading
from price_data.table import LINE

_FOREIGN_IN_OPSD = {"GB": "GBP", "PL": "PLN", "RO": "RON", "BG": "BGN"}


def recognise(sheet: Sheet) -> list[Export]:
    said = [words(heading) for heading in sheet.headings]
    for provider in _PROVIDERS:
        if exports := provider(sheet, said):
            return exports
    _check_format(sheet, said)
    zone = zone_in(sheet.name)
    return [Export(sheet, PLAIN_TABLE, zone, market_in(sheet.name), _unit_in_title(sheet))]


def _own(sheet: Sheet, said: list[str]) -> list[Export]:
    if {"time", "zone", "market", "price"} <= {split_heading(each)[0] for each in sheet.headings}:
        _check_format(sheet, said)
        return [Export(sheet, "marketsim", unit=_unit_in_title(sheet) or "EUR/MWh")]
    return []


def _check_format(sheet: Sheet, said: list[str]) -> None:
    """A newer format of ours may have other columns, and then looks like any plain table."""
    if words(NAME) in said:
        check_format_column(sheet.path, "price file", sheet.column(said.index(words(NAME))))


def _entsoe(sheet: Sheet, said: list[str]) -> list[Export]:
    if not any(re.fullmatch(r"mtu( .*)?", each) for each in said):
        return []
    zones = [heading for heading in sheet.headings if heading.upper().startswith("BZN|")]
    export = Export(
        sheet, "ENTSO-E", zone_code(zones[0]) if zones else None, date_order="day_first"
    )
    intraday = [at for at, each in enumerate(said) if each.startswith("intraday")]
    day_ahead = replace(export, sheet=_without(sheet, intraday))
    if len(intraday) != 2 or not {"area", "sequence"} <= set(said):
        return [day_ahead]
    # The newer layout has the intraday auctions in two further columns, told apart by sequence.
    period, price = sorted(intraday, key=lambda at: "price" in said[at])
    auctions = sheet.frame.filter(pl.col(str(price)).is_not_null()).select(
        pl.col(str(period)).alias(re.sub("(?i)intraday", "", sheet.headings[period])),
        pl.col(str(price)).alias(re.sub("(?i)intraday", "", sheet.headings[price])),
        LINE,
        zone=str(said.index("area")),
        sequence=str(said.index("sequence")),
        market=pl.lit("intraday"),
    )
    if auctions.is_empty():
        return [day_ahead]
    return [day_ahead, replace(export, sheet=Sheet.of(sheet.path, auctions, sheet.row_word))]


def _smard(sheet: Sheet, said: list[str]) -> list[Export]:
    has_time = {"datum", "datum von", "date", "start date"} & set(said)
    marks = r"resolutions|auflosungen|anrainer de lu|de lu neighbours|^(?:deutschland|germany) lux"
    is_german = not {"date", "start date"} & set(said)
    if has_time and any(re.search(marks, each) for each in said):
        mark = "," if is_german and sheet.separator else "."
        return [Export(sheet, "SMARD", market="day_ahead", clock="CET", decimal_mark=mark)]
    return []


def _energy_charts(sheet: Sheet, said: list[str]) -> list[Export]:
    has_time = any(re.match(r"(?:date|datum) (?:gmt|utc|mes?z|ces?t)", each) for each in said)
    has_units = any(re.match(r"(?:price|preis) \w+ mwh?", words(each)) for each in sheet.units)
    return [Export(sheet, "Energy-Charts")] if has_time and has_units else []


def _ember(sheet: Sheet, said: list[str]) -> list[Export]:
    if not {"country", "iso3 code"} <= set(said):
        return []
    return [Export(sheet, "Ember", market="day_ahead")]


def _opsd(sheet: Sheet, said: list[str]) -> list[Export]:
    if "utc timestamp" not in said or not any(each.endswith("price day ahead") for each in said):
        return []
    unsure = {
        zone: f'Open Power System Data may have them in "{currency}/MWh".'
        for zone, currency in _FOREIGN_IN_OPSD.items()
    }
    return [Export(sheet, "Open Power System Data", unit="EUR/MWh", unsure_unit=unsure)]


def _nord_pool(sheet: Sheet, said: list[str]) -> list[Export]:
    export = Export(sheet, "Nord Pool", unit=_unit_in_title(sheet), date_order="day_first")
    if "elspot prices" in words(_title(sheet)):
        return [replace(export, market="day_ahead", clock="CET")]
    if "delivery start cet" in said:
        # The data portal names the auction in the file's name only.
        return [replace(export, market=market_in(sheet.path.name))]
    return []


def _epex(sheet: Sheet, said: list[str]) -> list[Export]:
    if "delivery day" not in said or not any(each.startswith("hour 3") for each in said):
        return []
    titles = [" ".join(row).strip() for row in sheet.titles]
    title = next((each for each in titles if "epex" in each.lower()), "")
    name = title.rpartition(" - ")[2].strip()
    if re.search(r"(?i)\bvolume", title):
        return [Export(replace(sheet, frame=sheet.frame.clear()), "EPEX SPOT")]
    zone = zone_in(name)
    return [
        Export(
            sheet,
            "EPEX SPOT",
            zone,
            market_in(title.lower().replace("epex spot market auction", "day ahead")),
            "EUR/MWh",
            clock="CET",
            date_order="day_first",
            counts_from_one=True,
            unsure_unit={"GB": 'The British auctions are in "GBP/MWh".'},
        )
    ]


_PROVIDERS: tuple[Callable[[Sheet, list[str]], list[Export]], ...] = (
    *(_own, _entsoe, _smard, _energy_charts, _ember, _opsd, _nord_pool, _epex),
)


def _title(sheet: Sheet) -> str:
    return " ".join(cell for row in sheet.titles for cell in row)


def _unit_in_title(sheet: Sheet) -> str | None:
    found = re.search(r"(?i)\S{1,12} ?(?:/|per) ?[mk]wh", _title(sheet)[:2000])
    return found[0] if found and unit_in(found[0]).currency else None


def _without(sheet: Sheet, positions: list[int]) -> Sheet:
    """Emptied, a column counts for nothing."""
    empty = (pl.lit(None, pl.String).alias(str(at)) for at in positions)
    return replace(sheet, frame=sheet.frame.with_columns(empty))
