"""The whole numbers of a meter's plan. Each kind can be searched, or rounded from a relaxation."""

from typing import Protocol

import numpy as np

from agents.planning.meter.fast import Sketch
from agents.planning.meter.model import MeterModel, Pair, Term
from agents.planning.meter.switches import Switches, add_energy_caps
from agents.planning.problem import DUST_KWH
from agents.planning.relaxation import Relaxation
from price_data.arrays import Floats

TRADING_SHARE = 0.25
"""Trading at part power earns more than its share, so a relaxation asks for too little of it."""


class Choice(Protocol):
    def make_exact(self) -> None: ...

    def narrow(self, relaxation: Relaxation, values: Floats, is_last: bool) -> bool:
        """Settle more of it, or say False if the values keep its rule."""

    def follow(self, relaxation: Relaxation, sketch: Sketch) -> None:
        """Settle it as the fast solver has."""


def choices_of(model: MeterModel, trading_share: float = TRADING_SHARE) -> list[Choice]:
    """In the order in which they are settled. The caps come with them.

    A day is rounded to one of trading if more than `trading_share` of it is.
    """
    problem = model.problem
    has_losses = any(window.cars[0]["part_load_kwh"] for window in problem.windows)
    switches = None
    if has_losses or np.isfinite(problem.rations.quarters).any():
        switches = Switches(model)
    add_energy_caps(model, switches)
    choices: list[Choice] = [TradingDays(model, trading_share)] if model.traded else []
    choices += [switches] if switches else []
    return [*choices, *(OneWay(model, pair) for pair in model.pairs[bool(switches) :])]


class OneWay:
    """No storage charges and discharges at once, and no register runs both ways."""

    def __init__(self, model: MeterModel, pair: Pair) -> None:
        at = (pair.most_in > 0) & (pair.most_out > 0)
        self._milp, self._cars = model.milp, model.cars if pair is model.pairs[0] else None
        self._pair = Pair(pair.inward[at], pair.outward[at], pair.most_in[at], pair.most_out[at])
        inward, outward, most_in, most_out = self._pair
        # Elsewhere it seldom pays, and the rows would only slow the solver.
        if pair is model.pairs[-1] or (model.problem.meter.buy_eur_mwh < 0).any():
            model.milp.add_rows(-np.inf, 1, (inward, 1 / most_in), (outward, 1 / most_out))

    def make_exact(self) -> None:
        inward, outward, most_in, most_out = self._pair
        is_inward = self._milp.add_binaries(len(inward))
        self._milp.add_rows(-np.inf, 0, (inward, 1), (is_inward, -most_in))
        self._milp.add_rows(-np.inf, most_out, (outward, 1), (is_inward, most_out))

    def narrow(self, relaxation: Relaxation, values: Floats, is_last: bool) -> bool:
        inward, outward = self._pair.inward, self._pair.outward
        both = np.minimum(values[inward], values[outward]) > DUST_KWH
        smaller = np.where(values[inward] < values[outward], inward, outward)
        if both.any():
            relaxation.set_bounds(smaller if is_last else smaller[both], 0, 0)
        return bool(both.any())

    def follow(self, relaxation: Relaxation, sketch: Sketch) -> None:
        if self._cars:
            relaxation.set_bounds(self._cars.charge[sketch.grid_kwh <= 0], 0, 0)
            relaxation.set_bounds(self._cars.discharge[sketch.grid_kwh >= 0], 0, 0)


class TradingDays:
    """On each day cars feed either the home or the market (Kern et al. 2022, eq. 15, 16)."""

    def __init__(self, model: MeterModel, share: float) -> None:
        milp, problem, traded = model.milp, model.problem, model.traded
        assert traded and problem.exempt
        day, settled = problem.day, problem.exempt.is_trading
        self._milp, self._trades = milp, milp.add_columns(day[-1] + 1, 0, 1, 0)
        if settled is not None:
            milp.set_bounds(self._trades[:1], settled, settled)
        trades, every, count = self._trades[day], model.every, problem.length
        milp.add_rows(-np.inf, 0, (traded.inward, 1), (trades, -traded.most_in))
        milp.add_rows(-np.inf, 0, (traded.outward, 1), (trades, -traded.most_out))
        to_home: list[Term] = [
            (problem.quarter, model.cars.discharge, 1),
            (every, traded.outward, -1),
        ]
        milp.add_sums(-np.inf, traded.most_out, count, *to_home, (every, trades, traded.most_out))
        # A home takes little power, which the row above would allow on a day of nearly all trade.
        use = (problem.meter.load_kwh - problem.meter.solar_kwh).clip(0)
        use += traded.most_in * (len(problem.rations.quarters) > 1)
        rest = ((every, it, -1) for it in (model.exported, model.curtailed, *model.takers))
        milp.add_sums(-np.inf, use, count, *to_home, *rest, (every, trades, use))
        self._share, self._is_settled = share, False

    def make_exact(self) -> None:
        self._milp.make_whole(self._trades)

    def narrow(self, relaxation: Relaxation, values: Floats, is_last: bool) -> bool:
        if self._is_settled:
            return False
        self._settle(relaxation, (values[self._trades] > self._share).astype(float))
        return True

    def follow(self, relaxation: Relaxation, sketch: Sketch) -> None:
        self._settle(relaxation, sketch.trades.astype(float))

    def _settle(self, relaxation: Relaxation, trades: Floats) -> None:
        relaxation.set_bounds(self._trades, trades, trades)
        self._is_settled = True
