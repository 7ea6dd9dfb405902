"""Find the table in a JSON document, or in the web page that some exports call a workbook."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from html import unescape
from pathlib import Path
from typing import Any

import polars as pl

from price_data.errors import InputError
from price_data.files.reading import check_size
from price_data.tables.columns import without_controls
from price_data.tables.sheets import Sheet, check_shape

LARGEST_DOCUMENT_BYTES = 100_000_000
"""XML and JSON take many times their size in memory. A year of one zone's prices has 10 MB."""
_RECORD_IN_LINE = r'(?m)^(?:[^{#\n]*\s)?(\{\s*".*\}),?\s*$'
_DEEPEST = 8
_TIME_KEY = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d\d|\d{10}(?:000)?$")


def is_json(text: str) -> bool:
    """Return whether a text is JSON, or has a JSON record at the end of each line."""
    first_line = text[:10_000].lstrip().partition("\n")[0]
    return bool(
        re.match(r'\s*(?:\{|\[\s*(?:[\[{\]"]|$))', text) or re.match(_RECORD_IN_LINE, first_line)
    )


def is_document(text: str) -> bool:
    return is_json(text) or bool(re.match(r"(?i)\s*<(?:[!?]|html|head|meta|style|table|div)", text))


def parse_json(path: Path, text: str) -> Any:
    """Return a document, or the list of its lines' records. Numbers stay text, as in any table."""
    check_size(str(path), len(text), LARGEST_DOCUMENT_BYTES)
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    if re.match(_RECORD_IN_LINE, text.lstrip().partition("\n")[0]) and "\n" in text.strip():
        lines = re.sub(_RECORD_IN_LINE.replace(r"\s*$", r"[ \t]*$"), r"\1,", text)
        text = f"[{lines.rstrip().removesuffix(',')}]"
    try:
        return decoder.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: the JSON is damaged or cut short ({error.msg})."
        ) from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply to be a table.") from None


def json_sheet(path: Path, document: Any) -> Sheet:
    """Return the longest table in a document. Single values outside it become its titles."""
    values = dict(_flattened(document))
    lists = {name: value for name, value in values.items() if isinstance(value, list) and value}
    is_of_columns = isinstance(document, dict) and {*map(type, document.values())} == {dict}
    maps = {name: values.pop(name) for name, it in [*values.items()] if maps_times(it)}
    is_longest = bool(maps) and not any(it[2:] for it in lists.values()) and len(maps) < 1000
    if is_longest and not (is_of_columns and maps.keys() == document.keys()):
        times = dict.fromkeys(time for cells in maps.values() for time in cells)
        rows = [{"time": at} | {it or "value": maps[it].get(at) for it in maps} for at in times]
        sheet = records_sheet(path, rows)
    elif lists:
        longest = max(lists, key=lambda name: len(lists[name]))
        if isinstance(lists[longest][0], dict | list):
            sheet = records_sheet(path, lists[longest])
        else:
            beside = [it for it in lists if it.rpartition(".")[0] == longest.rpartition(".")[0]]
            sheet = columns_sheet(path, {it.rpartition(".")[2]: lists[it] for it in beside})
    elif is_of_columns and (values or maps):
        # This is how pandas writes a table: each column maps the rows' labels to cells.
        labels = list(next(iter(document.values())))
        columns = {name: list(map(cells.get, labels)) for name, cells in document.items()}
        return columns_sheet(path, {"index": labels, **columns})
    else:
        raise InputError(f"{path}: this JSON holds no table.")
    titles = [(name, text_of(it) or "") for name, it in values.items() if name not in lists]
    return replace(sheet, titles=tuple(tuple(map(without_controls, it)) for it in titles if it[0]))


def records_sheet(path: Path, entries: Sequence[Any]) -> Sheet:
    """Return a row for each record. Rows that are lists give a table without headings."""
    records = []
    for number, entry in enumerate(entries, start=1):
        if not isinstance(entry, dict | list):
            raise InputError(f"{path}, entry {number}: this does not have named values.")
        records.append(dict(_flattened(entry) if isinstance(entry, dict) else enumerate(entry)))
    names = dict.fromkeys(name for record in records[:1000] for name in record)
    if not 0 < len(names) < 1000:
        raise InputError(f"{path}: this JSON holds no table.")
    return columns_sheet(path, {name: [record.get(name) for record in records] for name in names})


def columns_sheet(path: Path, columns: Mapping[Any, Sequence[Any]]) -> Sheet:
    if len(set(map(len, columns.values()))) > 1:
        found = ", ".join(f"{text_of(name)} has {len(cells)}" for name, cells in columns.items())
        raise InputError(f"{path}: the lists differ in length ({without_controls(found)[:200]}).")
    cells = {str(at): list(map(text_of, values)) for at, values in enumerate(columns.values())}
    sheet = Sheet.of(path, pl.DataFrame(cells, dict.fromkeys(cells, pl.String)), "entry")
    names = (text_of(name) if isinstance(name, str) else "" for name in columns)
    return replace(sheet, headings=tuple(without_controls(name or "") for name in names))


def text_of(value: Any) -> str | None:
    """Return a value as text. JSON can spell half of a character, which is replaced."""
    return None if value is None else str(value).encode(errors="replace").decode().strip() or None


def html_grid(path: Path, text: str) -> pl.DataFrame:
    """Return the cells of all rows of tables in a web page."""
    check_size(str(path), len(text), LARGEST_DOCUMENT_BYTES)
    rows = [row for part in re.split(r"(?i)<tr\b", text)[1:] if (row := [*_html_cells(part)])]
    if len(rows) < 3:
        raise InputError(f"{path}: this is a web page or XML, and holds no table.")
    check_shape(path, 20 * len(rows), width := max(map(len, rows)))
    padded = [[*map(without_controls, row), *[""] * (width - len(row))] for row in rows]
    return pl.DataFrame(padded, orient="row")


def _html_cells(row: str) -> Iterator[str]:
    for cell in re.split(r"(?i)<t[dh]\b", row)[1:]:
        attributes, _, content = re.split(r"(?i)</t(?:[dh]|able)\b", cell)[0].partition(">")
        yield unescape(re.sub("<[^<>]*>", "", content))
        if span := re.search(r"(?i)colspan\W{1,4}([1-9][0-9]?)\b", attributes):
            yield from [""] * (int(span[1]) - 1)


def maps_times(value: Any) -> bool:
    return isinstance(value, dict) and len(value) > 1 and all(map(_TIME_KEY.match, value))


def _flattened(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield each value of nested records under its path, such as `position.lat`."""
    # A list of one record may only wrap the table, as that of an account's meters does.
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict):
        inner = [*_flattened(value[0], name, depth + 1)] if depth < _DEEPEST else []
        wraps = any(isinstance(it, list) and it[2:] and isinstance(it[0], dict) for _, it in inner)
        yield from inner if wraps else [(name, value)]
    elif isinstance(value, dict) and depth < _DEEPEST and not maps_times(value):
        for key, each in value.items():
            yield from _flattened(each, f"{name}.{text_of(key)}".removeprefix("."), depth + 1)
    else:
        yield name, value
