"""The ledger, in which every euro of one pool under one strategy is booked."""

from collections import defaultdict

import numpy as np

from price_data.arrays import Floats

_COMPONENTS = ("trades", "trading_fee", "purchase_fee", "public_charging", "wear", "imbalance")
"""Every ledger has these components. Others join when they are first posted."""


class Ledger:
    """The money of one pool under one strategy. Costs are positive, and income is negative.

    Attributes:
        eur: The pool's cost by component, with an entry for each delivery day.
        eur_by_market: The component `trades` again, summed by market.
        settled_eur: All components of the delivered days, for one real car of each vehicle.
    """

    def __init__(self, days: int, weights: Floats) -> None:
        """`weights` has the number of real cars that each vehicle stands for."""
        self._days, self._weights = days, weights
        self.eur: dict[str, Floats] = {name: np.zeros(days) for name in _COMPONENTS}
        self.eur_by_market: dict[str, float] = defaultdict(float)
        self.settled_eur = np.zeros(len(weights))
        self._open_eur: dict[int, Floats | float] = {}

    @property
    def eur_by_vehicle(self) -> Floats:
        """All that is booked for one real car of each vehicle, also for days that lie ahead."""
        return np.asarray(self.settled_eur + sum(self._open_eur.values()))

    def settle(self, day: int) -> None:
        """Add a delivered day's costs to `settled_eur`."""
        self.settled_eur += self._open_eur.pop(day, 0.0)

    def post(
        self, day: int, component: str, eur_by_vehicle: Floats | float, market: str | None = None
    ) -> None:
        """Book a cost for each vehicle, and its weighted sum for the pool.

        Args:
            day: The delivery day, counted from the run's first.
            component: The line of the ledger, such as `purchase_fee`.
            eur_by_vehicle: The cost of one real car of each vehicle, or one cost for all.
            market: The market, if the component is `trades`.
        """
        eur = float(np.add.reduce(self._weights * eur_by_vehicle))
        if component not in self.eur:
            self.eur[component] = np.zeros(self._days)
        self.eur[component][day] += eur
        self._open_eur[day] = self._open_eur.get(day, 0.0) + eur_by_vehicle
        if market:
            self.eur_by_market[market] += eur
