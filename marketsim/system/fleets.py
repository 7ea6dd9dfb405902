"""Pools as the dispatch sees them: a fixed load if unmanaged, and otherwise batteries.

`fleet_of` is the entry point. It turns trips by quarter hour into bounds by period, for each car,
for a few representative cars or days, or for one aggregate battery.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agents.planning.limits import FLAT_OUT, Availability, enforce_limits, lowest_stocks
from agents.portfolio.pool import Pool, Strategy
from agents.portfolio.trips import Timetable
from marketsim.mobility.clustering import k_means, representatives
from marketsim.scenario.system import SystemKeys
from marketsim.system.parts import CARS, Battery, Periods
from price_data.arrays import Floats, Ints, Records
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR

_ROUNDING = 1e-11
"""Bounds give way by this share of capacity, so that rounding in long sums cannot cross them."""
_FRAME_STEPS = 6 * STEPS_PER_HOUR
_FRAMES_A_WEEK = 28
MANAGED = (Strategy.SMART.value, Strategy.BIDIRECTIONAL.value)
_CARS_AT_A_TIME = 50


@dataclass(frozen=True)
class SystemFleet:
    """All of a pool's real cars, before they are spread over zones."""

    unmanaged_mw: Floats  # by period
    public_kwh: Floats  # by period, and the same under every strategy
    batteries: dict[str, list[Battery]]  # by managed strategy
    connection_mw: float | None  # only if several batteries share it
    kwh: dict[str, float]  # the run's `driving` and `shortfall`, and what unmanaged cars `stored`


def fleet_of(pool: Pool, periods: Periods, keys: SystemKeys, seed: int) -> SystemFleet:
    """Return a pool's load and batteries, in the representation that `system.fleet` names."""
    builder, steps, cars = _Builder(pool, periods, keys), periods.steps, len(pool.weights)
    if keys.fleet == "daily":
        steps = slice(steps.start, max(steps.stop, steps.start + STEPS_PER_DAY))
        builder.add_days(_typical_days(_trips(pool, steps, 0, cars), keys.most_profiles, seed))
    elif keys.fleet == "clusters":
        trips = _trips(pool, steps, 0, cars)
        rows, weights = _clustered_cars(trips, keys.most_profiles, seed)
        chosen = _Trips(*(table[rows] for table in vars(trips).values()))
        builder.add_cars(replace(chosen, weights=weights), rows)
    else:
        at_a_time = cars if pool.limit_kwh < np.inf else _CARS_AT_A_TIME
        for first in range(0, cars, at_a_time):
            stop = min(first + at_a_time, cars)
            builder.add_cars(_trips(pool, steps, first, stop), np.arange(first, stop))
    return builder.fleet()


@dataclass(frozen=True)
class _Trips:
    """Trips by car and quarter hour. `charger` has one column more, and is 0 while unplugged."""

    cars: Records
    weights: Floats
    charger: Ints
    driving_kwh: Floats
    beyond_kwh: Floats  # the driving from the last column until the car next plugs in


class _FlatOut(NamedTuple):
    """Charging flat out. Its public charging and shortfall are what no strategy can avoid."""

    import_kwh: Floats
    stored_kwh: Floats
    public_kwh: Floats
    floor_kwh: Floats  # as far as it can be met
    shortfall_kwh: Floats


class _Bounds(NamedTuple):
    """Bounds by battery and period: on energy at the grid, and on the stock after the period."""

    charge_kwh: Floats
    discharge_kwh: Floats
    drain_kwh: Floats
    floor_kwh: Floats
    ceiling_kwh: Floats


class _Builder:
    """Collects a pool's unmanaged load and its batteries, from batches of cars or days."""

    def __init__(self, pool: Pool, periods: Periods, keys: SystemKeys) -> None:
        self.pool, self.periods, self.keys = pool, periods, keys
        self.shares_limit = pool.limit_kwh < np.inf and keys.fleet != "aggregate"
        self.unmanaged_kwh, self.public_kwh = np.zeros((2, periods.count))
        self.kwh: dict[str, float] = defaultdict(float)
        self.batteries: dict[str, list[Battery]] = {strategy: [] for strategy in MANAGED}
        self.sums = {strategy: np.zeros((5, 1, periods.count)) for strategy in MANAGED}

    def add_cars(self, trips: _Trips, rows: Ints) -> None:
        """Add these rows of the pool. Without `final_soc`, no car ends below its first stock."""
        start, final_soc = self.pool.initial_kwh[rows], self.pool.soc_limits.final_soc
        flat_out = _charge_flat_out(trips, start, self.pool.limit_kwh)
        self._add_unmanaged(trips, flat_out)
        # Adoption weighs a managed car against an unmanaged one, so both must end alike.
        end = (flat_out.stored_kwh[:, -1] if self.keys.adoption else start), trips.cars["max_kwh"]
        if final_soc is not None:
            final = final_soc * trips.cars["capacity_kwh"]
            # Behind one connection, not all cars may get down to it in time.
            end = final, end[1] if self.shares_limit else final
        for strategy in MANAGED:
            discharges, quarters = strategy == Strategy.BIDIRECTIONAL, self.periods.quarters
            bounds = _bounds(trips, flat_out, discharges, (start, start), end, quarters)
            if self.keys.fleet == "aggregate":
                self.sums[strategy][:, 0] += [trips.weights @ kwh for kwh in bounds]
            else:
                names = [self.pool.vehicle_names[row] for row in rows]
                batteries = self._batteries(names, trips.cars, trips.weights, bounds, start)
                self.batteries[strategy] += batteries

    def add_days(self, day: _Trips) -> None:
        """Add typical days. Each is the middle of three in a row, so that charging has settled."""
        cars, periods, steps = day.cars, self.periods, self.periods.count * self.periods.quarters
        plugged = (day.charger[:, :-1] > 0).sum(axis=1)
        most_kwh = plugged * cars["charge_kwh"] * cars["charge_efficiency"]
        fills_up = most_kwh >= day.driving_kwh.sum(axis=1)
        settled = _charge_flat_out(day, fills_up * cars["max_kwh"], np.inf).stored_kwh[:, -1].copy()
        charger = np.hstack([np.tile(day.charger[:, :-1], 3), day.charger[:, :1]])
        trips = replace(day, charger=charger, driving_kwh=np.tile(day.driving_kwh, 3))
        flat_out = _charge_flat_out(trips, settled, np.inf)
        columns = STEPS_PER_DAY + np.arange(steps) % STEPS_PER_DAY
        run = replace(day, driving_kwh=trips.driving_kwh[:, columns])
        self._add_unmanaged(run, _FlatOut(*(table[:, columns] for table in flat_out)))
        names = [f"day_{number + 1:04d}" for number in range(len(cars))]
        start, free = (np.zeros(len(cars)), settled), (np.zeros(len(cars)), cars["max_kwh"])
        for strategy in MANAGED:
            discharges = strategy == Strategy.BIDIRECTIONAL
            tripled = _bounds(trips, flat_out, discharges, start, free, periods.quarters)
            middle = periods.per_day + np.arange(periods.count) % periods.per_day
            bounds = _Bounds(*(table[:, middle] for table in tripled))
            if steps % STEPS_PER_DAY:  # A last part of a day begins and ends as if unmanaged.
                bounds.floor_kwh[:, -1] = bounds.ceiling_kwh[:, -1] - 1e-10 * cars["max_kwh"]
            self.batteries[strategy] = self._batteries(names, cars, day.weights, bounds, settled)

    def fleet(self) -> SystemFleet:
        limit_mw, hours = self.pool.limit_kwh / STEP_HOURS / 1000, self.periods.hours
        if self.keys.fleet == "aggregate":
            self.batteries = {name: self._aggregate(sums) for name, sums in self.sums.items()}
        unmanaged_mw = self.unmanaged_kwh / 1000 / hours
        shared_mw = limit_mw if self.shares_limit else None
        return SystemFleet(unmanaged_mw, self.public_kwh, self.batteries, shared_mw, dict(self.kwh))

    def _add_unmanaged(self, trips: _Trips, flat_out: _FlatOut) -> None:
        self.unmanaged_kwh += trips.weights @ _by_period(flat_out.import_kwh, self.periods.quarters)
        self.public_kwh += trips.weights @ _by_period(flat_out.public_kwh, self.periods.quarters)
        by_car = {
            "driving": trips.driving_kwh.sum(axis=1),
            "shortfall": flat_out.shortfall_kwh.sum(axis=1),
            "stored": flat_out.import_kwh.sum(axis=1) * trips.cars["charge_efficiency"],
        }
        for name, kwh in by_car.items():
            self.kwh[name] += float(trips.weights @ kwh)

    def _aggregate(self, sums: Floats) -> list[Battery]:
        """Return one battery with the sums of all cars' bounds (Kern and Kigle 2022, 2.1)."""
        pool, cars = self.pool, self.pool.planning_cars(Strategy.BIDIRECTIONAL, True, 0.0)[:1]
        for name in ("charge_efficiency", "discharge_efficiency"):
            cars[name] = np.average(getattr(pool.cars, name), weights=pool.weights)
        if self.unmanaged_kwh.any():  # At this efficiency, a mixed fleet stores what its cars do.
            cars["charge_efficiency"] = self.kwh["stored"] / self.unmanaged_kwh.sum()
        sums[:2] = sums[:2].clip(max=pool.limit_kwh * self.periods.quarters)
        start = np.array([pool.weights @ pool.initial_kwh])
        bounds = _tighten(_Bounds(*sums), (start, start), cars)
        return self._batteries(["aggregate"], cars, np.ones(1), bounds, start)

    def _batteries(
        self, names: list[str], cars: Records, weights: Floats, bounds: _Bounds, start_kwh: Floats
    ) -> list[Battery]:
        batteries, hours = [], self.periods.hours
        for row, (name, car) in enumerate(zip(names, cars, strict=True)):
            factor = weights[row] / 1000
            charge, discharge, drain, floor, ceiling = (table[row] * factor for table in bounds)
            battery = Battery(
                name=name,
                kind=CARS,
                zone=0,
                charge_mw=charge / hours,
                discharge_mw=discharge / hours,
                floor_mwh=floor,
                ceiling_mwh=ceiling,
                drain_mwh=drain,
                start_mwh=float(start_kwh[row] * factor),
                charge_efficiency=float(car["charge_efficiency"]),
                discharge_efficiency=float(car["discharge_efficiency"]),
                discharge_eur_mwh=self.pool.tariff.wear_eur_mwh,
                pool=self.pool.name,
                is_daily=self.keys.fleet == "daily",
            )
            batteries.append(battery)
        return batteries


def _trips(pool: Pool, steps: slice, first: int, stop: int) -> _Trips:
    """Return the trips of the cars from `first` up to `stop`."""
    itineraries = pool.itineraries._replace(offsets=pool.itineraries.offsets[first : stop + 1])
    timetable = Timetable(itineraries, None, steps.stop - steps.start + 1)
    timetable.roll_to(steps.start)
    cars = pool.planning_cars(Strategy.BIDIRECTIONAL, True, 0.0)[first:stop]
    is_away = timetable.announced[:, -1] == 0
    beyond_kwh = (timetable.beyond_kwh + timetable.driving_kwh[:, -1]) * is_away
    driving_kwh = np.ascontiguousarray(timetable.driving_kwh[:, :-1])
    return _Trips(cars, pool.weights[first:stop], timetable.announced, driving_kwh, beyond_kwh)


def _charge_flat_out(trips: _Trips, start_kwh: Floats, limit_kwh: float) -> _FlatOut:
    cars, charger, plan = trips.cars, trips.charger, np.zeros(trips.driving_kwh.shape)
    driving_kwh = np.pad(trips.driving_kwh, ((0, 0), (0, 1)))  # as many columns as `charger`
    tables = charger, charger, driving_kwh, trips.beyond_kwh
    availability = Availability(cars, *tables, trips.weights, limit_kwh)
    enforce_limits(availability, FLAT_OUT, plan, start_kwh, 0, len(plan[0]))
    change = plan * cars["charge_efficiency"][:, None] - trips.driving_kwh
    without_public = start_kwh[:, None] + change.cumsum(axis=1)
    public_to_date = -np.minimum.accumulate(without_public, axis=1).clip(max=0)
    stored, floor = without_public + public_to_date, lowest_stocks(availability, 0, len(plan[0]))
    leaves = (charger[:, :-1] > 0) & (charger[:, 1:] == 0)
    # A floor also covers the coming trip. Missing that is shortfall only if the driver asks for it.
    target = np.where(cars["trip_factor"][:, None] > 0, floor, cars["departure_kwh"][:, None])
    shortfall = (leaves * (target - stored)).clip(0)
    if limit_kwh < np.inf:
        # The connection may keep a car from its target. It must then leave with what it gets flat
        # out, but need not get it at the same times, so `_tighten` works back from the departure.
        floor = np.where(leaves, floor, np.minimum(floor, cars["safety_kwh"][:, None]))
    public = np.diff(public_to_date, prepend=0)
    return _FlatOut(plan, stored, public, np.minimum(floor, stored), shortfall)


def _bounds(
    trips: _Trips,
    flat_out: _FlatOut,
    discharges: bool,
    start_kwh: tuple[Floats, Floats],
    end_kwh: tuple[Floats, Floats],
    quarters: int,
) -> _Bounds:
    """Return the bounds of managed cars, for periods of `quarters` quarter hours.

    `start_kwh` and `end_kwh` are each a least and a most stock. The end is met as nearly as it can
    be. Floors and ceilings are the lowest and highest stock that any allowed schedule has, so their
    sums bound a fleet as tightly as sums can.
    """
    car, plugged = trips.cars[:, None], trips.charger[:, :-1] > 0
    charge, discharge = plugged * car["charge_kwh"], plugged * car["discharge_kwh"] * discharges
    drain, floor = trips.driving_kwh - flat_out.public_kwh, flat_out.floor_kwh.copy()
    ceiling = np.repeat(car["max_kwh"], floor.shape[1], axis=1)
    floor[:, -1] = np.maximum(floor[:, -1], np.minimum(end_kwh[0], flat_out.stored_kwh[:, -1]))
    ceiling[:, -1] = np.minimum(ceiling[:, -1], end_kwh[1])
    bounds = _tighten(_Bounds(charge, discharge, drain, floor, ceiling), start_kwh, car)
    ends = slice(quarters - 1, None, quarters)
    flows = (_by_period(kwh, quarters) for kwh in bounds[:3])
    return _Bounds._make([*flows, bounds.floor_kwh[:, ends], bounds.ceiling_kwh[:, ends]])


def _tighten(bounds: _Bounds, start_kwh: tuple[Floats, Floats], cars: Records) -> _Bounds:
    """Relax each bound that cannot be met, and tighten all to the stocks that can be reached."""
    up = (bounds.charge_kwh * cars["charge_efficiency"] - bounds.drain_kwh).cumsum(axis=1)
    down = (bounds.discharge_kwh / cars["discharge_efficiency"] + bounds.drain_kwh).cumsum(axis=1)
    slack = _ROUNDING * bounds.ceiling_kwh.max(axis=1, keepdims=True)

    def highest(ceiling: Floats) -> Floats:
        from_before = np.minimum.accumulate(ceiling - up, axis=1)
        return np.asarray(np.minimum(from_before, start_kwh[1][:, None]) + up)

    # The last ceiling is only a target for the final stock, and yields to the drivers' floors.
    open_ended = bounds.ceiling_kwh.copy()
    open_ended[:, -1] = np.inf
    floor = np.minimum(bounds.floor_kwh, highest(open_ended))
    floor = _from_the_end(np.maximum, floor - up) + up
    floor = np.maximum(np.maximum.accumulate(floor + down, axis=1), start_kwh[0][:, None]) - down
    ceiling = highest(np.maximum(bounds.ceiling_kwh, floor))
    ceiling = _from_the_end(np.minimum, ceiling + down) - down
    floor = np.minimum(floor, ceiling)
    return bounds._replace(floor_kwh=floor - slack, ceiling_kwh=ceiling + slack)


def _clustered_cars(trips: _Trips, count: int, seed: int) -> tuple[Ints, Floats]:
    """Return the rows and weights of cars that stand for clusters (Kern and Kigle 2022, 2.1).

    Cars are alike if they drive as much, and are plugged in as much in each six hours of the week.
    """
    plugged = trips.charger[:, :-1] > 0
    frames = np.arange(plugged.shape[1]) // _FRAME_STEPS % _FRAMES_A_WEEK
    shares = [plugged[:, frames == frame].mean(axis=1) for frame in np.unique(frames)]
    driven = _relative(trips.driving_kwh.sum(axis=1))
    points = np.column_stack([*shares, driven, _car_features(trips.cars)])
    return _choose(points, trips.weights, count, seed)


def _typical_days(trips: _Trips, count: int, seed: int) -> _Trips:
    """Return typical days, by hourly plugging and driving (Taljegard et al. 2021, 2.2.2)."""
    days = trips.driving_kwh.shape[1] // STEPS_PER_DAY
    charger: Ints = trips.charger[:, : days * STEPS_PER_DAY].reshape(-1, STEPS_PER_DAY)
    driving = trips.driving_kwh[:, : days * STEPS_PER_DAY].reshape(-1, STEPS_PER_DAY)
    cars = trips.cars.repeat(days)
    plugged = _by_period((charger > 0) / STEPS_PER_HOUR, STEPS_PER_HOUR)
    hourly = _relative(_by_period(driving, STEPS_PER_HOUR)) / 24
    points = np.column_stack([plugged, hourly, _relative(driving.sum(axis=1)), _car_features(cars)])
    rows, weights = _choose(points, trips.weights.repeat(days) / days, count, seed)
    charger = np.hstack([charger[rows], charger[rows, :1]])
    return _Trips(cars[rows], weights, charger, driving[rows], np.zeros(len(rows)))


def _choose(points: Floats, weights: Floats, count: int, seed: int) -> tuple[Ints, Floats]:
    labels = k_means(points, weights, count, seed)
    rows = representatives(points, weights, labels, seed)
    return np.sort(rows), np.bincount(labels, weights)[rows.argsort()].astype(float)


def _car_features(cars: Records) -> Floats:
    """Return each car's capacity and powers, relative to the fleet's means."""
    names = ("capacity_kwh", "charge_kwh", "discharge_kwh")
    return np.column_stack([_relative(cars[name]) for name in names])


def _relative(values: Floats) -> Floats:
    return values / (values.mean() or 1.0)


def _by_period(kwh: Floats, quarters: int) -> Floats:
    return np.asarray(kwh.reshape(len(kwh), -1, quarters).sum(axis=2))


def _from_the_end(extreme: np.ufunc, values: Floats) -> Floats:
    return np.asarray(extreme.accumulate(values[:, ::-1], axis=1)[:, ::-1])
