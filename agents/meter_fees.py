"""What the components of a tariff make of a day's meter readings, car by car."""

from collections.abc import Sequence

import numpy as np

from agents.compiled import compiled
from price_data.arrays import Floats, Ints
from price_data.tariffs import Refund


@compiled
def price_readings(
    grid_kwh: Floats,
    charger: Ints,
    first: int,
    price_eur_mwh: Floats,
    import_eur_mwh: Floats,
    export_eur_mwh: Floats,
    taxed_eur_mwh: Floats,
) -> Floats:
    """A column per car, and a row for each component on import and export, then VAT's base."""
    imports, exports = len(import_eur_mwh), len(export_eur_mwh)
    eur = np.zeros((imports + exports + 1, len(grid_kwh)))
    for row in range(len(grid_kwh)):
        for column in range(len(price_eur_mwh)):
            if grid_kwh[row, column] == 0:
                continue
            mwh, step = grid_kwh[row, column] / 1000, first + column
            place = max(min(charger[row, column], len(taxed_eur_mwh)) - 1, 0)
            if mwh > 0:
                for line in range(imports):
                    eur[line, row] += mwh * import_eur_mwh[line, place, step]
                eur[-1, row] += mwh * max(price_eur_mwh[column] + taxed_eur_mwh[place, step], 0.0)
            else:
                for line in range(exports):
                    eur[imports + line, row] -= mwh * export_eur_mwh[line, place, step]
    return eur


class RefundClaims:
    """A car gets back no more of a component than it has paid. The rest of its claim waits."""

    def __init__(self, refunds: Sequence[Refund], round_trip: Floats) -> None:
        self._components = np.array([each.component for each in refunds], int)
        self._eur_kwh = np.array(
            [each.eur_mwh / 1000 / round_trip**each.with_losses for each in refunds]
        )
        self._paid, self._claimed = np.zeros((2, *self._eur_kwh.shape))
        """Each less what has been refunded."""

    @property
    def unmet_eur(self) -> Floats:
        """For each car."""
        return np.asarray(self._claimed.sum(axis=0))

    def settle(self, fees_eur: Floats, export_kwh: Floats) -> Floats:
        """The day's refunds: a row for each, and a column per car."""
        self._paid += fees_eur[self._components]
        self._claimed += self._eur_kwh * export_kwh
        due = np.minimum(self._paid, self._claimed)
        self._paid -= due
        self._claimed -= due
        return np.asarray(due)
