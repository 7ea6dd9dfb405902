"""A sweep's folder: a run folder for each case under `cases/`, and the tables over all."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from marketsim.outputs.claims import claimed, recover, recover_all_in
from marketsim.outputs.run_folder import staged
from marketsim.results import open_run
from marketsim.sweeps.results import refuse_newer_sweep
from price_data.errors import InputError
from price_data.whole_files import as_csv, as_parquet, cannot_write, write_all, writer_of

INFO = "sweep.json"
_MARK = "about-these-cases.txt"
"""Tells the folder of a sweep, also of one that was killed before its end."""
_ABOUT = "Each folder is a run. ../cases.csv says which case it is.\n"


@contextmanager
def sweep_folder(path: Path) -> Iterator["SweepFolder"]:
    """Only a new or empty folder, or that of an earlier sweep, and for one sweep at a time."""
    refuse_newer_sweep(path)
    cases = path / "cases"
    with ExitStack() as stack:
        try:
            recover(Path(os.path.realpath(path)), path)
            if path.exists() and not path.is_dir():
                raise InputError(f"{path}: this is a file. Give a folder for the sweep.")
            if not (cases / _MARK).exists():
                _begin(path)
            # Claimed from within, since the folder above may not be writable.
            stack.enter_context(claimed(cases, path))
            recover_all_in(cases)
        except OSError as error:
            raise cannot_write(path, error) from None
        yield SweepFolder(path)


def _begin(path: Path) -> None:
    # An empty `cases` is that of a sweep that was stopped right here.
    if any(each != path / "cases" or each.is_file() for each in islice(path.rglob("*"), 2)):
        raise InputError(
            f"{path}: this folder holds files and is not a sweep's, so it is left alone. "
            "Give a new or empty folder."
        )
    (path / "cases").mkdir(parents=True, exist_ok=True)
    (path / "cases" / _MARK).write_text(_ABOUT)


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def case(self, fingerprint: str) -> Path:
        return self.path / "cases" / fingerprint

    def has_case(self, fingerprint: str) -> bool:
        try:
            open_run(self.case(fingerprint))
        except InputError:
            return False
        return True

    def store_case(self, fingerprint: str, files: dict[str, bytes]) -> None:
        if self.has_case(fingerprint):
            return
        with staged(self.case(fingerprint), is_damaged_run=True) as folder:
            for name, content in files.items():
                (folder / Path(name).name).write_bytes(content)

    def store_tables(self, tables: dict[str, pl.DataFrame], info: dict[str, Any]) -> None:
        files = {}
        for name, table in tables.items():
            files[self.path / f"{name}.parquet"] = writer_of(as_parquet(table))
            files[self.path / f"{name}.csv"] = writer_of(as_csv(table))
        write_all(files | {self.path / INFO: writer_of(json.dumps(info, indent=2) + "\n")})
