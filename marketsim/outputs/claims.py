"""Keep a folder to one writer, swap a run's files in it, and undo a swap that was cut short."""

import glob
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from price_data.errors import InputError
from price_data.work_folders import holding

NEW = "new"
"""In a writer's own folder, this holds the files that will move into the target."""
_OLD, _MOVED = "old", "moved"
"""Beside it are the files that have made way, and an empty file for each that is moving in."""
_INFO = "run.json"
"""It leaves first and arrives last, so that a folder with files of two runs is never read."""
_SUFFIX = ".unfinished"


@contextmanager
def claimed(target: Path, shown: Path) -> Iterator[Path]:
    """A folder of this writer's own, beside `target`. `shown` names it in messages."""
    shared = _beside(target)
    with ExitStack() as stack:
        try:
            is_locked = stack.enter_context(holding(shared))
        except BlockingIOError:
            raise InputError(
                f"{shown}: another run or sweep is writing to this folder. Wait for it to end, "
                "or give another folder."
            ) from None
        # Without locks, nothing tells a killed writer from one that is at work.
        for left in list(shared.iterdir()):
            if left.is_dir() and is_locked:
                _wind_up(left, target)
            elif left.is_dir():
                _restore(left, target)
        own = Path(tempfile.mkdtemp(dir=shared))
        stack.callback(_wind_up, own, target)
        yield own


def swap(own: Path, target: Path, replaced: Collection[str]) -> None:
    """Move the `replaced` files out of `target`, and the writer's new files in.

    All else in the folder stays untouched, since it may be open, read-only or another user's.
    If this is cut short, it is undone when the claim ends, or else by the next claim.
    """
    if not target.exists():
        (own / NEW).rename(target)
        return
    (own / _OLD).mkdir()
    (own / _MOVED).mkdir()
    for name in sorted(replaced, key=lambda name: name != _INFO):
        (target / name).rename(own / _OLD / name)
    for file in _info_last(own / NEW):
        (own / _MOVED / file.name).touch()
        file.rename(target / file.name)


def recover(target: Path, shown: Path) -> None:
    """Refuse a folder that is being written, and put right one whose writer was killed."""
    if _beside(target).exists():
        with claimed(target, shown):
            pass


def recover_all_in(folder: Path) -> None:
    for shared in list(folder.glob(f".*{_SUFFIX}")):
        target = folder / shared.name[1:].removesuffix(_SUFFIX)
        recover(target, target)


def is_half_swapped(target: Path) -> bool:
    """Whether a writer has moved its run aside."""
    shared = _beside(target)
    return any(shared.parent.glob(f"{glob.escape(shared.name)}/*/{_OLD}/{_INFO}"))


def _beside(target: Path) -> Path:
    return target.parent / f".{target.name}{_SUFFIX}"


def _wind_up(own: Path, target: Path) -> None:
    _restore(own, target)
    shutil.rmtree(own, ignore_errors=True)


def _restore(own: Path, target: Path) -> None:
    """Undo an unfinished swap. This may itself be cut short at any point, and be done again."""
    if not (own / NEW / _INFO).exists():
        return
    if (target / _INFO).exists():
        # Either nothing has moved yet, or someone has put another run there since.
        if (own / _OLD / _INFO).exists():
            (own / _OLD).rename(target.with_name(f"{target.name}.earlier-{own.name}"))
        return
    for mark in list((own / _MOVED).glob("*")):
        if not (own / NEW / mark.name).exists():
            (target / mark.name).unlink(missing_ok=True)
        mark.unlink()
    for file in _info_last(own / _OLD):
        target.mkdir(exist_ok=True)
        file.rename(target / file.name)


def _info_last(folder: Path) -> list[Path]:
    return sorted(folder.glob("*"), key=lambda file: file.name == _INFO)
