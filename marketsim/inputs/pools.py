"""Build each pool, home or site of a scenario: its cars, trips, surprises and tariff."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np

from agents.portfolio.pool import BatteryOptions, Cars, Pool, SocLimits
from agents.portfolio.trips import (
    EARLY_DEPARTURE,
    FORGOTTEN_PLUG,
    LATE_RETURN,
    Itineraries,
    Surprises,
)
from marketsim.inputs.fees import build_tariff
from marketsim.inputs.files import InputFiles, SharedInputs
from marketsim.inputs.premises.chargers import cars_from_profiles, cars_from_records, default_size
from marketsim.inputs.premises.files import PremisesFiles
from marketsim.inputs.premises.reader import PremisesReader, climate_warnings
from marketsim.inputs.vehicle_file import identical_cars, read_vehicles
from marketsim.mobility.generator import generate_profiles
from marketsim.mobility.groups import GROUPS_BY_KIND
from marketsim.mobility.options import Options, parse_columns
from marketsim.mobility.profile_file import first_by_name, read_profiles
from marketsim.mobility.profiles import Profiles, parked_profiles
from marketsim.mobility.repetition import profiles_of
from marketsim.mobility.sources import files_in, find_source
from marketsim.scenario.cars import nearest_vehicles
from marketsim.scenario.limits import check_fleets
from marketsim.scenario.pools import DEFAULT_POOL_SIZE, GENERATED_MOBILITY, PoolKeys
from marketsim.scenario.premises import MOST_CARS_AT_METER, HomeKeys, SiteKeys
from marketsim.scenario.scenario import Scenario
from marketsim.scenario.seeds import stream
from price_data.arrays import Floats, Ints
from price_data.calendar.gates import Calendar
from price_data.calendar.zones import clock_or_exchange, local_clock
from price_data.errors import suggest
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR

_ABSENCE_STEPS = 14 * STEPS_PER_DAY
"""Profiles reach this far past the last horizon, so that an absence is seen to its end."""


class PoolReader:
    """Builds a scenario's pools one after the other, and collects notes and facts about them."""

    def __init__(
        self,
        scenario: Scenario,
        files: InputFiles,
        shared: SharedInputs,
        calendar: Calendar,
        zone: str,
    ) -> None:
        self.scenario, self.files, self.shared = scenario, files, shared
        self.calendar, self.grid, self.zone = calendar, calendar.grid, zone
        self.stop = calendar.horizon_stop + _ABSENCE_STEPS
        self.notes: list[str] = []
        self.synthetic: set[str] = set()
        """The names of the pools whose mobility is synthetic."""
        self.generated: dict[str, list[str]] = {}
        """For each home and site, which of load, solar, temperature and heat are generated."""
        self.resolved: list[PoolKeys] = []
        """Each pool's keys, with the defaults that depend on its mobility filled in."""

    def pool(self, index: int) -> Pool:
        """Build the pool, home or site at this index of `scenario.fleets`."""
        keys = self.scenario.fleets[index]
        self._check_drivers(index, keys)
        if isinstance(keys, HomeKeys):
            return self._behind_meter(index, keys)
        profiles, cars = self._profiles_and_cars(index, DEFAULT_POOL_SIZE)
        return self._pool(keys, profiles, cars)

    def _check_drivers(self, index: int, keys: PoolKeys) -> None:
        """Refuse `drivers` unless it gives this pool the drivers of the pool that it names."""
        by_name = {fleet.name: fleet for fleet in self.scenario.fleets}
        name, key = keys.drawn_as, self.scenario.fleet_key(index, "drivers")
        if (other := by_name.get(name)) is None:
            self.files.refuse(key, f'there is no pool "{name}". {suggest(name, by_name)}')
        if other.drawn_as != name:
            cause = f'"{name}" has the drivers of "{other.drawn_as}". Name a pool that has its own.'
            self.files.refuse(key, cause)
        if other.mobility != keys.mobility:
            cause = f'"{name}" has mobility = "{other.mobility}". Give "{keys.name}" the same.'
            self.files.refuse(key, cause)

    def _behind_meter(self, index: int, keys: HomeKeys) -> Pool:
        clock = clock_or_exchange(self.zone)
        files = PremisesFiles(self.scenario, index, clock, self.files, self.shared)
        if isinstance(keys, SiteKeys) and keys.has_records:
            fleet = cars_from_records(keys, files, self.grid, self.stop)
        else:
            profiles, cars = self._profiles_and_cars(index, default_size(keys))
            fleet = cars_from_profiles(keys, files, profiles, cars)
        if (count := len(fleet.profiles.names)) > MOST_CARS_AT_METER:
            files.refuse("size", f"{count:,} cars are too many for one meter. Set size.")
        pool = self._pool(fleet.keys, fleet.profiles, fleet.cars)
        reader = PremisesReader(files, self.grid, self.scenario.seed)
        premises = reader.premises()
        tariff = replace(pool.tariff, has_solar_surplus=premises.solar_kwh > premises.load_kwh)
        pool = replace(pool, limit_kwh=np.inf, premises=premises, tariff=tariff)
        self.notes += [*reader.notes, *climate_warnings(reader.generated, self.zone)]
        self.generated[keys.name] = list(reader.generated)
        if fleet.initial_soc is None:
            return pool
        return replace(pool, soc_limits=replace(pool.soc_limits, initial_soc=fleet.initial_soc))

    def _pool(self, keys: PoolKeys, profiles: Profiles, cars: Cars) -> Pool:
        self._check_size(len(profiles.names))
        self.notes += profiles.notes
        if profiles.synthetic:
            self.synthetic.add(keys.name)
        filled_in: dict[str, float] = {"size": len(profiles.names)}
        if profiles.starts_full and "initial_soc" not in keys.model_fields_set:
            filled_in["initial_soc"] = keys.max_soc
        self.resolved.append(keys := keys.model_copy(update=filled_in))
        places, hours = keys.charge_at, keys.charge_at_stops_over_hours
        draws = keys.plug_in_probability, self.grid, self.scenario.seed, keys.drawn_as
        trips = profiles.plug_in(places, *draws, hours)
        if hours is not None and np.array_equal(
            profiles.at_charger(places, hours), profiles.at_charger(places)
        ):
            self.notes.append(
                f'charge_at_stops_over_hours adds no charger to pool "{keys.name}". Its cars make '
                "no such stop outside charge_at, or its mobility file has them unplugged there."
            )
        if not trips.charger.any():
            self.notes.append(f'No car of pool "{keys.name}" ever plugs in: see its charge_at.')
        tariff, notes = build_tariff(self.scenario, keys, self.calendar, self.zone, self.files)
        self.notes += notes
        scale = keys.represents / float(profiles.weights.sum()) if keys.represents else 1.0
        return Pool(
            name=keys.name,
            cars=cars,
            soc_limits=_soc_limits(keys),
            battery=_battery_options(keys, self.scenario.output.rainflow),
            tariff=tariff,
            vehicle_names=profiles.names,
            weights=profiles.weights * scale,
            scale=scale,
            limit_kwh=(keys.connection_kw or np.inf) * scale * STEP_HOURS,
            itineraries=trips,
            places=profiles.place,
            surprises=draw_surprises(keys, trips, profiles.names, self.scenario.seed),
        )

    def _profiles_and_cars(self, index: int, unset_size: int) -> tuple[Profiles, Cars]:
        """Return a pool's profiles and cars. `unset_size` applies if nothing gives a size."""
        keys = self.scenario.fleets[index]
        if keys.vehicle.file is None:
            profiles = self._profiles(index, keys.size or unset_size)
            return profiles, identical_cars(keys.vehicle, len(profiles.names))
        # A name such as "ID.4" looks like that of a file.
        nearest = ", ".join(nearest_vehicles(keys.vehicle.file))
        remark = f" It is no built-in car either. The nearest: {nearest}." if nearest else ""
        path = self.files.find(self.scenario.fleet_key(index, "vehicle"), keys.vehicle.file, remark)
        file = read_vehicles(path, keys.vehicle)
        self.notes += file.notes
        size = keys.size or len(file.cars.capacity_kwh)
        if keys.mobility in GENERATED_MOBILITY:
            cars, profiles = file.first(size), self._profiles(index, size)
            return replace(profiles, names=tuple(file.names or profiles.names)[:size]), cars
        profiles = self._profiles(index, size)
        cars = file.named(profiles.names)
        if profiles.starts_full:
            # Charging records were read with one efficiency, and each car stores by its own.
            factors = cars.charge_efficiency / keys.vehicle.charge_efficiency
            kwh = profiles.driving_kwh * np.repeat(factors, np.diff(profiles.offsets))
            profiles = replace(profiles, driving_kwh=kwh)
        return profiles, cars

    def _profiles(self, index: int, size: int) -> Profiles:
        """Generate or read the driving profiles. `size` applies only to generated ones."""
        keys, stop, seed = self.scenario.fleets[index], self.stop, self.scenario.seed
        self._check_size(size if keys.mobility in GENERATED_MOBILITY else keys.size or 1)
        if keys.mobility == "parked":
            return parked_profiles(size, stop)
        if keys.mobility in GROUPS_BY_KIND:
            arguments = keys.mobility, size, self.grid, stop, self._clock(), seed, keys.drawn_as
            return self.shared.get(arguments, self.files, lambda: generate_profiles(*arguments))
        remark = f" It is not one of {', '.join(GENERATED_MOBILITY)} either."
        before = len(self.files.found)
        mobility_key = self.scenario.fleet_key(index, "mobility")
        path = self.files.find(mobility_key, keys.mobility, remark, files_in)
        options = self._options(index)
        source, content = find_source([path], options), (self.files.found[before:], options)
        if source.is_plain_profile and not keys.mobility_repeat:
            wanted = source.paths[0], keys.size, self.grid, stop, options
            return self.shared.get((content, wanted), self.files, lambda: read_profiles(*wanted))
        fleet = self.shared.get(content, self.files, lambda: source.read(options))
        name = path.resolve().name
        self.notes += [f"{name}: {note}" for note in fleet.notes]
        names = first_by_name(path, (diary.name for diary in fleet.diaries), keys.size)
        self._check_size(len(names))
        diaries = fleet.diaries[: len(names)]
        layout = self.grid, stop, self._clock(), name
        key = content, len(diaries), layout
        profiles = self.shared.get(key, self.files, lambda: profiles_of(diaries, *layout))
        return replace(profiles, starts_full=fleet.starts_full)

    def _check_size(self, size: int) -> None:
        sizes = [*(keys.size or 1 for keys in self.resolved), size]
        check_fleets(self.scenario, self.files.source, self.grid.days, sizes)

    def _options(self, index: int) -> Options:
        keys, key = self.scenario.fleets[index], partial(self.scenario.fleet_key, index)
        places = None
        if keys.mobility_places is not None:
            places = self.files.find(key("mobility_places"), keys.mobility_places)
        where = self.files.source.place(key("mobility_columns"))
        return Options(
            prefix="the pool's mobility_",
            timezone=keys.mobility_timezone,
            date_order=keys.mobility_date_order,
            local_timezone=keys.mobility_local_timezone,
            columns=parse_columns(keys.mobility_columns, where),
            cars_by=keys.mobility_cars_by,
            places=places,
            silence_days=keys.mobility_silence_days,
            kwh_per_100km=keys.mobility_kwh_per_100km,
            battery_kwh=keys.mobility_battery_kwh,
            charge_efficiency=keys.vehicle.charge_efficiency,
            default_clock=clock_or_exchange(self.zone),
        )

    def _clock(self) -> ZoneInfo:
        if local_clock(self.zone) is None:
            cause = f'The country of zone "{self.zone}" is unknown'
            self.notes.append(f"{cause}, so drivers keep Central European time.")
        return clock_or_exchange(self.zone)


def draw_surprises(
    keys: PoolKeys, trips: Itineraries, names: Sequence[str], seed: int
) -> Surprises | None:
    """Draw the late returns, forgotten plugs and early departures of a pool's drivers.

    Each stay gets the same random numbers at any probability, so a higher one only adds surprises.
    """
    if not keys.has_surprises:
        return None
    cars = []
    for name, low, high in zip(names, trips.offsets, trips.offsets[1:], strict=False):
        changes = np.flatnonzero(np.diff(trips.charger[low:high] > 0, prepend=False, append=False))
        edges = np.append(trips.first_step[low:high], trips.stop)
        arrives, leaves = edges[changes].reshape(-1, 2).T
        draws = stream(seed, keys.drawn_as, name, "surprises").random((len(arrives), 5))
        cars.append(_surprises_of_car(keys, arrives, leaves, trips.stop, draws.T))
    offsets = np.cumsum([0, *(car.shape[1] for car in cars)])
    first, stop, kind = np.hstack(cars)
    delay = max(round(keys.late_return_hours * STEPS_PER_HOUR), 1)
    return Surprises(offsets, first.copy(), stop.copy(), kind.copy(), delay)


def _surprises_of_car(
    keys: PoolKeys, arrives: Ints, leaves: Ints, horizon: int, draws: Floats
) -> Ints:
    """Return rows of first step, stop step and kind. Each stay keeps at least one step."""
    has_arrival, has_departure = arrives > 0, leaves < horizon
    is_late = has_arrival & (draws[0] < keys.late_return_probability)
    is_early = has_departure & (draws[1] < keys.early_departure_probability)
    forgets = has_arrival & (draws[2] < keys.forgotten_plug_probability)
    back = np.minimum(
        arrives + is_late * _duration_steps(draws[3], keys.late_return_hours), leaves - 1
    )
    gone = np.maximum(
        leaves - is_early * _duration_steps(draws[4], keys.early_departure_hours), back + 1
    )
    parts = [
        (arrives, back, LATE_RETURN),
        (back, np.where(forgets, gone, back), FORGOTTEN_PLUG),
        (gone, leaves, EARLY_DEPARTURE),
    ]
    rows = np.hstack([(first, stop, np.full(len(first), kind)) for first, stop, kind in parts])
    rows = rows[:, rows[0] < rows[1]].astype(np.int64)
    return np.asarray(rows[:, np.argsort(rows[0])])


def _duration_steps(draws: Floats, mean_hours: float) -> Ints:
    """Turn uniform draws into durations in steps, geometrically distributed with this mean."""
    continue_probability = 1 - 1 / (mean_hours * STEPS_PER_HOUR)
    if continue_probability <= 0:
        return np.ones(len(draws), int)
    return np.asarray(1 + np.floor(np.log1p(-draws) / np.log(continue_probability)), int)


def _soc_limits(keys: PoolKeys) -> SocLimits:
    socs = keys.initial_soc, keys.safety_soc, keys.departure_soc, keys.max_soc, keys.final_soc
    return SocLimits(*socs, keys.departure_trip_factor)


def _battery_options(keys: PoolKeys, rainflow: bool) -> BatteryOptions:
    given = keys.model_dump(include={field.name for field in fields(BatteryOptions)})
    return BatteryOptions(**given, counts_cycles=rainflow or keys.battery_eur_kwh > 0)
