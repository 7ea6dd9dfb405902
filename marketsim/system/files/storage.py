"""A system's stationary storage."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from marketsim.system.files.cells import ZONE_ALIASES, figures, read_rows, texts, unique_names
from marketsim.system.files.plants import GROWTH_COLUMNS, growths_of, kinds_of
from marketsim.system.files.zones import Zones
from marketsim.system.parts import Battery, Periods
from marketsim.system.sizes import check_series

_OPTIONAL = (
    *("zone", "kind", "bus", "mwh", "hours", "charge_mw", "initial_soc", "efficiency"),
    *("charge_efficiency", "discharge_efficiency", "charge_eur_mwh", "discharge_eur_mwh"),
    *("min_soc", "max_soc", *GROWTH_COLUMNS),
)
_ALIASES = {
    "name": ["unit"],
    "zone": ZONE_ALIASES,
    "kind": ["technology", "type", "carrier"],
    "mw": ["discharge_mw", "power_mw", "max_power_discharge", "p_nom"],
    "mwh": ["capacity_mwh", "energy_mwh", "capacity"],
    "hours": ["max_hours"],
    "charge_mw": ["max_power_charge"],
    "charge_efficiency": ["efficiency_charge", "efficiency_store"],
    "discharge_efficiency": ["efficiency_discharge", "efficiency_dispatch"],
    "charge_eur_mwh": ["additional_cost_charge"],
    "discharge_eur_mwh": ["eur_mwh", "additional_cost_discharge"],
}


def read_storage(
    path: Path, zones: Zones, periods: Periods, notes: list[str]
) -> tuple[Battery, ...]:
    """Each ends with at least the stock that it began with."""
    table = read_rows(path, ["name", "mw"], _OPTIONAL, _ALIASES, notes)
    check_series(path, len(table), "storage units", periods)
    mw = figures(table, "mw", "mw")
    growths = growths_of(table, mw)
    # What may grow is described for one MW.
    per = np.where([it is not None for it in growths], mw, 1)
    power = np.where([it is not None for it in growths], 1, mw)
    with np.errstate(divide="ignore", invalid="ignore"):
        mwh, charge = (
            figures(table, *it, np.nan) / per for it in [("mwh",) * 2, ("charge_mw", "mw")]
        )
    mwh = np.where(np.isfinite(mwh), mwh, figures(table, "hours", default=np.nan) * power)
    charge = np.where(np.isfinite(charge), charge, power)
    one_way = np.sqrt(figures(table, "efficiency", "share", 1, (0.01, 1)))
    gain, loss = (
        figures(table, f"{way}_efficiency", "share", one_way, (0.1, 1))
        for way in ("charge", "discharge")
    )
    eur_in, eur_out = (
        figures(table, f"{it}_eur_mwh", "eur_mwh", 0) for it in ("charge", "discharge")
    )
    low = figures(table, "min_soc", "share", 0, (0, 1))
    high = figures(table, "max_soc", "share", 1, (0, 1))
    start = figures(table, "initial_soc", "share", (low + high) / 2, (0, 1))
    rows = unique_names(table), kinds_of(table), zones.of_rows(table), texts(table, "bus")
    batteries, always = [], np.ones(periods.count)
    for row, (name, kind, zone, bus) in enumerate(zip(*rows, strict=True)):
        if np.isnan(mwh[row]):
            table.fail(row, "the storage has no size. Give mwh, or hours if its mw is 0.")
        if not low[row] <= start[row] <= high[row]:
            table.fail(row, "initial_soc must lie between min_soc and max_soc.")
        floor = np.append(always[1:] * low[row], start[row]) * mwh[row]
        battery = Battery(
            name,
            kind or "storage",
            zone,
            charge[row] * always,
            power[row] * always,
            floor,
            high[row] * mwh[row] * always,
            0 * always,
            start[row] * mwh[row],
            gain[row],
            loss[row],
            eur_in[row],
            eur_out[row],
        )
        batteries.append(replace(battery, growth=growths[row], bus=bus))
    return tuple(batteries)
