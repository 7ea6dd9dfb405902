"""The LP of a home or site, with a block for each device (Kern et al. 2022, eq. 1 to 14)."""

from typing import NamedTuple

import numpy as np

from agents.planning.blocks.car import Flows, add_end_value, add_storage
from agents.planning.blocks.slacks import Penalties, Slacks, hard_floor
from agents.planning.coupling import CURTAILING_EUR_MWH, Peak
from agents.planning.meter.problem import Heat, MeterProblem, OrderFees
from agents.planning.problem import DUST_KWH, Window, marginal_efficiencies
from agents.planning.solvers.milp import Milp
from agents.planning.windows import TIE_EUR_MWH
from price_data.arrays import Floats, Ints


class Pair(NamedTuple):
    """Two columns for each step, of which only one may be above 0, and their upper bounds."""

    inward: Ints
    outward: Ints
    most_in: Floats
    most_out: Floats


class MeterModel:
    """The LP of one meter. Each block adds its columns to the balance of each quarter hour.

        net = imported − exported + bought − sold
            = load − solar + curtailed + Σ (c − d) of cars and battery + pump + rod

    Attributes:
        net: The terms of the net import through the main and the traded register.
        pairs: Flows that may go only one way. The cars' come first, and the main register's last.
        device_loads, device_sources: The columns of the devices other than cars. `most_taken` and
            `most_given` are the sums of their upper bounds.
    """

    def __init__(self, problem: MeterProblem, floors_may_fail: bool) -> None:
        self.problem, self.milp, meter = problem, Milp(), problem.meter
        self.slacks = Slacks(self.milp, _penalties(problem))
        self.every = np.arange(problem.length)  # Selects the row of every quarter hour.
        self.pairs: list[Pair] = []
        self._named: dict[str, list[tuple[Ints, float]]] = {}
        self.device_loads, self.device_sources = list[Ints](), list[Ints]()
        self.most_taken, self.most_given = np.zeros((2, problem.length))

        self.imported, self.exported = self._add_register(
            "main", meter.buy_eur_mwh, meter.sell_eur_mwh
        )
        self.net = [(self.every, self.imported, 1.0), (self.every, self.exported, -1.0)]
        need = meter.load_kwh - meter.solar_kwh
        self._balance = self.milp.add_sums(
            need, need, problem.length, *self.net, name="meter_balance"
        )
        self.curtailed = self._add_load("curtailed_kwh", meter.solar_kwh, CURTAILING_EUR_MWH)
        self.cars, self.stock_rows = self._add_cars(floors_may_fail)
        if problem.battery:
            self._add_battery(problem.battery)
        if problem.heat:
            self._add_heat(problem.heat)
        self.traded = self._add_traded_register()
        self._keep_main_register_one_way()
        self._add_limits()
        if problem.peak:
            self._add_peak(problem.peak)
        if problem.order_fees:
            self._add_order_fee(problem.order_fees)

    def label_columns(self, by_quarter: Ints, other: int) -> Ints:
        """Return a label for each column: its quarter hour's for flows and stocks, else `other`."""
        labels = np.full(self.milp.width, other)
        named = (columns for parts in self._named.values() for columns, _ in parts)
        for columns in (self.imported, self.exported, *named):
            labels[columns] = by_quarter
        for columns in self.cars:
            labels[columns] = by_quarter[self.problem.quarter]
        return labels

    def flows(self, values: Floats) -> dict[str, Floats]:
        """Return the devices' energies in a solution, by their names in `FLOWS`."""
        sums = {
            name: np.sum([sign * values[columns] for columns, sign in parts], axis=0)
            for name, parts in self._named.items()
        }
        return {name: np.where(np.abs(kwh) > DUST_KWH, kwh, 0.0) for name, kwh in sums.items()}

    def headroom_kwh(self, values: Floats) -> Floats:
        """Return how much more each quarter hour could import, within connection and peak."""
        net = np.sum([sign * values[columns] for _, columns, sign in self.net], axis=0)
        most = np.full(len(net), self.problem.meter.most_in_kwh)
        if peak := self.problem.peak:
            highest = peak.paid_kwh.copy()
            np.maximum.at(highest, peak.period, net)
            most = np.minimum(most, highest[peak.period])
        return np.asarray((most - net).clip(0))

    def _add_register(self, name: str, buy: Floats, sell: Floats) -> tuple[Ints, Ints]:
        imported = self.milp.add_columns(self.problem.length, 0, np.inf, buy, name=f"{name}_import")
        return imported, self.milp.add_columns(
            self.problem.length, 0, np.inf, -sell, name=f"{name}_export"
        )

    def _add_load(self, name: str, most: Floats | float, eur_mwh: float) -> Ints:
        """Add a flow from 0 to `most` to the consumption in each quarter hour's balance."""
        columns = self.milp.add_columns(
            self.problem.length, 0, most, eur_mwh, name=name.removesuffix("_kwh")
        )
        self.milp.add_terms(self._balance, columns, -1)
        self._named[name] = [(columns, 1.0)]
        return columns

    def _add_cars(self, floors_may_fail: bool) -> tuple[Flows, Ints]:
        """Add each car's `add_storage`, at its marginal efficiencies.

        Return their columns and balance rows, to which `integers.py` adds the part-load loss.
        """
        milp, problem, none = self.milp, self.problem, np.empty(0, int)
        parts = [(none, none, none, none)]
        for window in problem.windows:
            car, steps = window.cars[0], window.steps
            if floors_may_fail:
                steps = steps.copy()
                steps["floor_kwh"], steps["ceiling_kwh"] = hard_floor(window), car["max_kwh"]
            charging, discharging = marginal_efficiencies(car)
            linear = window._replace(
                steps=steps, charge_efficiency=charging, discharge_efficiency=discharging
            )
            flows, balance = add_storage(milp, linear)
            add_end_value(milp, window, flows)
            parts.append((*flows, balance))
            if floors_may_fail:
                self.slacks.add_shortfall(window, flows, balance, 1.0)
        charge, discharge, stock, rows = map(np.concatenate, zip(*parts, strict=True))
        milp.add_terms(self._balance[problem.quarter], charge, -1)
        milp.add_terms(self._balance[problem.quarter], discharge, 1)
        most = problem.steps["charge_kwh"], problem.steps["discharge_kwh"]
        self.pairs.append(Pair(charge, discharge, *most))
        return Flows(charge, discharge, stock), rows

    def _add_battery(self, window: Window) -> None:
        """Add a battery, with a car's storage and balance (Corinaldesi et al. 2020, eq. 1 to 6).

        Its cost of use takes the place of the buying price.
        """
        flows, _ = add_storage(self.milp, window)
        add_end_value(self.milp, window, flows)
        self.milp.add_terms(self._balance, flows.charge, -1)
        self.milp.add_terms(self._balance, flows.discharge, 1)
        most_in, most_out = window.steps["charge_kwh"], window.steps["discharge_kwh"]
        self.pairs.append(Pair(flows.charge, flows.discharge, most_in, most_out))
        self.device_loads.append(flows.charge)
        self.device_sources.append(flows.discharge)
        self.most_taken += most_in
        self.most_given += most_out
        self._named["battery_kwh"] = [(flows.charge, 1.0), (flows.discharge, -1.0)]
        self._named["battery_stored_kwh"] = [(flows.stock, 1.0)]

    def _add_heat(self, heat: Heat) -> None:
        """Add stored[t] = kept · stored[t−1] + cop[t] · pump[t] + rod[t] − demand[t]."""
        pump = self._add_load("heat_pump_kwh", heat.most_kwh, TIE_EUR_MWH)
        # The rod may cover only the demand that the pump cannot, so that no plan trades with it.
        most_rod = (heat.demand_kwh - heat.most_kwh * heat.cop).clip(0)
        rod = self._add_load("heating_rod_kwh", most_rod, TIE_EUR_MWH)
        stored = self.milp.add_columns(
            self.problem.length, 0, heat.storage_kwh, 0, name="heat_stored"
        )
        inflow = -heat.demand_kwh
        inflow[0] += heat.kept * heat.start_kwh
        rows = self.milp.add_rows(
            inflow, inflow, (stored, 1), (pump, -heat.cop), (rod, -1), name="heat_balance"
        )
        self.milp.add_terms(rows[1:], stored[:-1], -heat.kept)
        self.device_loads += [pump, rod]
        self.most_taken += heat.most_kwh + most_rod
        self._named["heat_stored_kwh"] = [(stored, 1.0)]

    def _add_traded_register(self) -> Pair | None:
        """Add the register that only cars use (Kern et al. 2022, eq. 11 to 14).

        Each day feeds back what it took, less losses. Only the first day may owe energy already.

            bought[t] ≤ Σ c[t],  sold[t] ≤ Σ d[t]
            Σ over the day of (sold[t] ÷ round_trip − bought[t]) = owed
        """
        milp, problem, trading = self.milp, self.problem, self.problem.trading
        if trading is None:
            return None
        bought, sold = self._add_register("traded", trading.buy_eur_mwh, trading.sell_eur_mwh)
        milp.add_terms(self._balance, bought, 1)
        milp.add_terms(self._balance, sold, -1)
        self.net += [(self.every, bought, 1.0), (self.every, sold, -1.0)]
        for register, cars in ((bought, self.cars.charge), (sold, self.cars.discharge)):
            within = (self.every, register, 1), (problem.quarter, cars, -1)
            milp.add_sums(-np.inf, 0, problem.length, *within, name="traded_by_cars")
        owed = np.zeros(problem.day[-1] + 1)
        owed[0] = trading.owed_kwh
        fed_back = (problem.day, sold, 1 / trading.round_trip), (problem.day, bought, -1)
        milp.add_sums(owed, owed, len(owed), *fed_back, name="fed_back_in_day")
        self._named["traded_kwh"] = [(bought, 1.0), (sold, -1.0)]
        self.pairs.append(pair := Pair(bought, sold, *self._most_of_cars()))
        return pair

    def _most_of_cars(self) -> tuple[Floats, Floats]:
        steps, by_quarter = self.problem.steps, self.problem.by_quarter
        return by_quarter(steps["charge_kwh"]), by_quarter(steps["discharge_kwh"])

    def _keep_main_register_one_way(self) -> None:
        """Make import and export a `Pair` wherever export is worth more than import costs."""
        meter, (cars_in, cars_out) = self.problem.meter, self._most_of_cars()
        fees = self.problem.order_fees
        # If only one direction is ordered, running both ways could avoid the fee on a change.
        fee = fees.eur_mwh if fees and fees.has_import != fees.has_export else 0.0
        at = np.flatnonzero(meter.sell_eur_mwh + fee > meter.buy_eur_mwh)
        most_in = (meter.load_kwh + cars_in + self.most_taken)[at]
        most_out = (meter.solar_kwh - meter.load_kwh + cars_out + self.most_given).clip(0)[at]
        self.milp.tighten_upper_bounds(self.imported[at], most_in)
        self.milp.tighten_upper_bounds(self.exported[at], most_out)
        self.pairs.append(Pair(self.imported[at], self.exported[at], most_in, most_out))

    def _add_limits(self) -> None:
        """Add the connection: −most_out_kwh ≤ net[t] − overload[t] ≤ most_in_kwh.

        The slack `overload` serves only a load that exceeds the connection by itself.
        """
        meter, heat, terms = self.problem.meter, self.problem.heat, list(self.net)
        if min(meter.most_in_kwh, meter.most_out_kwh) == np.inf:
            return
        forced = meter.load_kwh - meter.solar_kwh + (heat.direct_kwh if heat else 0.0)
        at = np.flatnonzero(forced > meter.most_in_kwh)
        # This stays below the penalty for public charging, or cars would plan that as relief.
        eur_mwh = 4 * self.slacks.penalties.departure
        terms.append(
            (
                at,
                self.slacks.add(len(at), eur_mwh, forced[at] - meter.most_in_kwh, name="overload"),
                -1,
            )
        )
        self.milp.add_sums(
            -meter.most_out_kwh, meter.most_in_kwh, self.problem.length, *terms, name="connection"
        )

    def _add_peak(self, peak: Peak) -> None:
        """Charge for the rise in net[t] ≤ paid + rise[period] (Corinaldesi et al. 2020, eq. 20)."""
        rise = self.milp.add_columns(peak.period[-1] + 1, 0, np.inf, peak.eur_mwh, name="peak_rise")
        paid, above = peak.paid_kwh[peak.period], (self.every, rise[peak.period], -1)
        self.milp.add_sums(-np.inf, paid, self.problem.length, *self.net, above, name="peak")

    def _add_order_fee(self, fees: OrderFees) -> None:
        """Add the fee on each block's change of position, at a cost of fee · (up + down).

        Σ (the ordered part of net[t] − q[t]) = up − down
        """
        is_ordered = [fees.has_import, fees.has_export, True, True]
        terms = [
            (fees.block, columns, sign)
            for (_, columns, sign), is_included in zip(self.net, is_ordered, strict=False)
            if is_included
        ]
        held = np.bincount(fees.block, fees.position_kwh)
        fee = np.bincount(fees.block, fees.eur_mwh) / np.bincount(fees.block)
        blocks = np.arange(len(held))
        terms += [
            (blocks, self.milp.add_columns(len(held), 0, np.inf, fee, name=name), sign)
            for sign, name in ((-1, "bought"), (1, "sold"))
        ]
        self.milp.add_sums(held, held, len(held), *terms, name="change_of_position")


def _penalties(problem: MeterProblem) -> Penalties:
    """Return penalties that lie above the most that a stored MWh could cost or earn."""
    meter, trading = problem.meter, problem.trading
    prices = [meter.buy_eur_mwh, meter.sell_eur_mwh, problem.steps["sell_eur_mwh"]]
    prices += [
        np.array([it.end_value_eur_mwh + it.cars[0]["end_eur_mwh"][0] for it in problem.stores])
    ]
    prices += [trading.buy_eur_mwh, trading.sell_eur_mwh] if trading else []
    dearest = np.abs(np.concatenate(prices)).max() + 1
    dearest += problem.peak.eur_mwh if problem.peak else 0.0
    dearest += problem.order_fees.eur_mwh.max() if problem.order_fees else 0.0
    dearest += problem.battery.steps["buy_eur_mwh"].max() if problem.battery else 0.0
    efficiency = min((window.charge_efficiency for window in problem.windows), default=1.0)
    return Penalties.above(float(dearest) / efficiency)
