"""Synthetic drivers, each with habits drawn around those of a group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from marketsim.mobility.consumption import usual_speed_kmh
from marketsim.mobility.groups import Group, members
from marketsim.streams import stream
from price_data.arrays import Floats

_BLOCK = 5
"""Drivers come in blocks that span each habit's range and meet their groups' averages together."""


@dataclass(frozen=True)
class Drivers:
    """Each field is a column with a row per driver."""

    km_per_year: Floats
    kwh_per_km: Floats
    work_chance: Floats
    """On a weekday outside holidays."""
    work_hours: Floats
    commute_km: Floats
    errand_chance: Floats
    errand_hours: Floats
    leaves_for_work: Floats
    """The usual hour on the local clock."""
    weekend_work_chance: Floats


def draw_drivers(groups: Sequence[Group], numbers: range, seed: int, pool: str) -> Drivers:
    """Drivers by their number in the pool. A driver is the same in a pool of any size."""
    blocks = range(numbers.start // _BLOCK, -(-numbers.stop // _BLOCK))
    ranks = np.stack([_ranks(stream(seed, pool, "group", block)) for block in blocks], axis=1)
    far, thirst, chance, hours, way, errands, stay, early, weekend = ranks
    member = members(groups, blocks.stop * _BLOCK)[blocks.start * _BLOCK :].reshape(-1, _BLOCK)

    def mean(habit: str) -> Floats:
        return np.array([getattr(group, habit) for group in groups], float)[member]

    km_factor = np.exp(mean("km_spread") * ndtri(0.02 + 0.96 * far))
    km_factor /= np.average(km_factor, axis=1, weights=mean("km_per_year"), keepdims=True)
    km = mean("km_per_year") * km_factor
    thirst_factor = 1 + _around(0.15, thirst)
    thirst_factor /= np.average(thirst_factor, axis=1, weights=km, keepdims=True)
    work_chance = mean("work_days") / 5
    work_chance += _around(np.minimum(work_chance, 1 - work_chance).clip(max=0.1), chance)
    commute_km = mean("commute_km") * km_factor * (1 + _around(0.1, way))
    arrives = mean("arrives_from") + (mean("arrives_to") - mean("arrives_from")) * early
    columns = (
        km,
        mean("kwh_per_100km") / 100 * thirst_factor,
        work_chance,
        mean("work_hours") + _around(1.3, hours),
        commute_km,
        mean("errand_chance") * (1 + _around(0.4, errands)),
        mean("errand_hours") * (1 + _around(0.35, stay)),
        arrives - commute_km / usual_speed_kmh(commute_km),
        work_chance * 0.4 * weekend**3,
    )
    skipped = numbers.start % _BLOCK
    return Drivers(*(column.reshape(-1, 1)[skipped : skipped + len(numbers)] for column in columns))


def _ranks(rng: np.random.Generator) -> Floats:
    """For each of nine habits, one rank from each fifth of 0 to 1, in random order."""
    fifths = rng.permuted(np.tile(np.arange(_BLOCK), (9, 1)), axis=1)
    return np.asarray((fifths + rng.random(fifths.shape)) / _BLOCK)


def _around(reach: float | Floats, rank: Floats) -> Floats:
    return reach * (2 * rank - 1)
