"""Turn a scenario into prices and pools. Every fault of the input shows here, before solving."""

import hashlib
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from agents.pool import Car, Pool, Wishes
from marketsim.mobility.drivers import KINDS
from marketsim.mobility.generator import generate
from marketsim.mobility.profile_file import read_profiles
from marketsim.mobility.profiles import Profiles, parked
from marketsim.scenario import (
    DEFAULT_POOL_SIZE,
    FIRST_DAY,
    GENERATED_MOBILITY,
    LAST_DAY,
    PoolKeys,
    Scenario,
)
from marketsim.scenario_errors import Key
from marketsim.scenario_file import Source
from marketsim.streams import stream
from price_data.calendars import Calendar, select_markets
from price_data.errors import InputError
from price_data.price_file import PriceFile, read_price_file
from price_data.prices import Prices, lay_out, require_series
from price_data.synthetic import synthetic_prices
from price_data.table_times import TimeHints
from price_data.tariffs import Tariff
from price_data.timegrid import EXCHANGE_CLOCK, STEPS_PER_DAY
from price_data.zones import local_clock

_SYNTHETIC_START = date(2019, 1, 1)
_SYNTHETIC_DAYS = 28
_ABSENCE_STEPS = 14 * STEPS_PER_DAY
"""How far past the last horizon profiles reach, so that an absence is seen to its end."""


@dataclass(frozen=True)
class InputFile:
    key: str
    path: Path
    sha256: str


@dataclass(frozen=True)
class Inputs:
    scenario: Scenario
    """With the period, zone and sizes filled in."""
    calendar: Calendar
    prices: Prices
    pools: tuple[Pool, ...]
    files: tuple[InputFile, ...]
    notes: tuple[str, ...]

    def synthetic(self, pool: PoolKeys) -> list[str]:
        """Which of a pool's inputs are generated."""
        flags = {"prices": self.prices.synthetic, "mobility": pool.mobility in GENERATED_MOBILITY}
        return [name for name, is_synthetic in flags.items() if is_synthetic]


def prepare(scenario: Scenario, source: Source) -> Inputs:
    reader = _Reader(scenario, source)
    calendar, prices = reader.prices()
    pools = tuple(reader.pool(index, calendar, prices.zone) for index in range(len(scenario.pools)))
    resolved: dict[str, Any] = {
        "start": calendar.grid.start,
        "end": calendar.grid.end,
        "prices": scenario.prices.model_copy(update={"zone": prices.zone}),
        "pools": [
            keys.model_copy(update={"size": len(pool.weights)})
            for keys, pool in zip(scenario.pools, pools, strict=True)
        ],
    }
    notes = tuple(dict.fromkeys([*prices.notes, *reader.notes]))
    files = tuple(reader.files)
    return Inputs(scenario.model_copy(update=resolved), calendar, prices, pools, files, notes)


class _Reader:
    def __init__(self, scenario: Scenario, source: Source) -> None:
        self.scenario, self.source = scenario, source
        self.files: list[InputFile] = []
        self.notes: list[str] = []

    def prices(self) -> tuple[Calendar, Prices]:
        keys = self.scenario.prices
        if keys.file is None:
            calendar = self._calendar(None)
            rng = stream(self.scenario.seed, "prices")
            return calendar, synthetic_prices(calendar, keys.zone or "DE_LU", rng)
        path = self._find(("prices", "file"), keys.file)
        file = read_price_file(
            path, keys.zone, TimeHints("prices.", keys.timezone, keys.date_order)
        )
        calendar = self._calendar(file)
        return calendar, lay_out(file, calendar, keys.fill_gaps == "previous_day")

    def pool(self, index: int, calendar: Calendar, zone: str) -> Pool:
        keys, fees = self.scenario.pools[index], self.scenario.fees
        profiles = self._profiles(index, calendar, zone)
        self.notes += profiles.notes
        trips = profiles.plug_in(
            keys.charge_at, keys.plug_in_probability, calendar.grid, self.scenario.seed, keys.name
        )
        if not trips.plugged.any():
            self.notes.append(f'No car of pool "{keys.name}" ever plugs in: see its charge_at.')
        return Pool(
            name=keys.name,
            car=Car(**keys.vehicle.model_dump()),
            wishes=Wishes(
                keys.initial_soc, keys.safety_soc, keys.departure_soc, keys.max_soc, keys.final_soc
            ),
            tariff=Tariff(
                fees.purchase_eur_mwh, fees.trading_eur_mwh, keys.public_eur_mwh, keys.wear_eur_mwh
            ),
            vehicle_names=profiles.names,
            weights=profiles.weights,
            itineraries=trips,
        )

    def _calendar(self, file: PriceFile | None) -> Calendar:
        start, end = self.scenario.start, self.scenario.end
        covers = ""
        if file is None:
            length = timedelta(days=_SYNTHETIC_DAYS - 1)
            start = start or (max(end - length, FIRST_DAY) if end else _SYNTHETIC_START)
            end = end or min(start + length, LAST_DAY)
        else:
            markets = select_markets(self.scenario.trading.markets)
            require_series(file, markets)
            firsts, lasts = zip(*(file.whole_days(each.series) for each in markets), strict=True)
            first, last = max(*firsts, FIRST_DAY), min(*lasts, LAST_DAY)
            whole = f"whole days from {first} to {last}" if first <= last else "no whole day"
            covers = f" {file.path} has {whole} in the scenario's markets."
            start, end = start or first, end or last
        if start > end:
            place = self.source.place(("end" if self.scenario.end else "start",))
            raise InputError(f"{place}: end ({end}) lies before start ({start}).{covers}")
        return self.scenario.model_copy(update={"start": start, "end": end}).calendar()

    def _profiles(self, index: int, calendar: Calendar, zone: str) -> Profiles:
        keys, stop = self.scenario.pools[index], calendar.horizon_stop + _ABSENCE_STEPS
        size, seed = keys.size or DEFAULT_POOL_SIZE, self.scenario.seed
        if keys.mobility == "parked":
            return parked(size, stop)
        if keys.mobility in KINDS:
            clock = self._clock(zone)
            return generate(keys.mobility, size, calendar.grid, stop, clock, seed, keys.name)
        other = f" It is not one of {', '.join(GENERATED_MOBILITY)} either."
        path = self._find(("pools", index, "mobility"), keys.mobility, other)
        hints = TimeHints("the pool's mobility_", keys.mobility_timezone, keys.mobility_date_order)
        return read_profiles(path, keys.size, calendar.grid, stop, hints)

    def _clock(self, zone: str) -> ZoneInfo:
        clock = local_clock(zone)
        if clock is None:
            self.notes.append(
                f'The country of zone "{zone}" is unknown, so generated drivers keep Central '
                "European time."
            )
        return clock or EXCHANGE_CLOCK

    def _find(self, key: Key, written: str, remark: str = "") -> Path:
        name = ".".join(str(part) for part in key)
        try:
            path = self.source.resolve(key, written)
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(
                f'{self.source.place(key)}: {key[-1]} = "{written}" cannot be read at '
                f"{error.filename} ({error.strerror}).{remark}"
            ) from None
        self.files.append(InputFile(name, path, digest))
        return path
