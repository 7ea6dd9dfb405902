"""The least-cost dispatch of one span of periods, as a linear problem.

`Problem` collects one block for each family of constraints. Columns hold MWh in a period and the
objective is in euros, so the dual of a balance is a price. In the equations, t is a period and h
is its length in hours.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.planning.solvers.highs import Relaxation
from agents.planning.solvers.milp import Milp
from marketsim.system.blocks import TIE_EUR_MWH, BatteryColumns, add_battery, add_plant
from marketsim.system.parts import POWER, Battery, Cleared, System
from marketsim.system.sizing import SizingSolver
from price_data.arrays import Bools, Floats, Ints
from price_data.errors import InputError

_DUST_MWH = 1e-7
_MOST_PERIODS_FOR_SIMPLEX = 600
"""With adoption, the simplex equals interior point at 500 and takes twice as long at 1,000."""
_MOST_WORK_FOR_HIGHS = 1_000_000
"""HiGHS takes about half a minute where the sizes times the columns are this many."""


class Bid(NamedTuple):
    """An order of a pool for each period of a slice, which is filled as far as its limit allows."""

    zone_shares: Floats
    mwh: Floats  # Buying is positive.
    limit_eur_mwh: Floats


class Span(NamedTuple):
    """Some periods of a run, with what was stored and what was online before them."""

    periods: slice
    stored_mwh: Floats  # by battery
    online_mw: Floats  # by plant and earlier period


class EndValue(NamedTuple):
    """What a battery's last stock is worth: layers from empty to full, each worth less per MWh."""

    mwh: Floats
    eur_mwh: Floats


class Problem:
    """The linear problem of a system's whole run, or of a `part` of it.

    It minimises the cost of output, starts, part load, storage, unserved load and investment,
    less the `end_values`, which are given by the battery's number.
    """

    def __init__(
        self,
        system: System,
        part: Span | None = None,
        bids: Sequence[Bid] = (),
        end_values: Mapping[int, EndValue] | None = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        span, stored_mwh, online_mw = part or Span(
            slice(0, system.periods.count),
            np.array([battery.start_mwh for battery in system.batteries]),
            np.empty((len(system.plants), 0)),
        )
        self.system, self.span, self.count = system, span, span.stop - span.start
        milp, periods = Milp(), system.periods
        self.plants = [
            add_plant(milp, plant, periods, span, online)
            for plant, online in zip(system.plants, online_mw, strict=True)
        ]
        self.batteries = [
            add_battery(milp, battery, periods, span, start)
            for battery, start in zip(system.batteries, stored_mwh, strict=True)
        ]
        self._battery_columns = list(zip(system.batteries, self.batteries, strict=True))
        self.balances = self._add_balances(milp)
        self._bids = [self._add_bid(milp, bid) for bid in bids]
        self.filled_mwh: list[Floats] = []
        self.links = self._add_links(milp)
        self.cap = self._add_co2_cap(milp)
        self._add_connections(milp)
        self._add_adoption(milp)
        for row, (mwh, eur_mwh) in (end_values or {}).items():
            layers = milp.add_columns(len(mwh), 0, mwh, -eur_mwh)
            last = milp.add_rows(0, 0, (self.batteries[row].flows.stock[-1:], -1))
            milp.add_terms(last.repeat(len(mwh)), layers, 1)
        self._width = milp.width
        self._relaxation = self._solver(milp, progress)

    def _solver(self, milp: Milp, progress: Callable[[float], None]) -> Relaxation | SizingSolver:
        """Return the fastest solver. A size stands in every period's rows, which slows HiGHS."""
        step_mw = 10 ** np.floor(np.log10(1e-6 * np.abs(self.system.demand_mw).max(initial=1)))
        steps = {int(it.size[0]): step_mw for it in self.plants if it.size is not None} | {
            int(column[0]): 1e-4 if battery.pool else step_mw
            for battery, columns in self._battery_columns
            for column in columns.sizes.values()
        }
        if len(steps) * milp.width > _MOST_WORK_FOR_HIGHS:
            sizes = np.array(list(steps)), np.array(list(steps.values()))
            return SizingSolver(milp, self.count, *sizes, progress)
        method = "ipm" if steps and self.count > _MOST_PERIODS_FOR_SIMPLEX else "simplex"
        # Presolve takes twice as long as the simplex.
        return Relaxation(milp, presolve="off", solver=method)

    def _add_balances(self, milp: Milp) -> Ints:
        """Add each zone's balance in each period (Kern and Kigle 2022, eq. 14).

            Σ output + Σ (discharge − charge) + net import + unserved − surplus = demand + loads

        Unserved load and surplus make sure that it can always be met.
        """
        system, hours, shape = self.system, self.system.periods.hours, (-1, self.count)
        mwh = system.demand_mw[:, self.span] * hours
        for load in system.loads:
            mwh[load.zone] += (load.import_mw - load.export_mw)[self.span] * hours
        mwh = mwh.ravel()
        unserved = milp.add_columns(len(mwh), 0, np.inf, system.unserved_eur_mwh)
        surplus = milp.add_columns(len(mwh), 0, (-mwh).clip(0), 0)
        # Cars that must get down to a final charge may have nobody to sell to.
        dumped = milp.add_columns(len(mwh), 0, np.inf, system.unserved_eur_mwh)
        rows = milp.add_rows(mwh, mwh, (unserved, 1), (surplus, -1), (dumped, -1)).reshape(shape)
        self.unserved = unserved.reshape(shape)
        self.surplus = np.array([surplus.reshape(shape), dumped.reshape(shape)])
        for plant, columns in zip(system.plants, self.plants, strict=True):
            milp.add_terms(rows[plant.zone], columns.output, 1)
        for battery, (flows, *_) in self._battery_columns:
            milp.add_terms(rows[battery.zone], flows.discharge, 1)
            milp.add_terms(rows[battery.zone], flows.charge, -1)
        return rows

    def _add_bid(self, milp: Milp, bid: Bid) -> Ints:
        """Add a load between 0 and the bid's volume to the balances, which is worth its limit."""
        count = len(bid.mwh)
        filled = milp.add_columns(count, bid.mwh.clip(None, 0), bid.mwh.clip(0), -bid.limit_eur_mwh)
        for zone in np.flatnonzero(bid.zone_shares):
            milp.add_terms(self.balances[zone, :count], filled, -bid.zone_shares[zone])
        return filled

    def _add_links(self, milp: Milp) -> list[tuple[Ints, Ints]]:
        """Add trade to the balances, with 0 <= out[t] <= mw × h and 0 <= back[t] <= back_mw × h."""
        hours, flows = self.system.periods.hours, []
        for link in self.system.links:
            out, back = (
                milp.add_columns(self.count, 0, mw * hours, TIE_EUR_MWH)
                for mw in (link.mw, link.back_mw)
            )
            for columns, sign in ((out, 1), (back, -1)):
                milp.add_terms(self.balances[link.start], columns, -sign)
                milp.add_terms(self.balances[link.end], columns, sign)
            flows.append((out, back))
        return flows

    def _add_co2_cap(self, milp: Milp) -> Ints | None:
        """Add Σ co2_t_mwh × output[t] <= cap, over all plants (Taljegard et al. 2021, eq. A10)."""
        if self.system.co2_cap_t is None:
            return None
        terms = (
            (np.zeros(self.count, int), columns.output, plant.co2_t_mwh)
            for plant, columns in zip(self.system.plants, self.plants, strict=True)
            if plant.co2_t_mwh
        )
        return milp.add_sums(-np.inf, self.system.co2_cap_t, 1, *terms)

    def _add_connections(self, milp: Milp) -> None:
        """Add |Σ (charge[t] − discharge[t])| <= connection × h, over a pool's cars in a zone."""
        for (pool, zone), mw in self.system.connections_mw.items():
            terms = [
                term
                for battery, (flows, *_) in self._battery_columns
                if (battery.pool, battery.zone) == (pool, zone)
                for term in ((flows.charge, 1), (flows.discharge, -1))
            ]
            mwh = mw * self.system.periods.hours
            milp.add_rows(-mwh, mwh, *terms)

    def _add_adoption(self, milp: Milp) -> None:
        """Let managed cars replace unmanaged ones (Kern and Kigle 2022, section 2.2).

        Σ size <= 1 over a pool's batteries, and its load in the balance is (1 − Σ size) × load[t].
        """
        for load in self.system.loads:
            sizes = [
                columns.sizes[POWER]
                for battery, columns in self._battery_columns
                if columns.sizes and (battery.pool, battery.zone) == (load.pool, load.zone)
            ]
            if sizes:
                milp.add_rows(0, 1, *((size, 1) for size in sizes))
            for size in sizes:
                mwh = load.import_mw[self.span] * self.system.periods.hours
                milp.add_terms(self.balances[load.zone], size.repeat(self.count), mwh)

    def solve(self, previous: "Problem | None" = None) -> Cleared:
        """Return the dispatch. The previous slice's basis saves nine simplex steps in ten."""
        relaxation, shut = self._relaxation, np.zeros(self._width, bool)
        last = previous._relaxation if previous else None
        if isinstance(relaxation, Relaxation) and isinstance(last, Relaxation):
            relaxation.start_from(last)
        while True:
            solution = relaxation.solve()
            if solution.values is None or solution.duals is None:
                since = self.system.periods.label(self.span.start)
                raise InputError(
                    f"The solver failed on the dispatch from {since}. Check for figures of very "
                    "different sizes, such as W among MW, and for plants with a cost below 0 that "
                    "may grow without a max_mw."
                )
            if not len(closed := self._both_ways(solution.values)):
                self.filled_mwh = [solution.values[columns] for columns in self._bids]
                cleared = self._cleared(solution.values, solution.duals, shut)
                gap_eur = max(solution.objective - solution.bound, 0.0)
                return replace(cleared, gap_eur=None if solution.is_optimal else gap_eur)
            relaxation.set_bounds(closed, 0, 0)
            shut[closed] = True

    def _both_ways(self, values: Floats) -> Ints:
        """Return the lesser flow's column wherever a battery charges and discharges at once."""
        shut = [np.empty(0, int)]  # With a negative price, burning energy in losses would pay.
        for battery, (flows, *_) in self._battery_columns:
            charge, discharge = values[flows.charge], values[flows.discharge]
            rises = charge * battery.charge_efficiency >= discharge / battery.discharge_efficiency
            lesser = np.where(rises, flows.discharge, flows.charge)
            shut.append(lesser[np.minimum(charge, discharge) > _DUST_MWH])
        return np.concatenate(shut)

    def _cleared(self, values: Floats, duals: Floats, shut: Bools) -> Cleared:
        mwh = np.where(np.abs(values) < _DUST_MWH, 0.0, values)
        mw = mwh / self.system.periods.hours

        def rows(indices: list[Ints]) -> Ints:
            return np.array(indices, int).reshape(-1, self.count)

        flows = [battery.flows for battery in self.batteries]
        charge, discharge, stock = (rows([each[index] for each in flows]) for index in range(3))
        out, back = (rows([link[index] for link in self.links]) for index in range(2))
        spill_mwh = np.zeros(stock.shape)
        for row, battery in enumerate(self.batteries):
            if battery.spill is not None:
                spill_mwh[row] = mwh[battery.spill]
        return Cleared(
            system=self._as_built(mwh),
            plant_mw=mw[rows([plant.output for plant in self.plants])],
            online_mw=mw[rows([plant.online for plant in self.plants])],
            charge_mw=mw[charge],
            discharge_mw=mw[discharge],
            stored_mwh=mwh[stock],
            spill_mwh=spill_mwh,
            value_eur_mwh=-duals[rows([battery.balance for battery in self.batteries])],
            link_mw=mw[out] - mw[back],
            unserved_mw=mw[self.unserved],
            surplus_mw=mw[self.surplus].sum(axis=0),
            price_eur_mwh=_without_ties(duals[self.balances]),
            held_one_way=shut[charge] | shut[discharge],
            co2_eur_t=0.0 if self.cap is None else float(-duals[self.cap[0]]) + 0.0,
        )

    def _as_built(self, values: Floats) -> System:
        """Return the system at its chosen sizes, without the load that managed cars replace."""
        system, plants = self.system, list(self.system.plants)
        for row, (plant, columns) in enumerate(zip(system.plants, self.plants, strict=True)):
            if plant.expansion and columns.size is not None:
                mw = float(values[columns.size[0]])
                plants[row] = replace(plant, mw=mw, expansion=plant.expansion._replace(chosen=mw))
        batteries = tuple(_battery_as_built(*pair, values) for pair in self._battery_columns)
        loads = []
        for load in system.loads:
            own = [it for it in batteries if (it.pool, it.zone) == (load.pool, load.zone)]
            managed = sum(it.expansions[POWER].chosen for it in own if it.expansions)
            left_mw = load.import_mw * max(1 - managed, 0)
            loads.append(replace(load, import_mw=left_mw) if managed else load)
        return replace(system, plants=tuple(plants), batteries=batteries, loads=tuple(loads))


def _battery_as_built(battery: Battery, columns: BatteryColumns, values: Floats) -> Battery:
    if sizes := {part: float(values[column[0]]) for part, column in columns.sizes.items()}:
        chosen = {part: it._replace(chosen=sizes[part]) for part, it in battery.expansions.items()}
        battery = replace(battery.scaled(**sizes), expansions=chosen)
    if columns.shift is None:
        return battery
    raised, lowered = values[columns.shift]
    return battery.starting_at(battery.start_mwh + raised - lowered)


def _without_ties(eur_mwh: Floats) -> Floats:
    """Take the tie-breaking cost out of prices that are otherwise round."""
    rounded = eur_mwh.round(3) + 0.0
    return np.where(np.abs(eur_mwh - rounded) < 10 * TIE_EUR_MWH, rounded, eur_mwh)
