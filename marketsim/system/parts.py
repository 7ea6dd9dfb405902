"""What a power system consists of, and what clearing it gives, as plain arrays.

A series has an entry for each period. Power is in MW at the grid, and zones go by their number.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid
from price_data.time_units import STEP_MINUTES, TIME

CARS, LINK, UNSERVED, SURPLUS = "cars", "link", "unserved", "surplus"
"""The kinds of unit that are no plant and no stationary storage."""


@dataclass(frozen=True)
class Periods:
    start: datetime
    """In UTC."""
    minutes: int
    count: int

    @property
    def hours(self) -> float:
        """Of one period."""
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
        return (self.start + timedelta(minutes=self.minutes * int(period))).astimezone(
            EXCHANGE_CLOCK
        )

    def label(self, period: int) -> str:
        return f"{self.moment(period):%Y-%m-%d %H:%M %Z}"


@dataclass(frozen=True)
class Cycling:
    """What it takes to keep capacity online (Taljegard et al. 2021, eq. A5 to A9)."""

    min_load: float
    start_eur_mw: float
    part_load_eur_mwh: float
    """For each MW that is online and idle for an hour."""
    start_hours: float
    """What is shut down stays off this long."""


@dataclass(frozen=True)
class Growth:
    """A unit's size is to be chosen, from `least` to `most`, and paid for above `least`."""

    least: float
    most: float
    eur_year: float


@dataclass(frozen=True)
class Plant:
    name: str
    kind: str
    zone: int
    mw: float
    available: Floats
    """The share of `mw` that can run."""
    eur_mwh: Floats
    co2_t_mwh: float = 0.0
    is_renewable: bool = False
    """What it leaves unused is curtailment."""
    cycling: Cycling | None = None
    growth: Growth | None = None
    """In MW."""
    bus: str | None = None


@dataclass(frozen=True)
class Battery:
    """Stationary storage, or cars. Its bounds can always be met, and hold how it must end."""

    name: str
    kind: str
    zone: int
    charge_mw: Floats
    discharge_mw: Floats
    floor_mwh: Floats
    """On the stock after each period, as is the ceiling."""
    ceiling_mwh: Floats
    drain_mwh: Floats
    start_mwh: float
    charge_efficiency: float
    discharge_efficiency: float
    charge_eur_mwh: float = 0.0
    discharge_eur_mwh: float = 0.0
    pool: str | None = None
    is_daily: bool = False
    """Each whole 24 hours end with the stock that they began with, and hand none on."""
    growth: Growth | None = None
    """As a multiple of all figures above."""
    bus: str | None = None
    size: float = 1.0
    """The multiple of its first description that it has become."""

    def times(self, factor: float) -> "Battery":
        names = ("charge_mw", "discharge_mw", "floor_mwh", "ceiling_mwh", "drain_mwh", "start_mwh")
        return replace(self, **{name: getattr(self, name) * factor for name in (*names, "size")})


@dataclass(frozen=True)
class Load:
    """What a pool's cars take and give in a zone, where the clearing has no say in it."""

    pool: str
    zone: int
    import_mw: Floats
    export_mw: Floats


@dataclass(frozen=True)
class Link:
    name: str
    start: int
    end: int
    mw: float
    back_mw: float


@dataclass(frozen=True)
class System:
    periods: Periods
    zones: tuple[str, ...]
    demand_mw: Floats
    """A row for each zone, without cars."""
    plants: tuple[Plant, ...]
    batteries: tuple[Battery, ...] = ()
    links: tuple[Link, ...] = ()
    loads: tuple[Load, ...] = ()
    unserved_eur_mwh: float = 3000.0
    co2_cap_t: float | None = None
    connections_mw: dict[tuple[str, int], float] = field(default_factory=dict)
    """By pool and zone, a limit on the net power of all its batteries."""


@dataclass(frozen=True)
class Cleared:
    """The market's result. Each array has a row for each plant, battery, link or zone."""

    system: System
    """With the cars of one strategy, and every unit at the size that was chosen for it."""
    plant_mw: Floats
    online_mw: Floats
    """As `plant_mw` for a plant without cycling."""
    charge_mw: Floats
    discharge_mw: Floats
    stored_mwh: Floats
    value_eur_mwh: Floats
    """Of a further MWh in store."""
    link_mw: Floats
    unserved_mw: Floats
    surplus_mw: Floats
    """What nobody can take of a negative demand, or of what cars must feed in."""
    price_eur_mwh: Floats
    co2_eur_t: float = 0.0
    """The dual of the cap."""
    held_one_way: Bools = field(default_factory=lambda: np.empty((0, 0), bool))
    """Where a battery would have burnt energy by going both ways, and one way was shut."""
    seams: Ints = field(default_factory=lambda: np.empty(0, int))
    """The periods with which a new time slice begins."""


PLANT, RENEWABLE, STORAGE = "plant", "renewable", "storage"
"""With cars, unserved load and surplus: the roles that a unit can have in redispatch."""
STORE_UP_EUR_MWH, STORE_MARGIN_EUR_MWH = 5.0, 0.1
"""Kern and Wendlinger (2022, II.F) pay storage 5 €/MWh for feeding in more, and charge it "slightly
less" for feeding in less. Here that is less its losses and this margin, or burning energy would
pay."""
VOLUMES = {
    "plants_up_mwh": (PLANT, "up_mw"),
    "plants_down_mwh": (PLANT, "down_mw"),
    "renewables_up_mwh": (RENEWABLE, "up_mw"),
    "curtailed_mwh": (RENEWABLE, "down_mw"),
    "storage_up_mwh": (STORAGE, "up_mw"),
    "storage_down_mwh": (STORAGE, "down_mw"),
    "cars_up_mwh": ("cars", "up_mw"),
    "cars_down_mwh": ("cars", "down_mw"),
    "unserved_mwh": ("unserved", "up_mw"),
    "surplus_mwh": ("surplus", "down_mw"),
}
"""Columns of `congestion`, and the role and column of `redispatch` that each sums."""


def excess_mw(flow: str) -> pl.Expr:
    """How far a column of `flows` is beyond its limits."""
    mw = pl.col(flow)
    return pl.max_horizontal(mw - pl.col("limit_mw"), -mw - pl.col("back_limit_mw"), 0)
