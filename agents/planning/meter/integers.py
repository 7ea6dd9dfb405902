"""The whole numbers of a meter's plan. Each kind can be searched, or rounded from a relaxation.

MERGED: From the shares of quarter hours in which a charger runs, to whole ones.
MERGED: Whether each car's charger runs, and the caps on how much it may.
"""

from typing import Protocol

import numpy as np

from agents.planning.compiled import compiled
from agents.planning.meter.fast import Sketch
from agents.planning.meter.model import MeterModel, Pair, Term
from agents.planning.meter.problem import LEAST_KWH
from agents.planning.problem import DUST_KWH
from agents.planning.solvers.highs import Relaxation
from price_data.arrays import Bools, Floats, Ints

WHOLE = 1e-6


@compiled
def round_shares(charging: Floats, discharging: Floats, ends: Bools) -> tuple[Bools, Bools]:
    """Run as long as the shares add up to.

    Charging is never behind them, so that floors stay within reach.
    """
    charges, discharges = np.zeros((2, len(ends)), np.bool_)
    lacks_in = lacks_out = 0.0
    for at in range(len(ends)):
        lacks_in, lacks_out = lacks_in + charging[at], lacks_out + discharging[at]
        if charging[at] > WHOLE and lacks_in > WHOLE:
            charges[at], lacks_in = True, lacks_in - 1
        elif discharging[at] > WHOLE and lacks_out > 0.5:
            discharges[at], lacks_out = True, lacks_out - 1
        if ends[at]:
            lacks_in = lacks_out = 0.0
    return charges, discharges


_TRIES = 4


class Switches:
    """Whether each car charges, discharges or rests (Kern et al. 2022, eq. 4 to 6 and 10)."""

    def __init__(self, model: MeterModel) -> None:
        milp, problem, cars = model.milp, model.problem, model.cars
        self._model, steps = model, problem.steps
        self.running_kwh, gain, _ = problem.losses
        most_in = np.minimum(steps["charge_kwh"], _most_supply_kwh(model))
        self._most = most_in, steps["discharge_kwh"]
        self._useless = self.running_kwh / gain, np.zeros(len(steps))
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
            _add_cap(model, self._quarters, terms, _most_in_a_quarter_kwh(model))
        self._chosen: list[Bools] = []
        self._tries = np.where(most_in > 0, 0, _TRIES)
        self._has_shed = steps["discharge_kwh"] == 0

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
            if (needed := self._worth_a_try(values)).any():
                self._tries += needed
                self._settle(relaxation, [useful[0] | needed, useful[1] & ~needed])
                return True
            if (needed := self._could_shed(values)).any():
                self._has_shed |= needed
                self._settle(relaxation, [useful[0] & ~needed, useful[1] | needed])
                return True
            if np.array_equal(useful, self._chosen):
                return False
            self._settle(relaxation, useful)
            return True
        shares = self._shares(values)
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

    def _shares(self, values: Floats) -> list[Floats]:
        """Under a limit or a peak, energy cannot be gathered into fewer quarter hours."""
        model = self._model
        room = model.headroom_kwh(values)[model.problem.quarter]
        taken, given = (values[power] for power in model.cars[:2])
        least = taken / (taken + room + DUST_KWH), given > room
        return [
            np.maximum(values[on], share) * (kwh > DUST_KWH)
            for kwh, on, share in zip((taken, given), self.on, least, strict=True)
        ]

    def _worth_a_try(self, values: Floats) -> Bools:
        """Where a car that will be short is off. It may take another's place once."""
        has_room = self._model.headroom_kwh(values)[self._model.problem.quarter] > self._useless[0]
        may = self._tries < np.where(has_room, _TRIES, 1)
        return np.asarray(self._before_shortfall(values) & ~self._chosen[0] & may)

    def _could_shed(self, values: Floats) -> Bools:
        """For each car that ends above its ceiling, the last step not yet tried for discharging."""
        problem = self._model.problem
        is_over = values[self._model.cars.stock] > problem.steps["ceiling_kwh"] + WHOLE / 10
        ends_over = np.bincount(problem.window_of, is_over)[problem.window_of] > 0
        at = np.flatnonzero(ends_over & ~self._chosen[1] & ~self._has_shed)
        tried = np.bincount(problem.window_of, self._has_shed)[problem.window_of[at]]
        is_last = np.diff(problem.window_of[at], append=-1) != 0
        return np.isin(np.arange(len(is_over)), at[is_last & (tried < _TRIES)])

    def _before_shortfall(self, values: Floats) -> Bools:
        """The steps of each stay up to its last that misses a floor."""
        problem = self._model.problem
        is_short = values[self._model.cars.stock] < problem.steps["floor_kwh"] - WHOLE / 10
        stay, at = problem.stay, np.arange(len(is_short))
        last = np.full(len(stay) + 1, -1)
        np.maximum.at(last, stay[is_short], at[is_short])
        return np.asarray(at <= last[stay])

    def _ends(self) -> Bools:
        """The last steps of stays, and of days whose trades must balance."""
        problem = self._model.problem
        ends = np.diff(problem.stay) != 0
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


def _most_supply_kwh(model: MeterModel) -> Floats:
    """For each step, what the connection, the sun and the other stores could give."""
    problem, meter, own = model.problem, model.problem.meter, model.problem.steps["discharge_kwh"]
    kwh = meter.most_in_kwh + meter.solar_kwh - meter.load_kwh + model.most_given
    return np.asarray(((kwh + problem.by_quarter(own))[problem.quarter] - own).clip(0))


def _most_in_a_quarter_kwh(model: MeterModel) -> float:
    """What one more quarter hour with power can add to a car, or to what it earns.

    A cap on hours is broken at a penalty on this energy. Were it the charger's power behind a
    much smaller connection, the cap would outweigh a driver's floor.
    """
    meter = model.problem.meter
    behind_kwh = np.abs(meter.solar_kwh - meter.load_kwh) + model.most_given
    charger_kwh = model.problem.steps["charge_kwh"].max(initial=1)
    return float(min(charger_kwh, meter.most_in_kwh + behind_kwh.max()))


def add_energy_caps(model: MeterModel, switches: Switches | None) -> None:
    """On full cycles (Kern et al. 2022, eq. 9)."""
    owner, rations = model.problem.owner, model.problem.rations
    running, gain, loss = model.problem.losses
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
