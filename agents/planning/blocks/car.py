"""The MILP that defines a plan, a block for each family of constraints."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.planning.problem import DUST_KWH, Window, wear_bands
from agents.planning.solvers.milp import Limits, Milp, Solution
from price_data.arrays import Floats, Ints


class Flows(NamedTuple):
    """Columns of a storage, one for each step."""

    charge: Ints
    discharge: Ints
    stock: Ints


@dataclass(frozen=True)
class MilpPlan:
    grid_kwh: Floats | None
    """None if the solver stopped before it found a plan."""
    objective_eur: float
    bound_eur: float
    is_optimal: bool


def add_storage(milp: Milp, window: Window) -> Flows:
    """Energy bought, sold and held, within its bounds (Kern et al. 2020, eq. 3, 5, 6, 12)."""
    steps, count = window.steps, len(window.steps)
    end_value = np.zeros(count)
    end_value[-1] = window.end_value_eur_mwh
    return Flows(
        charge=milp.add_columns(count, 0, steps["charge_kwh"], steps["buy_eur_mwh"]),
        discharge=milp.add_columns(count, 0, steps["discharge_kwh"], -steps["sell_eur_mwh"]),
        stock=milp.add_columns(count, steps["floor_kwh"], steps["ceiling_kwh"], -end_value),
    )


def add_storage_balance(milp: Milp, window: Window, flows: Flows) -> Ints:
    """Stored energy follows charging, discharging and driving (Kern et al. 2020, eq. 1)."""
    inflow = -window.steps["drain_kwh"]
    inflow[0] += window.start_kwh
    rows = milp.add_rows(
        inflow,
        inflow,
        (flows.stock, 1),
        (flows.charge, -window.charge_efficiency),
        (flows.discharge, 1 / window.discharge_efficiency),
    )
    milp.add_terms(rows[1:], flows.stock[:-1], -1)
    return rows


def add_trading_fee(milp: Milp, window: Window, flows: Flows) -> None:
    """The fee falls on each change of position, up or down."""
    fee = window.steps["trading_eur_mwh"]
    if not fee.any():
        return
    position = window.steps["position_kwh"]
    bought, sold = (milp.add_columns(len(position), 0, np.inf, fee) for _ in range(2))
    milp.add_rows(
        position, position, (flows.charge, 1), (flows.discharge, -1), (bought, -1), (sold, 1)
    )


def add_taper(milp: Milp, window: Window, flows: Flows) -> None:
    """Each quarter hour stores at most a share of the way to the taper's top.

    A step runs at full power first and tapers after, so it has a row for each such split.
    """
    car, quarters = window.cars[0], window.steps["quarters"]
    if not car["taper_share"]:
        return
    gain, loss = window.charge_efficiency, window.discharge_efficiency
    for full in range(quarters.max()):
        at = np.flatnonzero(quarters > full)
        kept = (1 - car["taper_share"]) ** (quarters[at] - full)
        most = (1 - kept) * car["taper_top_kwh"] + kept * full * car["charge_kwh"] * gain
        stock = (flows.stock[at], 1 - kept)
        change = (flows.charge[at], kept * gain), (flows.discharge[at], -kept / loss)
        milp.add_rows(-np.inf, most, stock, *change)


def add_wear(milp: Milp, window: Window, flows: Flows) -> None:
    """Discharging costs more the deeper the band that it empties (Link et al. 2010, 4.1).

    The stock before each step fills the bands from below, which takes a binary for each.
    """
    if not (window.cars[0]["wear_eur"] and window.cars[0]["discharge_kwh"]):
        return
    stocks, costs = wear_bands(window.cars[0])
    count, gain, loss = len(window.steps), window.charge_efficiency, window.discharge_efficiency
    held, drawn, is_full = [], [], None
    for width, eur_mwh in zip(np.diff(stocks), -np.diff(costs) / np.diff(stocks), strict=True):
        held.append(milp.add_columns(count, 0, width, 0))
        drawn.append(milp.add_columns(count, 0, width, eur_mwh))
        milp.add_rows(0, np.inf, (held[-1], 1), (drawn[-1], -1))
        if is_full is not None:
            milp.add_rows(-np.inf, 0, (held[-1], 1), (is_full, -width))
        is_full = milp.add_binaries(count)
        milp.add_rows(0, np.inf, (held[-1], 1), (is_full, -width))
    before = (flows.stock, -1), (flows.charge, gain), (flows.discharge, -1 / loss)
    milp.add_rows(0, 0, *((band, 1) for band in held), *before)
    milp.add_rows(0, 0, *((band, 1) for band in drawn), (flows.discharge, -1 / loss))


def add_one_direction(milp: Milp, window: Window, flows: Flows) -> None:
    """No charging and discharging at once (Kern et al. 2020, eq. 4).

    A step needs a binary only if burning energy in losses could pay there.
    """
    round_trip = window.charge_efficiency * window.discharge_efficiency
    steps = window.steps
    burning_costs = steps["buy_eur_mwh"] - round_trip * steps["sell_eur_mwh"]
    burning_saves = steps["trading_eur_mwh"] * (1 - round_trip)
    risky = np.flatnonzero((burning_costs <= burning_saves) & (steps["discharge_kwh"] > 0))
    most_in, most_out = steps["charge_kwh"][risky], steps["discharge_kwh"][risky]
    charging = milp.add_binaries(len(risky))
    milp.add_rows(-np.inf, 0, (flows.charge[risky], 1), (charging, -most_in))
    milp.add_rows(-np.inf, most_out, (flows.discharge[risky], 1), (charging, most_out))


def solve_milp(window: Window, limits: Limits) -> MilpPlan:
    """Solve without binaries first: if that never goes both ways at once, it is the optimum."""
    if not len(window.steps):
        idle_eur = -window.end_value_eur_mwh * window.start_kwh / 1000
        return MilpPlan(np.empty(0), idle_eur, idle_eur, is_optimal=True)
    milp = Milp()
    flows = add_storage(milp, window)
    add_storage_balance(milp, window, flows)
    add_trading_fee(milp, window, flows)
    add_taper(milp, window, flows)
    add_wear(milp, window, flows)
    solution = milp.solve(limits)
    if solution.values is None or not _goes_both_ways(solution, flows):
        return _plan(window, solution, flows)
    add_one_direction(milp, window, flows)
    return _plan(window, milp.solve(limits), flows)


def _goes_both_ways(solution: Solution, flows: Flows) -> bool:
    assert solution.values is not None
    both = np.minimum(solution.values[flows.charge], solution.values[flows.discharge])
    return bool(both.max() > DUST_KWH)


def _plan(window: Window, solution: Solution, flows: Flows) -> MilpPlan:
    grid_kwh = None
    if solution.values is not None:
        # A plan that is not yet optimal may go both ways in a step without a binary. One way
        # reaches the same stock for less.
        gain, loss = window.charge_efficiency, window.discharge_efficiency
        change = solution.values[flows.charge] * gain - solution.values[flows.discharge] / loss
        grid_kwh = np.where(change >= 0, change / gain, change * loss)
    return MilpPlan(grid_kwh, solution.objective / 1000, solution.bound / 1000, solution.is_optimal)
