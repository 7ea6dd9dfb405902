"""What cars can do in each period, from their trips by quarter hour."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.planning.steering import FLAT_OUT, Course, steer
from price_data.arrays import Floats, Ints, Records

_ROUNDING = 1e-11
"""As a share of capacity. Floors give way by this much, so that long sums cannot cross them."""


@dataclass(frozen=True)
class Trips:
    """A row per car, and a column per quarter hour. `charger` has one column more."""

    cars: Records
    weights: Floats
    charger: Ints
    driving_kwh: Floats
    beyond_kwh: Floats
    """Driving from the last column until the car next plugs in."""


class Unmanaged(NamedTuple):
    """Charging flat out, by quarter hour. It also settles what no strategy can avoid."""

    import_kwh: Floats
    stored_kwh: Floats
    public_kwh: Floats
    floor_kwh: Floats
    """The drivers' wishes, as far as they can be met."""
    shortfall_kwh: Floats


class CarSeries(NamedTuple):
    """A row per battery, and a column per period. Energy is at the grid, or held after it."""

    charge_kwh: Floats
    discharge_kwh: Floats
    drain_kwh: Floats
    floor_kwh: Floats
    ceiling_kwh: Floats


def charge_flat_out(trips: Trips, start_kwh: Floats, limit_kwh: float) -> Unmanaged:
    cars, charger, plan = trips.cars, trips.charger, np.zeros(trips.driving_kwh.shape)
    tables = charger, charger, trips.driving_kwh, trips.beyond_kwh
    course = Course(cars, *tables, trips.weights, limit_kwh)
    steer(course, FLAT_OUT, plan, start_kwh, 0, len(plan[0]))
    change = plan * cars["charge_efficiency"][:, None] - trips.driving_kwh
    unhelped = start_kwh[:, None] + change.cumsum(axis=1)
    bought = -np.minimum.accumulate(unhelped, axis=1).clip(max=0)
    stored, plugged = unhelped + bought, charger[:, :-1] > 0
    leaves = plugged & (charger[:, 1:] == 0)
    wish = np.where(leaves, _departure_kwh(trips), plugged * cars["safety_kwh"][:, None])
    shortfall = (leaves * (wish - stored)).clip(0)
    public = np.diff(bought, prepend=0)
    return Unmanaged(plan, stored, public, np.minimum(wish, stored), shortfall)


def _departure_kwh(trips: Trips) -> Floats:
    car = trips.cars[:, None]
    if not trips.cars["trip_factor"].any():
        return np.asarray(car["departure_kwh"])
    driven = trips.driving_kwh.cumsum(axis=1)
    on_return = np.where(
        trips.charger[:, 1:] > 0, driven, driven[:, -1:] + trips.beyond_kwh[:, None]
    )
    coming = _from_the_end(np.minimum, on_return) - driven
    return np.asarray(np.minimum(car["safety_kwh"] + car["trip_factor"] * coming, car["max_kwh"]))


def managed(
    trips: Trips,
    flat_out: Unmanaged,
    discharges: bool,
    start_kwh: tuple[Floats, Floats],
    end_kwh: tuple[Floats, Floats],
    quarters: int,
) -> CarSeries:
    """Stocks start and, as nearly as they can, end between a least and a most.

    Floors and ceilings are the lowest and highest stock that any allowed schedule has. So their
    sums bound a fleet as tightly as sums can.
    """
    car, plugged = trips.cars[:, None], trips.charger[:, :-1] > 0
    charge, discharge = plugged * car["charge_kwh"], plugged * car["discharge_kwh"] * discharges
    drain, floor = trips.driving_kwh - flat_out.public_kwh, flat_out.floor_kwh.copy()
    ceiling = np.repeat(car["max_kwh"], floor.shape[1], axis=1)
    floor[:, -1] = np.maximum(floor[:, -1], np.minimum(end_kwh[0], flat_out.stored_kwh[:, -1]))
    ceiling[:, -1] = np.minimum(ceiling[:, -1], end_kwh[1])
    series = within_reach(
        CarSeries(charge, discharge, drain, floor, ceiling),
        start_kwh,
        car["charge_efficiency"],
        car["discharge_efficiency"],
    )
    ends = slice(quarters - 1, None, quarters)
    flows = (by_period(each, quarters) for each in series[:3])
    return CarSeries._make([*flows, series.floor_kwh[:, ends], series.ceiling_kwh[:, ends]])


def within_reach(
    series: CarSeries, start_kwh: tuple[Floats, Floats], gain: Floats, loss: Floats
) -> CarSeries:
    """A bound that cannot be met gives way, and then each tightens its neighbours."""
    up = (series.charge_kwh * gain - series.drain_kwh).cumsum(axis=1)
    down = (series.discharge_kwh / loss + series.drain_kwh).cumsum(axis=1)
    slack = _ROUNDING * series.ceiling_kwh.max(axis=1, keepdims=True)

    def highest(ceiling: Floats) -> Floats:
        from_before = np.minimum.accumulate(ceiling - up, axis=1)
        return np.asarray(np.minimum(from_before, start_kwh[1][:, None]) + up)

    # The last ceiling is a wish for the end, which yields to the drivers' floors.
    roomy = series.ceiling_kwh.copy()
    roomy[:, -1] = np.inf
    floor = np.minimum(series.floor_kwh, highest(roomy))
    floor = _from_the_end(np.maximum, floor - up) + up
    floor = np.maximum(np.maximum.accumulate(floor + down, axis=1), start_kwh[0][:, None]) - down
    ceiling = highest(np.maximum(series.ceiling_kwh, floor))
    ceiling = _from_the_end(np.minimum, ceiling + down) - down
    return series._replace(
        floor_kwh=np.minimum(floor, ceiling) - slack, ceiling_kwh=ceiling + slack
    )


def by_period(kwh: Floats, quarters: int) -> Floats:
    return np.asarray(kwh.reshape(len(kwh), -1, quarters).sum(axis=2))


def _from_the_end(extreme: np.ufunc, values: Floats) -> Floats:
    return np.asarray(extreme.accumulate(values[:, ::-1], axis=1)[:, ::-1])
