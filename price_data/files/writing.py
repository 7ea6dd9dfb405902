"""Write files atomically: a failed write leaves what was there before."""

import errno
import io
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import polars as pl

from price_data.errors import InputError
from price_data.files.locks import scratch_folder

Writer = Callable[[Path], object]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(
    path: Path, inputs: Iterable[Path] = (), suffixes: Sequence[str] = (".parquet", ".csv")
) -> None:
    """Refuse an output path that is a folder, has the wrong suffix, or is one of the inputs."""
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        raise InputError(f"{path}: this is a folder. Give a file.")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    existing = filter(os.path.exists, inputs)
    if os.path.exists(path) and any(map(path.samefile, existing)):  # noqa: PTH110
        raise InputError(f"{path}: this is one of the inputs, and is left alone. Write elsewhere.")


def write_whole(path: Path, content: bytes | str) -> None:
    write_all({path: writer_of(content)})


def writer_of(content: bytes | str) -> Writer:
    return lambda path: path.write_bytes(content.encode() if isinstance(content, str) else content)


def write_all(files: Mapping[Path, Writer]) -> None:
    """Write each file in a scratch folder beside its path, and move them in once all are done."""
    drafts: dict[Path, Path] = {}
    scratch: dict[Path, Path] = {}
    try:
        with ExitStack() as stack:
            for path, write in files.items():
                if path.parent not in scratch:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    scratch[path.parent] = stack.enter_context(scratch_folder(path.parent))
                drafts[path] = scratch[path.parent] / path.name
                write(drafts[path])
            for path, draft in drafts.items():
                draft.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None


def cannot_write(path: Path, error: OSError) -> InputError:
    remedy = "Make room on its disk, or write" if error.errno in NO_ROOM else "Write"
    return InputError(
        f"{path}: cannot be written ({error.strerror or error}). Nothing earlier is lost. "
        f"{remedy} to another place."
    )


def as_parquet(table: pl.DataFrame) -> bytes:
    """Return a table as Parquet bytes. Python writes them, so a full disk raises its own error."""
    buffer = io.BytesIO()
    table.write_parquet(buffer)
    return buffer.getvalue()


def as_csv(table: pl.DataFrame) -> str:
    """Return a table as CSV. An apostrophe keeps spreadsheets from running text as a formula."""
    safe = table.with_columns(pl.col(pl.String).str.replace(r"^(\s*[=+\-@])", "'$1"))
    return safe.write_csv(datetime_format="%Y-%m-%dT%H:%M:%SZ")


def table_writer(table: pl.DataFrame) -> Writer:
    """Return a writer of CSV or Parquet, whichever the path's suffix asks for."""
    return lambda path: path.write_bytes(
        as_csv(table).encode() if is_csv(path) else as_parquet(table)
    )


def is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"
