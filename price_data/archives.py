"""Unpack gzip and zip files, within the size limit."""

import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import PurePosixPath

from price_data.errors import InputError
from price_data.text_file import LARGEST_FILE_BYTES, Blob, check_size

_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def unpack(blob: Blob) -> list[Blob]:
    """The files in an archive. Anything else, a workbook too, is returned as it is."""
    try:
        if blob.data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(blob.data)).read(LARGEST_FILE_BYTES + 1)
            check_size(f"{blob.name}, unpacked", len(data))
            return [Blob(blob.name, data)]
        if blob.data.startswith(b"PK\x03\x04"):
            return _members(blob)
    except InputError:
        raise
    except _DAMAGE:
        raise InputError(f"{blob.name}: the file is damaged or cut short.") from None
    except RuntimeError:
        raise InputError(f"{blob.name}: this cannot be unpacked here. Unpack it first.") from None
    return [blob]


def _members(blob: Blob) -> list[Blob]:
    archive = zipfile.ZipFile(io.BytesIO(blob.data))
    check_size(f"{blob.name}, unpacked", sum(each.file_size for each in archive.infolist()))
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return [blob]
    members = [
        Blob(f"{blob.name}/{each.filename}", archive.read(each))
        for each in archive.infolist()
        if not each.is_dir() and not PurePosixPath(each.filename).name.startswith(".")
    ]
    if not members:
        raise InputError(f"{blob.name}: the archive holds no file.")
    return members
