"""The demand, plants and storage that a network supplies if the scenario names no files."""

import re

import numpy as np

from marketsim.system.grid.network import Network
from marketsim.system.parts import RESERVED_KINDS, Battery, Periods, Plant
from price_data.arrays import Floats
from price_data.tables.columns import snake_case

_RENEWABLE = re.compile(r"wind|solar|photovolt|\bpv\b|\bror\b|run.of.river|renewable", re.I)
_FREE_EUR_MWH = 0.1
"""Networks give wind and solar a cost of a few cents, to break ties."""


def network_demand(network: Network, periods: Periods) -> Floats:
    return np.array(network.over(periods, network.load_mw.sum(axis=0, keepdims=True))[0])


def network_plants(network: Network, periods: Periods) -> tuple[Plant, ...]:
    """Return the generators. Renewables are known by carrier, or by varying at almost no cost."""
    generators, carriers = network.components["generators"], network.components["carriers"]
    labels, names = network.snapshots.labels, generators.names
    generators.buses("bus", network.bus_index)
    generators.refuse(generators.numbers("sign", 1) != 1, "sign", "must be 1.")
    efficiency = generators.numbers("efficiency", 1)
    generators.refuse(efficiency <= 0, "efficiency", "must be above 0.")
    generators.refuse_piecewise("marginal_cost")
    generators.refuse_piecewise("efficiency")
    available = network.over(periods, generators.series("p_max_pu", labels, 1, low=0))
    cost = network.over(periods, generators.series("marginal_cost", labels, 0))
    co2 = dict(zip(carriers.names, carriers.numbers("co2_emissions", 0), strict=True))
    is_weather = (np.ptp(available, axis=1) > 0) & (cost.max(axis=1) <= _FREE_EUR_MWH)
    available = available * network.over(periods, generators.may_run(labels))
    columns = names, generators.text("carrier"), generators.text("bus"), generators.rating("p_nom")
    return tuple(
        Plant(
            name=name,
            kind=_kind(carrier, "plant"),
            zone=0,
            mw=float(mw),
            available=available[row].copy(),
            eur_mwh=cost[row].copy(),
            co2_t_mwh=float(co2.get(carrier, 0) / efficiency[row]),
            is_renewable=bool(is_weather[row] or _RENEWABLE.search(carrier or name)),
            bus=bus,
        )
        for row, (name, carrier, bus, mw) in enumerate(zip(*columns, strict=True))
    )


def network_storage(network: Network, periods: Periods) -> tuple[Battery, ...]:
    """Return the storage units. As in PyPSA they may end empty, but cyclic ones end half full."""
    units, ones = network.components["storage_units"], np.ones(periods.count)
    units.buses("bus", network.bus_index)
    units.refuse(units.numbers("sign", 1) != 1, "sign", "must be 1.")
    units.refuse_piecewise("marginal_cost")
    may_run = network.over(periods, units.may_run(network.snapshots.labels))
    taken = set(network.components["generators"].names)
    mw = units.rating("p_nom")
    mwh = mw * units.numbers("max_hours", 1, 0, 1e6)
    start = units.numbers("state_of_charge_initial", 0, low=0)
    is_cyclic = units.flags("cyclic_state_of_charge")
    cause = "is more than p_nom × max_hours."
    units.refuse((start > mwh * (1 + 1e-9)) & ~is_cyclic, "state_of_charge_initial", cause)
    start = np.where(is_cyclic, mwh / 2, np.minimum(start, mwh))
    charge, discharge = units.numbers("p_min_pu", -1, high=0), units.numbers("p_max_pu", 1, low=0)
    efficiency_store = units.numbers("efficiency_store", 1, 0, 1)
    efficiency_dispatch = units.numbers("efficiency_dispatch", 1, 0.01, 1)
    cost, is_last = units.numbers("marginal_cost", 0), np.arange(periods.count) == periods.count - 1
    columns = units.names, units.text("carrier"), units.text("bus")
    return tuple(
        Battery(
            name=f"storage {name}" if name in taken else name,
            kind=_kind(carrier, "storage"),
            zone=0,
            # A reservoir that cannot pump has an efficiency of 0.
            charge_mw=abs(charge[row]) * mw[row] * (efficiency_store[row] > 0) * may_run[row],
            discharge_mw=discharge[row] * mw[row] * may_run[row],
            floor_mwh=start[row] * is_cyclic[row] * is_last,
            ceiling_mwh=mwh[row] * ones,
            drain_mwh=0 * ones,
            start_mwh=float(start[row]),
            charge_efficiency=float(efficiency_store[row]) or 1.0,
            discharge_efficiency=float(efficiency_dispatch[row]),
            discharge_eur_mwh=float(cost[row]),
            bus=bus,
        )
        for row, (name, carrier, bus) in enumerate(zip(*columns, strict=True))
    )


def _kind(carrier: str, default: str) -> str:
    kind = snake_case(carrier)
    return default if kind in ("", *RESERVED_KINDS) else kind
