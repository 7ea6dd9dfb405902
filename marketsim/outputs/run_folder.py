"""Put a run folder in place whole, or not at all."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from marketsim.outputs.claims import NEW, claimed, recover, swap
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
    if os.path.ismount(out.resolve()):
        raise InputError(
            f"{out}: a run is written beside its folder and then moved in, which cannot be done "
            f"at a mount point. Give a folder inside it, such as {out / 'run'}."
        )


def check_inputs_survive(out: Path, inputs: Iterable[Path]) -> None:
    for path in inputs:
        if path.resolve().parent == out.resolve() and path.resolve().name in RUN_FILES:
            raise InputError(
                f"{path}: this input would be replaced by the run's own file of that name. "
                "Move it, or give another folder for the run."
            )


@contextmanager
def staged(out: Path, *, is_damaged_run: bool = False) -> Iterator[Path]:
    """A folder to fill, whose files replace the run in `out` if the block ends without an error.

    With `is_damaged_run`, `out` counts as a run even if its `run.json` cannot be read.
    """
    target = Path(os.path.realpath(out))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with claimed(target, out) as own:
            if not is_damaged_run:
                _check_content(out)
            (new := own / NEW).mkdir()
            yield new
            if not is_damaged_run:
                _check_content(out)
            of_run = RUN_FILES if is_damaged_run else _run_files(target)
            swap(own, target, _to_replace(target, new, of_run))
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


def _to_replace(old: Path, new: Path, of_run: frozenset[str]) -> set[str]:
    """The names of the earlier run's files. The user's own must not be in the new run's way."""
    present = {entry.name for entry in old.glob("*")}
    for name in sorted(present - of_run):
        if (new / name).exists():
            raise InputError(
                f"{old / name}: the run has a file of this name too. Move it, or rename it."
            )
    return present & of_run
