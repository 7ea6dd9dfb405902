"""Which of a file's meters belong to which pool and car."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from marketsim.meters.meter import Meter, Meters, plain_name
from price_data.errors import InputError, listed, suggest

Names = Mapping[str, Sequence[str]]
"""The vehicles of each pool."""


@dataclass(frozen=True)
class Matches:
    by_pool: dict[str, list[tuple[Meter, int | None]]]
    """A pool's meters, each with the row of its car if it has one."""
    used: Meters
    is_shared: bool
    """Whether all pools have the same meters, those of the whole fleet."""
    notes: list[str]


def match_meters(path: Path, read: Meters, names: Names) -> Matches:
    notes: list[str] = []
    has_pools = read.meters[0].pool is not None
    if has_pools:
        _check_pools(path, read.meters, names)
    groups = [{pool: cars} for pool, cars in names.items()] if has_pools else [names]
    by_pool: dict[str, list[tuple[Meter, int | None]]] = {}
    for group in groups:
        meters = [meter for meter in read.meters if not has_pools or meter.pool in group]
        by_pool |= _match_cars(path, meters, group, notes)
    kept = {id(meter) for pairs in by_pool.values() for meter, _ in pairs}
    # Records of any car show that the file has no gap then.
    used = tuple(meter for meter in read.meters if read.are_records or id(meter) in kept)
    is_shared = not has_pools and all(car is None for it in by_pool.values() for _, car in it)
    return Matches(by_pool, replace(read, meters=used), is_shared, notes)


def _check_pools(path: Path, meters: Sequence[Meter], names: Names) -> None:
    found = list(dict.fromkeys(str(meter.pool) for meter in meters))
    for pool in found:
        if pool not in names:
            raise InputError(f'{path}: the scenario has no pool "{pool}". {suggest(pool, names)}')
    for pool in names:
        if pool not in found:
            raise InputError(f'{path}: there is no row of pool "{pool}", only of {listed(found)}.')


def _match_cars(
    path: Path, meters: Sequence[Meter], names: Names, notes: list[str]
) -> dict[str, list[tuple[Meter, int | None]]]:
    rows: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for pool, cars in names.items():
        for row, car in enumerate(cars):
            rows[plain_name(car)].append((pool, row))
    named = [(plain_name(meter.vehicle), meter) for meter in meters if meter.vehicle]
    found = dict.fromkeys(name for name, _ in named)
    unknown = [name for name in found if name not in rows]
    if len(unknown) == len(found):
        if found:
            notes.append(
                f"None of its vehicles ({listed(unknown, 3)}) is simulated by that name, so their "
                "sum stands for the fleet."
            )
        return {pool: [(meter, None) for meter in meters] for pool in names}
    lacking = [name for name in rows if name not in found]
    if unknown and lacking:
        raise InputError(
            f'{path}: the scenario has no vehicle "{unknown[0]}", while the file lacks '
            f"{listed(lacking)}. Give each car the same name in both."
        )
    if unknown:
        notes.append(f"Vehicles that are not simulated are left out: {listed(unknown)}.")
    if lacking:
        notes.append(f"Cars that it lacks take the mean price of their pool: {listed(lacking)}.")
    by_pool: dict[str, list[tuple[Meter, int | None]]] = {pool: [] for pool in names}
    for name, meter in named:
        if len(rows[name]) > 1:
            pools = " and ".join(f'"{pool}"' for pool, _ in rows[name][:2])
            raise InputError(f'{path}: "{name}" is a vehicle of {pools}. Add a column pool.')
        for pool, row in rows[name]:
            by_pool[pool].append((meter, row))
    return by_pool
