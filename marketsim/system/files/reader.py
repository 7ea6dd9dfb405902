"""Put a scenario's files together into a system without cars."""

from datetime import UTC, date, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from marketsim.inputs.files import InputFiles
from marketsim.scenario.kinds import FIRST_DAY, LAST_DAY
from marketsim.scenario.scenario import Scenario
from marketsim.system.files.cells import key_of
from marketsim.system.files.series import period_means, read_demand, read_named
from marketsim.system.files.storage import read_reservoirs, read_storage
from marketsim.system.files.units import NamedSeries, open_plants, plants_of
from marketsim.system.files.zones import Zones
from marketsim.system.grid.network import Network, open_network
from marketsim.system.grid.supply import network_demand, network_plants, network_storage
from marketsim.system.merging import merged
from marketsim.system.parts import Battery, Periods, Plant, System
from marketsim.system.seasons import within_year
from marketsim.system.sizes import check_series
from price_data.arrays import Floats
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import InputError
from price_data.tables.columns import Hints
from price_data.tables.series import FileSeries
from price_data.tables.table import Table
from price_data.time_units import STEP_MINUTES, STEPS_PER_HOUR

_UNDATED, _YEAR_DAYS = date(2019, 1, 1), 365


class SystemReader:
    """Reads the files that `[system]` names, and collects notes on them in `notes`."""

    def __init__(self, scenario: Scenario, files: InputFiles) -> None:
        assert scenario.system
        self.scenario, self.keys, self.files = scenario, scenario.system, files
        self.hints = Hints("system.", self.keys.timezone, self.keys.date_order)
        self.notes: list[str] = []
        self.is_synthetic = False
        self._demand_days: TimeGrid | None = None
        grid = self.keys.redispatch
        self.network = open_network(grid, self.keys.date_order, files) if grid else None

    def system(self) -> System:
        keys, notes = self.keys, self.notes
        table = open_plants(self._path("plants"), keys.cycling, notes) if keys.plants else None
        periods, demand = self._demand()
        if table is not None:
            check_series(table.path, len(table), "plants", periods)
        zones = Zones([name or self._only_zone(table) for name in demand])
        links = zones.read_links(self._path("links"), notes) if keys.links else ()
        demand_mw = np.zeros((len(zones.names), periods.count))
        demand_mw[: len(demand)] = list(demand.values())
        year = keys.year or periods.grid.start.year
        storage: tuple[Battery, ...] = ()
        if keys.storage:
            storage = read_storage(self._path("storage"), zones, periods, year, notes)
        if table is not None:
            plants = self._plants(table, zones, periods, year)
        elif len(zones.names) > 1:
            cause = f"the network's plants lie in one zone, but the system has {len(zones.names)}."
            self.files.refuse(("system",), f"{cause} Set system.plants.")
        else:
            assert self.network
            plants = network_plants(self.network, periods)
            storage = storage or network_storage(self.network, periods)
        reservoirs = self._reservoirs(zones, periods) if keys.reservoirs else ()
        system = System(
            periods,
            tuple(zones.names),
            demand_mw,
            plants,
            storage + reservoirs,
            links,
            unserved_eur_mwh=keys.unserved_eur_mwh,
            co2_cap_t=keys.co2_cap_t,
        )
        taken = {(plant.name, plant.kind) for plant in plants}
        for file, units, other in (
            (keys.storage, storage, "a plant"),
            (keys.reservoirs, reservoirs, "a plant or storage"),
        ):
            if twice := [unit.name for unit in units if (unit.name, unit.kind) in taken]:
                raise InputError(f'{file}: "{min(twice)}" is {other} too. Rename one of them.')
            taken |= {(unit.name, unit.kind) for unit in units}
        self._note_implausible(system, len(demand))
        return merged(system, keys.units_per_kind, notes) if keys.units_per_kind else system

    def with_seasons(self, system: System) -> System:
        """Return a part of a year with the levels that its reservoirs have in the whole year.

        Otherwise they would have to refill in a winter week, and could keep nothing from a thaw.
        """
        days, covered = system.periods.grid, self._demand_days
        is_open = any(it.chooses_start and it.inflow_mwh is not None for it in system.batteries)
        if not (is_open and covered and days.days < _YEAR_DAYS <= covered.days):
            return system
        length = timedelta(_YEAR_DAYS - 1)
        first = max(days.start.replace(month=1, day=1), days.end - length)
        first = max(min(first, covered.end - length), covered.start)
        keys = self.keys.model_copy(update={"year": self.keys.year or days.start.year})
        update = {"start": first, "end": first + length, "system": keys}
        reader = SystemReader(
            self.scenario.model_copy(update=update), InputFiles(self.files.source)
        )
        try:
            year = reader.system()
        except InputError as error:
            self.notes.append(
                "Reservoirs end at least as full as they start, whatever the season, since the "
                f"files do not give the whole year. {error}"
            )
            return system
        self.notes.append(
            "Reservoirs begin and end at the levels of a daily dispatch without cars, from "
            f"{first} to {first + length}. Set initial_soc or final_soc for other levels."
        )
        return within_year(system, year)

    def _path(self, key: str) -> Path:
        return self.files.find(("system", key), getattr(self.keys, key))

    def _demand(self) -> tuple[Periods, dict[str, Floats]]:
        if self.keys.demand:
            demand, self.is_synthetic = read_demand(self._path("demand"), self.hints, self.notes)
            periods = self._periods(list(demand.values()))
            check_series(self.keys.demand, len(demand), "zones", periods)
            return periods, {zone: period_means(it, periods) for zone, it in demand.items()}
        assert self.network
        whole = self.network.periods or self._without_times(self.network)
        minutes, file = self.keys.minutes or whole.minutes, str(self.network.folder)
        periods = self._within_dates(whole, minutes, file)
        return periods, {"": network_demand(self.network, periods)}

    def _without_times(self, network: Network) -> Periods:
        """Return periods for undated snapshots, from `start`. A single one holds for all days."""
        start, end, snapshots = self.scenario.start, self.scenario.end, network.snapshots
        days = TimeGrid(min(start or end or _UNDATED, end or LAST_DAY), end or start or _UNDATED)
        minutes = int(np.gcd(snapshots.minutes, 60))
        total = snapshots.count * snapshots.minutes
        if snapshots.count == 1 and (start or end):
            total = days.steps * STEP_MINUTES
        return Periods(days.origin, minutes, total // minutes)

    def _only_zone(self, plants: Table | None) -> str:
        names = plants.names("zone").unique().to_list() if plants and "zone" in plants else []
        is_stated = "zone" in self.keys.model_fields_set
        return names[0] if len(names) == 1 and not is_stated else self.keys.zone

    def _periods(self, demand: list[FileSeries]) -> Periods:
        """Return the run's periods. Without `start` and `end`, they cover every zone's demand."""
        finest = min(series.length for series in demand)
        length = self.keys.minutes // STEP_MINUTES if self.keys.minutes else finest
        length = length if length in (1, 2, 4) else int(np.gcd(length, STEPS_PER_HOUR))
        first = min(int(series.quarters[0]) for series in demand)
        stop = max(int(series.quarters[-1]) + series.length for series in demand)
        start = datetime.fromtimestamp(first * 60 * STEP_MINUTES, UTC)
        whole = Periods(start, STEP_MINUTES, stop - first)
        self._demand_days = whole.grid
        return self._within_dates(whole, length * STEP_MINUTES, str(demand[0].path))

    def _within_dates(self, whole: Periods, minutes: int, file: str) -> Periods:
        """Return the whole periods of this length that lie between `start` and `end`."""
        start, end, length = self.scenario.start, self.scenario.end, timedelta(minutes=minutes)
        covered = f"{whole.label(0)} to {whole.label(whole.count)}"
        if whole.grid.start < FIRST_DAY or whole.grid.end > LAST_DAY:
            raise InputError(f"{file}: its times run from {covered}. Are its dates read rightly?")
        begin = whole.start + timedelta(minutes=-whole.start.minute % min(minutes, 60))
        stop = whole.start + timedelta(minutes=whole.minutes * whole.count)
        days = TimeGrid(start or whole.grid.start, end or whole.grid.end)
        if not whole.grid.start <= days.start <= days.end <= whole.grid.end:
            raise InputError(
                f"{file}: the demand covers {covered}, but the scenario runs from {days.start} to "
                f"{days.end}. Change start and end, or use another file."
            )
        begin, stop = max(begin, days.origin), min(stop, days.moment(days.steps))
        periods = Periods(begin, minutes, (stop - begin) // length)
        if periods.count < 1:
            raise InputError(f"{file}: {covered} holds no whole period of {minutes} minutes.")
        if network := self.network:
            count = sum(map(len, network.components.values()))
            check_series(network.folder, count, "buses, lines and units", periods)
        if (start and periods.steps.start) or (end and periods.steps.stop < periods.grid.steps):
            self.notes.append(
                f"The demand covers only {periods.label(0)} to {periods.label(periods.count)} of "
                "the scenario's days, and so does the run."
            )
        return periods

    def _reservoirs(self, zones: Zones, periods: Periods) -> tuple[Battery, ...]:
        inflow = NamedSeries(Path(), {}, periods, fills_forward=False)
        if self.keys.inflow:
            inflow.series = read_named(self._path("inflow"), self.hints, "inflow", self.notes)
        return read_reservoirs(self._path("reservoirs"), inflow, zones, self.notes)

    def _plants(self, table: Table, zones: Zones, periods: Periods, year: int) -> tuple[Plant, ...]:
        keys = self.keys
        shares, prices = (NamedSeries(Path(), {}, periods, fills) for fills in (False, True))
        if keys.availability:
            shares.path = self._path("availability")
            shares.series = read_named(shares.path, self.hints, "availability", self.notes)
        if isinstance(keys.fuels, str):
            path = self._path("fuels")
            prices.series = read_named(path, self.hints, "fuels", self.notes)
        elif keys.fuels:
            prices.series = {
                key_of(fuel): partial(FileSeries, Path(), fuel, np.empty(0, int), np.array([price]))
                for fuel, price in keys.fuels.items()
            }
        return plants_of(table, zones, shares, prices, keys.cycling, year, self.notes)

    def _note_implausible(self, system: System, with_demand: int) -> None:
        if others := system.zones[with_demand:]:
            self.notes.append(f"These zones have links, but no demand: {', '.join(others)}.")
        if not system.plants:
            self.notes.append("The network has no generators, and there is no system.plants.")
        if not system.demand_mw.any():
            self.notes.append("Apart from any cars, the demand is 0 at all times.")
        if len(system.zones) > 1 and not system.links:
            self.notes.append("There is no system.links, so each zone stands alone.")
        if system.co2_cap_t is not None and not any(plant.co2_t_mwh for plant in system.plants):
            self.notes.append("No plant has emissions, so the CO2 cap has no effect.")
