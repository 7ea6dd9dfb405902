"""Build the `Premises` of a home or site: everything that shares the meter with its cars."""

from collections.abc import Callable, Collection, Iterator
from zoneinfo import ZoneInfo

import numpy as np

from agents.portfolio.pool import Contract, HeatPump, Premises, StationaryBattery
from marketsim.inputs.meters.series_file import Kind
from marketsim.inputs.meters.series_steps import YEAR_STEPS, AlignedSeries, align_series
from marketsim.inputs.premises import generated
from marketsim.inputs.premises.files import PremisesFiles
from marketsim.mobility.options import Options
from marketsim.scenario.pools import BUILT_IN_STRATEGIES
from marketsim.scenario.premises import (
    BATTERY_STRATEGIES,
    HEAT_KWH_PER_YEAR,
    HOME_KWH_PER_YEAR,
    HeatPumpKeys,
    HomeKeys,
    SiteKeys,
)
from marketsim.scenario.seeds import stream
from price_data.arrays import Floats, Ints
from price_data.calendar.time_grid import TimeGrid, days_in
from price_data.calendar.zones import country_of
from price_data.errors import roughly
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY

_MOST_HOME_KW = 30
_MOST_KW_PER_KWP = 1.3
_MOST_NIGHT_SHARE = 0.05
_CENTRAL_EUROPE = ("AT", "BE", "CH", "CZ", "DE", "HU", "LU", "NL", "PL", "SI", "SK")


class PremisesReader:
    """Reads or generates the series of one home or site, and lists those that it generated."""

    def __init__(self, files: PremisesFiles, grid: TimeGrid, seed: int) -> None:
        self.files, self.keys, self.grid, self.seed = files, files.keys, grid, seed
        self.notes: list[str] = []
        self.generated: list[Kind] = []

    def premises(self) -> Premises:
        """Return the devices, contract and limits, with series in kWh for each step of the run."""
        keys, is_site = self.keys, isinstance(self.keys, SiteKeys)
        limit_kw = keys.connection_kw or np.inf
        feed_in_kw = np.inf if keys.feed_in_limit_kw is None else keys.feed_in_limit_kw
        return Premises(
            load_kwh=self._load(is_site),
            solar_kwh=self._solar(),
            battery=StationaryBattery(**keys.battery.model_dump()) if keys.battery else None,
            battery_strategies=tuple(BATTERY_STRATEGIES)
            if is_site
            else (*BUILT_IN_STRATEGIES, *keys.strategies),
            heat_pump=self._heat_pump(keys.heat_pump) if keys.heat_pump else None,
            contract=_contract(keys, self.grid, self.files.clock),
            import_limit_kw=limit_kw,
            export_limit_kw=min(limit_kw, feed_in_kw),
            part_load_kw=keys.part_load_kw if keys.losses == "power" else 0.0,
            self_discharge_per_hour=keys.self_discharge_per_hour,
            trades=keys.trade,
            has_full_foresight=keys.foresight == "full",
            has_visitors=keys.has_records,
        )

    def _load(self, is_site: bool) -> Floats:
        keys, clock = self.keys, self.files.clock
        if keys.load:
            return self._scaled("load", keys.load_kwh_per_year)
        usual = 0 if is_site else HOME_KWH_PER_YEAR
        kwh = usual if keys.load_kwh_per_year is None else keys.load_kwh_per_year
        if not kwh:
            return np.zeros(self.grid.steps)
        shares = generated.office_shares if is_site else generated.household_shares

        def make(year: TimeGrid) -> Floats:
            return shares(year, stream(self.seed, keys.name, "load", year.start.year), clock)

        return kwh * self._generate("load", make)

    def _solar(self) -> Floats:
        keys, clock = self.keys, self.files.clock
        if keys.solar:
            return self._read("solar").values * (keys.solar_kwp / (keys.solar.kwp or 1))
        if not keys.solar_kwp:
            return np.zeros(self.grid.steps)
        per_kwp = self._generate("solar", lambda year: generated.solar_kwh(year, self.seed, clock))
        return keys.solar_kwp * per_kwp

    def _heat_pump(self, keys: HeatPumpKeys) -> HeatPump:
        clock, measured, celsius = self.files.clock, None, np.zeros(self.grid.steps)

        def drawn(year: TimeGrid) -> Floats:
            return generated.temperature_celsius(year, self.seed, clock)

        if "temperature" in self.files.named:
            celsius = (measured := self._read("temperature")).values
        elif keys.needs_temperature:
            celsius = self._generate("temperature", drawn)
        if keys.heat:
            heat_kwh = self._scaled("heat", keys.heat_kwh_per_year)
        else:
            kwh = HEAT_KWH_PER_YEAR if keys.heat_kwh_per_year is None else keys.heat_kwh_per_year
            if measured:
                usual = measured.year if measured.has_year else drawn(generated.year_of(2019))
                heat_kwh = generated.heat_kwh(self.grid, celsius, usual, clock, kwh)
                self.generated.append("heat")
            else:
                heat_kwh = self._generate(
                    "heat",
                    lambda year: generated.heat_kwh(year, drawn(year), drawn(year), clock, kwh),
                )
        cop = np.full(self.grid.steps, float(keys.cop)) if keys.cop else generated.cop_at(celsius)
        return HeatPump(
            heat_kwh, cop, keys.electric_kw, keys.storage_kwh, keys.storage_loss_per_hour
        )

    def _generate(self, kind: Kind, make: Callable[[TimeGrid], Floats]) -> Floats:
        self.generated.append(kind)
        return generated.by_year(self.grid, make)

    def _read(self, kind: Kind) -> AlignedSeries:
        (series, options), keys = self.files.series(kind), self.files.named[kind]
        aligned = align_series(series, self.grid, keys, options, keeps_weekdays=kind == "load")
        warnings = _plausibility_warnings(kind, aligned.values, self.keys, self.grid, options)
        label = f"{series.path.name} ({kind})"
        self.notes += [f"{label}: {note}" for note in (*aligned.notes, *warnings)]
        return aligned

    def _scaled(self, kind: Kind, kwh_per_year: float | None) -> Floats:
        """Read a series, and scale it to this yearly energy if one is given."""
        aligned = self._read(kind)
        if kwh_per_year is None:
            return aligned.values
        key = f"{kind}_kwh_per_year"
        if not (file_kwh := float(aligned.year.mean()) * YEAR_STEPS):
            self.files.refuse(key, f"the {kind} file holds no energy, so {key} cannot scale it.")
        if not aligned.has_year:
            self.notes.append(
                f'The {kind} file of "{self.keys.name}" is shorter than a year, so {key} takes its '
                "days as typical, whatever their season."
            )
        return aligned.values * (kwh_per_year / file_kwh)


def climate_warnings(kinds: Collection[Kind], zone: str) -> Iterator[str]:
    """Yield a note if generated weather is used for a zone outside central Europe."""
    if {"solar", "temperature"} & {*kinds} and country_of(zone) not in _CENTRAL_EUROPE:
        yield (
            f"The generated weather is that of central Europe, not of {zone}. Give solar and "
            "temperature files of the place."
        )


def _plausibility_warnings(
    kind: Kind, values: Floats, keys: HomeKeys, grid: TimeGrid, options: Options
) -> Iterator[str]:
    """Yield notes on a series that can be used, but is hardly what the user meant."""
    kw = values / STEP_HOURS
    is_household = not isinstance(keys, SiteKeys) and keys.load_kwh_per_year is None
    if kind == "load" and is_household and kw.mean() > _MOST_HOME_KW:
        yield f"The mean load is {kw.mean():,.0f} kW. If it is in W, set {options.key('unit')}."
    elif kind == "load" and is_household and kw.max() > 2 * _MOST_HOME_KW:
        when = grid.label(int(kw.argmax()))
        yield f"It reaches {kw.max():,.0f} kW at {when}, which is more than a home can draw."
    if kind == "solar" and keys.solar:
        if (most := kw.max() / (keys.solar.kwp or 1)) > _MOST_KW_PER_KWP:
            yield (
                f"It reaches {roughly(most, 3)} kW for each kWp, which no array does. If it is "
                f"that of a whole array, set {options.key('kwp')} to its size."
            )
        hours = grid.local_times(options.clock).dt.hour().to_numpy()
        if kw[(hours < 3) | (hours > 22)].sum() > _MOST_NIGHT_SHARE * kw.sum():
            yield f"The sun shines at midnight. Check {options.key('timezone')}."
    if kind == "temperature" and np.ptp(values):
        changes = np.flatnonzero(np.abs(np.diff(values, prepend=np.inf, append=np.inf)) > 1e-4)
        if (steps := np.diff(changes)).max() > 2 * STEPS_PER_DAY:
            yield (
                f"It does not change for {steps.max() * STEP_HOURS:g} hours from "
                f"{grid.label(changes[steps.argmax()])}, as if its sensor had stuck."
            )


def _billing_periods(keys: HomeKeys, grid: TimeGrid, clock: ZoneInfo) -> Ints:
    """Return each step's month or year on the meter's own clock, counted from 0.

    A run's days are Central European, so elsewhere its first or last hour may lie in a period of
    which it has no day. That hour counts for the period next to it, and is not billed on its own.
    """
    unit = "datetime64[M]" if keys.peak_period == "month" else "datetime64[Y]"
    first, last = np.array([grid.start, grid.end], unit).astype(int)
    periods = grid.local_times(clock).to_numpy().astype(unit).astype(int)
    return np.asarray(periods.clip(first, last) - first)


def _contract(keys: HomeKeys, grid: TimeGrid, clock: ZoneInfo) -> Contract:
    days = grid.dates()
    return Contract(
        buy_eur_mwh=keys.buy_eur_mwh,
        feed_in_eur_mwh=keys.feed_in_eur_mwh,
        traded_fee_eur_mwh=keys.traded_fee_eur_mwh,
        peak_eur_kw=keys.peak_eur_kw,
        period=_billing_periods(keys, grid, clock),
        fixed_eur_by_day=np.array([keys.fixed_eur_per_year / days_in(day.year) for day in days]),
    )
