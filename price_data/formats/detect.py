"""Tell what kind of price file this is, by its content."""

import re
from pathlib import Path

from price_data.formats.entsoe_xml import read_xml
from price_data.formats.export import Export
from price_data.formats.heading_row import find_price_headings
from price_data.formats.json_replies import read_json
from price_data.formats.omie import is_omie, read_omie
from price_data.formats.provider_tables import recognise
from price_data.sheet_csv import csv_sheet
from price_data.table_reader import is_binary, open_sheets
from price_data.text_file import Blob, check_size, decode

_LARGEST_DOCUMENT_BYTES = 100_000_000
"""XML and JSON take many times their size in memory. A year of one zone has about 10 MB."""


def exports_in(blob: Blob) -> list[Export]:
    """The price tables in an unpacked file."""
    path = Path(blob.name)
    if is_binary(blob):
        sheets = open_sheets(blob, find_price_headings)
        return [export for sheet in sheets for export in recognise(sheet)]
    text = decode(blob)
    if text.startswith("```"):  # copied from a page with its code fence
        text = re.sub(r"(?m)^```\w*$", "", text)
    if re.match(r'\s*(?:<|\{|\[\s*(?:[\[{\]"]|$))', text):
        check_size(blob.name, len(blob.data), _LARGEST_DOCUMENT_BYTES)
        return [read_xml(path, text)] if re.match(r"\s*<", text) else read_json(path, text)
    if is_omie(text):
        return [read_omie(path, text)]
    return recognise(csv_sheet(path, text, find_price_headings))
