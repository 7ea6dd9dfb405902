"""The parts of a power system, the result of its dispatch, and the terms of redispatch.

A series has an entry for each period. Power is in MW at the grid. A zone is an index into
`System.zones`.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid, time_label
from price_data.time_units import STEP_MINUTES, TIME

RESERVED_KINDS = CARS, LINK, UNSERVED, SURPLUS = "cars", "link", "unserved", "surplus"
"""These kinds of unit are neither plants nor stationary storage. Each is also a role."""
PLANT, RENEWABLE, STORAGE = "plant", "renewable", "storage"
"""These are the roles of plants and stationary storage, whatever their kind."""
STORE_UP_EUR_MWH, STORE_MARGIN_EUR_MWH = 5.0, 0.1
"""Kern and Wendlinger (2022, II.F) pay storage 5 €/MWh for feeding in more, and charge it "slightly
less" for feeding in less. Here, losses and this margin are taken off, or burning would pay.
"""
VOLUMES = {
    "plants_up_mwh": (PLANT, "up_mw"),
    "plants_down_mwh": (PLANT, "down_mw"),
    "renewables_up_mwh": (RENEWABLE, "up_mw"),
    "curtailed_mwh": (RENEWABLE, "down_mw"),
    "storage_up_mwh": (STORAGE, "up_mw"),
    "storage_down_mwh": (STORAGE, "down_mw"),
    "cars_up_mwh": (CARS, "up_mw"),
    "cars_down_mwh": (CARS, "down_mw"),
    "unserved_mwh": (UNSERVED, "up_mw"),
    "surplus_mwh": (SURPLUS, "down_mw"),
}
"""Each column of the table `congestion` sums this role and column of the table `redispatch`."""
EXTENSIVE = ("charge_mw", "discharge_mw", "floor_mwh", "ceiling_mwh", "drain_mwh", "start_mwh")
"""These fields of a `Battery` grow with its size, and add up if batteries are merged."""
MOST_GAP = 1e-4
"""Where many sizes are chosen, the system cost may lie this share above the optimum."""
POWER = "power"
"""The key of `Battery.expansions` for the power to discharge."""


@dataclass(frozen=True)
class Periods:
    """The time axis of a dispatch: `count` periods of `minutes` each, from `start` in UTC."""

    start: datetime
    minutes: int
    count: int

    @property
    def hours(self) -> float:
        """The length of one period in hours."""
        return self.minutes / 60

    @property
    def quarters(self) -> int:
        return self.minutes // STEP_MINUTES

    @property
    def per_day(self) -> int:
        return max(24 * 60 // self.minutes, 1)

    @property
    def grid(self) -> TimeGrid:
        """The delivery days that the periods touch."""
        last = self.moment(self.count) - timedelta(minutes=1)
        return TimeGrid(self.moment(0).date(), last.date())

    @property
    def steps(self) -> slice:
        """The quarter hours of `grid` that the periods cover."""
        first = (self.start - self.grid.origin) // timedelta(minutes=STEP_MINUTES)
        return slice(first, first + self.count * self.quarters)

    @property
    def years(self) -> float:
        return self.grid.years * self.count * self.quarters / self.grid.steps

    def times(self) -> pl.Series:
        seconds = int(self.start.timestamp()) + 60 * self.minutes * np.arange(self.count)
        return pl.Series("time", seconds * 1_000_000).cast(TIME)

    def moment(self, period: int) -> datetime:
        """Return the start of a period on the exchange's clock."""
        utc = self.start + timedelta(minutes=self.minutes * int(period))
        return utc.astimezone(EXCHANGE_CLOCK)

    def label(self, period: int) -> str:
        return time_label(self.moment(period))


@dataclass(frozen=True)
class Cycling:
    """A plant's limits and costs of starting (Taljegard et al. 2021, eq. A5 to A9)."""

    min_load: float  # as a share of the capacity that is online
    start_eur_mw: float
    part_load_eur_mwh: float  # for each MW that is online but idle for an hour
    start_hours: float  # how long capacity stays off once it is shut down


class Expansion(NamedTuple):
    """A size for the dispatch to choose, which it then records as `chosen`.

    Each unit above `existing` costs `eur_year` a year. If those that exist cost `fixed_eur_year`,
    any part of them may retire.
    """

    existing: float
    most: float
    eur_year: float
    fixed_eur_year: float = 0.0
    chosen: float = np.nan

    @property
    def built(self) -> float:
        return max(self.chosen - self.existing, 0.0)

    @property
    def retired(self) -> float:
        return max(self.existing - self.chosen, 0.0)

    @property
    def chosen_eur_year(self) -> float:
        return self.built * self.eur_year + (self.existing - self.retired) * self.fixed_eur_year


@dataclass(frozen=True)
class Plant:
    """A power plant. What a renewable one leaves unused counts as curtailment."""

    name: str
    kind: str
    zone: int
    mw: float
    available: Floats  # the share of `mw` that can run in each period
    eur_mwh: Floats  # the marginal cost in each period
    co2_t_mwh: float = 0.0
    is_renewable: bool = False
    cycling: Cycling | None = None
    expansion: Expansion | None = None  # in MW
    bus: str | None = None

    @property
    def role(self) -> str:
        return RENEWABLE if self.is_renewable else PLANT


@dataclass(frozen=True)
class Battery:
    """Storage, a reservoir, or managed cars if it has a `pool`. Its bounds can always be met.

    Attributes:
        floor_mwh, ceiling_mwh: Bounds on the stock after each period. The last fix how it must end.
        drain_mwh: The energy that driving takes out in each period.
        is_daily: Whether each whole 24 hours end with the stock they began with, and pass none on.
        inflow_mwh: The energy that flows into a reservoir in each period, and may be spilt.
        chooses_start: Whether the dispatch may begin with another stock than `start_mwh`. The
            battery must then end with at least that stock.
        expansions: The factors of `scaled` that the dispatch chooses, by their names.
    """

    name: str
    kind: str
    zone: int
    charge_mw: Floats
    discharge_mw: Floats
    floor_mwh: Floats
    ceiling_mwh: Floats
    drain_mwh: Floats
    start_mwh: float
    charge_efficiency: float
    discharge_efficiency: float
    charge_eur_mwh: float = 0.0
    discharge_eur_mwh: float = 0.0
    pool: str | None = None
    is_daily: bool = False
    inflow_mwh: Floats | None = None
    chooses_start: bool = False
    expansions: dict[str, Expansion] = field(default_factory=dict)
    bus: str | None = None

    def scaled(
        self, power: float, charge: float | None = None, capacity: float | None = None
    ) -> "Battery":
        """Multiply the battery by `power`, unless charging or capacity have their own factors."""
        factors = dict.fromkeys(EXTENSIVE, power if capacity is None else capacity)
        factors |= {"discharge_mw": power, "charge_mw": power if charge is None else charge}
        return replace(self, **{name: getattr(self, name) * it for name, it in factors.items()})

    def gains_mwh(self, hours: float, span: slice = slice(None)) -> Floats:
        """Return the most by which the stock can rise in each of these periods."""
        mwh = self.charge_mw[span] * hours * self.charge_efficiency - self.drain_mwh[span]
        return mwh if self.inflow_mwh is None else mwh + self.inflow_mwh[span]

    def highest_end_mwh(self, periods: Periods) -> float:
        """Return the most that stationary storage or a reservoir can hold after these periods."""
        gained_mwh = self.gains_mwh(periods.hours).sum()
        return float(min(self.start_mwh + gained_mwh, self.ceiling_mwh[-1]))

    def starting_at(self, mwh: float) -> "Battery":
        """Return the battery with this first stock, and with at least as much as its last."""
        mwh = float(np.clip(mwh, self.floor_mwh[0], self.ceiling_mwh[-1]))
        floor_mwh = np.append(self.floor_mwh[:-1], mwh)
        return replace(self, start_mwh=mwh, floor_mwh=floor_mwh, chooses_start=False)


@dataclass(frozen=True)
class Load:
    """A pool's fixed load in one zone: unmanaged charging, or the orders of an aggregator."""

    pool: str
    zone: int
    import_mw: Floats
    export_mw: Floats


@dataclass(frozen=True)
class Link:
    """An interconnector that carries up to `mw` from zone `start` to `end`, and `back_mw` back."""

    name: str
    start: int
    end: int
    mw: float
    back_mw: float


@dataclass(frozen=True)
class System:
    """All that a dispatch is given: demand, units, links and limits."""

    periods: Periods
    zones: tuple[str, ...]
    demand_mw: Floats  # by zone and period, without cars
    plants: tuple[Plant, ...]
    batteries: tuple[Battery, ...] = ()
    links: tuple[Link, ...] = ()
    loads: tuple[Load, ...] = ()
    unserved_eur_mwh: float = 3000.0
    co2_cap_t: float | None = None
    connections_mw: dict[tuple[str, int], float] = field(default_factory=dict)
    """These limit the net power of all batteries of a pool in a zone."""

    @property
    def units(self) -> list[Plant | Battery]:
        return [*self.plants, *self.batteries]

    @property
    def can_expand(self) -> bool:
        """Whether the dispatch chooses the size of any unit."""
        plants, batteries = self.plants, self.batteries
        return any(it.expansion for it in plants) or any(it.expansions for it in batteries)


@dataclass(frozen=True)
class Cleared:
    """The result of a dispatch. Each series has a row for each plant, battery, link or zone.

    Attributes:
        system: The system with the cars of one strategy, and each unit at its chosen size.
        online_mw: The capacity that is online. Without cycling, it equals `plant_mw`.
        value_eur_mwh: The value of one more MWh in a battery.
        surplus_mw: What nobody can take of a negative demand, or of what cars must feed in.
        co2_eur_t: The dual of the CO2 cap.
        held_one_way: Where one direction of a battery was shut, so that it burns no energy.
        seams: The first period of each time slice but the first.
        gap_eur: By how much the cost may exceed the optimum, or None if it is the optimum.
    """

    system: System
    plant_mw: Floats
    online_mw: Floats
    charge_mw: Floats
    discharge_mw: Floats
    stored_mwh: Floats
    spill_mwh: Floats
    value_eur_mwh: Floats
    link_mw: Floats
    unserved_mw: Floats
    surplus_mw: Floats
    price_eur_mwh: Floats
    co2_eur_t: float
    held_one_way: Bools
    seams: Ints = field(default_factory=lambda: np.empty(0, int))
    gap_eur: float | None = None


def excess_mw(flow: str) -> pl.Expr:
    """Return by how much a column of the table `flows` exceeds the limit in its direction."""
    mw = pl.col(flow)
    return pl.max_horizontal(mw - pl.col("limit_mw"), -mw - pl.col("back_limit_mw"), 0)
