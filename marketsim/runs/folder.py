"""Put a run folder in place whole, or not at all.

A run is written into a work folder beside its target, which one writer claims at a time. Its files
then replace those of the earlier run one by one. A swap that was cut short is undone.
"""

import glob
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from marketsim.runs.schemas import OPTIONAL_SCHEMAS, SCHEMAS, SYSTEM_SCHEMAS
from price_data.errors import InputError
from price_data.files.format_version import check_format
from price_data.files.locks import holding
from price_data.files.writing import cannot_write

_NEW = "new"
"""In a writer's own folder, this holds the files that will move into the target."""
_OLD, _MOVED = "old", "moved"
"""These hold the earlier run's files, and an empty marker for each new file that has moved."""
_INFO = "run.json"
"""This file leaves first and arrives last, so a mix of two runs is never read."""
_SUFFIX = ".unfinished"


_OTHER_FILES = ("run.json", "report.html", "summary.csv")
_TRADING_FILES = frozenset([*_OTHER_FILES, *(f"{name}.parquet" for name in SCHEMAS)])
_SYSTEM_FILES = frozenset([*_OTHER_FILES, *(f"{name}.parquet" for name in SYSTEM_SCHEMAS)])
_RUN_FILES = _TRADING_FILES | _SYSTEM_FILES | {f"{name}.parquet" for name in OPTIONAL_SCHEMAS}


def check_target(out: Path) -> None:
    """Refuse `out` unless it is new, empty or an earlier run, and nobody is writing to it."""
    try:
        recover(Path(os.path.realpath(out)), out)
        _check_content(out)
    except OSError as error:
        raise cannot_write(out, error) from None


def check_inputs_survive(out: Path, inputs: Iterable[Path]) -> None:
    """Refuse a run that would replace one of its own input files."""
    for path in inputs:
        if path.resolve().parent == out.resolve() and path.resolve().name in _RUN_FILES:
            raise InputError(
                f"{path}: this input would be replaced by the run's own file of that name. "
                "Move it, or give another folder for the run."
            )


@contextmanager
def staged(out: Path, *, is_damaged_run: bool = False) -> Iterator[Path]:
    """Give a folder to fill, whose files replace the run in `out` unless the block raises.

    With `is_damaged_run`, `out` counts as a run even if its `run.json` cannot be read.
    """
    target = Path(os.path.realpath(out))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with claimed(target, out) as own:
            if not is_damaged_run:
                _check_content(out)
            (new := own / _NEW).mkdir()
            yield new
            if not is_damaged_run:
                _check_content(out)
            of_run = _RUN_FILES if is_damaged_run else _run_files(target)
            _swap(own, target, _to_replace(target, new, of_run))
    except OSError as error:
        raise cannot_write(out, error) from None


@contextmanager
def claimed(target: Path, shown: Path) -> Iterator[Path]:
    """Claim `target` for one writer, and give that writer a work folder beside it.

    `shown` is the path that messages name. What a killed writer left behind is first undone.
    """
    shared = _work_folder(target)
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
                _clean_up(left, target)
            elif left.is_dir():
                _restore(left, target)
        own = Path(tempfile.mkdtemp(dir=shared))
        stack.callback(_clean_up, own, target)
        yield own


def recover(target: Path, shown: Path) -> None:
    """Refuse a folder that is being written, and restore one whose writer was killed."""
    if _work_folder(target).exists():
        with claimed(target, shown):
            pass


def recover_all_in(folder: Path) -> None:
    """Restore each run in a folder whose writer was killed."""
    for shared in list(folder.glob(f".*{_SUFFIX}")):
        target = folder / shared.name[1:].removesuffix(_SUFFIX)
        recover(target, target)


def is_half_swapped(target: Path) -> bool:
    """Return whether a writer has moved the folder's run aside, and has not yet replaced it."""
    shared = _work_folder(target)
    return any(shared.parent.glob(f"{glob.escape(shared.name)}/*/{_OLD}/{_INFO}"))


def _swap(own: Path, target: Path, replaced: Collection[str]) -> None:
    """Move the `replaced` files out of `target`, and the writer's new files in.

    All else in the folder stays untouched, since it may be open, read-only or another user's.
    If this is cut short, it is undone when the claim ends, or else by the next claim.
    """
    if not target.exists():
        (own / _NEW).rename(target)
        return
    (own / _OLD).mkdir()
    (own / _MOVED).mkdir()
    for name in sorted(replaced, key=lambda name: name != _INFO):
        (target / name).rename(own / _OLD / name)
    for file in _info_last(own / _NEW):
        (own / _MOVED / file.name).touch()
        file.rename(target / file.name)


def _work_folder(target: Path) -> Path:
    return target.parent / f".{target.name}{_SUFFIX}"


def _clean_up(own: Path, target: Path) -> None:
    _restore(own, target)
    shutil.rmtree(own, ignore_errors=True)


def _restore(own: Path, target: Path) -> None:
    """Undo an unfinished swap. This may itself be cut short at any point, and be done again."""
    if not (own / _NEW / _INFO).exists():
        return
    if (target / _INFO).exists():
        # Either nothing has moved yet, or someone has put another run there since.
        if (own / _OLD / _INFO).exists():
            (own / _OLD).rename(target.with_name(f"{target.name}.earlier-{own.name}"))
        return
    for mark in list((own / _MOVED).glob("*")):
        if not (own / _NEW / mark.name).exists():
            (target / mark.name).unlink(missing_ok=True)
        mark.unlink()
    for file in _info_last(own / _OLD):
        target.mkdir(exist_ok=True)
        file.rename(target / file.name)


def _info_last(folder: Path) -> list[Path]:
    return sorted(folder.glob("*"), key=lambda file: file.name == _INFO)


def _check_content(out: Path) -> None:
    if not out.exists():
        return
    if not out.is_dir():
        raise InputError(f"{out}: this is a file. Give a folder for the run.")
    if any(out.iterdir()) and not _run_files(out):
        raise InputError(
            f"{out}: this folder holds files and is not a run folder, so it is left alone. "
            "Give a new or empty folder."
        )
    if os.path.ismount(out.resolve()):
        raise InputError(
            f"{out}: a run is written beside its folder and then moved in, which cannot be done "
            f"at a mount point. Give a folder inside it, such as {out / 'run'}."
        )


def _run_files(folder: Path) -> frozenset[str]:
    """Return the file names of the run in a folder, or none if it holds no run."""
    try:
        info = json.loads((folder / "run.json").read_bytes())
    except (OSError, ValueError, RecursionError):
        return frozenset()
    if not (isinstance(info, dict) and {"format_version", "scenario"} <= info.keys()):
        return frozenset()
    check_format(folder / "run.json", "run", info["format_version"])
    listed = info.get("optional_tables")
    optional = {
        f"{it}.parquet" for it in OPTIONAL_SCHEMAS if isinstance(listed, list) and it in listed
    }
    return _SYSTEM_FILES if "system" in info else _TRADING_FILES | optional


def _to_replace(old: Path, new: Path, of_run: frozenset[str]) -> set[str]:
    """Return the earlier run's files, and refuse a user's file that has a new file's name."""
    present = {entry.name for entry in old.glob("*")}
    for name in sorted(present - of_run):
        if (new / name).exists():
            raise InputError(
                f"{old / name}: the run has a file of this name too. Move it, or rename it."
            )
    return present & of_run
