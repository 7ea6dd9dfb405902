"""Open the files of a home or site: its measured series, and a site's charging records."""

from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import NoReturn
from zoneinfo import ZoneInfo

import polars as pl

from marketsim.inputs.files import InputFiles, SharedInputs
from marketsim.inputs.meters.meter import plain_name
from marketsim.inputs.meters.series_file import Kind, MeasuredSeries, read_series
from marketsim.inputs.meters.series_steps import whole_days
from marketsim.mobility.formats import charging_records
from marketsim.mobility.options import Options, parse_columns
from marketsim.scenario.kinds import FIRST_DAY, LAST_DAY
from marketsim.scenario.messages import Key
from marketsim.scenario.premises import FileKeys, HomeKeys, SeriesKeys, SiteKeys
from marketsim.scenario.reader import ScenarioSource
from marketsim.scenario.scenario import Scenario
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid
from price_data.calendar.zones import clock_or_exchange
from price_data.errors import InputError
from price_data.prices.formats.vocabulary import zone_code
from price_data.tables.file import TableFile
from price_data.tables.table import Table, without_bad_rows
from price_data.time_units import STEP_SECONDS, STEPS_PER_DAY

_NEAR_SECONDS = 3 * 3600
_SILENCE_DAYS = 7
_ROUNDING_KWP = 0.0501
"""The tolerance for an array's size, which a file may state to one decimal only."""


class PremisesFiles:
    """Reads the files of the home or site at one index of `scenario.fleets`."""

    def __init__(
        self,
        scenario: Scenario,
        index: int,
        clock: ZoneInfo,
        files: InputFiles,
        shared: SharedInputs,
    ) -> None:
        keys = scenario.fleets[index]
        assert isinstance(keys, HomeKeys)
        self.keys, self.clock, self.shared, self.files = keys, clock, shared, files
        self._key = scenario.fleet_key(index)

    @property
    def named(self) -> dict[Kind, SeriesKeys]:
        """The keys of each series that comes from a file and is used."""
        keys, pump = self.keys, self.keys.heat_pump
        by_kind: dict[Kind, SeriesKeys | None] = {
            "load": keys.load,
            "solar": keys.solar,
            "heat": pump.heat if pump else None,
            "temperature": pump.temperature if pump and pump.needs_temperature else None,
        }
        return {kind: series for kind, series in by_kind.items() if series}

    def series(self, kind: Kind) -> tuple[MeasuredSeries, Options]:
        """Return one of the `named` series, and the options with which it was read."""
        keys = self.named[kind]
        names = ("heat_pump", kind) if kind in ("heat", "temperature") else (kind,)
        path, options = self._open(names, keys)
        key = self.files.found[-1].sha256, path, kind, keys.add, keys.subtract, keys.unit, options
        series = self.shared.get(key, self.files, lambda: read_series(path, kind, keys, options))
        return self._of_stated_array(series, options), options

    def _of_stated_array(self, series: MeasuredSeries, options: Options) -> MeasuredSeries:
        """Scale a solar series to 1 kWp, if its file states a size and `solar.kwp` is unset."""
        if series.kwp is None or self.keys.solar is None:
            return series
        stated = f"an array of {series.kwp:g} kWp"
        if given := self.keys.solar.kwp:
            if abs(given - series.kwp) > _ROUNDING_KWP:
                raise InputError(
                    f"{series.path}: the file states {stated}, but {options.key('kwp')} is "
                    f"{given:g}. Leave that key out, and give your array's size as solar_kwp."
                )
            return series
        notes = series.notes
        if series.kwp != self.keys.solar_kwp:
            notes += (f"It states {stated}, and is scaled to solar_kwp = {self.keys.solar_kwp:g}.",)
        return replace(series, values=series.values / series.kwp, notes=notes)

    def sessions(self) -> tuple[Path, pl.DataFrame, list[str]]:
        """Return the path of a site's charging records, all their sessions, and notes."""
        assert isinstance(self.keys, SiteKeys) and self.keys.charging_records
        path, options = self._open(("charging_records",), self.keys.charging_records)
        key = self.files.found[-1].sha256, path, options
        return path, *self.shared.get(key, self.files, lambda: read_site_sessions(path, options))

    def refuse(self, key: str, cause: str) -> NoReturn:
        self.files.refuse((*self._key, key), cause)

    def _open(self, names: tuple[str, ...], keys: FileKeys) -> tuple[Path, Options]:
        key: Key = (*self._key, *names)
        path = self.files.find((*key, "file"), keys.file)
        options = Options(f"{key[0]}.{'.'.join(names)}.", keys.timezone, keys.date_order)
        columns = parse_columns(keys.columns, self.files.source.place((*key, "columns")))
        return path, replace(options, columns=columns, default_clock=self.clock)


def with_period_of_files(
    scenario: Scenario, source: ScenarioSource, shared: SharedInputs
) -> Scenario:
    """Default `start` and `end` to the days that all files cover, if no real prices set them."""
    has_prices = scenario.prices.file or scenario.prices.source or scenario.system
    if has_prices or (scenario.start and scenario.end):
        return scenario
    clock = clock_or_exchange(zone_code(scenario.prices.zone or "DE_LU"))
    series: dict[str, tuple[date, date]] = {}
    records: list[date] = []
    for index, keys in enumerate(scenario.fleets):
        if not isinstance(keys, HomeKeys):
            continue
        files = PremisesFiles(scenario, index, clock, InputFiles(source), shared)
        for kind, named in files.named.items():
            if named.year is None and (days := whole_days(files.series(kind)[0], named, clock)):
                series[f"{named.file} ({kind})"] = days
        if keys.has_records:
            _, sessions, _ = files.sessions()
            first, last = sessions["second"].to_numpy(), sessions["last_second"].to_numpy()
            records += [_day(first.min()), _day(max(last.max() - 1, first.max()))]
    if not (series or records):
        return scenario
    # Series come first, since records say nothing of the days on which nobody came.
    firsts, lasts = zip(*(series.values() or [(min(records), max(records))]), strict=True)
    start, end = max(FIRST_DAY, *firsts), min(LAST_DAY, *lasts)
    if start > end:
        covers = "; ".join(f"{name} {first} to {last}" for name, (first, last) in series.items())
        raise InputError(
            f"{source.place(('start',))}: the files have no day in common ({covers}). Set start "
            "and end, and let another year stand in, as with homes.load.year."
        )
    if series and records and start <= max(records) and min(records) <= end:
        start, end = max(start, min(records)), min(end, max(records))
    start, end = scenario.start or min(start, scenario.end or start), scenario.end or end
    return scenario.model_copy(update={"start": start, "end": max(start, end)})


def read_site_sessions(path: Path, options: Options) -> tuple[pl.DataFrame, list[str]]:
    """Return the table of `read_sessions` in order of arrival, and notes."""

    def read(table: Table) -> pl.DataFrame:
        exact = replace(options, local_timezone=options.clock.key)
        sessions, shown = (charging_records.read_sessions(table, it) for it in (exact, options))
        if (abs((sessions["second"] - shown["second"]).to_numpy()) > _NEAR_SECONDS).any():
            table.note(f"Its clock is far from {options.clock}, so cars keep their time of day.")
            return shown
        return sessions

    file = TableFile(path, charging_records.PATTERNS, hints=options).forgiving()
    sessions = without_bad_rows(charging_records.open_records(file), read)
    plain = {name: plain_name(name) for name in sessions["station"].drop_nulls().unique()}
    # A planner lists like cars one below the other, whereas joined exports repeat whole blocks.
    session = pl.struct("second", "last_second", "kwh")
    is_next = pl.col("vehicle").is_null() & (session == session.shift()).fill_null(False)
    sessions = sessions.with_columns(pl.col("station").replace(plain), is_next=is_next)
    once, notes = charging_records.once_each(sessions, keep=pl.col("is_next"))
    if count := sessions["is_next"].sum():
        notes.append(f"Records equal to the one above count as further cars ({count:,}).")
    return once.sort("arrives", "departs", "kwh"), [*file.notes, *notes]


def sessions_in_run(
    path: Path, sessions: pl.DataFrame, grid: TimeGrid
) -> tuple[pl.DataFrame, list[str]]:
    """Cut sessions and their energy to the run, and count their steps from its start."""
    zero = int(grid.origin.timestamp()) // STEP_SECONDS
    sessions = sessions.with_columns(pl.col("arrives", "departs") - zero)
    first, stop = sessions["arrives"][0], sessions["departs"].to_numpy().max()
    days = f"{grid.moment(first).date()} to {grid.moment(stop - 1).date()}"
    arrives, departs = (pl.col(name).clip(0, grid.steps) for name in ("arrives", "departs"))
    share = (departs - arrives) / (pl.col("departs") - pl.col("arrives"))
    inside = sessions.with_columns(arrives, departs, kwh=pl.col("kwh") * share, share=share)
    inside = inside.filter(pl.col("share") > 0)
    if inside.is_empty():
        raise InputError(
            f"{path}: no session lies in the run, {grid.start} to {grid.end}. The records run "
            f"from {days}, and are used on their own dates. Change start and end."
        )
    notes = []
    if cut := (inside["share"] < 1).sum():
        notes.append(f"Sessions across the run's ends keep their share of the energy ({cut:,}).")
    edges = pl.concat([pl.Series([0]), inside["arrives"], pl.Series([grid.steps])])
    silences = edges.diff().filter(edges.diff() > _SILENCE_DAYS * STEPS_PER_DAY)
    if len(silences):
        notes.append(
            f"For {silences.sum() / STEPS_PER_DAY:.0f} of the run's {grid.days} days, in stretches "
            f"of over a week, no car comes. The records run from {days}."
        )
    return inside, notes


def _day(second: int) -> date:
    return datetime.fromtimestamp(int(second), UTC).astimezone(EXCHANGE_CLOCK).date()
