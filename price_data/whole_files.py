"""Write a file whole, or leave what was there."""

import io
import os
from contextlib import suppress
from pathlib import Path

import polars as pl

from price_data.errors import InputError


def write_whole(path: Path, content: bytes | str) -> None:
    unfinished = path.with_name(f".{path.name}.unfinished-{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.write_bytes(content.encode() if isinstance(content, str) else content)
        unfinished.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None
    finally:
        with suppress(OSError):
            unfinished.unlink()


def as_parquet(table: pl.DataFrame) -> bytes:
    """Through memory, so that a full disk raises Python's own error."""
    buffer = io.BytesIO()
    table.write_parquet(buffer)
    return buffer.getvalue()


def as_csv(table: pl.DataFrame) -> str:
    """A spreadsheet would run text that starts like a formula, unless it follows an apostrophe."""
    safe = table.with_columns(pl.col(pl.String).str.replace(r"^(\s*[=+\-@])", "'$1"))
    return safe.write_csv(datetime_format="%Y-%m-%dT%H:%M:%SZ")
