"""What a back-test compares each pool with."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from agents.pool import Pool
from marketsim.inputs.files import InputFiles
from marketsim.inputs.metered_reference import MeteredBill, metered_bills
from marketsim.inputs.shared import SharedInputs
from marketsim.keys.reference import ReferenceKeys
from marketsim.keys.scenario import Scenario
from marketsim.schemas.trading import YEARLY_BILL
from price_data.calendars import Calendar
from price_data.prices import Prices

_LEAST_LIKELY_EUR_MWH = 1


@dataclass(frozen=True)
class Reference:
    keys: ReferenceKeys
    years: float
    has_end_value: bool
    """Whether the scenario says what stored energy is worth."""
    public_eur_mwh: dict[str, float]
    bills: dict[str, MeteredBill]
    notes: tuple[str, ...]
    """In a back-test, the first says what the saving is against."""
    _cars: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    """What `yearly_eur` has billed. A run need not report `unmanaged`, but its audit needs this."""

    def yearly_eur(self, pool: str, unmanaged: pl.DataFrame) -> pl.Series:
        """Each car's yearly bill, given the cars' logbooks under `unmanaged`."""
        if self.keys.kind == "unmanaged":
            return unmanaged[YEARLY_BILL]
        stored_kwh = pl.col("final_kwh") - pl.col("initial_kwh")
        cars = unmanaged.select("vehicle", "import_kwh", "public_kwh", stock_change_kwh=stored_kwh)
        self._cars[pool] = cars.to_dict(as_series=False)
        price = pl.Series(self.bills[pool].eur_mwh()) if self.bills else self.keys.price_eur_mwh
        assert price is not None
        # Each side values its stock at what it pays, so that filling up at the start saves nothing.
        stock_eur = unmanaged["stock_value_eur"]
        if not self.has_end_value:
            stock_eur = cars["stock_change_kwh"] / unmanaged["charge_efficiency"] * price / 1000
        eur = (cars["import_kwh"] * price + cars["public_kwh"] * self.public_eur_mwh[pool]) / 1000
        fixed_eur = self.bills[pool].fixed_eur if self.bills else 0
        return (eur - stock_eur + fixed_eur) / self.years + self.keys.base_eur_per_vehicle_year

    def described(self) -> dict[str, Any]:
        """For `run.json`, once the run's accounts are closed."""
        if self.keys.kind == "unmanaged":
            return {}
        pools = {
            name: {"public_eur_mwh": self.public_eur_mwh[name], "unmanaged": cars}
            | ({"metered": self.bills[name].described()} if self.bills else {})
            for name, cars in self._cars.items()
        }
        return {"basis": self.notes[0], "pools": pools}


def reference_of(
    scenario: Scenario,
    calendar: Calendar,
    prices: Prices,
    pools: Sequence[Pool],
    files: InputFiles,
    shared: SharedInputs,
) -> Reference:
    keys, bills, notes = scenario.reference, dict[str, MeteredBill](), list[str]()
    contract = f"a contract at {keys.price_eur_mwh or 0:g} €/MWh"
    if base := keys.base_eur_per_vehicle_year:
        contract += f" and {base:g} € a car and year"
    if keys.kind == "fixed_price":
        notes = [f"The saving is against unmanaged charging under {contract}."]
    elif keys.kind == "metered":
        bills, notes = metered_bills(scenario, calendar, prices, pools, files, shared)
    return Reference(
        keys=keys,
        years=calendar.grid.years,
        has_end_value=scenario.trading.end_value_eur_mwh is not None,
        public_eur_mwh={pool.name: pool.tariff.public_eur_mwh for pool in pools},
        bills=bills,
        notes=(*notes, *_doubts(keys, pools, calendar.grid.steps)),
    )


def _doubts(keys: ReferenceKeys, pools: Sequence[Pool], steps: int) -> list[str]:
    used = {"kind"}
    if keys.kind != "unmanaged":
        used |= {"price_eur_mwh", "base_eur_per_vehicle_year"}
    idle = [name for name in keys.model_dump(exclude_defaults=True) if name not in used]
    notes = []
    if idle and keys.kind != "metered":
        notes.append(f'With reference.kind = "{keys.kind}", these are not used: {", ".join(idle)}.')
    if keys.kind == "unmanaged" or keys.price_eur_mwh is None:
        return notes
    if 0 < keys.price_eur_mwh < _LEAST_LIKELY_EUR_MWH:
        notes.append(
            f"reference.price_eur_mwh = {keys.price_eur_mwh:g} looks like a price per kWh, "
            f"which would be {keys.price_eur_mwh * 1000:g} €/MWh."
        )
    if not all(pool.tariff.rates(0, np.zeros(steps)).buy_eur_mwh.any() for pool in pools):
        notes.append(
            "The simulated cars pay no fee on their imports, so any grid fees and taxes in the "
            "contract's price count as saved. See [fees]."
        )
    return notes
