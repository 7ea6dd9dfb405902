"""What shares a meter with a pool's cars, and what that meter is billed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from price_data.arrays import Floats, Ints
from price_data.timegrid import STEP_HOURS


class Storage(NamedTuple):
    """A stationary battery. It starts empty, and its power is measured at the grid."""

    capacity_kwh: float
    charge_kw: float
    discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    use_eur_mwh: float
    """On energy charged."""


class HeatPump(NamedTuple):
    """Its store starts empty. A heating rod gives what pump and store cannot."""

    heat_kwh: Floats
    """The demand in each step."""
    cop: Floats
    electric_kw: float
    storage_kwh: float
    loss_per_hour: float

    def direct_kwh(self) -> Floats:
        """For each step, what pump and rod would take without a store."""
        pump = np.minimum(self.heat_kwh / self.cop, self.electric_kw * STEP_HOURS)
        return np.asarray(pump + self.heat_kwh - pump * self.cop)


class Contract(NamedTuple):
    buy_eur_mwh: float | None
    """None for the market price, with the pool's tariff on top. So is the next."""
    feed_in_eur_mwh: float | None
    traded_fee_eur_mwh: float
    """On the import of the register for traded energy."""
    peak_eur_kw: float
    period: Ints
    """For each step, the billing period of its peak, counted from 0."""
    fixed_eur_by_day: Floats


@dataclass(frozen=True)
class Premises:
    """One home or site. Arrays have an entry for each step of the run."""

    load_kwh: Floats
    solar_kwh: Floats
    battery: Storage | None
    battery_strategies: tuple[str, ...]
    """Those under which the battery is there."""
    heat_pump: HeatPump | None
    contract: Contract
    import_limit_kw: float
    """It may be infinite, and so may the next."""
    export_limit_kw: float
    part_load_kw: float
    """What a running charger loses beyond its efficiency, at no power. At full power it is 0."""
    trades: bool
    sees_all: bool
    """Whether the whole run is one plan."""
    has_points: bool
    """Whether each vehicle is a charging point, at which every stay is another car's."""
