"""What all behind one meter does in each step of a run, as far as that is planned."""

import numpy as np

from agents.planning.meter.problem import FLOWS, MeterPlan, MeterProblem
from agents.premises import Premises
from price_data.arrays import Floats


class MeterSchedule:
    """Of one home or site, unscaled. `flows` has the columns of the run's table of meters."""

    def __init__(self, premises: Premises, cars: int, standby_kwh: Floats) -> None:
        steps = len(premises.load_kwh)
        self.premises, self.standby_kwh = premises, standby_kwh
        self.cars_kwh = np.zeros((cars, steps))
        self.flows: dict[str, Floats] = {name: np.zeros(steps) for name in FLOWS}

    def write(self, first: int, problem: MeterProblem, plan: MeterPlan, moves_cars: bool) -> None:
        window = slice(first, first + problem.length)
        if moves_cars:
            self.cars_kwh[:, window] = 0.0
            self.cars_kwh[problem.owner, first + problem.quarter] = plan.cars_kwh
        for name, kwh in self.flows.items():
            kwh[window] = plan.flows.get(name, 0.0)

    def before(self, name: str, step: int) -> float:
        """A store's stock as this step begins."""
        return max(float(self.flows[name][step - 1]), 0.0) if step else 0.0

    def net_kwh(self, steps: slice) -> Floats:
        """Through the connection (Kern et al. 2022, eq. 11)."""
        kwh = self.premises.load_kwh[steps] - self.premises.solar_kwh[steps]
        kwh += self.standby_kwh[steps] + self.cars_kwh[:, steps].sum(axis=0)
        for name in ("curtailed_kwh", "battery_kwh", "heat_pump_kwh", "heating_rod_kwh"):
            kwh += self.flows[name][steps]
        return kwh

    def registers(self, steps: slice) -> tuple[Floats, Floats, Floats]:
        """The main register's import and export, and the traded one's net import."""
        traded = self.flows["traded_kwh"][steps]
        main = self.net_kwh(steps) - traded
        main[np.abs(main) < 1e-9] = 0.0
        return main.clip(0), (-main).clip(0), traded

    def at_market_prices(self, steps: slice) -> tuple[Floats, Floats]:
        """The main register's net import that has no fixed price, and the traded one's."""
        (imported, exported, traded), contract = self.registers(steps), self.premises.contract
        main = imported * (contract.buy_eur_mwh is None)
        return main - exported * (contract.feed_in_eur_mwh is None), traded

    def peak_kwh(self, stop: int, period: int) -> float:
        """The period's highest import before this step."""
        first, end = np.searchsorted(self.premises.contract.period, [period, period + 1])
        return float(self.net_kwh(slice(first, min(stop, end))).max(initial=0.0))
