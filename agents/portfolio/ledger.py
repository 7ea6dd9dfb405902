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
        eur_by_vehicle: All components again, for one real car of each vehicle.
    """

    def __init__(self, days: int, weights: Floats) -> None:
        """`weights` has the number of real cars that each vehicle stands for."""
        self._days, self._weights = days, weights
        self.eur: dict[str, Floats] = {name: np.zeros(days) for name in _COMPONENTS}
        self.eur_by_market: dict[str, float] = defaultdict(float)
        self.eur_by_vehicle = np.zeros(len(weights))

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
        self.eur_by_vehicle += eur_by_vehicle
        if market:
            self.eur_by_market[market] += eur
