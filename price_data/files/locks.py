"""Folders for unfinished work, with a lock that shows whether their process is still alive."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from price_data.errors import InputError

_PREFIX, _LOCK, _FILES = ".marketsim-", "lock", "files"
_TRIES = 10


@contextmanager
def holding(folder: Path) -> Iterator[bool]:
    """Make and lock a folder, and remove it afterwards if it is empty.

    Yield False on a file system without locks. Raise `BlockingIOError` if the lock is taken.
    """
    file, is_locked = _open_lock_file(folder)
    try:
        yield is_locked
    finally:
        # Unlink before releasing, or the next holder would lose its lock file.
        with file, suppress(OSError):
            if not is_locked:
                file.close()
            (folder / _LOCK).unlink()
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield an empty private folder in `parent`, and remove those that killed processes left."""
    with suppress(OSError):
        for other in list(parent.glob(f"{_PREFIX}*")):
            _remove_if_abandoned(other)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    with holding(folder):
        try:
            (folder / _FILES).mkdir()
            yield folder / _FILES
        finally:
            shutil.rmtree(folder / _FILES, ignore_errors=True)


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Yield a scratch folder in the system's place for temporary files."""
    with ExitStack() as stack:
        try:
            folder = stack.enter_context(scratch_folder(Path(tempfile.gettempdir())))
        except OSError as error:
            raise no_temporary_room(error) from None
        yield folder


def no_temporary_room(error: OSError) -> InputError:
    return InputError(
        f"{tempfile.tempdir or 'TMPDIR'}: temporary files cannot be written "
        f"({error.strerror or error}). Nothing earlier is lost. Make room there, or set TMPDIR to "
        "another folder."
    )


def _open_lock_file(folder: Path) -> tuple[BinaryIO, bool]:
    """Return the folder's open lock file, and whether the file system could lock it."""
    # The previous holder may be removing the folder at this moment, so try several times.
    for _ in range(_TRIES):
        with suppress(FileExistsError):
            folder.mkdir()
        with suppress(FileNotFoundError), ExitStack() as stack:
            file = stack.enter_context((folder / _LOCK).open("ab"))
            is_locked = _lock(file)
            if not is_locked or os.path.samestat(os.fstat(file.fileno()), (folder / _LOCK).stat()):
                stack.pop_all()
                return file, is_locked
    raise BlockingIOError


def _lock(file: BinaryIO) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


def _remove_if_abandoned(folder: Path) -> None:
    with suppress(OSError):
        is_ours = sys.platform != "win32" and folder.lstat().st_uid == os.getuid()
        # A folder without its files may be so new that it is not yet locked.
        if is_ours and not folder.is_symlink() and (folder / _FILES).is_dir():
            with holding(folder) as is_locked:
                if is_locked:
                    shutil.rmtree(folder / _FILES)
