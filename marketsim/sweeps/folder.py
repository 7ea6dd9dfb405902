"""A sweep's folder: a run folder for each case under `cases/`, and the tables over all."""

import json
import shutil
from pathlib import Path
from typing import Any

import polars as pl

from marketsim.outputs.run_folder import staged
from marketsim.results import open_run
from marketsim.sweeps.results import refuse_newer_sweep
from price_data.errors import InputError
from price_data.whole_files import as_csv, as_parquet, write_whole

INFO = "sweep.json"
_MARK = "about-these-cases.txt"
"""Tells the folder of a sweep, also of one that was killed before its end."""
_ABOUT = "Each folder is a run. ../cases.csv says which case it is.\n"


class SweepFolder:
    def __init__(self, path: Path) -> None:
        """Only a new or empty folder, or that of an earlier sweep, may be written to."""
        self.path = path
        refuse_newer_sweep(path)
        try:
            if path.exists() and not path.is_dir():
                raise InputError(f"{path}: this is a file. Give a folder for the sweep.")
            is_sweep = (path / "cases" / _MARK).exists()
            if path.exists() and any(path.iterdir()) and not is_sweep:
                raise InputError(
                    f"{path}: this folder holds files and is not a sweep's, so it is left alone. "
                    "Give a new or empty folder."
                )
            (path / "cases").mkdir(parents=True, exist_ok=True)
            (path / "cases" / _MARK).write_text(_ABOUT)
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}).") from None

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
        shutil.rmtree(self.case(fingerprint), ignore_errors=True)  # what is there is damaged
        with staged(self.case(fingerprint)) as folder:
            for name, content in files.items():
                (folder / Path(name).name).write_bytes(content)

    def store_tables(self, tables: dict[str, pl.DataFrame], info: dict[str, Any]) -> None:
        for name, table in tables.items():
            write_whole(self.path / f"{name}.parquet", as_parquet(table))
            write_whole(self.path / f"{name}.csv", as_csv(table))
        write_whole(self.path / INFO, json.dumps(info, indent=2) + "\n")
