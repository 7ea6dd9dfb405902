"""Keep a folder to one writer, and clear up after one that was killed."""

import glob
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from price_data.errors import InputError
from price_data.work_folders import holding

NEW, OLD = "new", "old"
"""In a writer's own folder: what will take the target's place, and what had it."""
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
    """Whether a writer has moved it aside."""
    shared = _beside(target)
    return any(shared.parent.glob(f"{glob.escape(shared.name)}/*/{OLD}"))


def _beside(target: Path) -> Path:
    return target.parent / f".{target.name}{_SUFFIX}"


def _wind_up(own: Path, target: Path) -> None:
    _restore(own, target)
    shutil.rmtree(own, ignore_errors=True)


def _restore(own: Path, target: Path) -> None:
    """Both are there only between the two renames that swap them."""
    if not ((own / OLD).exists() and (own / NEW).exists()):
        return
    if target.is_dir() and not any(target.iterdir()):
        target.rmdir()
    aside = target.with_name(f"{target.name}.earlier-{own.name}")
    (own / OLD).rename(aside if target.exists() else target)
