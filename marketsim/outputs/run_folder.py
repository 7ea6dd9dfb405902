"""Put a run folder in place whole, or not at all."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from marketsim.outputs.claims import NEW, OLD, claimed, recover
from marketsim.schemas.system import SYSTEM_SCHEMAS
from marketsim.schemas.trading import SCHEMAS
from price_data.errors import InputError
from price_data.format_version import check_format
from price_data.whole_files import cannot_write

_PAGES = ("run.json", "report.html", "summary.csv")
_TRADING_FILES = frozenset([*_PAGES, *(f"{name}.parquet" for name in SCHEMAS)])
_SYSTEM_FILES = frozenset([*_PAGES, *(f"{name}.parquet" for name in SYSTEM_SCHEMAS)])
RUN_FILES = _TRADING_FILES | _SYSTEM_FILES


def check_target(out: Path) -> None:
    """Only a new or empty folder, or an earlier run, may be written to, by one run at a time."""
    try:
        recover(Path(os.path.realpath(out)), out)
        _check_content(out)
    except OSError as error:
        raise cannot_write(out, error) from None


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
    if Path.cwd().is_relative_to(out.resolve()) or os.path.ismount(out.resolve()):
        raise InputError(
            f"{out}: a run replaces its folder whole, which cannot be done to the current "
            f"folder or a mount point. Give a folder inside it, such as {out / 'run'}."
        )


def check_inputs_survive(out: Path, inputs: Iterable[Path]) -> None:
    for path in inputs:
        if path.resolve().parent == out.resolve() and path.resolve().name in RUN_FILES:
            raise InputError(
                f"{path}: this input would be replaced by the run's own file of that name. "
                "Move it, or give another folder for the run."
            )


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """A folder to fill, which takes the place of `out` if the block ends without an error."""
    target = Path(os.path.realpath(out))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with claimed(target, out) as own:
            _check_content(out)
            (new := own / NEW).mkdir()
            yield new
            _check_content(out)
            if target.exists():
                _keep_users_files(target, new)
                shutil.copymode(target, new)
                target.rename(own / OLD)
            new.rename(target)
    except OSError as error:
        raise cannot_write(out, error) from None


def _run_files(folder: Path) -> frozenset[str]:
    """The names that the run in a folder has written. Empty if it holds no run."""
    try:
        info = json.loads((folder / "run.json").read_bytes())
    except (OSError, ValueError, RecursionError):
        return frozenset()
    if not (isinstance(info, dict) and {"format_version", "scenario"} <= info.keys()):
        return frozenset()
    check_format(folder / "run.json", "run", info["format_version"])
    return _SYSTEM_FILES if "system" in info else _TRADING_FILES


def _keep_users_files(old: Path, new: Path) -> None:
    replaced = _run_files(old)
    for entry in old.iterdir():
        if entry.name in replaced:
            continue
        if (new / entry.name).exists():
            raise InputError(
                f"{entry}: the run has a file of this name too. Move it, or rename it."
            )
        if entry.is_dir() and not entry.is_symlink():
            shutil.copytree(entry, new / entry.name, symlinks=True)
        else:
            shutil.copy2(entry, new / entry.name, follow_symlinks=False)
