"""A plan's MILP as an OR-Tools model with readable names, for users to export or to extend."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from ortools.linear_solver.python import model_builder

from agents.planning.blocks.car import Flows, add_one_direction
from agents.planning.blocks.pool import PoolMilp, PoolSteps
from agents.planning.blocks.pool_integers import exact_pool_milp
from agents.planning.coupled import SolverOptions
from agents.planning.coupling import Coupling
from agents.planning.fast.solver import plan_alone
from agents.planning.meter.problem import MeterProblem
from agents.planning.meter.solver import exact_meter_milp
from agents.planning.problem import QUARTERS_PER_HOUR, PoolProblem
from agents.planning.solvers.milp import Milp
from price_data.arrays import Floats, Ints
from price_data.errors import InputError

_Place = tuple[int, int]
"""The car and the quarter hour that a column or row belongs to. Each is -1 if there is none."""


class Labels(NamedTuple):
    """The words that stand for each car and each quarter hour of a window in a name."""

    cars: Sequence[str]
    times: Sequence[str]


class NamedMilp:
    """The MILP of one plan. It minimises the cost in € of all real cars, and energy is in kWh.

    A name gives the quantity, the car and the local time, as in `charge(car_0001,20190603T1200)`.

    Attributes:
        model: The problem as a `Model` of OR-Tools' `model_builder`.
    """

    def __init__(self) -> None:
        self.model = model_builder.Model()

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save the problem for another solver, in a file that ends in `.lp` or `.mps`."""
        exports = {".lp": self.model.export_to_lp_string, ".mps": self.model.export_to_mps_string}
        if (path := Path(path)).suffix.lower() not in exports:
            raise InputError(f"{path}: a MILP is written to a file that ends in .lp or .mps.")
        try:
            path.write_text(exports[path.suffix.lower()](), "utf-8")
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}).") from None

    def __deepcopy__(self, memo: object) -> Self:
        return self  # OR-Tools' models cannot be copied, and a past gate's problem does not change.

    def _fill(self, milp: Milp, unit: float, cars: Ints, quarters: Ints, labels: Labels) -> None:
        """Take over a problem. `cars` and `quarters` are by column, and -1 where unknown."""
        helper = milp.to_ortools(self.model.helper)
        (_, _, costs), _, matrix = milp.arrays()
        helper.set_objective_coefficients(range(milp.width), (costs * unit / 1000).tolist())
        columns: list[_Place] = list(zip(cars.tolist(), quarters.tolist(), strict=True))
        rows = _spread_places(columns, np.split(matrix.indices, matrix.indptr[1:-1]))
        for index, name in enumerate(_names(milp.column_names, columns, labels)):
            helper.set_var_name(index, name)
        for index, name in enumerate(_names(milp.row_names, rows, labels)):
            helper.set_constraint_name(index, name)


def named_meter_milp(problem: MeterProblem, unit: float, labels: Labels) -> NamedMilp:
    """Return the MILP of a home or site that stands for `unit` real ones."""
    meter, named = exact_meter_milp(problem), NamedMilp()
    cars = np.full(meter.milp.width, -1)
    cars[np.array(meter.cars)] = problem.owner
    named._fill(meter.milp, unit, cars, meter.label_columns(meter.every, -1), labels)
    return named


class NamedPoolMilp(NamedMilp):
    """The MILP of a pool's plan, to which you can add rows, columns and costs.

    Each table has a variable of `model` for each car and quarter hour, for one real car.

    Attributes:
        model: The problem as a `Model` of OR-Tools' `model_builder`. It minimises the cost in €.
        charge_kwh, discharge_kwh: Tables of grid energy, which is 0 where a car is unplugged.
        stored_kwh: A table of the stock after the quarter hour, or None where a car is unplugged.
    """

    def __init__(
        self,
        problem: PoolProblem,
        coupling: Coupling,
        labels: Labels,
        options: SolverOptions,
        is_coupled: bool,
        floors_may_fail: bool,
    ) -> None:
        super().__init__()
        self._options, self._plan_kwh = options, np.zeros(problem.position_kwh.shape)
        # The bound on wear by depth is exact at the plan that each car would make alone.
        plan_alone(problem, coupling.budgets.export_kwh, self._plan_kwh)
        pool = PoolSteps.of(problem, coupling, np.arange(len(problem.cars)), self._plan_kwh)
        self._pool, self._flows = pool, Flows(*np.empty((3, 0), int))
        cars = quarters = np.empty(0, int)
        if pool.windows:
            build = exact_pool_milp if is_coupled else _independent_cars
            built = build(pool, coupling, floors_may_fail)
            self._flows, cars, quarters = built.flows, pool.rows[pool.owner], pool.steps["first"]
            places = np.full((2, built.milp.width), -1)
            for columns in self._flows:
                places[:, columns] = cars, quarters
            self._fill(built.milp, built.unit, places[0], places[1], labels)
        shape = (3, len(problem.cars), len(labels.times))
        tables = np.full(shape, None)
        tables[:2] = self.model.new_num_var(0, 0, "unplugged")
        for table, columns in zip(tables, self._flows, strict=True):
            table[cars, quarters] = [self.model.var_from_index(it) for it in columns.tolist()]
        self.charge_kwh, self.discharge_kwh, self.stored_kwh = tables

    def solve(self) -> Floats:
        """Return the cheapest plan that keeps all rows, in kWh by car and quarter hour."""
        helper, pool = self.model.helper, self._pool
        has_integers = any(map(helper.var_is_integral, range(helper.num_variables())))
        solver = model_builder.Solver("scip" if has_integers else "glop")
        solver.set_time_limit_in_seconds(self._options.seconds)
        status = solver.solve(self.model)
        if status not in (model_builder.SolveStatus.OPTIMAL, model_builder.SolveStatus.FEASIBLE):
            raise ValueError(
                f"the MILP has no solution ({status.name}). Check whether its rows contradict "
                "each other, or raise trading.time_limit_s."
            )
        if pool.windows:
            values = solver.values(self.model.get_variables()).to_numpy()
            efficiencies = pool.cars["charge_efficiency"], pool.cars["discharge_efficiency"]
            pool.write(self._flows.one_way_kwh(values, *efficiencies), self._plan_kwh)
        first = pool.problem.first
        return self._plan_kwh[:, first : first + self.charge_kwh.shape[1]].copy()


def _independent_cars(pool: PoolSteps, coupling: Coupling, floors_may_fail: bool) -> PoolMilp:
    """Return the MILPs of cars that nothing ties together, as one problem."""
    built = PoolMilp(pool, coupling, floors_may_fail)
    for number, window in enumerate(pool.windows):
        own = Flows(*(columns[pool.owner == number] for columns in built.flows))
        add_one_direction(built.milp, window, own)
    return built


def _spread_places(columns: list[_Place], columns_by_row: list[Ints]) -> list[_Place]:
    """Return the place that each row's columns share, and pass it on to those that have none."""
    rows = []
    for entries in map(np.ndarray.tolist, columns_by_row):
        cars, quarters = ({columns[it][side] for it in entries} - {-1} for side in range(2))
        # A balance links a step to the one before, and an order spans one product.
        is_local = len(quarters) < 3 or max(quarters) - min(quarters) < QUARTERS_PER_HOUR
        place = cars.pop() if len(cars) == 1 else -1, max(quarters, default=-1) if is_local else -1
        rows.append(place)
        for column in entries:
            if columns[column] == (-1, -1):
                columns[column] = place
    return rows


def _names(blocks: list[tuple[str, int]], places: list[_Place], labels: Labels) -> Iterator[str]:
    """Yield a name for each column or row. One that would repeat gets a number."""
    cars = [re.sub(r"[^A-Za-z0-9_.]", "_", car)[:60] for car in labels.cars]
    words, used = (word for word, count in blocks for _ in range(count)), Counter[str]()
    for word, (car, quarter) in zip(words, places, strict=True):
        parts = [names[at] for names, at in ((cars, car), (labels.times, quarter)) if at >= 0]
        name = f"{word}({','.join(parts)})" if parts else word
        used[name] += 1
        yield name if used[name] == 1 else f"{name}_{used[name]}"
