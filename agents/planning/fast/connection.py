"""The cost of the cars' net energy at a shared connection, as convex pieces by quarter hour.

From the lowest net energy up, three pieces follow each other in order of their price: exporting
less, curtailing less, and importing more. Their outer edges are the connection's limits, or the
level that a peak charge has been paid for. A pool's connection is a meter without prices.
"""

import numpy as np

from agents.planning.coupling import CURTAILING_EUR_MWH, Meter, Peak
from price_data.arrays import Floats

_SOLAR = 1
"""The place of curtailment among the pieces, before they are sorted."""


class Connection:
    """A meter with its peak charge, for stores that can move at most `reach_kwh` together.

    Attributes:
        no_rise: A rise of 0 for each billing period.
    """

    def __init__(self, meter: Meter, peak: Peak | None, reach_kwh: float) -> None:
        self.meter, self.peak, self._reach_kwh = meter, peak, reach_kwh
        self.no_rise = np.zeros(len(peak.paid_kwh) if peak else 0)
        # Without a limit, the outer edges lie just beyond what can be reached.
        far_kwh = 2 * reach_kwh + (np.abs(meter.load_kwh) + meter.solar_kwh).max()
        self._most_in_kwh = np.full(len(meter.load_kwh), min(meter.most_in_kwh, far_kwh))
        self._most_out_kwh = min(meter.most_out_kwh, far_kwh)
        curtailing = np.where(meter.solar_kwh > 0, -CURTAILING_EUR_MWH, meter.sell_eur_mwh)
        slopes = np.column_stack([meter.sell_eur_mwh, curtailing, meter.buy_eur_mwh])
        self._order = slopes.argsort(axis=1, kind="stable")
        self._slopes = np.take_along_axis(slopes, self._order, axis=1)

    def pieces(self, rise_kwh: Floats | None = None) -> tuple[Floats, Floats]:
        """Return four edges in kWh and three slopes in €/MWh, in a row for each quarter hour."""
        meter = self.meter
        most_out = np.full(len(meter.load_kwh), self._most_out_kwh)
        lengths = np.column_stack([most_out, meter.solar_kwh, self._level_kwh(rise_kwh)])
        lengths = np.take_along_axis(lengths, self._order, axis=1)
        return np.column_stack([-most_out - meter.load_kwh, lengths]).cumsum(axis=1), self._slopes

    def scale_kwh(self, rise_kwh: Floats | None = None) -> float:
        """Return the energy in a quarter hour against which an excess counts as small or large."""
        level_kwh = float(self._level_kwh(rise_kwh).mean())
        return min(max(level_kwh, self._reach_kwh / 50), self._reach_kwh / 4)

    def rise_kwh(self, net_kwh: Floats) -> Floats:
        """Return by how much the cars' net energy raises the peak of each billing period."""
        rise_kwh = self.no_rise.copy()
        if peak := self.peak:
            import_kwh = net_kwh + self.meter.load_kwh - self.meter.solar_kwh
            np.maximum.at(rise_kwh, peak.period, import_kwh - peak.paid_kwh[peak.period])
        return rise_kwh

    def cost(self, net_kwh: Floats, tolerance_kwh: float) -> tuple[float, Floats]:
        """Return the € that this net energy costs, infinite past a limit, and what is curtailed."""
        edges, _ = self.pieces(rise_kwh := self.rise_kwh(net_kwh))
        used_kwh = net_kwh[:, np.newaxis].clip(edges[:, :-1], edges[:, 1:]) - edges[:, :-1]
        curtailed_kwh = self.meter.solar_kwh - used_kwh[self._order == _SOLAR]
        if np.abs(edges[:, 0] + used_kwh.sum(axis=1) - net_kwh).max() > tolerance_kwh:
            return np.inf, curtailed_kwh
        cost = self._lowest_cost() + (used_kwh * self._slopes).sum()
        cost += self.peak.eur_mwh * rise_kwh.sum() if self.peak else 0.0
        return float(cost) / 1000, curtailed_kwh

    def lower_bound(self, multipliers: Floats) -> tuple[Floats, float]:
        """Return multipliers that give a bound, and the least of cost − multipliers · energy in €.

        What they add to the import price may not exceed the peak charge, summed over a period.
        """
        if peak := self.peak:
            above = (multipliers - self.meter.buy_eur_mwh).clip(0)
            share = peak.eur_mwh / np.maximum(np.bincount(peak.period, above), peak.eur_mwh)
            multipliers = multipliers - above * (1 - share[peak.period])
        edges, slopes = self.pieces()
        gains = (slopes - multipliers[:, np.newaxis]).clip(None, 0) * np.diff(edges, axis=1)
        cost = self._lowest_cost() - multipliers @ edges[:, 0] + gains.sum()
        return multipliers, float(cost) / 1000

    def best_rise_kwh(self, net_kwh: Floats, multipliers: Floats, penalty: float) -> Floats:
        """Return the rise of each period's peak at which its next multipliers pay the charge."""
        peak = self.peak
        assert peak
        import_kwh = net_kwh + self.meter.load_kwh - self.meter.solar_kwh
        wanted_kwh = import_kwh + (multipliers - self.meter.buy_eur_mwh) / penalty
        rise_kwh = self.no_rise.copy()
        for period, paid_kwh in enumerate(peak.paid_kwh):
            # The level is that above which the wanted energy sums to the charge ÷ the penalty.
            highest = -np.sort(-wanted_kwh[peak.period == period])
            levels = (highest.cumsum() - peak.eur_mwh / penalty) / np.arange(1, len(highest) + 1)
            rise_kwh[period] = max(levels.max() - paid_kwh, 0.0)
        return rise_kwh

    def _level_kwh(self, rise_kwh: Floats | None) -> Floats:
        if not (peak := self.peak):
            return self._most_in_kwh
        level_kwh = peak.paid_kwh if rise_kwh is None else peak.paid_kwh + rise_kwh
        return np.asarray(np.minimum(self._most_in_kwh, level_kwh[peak.period]))

    def _lowest_cost(self) -> float:
        """Return the cost at the lowest edges, where all is curtailed and the most is exported."""
        sold = self._most_out_kwh * self.meter.sell_eur_mwh.sum()
        return float(CURTAILING_EUR_MWH * self.meter.solar_kwh.sum() - sold)
