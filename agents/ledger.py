"""The one ledger: an account for each pool and strategy, which books every euro as a cost."""

from collections import defaultdict

import numpy as np

from price_data.arrays import Floats

COMPONENTS = ("trades", "trading_fee", "purchase_fee", "public_charging", "wear", "imbalance")


class Account:
    """The money of one pool under one strategy."""

    def __init__(self, days: int, vehicles: int) -> None:
        self.eur: dict[str, Floats] = {name: np.zeros(days) for name in COMPONENTS}
        """By component and delivery day. Further components join as they are first booked."""
        self._days = days
        self.eur_by_market: dict[str, float] = defaultdict(float)
        """The `trades` component again."""
        self.eur_by_vehicle = np.zeros(vehicles)
        """All components again, for one car of each vehicle's weight."""

    def book(self, day: int, component: str, eur: float) -> None:
        if component not in self.eur:
            self.eur[component] = np.zeros(self._days)
        self.eur[component][day] += eur

    def book_trades(self, day: int, market: str, eur: float) -> None:
        self.book(day, "trades", eur)
        self.eur_by_market[market] += eur

    def pass_on(self, eur_by_vehicle: Floats | float) -> None:
        """Share booked money out among the vehicles."""
        self.eur_by_vehicle += eur_by_vehicle
