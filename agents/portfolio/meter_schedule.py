"""The flows behind the meter of a home or site. Unlike a fleet's tables, they span the run."""

import numpy as np

from agents.planning.meter_problem import FLOWS
from agents.portfolio.fleet import Fleet
from agents.portfolio.pool import Premises
from agents.portfolio.trips import Timetable
from price_data.arrays import Floats
from price_data.time_units import STEP_HOURS

_DEVICES = ("battery_kwh", "heat_pump_kwh", "heating_rod_kwh")


class MeterSchedule:
    """What the cars and devices of one home or site do in each step, as far as that is planned.

    Energy is in kWh, and not scaled. `flows` has the columns of the run's table of meters.
    """

    def __init__(self, premises: Premises, trips: Timetable, standby_kw: float) -> None:
        """`trips` spans the whole run. Each plugged-in car draws `standby_kw`."""
        steps, self._standby_kwh = len(premises.load_kwh), standby_kw * STEP_HOURS
        self.premises, self._delivered_to = premises, 0
        self.standby_kwh = self._standby_kwh * (trips.announced[:, :steps] > 0).sum(axis=0)
        self.cars_kwh = np.zeros((len(trips.announced), steps))
        self.flows: dict[str, Floats] = {name: np.zeros(steps) for name in FLOWS}

    def in_view(self, fleet: Fleet) -> slice:
        """Return the steps of the run that a fleet's tables span."""
        stop = fleet.origin + fleet.tables.plan_kwh.shape[1]
        return slice(fleet.origin, min(stop, len(self.standby_kwh)))

    def write(self, steps: slice, flows: dict[str, Floats]) -> None:
        """Set the devices' flows in these steps. One that is missing is 0."""
        for name, kwh in self.flows.items():
            kwh[steps] = flows.get(name, 0.0)

    def rest(self, steps: slice) -> None:
        """Let the stores rest in these steps, and serve the heat as it is needed."""
        stored, hours = {}, STEP_HOURS * np.arange(1, len(self.standby_kwh[steps]) + 1)
        if battery := self.premises.battery:
            kept = (1 - battery.self_discharge_per_hour) ** hours
            stored["battery_stored_kwh"] = self.before("battery_stored_kwh", steps.start) * kept
        if pump := self.premises.heat_pump:
            pumped, direct = pump.pumped_kwh(steps), pump.direct_kwh(steps)
            kept = (1 - pump.loss_per_hour) ** hours
            stored["heat_stored_kwh"] = self.before("heat_stored_kwh", steps.start) * kept
            stored |= {"heat_pump_kwh": pumped, "heating_rod_kwh": direct - pumped}
        self.write(steps, stored)

    def follow(self, fleet: Fleet) -> None:
        """Take over the cars' plan, and what they really did in the steps delivered since."""
        view, delivered = self.in_view(fleet), slice(self._delivered_to, fleet.now)
        planned_kwh = self.net_kwh(delivered) if fleet.is_uncertain else None
        self.cars_kwh[:, view] = fleet.tables.plan_kwh[:, : view.stop - view.start]
        self._delivered_to = fleet.now
        if planned_kwh is not None:
            if fleet.reserves:
                # Curtailing must not undo what the cars were called to do.
                today = slice(delivered.start - fleet.origin, delivered.stop - fleet.origin)
                planned_kwh += fleet.reserves.activated_kwh(today).sum(axis=0)
            self.standby_kwh[delivered] = self._real_standby_kwh(fleet, delivered)
            self._curtail(delivered, planned_kwh)

    def leave_room(self, fleet: Fleet) -> None:
        """Tell the fleet what the connection leaves to it. Solar power gives way to the cars."""
        if not (premises := self.premises).has_limit:
            return
        view = self.in_view(fleet)
        kwh = premises.load_kwh[view] + self._real_standby_kwh(fleet, view)
        kwh += sum(self.flows[name][view] for name in _DEVICES)
        most_in = premises.import_limit_kw * STEP_HOURS + premises.solar_kwh[view] - kwh
        most_out = premises.export_limit_kw * STEP_HOURS + kwh
        fleet.room_kwh[:, : len(kwh)] = fleet.pool.scale * np.clip([most_in, most_out], 0, None)

    def before(self, name: str, step: int) -> float:
        """Return the stock of the store `name` as this step begins."""
        return max(float(self.flows[name][step - 1]), 0.0) if step else 0.0

    def net_kwh(self, steps: slice) -> Floats:
        """Return the net import through the connection (Kern et al. 2022, eq. 11)."""
        kwh = self.premises.load_kwh[steps] - self.premises.solar_kwh[steps]
        kwh += self.standby_kwh[steps] + self.cars_kwh[:, steps].sum(axis=0)
        for name in ("curtailed_kwh", *_DEVICES):
            kwh += self.flows[name][steps]
        return kwh

    def registers(self, steps: slice) -> tuple[Floats, Floats, Floats]:
        """Return the main register's import and export, and the traded one's net import."""
        traded = self.flows["traded_kwh"][steps]
        main = self.net_kwh(steps) - traded
        main[np.abs(main) < 1e-9] = 0.0
        return main.clip(0), (-main).clip(0), traded

    def at_market_prices(self, steps: slice) -> tuple[Floats, Floats]:
        """Return the net import at market prices, of the main register and of the traded one."""
        (imported, exported, traded), contract = self.registers(steps), self.premises.contract
        main = imported if contract.buy_eur_mwh is None else np.zeros(len(imported))
        if contract.feed_in_eur_mwh is None:
            main = main - exported
        return main, traded

    def storage_kwh(self, steps: slice) -> Floats:
        """Return the net energy that cars and battery take from the main register."""
        on_main_kwh = self.cars_kwh[:, steps].sum(axis=0) - self.flows["traded_kwh"][steps]
        return np.asarray(on_main_kwh + self.flows["battery_kwh"][steps])

    def peak_kwh(self, stop: int, period: int) -> float:
        """Return a billing period's highest import in any step before `stop`."""
        first, end = np.searchsorted(self.premises.contract.period, [period, period + 1])
        return float(self.net_kwh(slice(first, min(stop, end))).max(initial=0.0))

    def _real_standby_kwh(self, fleet: Fleet, steps: slice) -> Floats:
        charger = fleet.tables.charger[:, steps.start - fleet.origin : steps.stop - fleet.origin]
        return np.asarray(self._standby_kwh * (charger > 0).sum(axis=0))

    def _curtail(self, steps: slice, planned_kwh: Floats) -> None:
        """Hold the meter to its plan where solar power is curtailed, and else to its limits."""
        premises, curtailed = self.premises, self.flows["curtailed_kwh"][steps]
        uncurtailed_kwh = self.net_kwh(steps) - curtailed
        wanted_kwh = np.where(curtailed > 0, planned_kwh, uncurtailed_kwh)
        limits = -premises.export_limit_kw * STEP_HOURS, premises.import_limit_kw * STEP_HOURS
        curtailed[:] = (wanted_kwh.clip(*limits) - uncurtailed_kwh).clip(
            0, premises.solar_kwh[steps]
        )
