"""What each unit of a cleared market can offer to redispatch, at each of its buses."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from marketsim.system.grid.placing import BusShares, Placement
from marketsim.system.grid.relief import Offers, Stores
from marketsim.system.parts import (
    CARS,
    PLANT,
    STORAGE,
    STORE_MARGIN_EUR_MWH,
    STORE_UP_EUR_MWH,
    SURPLUS,
    UNSERVED,
    Cleared,
)
from price_data.arrays import Floats, Ints

_TIE_EUR_MWH = 0.001
_NAMES = dict.fromkeys(("zone", "unit", "kind", "role"), pl.String)


@dataclass(frozen=True)
class UnitParts:
    """Units split over buses. Each row is one unit's part at one bus."""

    labels: pl.DataFrame  # `zone`, `unit`, `kind` and `role`
    unit: Ints
    bus: Ints
    share: Floats

    @classmethod
    def of(cls, labels: list[tuple[str, str, str, str]], bus_shares: list[BusShares]) -> Self:
        unit = np.repeat(np.arange(len(bus_shares)), [len(buses) for buses, _ in bus_shares])
        bus = np.concatenate([np.empty(0, int), *(buses for buses, _ in bus_shares)])
        share = np.concatenate([np.empty(0), *(shares for _, shares in bus_shares)])
        return cls(pl.DataFrame(labels, _NAMES, orient="row")[unit], unit, bus, share)

    def split(self, by_unit: Floats) -> Floats:
        return by_unit[self.unit] * self.share[:, None]


@dataclass(frozen=True)
class PricedOffers:
    """The offers of plants, followed by the load and the fixed feed-in that each bus can shed.

    The rates in `offers` only guide the choice. The rates here are those that are paid.
    """

    labels: pl.DataFrame
    offers: Offers
    market_mw: Floats
    up_eur_mwh: Floats
    down_eur_mwh: Floats
    co2_t_mwh: Floats


class PlacedUnits:
    """The plants, storage and cars of one strategy's market, split over the network's buses."""

    def __init__(self, placement: Placement, cleared: Cleared) -> None:
        self.placement, self.cleared, system = placement, cleared, cleared.system
        zones, plants = system.zones, system.plants
        self.plants = UnitParts.of(
            [(zones[plant.zone], plant.name, plant.kind, plant.role) for plant in plants],
            [placement.units[plant.zone, plant.name, plant.kind] for plant in plants],
        )
        # A pool is one battery at each of its buses, as in Kern and Wendlinger (2022).
        groups: dict[tuple[int, str, str, str], list[int]] = defaultdict(list)
        for row, unit in enumerate(system.batteries):
            label = (unit.pool, CARS, CARS) if unit.pool else (unit.name, unit.kind, STORAGE)
            groups[unit.zone, *label].append(row)
        self._members = list(groups.values())
        self.sums_cars = any(len(members) > 1 for members in self._members)
        self.stores = UnitParts.of(
            [(zones[zone], name, kind, role) for zone, name, kind, role in groups],
            [
                placement.of_pool(name, zone) if role == CARS else placement.units[zone, name, kind]
                for zone, name, kind, role in groups
            ],
        )
        self.fixed_cars = UnitParts.of(
            [(zones[load.zone], load.pool, CARS, CARS) for load in system.loads],
            [placement.of_pool(load.pool, load.zone) for load in system.loads],
        )

    def load_mw(self, periods: slice) -> Floats:
        """Return the demand that the market serves, without cars, by bus and period."""
        cleared, load = self.cleared, self.placement.load_mw[:, periods].copy()
        for zone, (buses, shares) in enumerate(self.placement.as_loads):
            unmet = cleared.unserved_mw[zone, periods] - cleared.surplus_mw[zone, periods]
            weights = np.maximum(load[buses] * np.sign(unmet), 0)
            weights = np.where(weights.any(axis=0), weights, shares[:, None])
            load[buses] -= weights / weights.sum(axis=0) * unmet
        return load

    def fixed_cars_mw(self, periods: slice) -> Floats:
        loads = self.cleared.system.loads
        net = [load.export_mw[periods] - load.import_mw[periods] for load in loads]
        return self.fixed_cars.split(_rows(net, periods))

    def offers(self, periods: slice, taken_mw: Floats, fed_mw: Floats) -> PricedOffers:
        """Return the offers, given what each bus takes and feeds in apart from its plants."""
        cleared, parts, system = self.cleared, self.plants, self.cleared.system
        plants, surcharge = system.plants, self.placement.keys.surcharge_eur_mwh
        market = parts.split(cleared.plant_mw[:, periods])
        available = [plant.mw * plant.available[periods] for plant in plants]
        most = parts.split(_rows(available, periods))
        cost = _rows([plant.eur_mwh[periods] for plant in plants], periods)[parts.unit]
        co2 = np.array([plant.co2_t_mwh for plant in plants], float)[parts.unit]
        zone = np.array([plant.zone for plant in plants], int)[parts.unit]
        price = cleared.price_eur_mwh[zone, periods]
        is_plant = (parts.labels["role"] == PLANT).to_numpy()[:, None]

        # Cycling costs can keep a dear plant on while a cheap one idles. Redispatch must not swap
        # them for profit, so both offer at nearly the market's price. Renewables go down last.
        with_co2 = cost + cleared.co2_eur_t * co2[:, None]
        near_price = price + _TIE_EUR_MWH * (with_co2 - price)
        down = np.where(is_plant, np.maximum(np.minimum(with_co2, near_price), 0), -_TIE_EUR_MWH)
        up = np.maximum(np.maximum(with_co2, near_price), 0) + max(surcharge, _TIE_EUR_MWH)

        buses, zeros = np.arange(len(taken_mw)), np.zeros(taken_mw.shape)
        unserved = zeros + system.unserved_eur_mwh
        zones = pl.Series([*system.zones, ""]).gather(self.placement.bus_zone)
        slack = [
            pl.DataFrame({"zone": zones, "unit": role, "kind": role, "role": role})
            for role in (UNSERVED, SURPLUS)
        ]
        return PricedOffers(
            labels=pl.concat([parts.labels, *slack]),
            offers=Offers(
                bus=np.concatenate([parts.bus, buses, buses]),
                up_mw=np.vstack([np.maximum(most - market, 0), taken_mw, zeros]),
                down_mw=np.vstack([np.maximum(market, 0), zeros, fed_mw]),
                up_eur_mwh=np.vstack([up, unserved, zeros]),
                down_eur_mwh=np.vstack([down, zeros, -unserved]),
            ),
            market_mw=np.vstack([market, zeros, zeros]),
            up_eur_mwh=np.vstack([cost + surcharge, unserved, zeros]),
            down_eur_mwh=np.vstack([cost * is_plant, zeros, -unserved]),
            co2_t_mwh=np.concatenate([co2, np.zeros(2 * len(buses))]),
        )

    def batteries(self, periods: slice) -> Stores:
        """Return the room that storage and cars have around the market's schedule."""
        cleared, parts, batteries = self.cleared, self.stores, self.cleared.system.batteries

        def summed(values: Floats) -> Floats:
            return parts.split(_rows([values[rows].sum(axis=0) for rows in self._members], periods))

        def series(name: str) -> Floats:
            return _rows([getattr(unit, name)[periods] for unit in batteries], periods)

        stored, per_day = cleared.stored_mwh[:, periods], cleared.system.periods.per_day
        ends_day = np.arange(periods.start + 1, periods.stop + 1) % per_day == 0
        is_free = ~np.outer(np.array([unit.is_daily for unit in batteries], bool), ends_day)
        market = summed(cleared.discharge_mw[:, periods] - cleared.charge_mw[:, periods])
        efficiency_in = self.mean("charge_efficiency")
        efficiency_out = self.mean("discharge_efficiency")
        return Stores(
            bus=parts.bus,
            market_mw=market,
            charge_mw=np.maximum(summed(series("charge_mw")), -market),
            discharge_mw=np.maximum(summed(series("discharge_mw")), market),
            below_mwh=summed(np.maximum(stored - series("floor_mwh"), 0) * is_free),
            above_mwh=summed(np.maximum(series("ceiling_mwh") - stored, 0) * is_free),
            charge_efficiency=efficiency_in,
            discharge_efficiency=efficiency_out,
            charge_eur_mwh=self.mean("charge_eur_mwh"),
            discharge_eur_mwh=self.mean("discharge_eur_mwh"),
            up_eur_mwh=np.full(len(efficiency_in), STORE_UP_EUR_MWH),
            down_eur_mwh=STORE_UP_EUR_MWH * efficiency_in * efficiency_out - STORE_MARGIN_EUR_MWH,
        )

    def mean(self, name: str) -> Floats:
        """Return a field of `Battery` for each store, as the mean of its members by capacity."""
        batteries = self.cleared.system.batteries
        values = np.array([getattr(battery, name) for battery in batteries], float)
        sizes = np.array([battery.ceiling_mwh.max() + 1e-12 for battery in batteries], float)
        means = [np.average(values[rows], weights=sizes[rows]) for rows in self._members]
        return np.array(means, float).round(12)[self.stores.unit]


def _rows(series: list[Floats], periods: slice) -> Floats:
    return np.array(series, float).reshape(len(series), periods.stop - periods.start)
