"""Folders for unfinished work, with a lock that shows whether their process is still alive."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from price_data.errors import InputError

_PREFIX, _LOCK, _FILES = ".marketsim-", "lock", "files"
_TRIES = 10


@contextmanager
def holding(folder: Path) -> Iterator[bool]:
    """Make and lock a folder, and remove it afterwards if it is empty.

    Yield False on a file system without locks. Raise `BlockingIOError` if the lock is taken.
    """
    lock = filelock.FileLock(folder / _LOCK, fallback_to_soft=False)
    is_locked = _acquire(lock)
    try:
        yield is_locked
    finally:
        # Unlink before releasing, or the next holder would lose its lock file. Windows refuses
        # that, and there filelock removes the file on release.
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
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


def _acquire(lock: filelock.BaseFileLock) -> bool:
    """Take a lock, and make its folder. Return False if the file system has no locks."""
    # The previous holder may be removing the folder at this moment, so try several times.
    faults: list[OSError] = []
    while len(faults) < _TRIES:
        try:
            lock.acquire(blocking=False)
        except (filelock.Timeout, FileNotFoundError, FileExistsError) as fault:
            faults.append(fault)
            continue
        except OSError as error:
            if error.filename:  # The file could not be made. An error of locking names no file.
                raise
            return False
        return True
    has_rival = any(isinstance(fault, filelock.Timeout) for fault in faults)
    raise BlockingIOError if has_rival else faults[-1]


def _remove_if_abandoned(folder: Path) -> None:
    with suppress(OSError):
        # Windows has no user numbers, and closes these folders to other users by itself.
        is_ours = not hasattr(os, "getuid") or folder.lstat().st_uid == os.getuid()
        # A folder without its files may be so new that it is not yet locked.
        if is_ours and not folder.is_symlink() and (folder / _FILES).is_dir():
            with holding(folder) as is_locked:
                if is_locked:
                    shutil.rmtree(folder / _FILES)
