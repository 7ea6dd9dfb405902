"""Fewer and larger units in the place of many like ones."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, replace
from typing import Any, TypeVar

import numpy as np

from marketsim.mobility.clustering import k_means
from marketsim.system.parts import Battery, Cycling, Plant, System

_Unit = TypeVar("_Unit", Plant, Battery)


def merged(system: System, most: int) -> System:
    """Plants go by their mean cost, and storage by its hours. What may grow stays on its own."""

    def log_hours(unit: Battery) -> float:
        return float(np.log1p(unit.ceiling_mwh.max() / max(_mw(unit), 1e-9)))

    plants = _groups(system, system.plants, most, lambda it: float(it.eur_mwh.mean()))
    batteries = _groups(system, system.batteries, most, log_hours)
    return replace(
        system,
        plants=tuple(_plant(name, its) if its[1:] else its[0] for name, its in plants),
        batteries=tuple(_battery(name, its) if its[1:] else its[0] for name, its in batteries),
    )


def _mw(unit: Plant | Battery) -> float:
    return unit.mw if isinstance(unit, Plant) else float(unit.discharge_mw.max())


def _groups(
    system: System, units: Sequence[_Unit], most: int, measure: Callable[[_Unit], float]
) -> Iterator[tuple[str, list[_Unit]]]:
    alike: dict[object, list[_Unit]] = defaultdict(list)
    for unit in units:
        is_renewable = isinstance(unit, Plant) and unit.is_renewable
        stands_alone = unit.growth or not _mw(unit)
        alike[unit.name if stands_alone else (unit.zone, unit.kind, is_renewable)].append(unit)
    taken = {it.name for it in system.plants} | {it.name for it in system.batteries}
    for its in alike.values():
        points, labels = np.array([[measure(unit)] for unit in its]), np.arange(len(its))
        if len(its) > most:
            labels = k_means(points, np.array([_mw(unit) for unit in its]), most, seed=0)
        place = f"{system.zones[its[0].zone]} " * (len(system.zones) > 1)
        names = (f"{place}{its[0].kind} {number}" for number in range(1, 2 * len(taken) + 2))
        for label in dict.fromkeys(labels[points[:, 0].argsort(kind="stable")]):
            taken.add(name := next(it for it in names if it not in taken))
            yield name, [unit for unit, at in zip(its, labels, strict=True) if at == label]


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
    sums = ("charge_mw", "discharge_mw", "floor_mwh", "ceiling_mwh", "drain_mwh", "start_mwh")
    means = ("charge_efficiency", "discharge_efficiency", "charge_eur_mwh", "discharge_eur_mwh")
    joint: dict[str, Any] = {key: sum(getattr(it, key) for it in units) for key in sums}
    joint |= {key: float(_mean(units, [getattr(it, key) for it in units])) for key in means}
    return replace(units[0], name=name, bus=None, **joint)
