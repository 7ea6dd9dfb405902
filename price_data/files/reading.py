"""Read a user's file as bytes or text, in any usual encoding, and unpack gzip and zip files."""

import gzip
import io
import lzma
import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, Self

from charset_normalizer import from_bytes

from price_data.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_LARGEST_FILE_BYTES = 1_000_000_000
"""The size limit of a file that is read whole, before and after unpacking."""
_DAMAGE_ERRORS = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


@dataclass(frozen=True)
class Blob:
    """The content of a file, of a member of an archive, or of a server's reply."""

    name: str
    data: bytes


class MemoryFile(type(Path())):  # type: ignore[misc]  # Python 3.11 cannot subclass Path itself.
    """A file that exists only in memory. Its path is the name by which messages call it.

    It serves any reader that opens a file with `path.open("rb")`, as those of tables all do.
    """

    _data: bytes

    @classmethod
    def of(cls, name: str, data: bytes) -> Self:
        file = cls(name)
        file._data = data
        return file

    def open(self, *args: Any, **kwargs: Any) -> io.BytesIO:
        return io.BytesIO(self._data)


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


def read_blob(path: Path, limit: int = _LARGEST_FILE_BYTES) -> Blob:
    if os.path.isfile(path):  # noqa: PTH113 (never raises)
        check_size(str(path), path.stat().st_size, limit)
    data = read_bytes(path, limit + 1)  # A pipe does not tell its size.
    check_size(str(path), len(data), limit)
    return Blob(str(path), data)


def check_size(name: str, size: int, limit: int = _LARGEST_FILE_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{name}: this is too large, since the limit is {limit // 10**6:,} MB. "
            "Split it into several files."
        )


def read_text(path: Path) -> str:
    return decode(read_blob(path))


def decode(blob: Blob) -> str:
    """Return the text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    # Tables look messy beside prose, so the limit is high, and UTF-8 wins wherever it is valid.
    matches = from_bytes(
        blob.data, cp_isolation=_ENCODINGS, threshold=2, preemptive_behaviour=False
    )
    best = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    if best is None or "\0" in (text := str(best)):
        raise InputError(f"{blob.name}: this is not a text file, or it is damaged.")
    text = text.rstrip("\x1a")  # Old Windows programs end a file with Ctrl-Z.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def unpack(blob: Blob) -> list[Blob]:
    """Return the files in an archive. Any other file, a workbook too, is returned as it is."""
    try:
        if blob.data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(blob.data)).read(_LARGEST_FILE_BYTES + 1)
            check_size(f"{blob.name}, unpacked", len(data))
            return [Blob(blob.name, data)]
        if blob.data.startswith(b"PK\x03\x04"):
            return _members(blob)
    except InputError:
        raise
    except _DAMAGE_ERRORS:
        raise InputError(f"{blob.name}: the file is damaged or cut short.") from None
    except RuntimeError:
        raise InputError(f"{blob.name}: this cannot be unpacked here. Unpack it first.") from None
    return [blob]


def _members(blob: Blob) -> list[Blob]:
    archive = zipfile.ZipFile(io.BytesIO(blob.data))
    check_size(f"{blob.name}, unpacked", sum(entry.file_size for entry in archive.infolist()))
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return [blob]
    members = [
        Blob(f"{blob.name}/{entry.filename}", archive.read(entry))
        for entry in archive.infolist()
        if not entry.is_dir() and not PurePosixPath(entry.filename).name.startswith(".")
    ]
    if not members:
        raise InputError(f"{blob.name}: the archive holds no file.")
    return members
