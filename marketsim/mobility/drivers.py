"""Synthetic drivers and their habits.

The yearly distance and consumption are those of Kern et al. 2020, Table 2. The habits are our own,
chosen so that the time at each place is near that table too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from marketsim.streams import stream
from price_data.arrays import Floats

KWH_PER_KM = 0.174
GROUP = 5
"""Drivers come in groups that span each habit's range and meet the averages together."""

Range = tuple[float, float]


@dataclass(frozen=True)
class DriverKind:
    km_per_year: float
    km_spread: float
    """The standard deviation of the logarithm of a driver's yearly distance."""
    work_chance: Range
    """On a weekday outside holidays."""
    work_hours: Range
    work_km_share: Range
    """Of the yearly distance."""
    errand_chance: Range
    """For each half of a free day."""
    errand_hours: Range


KINDS = {
    "commuter": DriverKind(
        km_per_year=13_600,
        km_spread=0.45,
        work_chance=(0.90, 1.0),
        work_hours=(7.0, 9.6),
        work_km_share=(0.45, 0.85),
        errand_chance=(0.22, 0.5),
        errand_hours=(1.2, 2.8),
    ),
    "non_commuter": DriverKind(
        km_per_year=8_300,
        km_spread=0.55,
        work_chance=(0.0, 0.17),
        work_hours=(4.0, 8.0),
        work_km_share=(0.04, 0.12),
        errand_chance=(0.18, 0.52),
        errand_hours=(1.7, 3.4),
    ),
}


@dataclass(frozen=True)
class Drivers:
    """Each field is a column with a row per driver."""

    km_per_year: Floats
    kwh_per_km: Floats
    work_chance: Floats
    work_hours: Floats
    work_km_share: Floats
    errand_chance: Floats
    errand_hours: Floats
    leaves_for_work: Floats
    """The usual hour on the local clock."""
    weekend_work_chance: Floats


def draw_drivers(kind: DriverKind, numbers: range, seed: int, pool: str) -> Drivers:
    """Drivers by their number in the pool. A driver is the same in a pool of any size."""
    groups = range(numbers.start // GROUP, -(-numbers.stop // GROUP))
    ranks = np.stack([_ranks(stream(seed, pool, "group", group)) for group in groups], axis=1)
    km, thirst, chance, hours, share, errands, stay, early, weekend = ranks

    km_factor = np.exp(kind.km_spread * ndtri(0.02 + 0.96 * km))
    km_factor /= km_factor.mean(axis=1, keepdims=True)
    thirst_factor = 0.85 + 0.3 * thirst
    thirst_factor /= (thirst_factor * km_factor).mean(axis=1, keepdims=True)
    work_chance = _between(kind.work_chance, chance)
    # Most leave between 6 and 9; some work early or late shifts.
    leaves = np.interp(early, [0, 0.1, 0.5, 0.85, 0.93, 1], [4.8, 5.8, 7.0, 8.4, 10.5, 13.0])
    columns = (
        kind.km_per_year * km_factor,
        KWH_PER_KM * thirst_factor,
        work_chance,
        _between(kind.work_hours, hours),
        _between(kind.work_km_share, share),
        _between(kind.errand_chance, errands),
        _between(kind.errand_hours, stay),
        leaves,
        work_chance * 0.4 * weekend**3,
    )
    skipped = numbers.start % GROUP
    return Drivers(*(column.reshape(-1, 1)[skipped : skipped + len(numbers)] for column in columns))


def _ranks(rng: np.random.Generator) -> Floats:
    """For each of nine habits, one rank from each fifth of 0 to 1, in random order."""
    fifths = rng.permuted(np.tile(np.arange(GROUP), (9, 1)), axis=1)
    return np.asarray((fifths + rng.random(fifths.shape)) / GROUP)


def _between(bounds: Range, rank: Floats) -> Floats:
    return bounds[0] + (bounds[1] - bounds[0]) * rank
