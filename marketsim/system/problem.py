"""One linear problem for a span of periods, and its solution."""

from dataclasses import dataclass, replace

import numpy as np

from agents.planning.relaxation import Relaxation
from agents.planning.sparse import Milp, Solution
from marketsim.system.blocks import TIE_EUR_MWH, add_battery, add_plant
from marketsim.system.parts import Battery, Cleared, Plant, System
from price_data.arrays import Bools, Floats, Ints
from price_data.errors import InputError

_DUST_MWH = 1e-7
_MOST_PERIODS_FOR_SIMPLEX = 600
"""With adoption, both methods are as fast at 500. At 1,000 the simplex takes twice as long."""


@dataclass(frozen=True)
class Before:
    """What earlier periods hand on."""

    stored_mwh: Floats
    online_mw: Floats
    """A row for each plant, and a column for each earlier period."""


class Problem:
    def __init__(self, system: System, span: slice, before: Before) -> None:
        self.system, self.span, self.count = system, span, span.stop - span.start
        milp, periods = Milp(), system.periods
        self.plants = [
            add_plant(milp, plant, periods, span, online)
            for plant, online in zip(system.plants, before.online_mw, strict=True)
        ]
        self.batteries = [
            add_battery(milp, battery, periods, span, start)
            for battery, start in zip(system.batteries, before.stored_mwh, strict=True)
        ]
        self.balances = self._add_balances(milp)
        self.links = self._add_links(milp)
        self.cap = self._add_co2_cap(milp)
        self._add_connections(milp)
        self._add_adoption(milp)
        self._width = milp.width
        # Presolve takes twice as long as the simplex.
        self._relaxation = Relaxation(milp, presolve="off", solver=self._method())

    def _add_balances(self, milp: Milp) -> Ints:
        """In each zone and period (Kern and Kigle 2022, eq. 14). They can always be met."""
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
        for plant, running in zip(system.plants, self.plants, strict=True):
            milp.add_terms(rows[plant.zone], running.output, 1)
        for battery, (flows, _, _) in zip(system.batteries, self.batteries, strict=True):
            milp.add_terms(rows[battery.zone], flows.discharge, 1)
            milp.add_terms(rows[battery.zone], flows.charge, -1)
        return rows

    def _add_links(self, milp: Milp) -> list[tuple[Ints, Ints]]:
        hours, found = self.system.periods.hours, []
        for link in self.system.links:
            out, back = (
                milp.add_columns(self.count, 0, mw * hours, TIE_EUR_MWH)
                for mw in (link.mw, link.back_mw)
            )
            for columns, sign in ((out, 1), (back, -1)):
                milp.add_terms(self.balances[link.start], columns, -sign)
                milp.add_terms(self.balances[link.end], columns, sign)
            found.append((out, back))
        return found

    def _add_co2_cap(self, milp: Milp) -> Ints | None:
        """Taljegard et al. 2021, eq. A10."""
        if self.system.co2_cap_t is None:
            return None
        terms = (
            (np.zeros(self.count, int), running.output, plant.co2_t_mwh)
            for plant, running in zip(self.system.plants, self.plants, strict=True)
            if plant.co2_t_mwh
        )
        return milp.add_sums(-np.inf, self.system.co2_cap_t, 1, *terms)

    def _add_connections(self, milp: Milp) -> None:
        """The limit that a pool's cars share."""
        for (pool, zone), mw in self.system.connections_mw.items():
            terms = [
                term
                for battery, (flows, _, _) in zip(
                    self.system.batteries, self.batteries, strict=True
                )
                if (battery.pool, battery.zone) == (pool, zone)
                for term in ((flows.charge, 1), (flows.discharge, -1))
            ]
            mwh = mw * self.system.periods.hours
            milp.add_rows(-mwh, mwh, *terms)

    def _add_adoption(self, milp: Milp) -> None:
        """A managed car takes the place of an unmanaged one (Kern and Kigle 2022, section 2.2)."""
        for load in self.system.loads:
            sizes = [
                size
                for battery, (_, _, size) in zip(self.system.batteries, self.batteries, strict=True)
                if size is not None and (battery.pool, battery.zone) == (load.pool, load.zone)
            ]
            if sizes:
                milp.add_rows(0, 1, *((size, 1) for size in sizes))
            for size in sizes:
                mwh = load.import_mw[self.span] * self.system.periods.hours
                milp.add_terms(self.balances[load.zone], size.repeat(self.count), mwh)

    def solve(self, last: "Problem | None") -> Cleared:
        """One slice is much like the `last`, whose basis saves nine steps in ten."""
        relaxation, shut = self._relaxation, np.zeros(self._width, bool)
        if last:
            relaxation.start_from(last._relaxation)
        while True:
            solution = relaxation.solve()
            if solution.values is None:
                since = self.system.periods.label(self.span.start)
                raise InputError(
                    f"The solver failed on the dispatch from {since}. Check for figures of very "
                    "different sizes, such as W among MW, and for plants with a cost below 0 that "
                    "may grow without a max_mw."
                )
            if not len(closed := self._burning(solution)):
                return self._cleared(solution, shut)
            relaxation.set_bounds(closed, 0, 0)
            shut[closed] = True

    def _method(self) -> str:
        """A size is a column in every period, which slows the simplex the most."""
        sizes = [it.size for it in self.plants] + [it.size for it in self.batteries]
        is_long = self.count > _MOST_PERIODS_FOR_SIMPLEX
        return "ipm" if is_long and any(it is not None for it in sizes) else "simplex"

    def _burning(self, solution: Solution) -> Ints:
        """Below a price of 0, burning energy in losses pays. The lesser direction is then shut."""
        assert solution.values is not None
        shut = [np.empty(0, int)]
        for battery, (flows, _, _) in zip(self.system.batteries, self.batteries, strict=True):
            taken, given = solution.values[flows.charge], solution.values[flows.discharge]
            rises = taken * battery.charge_efficiency >= given / battery.discharge_efficiency
            lesser = np.where(rises, flows.discharge, flows.charge)
            shut.append(lesser[np.minimum(taken, given) > _DUST_MWH])
        return np.concatenate(shut)

    def _cleared(self, solution: Solution, shut: Bools) -> Cleared:
        """With a column for each period of the span."""
        values, duals, system = solution.values, solution.duals, self.system
        assert values is not None and duals is not None
        mwh = np.where(np.abs(values) < _DUST_MWH, 0.0, values)
        mw = mwh / system.periods.hours

        def rows(indices: list[Ints]) -> Ints:
            return np.array(indices, int).reshape(-1, self.count)

        charge, discharge, stock = (
            rows([it.flows[at] for it in self.batteries]) for at in range(3)
        )
        return Cleared(
            system=self._as_built(mwh),
            plant_mw=mw[rows([each.output for each in self.plants])],
            online_mw=mw[rows([each.online for each in self.plants])],
            charge_mw=mw[charge],
            discharge_mw=mw[discharge],
            stored_mwh=mwh[stock],
            value_eur_mwh=-duals[rows([each.balance for each in self.batteries])],
            link_mw=mw[rows([it[0] for it in self.links])] - mw[rows([it[1] for it in self.links])],
            unserved_mw=mw[self.unserved],
            surplus_mw=mw[self.surplus].sum(axis=0),
            price_eur_mwh=_without_ties(duals[self.balances]),
            held_one_way=shut[charge] | shut[discharge],
            co2_eur_t=0.0 if self.cap is None else float(-duals[self.cap[0]]) + 0.0,
        )

    def _as_built(self, values: Floats) -> System:
        system, loads = self.system, list(self.system.loads)
        plants: list[Plant] = [
            plant if it.size is None else replace(plant, mw=float(values[it.size[0]]))
            for plant, it in zip(system.plants, self.plants, strict=True)
        ]
        batteries: list[Battery] = []
        for battery, (_, _, column) in zip(system.batteries, self.batteries, strict=True):
            size = 1.0 if column is None else float(values[column[0]])
            batteries.append(battery if column is None else battery.times(size))
            for at, load in enumerate(system.loads):
                if column is not None and (battery.pool, battery.zone) == (load.pool, load.zone):
                    left_mw = (loads[at].import_mw - size * load.import_mw).clip(0)
                    loads[at] = replace(load, import_mw=left_mw)
        return replace(system, plants=tuple(plants), batteries=tuple(batteries), loads=tuple(loads))


def _without_ties(eur_mwh: Floats) -> Floats:
    rounded = eur_mwh.round(3) + 0.0
    return np.where(np.abs(eur_mwh - rounded) < 10 * TIE_EUR_MWH, rounded, eur_mwh)
