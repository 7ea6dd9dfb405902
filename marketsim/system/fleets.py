"""A pool as the system sees it: a load if unmanaged, and else one or more batteries.

MERGED: What cars can do in each period, from their trips by quarter hour.
MERGED: A few weighted cars, or days of cars, that stand for a pool.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agents.planning.limits import FLAT_OUT, Course, steer
from agents.portfolio.pool import Pool, Strategy
from agents.portfolio.trips import Timetable
from marketsim.mobility.clustering import k_means, representatives
from marketsim.scenario.system import SystemKeys
from marketsim.system.parts import CARS, Battery, Periods
from price_data.arrays import Floats, Ints, Records
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR

_ROUNDING = 1e-11
"""As a share of capacity. Floors give way by this much, so that long sums cannot cross them."""


@dataclass(frozen=True)
class FleetTrips:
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


def charge_flat_out(trips: FleetTrips, start_kwh: Floats, limit_kwh: float) -> Unmanaged:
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


def _departure_kwh(trips: FleetTrips) -> Floats:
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
    trips: FleetTrips,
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


_FRAME_STEPS = 6 * STEPS_PER_HOUR
_FRAMES_A_WEEK = 28


def clustered_cars(trips: FleetTrips, count: int, seed: int) -> tuple[Ints, Floats]:
    """Rows and weights. Cars are alike if they are plugged in as much in each six hours of the week
    (Kern and Kigle 2022, section 2.1), and if they drive as much."""
    plugged = trips.charger[:, :-1] > 0
    frames = np.arange(plugged.shape[1]) // _FRAME_STEPS % _FRAMES_A_WEEK
    shares = [plugged[:, frames == frame].mean(axis=1) for frame in np.unique(frames)]
    driven = _relative(trips.driving_kwh.sum(axis=1))
    return _choose(
        np.column_stack([*shares, driven, _builds(trips.cars)]), trips.weights, count, seed
    )


def typical_days(trips: FleetTrips, count: int, seed: int) -> FleetTrips:
    """Of all cars' days, by charger and driving in each hour (Taljegard et al. 2021, 2.2.2)."""
    days = trips.driving_kwh.shape[1] // STEPS_PER_DAY
    charger: Ints = trips.charger[:, : days * STEPS_PER_DAY].reshape(-1, STEPS_PER_DAY)
    driving = trips.driving_kwh[:, : days * STEPS_PER_DAY].reshape(-1, STEPS_PER_DAY)
    cars = trips.cars.repeat(days)
    plugged = by_period((charger > 0) / STEPS_PER_HOUR, STEPS_PER_HOUR)
    hourly = _relative(by_period(driving, STEPS_PER_HOUR)) / 24
    points = np.column_stack([plugged, hourly, _relative(driving.sum(axis=1)), _builds(cars)])
    rows, weights = _choose(points, trips.weights.repeat(days) / days, count, seed)
    charger = np.hstack([charger[rows], charger[rows, :1]])
    return FleetTrips(cars[rows], weights, charger, driving[rows], np.zeros(len(rows)))


def repeated(day: FleetTrips, times: int) -> FleetTrips:
    charger = np.hstack([np.tile(day.charger[:, :-1], times), day.charger[:, :1]])
    return replace(day, charger=charger, driving_kwh=np.tile(day.driving_kwh, times))


def _choose(points: Floats, weights: Floats, count: int, seed: int) -> tuple[Ints, Floats]:
    labels = k_means(points, weights, count, seed)
    rows = representatives(points, weights, labels, seed)
    return np.sort(rows), np.bincount(labels, weights)[rows.argsort()].astype(float)


def _builds(cars: Records) -> Floats:
    """What sets the cars of a mixed fleet apart."""
    names = ("capacity_kwh", "charge_kwh", "discharge_kwh")
    return np.column_stack([_relative(cars[name]) for name in names])


def _relative(values: Floats) -> Floats:
    return values / (values.mean() or 1.0)


MANAGED = (Strategy.SMART.value, Strategy.BIDIRECTIONAL.value)
_CARS_AT_A_TIME = 50


@dataclass(frozen=True)
class SystemFleet:
    """All of a pool's real cars, before they are spread over zones."""

    unmanaged_mw: Floats
    public_kwh: Floats
    """In each period, under any strategy."""
    batteries: dict[str, list[Battery]]
    """By strategy."""
    connection_mw: float | None
    """If several batteries share it."""
    kwh: dict[str, float]
    """Over the run: `driving`, `shortfall`, and what unmanaged charging has `stored`."""


def fleet_of(pool: Pool, periods: Periods, keys: SystemKeys, seed: int) -> SystemFleet:
    builder, steps, cars = _Builder(pool, periods, keys), periods.steps, len(pool.weights)
    if keys.fleet == "daily":
        steps = slice(steps.start, max(steps.stop, steps.start + STEPS_PER_DAY))
        builder.add_days(typical_days(_trips(pool, steps, 0, cars), keys.most_profiles, seed))
    elif keys.fleet == "clusters":
        every = _trips(pool, steps, 0, cars)
        rows, weights = clustered_cars(every, keys.most_profiles, seed)
        chosen = FleetTrips(*(table[rows] for table in vars(every).values()))
        builder.add_cars(replace(chosen, weights=weights), rows)
    else:
        at_a_time = cars if pool.limit_kwh < np.inf else _CARS_AT_A_TIME
        for first in range(0, cars, at_a_time):
            stop = min(first + at_a_time, cars)
            builder.add_cars(_trips(pool, steps, first, stop), np.arange(first, stop))
    return builder.fleet()


def _trips(pool: Pool, steps: slice, first: int, stop: int) -> FleetTrips:
    """Of the cars from `first` up to `stop`."""
    theirs = pool.itineraries._replace(offsets=pool.itineraries.offsets[first : stop + 1])
    diary = Timetable(theirs, None, steps.stop - steps.start + 1)
    diary.turn_to(steps.start)
    cars = pool.planning_cars(Strategy.BIDIRECTIONAL, True, 0.0)[first:stop]
    beyond_kwh = (diary.beyond_kwh + diary.driving_kwh[:, -1]) * (diary.announced[:, -1] == 0)
    driving_kwh = np.ascontiguousarray(diary.driving_kwh[:, :-1])
    return FleetTrips(cars, pool.weights[first:stop], diary.announced, driving_kwh, beyond_kwh)


class _Builder:
    def __init__(self, pool: Pool, periods: Periods, keys: SystemKeys) -> None:
        self.pool, self.periods, self.keys = pool, periods, keys
        self.shares_limit = pool.limit_kwh < np.inf and keys.fleet != "aggregate"
        self.unmanaged_kwh, self.public_kwh = np.zeros((2, periods.count))
        self.kwh: dict[str, float] = defaultdict(float)
        self.batteries: dict[str, list[Battery]] = {strategy: [] for strategy in MANAGED}
        self.sums = {strategy: np.zeros((5, 1, periods.count)) for strategy in MANAGED}

    def add_cars(self, trips: FleetTrips, rows: Ints) -> None:
        """Without `final_soc`, each ends with at least what it began with."""
        start, final_soc = self.pool.initial_kwh[rows], self.pool.wishes.final_soc
        flat_out = charge_flat_out(trips, start, self.pool.limit_kwh)
        self._count(trips, flat_out)
        # Adoption weighs a managed car against an unmanaged one, so both must end alike.
        end = (flat_out.stored_kwh[:, -1] if self.keys.adoption else start), trips.cars["max_kwh"]
        if final_soc is not None:
            final = final_soc * trips.cars["capacity_kwh"]
            # Behind one connection, not all cars may get down to it in time.
            end = final, end[1] if self.shares_limit else final
        for strategy in MANAGED:
            discharges, quarters = strategy == Strategy.BIDIRECTIONAL, self.periods.quarters
            series = managed(trips, flat_out, discharges, (start, start), end, quarters)
            if self.keys.fleet == "aggregate":
                self.sums[strategy][:, 0] += [trips.weights @ each for each in series]
            else:
                names = [self.pool.vehicle_names[row] for row in rows]
                self.batteries[strategy] += self._batteries(names, trips, series, start)

    def add_days(self, day: FleetTrips) -> None:
        """Each day is the middle one of three in a row, by when charging has settled."""
        cars, periods, steps = day.cars, self.periods, self.periods.count * self.periods.quarters
        hours = (day.charger[:, :-1] > 0).sum(axis=1)
        fills_up = hours * cars["charge_kwh"] * cars["charge_efficiency"] >= day.driving_kwh.sum(1)
        settled = charge_flat_out(day, fills_up * cars["max_kwh"], np.inf).stored_kwh[:, -1].copy()
        trips = repeated(day, 3)
        flat_out = charge_flat_out(trips, settled, np.inf)
        columns = STEPS_PER_DAY + np.arange(steps) % STEPS_PER_DAY
        run = replace(day, driving_kwh=trips.driving_kwh[:, columns])
        self._count(run, Unmanaged(*(table[:, columns] for table in flat_out)))
        names = [f"day_{number + 1:04d}" for number in range(len(cars))]
        free = np.zeros(len(cars)), cars["max_kwh"]
        for strategy in MANAGED:
            discharges = strategy == Strategy.BIDIRECTIONAL
            three = managed(trips, flat_out, discharges, (free[0], settled), free, periods.quarters)
            at = periods.per_day + np.arange(periods.count) % periods.per_day
            series = CarSeries(*(table[:, at] for table in three))
            if steps % STEPS_PER_DAY:  # A last part of a day begins and ends as if unmanaged.
                series.floor_kwh[:, -1] = series.ceiling_kwh[:, -1] - 1e-10 * cars["max_kwh"]
            self.batteries[strategy] = self._batteries(names, day, series, settled)

    def fleet(self) -> SystemFleet:
        limit_mw, hours = self.pool.limit_kwh / STEP_HOURS / 1000, self.periods.hours
        if self.keys.fleet == "aggregate":
            self.batteries = {name: self._aggregate(sums) for name, sums in self.sums.items()}
        unmanaged_mw = self.unmanaged_kwh / 1000 / hours
        shared_mw = limit_mw if self.shares_limit else None
        return SystemFleet(unmanaged_mw, self.public_kwh, self.batteries, shared_mw, dict(self.kwh))

    def _count(self, trips: FleetTrips, flat_out: Unmanaged) -> None:
        self.unmanaged_kwh += trips.weights @ by_period(flat_out.import_kwh, self.periods.quarters)
        self.public_kwh += trips.weights @ by_period(flat_out.public_kwh, self.periods.quarters)
        by_car = {
            "driving": trips.driving_kwh.sum(axis=1),
            "shortfall": flat_out.shortfall_kwh.sum(axis=1),
            "stored": flat_out.import_kwh.sum(axis=1) * trips.cars["charge_efficiency"],
        }
        for name, kwh in by_car.items():
            self.kwh[name] += float(trips.weights @ kwh)

    def _aggregate(self, sums: Floats) -> list[Battery]:
        """One battery with the sums of all bounds (Kern and Kigle 2022, section 2.1)."""
        pool, cars = self.pool, self.pool.planning_cars(Strategy.BIDIRECTIONAL, True, 0.0)[:1]
        for name in ("charge_efficiency", "discharge_efficiency"):
            cars[name] = np.average(getattr(pool.cars, name), weights=pool.weights)
        if self.unmanaged_kwh.any():  # A mixed fleet then stores just what its cars do.
            cars["charge_efficiency"] = self.kwh["stored"] / self.unmanaged_kwh.sum()
        sums[:2] = sums[:2].clip(max=pool.limit_kwh * self.periods.quarters)
        start = np.array([pool.weights @ pool.initial_kwh])
        efficiencies = cars["charge_efficiency"], cars["discharge_efficiency"]
        series = within_reach(CarSeries(*sums), (start, start), *efficiencies)
        nothing = np.empty(0)
        one = FleetTrips(cars, np.ones(1), nothing.astype(int), nothing, nothing)
        return self._batteries(["aggregate"], one, series, start)

    def _batteries(
        self, names: list[str], trips: FleetTrips, series: CarSeries, start_kwh: Floats
    ) -> list[Battery]:
        batteries, hours = [], self.periods.hours
        for row, (name, car) in enumerate(zip(names, trips.cars, strict=True)):
            factor = trips.weights[row] / 1000
            charge, discharge, drain, floor, ceiling = (table[row] * factor for table in series)
            battery = Battery(
                name,
                CARS,
                0,
                charge / hours,
                discharge / hours,
                floor,
                ceiling,
                drain,
                float(start_kwh[row] * factor),
                float(car["charge_efficiency"]),
                float(car["discharge_efficiency"]),
                discharge_eur_mwh=self.pool.tariff.wear_eur_mwh,
                pool=self.pool.name,
                is_daily=self.keys.fleet == "daily",
            )
            batteries.append(battery)
        return batteries
