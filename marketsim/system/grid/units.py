"""A cleared market's units, each cut into its parts at the buses, over one stretch of periods."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import polars as pl

from marketsim.system.grid.placing import Placed, Spread
from marketsim.system.grid.relief import Offers, Stores
from marketsim.system.parts import (
    CARS,
    PLANT,
    RENEWABLE,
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
class Parts:
    """Each row is a unit's part at one bus."""

    labels: pl.DataFrame
    """`zone`, `unit`, `kind` and `role`."""
    unit: Ints
    bus: Ints
    share: Floats

    @classmethod
    def of(cls, labels: list[tuple[str, str, str, str]], spreads: list[Spread]) -> "Parts":
        unit = np.repeat(np.arange(len(spreads)), [len(it.buses) for it in spreads])
        return cls(
            pl.DataFrame(labels, _NAMES, orient="row")[unit],
            unit,
            np.concatenate([np.empty(0, int), *(it.buses for it in spreads)]),
            np.concatenate([np.empty(0), *(it.shares for it in spreads)]),
        )

    def cut(self, of_units: Floats) -> Floats:
        return of_units[self.unit] * self.share[:, None]


@dataclass(frozen=True)
class Movers:
    """Plants, and then the load and the fixed feed-in that each bus can shed."""

    labels: pl.DataFrame
    offers: Offers
    """At the rates that guide the choice."""
    market_mw: Floats
    up_eur_mwh: Floats
    """What is really paid."""
    down_eur_mwh: Floats
    co2_t_mwh: Floats


class Units:
    def __init__(self, placed: Placed, cleared: Cleared) -> None:
        self.placed, self.cleared, system = placed, cleared, cleared.system
        zones, plants = system.zones, system.plants
        self.plants = Parts.of(
            [
                (zones[it.zone], it.name, it.kind, RENEWABLE if it.is_renewable else PLANT)
                for it in plants
            ],
            [placed.units[it.zone, it.name, it.kind] for it in plants],
        )
        # A pool is one battery at each of its buses, as in the paper.
        groups: dict[tuple[int, str, str, str], list[int]] = defaultdict(list)
        for row, it in enumerate(system.batteries):
            label = (it.pool, CARS, CARS) if it.pool else (it.name, it.kind, STORAGE)
            groups[it.zone, *label].append(row)
        self._members = list(groups.values())
        self.stores = Parts.of(
            [(zones[zone], name, kind, role) for zone, name, kind, role in groups],
            [
                placed.of_pool(name, zone) if role == CARS else placed.units[zone, name, kind]
                for zone, name, kind, role in groups
            ],
        )
        self.fixed_cars = Parts.of(
            [(zones[it.zone], it.pool, CARS, CARS) for it in system.loads],
            [placed.of_pool(it.pool, it.zone) for it in system.loads],
        )

    @property
    def sums_cars(self) -> bool:
        return any(len(members) > 1 for members in self._members)

    def load_mw(self, periods: slice) -> Floats:
        """At each bus, without cars: what the market serves of the demand."""
        cleared, load = self.cleared, self.placed.load_mw[:, periods].copy()
        for zone, spread in enumerate(self.placed.as_loads):
            unmet = cleared.unserved_mw[zone, periods] - cleared.surplus_mw[zone, periods]
            weights = np.maximum(load[spread.buses] * np.sign(unmet), 0)
            weights = np.where(weights.any(axis=0), weights, spread.shares[:, None])
            load[spread.buses] -= weights / weights.sum(axis=0) * unmet
        return load

    def fixed_cars_mw(self, periods: slice) -> Floats:
        loads = self.cleared.system.loads
        net = [it.export_mw[periods] - it.import_mw[periods] for it in loads]
        return self.fixed_cars.cut(_rows(net, periods))

    def movers(self, periods: slice, taken_mw: Floats, fed_mw: Floats) -> Movers:
        """`taken_mw` and `fed_mw` are what each bus takes and gives apart from its plants."""
        cleared, parts, system = self.cleared, self.plants, self.cleared.system
        plants, surcharge = system.plants, self.placed.keys.surcharge_eur_mwh
        market = parts.cut(cleared.plant_mw[:, periods])
        most = parts.cut(_rows([it.mw * it.available[periods] for it in plants], periods))
        cost = _rows([it.eur_mwh[periods] for it in plants], periods)[parts.unit]
        co2 = np.array([it.co2_t_mwh for it in plants], float)[parts.unit]
        price = cleared.price_eur_mwh[
            np.array([it.zone for it in plants], int)[parts.unit], periods
        ]
        is_plant = (parts.labels["role"] == PLANT).to_numpy()[:, None]

        # Cycling costs keep a dear plant on while a cheap one idles. To swap them is no relief,
        # so the choice takes both nearly at the market's price. Renewables come last.
        full = cost + cleared.co2_eur_t * co2[:, None]
        near = price + _TIE_EUR_MWH * (full - price)
        down = np.where(is_plant, np.maximum(np.minimum(full, near), 0), -_TIE_EUR_MWH)
        up = np.maximum(np.maximum(full, near), 0) + max(surcharge, _TIE_EUR_MWH)

        buses, none = np.arange(len(taken_mw)), np.zeros(taken_mw.shape)
        lost = none + system.unserved_eur_mwh
        zones = pl.Series([*system.zones, ""]).gather(self.placed.bus_zone)
        slack = [
            pl.DataFrame({"zone": zones, "unit": role, "kind": role, "role": role})
            for role in (UNSERVED, SURPLUS)
        ]
        return Movers(
            labels=pl.concat([parts.labels, *slack]),
            offers=Offers(
                bus=np.concatenate([parts.bus, buses, buses]),
                up_mw=np.vstack([np.maximum(most - market, 0), taken_mw, none]),
                down_mw=np.vstack([np.maximum(market, 0), none, fed_mw]),
                up_eur_mwh=np.vstack([up, lost, none]),
                down_eur_mwh=np.vstack([down, none, -lost]),
            ),
            market_mw=np.vstack([market, none, none]),
            up_eur_mwh=np.vstack([cost + surcharge, lost, none]),
            down_eur_mwh=np.vstack([cost * is_plant, none, -lost]),
            co2_t_mwh=np.concatenate([co2, np.zeros(2 * len(buses))]),
        )

    def batteries(self, periods: slice) -> Stores:
        cleared, parts, all_of = self.cleared, self.stores, self.cleared.system.batteries

        def summed(of_members: Floats) -> Floats:
            return parts.cut(_rows([of_members[it].sum(axis=0) for it in self._members], periods))

        def series(name: str) -> Floats:
            return _rows([getattr(it, name)[periods] for it in all_of], periods)

        stored, per_day = cleared.stored_mwh[:, periods], cleared.system.periods.per_day
        ends_day = np.arange(periods.start + 1, periods.stop + 1) % per_day == 0
        is_free = ~np.outer(np.array([it.is_daily for it in all_of], bool), ends_day)
        market = summed(cleared.discharge_mw[:, periods] - cleared.charge_mw[:, periods])
        gain, loss = self.mean("charge_efficiency"), self.mean("discharge_efficiency")
        return Stores(
            bus=parts.bus,
            market_mw=market,
            charge_mw=np.maximum(summed(series("charge_mw")), -market),
            discharge_mw=np.maximum(summed(series("discharge_mw")), market),
            below_mwh=summed(np.maximum(stored - series("floor_mwh"), 0) * is_free),
            above_mwh=summed(np.maximum(series("ceiling_mwh") - stored, 0) * is_free),
            charge_efficiency=gain,
            discharge_efficiency=loss,
            charge_eur_mwh=self.mean("charge_eur_mwh"),
            discharge_eur_mwh=self.mean("discharge_eur_mwh"),
            up_eur_mwh=np.full(len(gain), STORE_UP_EUR_MWH),
            down_eur_mwh=STORE_UP_EUR_MWH * gain * loss - STORE_MARGIN_EUR_MWH,
        )

    def mean(self, name: str) -> Floats:
        """For each part of a store: a figure of its members, weighted by their size."""
        batteries = self.cleared.system.batteries
        values = np.array([getattr(it, name) for it in batteries], float)
        sizes = np.array([it.ceiling_mwh.max() + 1e-12 for it in batteries], float)
        means = [np.average(values[it], weights=sizes[it]) for it in self._members]
        return np.array(means, float).round(12)[self.stores.unit]


def _rows(series: list[Floats], periods: slice) -> Floats:
    return np.array(series, float).reshape(len(series), periods.stop - periods.start)
