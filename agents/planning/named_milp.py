"""A plan's MILP as an OR-Tools model with readable names, for users to export or to extend."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from ortools.linear_solver.python import model_builder

from agents.planning.blocks.car import Flows, add_one_direction
from agents.planning.blocks.joint import JointMilp
from agents.planning.joint import JointPlan, JointProblem
from agents.planning.problem import QUARTERS_PER_HOUR
from agents.planning.solvers.milp import Milp, Solution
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

    You can add rows, columns and costs. A name gives the quantity, the car and the local time, as
    in `charge(car_0001,20190603T1200)`. Each table has a variable of `model` for each car and
    quarter hour, for one real car.

    Attributes:
        model: The problem as a `Model` of OR-Tools' `model_builder`. It minimises the cost in €.
        charge_kwh, discharge_kwh: Tables of grid energy, which is 0 where a car is unplugged.
        stored_kwh: A table of the stock after the quarter hour, or None where a car is unplugged.
    """

    def __init__(
        self,
        built: JointMilp,
        scale: float,
        labels: Labels,
        seconds: float,
        to_table: Callable[[JointPlan], Floats],
    ) -> None:
        """`built` stands for `scale` real ones. `to_table` gives a plan by quarter hour."""
        self.model = model_builder.Model()
        self._built, self._seconds, self._to_table = built, seconds, to_table
        problem = built.problem
        cars = problem.rows[problem.window_of]
        if built.milp.width:
            owners = np.full(built.milp.width, -1)
            owners[np.array(built.cars)] = cars
            quarters = built.label_columns(np.arange(problem.length), -1)
            self._fill(built.milp, scale * built.unit, owners, quarters, labels)
        tables = np.full((3, len(labels.cars), len(labels.times)), None)
        tables[:2] = self.model.new_num_var(0, 0, "unplugged")
        for table, columns in zip(tables, built.cars, strict=True):
            table[cars, problem.quarter] = list(map(self.model.var_from_index, columns.tolist()))
        self.charge_kwh, self.discharge_kwh, self.stored_kwh = tables

    def solve(self) -> Floats:
        """Return the cheapest plan that keeps all rows, in kWh by car and quarter hour."""
        helper = self.model.helper
        has_integers = any(map(helper.var_is_integral, range(helper.num_variables())))
        solver = model_builder.Solver("scip" if has_integers else "glop")
        solver.set_time_limit_in_seconds(self._seconds)
        status = solver.solve(self.model)
        if status not in (model_builder.SolveStatus.OPTIMAL, model_builder.SolveStatus.FEASIBLE):
            raise ValueError(
                f"the MILP has no solution ({status.name}). Check whether its rows contradict "
                "each other, or raise trading.time_limit_s."
            )
        values = solver.values(self.model.get_variables()).to_numpy()
        return self._to_table(self._built.plan(Solution(values, np.nan, np.nan, is_optimal=False)))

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


def independent_milp(problem: JointProblem, floors_may_fail: bool) -> JointMilp:
    """Return the MILPs of cars that nothing ties together, as one problem."""
    built = JointMilp(problem, floors_may_fail)
    for number, window in enumerate(problem.windows):
        own = Flows(*(columns[problem.window_of == number] for columns in built.cars))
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
