"""The files of one home or site."""

from dataclasses import replace
from pathlib import Path
from typing import NoReturn
from zoneinfo import ZoneInfo

import polars as pl

from marketsim.inputs.files import InputFiles
from marketsim.inputs.shared import SharedInputs
from marketsim.keys.errors import Key
from marketsim.keys.meter_files import FileKeys, SeriesKeys
from marketsim.keys.premises import HomeKeys, SiteKeys
from marketsim.keys.scenario import Scenario
from marketsim.meters.series import Series, read_series
from marketsim.meters.series_headings import Kind
from marketsim.mobility.options import Options, parse_columns
from marketsim.premises.sessions import read_site_sessions
from price_data.errors import InputError

_ROUNDING_KWP = 0.0501
"""A file may state its array's size to one decimal only."""


class PremisesFiles:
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
        """The series that come from a file and are used."""
        keys, pump = self.keys, self.keys.heat_pump
        every: dict[Kind, SeriesKeys | None] = {
            "load": keys.load,
            "solar": keys.solar,
            "heat": pump.heat if pump else None,
            "temperature": pump.temperature if pump and pump.needs_temperature else None,
        }
        return {kind: each for kind, each in every.items() if each}

    def series(self, kind: Kind) -> tuple[Series, Options]:
        keys = self.named[kind]
        path, options = self._open(
            ("heat_pump", kind) if kind in ("heat", "temperature") else (kind,), keys
        )
        content = (
            self.files.found[-1].sha256,
            path,
            kind,
            keys.add,
            keys.subtract,
            keys.unit,
            options,
        )
        series = self.shared.get(
            content, self.files, lambda: read_series(path, kind, keys, options)
        )
        return self._of_stated_array(series, options), options

    def _of_stated_array(self, series: Series, options: Options) -> Series:
        """A solar file that states its array's size needs no `solar.kwp`, and becomes per kWp."""
        if series.kwp is None or self.keys.solar is None:
            return series
        stated = f"an array of {series.kwp:g} kWp"
        if given := self.keys.solar.kwp:
            if abs(given - series.kwp) > _ROUNDING_KWP:
                raise InputError(
                    f"{series.path}: the file states {stated}, but {options.named('kwp')} is "
                    f"{given:g}. Leave that key out, and give your array's size as solar_kwp."
                )
            return series
        notes = series.notes
        if series.kwp != self.keys.solar_kwp:
            notes += (f"It states {stated}, and is scaled to solar_kwp = {self.keys.solar_kwp:g}.",)
        return replace(series, values=series.values / series.kwp, notes=notes)

    def sessions(self) -> tuple[Path, pl.DataFrame, list[str]]:
        assert isinstance(self.keys, SiteKeys) and self.keys.charging_records
        path, options = self._open(("charging_records",), self.keys.charging_records)
        content = self.files.found[-1].sha256, path, options
        return path, *self.shared.get(
            content, self.files, lambda: read_site_sessions(path, options)
        )

    def refuse(self, key: str, cause: str) -> NoReturn:
        raise InputError(f"{self.files.source.place((*self._key, key))}: {cause}")

    def _open(self, names: tuple[str, ...], keys: FileKeys) -> tuple[Path, Options]:
        key: Key = (*self._key, *names)
        path = self.files.find((*key, "file"), keys.file)
        options = Options(f"{key[0]}.{'.'.join(names)}.", keys.timezone, keys.date_order)
        columns = parse_columns(keys.columns, self.files.source.place((*key, "columns")))
        return path, replace(options, columns=columns, default_clock=self.clock)
