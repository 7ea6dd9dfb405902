"""Rules that a plan may break at a penalty, so that there always is a plan."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agents.planning.blocks.car import Flows
from agents.planning.problem import Window
from agents.planning.solvers.milp import Milp
from price_data.arrays import Floats, Ints


class Penalties(NamedTuple):
    """In €/MWh, and each far above the one before. No trade is worth breaking a rule for."""

    rule: float
    safety: float
    departure: float
    stranded: float

    @classmethod
    def above(cls, eur_mwh: float, least_share: float = 1.0) -> "Penalties":
        floor = 16 * eur_mwh / least_share
        return cls(4 * eur_mwh, floor, 25 * floor, 250 * floor)


def firm_floor(window: Window) -> float:
    """What may never fail. A visitor's car keeps the charge that it came with."""
    return float(window.cars[0]["safety_kwh"] * window.cars[0]["is_point"])


class Breaches:
    def __init__(self, milp: Milp, penalties: Penalties) -> None:
        self._milp, self.penalties = milp, penalties
        self._added: list[tuple[Ints, Floats]] = []
        self._floors: list[tuple[Ints, Floats]] = []

    def add(self, count: int, eur_mwh: Floats | float, most: ArrayLike = np.inf) -> Ints:
        """Columns that break a rule."""
        columns = self._milp.add_columns(count, 0, most, eur_mwh)
        self._added.append((columns, np.broadcast_to(eur_mwh, count)))
        return columns

    def penalty(self, values: Floats) -> float:
        """The part of the objective that is no money."""
        return float(sum(values[columns] @ eur_mwh for columns, eur_mwh in self._added))

    def shortfall(self, values: Floats) -> float:
        """The kWh by which floors are missed, each weighted by its penalty ÷ that of safety."""
        penalty = sum(values[columns] @ eur_mwh for columns, eur_mwh in self._floors)
        return float(penalty) / self.penalties.safety

    def add_shortfall(self, window: Window, flows: Flows, balance: Ints, share: float) -> None:
        """Each floor may be missed, and a trip finished in public."""
        milp, steps, penalties = self._milp, window.steps, self.penalties
        floor, at = steps["floor_kwh"], np.flatnonzero(steps["floor_kwh"] > firm_floor(window))
        ends = steps["first"] + steps["quarters"]
        leaves = np.append(steps["first"][1:] > ends[:-1], floor[-1] > window.cars[0]["safety_kwh"])
        eur_mwh = share * np.where(leaves, penalties.departure, penalties.safety)
        short = self.add(len(at), eur_mwh[at])
        self._floors.append(self._added[-1])
        milp.add_rows(floor[at], np.inf, (flows.stock[at], 1), (short, 1))
        over = self.add(1, share * penalties.rule)
        milp.add_rows(-np.inf, steps["ceiling_kwh"][-1], (flows.stock[-1:], 1), (over, -1))

        at = np.flatnonzero(steps["drain_kwh"] > 0)
        public = self.add(len(at), share * penalties.stranded, steps["drain_kwh"][at])
        self._floors.append(self._added[-1])
        milp.add_terms(balance[at], public, -1)
        milp.add_rows(steps["drain_kwh"][at], np.inf, (flows.stock[at - 1], 1), (public, 1))
