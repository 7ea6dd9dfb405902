"""Slack columns, which let a plan break a rule at a penalty, so that there always is a plan."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agents.planning.blocks.car import Flows, kept_shares
from agents.planning.problem import Window
from agents.planning.solvers.milp import Milp
from price_data.arrays import Floats, Ints


class Penalties(NamedTuple):
    """Penalties in €/MWh, each far above the one before. No trade is worth breaking a rule for."""

    rule: float  # For breaking a cap, a lot, the least power or the last ceiling.
    safety: float  # For a stock below `safety_soc`.
    departure: float  # For leaving short.
    stranded: float  # For a trip that finds the battery empty.

    @classmethod
    def above(cls, eur_mwh: float, least_share: float = 1.0) -> "Penalties":
        floor = 16 * eur_mwh / least_share
        return cls(4 * eur_mwh, floor, 25 * floor, 250 * floor)


def hard_floor(window: Window) -> float:
    """Return the stock that no slack may undercut. A visitor keeps the charge that it came with."""
    return float(window.cars[0]["safety_kwh"] * window.cars[0]["has_visitors"])


class Slacks:
    """The slack columns of one problem, and their penalties."""

    def __init__(self, milp: Milp, penalties: Penalties) -> None:
        self._milp, self.penalties = milp, penalties
        self._added: list[tuple[Ints, Floats]] = []
        self._floors: list[tuple[Ints, Floats]] = []

    def add(
        self, count: int, eur_mwh: Floats | float, most: ArrayLike = np.inf, name: str = "slack"
    ) -> Ints:
        """Add and return slack columns from 0 to `most`, with a penalty of `eur_mwh`."""
        columns = self._milp.add_columns(count, 0, most, eur_mwh, name=name)
        self._added.append((columns, np.broadcast_to(eur_mwh, count)))
        return columns

    def penalty(self, values: Floats) -> float:
        """Return the part of the objective that is penalties and not money, in 0.001 €."""
        return float(sum(values[columns] @ eur_mwh for columns, eur_mwh in self._added))

    def shortfall(self, values: Floats) -> float:
        """Return the kWh by which floors are missed, each weighted by its relative penalty."""
        penalty = sum(values[columns] @ eur_mwh for columns, eur_mwh in self._floors)
        return float(penalty) / self.penalties.safety

    def add_shortfall(self, window: Window, flows: Flows, balance: Ints, share: float) -> None:
        """Let a car miss its floors and its last ceiling, and finish a trip on public charging.

        The slack `public`, of at most drain[t], is added to the stock in the rows of `balance`.

            s[t] + short[t] ≥ floor[t],  s[last] − over ≤ ceiling[last]
            s[t−1] + public[t] ≥ drain[t]
        """
        milp, steps, penalties = self._milp, window.steps, self.penalties
        floor, at = steps["floor_kwh"], np.flatnonzero(steps["floor_kwh"] > hard_floor(window))
        ends = steps["first"] + steps["quarters"]
        leaves = np.append(steps["first"][1:] > ends[:-1], floor[-1] > window.cars[0]["safety_kwh"])
        eur_mwh = share * np.where(leaves, penalties.departure, penalties.safety)
        short = self.add(len(at), eur_mwh[at], name="shortfall")
        self._floors.append(self._added[-1])
        milp.add_rows(floor[at], np.inf, (flows.stock[at], 1), (short, 1), name="floor")
        over = self.add(1, share * penalties.rule, name="over_last_ceiling")
        milp.add_rows(
            -np.inf,
            steps["ceiling_kwh"][-1],
            (flows.stock[-1:], 1),
            (over, -1),
            name="last_ceiling",
        )

        at = np.flatnonzero(steps["drain_kwh"] > 0)
        public = self.add(
            len(at), share * penalties.stranded, steps["drain_kwh"][at], name="public_charging"
        )
        self._floors.append(self._added[-1])
        milp.add_terms(balance[at], public, -kept_shares(window)[at])
        milp.add_rows(
            steps["drain_kwh"][at], np.inf, (flows.stock[at - 1], 1), (public, 1), name="trip"
        )
