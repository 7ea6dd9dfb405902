"""Prices in JSON: the replies of four providers, and plain records or columns."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from price_data.errors import InputError, NoPricesError
from price_data.formats.export import Export
from price_data.formats.provider_tables import recognise
from price_data.formats.vocabulary import market_code, zone_code
from price_data.sheet import Sheet

SMARD_FILTERS = {
    **{"4169": "DE_LU", "4170": "AT", "4996": "BE", "4997": "NO_2", "252": "DK_1", "253": "DK_2"},
    **{"254": "FR", "255": "IT_NORD", "256": "NL", "257": "PL", "259": "CH", "260": "SI"},
    **{"261": "CZ", "262": "HU", "251": "DE_AT_LU", "258": "SE_4"},
}
"""From the bundesAPI description of SMARD; the last two from robingrether/energy_data."""


def read_json(path: Path, text: str) -> list[Export]:
    reply = _parse(path, text)
    if isinstance(reply, list):
        return recognise(_records(path, reply))
    if not isinstance(reply, dict):
        raise InputError(f"{path}: this JSON holds no table.")
    for key, read in _PROVIDERS.items():
        if key in reply:
            return [read(path, reply)]
    if "timestamps" in reply and len(reply) == 1:
        raise NoPricesError(
            f"{path}: this is SMARD's index of weeks, which has no prices. Give the weekly files."
        )
    if reply and all(isinstance(value, dict) and value for value in reply.values()):
        # As pandas writes a table: each column by the rows' labels.
        labels = list(next(iter(reply.values())))
        columns = {name: list(map(cells.get, labels)) for name, cells in reply.items()}
        return recognise(_columns(path, {"index": labels, **columns}))
    lists = {key: value for key, value in reply.items() if isinstance(value, list) and value}
    if "marketdata" in str(reply.get("url")) or "marketprice" in str(lists.get("data", [""])[0]):
        return [_awattar(path, reply)]
    if len(lists) == 1:
        return recognise(_records(path, *lists.values()))
    if not lists:
        raise NoPricesError(f"{path}: this JSON holds no prices: {json.dumps(reply)[:120]}")
    return recognise(_columns(path, lists))


def _energy_charts(path: Path, reply: dict[str, Any]) -> Export:
    sheet = _columns(path, {"time": reply["unix_seconds"], "price": reply.get("price")})
    return Export(sheet, "Energy-Charts", market="day_ahead", unit=_text(reply.get("unit")))


def _smard(path: Path, reply: dict[str, Any]) -> Export:
    pairs = _list(path, "series", reply.get("series"))
    for number, pair in enumerate(pairs, start=1):
        if not (isinstance(pair, list) and len(pair) == 2):
            raise InputError(f"{path}, entry {number}: this is not a time and a price.")
    sheet = _columns(path, {"time": [at for at, _ in pairs], "price": [it for _, it in pairs]})
    # Only the file's name tells what a series is.
    named = re.match(r"(\d+)_[A-Za-z]", path.name)
    zone = SMARD_FILTERS.get(named[1]) if named else None
    doubt = f"The name has SMARD's filter {named[1]}, which may be no price." if named else ""
    notes = (doubt,) if doubt and not zone else ()
    return Export(sheet, "SMARD", zone, "day_ahead", "EUR/MWh", notes=notes)


def _nord_pool(path: Path, reply: dict[str, Any]) -> Export:
    entries = _objects(path, _list(path, "multiAreaEntries", reply["multiAreaEntries"]))
    records = [
        {"start": entry.get("deliveryStart"), "end": entry.get("deliveryEnd")}
        | _objects(path, [entry.get("entryPerArea")], number)[0]
        for number, entry in enumerate(entries, start=1)
    ]
    currency, rate = _text(reply.get("currency")), _text(reply.get("exchangeRate"))
    return Export(
        _records(path, records),
        "Nord Pool",
        market=market_code(str(reply["market"])) if reply.get("market") else None,
        unit=currency and f"{currency}/MWh",
        rate_remark=f" The file's own rate is {rate}." if rate else "",
    )


def _awattar(path: Path, reply: dict[str, Any]) -> Export:
    country = re.match(r"/(\w\w)/", str(reply.get("url")))
    sheet = _records(path, _list(path, "data", reply.get("data")))
    return Export(sheet, "aWATTar", zone_code(country[1]) if country else None, "day_ahead")


_PROVIDERS = {"unix_seconds": _energy_charts, "meta_data": _smard, "multiAreaEntries": _nord_pool}


def _parse(path: Path, text: str) -> Any:
    # Numbers stay text, so that the table reader is the only one to judge them.
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    try:
        return decoder.decode(text)
    except json.JSONDecodeError as error:
        lines = [line for line in text.split("\n") if line.strip()]
        if error.msg == "Extra data" and all(line.rstrip().endswith("}") for line in lines):
            return [_parse(path, line) for line in lines] if len(lines) > 1 else None
        raise InputError(
            f"{path}, line {error.lineno}: the JSON is damaged or cut short ({error.msg})."
        ) from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply to be prices.") from None


def _list(path: Path, name: str, value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{path}: {name} is missing, or is not a list.")
    if not value:
        raise NoPricesError(f"{path}: this reply has no prices.")
    return value


def _objects(path: Path, entries: list[Any], first: int = 1) -> list[dict[str, Any]]:
    for number, entry in enumerate(entries, start=first):
        if not isinstance(entry, dict):
            raise InputError(f"{path}, entry {number}: this does not have named values.")
    return entries


def _records(path: Path, entries: list[Any]) -> Sheet:
    records = _objects(path, _list(path, "the list", entries))
    names = dict.fromkeys(name for record in records[:1000] for name in record)
    if not 0 < len(names) < 1000:
        raise InputError(f"{path}: this JSON holds no table.")
    return _columns(path, {name: [record.get(name) for record in records] for name in names})


def _columns(path: Path, columns: Mapping[str, Sequence[Any] | None]) -> Sheet:
    lengths = {name: len(_list(path, name, values)) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"{path}: the lists differ in length ({found[:200]}).")
    cells = {
        str(at): pl.Series([_text(value) for value in values or ()], dtype=pl.String)
        for at, values in enumerate(columns.values())
    }
    sheet = Sheet.of(path, pl.DataFrame(cells), "entry")
    return replace(sheet, headings=tuple(_text(name) or "" for name in columns))


def _text(value: Any) -> str | None:
    """JSON can spell half of a character, which no table can hold."""
    return None if value is None else str(value).encode(errors="replace").decode().strip() or None
