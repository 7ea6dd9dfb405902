"""Narrow a problem down to some of its steps. In all others, the cars stay idle.

Most cars are idle most of the time, and the LP of the few steps that matter is many times faster.
Its plan is a plan of the whole problem, but its bound is no bound of that.
"""

from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from agents.planning.joint import JointProblem
from price_data.arrays import Bools, Floats

_Problem = TypeVar("_Problem", bound=JointProblem)


class Narrowed(Generic[_Problem]):
    """The part of a problem that has the wanted steps.

    It also keeps each window's last step, which holds the end value, and the steps in which
    staying idle would cost a trading fee. Staying idle before a car's first kept step must break
    none of its bounds.

    Attributes:
        is_kept: Whether `problem` has each step of the whole problem.
    """

    def __init__(self, whole: _Problem, is_wanted: Bools) -> None:
        steps, window_of = whole.steps, whole.window_of
        self.is_kept: Bools = is_wanted | (steps["position_kwh"] * steps["trading_eur_mwh"] != 0)
        self.is_kept |= np.diff(window_of, append=-1) != 0
        at, drained_kwh = np.flatnonzero(self.is_kept), steps["drain_kwh"].cumsum()
        kept = steps.take(at)
        kept["drain_kwh"] = np.diff(drained_kwh[at], prepend=0)
        # The bounds of an idle step fall on the last kept step before it.
        last = np.cumsum(self.is_kept) - 1
        idle = np.flatnonzero(~self.is_kept & (last >= 0) & (window_of[at[last]] == window_of))
        since_kwh = drained_kwh[idle] - drained_kwh[at[last[idle]]]
        np.maximum.at(kept["floor_kwh"], last[idle], steps["floor_kwh"][idle] + since_kwh)
        np.minimum.at(kept["ceiling_kwh"], last[idle], steps["ceiling_kwh"][idle] + since_kwh)
        parts = np.split(kept, np.flatnonzero(np.diff(window_of[at])) + 1)
        self.problem: _Problem = replace(
            whole,
            windows=[it._replace(steps=own) for it, own in zip(whole.windows, parts, strict=True)],
            alone_kwh=whole.alone_kwh[at] if len(whole.alone_kwh) else whole.alone_kwh,
        )

    def widen(self, kept_kwh: Floats) -> Floats:
        """Return the grid energy in all steps of the whole problem, from that in the kept ones."""
        grid_kwh = np.zeros(len(self.is_kept))
        grid_kwh[self.is_kept] = kept_kwh
        return grid_kwh
