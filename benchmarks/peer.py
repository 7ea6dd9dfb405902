"""The same rolling day-ahead problem in PyPSA, solved by HiGHS, with all cars in one network."""

import logging
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pypsa

import marketsim
from price_data.arrays import Floats
from price_data.prices.price_set import by_quarter_hour

_DAY = 96


def rolling_horizon(ours: marketsim.Results, form: str) -> tuple[float, float]:
    """Seconds per car and plan, and the cost of all trades in €, for the cars of a run.

    The run gives the trips and prices. Its `unmanaged` cars show what charging flat out reaches.
    """
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    pool = ours.info["scenario"]["pools"][0]
    flat_out = ours.schedule.filter(strategy="unmanaged").sort("time", "pool", "vehicle")
    prices = by_quarter_hour(ours.prices)["price"].to_numpy()
    plugged, leaves, driving, public, reach = (
        flat_out[name].to_numpy().reshape(len(prices), -1)
        for name in ("plugged", "leaves", "driving_kwh", "public_kwh", "stored_kwh")
    )
    floor = np.minimum(_floors(pool, plugged, leaves, driving), reach)

    network = pypsa.Network()
    network.set_snapshots(range(len(prices)))
    network.snapshot_weightings = network.snapshot_weightings / 4
    network.add("Bus", "grid")
    network.add("Generator", "market", bus="grid", p_nom=1e6, p_min_pu=-1, marginal_cost=prices)
    stock = _add_cars(network, form, pool, plugged, 4 * (driving - public))

    def add_floors_and_end_value(network: Any, snapshots: Any) -> None:
        stored = network.model[stock]
        stored.lower = stored.lower.copy(data=floor[snapshots])
        worth = float(prices[snapshots].mean()) * stored.isel(snapshot=-1).sum()
        network.model.objective = network.model.objective.expression - worth

    began = time.perf_counter()
    network.optimize.optimize_with_rolling_horizon(
        horizon=2 * _DAY,
        overlap=_DAY,
        solver_name="highs",
        solver_options={"output_flag": False},
        io_api="direct",
        include_objective_constant=False,
        extra_functionality=add_floors_and_end_value,
    )
    seconds = time.perf_counter() - began
    bought_kwh = network.generators_t.p["market"].to_numpy() / 4
    return seconds / plugged.shape[1] / (len(prices) / _DAY), float(bought_kwh @ prices) / 1000


def _floors(pool: dict[str, Any], plugged: Floats, leaves: Floats, driving: Floats) -> Floats:
    """The drivers' wishes, and enough for the rest of each absence."""
    car = pool["vehicle"]
    safety = pool["safety_soc"] * car["capacity_kwh"]
    floor = np.maximum(safety * plugged, pool["departure_soc"] * car["capacity_kwh"] * leaves)
    on_return = safety - car["charge_kw"] / 4 * car["charge_efficiency"]
    for step in range(len(floor) - 2, -1, -1):
        needed = np.where(plugged[step + 1], on_return, floor[step + 1] + driving[step + 1])
        floor[step] = np.maximum(floor[step], needed)
    return np.asarray(floor)


def _add_cars(
    network: Any, form: str, pool: dict[str, Any], plugged: Floats, use_kw: Floats
) -> str:
    """Returns the name of the variable that holds the stored energy."""
    car, names = pool["vehicle"], [f"car {number}" for number in range(plugged.shape[1])]
    there, use = (
        pd.DataFrame(table * 1.0, network.snapshots, names) for table in (plugged, use_kw)
    )
    gain, loss, kw = car["charge_efficiency"], car["discharge_efficiency"], car["charge_kw"]
    initial = pool["initial_soc"] * car["capacity_kwh"]
    if form == "storage units":
        network.add(
            "StorageUnit",
            names,
            bus="grid",
            p_nom=kw,
            max_hours=car["capacity_kwh"] / kw,
            p_max_pu=there * car["discharge_kw"] / kw,
            p_min_pu=-there,
            inflow=-use.clip(lower=0),
            efficiency_store=gain,
            efficiency_dispatch=loss,
            state_of_charge_initial=initial,
        )
        return "StorageUnit-state_of_charge"
    network.add("Bus", names)
    network.add("Store", names, bus=names, e_nom=car["capacity_kwh"], e_initial=initial)
    network.add("Load", names, bus=names, p_set=use)
    charger = {"bus0": "grid", "bus1": names, "p_nom": kw, "efficiency": gain}
    inverter = {
        "bus0": names,
        "bus1": "grid",
        "p_nom": car["discharge_kw"] / loss,
        "efficiency": loss,
    }
    network.add("Link", names, suffix=" in", p_max_pu=there, **charger)
    network.add("Link", names, suffix=" out", p_max_pu=there, **inverter)
    return "Store-e"
