"""What a meter measured, and how that falls into a run's quarter hours."""

import unicodedata
from dataclasses import dataclass

import numpy as np

from price_data.arrays import Bools, Floats, Ints
from price_data.timegrid import STEP_SECONDS, TimeGrid

COARSE_SECONDS = 1.5 * 3600
"""A longer interval is more than an hour, however irregular the meter."""
_DECIMALS = 7
"""Running sums are rounded to this, so that an idle quarter hour holds exactly 0."""


@dataclass(frozen=True)
class Meter:
    """Energy flows evenly in each interval. Times are seconds from 1970 in UTC."""

    pool: str | None
    vehicle: str | None
    begins: Ints
    ends: Ints
    kwh: Floats
    faults: tuple[tuple[int, str], ...] = ()
    """Each time from which the file gives something unusable, and its place and cause."""

    def kwh_by_step(self, grid: TimeGrid) -> Floats:
        """Gaps add nothing."""
        return self._spread(self.kwh, grid).clip(0)

    def amounts_by_step(self, grid: TimeGrid) -> Floats:
        """They may be negative. A gap is NaN."""
        return np.where(self.is_known(grid), self._spread(self.kwh, grid), np.nan)

    def is_known(self, grid: TimeGrid) -> Bools:
        """The steps that intervals cover, to within a minute."""
        return self._spread((self.ends - self.begins).astype(float), grid) > STEP_SECONDS - 60

    def _spread(self, amounts: Floats, grid: TimeGrid) -> Floats:
        zero = int(grid.origin.timestamp())
        edges = zero + STEP_SECONDS * np.arange(grid.steps + 1)
        inside = (self.ends > edges[0]) & (self.begins < edges[-1])
        begins, ends = self.begins[inside], self.ends[inside]
        rate = amounts[inside] / (ends - begins)
        # Between two of these moments, the same intervals are open.
        moments, at = np.unique(np.concatenate([begins, ends, edges]), return_inverse=True)
        changes = np.bincount(at[: 2 * len(rate)], np.concatenate([rate, -rate]), len(moments))
        total = np.append(0, np.cumsum(np.cumsum(changes)[:-1] * np.diff(moments)))
        return np.diff(total[at[2 * len(rate) :]]).round(_DECIMALS)


@dataclass(frozen=True)
class Meters:
    """Those of one file."""

    meters: tuple[Meter, ...]
    notes: tuple[str, ...] = ()
    are_records: bool = False
    """Charging records list only the times of charging, so time between them is no gap."""


def plain_name(name: str) -> str:
    """Names that look the same are the same."""
    return unicodedata.normalize("NFC", " ".join(name.split()))
