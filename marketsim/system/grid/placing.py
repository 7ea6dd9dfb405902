"""Put a market's units, demand and cars at the buses of a network."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from marketsim.scenario.system import RedispatchKeys
from marketsim.system.grid.components import nearest
from marketsim.system.grid.network import Network
from marketsim.system.parts import Battery, Plant, System
from price_data.arrays import Floats, Ints
from price_data.errors import InputError
from price_data.tables.columns import clean_heading, snake_case


class BusShares(NamedTuple):
    """The buses at which a unit, a zone's demand or a pool stands, and its share at each."""

    buses: Ints
    shares: Floats

    @classmethod
    def by(cls, weights: Floats) -> "BusShares":
        """Spread in proportion to a weight for every bus."""
        buses = np.flatnonzero(weights > 0)
        return cls(buses, weights[buses] / weights[buses].sum())

    @classmethod
    def at(cls, bus: int) -> "BusShares":
        return cls(np.array([bus]), np.ones(1))


@dataclass(frozen=True)
class Placement:
    """Where a market's demand, units and cars stand on a network."""

    network: Network
    keys: RedispatchKeys
    bus_zone: Ints  # -1 for a bus outside the market's zones
    load_mw: Floats  # the market's demand, by bus and period
    as_loads: list[BusShares]  # by zone, in proportion to the mean of its loads
    units: dict[tuple[int, str, str], BusShares]  # plants and storage, by zone, name and kind
    notes: list[str]

    def of_pool(self, pool: str, zone: int) -> BusShares:
        if pool in self.keys.buses:
            return BusShares.at(self.network.bus_index[self.keys.buses[pool]])
        return self.as_loads[zone]


def place(
    network: Network, system: System, keys: RedispatchKeys, pools: Sequence[str]
) -> Placement:
    """Place a system without cars on the network, and check the buses of these pools."""
    notes = list(network.notes)
    for pool, bus in keys.buses.items():
        if pool not in pools:
            hint = nearest(pool, pools)
            raise InputError(f'system.redispatch.buses: there is no pool "{pool}".{hint}')
        if bus not in network.bus_index:
            raise _unknown_bus(network, f'the pool "{pool}" in system.redispatch.buses', bus)
    for series in (network.line_share, network.link_least_mw, network.link_most_mw):
        network.over(system.periods, series)  # This refuses a series that ends too soon.
    if (network.line_share != 1).any():
        notes.append("Each line is held to line_limit or to its s_max_pu, whichever is lower.")
    bus_zone = _zones(network, system.zones)
    has_cars = bool(set(pools) - set(keys.buses))
    load_mw, as_loads = _demand(network, system, bus_zone, has_cars, notes)
    locate = _Locator(network, bus_zone)
    bus_shares = {(unit.zone, unit.name, unit.kind): locate(unit) for unit in system.units}
    if locate.by_carrier:
        notes.append(
            f"Units without a bus ({len(locate.by_carrier)}), such as {locate.by_carrier[0]}, are "
            "spread as the network's units of the same carrier are."
        )
    return Placement(network, keys, bus_zone, load_mw, as_loads, bus_shares, notes)


def _unknown_bus(network: Network, whose: str, bus: str) -> InputError:
    path, hint = network.folder / "buses.csv", nearest(bus, network.buses)
    return InputError(f'{path}: there is no bus "{bus}", which {whose} is to stand at.{hint}')


def _zones(network: Network, zones: Sequence[str]) -> Ints:
    buses = network.components["buses"]
    numbers = {name.lower(): row for row, name in enumerate(zones)}
    if len(zones) == 1:
        return np.zeros(len(buses), int)
    for column in ("zone", "country", "name"):
        found = np.array([numbers.get(name.lower(), -1) for name in buses.text(column)])
        if (found >= 0).any():
            return found
    raise InputError(
        f"{buses.table.path}: the market has the zones {', '.join(zones)}, so each bus needs one "
        "of them in a column called zone."
    )


def _demand(
    network: Network, system: System, bus_zone: Ints, has_cars: bool, notes: list[str]
) -> tuple[Floats, list[BusShares]]:
    """Return the demand by bus and period, and each zone's shares by its mean loads."""
    periods, count = system.periods, len(bus_zone)
    loads = np.zeros((count, network.load_mw.shape[1]))
    np.add.at(loads, network.load_bus, network.load_mw)
    mean = np.maximum(loads, 0).mean(axis=1)
    if loads.shape[1] == 1 or network.covers(periods):
        loads = network.over(periods, loads)
    else:
        notes.append("The snapshots do not cover the run, so demand is spread by the loads' means.")
        loads = np.broadcast_to(mean[:, None], (count, periods.count))
    load_mw, bus_shares = np.zeros((count, periods.count)), []
    for zone, demand in enumerate(system.demand_mw):
        inside = bus_zone == zone
        weights = mean * inside
        if not weights.any():
            weights = np.bincount(network.load_bus, minlength=count) * inside * 1.0
        if not weights.any() and inside.sum() == 1:
            weights = inside * 1.0
        if not weights.any() and (demand.any() or (has_cars and zone == 0)):
            raise InputError(
                f"{network.folder / 'loads.csv'}: demand and cars are spread as the network's "
                f"loads are, but it has none in the zone {system.zones[zone]}. Add some."
            )
        bus_shares.append(BusShares.by(weights if weights.any() else inside * 1.0))
        if np.allclose(loads[inside].sum(axis=0), demand, rtol=1e-12, atol=1e-9):
            load_mw[inside] = loads[inside]
        elif demand.any():
            shape = np.maximum(loads[inside], 0)
            shape = np.where(shape.any(axis=0), shape, weights[inside, None])
            load_mw[inside] = shape / shape.sum(axis=0) * demand
    return load_mw, bus_shares


class _Locator:
    """Places a unit at its own bus, at the network's unit of its name, or as its carrier's are."""

    def __init__(self, network: Network, bus_zone: Ints) -> None:
        self._network, self._bus_zone = network, bus_zone
        self._buses: dict[Path, Ints] = {}
        self.by_carrier: list[str] = []

    def __call__(self, unit: Plant | Battery) -> BusShares:
        network, name = self._network, clean_heading(unit.name)
        if unit.bus is not None:
            bus = clean_heading(unit.bus)
            # A bus_sharesheet's column of numbers with gaps has 7.0 for 7.
            for spelling in (bus, bus.removesuffix(".0")):
                if spelling in network.bus_index:
                    return BusShares.at(network.bus_index[spelling])
            raise _unknown_bus(network, f'the unit "{unit.name}"', unit.bus)
        file = "generators" if isinstance(unit, Plant) else "storage_units"
        candidates = network.components[file]
        if (path := candidates.table.path) not in self._buses:
            self._buses[path] = candidates.buses("bus", network.bus_index)
        buses = self._buses[path]
        if name in candidates.names:
            return BusShares.at(buses[candidates.names.index(name)])
        carriers = np.array([snake_case(carrier) for carrier in candidates.text("carrier")], str)
        for word in (name, unit.kind):
            mw = candidates.rating("p_nom") * (carriers == snake_case(word))
            weights = np.bincount(buses, mw, len(self._bus_zone)) * (self._bus_zone == unit.zone)
            if weights.any():
                self.by_carrier.append(unit.name)
                return BusShares.by(weights)
        raise InputError(
            f'{path}: nothing here is called "{unit.name}" or has that carrier, so '
            f"the unit has no place. Give it one in a column called bus in its own file."
            + nearest(name, candidates.names)
        )
