"""Recognise from their content what kind of mobility files hold, and read them."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from marketsim.mobility import profile_file
from marketsim.mobility.diary import FleetDiaries, sorted_by_name
from marketsim.mobility.formats import charging_records, tools, trip_table
from marketsim.mobility.formats.events import sample_span
from marketsim.mobility.formats.profile_days import read_profile_days
from marketsim.mobility.gps import fixes
from marketsim.mobility.gps.logs import Log, read_logs
from marketsim.mobility.options import Options
from price_data.errors import InputError, NewerFormatError, listed
from price_data.files.format_version import FORMAT_VERSION_KEY, check_format_column
from price_data.tables.columns import Patterns, match
from price_data.tables.file import TableFile, open_unpacked
from price_data.tables.table import alike_notes

_LOGS = "GPS logs"
_Reader = Callable[[Sequence[TableFile], Options], FleetDiaries]
_TABLES: dict[str, tuple[Patterns, _Reader]] = {
    "SimBEV events": (tools.SIMBEV, tools.read_simbev),
    "emobpy time series": (tools.EMOBPY_SERIES, tools.read_emobpy),
    "emobpy profiles": (tools.EMOBPY_PROFILE, tools.read_emobpy),
    "venco.py activities with energy": (tools.VENCOPY_WITH_ENERGY, tools.read_vencopy),
    "venco.py activities": (tools.VENCOPY, tools.read_vencopy),
    "trips": ({}, trip_table.read_trips),
    "charging records": ({}, charging_records.read_records),
    "profiles": ({}, read_profile_days),
}
"""For each kind of table, the columns that identify another tool's, and its reader."""
_KINDS = (_LOGS, *_TABLES)
"""If a folder holds several kinds, the first is read, as the others tend to be made from it."""
_TOOLS = {kind: patterns for kind, (patterns, _) in _TABLES.items() if patterns}
_PATTERNS = (fixes.PATTERNS, trip_table.PATTERNS, charging_records.PATTERNS, profile_file.PATTERNS)
_SUFFIXES = r"(?i)\.(csv|tsv|txt|gpx|parquet|pq|xlsx?|gz|zip|jsonl?|plt|rec)"
_ACTIVITIES = "Give the table from its flexestimator or dataparser folder."
_SUMMARIES = {
    r"unique_id,0,1,.*": f"venco.py's diary has no weekdays, and loses short trips. {_ACTIVITIES}",
    r",(drain|charging_power|m.._battery_level|uncontrolled_charging)": (
        f"this is the mean of a fleet from venco.py, and holds no car. {_ACTIVITIES}"
    ),
    r",Demand_MWh,.*": (
        "emobpy's hourly export has no dates or places. Give each car's timeseries table as CSV."
    ),
}
"""The headings of other tools' tables that are too coarse, and the message for each."""


@dataclass(frozen=True)
class MobilitySource:
    kind: str
    files: Sequence[Log]
    skipped: Sequence[Path]
    """The files in the given folders that are of another kind, or of none."""

    @property
    def paths(self) -> list[Path]:
        return [file if isinstance(file, Path) else file.path for file in self.files]

    @property
    def is_plain_profile(self) -> bool:
        """Whether this is a single profile file without `timezone`: fixed times, and not habits."""
        file = self.files[0]
        if self.kind != "profiles" or len(self.files) > 1 or isinstance(file, Path):
            return False
        return "timezone" not in file.match(profile_file.PATTERNS)

    def read(self, options: Options) -> FleetDiaries:
        tables = [file for file in self.files if isinstance(file, TableFile)]
        if self.kind == _LOGS:
            fleet = read_logs(self.files, options)
        else:
            fleet = _TABLES[self.kind][1](tables, options)
        diaries = {diary.name: diary for diary in fleet.diaries}
        skipped = listed([path.name for path in self.skipped])
        notes = [f"Files that are not {self.kind} are left out: {skipped}."] if skipped else []
        for file in tables:
            notes += [f"{file.path.name}: {it}" if tables[1:] else it for it in file.notes]
        in_order = [diaries[name] for name in sorted_by_name(diaries)]
        return replace(fleet, diaries=in_order, notes=[*notes, *fleet.notes, *alike_notes(diaries)])


def find_source(
    paths: Sequence[Path], options: Options, only_logs: bool = False, ignored: Sequence[Path] = ()
) -> MobilitySource:
    """Recognise the mobility in these files and folders.

    A file that is named must be readable, but a folder may hold other files too. `ignored` are a
    command's own outputs, which an earlier call may have left in a folder.
    """
    found: dict[Path, tuple[str, Log]] = {}
    named: list[Path] = []
    faults: dict[Path, InputError] = {}
    for path in paths:
        if not os.path.isdir(path):  # noqa: PTH112 (never raises)
            named.append(path)
            found[path] = _recognise(path, options, only_logs)
            continue
        if not (members := files_in(path)):
            raise InputError(f"{path}: the folder holds no CSV, Excel, Parquet, JSON or GPX file.")
        for member in members:
            try:
                found[member] = _recognise(member, options, only_logs)
            except NewerFormatError:
                raise
            except InputError as error:
                faults[member] = error
    if not found:
        raise next(iter(faults.values()))
    kinds = {kind for kind, _ in found.values()}
    kind = found[named[0]][0] if named else min(kinds, key=_KINDS.index)
    for path in named:
        if found[path][0] != kind:
            raise InputError(
                f"{path}: this holds {found[path][0]}, but {named[0]} holds {kind}. "
                "Give files of one kind."
            )
    files = {path.resolve(): file for path, (other, file) in found.items() if other == kind}
    others = [path for path, (other, _) in found.items() if other != kind]
    outputs = {path.resolve() for path in ignored}
    skipped = [path for path in (*others, *faults) if path.resolve() not in outputs]
    return MobilitySource(kind, list(files.values()), skipped)


def files_in(folder: Path) -> list[Path]:
    """Return the files at any depth that may hold mobility, by name and without hidden ones."""
    paths = {
        str(path): path
        for path in folder.rglob("*")
        if re.fullmatch(_SUFFIXES, path.suffix)
        and not any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
        and path.is_file()
    }
    return [paths[name] for name in sorted_by_name(paths)]


def _recognise(path: Path, options: Options, only_logs: bool) -> tuple[str, Log]:
    with open_unpacked(path) as stream:
        head = stream.read(4096)
    if head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05":
        raise InputError(
            f"{path}: this is a pickle, which could run code and is never opened. Save its table "
            "as CSV. In emobpy, that is: profile.timeseries.to_csv(...)."
        )
    if fixes.is_gpx(head):
        return _LOGS, path
    file = TableFile(path, *_PATTERNS, *_TOOLS.values(), hints=options).forgiving()
    if head.startswith(b"Geolife trajectory") and len(file.headings) == len(fixes.GEOLIFE):
        file.headings = fixes.GEOLIFE
    if fixes.is_log(file.match(fixes.PATTERNS)) and (only_logs or _lacks_of_profile(file)):
        return _LOGS, file
    kind = _table_kind(file, options)
    if kind in (None, "profiles") and FORMAT_VERSION_KEY in file.headings:
        table = file.read({"version": file.headings.index(FORMAT_VERSION_KEY)})
        check_format_column(path, "profile file", table.frame["version"])
    for pattern, cause in _SUMMARIES.items():
        if kind is None and re.fullmatch(pattern.encode(), head.partition(b"\n")[0].strip()):
            raise InputError(f"{path}: {cause}")
    if kind is None:
        raise _unknown_table_error(file, only_logs)
    if only_logs:
        raise InputError(f"{path}: this holds {kind}, not GPS logs. A pool's mobility takes it.")
    return kind, file


def _lacks_of_profile(file: TableFile) -> list[str]:
    found = match(file.headings, profile_file.PATTERNS)
    return [name for name in profile_file.REQUIRED if name not in found]


def _table_kind(file: TableFile, options: Options) -> str | None:
    if not _lacks_of_profile(file):
        return "profiles"
    for kind, patterns in _TOOLS.items():
        if len(file.match(patterns)) == len(patterns):
            return kind
    trips = file.match(trip_table.PATTERNS)
    records = file.match(charging_records.record_patterns(file.headings))
    if not charging_records.is_records(records):
        return "trips" if trip_table.is_trips(trips) else None
    if not trip_table.is_trips(trips):
        return "charging records"
    if trips.get("departure") == records.get("departure", -1):
        # A trip's arrival follows its departure. In a charging record it comes first.
        arrives, departs = sample_span(file, records, options)
        is_trips = (arrives > departs).sum() > (arrives < departs).sum()
        return "trips" if is_trips else "charging records"
    drives = "distance" in trips or ("destination" in trips and "place" not in records)
    return "trips" if drives and "station" not in records else "charging records"


def _unknown_table_error(file: TableFile, only_logs: bool) -> InputError:
    log = file.match(fixes.PATTERNS)
    if only_logs or "lat" in log or "lon" in log:
        file.locate(fixes.PATTERNS, ("time", "lat", "lon") if "date" not in log else ("lat", "lon"))
    # Of trips and charging records, the kind with more columns is the likelier.
    found = max(map(file.match, _PATTERNS[1:3]), key=len)
    missing = [name for name in ("arrival", "departure") if name not in found]
    missing += [] if {"distance", "energy"} & found.keys() else ["NAME"]
    return file.refusal(
        f"there is no column {' or '.join(_lacks_of_profile(file))}, which a profile needs. Nor "
        "are these GPS logs (time, lat, lon), trips (departure, arrival, distance) or charging "
        "records (arrival, departure, energy).",
        *(missing if found else ["NAME"]),
    )
