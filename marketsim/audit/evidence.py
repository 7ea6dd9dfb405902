"""What the checks look at, and where they note what fails."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from marketsim.runs.reading import read_run_table
from marketsim.runs.results import Results
from marketsim.scenario.fees import ComponentKeys, FeesKeys
from marketsim.scenario.pools import CAR_KEYS, PoolKeys
from marketsim.scenario.premises import BATTERY_STRATEGIES, HomeKeys
from marketsim.scenario.scenario import Scenario
from price_data.arrays import Bools, Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEP_HOURS

TOLERANCE = 1e-6
"""Figures may differ by this many kWh or € per real car, plus a billionth of the amount."""
WHOLE, SAME_CSV = "the tables are whole", "summary.csv repeats summary.parquet"
UNFILLED = "a cell is empty, or is not a finite number"
RESERVE_SHARES = "each car's share of the pay for reserve. The pools' bills are checked."
SAVINGS = {
    "unmanaged": "revenue_eur_per_vehicle_year",
    "smart": "gain_over_smart_eur_per_vehicle_year",
}
"""Each reference strategy has a column for what is saved against it."""
Where = Callable[..., str]
"""Such a function names the place of an entry, given its indices."""


@dataclass
class Findings:
    """Each rule that was checked, and how it first failed in each table, pool and strategy."""

    rules: dict[str, bool] = field(default_factory=dict)  # whether each rule holds everywhere
    messages: dict[tuple[str, ...], str] = field(default_factory=dict)
    cars: int = 0  # counted once under each strategy
    cars_by_step: int = 0  # those of `cars` whose schedule the run kept
    unchecked: dict[str, None] = field(default_factory=dict)  # sentences on what the folder lacks

    def cannot_check(self, sentence: str) -> None:
        self.unchecked[sentence] = None

    def note(self, rule: str, file: str, subject: str, problem: str | None) -> bool:
        """Record a check, which passed if `problem` is None, and return whether it passed."""
        self.rules[rule] = self.rules.get(rule, True) and problem is None
        if problem is not None:
            self.messages.setdefault((rule, file, subject), f"{file}{subject}{problem}")
        return problem is None

    def require(self, rule: str, file: str, holds: bool, flaw: str, subject: str = "") -> bool:
        return self.note(rule, file, subject, None if holds else f": {flaw}.")


@dataclass(frozen=True)
class AuditedPool:
    """One pool, home or site under one strategy, as the run folder has it."""

    results: Results
    scenario: Scenario
    calendar: Calendar
    prices: dict[str, Floats]  # in €/MWh, by series and step
    keys: PoolKeys
    strategy: str
    findings: Findings
    _rows: dict[str, pl.DataFrame] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.keys.name

    @property
    def grid(self) -> TimeGrid:
        return self.calendar.grid

    @cached_property
    def selector(self) -> pl.Expr:
        return (pl.col("pool") == self.name) & (pl.col("strategy") == self.strategy)

    def limits_kwh(self, vehicles: pl.DataFrame) -> dict[str, Floats]:
        """Return the most that each car can import, export and hold in a step."""
        capacity, power_in, power_out = numbers(vehicles, CAR_KEYS[:3])
        return {
            "import_kwh": power_in * STEP_HOURS,
            "export_kwh": power_out * STEP_HOURS * self.discharges,
            "stored_kwh": capacity * self.keys.max_soc,
        }

    @property
    def discharges(self) -> bool:
        for own in self.scenario.strategies:
            if own.name == self.strategy:
                return own.discharges
        return BATTERY_STRATEGIES.get(self.strategy, self.strategy) == "bidirectional"

    @property
    def home(self) -> HomeKeys | None:
        """The keys of a home or site, and None for a pool."""
        return self.keys if isinstance(self.keys, HomeKeys) else None

    @property
    def has_records(self) -> bool:
        return bool(self.home and self.home.has_records)

    @property
    def scale(self) -> float:
        """The number of real cars or homes that one in the scenario stands for."""
        if self.home:
            return self.keys.represents / (self.keys.size or 1) if self.keys.represents else 1.0
        return float(self.results.info["scales"].get(self.name, 1.0))

    @property
    def connection_kwh(self) -> float:
        return float((self.keys.connection_kw or np.inf) * self.scale * STEP_HOURS)

    @cached_property
    def fees(self) -> FeesKeys:
        """The fees that apply. A fixed price bears none, and gets no refund."""
        fees, home = self.scenario.fees, self.home
        if not home:
            return fees
        fixed_prices = {"import": home.buy_eur_mwh, "export": home.feed_in_eur_mwh}

        def refund(fee: ComponentKeys) -> str:
            is_due = fee.refund != "none" and fee.refund_at_meter != "none"
            return "export" if is_due and fixed_prices["export"] is None else "none"

        components = [
            component.model_copy(update={"refund": refund(component)})
            for component in fees.components
            if fixed_prices.get(component.on) is None or component.basis == "year"
        ]
        waived = {} if home.buy_eur_mwh is None else {"purchase_eur_mwh": 0.0, "vat": 0.0}
        return fees.model_copy(update={**waived, "components": components})

    def meter(self, name: str) -> dict[str, Floats]:
        """Return the columns of a meter's register by step, or zeros if it does not exist."""
        if (key := f"meters {name}") not in self._rows:
            rows = self.rows("meters").filter(meter=name).sort("time").select(pl.col(pl.Float64))
            self._rows[key] = rows if rows.height else rows.clear(self.grid.steps).fill_null(0.0)
        return {column.name: column.to_numpy() for column in self._rows[key]}

    @cached_property
    def billed_kwh(self) -> Floats:
        """The import and the export on which fees fall."""
        readings = pl.DataFrame(self.meter("main")) if self.home else self.delivery
        return numbers(readings, ["import_kwh", "export_kwh"])

    @cached_property
    def net_kwh(self) -> Floats:
        """The import through the connection, less the export."""
        return np.asarray(self.billed_kwh[0] - self.billed_kwh[1] + self._traded_kwh)

    @cached_property
    def market_kwh(self) -> Floats:
        """The part of `net_kwh` that is bought and sold on the energy markets."""
        if not (home := self.home):
            return self.net_kwh - self._paid_activation_kwh
        bought, sold = self.billed_kwh
        own = bought * (home.buy_eur_mwh is None) - sold * (home.feed_in_eur_mwh is None)
        return np.asarray(own + self._traded_kwh - self._paid_activation_kwh)

    @property
    def _paid_activation_kwh(self) -> Floats:
        """The net import that a reserve's operator called and settled, which is no imbalance."""
        if self.rows("reserve_delivery").is_empty():
            return np.zeros(self.grid.steps)
        paid = self.results.reserve_prices.drop_nulls("up_eur_mwh")
        rows = self.rows("reserve_delivery").join(paid, ["market", "time"], "semi")
        kwh = (rows["down_kwh"] - rows["up_kwh"]).to_numpy()
        return np.bincount(self.grid.steps_of(rows["time"]), kwh, self.grid.steps).astype(float)

    @property
    def _traded_kwh(self) -> Floats | float:
        if not self.home:
            return 0.0
        return self.meter("traded")["import_kwh"] - self.meter("traded")["export_kwh"]

    def initial_kwh(self, vehicles: pl.DataFrame) -> Floats:
        """Return each car's first stock. One from charging records can only be bounded."""
        usual, found = numbers(vehicles, ["capacity_kwh", "initial_kwh"])
        usual *= self.keys.initial_soc
        return np.asarray(found.clip(0, usual) if self.has_records else usual)

    @property
    def mechanisms(self) -> dict[str, str]:
        """The name of the user's class for each market that one has cleared."""
        return dict(self.results.info.get("mechanisms", {}))

    @property
    def is_managed(self) -> bool:
        return self.strategy != "unmanaged"

    @property
    def sells_reserves(self) -> bool:
        is_own = any(own.name == self.strategy for own in self.scenario.strategies)
        return bool(self.results.info.get("reserves")) and self.is_managed and not is_own

    @cached_property
    def is_activated(self) -> bool:
        """Whether any reserve of the pool was called, which no plan foresees."""
        return bool(numbers(self.rows("reserve_delivery"), ["up_kwh", "down_kwh"]).any())

    @cached_property
    def tolerance(self) -> float:
        return TOLERANCE * max(float(self.rows("vehicles")["weight"].to_numpy().mean()), 1.0)

    @cached_property
    def delivery(self) -> pl.DataFrame:
        """The pool's rows of `delivery`, in order of time."""
        return self.rows("delivery").sort("time")

    def rows(self, table: str) -> pl.DataFrame:
        if table not in self._rows:
            rows = getattr(self.results, table)
            self._rows[table] = rows.filter(self.selector) if rows.height else rows
        return self._rows[table]

    def schedule(self, condition: pl.Expr) -> pl.DataFrame:
        return read_run_table(self.results.folder, "schedule", self.selector, condition)

    def require(
        self, rule: str, table: str, holds: Bools | bool, where: Where | None = None
    ) -> bool:
        """Note whether a rule holds for every entry."""
        return self._note(rule, table, breach(rule, np.asarray(holds), where))

    def equal(
        self,
        rule: str,
        table: str,
        found: ArrayLike,
        expected: ArrayLike,
        where: Where | None = None,
    ) -> bool:
        """Note whether every entry is as expected, within the tolerance."""
        tolerance = TOLERANCE if table in ("schedule", "vehicles") else self.tolerance
        return self._note(rule, table, mismatch(rule, found, expected, where, tolerance, 1e-9))

    def equal_by_car(self, rule: str, vehicles: pl.DataFrame, expected: dict[str, Floats]) -> None:
        """Note whether these columns of `vehicles` are as expected."""
        columns = list(expected)
        found, where = numbers(vehicles, columns), column_of(columns, vehicle_in(vehicles))
        self.equal(rule, "vehicles", found, list(expected.values()), where)

    def column_at(self, columns: Sequence[str]) -> Where:
        return lambda column, step: f"{columns[column]} at {self.grid.label(step)}"

    def by_day(self, by_step: Floats) -> Floats:
        return np.add.reduceat(by_step, self.grid.midnights(), axis=-1)

    def _note(self, rule: str, table: str, problem: str | None) -> bool:
        subject = f', pool "{self.name}", {self.strategy}'
        return self.findings.note(rule, f"{table}.parquet", subject, problem)


def breach(
    rule: str, holds: Bools, where: Where | None, values: tuple[Floats, Floats] | None = None
) -> str | None:
    """Describe the first entry that breaks a rule, if any. `values` are found and expected."""
    if holds.all():
        return None
    first = tuple(map(int, np.unravel_index(holds.argmin(), holds.shape)))
    others = holds.size - int(holds.sum()) - 1
    place = f", {where(*first)}" if where else ""
    found = f" (found {values[0][first]:.9g}, expected {values[1][first]:.9g})" if values else ""
    return f'{place}: breaks "{rule}"{found}' + (f", as do {others} more." if others else ".")


def mismatch(
    rule: str, found: ArrayLike, expected: ArrayLike, where: Where | None, atol: float, rtol: float
) -> str | None:
    """Describe the first entry that misses the absolute and the relative tolerance, if any."""
    have, want = np.broadcast_arrays(np.asarray(found, float), np.asarray(expected, float))
    return breach(rule, np.abs(have - want) <= atol + rtol * np.abs(want), where, (have, want))


def is_filled(frame: pl.DataFrame) -> bool:
    floats = (column.to_numpy() for column in frame if column.dtype == pl.Float64)
    return not any(frame.null_count().row(0)) and all(np.isfinite(it).all() for it in floats)


def numbers(frame: pl.DataFrame, columns: Sequence[str]) -> Floats:
    """Return these columns of a frame as the rows of an array."""
    rows = [frame.get_column(name).to_numpy() for name in columns]
    return np.array(rows, float).reshape(len(columns), frame.height)


def vehicle_in(vehicles: pl.DataFrame) -> Where:
    return lambda row: f'vehicle "{vehicles["vehicle"][row]}"'


def column_of(columns: Sequence[str], where: Where) -> Where:
    return lambda column, row: f"{columns[column]} of {where(row)}"
