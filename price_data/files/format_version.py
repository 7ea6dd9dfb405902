"""The version of the stored formats. `docs/reference/interface.md` says what it promises."""

import polars as pl

from price_data.errors import InputError, NewerFormatError

FORMAT_VERSION = 1
FORMAT_VERSION_KEY = "format_version"
"""The version's key in scenarios, `run.json` and `sweep.json`, and its column in tables."""


def check_format(place: object, what: str, version: object) -> None:
    """Refuse a newer format. Call this first, or other checks would fail for the wrong reason."""
    if type(version) is not int or version < 1:
        raise InputError(
            f"{place}: {FORMAT_VERSION_KEY} must be a whole number from 1, not {version!r:.40}."
        )
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{place}: the {what} has format {version!r:.40}, and this marketsim reads up to "
            f"format {FORMAT_VERSION}. Install a newer marketsim."
        )


def check_format_column(place: object, what: str, cells: pl.Series) -> None:
    """Check a column of format versions. An empty cell is format 1, like a missing column."""
    for cell in cells.drop_nulls().unique(maintain_order=True):
        text = str(cell).strip().removesuffix(".0")  # A spreadsheet may save 1 as 1.0.
        check_format(place, what, int(text) if text.isdecimal() and len(text) < 10 else text)
