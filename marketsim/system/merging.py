"""Merge like plants and storage into fewer units, which makes the dispatch faster."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, replace
from typing import Any, TypeVar

import numpy as np

from marketsim.mobility.clustering import k_means
from marketsim.system.parts import EXTENSIVE, Battery, Cycling, Plant, System

_Unit = TypeVar("_Unit", Plant, Battery)


def merged(system: System, most: int, notes: list[str]) -> System:
    """Return the system with at most `most` units of each kind in a zone.

    Plants are clustered by mean cost, and storage by its hours. Reservoirs, and units whose size
    is chosen, stay apart.
    """

    def log_hours(unit: Battery) -> float:
        return float(np.log1p(unit.ceiling_mwh.max() / max(_mw(unit), 1e-9)))

    plants = _merge(system, system.plants, most, lambda plant: float(plant.eur_mwh.mean()), _plant)
    batteries = _merge(system, system.batteries, most, log_hours, _battery)
    fewer = replace(system, plants=tuple(plants), batteries=tuple(batteries))
    if len(fewer.units) < len(system.units):
        notes.append(f"{len(system.units)} units are merged into {len(fewer.units)}.")
    return fewer


def _mw(unit: Plant | Battery) -> float:
    return unit.mw if isinstance(unit, Plant) else float(unit.discharge_mw.max())


def _merge(
    system: System,
    units: Sequence[_Unit],
    most: int,
    measure: Callable[[_Unit], float],
    join: Callable[[str, list[_Unit]], _Unit],
) -> Iterator[_Unit]:
    """Cluster like units by `measure`, and yield one unit for each cluster."""
    alike: dict[object, list[_Unit]] = defaultdict(list)
    for unit in units:
        if isinstance(unit, Plant):
            is_renewable, is_special = unit.is_renewable, bool(unit.expansion)
        else:
            is_renewable, is_special = False, bool(unit.expansions) or unit.inflow_mwh is not None
        stands_alone = is_special or not _mw(unit)
        alike[unit.name if stands_alone else (unit.zone, unit.kind, is_renewable)].append(unit)
    taken = {unit.name for unit in system.units}
    for group in alike.values():
        points, labels = np.array([[measure(unit)] for unit in group]), np.arange(len(group))
        if len(group) > most:
            labels = k_means(points, np.array([_mw(unit) for unit in group]), most, seed=0)
        prefix = f"{system.zones[group[0].zone]} " if len(system.zones) > 1 else ""
        names = (f"{prefix}{group[0].kind} {number}" for number in range(1, 2 * len(taken) + 2))
        for label in dict.fromkeys(labels[points[:, 0].argsort(kind="stable")]):
            taken.add(name := next(free for free in names if free not in taken))
            members = [group[row] for row in np.flatnonzero(labels == label)]
            yield join(name, members) if len(members) > 1 else members[0]


def _mean(units: Sequence[_Unit], values: Sequence[Any]) -> Any:
    return np.average(values, axis=0, weights=[_mw(unit) for unit in units])


def _plant(name: str, plants: list[Plant]) -> Plant:
    means = {
        key: _mean(plants, [getattr(plant, key) for plant in plants])
        for key in ("available", "eur_mwh", "co2_t_mwh")
    }
    cyclings = [astuple(plant.cycling or Cycling(0, 0, 0, 0)) for plant in plants]
    cycling = Cycling(*_mean(plants, cyclings).tolist()) if np.any(cyclings) else None
    mw = sum(plant.mw for plant in plants)
    return replace(plants[0], name=name, mw=mw, cycling=cycling, bus=None, **means)


def _battery(name: str, units: list[Battery]) -> Battery:
    means = ("charge_efficiency", "discharge_efficiency", "charge_eur_mwh", "discharge_eur_mwh")
    joint: dict[str, Any] = {key: sum(getattr(unit, key) for unit in units) for key in EXTENSIVE}
    joint |= {key: float(_mean(units, [getattr(unit, key) for unit in units])) for key in means}
    return replace(units[0], name=name, bus=None, **joint)
