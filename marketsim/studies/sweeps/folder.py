"""A sweep's folder: a run folder for each case under `cases/`, and the tables over all.

MERGED: Open a sweep's folder.
"""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import BaseModel

from marketsim.runs.folder import claimed, recover, recover_all_in, staged
from marketsim.runs.notebook import ShownInNotebook
from marketsim.runs.reading import Versions, check_keys, read_json
from marketsim.runs.results import Results, open_run
from price_data.errors import InputError, NewerFormatError, suggest
from price_data.files.format_version import check_format
from price_data.files.reading import read_bytes
from price_data.files.writing import as_csv, as_parquet, cannot_write, write_all, writer_of

_AGAIN = "Run the sweep again: it keeps its finished cases."


class _Info(BaseModel):
    """What readers of `sweep.json` rely on."""

    title: str | None
    varied: list[str]
    kept_cases: int
    versions: Versions


class Sweep(ShownInNotebook):
    """The tables of a sweep as Polars frames. Get one from `marketsim.sweep` or `load_sweep`."""

    def __init__(self, folder: Path) -> None:
        self.folder: Path = folder.absolute()
        self.info: dict[str, Any] = _read_info(folder)
        """The content of `sweep.json`."""
        self.summary: pl.DataFrame = _read_table(folder / "sweep.parquet")
        self.bill: pl.DataFrame = _read_table(folder / "bill.parquet")
        self.cases: pl.DataFrame = _read_cases(folder / "cases.parquet")
        self.break_even: pl.DataFrame = _read_table(folder / "break_even.parquet")
        self.ranking: pl.DataFrame = _read_table(folder / "ranking.parquet")

    @property
    def failures(self) -> dict[str, str]:
        """Why each case failed that did."""
        return dict(self.cases.drop_nulls("error").select("case", "error").rows())

    def load(self, case: str) -> Results:
        """The run of one case."""
        folders = dict(self.cases.select("case", "folder").rows())
        if case not in folders:
            raise InputError(f'{self.folder}: there is no case "{case}". {suggest(case, folders)}')
        if folders[case] is None:
            raise InputError(f'{self.folder}: the case "{case}" failed. {self.failures[case]}')
        return open_run(self.folder / folders[case])

    def __repr__(self) -> str:
        return f"Sweep({str(self.folder)!r})"


def damage_in(sweep: Sweep) -> Iterator[str]:
    """Each table is stored twice, so damage to either shows."""
    columns = ["case", *sweep.info["varied"], "folder"]
    if sweep.cases.columns[: len(columns)] != columns:
        yield f"sweep.json and cases.parquet differ in what was varied. {_AGAIN}"
    for name in ("sweep", "bill", "cases", "break_even", "ranking"):
        table, twin = _read_table(sweep.folder / f"{name}.parquet"), sweep.folder / f"{name}.csv"
        try:
            is_same = as_csv(table).encode() == read_bytes(twin)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            is_same = False
        if not is_same:
            yield f"{name}.parquet differs from {name}.csv. {_AGAIN}"


def is_sweep(folder: Path) -> bool:
    return os.path.isfile(folder / "sweep.json")  # noqa: PTH113 (never raises)


def is_of_systems(sweep: Sweep) -> bool:
    return "system_cost_eur" in sweep.summary.columns


def refuse_newer_sweep(folder: Path) -> None:
    """A folder with a damaged `sweep.json`, or none, can be swept into."""
    try:
        _read_info(folder)
    except NewerFormatError:
        raise
    except InputError:
        pass


def _read_info(folder: Path) -> dict[str, Any]:
    path = folder / "sweep.json"
    if not is_sweep(folder):
        raise InputError(f"{folder}: this is not a finished sweep, since it has no sweep.json.")
    info = read_json(path)
    if not isinstance(info, dict) or type(info.get("format_version")) is not int:
        raise InputError(f"{path}: the file is damaged.")
    check_format(path, "sweep", info["format_version"])
    check_keys(path, info, _Info)
    return info


def _read_cases(path: Path) -> pl.DataFrame:
    cases = _read_table(path)
    has_texts = all(cases.schema.get(name) == pl.String for name in ("case", "folder", "error"))
    is_told = pl.col("case").is_not_null() & pl.coalesce("folder", "error").is_not_null()
    if not (has_texts and cases.select(is_told.all()).item()):
        raise InputError(f"{path}: the file is damaged. {_AGAIN}")
    return cases


def _read_table(path: Path) -> pl.DataFrame:
    try:
        return pl.read_parquet(read_bytes(path))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{path}: the file is damaged or cut short.") from None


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
