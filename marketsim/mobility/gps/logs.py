"""Read GPS logs as a fleet, in two passes whose memory does not grow with the logs.

The first pass sorts the fixes of all files by car and time. The second finds their stays.
"""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import groupby, pairwise
from operator import itemgetter
from pathlib import Path

import numpy as np
import polars as pl

from marketsim.mobility.diary import FleetDiaries, sorted_by_name
from marketsim.mobility.gps.car import (
    Columns,
    LoggedCar,
    join_pieces,
    logged_car,
    quality_notes,
    quality_table,
    trip_table,
)
from marketsim.mobility.gps.cleaning import (
    ROLLOVER_MS,
    are_far_off,
    on_track,
    rolled_over,
    thinned,
    unfrozen,
    without_duplicates,
)
from marketsim.mobility.gps.fixes import (
    HAS_POSITION,
    IS_VALID,
    LogClock,
    NotLocalTimeError,
    gpx_fixes,
    table_fixes,
)
from marketsim.mobility.gps.geometry import COS_LAT, noise_tolerance
from marketsim.mobility.gps.places import declared_places
from marketsim.mobility.gps.stays import find_stays
from marketsim.mobility.options import Options, car_name
from price_data.errors import InputError, listed
from price_data.files.locks import temporary_folder
from price_data.tables.file import TableFile

PART_ROWS = 1_500_000
_KEY = pl.col("key")
_DAY_BITS = 17
Log = TableFile | Path
"""A log is a table, or the path of a GPX file."""
_MOST_OFF_TRACK = 0.3
_MONTH_MS = 30 * 86_400_000
_MENDED = {
    "early": "Some fixes are dated 1,024 weeks early, as by a receiver that has lost count of the "
    "weeks, and are moved to their true dates",
    "far": "Fixes that stand still over 1,000 km from where the car drives are left out",
    "frozen": "At times the position is frozen while the odometer runs. Those trips go by the "
    "odometer, and their places are made up",
}
_CAR = pl.col("car")


def read_logs(logs: Sequence[Log], options: Options) -> FleetDiaries:
    """Return the logged cars' diaries, with tables of their trips and of the logs' quality."""
    try:
        return _LogReader(options, unmarked_is_utc=False).read(logs)
    except NotLocalTimeError:
        return _LogReader(options, unmarked_is_utc=True).read(logs)


class _FixStore:
    """Sorts fixes by car and time. What exceeds one part waits in Parquet files in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._waiting: list[pl.DataFrame] = []
        self._rows = 0
        self._files: list[tuple[Path, int, int]] = []
        self._counts: list[pl.DataFrame] = []

    def add(self, fixes: pl.DataFrame) -> None:
        self._waiting.append(fixes)
        self._rows += fixes.height
        if self._rows >= PART_ROWS // 2:
            self._spill()

    def parts(self) -> Iterator[pl.DataFrame]:
        """Yield the fixes in order, in parts that hold whole days of their cars."""
        if not self._files:
            if self._rows:
                yield _in_order(pl.concat(self._waiting, how="diagonal"))
            return
        if self._rows:
            self._spill()
        counts = pl.concat(self._counts).group_by("key").agg(pl.col("len").cast(pl.Int64).sum())
        ranges = (
            counts.sort("key")
            .group_by(part=pl.col("len").cum_sum() // PART_ROWS, maintain_order=True)
            .agg(first=_KEY.first(), last=_KEY.last())
        )
        for _, first, last in ranges.iter_rows():
            pieces = [
                pl.scan_parquet(path, glob=False).filter(_KEY.is_between(first, last)).drop("key")
                for path, lowest, highest in self._files
                if lowest <= last and highest >= first
            ]
            yield _in_order(pl.concat(pieces, how="diagonal").collect())

    def _spill(self) -> None:
        key = pl.col("car").cast(pl.Int64) * (1 << _DAY_BITS) + pl.col("ms") // 86_400_000
        fixes = pl.concat(self._waiting, how="diagonal").with_columns(key=key)
        self._waiting, self._rows = [], 0
        if not fixes["key"].is_sorted():
            fixes = fixes.sort("key", maintain_order=True)
        path = self._folder / f"{len(self._files)}.parquet"
        try:
            fixes.write_parquet(path, compression="lz4", row_group_size=32_768)
        except (OSError, pl.exceptions.PolarsError):
            raise InputError(
                f"{tempfile.gettempdir()}: there is no room here to sort the logs, at about 20 "
                "bytes a fix. Free some, or set TMPDIR to another folder."
            ) from None
        self._files.append((path, fixes["key"][0], fixes["key"][-1]))
        self._counts.append(fixes["key"].rle().struct.rename_fields(["len", "key"]).struct.unnest())


class _LogReader:
    def __init__(self, options: Options, unmarked_is_utc: bool) -> None:
        self.options, self.clock = options, LogClock(options, unmarked_is_utc)
        self.declared = declared_places(options)
        self.numbers: dict[str, int] = {}
        self.counts: defaultdict[str, Counter[int]] = defaultdict(Counter)
        """The number of each car's fixes after each stage of cleaning."""
        self.named_by_file: defaultdict[str, list[Path]] = defaultdict(list)
        self.notes: list[str] = []
        self.sensors: set[str] = set()
        """The sensors that have any reading."""
        self.extents: list[pl.DataFrame] = []
        """The first and last time of each car in each month."""
        self.early: pl.DataFrame | None = None
        """What `rolled_over` has found in an earlier pass."""
        self.mended: defaultdict[str, set[int]] = defaultdict(set)
        """For each kind in `_MENDED`, the numbers of its cars."""

    def read(self, logs: Sequence[Log]) -> FleetDiaries:
        with temporary_folder() as folder:
            store = _FixStore(folder)
            faults = [fault for log in logs if (fault := self._load(log, store))]
            if len(faults) == len(logs):
                raise InputError("{}: {}".format(*faults[0]))
            if self.early is None and (early := rolled_over(pl.concat(self.extents))).height:
                again = _LogReader(self.options, self.clock.unmarked_is_utc)
                again.early, again.mended["early"] = early, set(early["car"])
                return again.read(logs)
            if faults:
                files = listed([path.name for path, _ in faults])
                self.notes.append(f"Files left out, without a usable fix: {files}.")
            pieces = (piece for part in self._cleaned(store) for piece in self._stays(part))
            cars = {}
            for name, group in groupby(pieces, key=itemgetter(0)):
                stays = reduce(join_pieces, (piece for _, piece in group))
                cars[name] = logged_car(name, stays, self.declared, self.options)
        return self._fleet(cars)

    def _load(self, log: Log, store: _FixStore) -> tuple[Path, str] | None:
        """Add a log's valid fixes to the store. If it has none, return its path and the cause."""
        if isinstance(log, Path):
            path, batches = log, gpx_fixes(log, self.options)
        else:
            path, batches = log.path, table_fixes(log, self.options, self.clock)
        has_position = has_fix = False
        for batch in batches:
            fixes = self._numbered(batch, path)
            self._count("read", fixes)
            valid = fixes.filter(IS_VALID).with_columns(pl.col("lat", "lon").cast(pl.Float32))
            self._count("valid", valid)
            ms = pl.col("ms")
            if self.early is None:
                by_month = valid.group_by("car", ms // _MONTH_MS)
                self.extents.append(by_month.agg(first=ms.min(), last=ms.max()).drop("ms"))
            else:
                is_early = ms.is_between("first", "last").fill_null(False).cast(pl.Int64)
                valid = valid.join(self.early, "car", "left", maintain_order="left")
                valid = valid.with_columns(ms + is_early * ROLLOVER_MS).drop("first", "last")
            store.add(valid)
            has_fix |= valid.height > 0
            has_position = has_position or has_fix or fixes.select(HAS_POSITION.any()).item()
            self.sensors |= {column.name for column in valid if column.null_count() < len(column)}
        if has_fix:
            return None
        if has_position:
            return path, "no fix has a time like 2019-01-31T23:00:00Z or 1548975600."
        return path, "no fix has a position in degrees, like 48.137 and 11.575."

    def _numbered(self, fixes: pl.DataFrame, path: Path) -> pl.DataFrame:
        if "vehicle" not in fixes.columns:
            name = car_name(path, self.options.cars_by)
            if path not in self.named_by_file[name]:
                self.named_by_file[name].append(path)
            return fixes.with_columns(car=pl.lit(self._number(name), pl.UInt32))
        cells = fixes["vehicle"]
        runs = cells.rle().struct.unnest()
        written = runs["value"].unique(maintain_order=True).drop_nulls()
        names = [" ".join(name.split()) for name in written.cast(pl.String)]
        if not any(names):
            return self._numbered(fixes.drop("vehicle"), path)
        numbers = pl.Series([self._number(it) if it else None for it in names], dtype=pl.UInt32)
        if cells.dtype in (pl.Categorical, pl.Enum):
            cells, written = cells.to_physical(), written.to_physical()
        cars = cells.replace_strict(written, numbers, default=None)
        fixes = fixes.drop("vehicle").with_columns(car=cars)
        if nameless := fixes["car"].null_count():
            self.notes.append(f"{path.name}: Rows with no vehicle are left out ({nameless:,}).")
        return fixes.drop_nulls("car")

    def _number(self, name: str) -> int:
        return self.numbers.setdefault(name, len(self.numbers))

    def _count(self, stage: str, fixes: pl.DataFrame) -> None:
        runs = fixes["car"].rle().struct.unnest()
        self.counts[stage].update(dict(runs.group_by("value").agg(pl.col("len").sum()).iter_rows()))

    def _cleaned(self, store: _FixStore) -> Iterator[pl.DataFrame]:
        """Yield cleaned fixes. A part's last car is held back, as the next may hold more of it.

        Only a car too large for one part is cut, at a fix that both of its pieces have.
        """
        waiting: list[pl.DataFrame] = []
        for part in store.parts():
            self._count("single", fixes := without_duplicates(part))
            fixes, is_frozen = unfrozen(fixes.with_columns(COS_LAT))
            is_far = are_far_off(fixes)
            for kind, rows in (("far", is_far), ("frozen", is_frozen)):
                self.mended[kind].update(fixes["car"].filter(rows).unique())
            self._count("near", fixes := fixes.filter(~is_far))
            self._count("on_track", fixes := on_track(fixes))
            if fixes.is_empty():
                continue
            fixes = thinned(fixes).with_columns(tolerance=noise_tolerance(fixes))
            done = fixes["car"].search_sorted(fixes["car"][-1])
            if done or (waiting and waiting[0]["car"][0] != fixes["car"][0]):
                yield pl.concat([*waiting, fixes[:done]], how="diagonal", rechunk=True)
                waiting = []
            elif sum(map(len, waiting)) > PART_ROWS // 2:
                yield pl.concat(waiting, how="diagonal", rechunk=True)
                waiting = [waiting[-1][-1]]
            waiting.append(fixes[done:])
        if waiting:
            yield pl.concat(waiting, how="diagonal", rechunk=True)

    def _stays(self, fixes: pl.DataFrame) -> Iterator[tuple[str, Columns]]:
        # No trip leads across a long silence, so what follows one is numbered as another car.
        is_silent = pl.col("ms").diff() > self.options.silence_seconds * 1000
        begins = fixes.select(((_CAR.shift() != _CAR) | is_silent).fill_null(True)).to_series()
        stays = find_stays(fixes.with_columns(car=begins.cum_sum() - 1))
        car = fixes["car"].filter(begins).gather(stays["car"]).to_numpy()
        columns = {column.name: column.to_numpy() for column in stays}
        names, firsts = list(self.numbers), np.unique(car, return_index=True)[1]
        for first, stop in pairwise([*firsts, len(car)]):
            yield names[car[first]], {name: column[first:stop] for name, column in columns.items()}

    def _fleet(self, cars: dict[str, LoggedCar]) -> FleetDiaries:
        counts = {
            name: {stage: count[number] for stage, count in self.counts.items()}
            for name, number in self.numbers.items()
        }
        mixed = [
            name
            for name, count in counts.items()
            if count["near"] - count["on_track"] > max(_MOST_OFF_TRACK * count["near"], 10)
        ]
        advice = (
            f"The log of {listed(mixed)} jumps to and fro, as if it held several cars. Name the "
            f"column that tells them apart ({self.options.column_example('vehicle')}), or set "
            f'{self.options.key("cars_by")} to "file" or "folder".'
        )
        names = sorted_by_name(cars.keys() - mixed)
        if not names:
            raise InputError(advice if mixed else "No fix of the logs lies on a track.")
        if mixed:
            self.notes.append(f"{advice} Until then, it is left out.")
        if lost := sorted_by_name(self.numbers.keys() - cars.keys() - {*mixed}):
            self.notes.append(f"Cars left out, without a usable fix: {listed(lost)}.")
        if unmatched := {spot.vehicle for spot in self.declared} - {None, *self.numbers}:
            unknown = listed(sorted_by_name(map(str, unmatched)))
            raise InputError(f"{self.options.places}: the logs have no vehicle {unknown}.")
        quality = quality_table([(cars[name].quality, counts[name]) for name in names])
        return FleetDiaries(
            [cars[name].diary for name in names],
            [*self.notes, *self._assumptions(quality), *quality_notes(quality, self.options)],
            quality,
            trip_table([cars[name] for name in names]),
        )

    def _assumptions(self, quality: pl.DataFrame) -> Iterator[str]:
        named = self.options.key
        for kind, text in _MENDED.items():
            if names := [name for name, at in self.numbers.items() if at in self.mended[kind]]:
                yield f"{text}: {listed(sorted_by_name(names))}."
        if self.clock.assumed:
            reason = ", since some do not exist in local time" if self.clock.unmarked_is_utc else ""
            yield (
                f"Time stamps without an offset are read as {listed(sorted(self.clock.assumed))}"
                f"{reason}. If that is wrong, set {named('timezone')}."
            )
        joined = [name for name, paths in self.named_by_file.items() if len(paths) > 1]
        if joined and self.options.cars_by == "name":
            yield (
                f"By their names, several files are of one car: {listed(joined)}. If that is "
                f'wrong, set {named("cars_by")} to "file" or "folder".'
            )
        by_file = quality.filter(pl.col("vehicle").is_in(list(self.named_by_file)))
        follows = pl.col("first_day") >= pl.col("last_day").shift()
        in_turn = by_file.sort("first_day", "last_day").select(follows.all()).item()
        if in_turn and len(by_file) > 2 and self.options.cars_by == "name":
            yield (
                "Each file counts as a car, but their days follow each other. If they are of one "
                f'car, set {named("cars_by")} to "folder".'
            )
        by_odometer = pl.col("distance_from").str.starts_with("odometer")
        by_position = quality.filter(~by_odometer)["vehicle"].to_list()
        if "odometer" in self.sensors and by_position:
            yield f"The odometer is missing or at odds with the positions: {listed(by_position)}."
        if "soc" in self.sensors and self.options.battery_kwh is None:
            yield (
                "The logs have a state of charge. To take consumption from it, set "
                f"{named('battery_kwh')} to the logged cars' capacity."
            )


def _in_order(fixes: pl.DataFrame) -> pl.DataFrame:
    clock = fixes["car"].cast(pl.Int64) * (1 << 43) + fixes["ms"]
    return fixes.rechunk() if clock.is_sorted() else fixes[clock.arg_sort()]
