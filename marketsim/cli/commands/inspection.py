"""Read one file as a run would, and describe it. It is loaded late to keep `--help` quick."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import cast, get_args

import numpy as np
import polars as pl

from marketsim.inputs import co2
from marketsim.inputs.meters import meter_file
from marketsim.inputs.meters.records import holds_records
from marketsim.inputs.meters.series_file import read_series
from marketsim.inputs.order_files import POSITION, STATE, read_position, read_state
from marketsim.inputs.vehicle_file import VEHICLES, read_vehicles
from marketsim.mobility.gps.places import declared_places
from marketsim.mobility.groups import read_groups
from marketsim.mobility.options import Options
from marketsim.mobility.overview import Overview
from marketsim.mobility.sources import find_source
from marketsim.scenario.pools import VehicleKeys
from marketsim.scenario.premises import SeriesKeys
from marketsim.system.files import series, storage, units
from marketsim.system.files.cells import figures
from marketsim.system.files.zones import LINKS, Zones
from price_data.calendar.time_grid import time_label
from price_data.calendar.zones import clock_or_exchange
from price_data.errors import InputError, counted, listed
from price_data.files.reading import read_blob, unpack
from price_data.forecasts.issued import FORECASTS, TRADES, read_issues, read_trades
from price_data.prices.formats import activation, layout, vocabulary
from price_data.prices.formats.export import PLAIN_TABLE, PriceHints
from price_data.prices.price_set import PERIOD_END
from price_data.prices.reader import exports_in, read_prices
from price_data.prices.summary import find_gaps, summarise
from price_data.tables.columns import KW, KWH, Hints, Patterns, by_name, match, unit_in
from price_data.tables.documents import LARGEST_DOCUMENT_BYTES
from price_data.tables.file import TableFile
from price_data.tables.shapes import TIMES
from price_data.tables.table import FINDINGS, spelt
from price_data.time_units import STEP, STEP_HOURS, STEP_SECONDS

_Facts = Iterator[tuple[str, str]]
_TOPICS = ("Kind", "Columns", "Units", "Clock", "Period", "Totals", "Left out", "Notes")
_MOST_LINES = 20
_GUESS = "unknown. Reading it as a load is only a guess. If you know what it holds, set --kind."
_BY_COLUMNS: dict[str, Patterns] = {
    "forecast": FORECASTS,
    "trades": TRADES,
    "groups": by_name(["group", "km_per_year"]),
    "places": {"place": ["place"], "lat": ["lat(itude)?"]},
    "links": LINKS,
    "reservoirs": storage.RESERVOIRS,
    "storage": storage.STORAGE,
    "plants": units.PLANTS,
}
"""The kinds that are known by having all of these columns."""


@dataclass
class Inspector:
    path: Path
    options: Options
    zone: str | None
    unit: str | None
    rates: Mapping[str, float]

    def describe(self, kind: str | None) -> dict[str, list[str]]:
        """Return lines of text for each of `_TOPICS`. Without a `kind`, the content decides."""
        self.zone = self.zone and vocabulary.zone_code(self.zone)
        self.options = replace(self.options, default_clock=clock_or_exchange(self.zone or "DE_LU"))
        likely = kind or self._likely_kind()
        chosen = likely or "load"
        token = FINDINGS.set(findings := list[tuple[str, str]]())
        try:
            facts = [*self._read(chosen), *findings]
        except InputError as error:
            remedy = f" The file was taken for {chosen}. If it holds something else, set --kind."
            raise InputError(f"{error}{'' if kind else remedy}") from None
        finally:
            FINDINGS.reset(token)
        if not likely:
            facts = [(about, _GUESS if about == "Kind" else text) for about, text in facts]
        described = {}
        for topic in _TOPICS:
            lines = list(dict.fromkeys(text for about, text in facts if about == topic))
            more = [f"and {len(lines) - _MOST_LINES} more"] if len(lines) > _MOST_LINES else []
            described[topic] = [*lines[:_MOST_LINES], *more] or ["none"]
        return described

    def _likely_kind(self) -> str:
        """Return the kind that the content shows, or "" if it shows none."""
        with suppress(InputError):
            headings = TableFile(self.path, STATE, POSITION, hints=self.options).headings
            for kind, patterns in (("state", STATE), ("position", POSITION)):
                is_of_a_zone = "zone" in map(str.lower, headings)
                if len(match(headings, patterns)) == len(patterns) and not is_of_a_zone:
                    return kind
        with suppress(InputError):
            source = find_source([self.path], self.options)
            first = source.files[0]
            if source.kind != "charging records" or isinstance(first, Path):
                return "mobility"
            if holds_records(first, self.options):
                return "mobility"
        kinds = [*_BY_COLUMNS.values(), VEHICLES, meter_file.HEADINGS, layout.HEADINGS]
        kinds += [*activation.HEADINGS, co2.HEADINGS]
        try:
            file = TableFile(self.path, *kinds, hints=self.options)
        except InputError:
            return "prices"  # Only they come in archives, XML and providers' own formats.
        headings = file.headings
        for kind, patterns in _BY_COLUMNS.items():
            if len(match(headings, patterns)) == len(patterns):
                return "inflow" if kind == "plants" and "time" in match(headings, TIMES) else kind
        if match(headings, VEHICLES).keys() - {"vehicle"} and not match(headings, TIMES):
            return "vehicles"
        if "co2" in self.options.columns or co2.holds_intensities(headings):
            return "co2"
        is_metered = {"w", "kw", "wh", "kwh"} & set(map(unit_in, headings))
        if not is_metered and activation.holds_activation(file):
            return "activation"
        return "prices" if self._is_of_a_provider() else self._kind_of_series(file)

    def _is_of_a_provider(self) -> bool:
        with suppress(InputError):
            blob = unpack(read_blob(self.path, LARGEST_DOCUMENT_BYTES))[0]
            return any(export.format != PLAIN_TABLE for export in exports_in(blob))
        return False

    def _kind_of_series(self, file: TableFile) -> str:
        headings, texts = file.headings, [heading.lower() for heading in file.headings]
        stated = set(map(unit_in, (it for it in headings if not vocabulary.names_a_price(it))))
        has_prices = any(vocabulary.names_a_price(it) or vocabulary.zone_in(it) for it in headings)
        if {"lat", "lon", "arrival", "departure"} & self.options.columns.keys():
            return "mobility"
        if len(match(headings, by_name(["name", "value"], series.ALIASES))) == 2:
            return "fuels" if has_prices or "fuel" in texts else "availability"
        if not stated & {"w", "kw", "wh", "kwh"}:
            if has_prices or "price" in self.options.columns or "/" in (self.unit or ""):
                return "prices"
            if stated & {"mw", "gw"} or "demand_eom" in texts:
                return "demand"
        # PVGIS and Renewables.ninja give the temperature too.
        if "h_sun" in texts or "ninja Solar" in file.sample.preamble:
            return "solar"
        times = match(headings, TIMES).values()
        texts = [text for at, text in enumerate(texts) if at not in times]
        for kind, word in meter_file.WORDS.items():
            if any(re.search(word, text) for text in texts):
                return kind
        is_metered = any(stated) or match(headings, meter_file.QUANTITIES, self.options.columns)
        return "load" if is_metered else ""

    def _read(self, kind: str) -> _Facts:
        notes: list[str] = []
        own = {"prices": self._prices, "forecast": self._forecast, "mobility": self._mobility}
        own |= {"meter": self._meter, "vehicles": self._vehicles, "trades": self._trades}
        own |= {"activation": self._activation, "state": self._state, "position": self._position}
        own |= {"co2": self._co2}
        if kind in get_args(meter_file.Kind):
            yield from self._series(cast(meter_file.Kind, kind), notes)
        elif self.unit and kind not in ("prices", "forecast", "trades"):
            raise InputError(f'--unit does not apply to {kind}. Use --column "NAME=HEADING (Wh)".')
        elif kind in ("demand", *series.NAMED_SERIES):
            yield from self._system_series(kind, notes)
        elif kind in own:
            yield from own[kind](notes)
        else:
            yield from self._list(kind, notes)
        for note in (it.removeprefix(f"{self.path.name}: ") for it in notes):
            is_left_out = re.search("(?i)left out|count once|not used", note)
            yield "Left out" if is_left_out else "Notes", note.removeprefix("Left out: ")

    @property
    def _price_hints(self) -> PriceHints:
        columns, options = tuple(self.options.columns.values()), self.options
        return PriceHints(
            self.zone, None, columns, self.unit, self.rates, options.timezone, options.date_order
        )

    def _prices(self, notes: list[str]) -> _Facts:
        prices = read_prices([self.path], self._price_hints)
        notes += prices.notes
        yield "Kind", f"prices ({prices.sources[0].format})"
        yield "Period", _span(*prices.extent())
        for row in summarise(prices, find_gaps(prices)).iter_rows(named=True):
            unit = "€ per MW and hour" if vocabulary.is_capacity(row["market"]) else "€/MWh"
            text = f"{row['present'] / 60:,g} h with a mean of {row['mean']:.2f} {unit}"
            labels = "".join(f" ({origin})" for origin in row["origins"])
            yield (
                "Totals",
                f"{row['zone']} {row['market']}{labels}: {text}, {counted(row['gaps'], 'gap')}",
            )

    def _activation(self, notes: list[str]) -> _Facts:
        if self.options.columns:
            raise InputError("--column does not apply to activation. Change the file's headings.")
        file = activation.read_activation(self.path, self._price_hints)
        notes += file.notes
        rows, ends = file.rows, pl.col("time") + pl.duration(seconds="seconds")
        yield "Kind", f"activation of reserves ({'frequency' if file.is_frequency else 'volumes'})"
        yield "Period", _span(*rows.select(pl.min("time"), stop=ends.max()).row(0))
        if file.is_frequency:
            mean_hz = rows["hz"].to_numpy().mean()
            yield "Totals", f"{counted(rows.height, 'value')} with a mean of {mean_hz:.4f} Hz"
            return
        texts = {"mw": "MW activated", "procured_mw": "MW procured", "price": "€/MWh paid"}
        for market, *means in (
            rows.group_by("market", maintain_order=True).agg(pl.mean(*texts)).rows()
        ):
            found = zip(means, texts.values(), strict=True)
            totals = ", ".join(f"{mean:,.2f} {text}" for mean, text in found if mean is not None)
            yield "Totals", f"{market}: on average {totals}"

    def _co2(self, notes: list[str]) -> _Facts:
        hints = replace(self.options, usual_clock=self.options.clock.key)
        by_zone, remarks = co2.read_intensities(self.path, hints)
        notes += remarks
        yield "Kind", "CO2 intensities"
        for each in [co2.of_zone(by_zone, self.zone, "--zone")] if self.zone else by_zone.values():
            edges = each.quarters[0], each.quarters[-1] + each.length
            hours = len(each.values) * each.length * STEP_HOURS
            yield "Period", _span(*(_moment(it * STEP_SECONDS) for it in edges))
            yield (
                "Totals",
                f"{each.name}: {hours:,g} h with a mean of {each.values.mean():.1f} g/kWh",
            )
            if gaps := (edges[1] - edges[0]) * STEP_HOURS - hours:
                yield "Left out", f"{each.name}: {gaps:,g} h of gaps"

    def _forecast(self, notes: list[str]) -> _Facts:
        yield "Kind", "price forecasts"
        yield from _stamped_facts(*read_issues(self.path, self._price_hints), "issue", notes)

    def _trades(self, notes: list[str]) -> _Facts:
        yield "Kind", "prices by time of trade"
        yield from _stamped_facts(*read_trades(self.path, self._price_hints), "trade time", notes)

    def _mobility(self, notes: list[str]) -> _Facts:
        source = find_source([self.path], self.options)
        fleet = source.read(replace(self.options, charge_efficiency=1))
        notes += fleet.notes
        cars, _, period = Overview.of(fleet).title().partition(", ")
        rows = [diary.rows() for diary in fleet.diaries]
        kwh, km = (sum(getattr(it, name).sum() for it in rows) for name in ("kwh", "km"))
        trips = [] if fleet.trips is None else [counted(fleet.trips.height, "trip")]
        distance = [] if np.isnan(km) else [f"{km:,.1f} km"]
        yield "Kind", f"mobility ({source.kind})"
        yield "Period", period
        yield "Totals", ", ".join([cars, *trips, *distance, f"{kwh:,.1f} kWh"])
        if fleet.quality is not None and (dropped := fleet.quality["fixes_dropped"].sum()):
            yield "Left out", f"Fixes that are invalid, doubled or off the track: {dropped:,}."

    def _series(self, kind: meter_file.Kind, notes: list[str]) -> _Facts:
        unit = spelt((self.unit or "").lower())
        if unit and (unit.lower() not in KW | KWH or unit[0] == "G"):
            raise InputError(f'--unit "{self.unit}" is not one of W, kW, MW, Wh, kWh, MWh.')
        keys = SeriesKeys.model_validate({"file": str(self.path), "unit": unit or None})
        read = read_series(self.path, kind, keys, self.options)
        notes += read.notes
        if not len(read.known):
            raise InputError(f"{self.path}: the file does not cover a whole quarter hour.")
        values, (first, stop) = read.values[read.known], read.extent
        total = f"{values.sum():,.1f} kWh, with a peak of {values.max() / STEP_HOURS:,.1f} kW"
        if kind == "temperature":
            total = f"{values.min():.1f} to {values.max():.1f} °C, on average {values.mean():.1f}"
        yield "Kind", f"{kind} of a home or site"
        yield "Period", _span(read.grid.moment(first), read.grid.moment(stop))
        yield "Totals", total
        if gaps := stop - first - len(values):
            yield "Left out", f"{gaps * STEP_HOURS:g} h of gaps"
            yield from (("Left out", text) for _, text in read.faults)

    def _meter(self, notes: list[str]) -> _Facts:
        read = meter_file.read_meters(self.path, self.options, (), lambda pool, car: 11.0)
        notes += read.notes
        times = np.concatenate([[*it.begins[:1], *it.ends[-1:]] for it in read.meters])
        kwh = sum(it.kwh.sum() for it in read.meters)
        yield "Kind", "metered charging of a back-test"
        if len(times):
            yield "Period", _span(_moment(times.min()), _moment(times.max()))
        yield "Totals", f"{counted(len(read.meters), 'meter')}, {kwh:,.1f} kWh"
        yield from (("Left out", text) for it in read.meters for _, text in it.faults)

    def _system_series(self, kind: str, notes: list[str]) -> _Facts:
        if kind == "demand":
            by_zone, is_synthetic = series.read_demand(self.path, self.options, notes)
            read, unit = list(by_zone.values()), " MW (synthetic)" if is_synthetic else " MW"
        else:
            named = series.read_named(self.path, self.options, kind, notes)
            read, unit = [each() for each in named.values()], " MW" if kind == "inflow" else ""
        yield "Kind", f"{kind} of a power system"
        for each in read:
            if len(each.quarters):
                edges = each.quarters[0], each.quarters[-1] + each.length
                yield "Period", _span(*(_moment(it * STEP_SECONDS) for it in edges))
            yield "Totals", f"{each.name}: a mean of {each.values.mean():,.2f}{unit}"

    def _vehicles(self, notes: list[str]) -> _Facts:
        file = read_vehicles(self.path, VehicleKeys())
        notes += file.notes
        kwh, kw = file.cars.capacity_kwh, file.cars.charge_kw
        yield "Kind", "vehicles"
        yield "Totals", f"{counted(len(kwh), 'car')}, {kwh.sum():,.1f} kWh, {kw.sum():,.1f} kW"

    @property
    def _order_hints(self) -> Hints:
        if self.options.columns:
            raise InputError("--column does not apply to an order's files. Change their headings.")
        clock = self.options.timezone or clock_or_exchange(self.zone or "DE_LU").key
        return Hints("--", clock, self.options.date_order)

    def _state(self, notes: list[str]) -> _Facts:
        file = read_state(self.path, self._order_hints)
        notes += file.notes
        yield "Kind", "the state of cars, for an order"
        if times := [event.time for events in file.events for event in events]:
            yield "Period", _span(min(times), max(times))
        cars = f"{counted(len(file.names), 'car')} with a mean charge of {file.soc.mean():.1%}"
        yield "Totals", f"{cars}, and trips of {file.trip_kwh.sum():,.1f} kWh"

    def _position(self, notes: list[str]) -> _Facts:
        file = read_position(self.path, self._order_hints)
        notes += file.notes
        mwh = (file.rows["mw"] * file.rows["minutes"] / 60).to_numpy()
        yield "Kind", "orders, or a position held"
        if len(mwh):
            yield "Period", _span(*file.rows.select(pl.min("time"), stop=PERIOD_END.max()).row(0))
        yield "Totals", f"{mwh.clip(0).sum():,.3f} MWh bought, {(-mwh).clip(0).sum():,.3f} MWh sold"

    def _list(self, kind: str, notes: list[str]) -> _Facts:
        """Describe any other table, which has a row for each thing and no times."""
        if kind == "groups":
            total = listed([group.group for group in read_groups(self.path)], _MOST_LINES)
        elif kind == "places":
            total = counted(len(declared_places(Options(places=self.path))), "place")
        elif kind == "links":
            links = Zones([]).read_links(self.path, notes)
            total = f"{counted(len(links), 'link')}, {sum(link.mw for link in links):,.0f} MW"
        else:
            stores = {"storage": storage.open_storage, "reservoirs": storage.open_reservoirs}
            table = (
                stores[kind](self.path, notes)
                if kind in stores
                else units.open_plants(self.path, None, notes)
            )
            total = f"{counted(len(table), 'unit')}, {figures(table, 'mw', 'mw').sum():,.0f} MW"
        yield "Kind", kind
        yield "Totals", total


def _moment(second: float) -> datetime:
    return datetime.fromtimestamp(int(second), UTC)


def _stamped_facts(rows: pl.DataFrame, remarks: list[str], stamp: str, notes: list[str]) -> _Facts:
    notes += remarks
    times, mean = rows["quarter"].sort(), rows["price"].to_numpy().mean()
    yield "Period", _span(times[0], times[-1] + STEP)
    yield "Totals", f"{counted(rows['stamp'].n_unique(), stamp)} with a mean of {mean:.2f} €/MWh"


def _span(first: datetime, stop: datetime) -> str:
    return f"{time_label(first)} to {time_label(stop)}"
