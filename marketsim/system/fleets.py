"""A pool as the system sees it: a load if unmanaged, and else one or more batteries."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from agents.itineraries import Diary
from agents.pool import Pool, Strategy
from marketsim.keys.system import SystemKeys
from marketsim.system.car_series import (
    CarSeries,
    Trips,
    Unmanaged,
    by_period,
    charge_flat_out,
    managed,
    within_reach,
)
from marketsim.system.parts import CARS, Battery, Periods
from marketsim.system.representatives import clustered_cars, repeated, typical_days
from price_data.arrays import Floats, Ints
from price_data.timegrid import STEP_HOURS, STEPS_PER_DAY

MANAGED = (Strategy.SMART.value, Strategy.BIDIRECTIONAL.value)
_CARS_AT_A_TIME = 50


@dataclass(frozen=True)
class Fleet:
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


def fleet_of(pool: Pool, periods: Periods, keys: SystemKeys, seed: int) -> Fleet:
    builder, steps, cars = _Builder(pool, periods, keys), periods.steps, len(pool.weights)
    if keys.fleet == "daily":
        steps = slice(steps.start, max(steps.stop, steps.start + STEPS_PER_DAY))
        builder.add_days(typical_days(_trips(pool, steps, 0, cars), keys.most_profiles, seed))
    elif keys.fleet == "clusters":
        every = _trips(pool, steps, 0, cars)
        rows, weights = clustered_cars(every, keys.most_profiles, seed)
        chosen = Trips(*(table[rows] for table in vars(every).values()))
        builder.add_cars(replace(chosen, weights=weights), rows)
    else:
        at_a_time = cars if pool.limit_kwh < np.inf else _CARS_AT_A_TIME
        for first in range(0, cars, at_a_time):
            stop = min(first + at_a_time, cars)
            builder.add_cars(_trips(pool, steps, first, stop), np.arange(first, stop))
    return builder.fleet()


def _trips(pool: Pool, steps: slice, first: int, stop: int) -> Trips:
    """Of the cars from `first` up to `stop`."""
    theirs = pool.itineraries._replace(offsets=pool.itineraries.offsets[first : stop + 1])
    diary = Diary(theirs, None, steps.stop - steps.start + 1)
    diary.turn_to(steps.start)
    cars = pool.planning_cars(Strategy.BIDIRECTIONAL, True, 0.0)[first:stop]
    beyond_kwh = (diary.beyond_kwh + diary.driving_kwh[:, -1]) * (diary.announced[:, -1] == 0)
    driving_kwh = np.ascontiguousarray(diary.driving_kwh[:, :-1])
    return Trips(cars, pool.weights[first:stop], diary.announced, driving_kwh, beyond_kwh)


class _Builder:
    def __init__(self, pool: Pool, periods: Periods, keys: SystemKeys) -> None:
        self.pool, self.periods, self.keys = pool, periods, keys
        self.shares_limit = pool.limit_kwh < np.inf and keys.fleet != "aggregate"
        self.unmanaged_kwh, self.public_kwh = np.zeros((2, periods.count))
        self.kwh: dict[str, float] = defaultdict(float)
        self.batteries: dict[str, list[Battery]] = {strategy: [] for strategy in MANAGED}
        self.sums = {strategy: np.zeros((5, 1, periods.count)) for strategy in MANAGED}

    def add_cars(self, trips: Trips, rows: Ints) -> None:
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

    def add_days(self, day: Trips) -> None:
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

    def fleet(self) -> Fleet:
        limit_mw, hours = self.pool.limit_kwh / STEP_HOURS / 1000, self.periods.hours
        if self.keys.fleet == "aggregate":
            self.batteries = {name: self._aggregate(sums) for name, sums in self.sums.items()}
        unmanaged_mw = self.unmanaged_kwh / 1000 / hours
        shared_mw = limit_mw if self.shares_limit else None
        return Fleet(unmanaged_mw, self.public_kwh, self.batteries, shared_mw, dict(self.kwh))

    def _count(self, trips: Trips, flat_out: Unmanaged) -> None:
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
        one = Trips(cars, np.ones(1), nothing.astype(int), nothing, nothing)
        return self._batteries(["aggregate"], one, series, start)

    def _batteries(
        self, names: list[str], trips: Trips, series: CarSeries, start_kwh: Floats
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
