"""The MILP that defines one car's plan, with a function for each family of constraints."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.planning.objective import objective_eur
from agents.planning.problem import DUST_KWH, END_BANDS, Window, wear_bands
from agents.planning.solvers.milp import Limits, Milp
from price_data.arrays import Floats, Ints

_Factor = Floats | float


class Flows(NamedTuple):
    """The columns c, d and s of a storage. Each has an index for each step."""

    charge: Ints
    discharge: Ints
    stock: Ints

    def one_way_kwh(
        self, values: Floats, charge_efficiency: _Factor, discharge_efficiency: _Factor
    ) -> Floats:
        """Return the grid energy that reaches a solution's stocks with one direction per step."""
        stored = values[self.charge] * charge_efficiency
        change = stored - values[self.discharge] / discharge_efficiency
        return np.where(change >= 0, change / charge_efficiency, change * discharge_efficiency)


@dataclass(frozen=True)
class MilpPlan:
    grid_kwh: Floats | None  # By step, or None if the solver stopped before it found a plan.
    objective_eur: float
    bound_eur: float
    is_optimal: bool


def solve_milp(window: Window, limits: Limits) -> MilpPlan:
    """Return a window's optimal plan, or the best that is found within the limits.

    Binaries for the direction are added only if the plan without them goes both ways in a step.
    """
    if not len(window.steps):
        idle_eur = objective_eur(window, np.empty(0))
        return MilpPlan(np.empty(0), idle_eur, idle_eur, is_optimal=True)
    milp = Milp()
    flows, _ = add_storage(milp, window)
    add_trading_fee(milp, window, flows)
    add_taper(milp, window, flows)
    add_end_value(milp, window, flows)
    _add_wear(milp, window, flows)
    solution = milp.solve(limits)
    if solution.values is not None and goes_both_ways(solution.values, flows):
        add_one_direction(milp, window, flows)
        solution = milp.solve(limits)
    grid_kwh = None
    if solution.values is not None:
        # A plan that is not yet optimal may go both ways in a step without a binary. One way
        # reaches the same stock for less.
        efficiencies = window.charge_efficiency, window.discharge_efficiency
        grid_kwh = flows.one_way_kwh(solution.values, *efficiencies)
    return MilpPlan(grid_kwh, solution.objective / 1000, solution.bound / 1000, solution.is_optimal)


def add_storage(milp: Milp, window: Window) -> tuple[Flows, Ints]:
    """Add the columns c, d and s with their costs (Kern et al. 2020, eq. 3, 5, 6, 12).

        minimise  Σ (buy[t] · c[t] − sell[t] · d[t]) − v · s[last]
        0 ≤ c[t] ≤ charge_kwh[t],  0 ≤ d[t] ≤ discharge_kwh[t],  floor[t] ≤ s[t] ≤ ceiling[t]

    The prices `buy` and `sell` include fees, wear per MWh, the minimum spread and the tie.
    Return the columns, and the rows of their balance.
    """
    steps, count = window.steps, len(window.steps)
    end_value = np.zeros(count)
    end_value[-1] = window.end_value_eur_mwh
    flows = Flows(
        charge=milp.add_columns(count, 0, steps["charge_kwh"], steps["buy_eur_mwh"], name="charge"),
        discharge=milp.add_columns(
            count, 0, steps["discharge_kwh"], -steps["sell_eur_mwh"], name="discharge"
        ),
        stock=milp.add_columns(
            count, steps["floor_kwh"], steps["ceiling_kwh"], -end_value, name="stored"
        ),
    )
    return flows, _add_storage_balance(milp, window, flows)


def _add_storage_balance(milp: Milp, window: Window, flows: Flows) -> Ints:
    """Add the balance of stored energy, and return its rows (Kern et al. 2020, eq. 1).

    With `drain` for driving and standby, less public charging, and `start_kwh` as the first stock:

        s[t] = s[t−1] − drain[t] − lost[t] + ηc · c[t] − d[t] ÷ ηd
        lost[t] = (1 − kept[t]) · (s[t−1] − drain[t] − arrival_kwh)

    The second line is the self-discharge of Corinaldesi et al. 2020, eq. 4 and 14.
    """
    inflow, kept = -window.steps["drain_kwh"], kept_shares(window)
    inflow[0] += window.start_kwh
    inflow = kept * inflow + (1 - kept) * window.cars[0]["arrival_kwh"]
    rows = milp.add_rows(
        inflow,
        inflow,
        (flows.stock, 1),
        (flows.charge, -window.charge_efficiency),
        (flows.discharge, 1 / window.discharge_efficiency),
        name="balance",
    )
    milp.add_terms(rows[1:], flows.stock[:-1], -kept[1:])
    return rows


def kept_shares(window: Window) -> Floats:
    """Return for each step the share of the stock before it that self-discharge leaves."""
    return np.asarray((1 - window.cars[0]["self_discharge"]) ** window.steps["quarters"])


def add_trading_fee(milp: Milp, window: Window, flows: Flows) -> None:
    """Add the fee g on each change of position, at a cost of g · (bought[t] + sold[t]).

    c[t] − d[t] − q[t] = bought[t] − sold[t]
    """
    fee = window.steps["trading_eur_mwh"]
    if not fee.any():
        return
    position = window.steps["position_kwh"]
    bought, sold = (
        milp.add_columns(len(position), 0, np.inf, fee, name=name) for name in ("bought", "sold")
    )
    milp.add_rows(
        position,
        position,
        (flows.charge, 1),
        (flows.discharge, -1),
        (bought, -1),
        (sold, 1),
        name="change_of_position",
    )


def add_end_value(milp: Milp, window: Window, flows: Flows, share: float = 1.0) -> None:
    """Add a learned end value, which is worth `share` · Σ end_eur_mwh[j] · kept[j] over bands j.

    Σ kept[j] ≤ s[last],  0 ≤ kept[j] ≤ max_kwh ÷ the number of bands
    """
    if (eur_mwh := window.cars[0]["end_eur_mwh"]).any():
        width = window.cars[0]["max_kwh"] / END_BANDS
        kept = milp.add_columns(END_BANDS, 0, width, -share * eur_mwh, name="kept_in_band")
        row = milp.add_rows(0, np.inf, (flows.stock[-1:], 1), name="kept_in_bands")
        milp.add_terms(row.repeat(END_BANDS), kept, -1)


def add_taper(milp: Milp, window: Window, flows: Flows) -> Ints:
    """Let each quarter hour store at most `taper_share` of the way to the taper's top.

    A step of n quarter hours runs at full power for k of them, and tapers after. So it has a row
    for each k < n, with kept = (1 − taper_share) ^ (n − k). Those for k = 0 are returned.

        (1 − kept) · s[t] + kept · (ηc · c[t] − d[t] ÷ ηd)
            ≤ (1 − kept) · taper_top_kwh + kept · k · ηc · charge_kwh[t] ÷ n
    """
    car, quarters = window.cars[0], window.steps["quarters"]
    if not car["taper_share"]:
        return np.empty(0, int)
    full, at = np.nonzero(np.arange(quarters.max())[:, np.newaxis] < quarters)
    kept = (1 - car["taper_share"]) ** (quarters[at] - full)
    quarter_kwh = window.steps["charge_kwh"][at] / quarters[at]
    at_full_power = kept * full * quarter_kwh * window.charge_efficiency
    most = (1 - kept) * car["taper_top_kwh"] + at_full_power
    terms = (flows.stock[at], 1 - kept), *stock_change_terms(window, flows, at, kept)
    return milp.add_rows(-np.inf, most, *terms, name="taper")[: len(quarters)]


def _add_wear(milp: Milp, window: Window, flows: Flows) -> None:
    """Add wear by depth, at a cost of Σ rate[j] · drawn[j, t] (Link et al. 2010, section 4.1).

    Deeper bands j have higher rates. Binaries make the stock before a step fill them from below:

        Σ held[j, t] = s[t] − ηc · c[t] + d[t] ÷ ηd
        Σ drawn[j, t] = d[t] ÷ ηd,  0 ≤ drawn[j, t] ≤ held[j, t]
        width[j] · is_full[j, t] ≤ held[j, t] ≤ width[j] · is_full[j−1, t]
    """
    if not (window.cars[0]["wear_eur"] and window.cars[0]["discharge_kwh"]):
        return
    stocks, costs = wear_bands(window.cars[0])
    count, drawn_per_kwh = len(window.steps), 1 / window.discharge_efficiency
    held, drawn, is_full = [], [], None
    for width, eur_mwh in zip(np.diff(stocks), -np.diff(costs) / np.diff(stocks), strict=True):
        held.append(milp.add_columns(count, 0, width, 0, name="held_in_band"))
        drawn.append(milp.add_columns(count, 0, width, eur_mwh, name="drawn_from_band"))
        milp.add_rows(0, np.inf, (held[-1], 1), (drawn[-1], -1), name="drawn_within_band")
        if is_full is not None:
            milp.add_rows(-np.inf, 0, (held[-1], 1), (is_full, -width), name="band_below_is_full")
        is_full = milp.add_binaries(count, name="band_is_full")
        milp.add_rows(0, np.inf, (held[-1], 1), (is_full, -width), name="full_band")
    before = (flows.stock, -1), *stock_change_terms(window, flows, slice(None))
    milp.add_rows(0, 0, *((band, 1) for band in held), *before, name="held_in_bands")
    milp.add_rows(
        0,
        0,
        *((band, 1) for band in drawn),
        (flows.discharge, -drawn_per_kwh),
        name="drawn_from_bands",
    )


def add_one_direction(milp: Milp, window: Window, flows: Flows) -> None:
    """Forbid charging and discharging at once (Kern et al. 2020, eq. 4).

    A step gets a binary b only if burning energy in losses could pay there:

        c[t] ≤ charge_kwh[t] · b[t],  d[t] ≤ discharge_kwh[t] · (1 − b[t])
    """
    round_trip = window.charge_efficiency * window.discharge_efficiency
    steps = window.steps
    burning_costs = steps["buy_eur_mwh"] - round_trip * steps["sell_eur_mwh"]
    burning_saves = steps["trading_eur_mwh"] * (1 - round_trip)
    risky = np.flatnonzero((burning_costs <= burning_saves) & (steps["discharge_kwh"] > 0))
    most_in, most_out = steps["charge_kwh"][risky], steps["discharge_kwh"][risky]
    charging = milp.add_binaries(len(risky), name="is_charging")
    milp.add_rows(
        -np.inf, 0, (flows.charge[risky], 1), (charging, -most_in), name="charge_if_charging"
    )
    milp.add_rows(
        -np.inf,
        most_out,
        (flows.discharge[risky], 1),
        (charging, most_out),
        name="discharge_unless_charging",
    )


def stock_change_terms(
    window: Window, flows: Flows, at: Ints | slice, factor: _Factor = 1.0
) -> list[tuple[Ints, _Factor]]:
    """Return the terms of factor · (ηc · c[t] − d[t] ÷ ηd) in these steps, for `add_rows`."""
    charge = flows.charge[at], factor * window.charge_efficiency
    return [charge, (flows.discharge[at], -factor / window.discharge_efficiency)]


def goes_both_ways(values: Floats, flows: Flows) -> bool:
    return bool(np.minimum(values[flows.charge], values[flows.discharge]).max() > DUST_KWH)
