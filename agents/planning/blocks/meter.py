"""The connection of a home or site, with a block for each device (Kern et al. 2022, eq. 1–14)."""

from typing import NamedTuple

import numpy as np

from agents.planning.blocks.car import add_end_value, add_storage
from agents.planning.blocks.joint import JointMilp
from agents.planning.coupling import CURTAILING_EUR_MWH, Peak
from agents.planning.meter_problem import Heat, MeterProblem
from agents.planning.problem import DUST_KWH, Window
from agents.planning.reserves import DOWN, UP
from agents.planning.solvers.milp import Term
from agents.planning.windows import TIE_EUR_MWH
from price_data.arrays import Floats, Ints


class Pair(NamedTuple):
    """Two columns for each step, of which only one may be above 0, and their upper bounds."""

    inward: Ints
    outward: Ints
    most_in: Floats
    most_out: Floats


class MeterMilp(JointMilp):
    """The LP of one meter. Each device adds its columns to the balance of each quarter hour.

        net = imported − exported + bought − sold
            = load − solar + curtailed + Σ (c − d) of cars and battery + pump + rod

    Attributes:
        balance: The row of each quarter hour's balance.
        net: The terms of the net import through the main and the traded register.
        pairs: Flows that may go only one way. The cars' come first, and the main register's last.
        device_loads, device_sources: The columns of the devices other than cars. `most_taken` and
            `most_given` are the sums of their upper bounds.
    """

    problem: MeterProblem

    def _add_connection(self) -> None:
        problem, meter = self.problem, self.problem.meter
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
        self.balance = self.milp.add_sums(
            need, need, problem.length, *self.net, name="meter_balance"
        )
        self.curtailed = self._add_load("curtailed_kwh", meter.solar_kwh, CURTAILING_EUR_MWH)
        self.milp.add_terms(self.balance[problem.quarter], self.cars.charge, -1)
        self.milp.add_terms(self.balance[problem.quarter], self.cars.discharge, 1)
        most = problem.steps["charge_kwh"], problem.steps["discharge_kwh"]
        self.pairs.append(Pair(self.cars.charge, self.cars.discharge, *most))
        if problem.battery:
            self._add_battery(problem.battery)
        if problem.heat:
            self._add_heat(problem.heat)
        self.traded = self._add_traded_register()
        self._keep_main_register_one_way()
        self._add_limits()
        if problem.peak:
            self._add_peak(problem.peak)
        if problem.orders.fee_eur_mwh.any():
            self._add_order_fee()

    def label_columns(self, by_quarter: Ints, other: int) -> Ints:
        labels = super().label_columns(by_quarter, other)
        named = (columns for parts in self._named.values() for columns, _ in parts)
        for columns in (self.imported, self.exported, *named):
            labels[columns] = by_quarter
        return labels

    def grid_kwh(self, values: Floats) -> Floats:
        kwh = values[self.cars.charge] - values[self.cars.discharge]
        return np.where(np.abs(kwh) < 100 * DUST_KWH, 0.0, kwh)

    def flows(self, values: Floats) -> dict[str, Floats]:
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

    def _connection(self) -> tuple[list[Term], dict[float, float]]:
        meter = self.problem.meter
        return list(self.net), {UP: meter.most_out_kwh, DOWN: meter.most_in_kwh}

    def _ordered_terms(self) -> list[Term]:
        orders = self.problem.orders
        is_ordered = [orders.has_import, orders.has_export, True, True]
        return [
            (self.coupling.block, columns, sign)
            for (_, columns, sign), is_included in zip(self.net, is_ordered, strict=False)
            if is_included
        ]

    def _reach_kwh(self) -> tuple[Floats, Floats]:
        problem, meter = self.problem, self.problem.meter
        most_in, most_out = self._most_of_cars()
        most_in += meter.load_kwh.clip(0)
        most_out += meter.solar_kwh - meter.load_kwh.clip(None, 0)
        if battery := problem.battery:
            most_in += battery.steps["charge_kwh"]
            most_out += battery.steps["discharge_kwh"]
        if heat := problem.heat:
            most_in += heat.most_kwh + heat.direct_kwh
        return self.coupling.by_block(most_out), self.coupling.by_block(most_in)

    def _selling_prices(self) -> Floats:
        meter, problem = self.problem.meter, self.problem
        prices = np.where(meter.load_kwh > meter.solar_kwh, meter.buy_eur_mwh, meter.sell_eur_mwh)
        return (problem.trading.sell_eur_mwh if problem.trading else prices)[problem.quarter]

    def _export_excess(self) -> list[Term]:
        """Let the cars pass their budget if they must feed back what they have bought today."""
        return [self.excess(2.0)] if self.problem.trading and self.problem.trading.owed_kwh else []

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
        self.milp.add_terms(self.balance, columns, -1)
        self._named[name] = [(columns, 1.0)]
        return columns

    def _add_battery(self, window: Window) -> None:
        """Add a battery, with a car's storage and balance (Corinaldesi et al. 2020, eq. 1 to 6).

        Its cost of use takes the place of the buying price.
        """
        flows, _ = add_storage(self.milp, window)
        add_end_value(self.milp, window, flows)
        self.milp.add_terms(self.balance, flows.charge, -1)
        self.milp.add_terms(self.balance, flows.discharge, 1)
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
        milp.add_terms(self.balance, bought, 1)
        milp.add_terms(self.balance, sold, -1)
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
        at = np.flatnonzero(self.problem.pays_both_ways)
        # The load is negative where it includes cars that discharge by a user's strategy.
        most_in = (meter.load_kwh + cars_in + self.most_taken).clip(0)[at]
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
        direct = heat.direct_kwh if heat else 0.0
        if (own_load := self.problem.own_load_kwh) and self.device_loads:
            most = np.maximum(meter.most_in_kwh + meter.solar_kwh - own_load[0], direct)
            devices = [(it, 1) for it in self.device_loads] + [
                (it, -1) for it in self.device_sources
            ]
            least = np.minimum(-meter.most_out_kwh - own_load[1], 0)
            self.milp.add_rows(least, most, *devices, name="connection_without_cars")
        forced = meter.load_kwh - meter.solar_kwh + direct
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

    def _add_order_fee(self) -> None:
        """Add the fee on each block's order, at a cost of fee · (up + down): order = up − down."""
        block = self.coupling.block
        fee = np.bincount(block, self.problem.orders.fee_eur_mwh) / np.bincount(block)
        rows = self.add_orders(np.arange(len(fee)))
        for sign, name in ((-1, "bought"), (1, "sold")):
            self.milp.add_terms(rows, self.milp.add_columns(len(fee), 0, np.inf, fee, name), sign)
