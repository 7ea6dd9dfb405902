"""The whole numbers of a meter's plan. Each kind can be searched, or rounded from a relaxation."""

from typing import Protocol

import numpy as np

from agents.planning.car import marginal_efficiencies
from agents.planning.meter.fast import Sketch
from agents.planning.meter.model import MeterModel, Pair, Term
from agents.planning.meter.problem import LEAST_KWH
from agents.planning.meter.rounding import WHOLE, round_shares
from agents.planning.problem import DUST_KWH
from agents.planning.relaxation import Relaxation
from price_data.arrays import Bools, Floats, Ints

_TRADING_SHARE = 0.25
"""Trading at part power earns more than its share, so a relaxation asks for too little of it."""


class Choice(Protocol):
    def make_exact(self) -> None: ...

    def narrow(self, relaxation: Relaxation, values: Floats, is_last: bool) -> bool:
        """Settle more of it, or say False if the values keep its rule."""

    def follow(self, relaxation: Relaxation, sketch: Sketch) -> None:
        """Settle it as the fast solver has."""


def choices_of(model: MeterModel) -> list[Choice]:
    """In the order in which they are settled. The caps come with them."""
    problem = model.problem
    has_losses = any(window.cars[0]["part_load_kwh"] for window in problem.windows)
    switches = None
    if has_losses or np.isfinite(problem.rations.quarters).any():
        switches = Switches(model)
    _add_energy_caps(model, switches)
    choices: list[Choice] = [TradingDays(model)] if model.traded else []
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

    def __init__(self, model: MeterModel) -> None:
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
        self._is_settled = False

    def make_exact(self) -> None:
        self._milp.make_whole(self._trades)

    def narrow(self, relaxation: Relaxation, values: Floats, is_last: bool) -> bool:
        if self._is_settled:
            return False
        self._settle(relaxation, (values[self._trades] > _TRADING_SHARE).astype(float))
        return True

    def follow(self, relaxation: Relaxation, sketch: Sketch) -> None:
        self._settle(relaxation, sketch.trades.astype(float))

    def _settle(self, relaxation: Relaxation, trades: Floats) -> None:
        relaxation.set_bounds(self._trades, trades, trades)
        self._is_settled = True


class Switches:
    """Whether each car charges, discharges or rests (Kern et al. 2022, eq. 4 to 6 and 10)."""

    def __init__(self, model: MeterModel) -> None:
        milp, problem, cars = model.milp, model.problem, model.cars
        self._model, steps = model, problem.steps
        self.running_kwh, self.gain, self.loss = _by_step(model)
        self._most = steps["charge_kwh"], steps["discharge_kwh"]
        self._useless = self.running_kwh / self.gain, np.zeros(len(steps))
        """Up to this energy, a quarter hour neither stores nor gives any."""
        self.on = [milp.add_columns(len(steps), 0, most > 0, 0) for most in self._most]
        for power, on, most in zip(cars[:2], self.on, self._most, strict=True):
            milp.add_rows(-np.inf, 0, (power, 1), (on, -most))
            milp.add_terms(model.stock_rows, on, self.running_kwh)
        milp.add_rows(-np.inf, 1, (self.on[0], 1), (self.on[1], 1))
        # An empty car that is rounded on may find no power. It is then switched off again.
        lacks = model.breaches.add(len(steps), model.breaches.penalties.stranded * 2)
        milp.add_terms(model.stock_rows, lacks, -1)
        self._tighten()
        self._quarters = problem.rations.quarters
        self._kept_back, self._spare = np.zeros(len(self._quarters)), None
        if np.isfinite(self._quarters).any():
            self._spare = milp.add_columns(len(self._quarters), 0, 0, 0)
            terms: list[Term] = [(problem.owner, on, 1) for on in self.on]
            terms.append((np.arange(len(self._quarters)), self._spare, 1))
            _add_cap(model, self._quarters, terms, steps["charge_kwh"].max(initial=1))
        self._chosen: list[Bools] = []

    def _tighten(self) -> None:
        """A car that is half on may serve only half of the load, and take half of the surplus.

        Without these rows the relaxation would run at full power for a part of each quarter hour.
        """
        model, problem = self._model, self._model.problem
        quarter, count, every, meter = problem.quarter, problem.length, model.every, problem.meter
        alone = np.bincount(quarter, minlength=count) == 1
        surplus, lack = ((meter.solar_kwh - meter.load_kwh) * [[1], [-1]]).clip(0)
        sources, sinks = [model.imported], [model.exported, model.curtailed]
        if model.traded:
            sources.append(model.traded.inward)
            sinks.append(model.traded.outward)
        sides = (
            (surplus, sources, model.givers, model.most_given),
            (lack, sinks, model.takers, model.most_taken),
        )
        for side, (near, far, devices, most) in enumerate(sides):
            # With several cars, one's power may go to another.
            others = quarter[at := ~alone[quarter]], model.cars[1 - side][at], -1.0
            if not problem.steps[("charge_kwh", "discharge_kwh")[side]].any():
                continue
            for kwh, columns in [(near, far + devices), (near + most, far)][: 1 + bool(devices)]:
                own = (quarter, model.cars[side], 1), (quarter, self.on[side], -kwh[quarter])
                rest = ((every, it, -1) for it in columns)
                model.milp.add_sums(-np.inf, 0, count, *own, *rest, others)
                if (shared := at & (kwh[quarter] > 0) & (self.running_kwh > 0)).any():
                    self._tighten_each(side, shared, kwh, columns)

    def _tighten_each(self, side: int, at: Bools, near_kwh: Floats, far: list[Ints]) -> None:
        """Else a full car could run for nothing, and let another one take the surplus."""
        model, milp, quarter = self._model, self._model.milp, self._model.problem.quarter
        mine, opposed, count = model.cars[side], model.cars[1 - side], model.problem.length
        of_all = milp.add_columns(count, 0, np.inf, 0)
        milp.add_sums(0, 0, count, (quarter, opposed, 1), (model.every, of_all, -1))
        own = (mine[at], 1), (opposed[at], 1), (self.on[side][at], -near_kwh[quarter[at]])
        milp.add_rows(-np.inf, 0, *own, *((it[quarter[at]], -1) for it in (*far, of_all)))

    def make_exact(self) -> None:
        milp = self._model.milp
        for power, on, useless in zip(self._model.cars[:2], self.on, self._useless, strict=True):
            milp.make_whole(on)
            milp.add_rows(
                0, np.inf, (power, 1), (on, -useless - LEAST_KWH * (self.running_kwh > 0))
            )

    def narrow(self, relaxation: Relaxation, values: Floats, is_last: bool) -> bool:
        powers = [values[power] for power in self._model.cars[:2]]
        if self._chosen:
            useful = [kwh > it + WHOLE / 10 for kwh, it in zip(powers, self._useless, strict=True)]
            if np.array_equal(useful, self._chosen):
                return False
            self._settle(relaxation, useful)
            return True
        shares = [values[on] * (kwh > DUST_KWH) for kwh, on in zip(powers, self.on, strict=True)]
        chosen = list(round_shares(shares[0], shares[1], self._ends()))
        owner, count = self._model.problem.owner, len(self._quarters)
        over = np.bincount(owner, chosen[0] | chosen[1], count) - self._quarters
        if (over > 0).any() and not is_last:
            # Rounding took more than the cap, so the relaxation gets less.
            unused = self._quarters - np.bincount(owner, shares[0] + shares[1], count)
            wanted = np.where(over > 0, np.maximum(unused, self._kept_back) + over, self._kept_back)
            self._keep_back(relaxation, wanted)
        else:
            self._keep_back(relaxation, np.zeros(count))
            self._settle(relaxation, chosen)
        return True

    def follow(self, relaxation: Relaxation, sketch: Sketch) -> None:
        self._settle(relaxation, [sketch.grid_kwh > 0, sketch.grid_kwh < 0])

    def _ends(self) -> Bools:
        """The last steps of stays, and of days whose trades must balance."""
        problem = self._model.problem
        ends = (np.diff(problem.quarter) != 1) | (np.diff(problem.window_of) != 0)
        if problem.exempt:
            ends |= np.diff(problem.day[problem.quarter]) != 0
        return np.append(ends, True)[: len(problem.quarter)]

    def _keep_back(self, relaxation: Relaxation, quarters: Floats) -> None:
        self._kept_back = quarters
        if self._spare is not None:
            relaxation.set_bounds(self._spare, quarters, quarters)

    def _settle(self, relaxation: Relaxation, chosen: list[Bools]) -> None:
        self._chosen = chosen
        for on, is_on in zip(self.on, chosen, strict=True):
            relaxation.set_bounds(on, is_on, is_on)


def _by_step(model: MeterModel) -> Floats:
    """The part-load loss and the marginal efficiencies, a row each."""
    cars = [window.cars[0] for window in model.problem.windows]
    rows = np.array([(car["part_load_kwh"], *marginal_efficiencies(car)) for car in cars])
    return np.asarray(rows.reshape(-1, 3)[model.problem.window_of].T)


def _add_energy_caps(model: MeterModel, switches: Switches | None) -> None:
    """On full cycles (Kern et al. 2022, eq. 9)."""
    owner, rations, (running, gain, loss) = (
        model.problem.owner,
        model.problem.rations,
        _by_step(model),
    )
    sides = (rations.stored_kwh, gain, -running), (rations.drawn_kwh, 1 / loss, running)
    for side, (most, per_kwh, per_quarter) in enumerate(sides):
        if np.isfinite(most).any():
            terms: list[Term] = [(owner, model.cars[side], per_kwh)]
            terms += [(owner, switches.on[side], per_quarter)] if switches else []
            _add_cap(model, most, terms, 1.0)


def _add_cap(model: MeterModel, most: Floats, terms: list[Term], kwh: float) -> None:
    """For each car. A floor may break it, at a penalty on this energy for each unit."""
    excess = model.breaches.add(len(most), kwh * model.breaches.penalties.rule)
    model.milp.add_sums(-np.inf, most, len(most), *terms, (np.arange(len(most)), excess, -1))
