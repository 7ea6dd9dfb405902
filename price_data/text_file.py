"""Read a user's file as bytes or text, whatever saved it."""

import codecs
import os
from dataclasses import dataclass
from pathlib import Path

from price_data.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LARGEST_FILE_BYTES = 1_000_000_000
"""For a file that is read whole, packed or unpacked."""


@dataclass(frozen=True)
class Blob:
    """The content of a file, of a member of an archive, or of a server's reply."""

    name: str
    data: bytes


def read_bytes(path: Path, limit: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(limit)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder, and a file is needed.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def read_blob(path: Path, limit: int = LARGEST_FILE_BYTES) -> Blob:
    if os.path.isfile(path):  # noqa: PTH113 (never raises)
        check_size(str(path), path.stat().st_size, limit)
    data = read_bytes(path, limit + 1)  # A pipe does not tell its size.
    check_size(str(path), len(data), limit)
    return Blob(str(path), data)


def check_size(name: str, size: int, limit: int = LARGEST_FILE_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{name}: this is too large, since the limit is {limit // 10**6:,} MB. "
            "Split it into several files."
        )


def read_text(path: Path) -> str:
    return decode(read_blob(path))


def decode(blob: Blob) -> str:
    """The text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    data = blob.data
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # Old Windows programs end a file with Ctrl-Z.
            text = text.rstrip("\x1a")
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{blob.name}: this is not a text file, or it is damaged.")


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    # UTF-16 without a mark shows by the zero half of each Latin letter.
    if data[1:8:2] == b"\0\0\0\0":
        return ["utf-16-le"]
    if data[0:8:2] == b"\0\0\0\0":
        return ["utf-16-be"]
    return ["utf-8-sig", "cp1252"]
