"""The share of distance that a battery covers, as in Taljegard et al. 2021, Figure A2."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from marketsim.mobility.overview import Overview, Rows, percent
from marketsim.mobility.weeks import Legs, legs_of
from price_data.arrays import Floats

RULES = {"home": "At home", "over_6_h": "At stops over 6 h", "over_1_h": "At stops over 1 h"}
PAPER_SIZES_KWH = (15.0, 30.0, 85.0)
PAPER_CHARGE_KW = 7.0
_CHARGE_EFFICIENCY = 0.95
"""One way of the paper's round trip of 90 %."""
_CARS_AT_ONCE = 500


def electric_shares(
    overview: Overview, sizes_kwh: Sequence[float], charge_kw: float
) -> pl.DataFrame:
    """A row for each battery size and a column for each rule. Null if no car drives.

    Cars charge at full power wherever the rule allows, and go on with an empty battery on fuel.
    Where a source gives no distance, energy stands for it.
    """
    fleet, weeks, by_km = overview.fleet, overview.weeks, overview.has_km
    legs = [legs_of(diary) for diary in fleet.diaries]
    # Cars count by their yearly distance, and not by how long they were logged.
    weights = fleet.weights * [week.km_per_year if by_km else week.kwh_per_year for week in weeks]
    sizes = np.array(sizes_kwh, float)
    shares = np.concatenate(
        [
            _car_shares(legs[first : first + _CARS_AT_ONCE], by_km, sizes, charge_kw)
            for first in range(0, len(legs), _CARS_AT_ONCE)
        ]
    )
    mean = np.tensordot(weights, shares, 1) / (weights.sum() or np.nan)
    return pl.DataFrame({"battery_kwh": sizes, **dict(zip(RULES, mean, strict=True))}).fill_nan(
        None
    )


def electric_rows(shares: pl.DataFrame) -> Rows:
    rows = [[f"{size:g} kWh", *map(percent, by_rule)] for size, *by_rule in shares.iter_rows()]
    return ["Battery", *RULES.values()], rows


def _car_shares(legs: Sequence[Legs], by_km: bool, sizes: Floats, charge_kw: float) -> Floats:
    """By car, rule and size."""
    table = np.zeros((max(len(car.kwh) for car in legs), 2 + len(RULES), len(legs)))
    for at, car in enumerate(legs):
        stop = car.stop_hours
        columns = (
            car.km if by_km else car.kwh,
            car.kwh,
            car.home_hours,
            stop * (stop > 6),
            stop * (stop > 1),
        )
        table[: len(stop), :, at] = np.column_stack(columns)
    stored = np.broadcast_to(sizes, (len(legs), len(RULES), len(sizes)))
    # The first round only sets the charge at the start, or a full battery would flatter short logs.
    for _ in range(2):
        electric = np.zeros(stored.shape)
        for leg in table:
            distance, kwh = leg[0, :, None, None], leg[1, :, None, None]
            used = np.minimum(stored, kwh)
            electric += distance * np.divide(used, kwh, out=np.ones(used.shape), where=kwh > 0)
            charged = leg[2:].T[:, :, None] * charge_kw * _CHARGE_EFFICIENCY
            stored = np.minimum(stored - used + charged, sizes)
    return np.asarray(electric / table[:, 0].sum(axis=0).clip(1e-9)[:, None, None])
