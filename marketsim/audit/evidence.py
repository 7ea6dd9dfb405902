"""What the audit's checks look at, and where they note what fails."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from marketsim.runs.results import Results
from marketsim.scenario.fees import FeesKeys
from marketsim.scenario.pools import CAR_KEYS, PoolKeys
from marketsim.scenario.premises import BATTERY_STRATEGIES, HomeKeys
from marketsim.scenario.scenario import Scenario
from price_data.arrays import Bools, Floats
from price_data.calendar.gates import Calendar
from price_data.time_units import STEP_HOURS

TOLERANCE = 1e-6
"""In kWh or €, for each real car that a vehicle stands for, plus a billionth of the amount."""

WHOLE = "the tables are whole"
UNFILLED = "a cell is empty, or is not a finite number"

Where = Callable[..., str]
"""Names the place of an entry, given its indices."""


@dataclass
class Findings:
    """Each rule that was checked, and how it first failed in each table, pool and strategy."""

    rules: dict[str, bool] = field(default_factory=dict)
    messages: dict[tuple[str, ...], str] = field(default_factory=dict)
    cars: int = 0
    cars_by_step: int = 0
    """Of `cars`, under all strategies, those whose schedule the run kept."""

    def note(self, rule: str, file: str, subject: str, problem: str | None) -> bool:
        self.rules[rule] = self.rules.get(rule, True) and problem is None
        if problem is not None:
            self.messages.setdefault((rule, file, subject), f"{file}{subject}{problem}")
        return problem is None


@dataclass(frozen=True)
class AuditedPool:
    """One pool under one strategy."""

    results: Results
    scenario: Scenario
    calendar: Calendar
    prices: dict[str, Floats]
    pool: PoolKeys
    strategy: str
    findings: Findings
    _rows: dict[str, pl.DataFrame] = field(default_factory=dict)

    @property
    def selector(self) -> pl.Expr:
        return (pl.col("pool") == self.pool.name) & (pl.col("strategy") == self.strategy)

    def limits_kwh(self, vehicles: pl.DataFrame) -> dict[str, Floats]:
        """The most that each car can import, export and hold in a step."""
        capacity, power_in, power_out = numbers(vehicles, CAR_KEYS[:3])
        return {
            "import_kwh": power_in * STEP_HOURS,
            "export_kwh": power_out * STEP_HOURS * self.discharges,
            "stored_kwh": capacity * self.pool.max_soc,
        }

    @property
    def discharges(self) -> bool:
        own = [it.discharges for it in self.scenario.strategies if it.name == self.strategy]
        return (
            own[0]
            if own
            else BATTERY_STRATEGIES.get(self.strategy, self.strategy) == "bidirectional"
        )

    @property
    def home(self) -> HomeKeys | None:
        """The keys of a home or site, and None for a pool."""
        return self.pool if isinstance(self.pool, HomeKeys) else None

    @property
    def has_records(self) -> bool:
        return bool(self.home and self.home.has_records)

    @property
    def scale(self) -> float:
        if self.home:
            return self.pool.represents / (self.pool.size or 1) if self.pool.represents else 1.0
        return float(self.results.info["scales"].get(self.pool.name, 1.0))

    @cached_property
    def fees(self) -> FeesKeys:
        """Behind a meter nothing is refunded, and a fixed price bears no fee."""
        fees, home = self.scenario.fees, self.home
        if not home:
            return fees
        fixed = {"import"} if home.buy_eur_mwh is not None else set()
        changes = dict.fromkeys(("purchase_eur_mwh", "vat") * len(fixed), 0.0)
        fixed |= {"export"} if home.feed_in_eur_mwh is not None else set()
        due = [it for it in fees.components if it.on not in fixed or it.eur_per_year is not None]
        components = [each.model_copy(update={"refund": "none"}) for each in due]
        return fees.model_copy(update={**changes, "components": components})

    def meter(self, name: str) -> dict[str, Floats]:
        """A register's columns by step. All are 0 if it does not exist."""
        if (key := f"meters {name}") not in self._rows:
            rows = self.rows("meters").filter(meter=name).sort("time").select(pl.col(pl.Float64))
            steps = self.calendar.grid.steps
            self._rows[key] = rows if rows.height else rows.clear(steps).fill_null(0.0)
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
        """The part of that which is bought and sold on the markets."""
        if not (home := self.home):
            return self.net_kwh
        bought, sold = self.billed_kwh
        own = bought * (home.buy_eur_mwh is None) - sold * (home.feed_in_eur_mwh is None)
        return np.asarray(own + self._traded_kwh)

    @property
    def _traded_kwh(self) -> Floats | float:
        if not self.home:
            return 0.0
        return self.meter("traded")["import_kwh"] - self.meter("traded")["export_kwh"]

    def initial_kwh(self, vehicles: pl.DataFrame) -> Floats:
        """Only a site's records, which are not in the folder, know who is plugged in at first."""
        usual, found = numbers(vehicles, ["capacity_kwh", "initial_kwh"])
        usual *= self.pool.initial_soc
        return np.asarray(found.clip(0, usual) if self.has_records else usual)

    @property
    def is_managed(self) -> bool:
        return self.strategy != "unmanaged"

    @cached_property
    def pool_tolerance(self) -> float:
        return TOLERANCE * max(float(self.rows("vehicles")["weight"].to_numpy().mean()), 1.0)

    @cached_property
    def delivery(self) -> pl.DataFrame:
        """The pool's steps, in order."""
        return self.rows("delivery").sort("time")

    def rows(self, table: str) -> pl.DataFrame:
        if table not in self._rows:
            self._rows[table] = getattr(self.results, table).filter(self.selector)
        return self._rows[table]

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
        have, want = np.broadcast_arrays(np.asarray(found, float), np.asarray(expected, float))
        tolerance = TOLERANCE if table in ("schedule", "vehicles") else self.pool_tolerance
        holds = np.abs(have - want) <= tolerance + 1e-9 * np.abs(want)
        return self._note(rule, table, breach(rule, holds, where, (have, want)))

    def _note(self, rule: str, table: str, problem: str | None) -> bool:
        subject = f', pool "{self.pool.name}", {self.strategy}'
        return self.findings.note(rule, f"{table}.parquet", subject, problem)


def breach(
    rule: str, holds: Bools, where: Where | None, values: tuple[Floats, Floats] | None = None
) -> str | None:
    """How the first entry breaks a rule. `values` are those found and those expected."""
    if holds.all():
        return None
    at = tuple(map(int, np.unravel_index(holds.argmin(), holds.shape)))
    others = holds.size - int(holds.sum()) - 1
    place = f", {where(*at)}" if where else ""
    found = f" (found {values[0][at]:.9g}, expected {values[1][at]:.9g})" if values else ""
    return f'{place}: breaks "{rule}"{found}' + (f", as do {others} more." if others else ".")


def is_filled(frame: pl.DataFrame) -> bool:
    is_finite = frame.select(pl.col(pl.Float64).is_finite().all()).row(0)
    return all(is_finite) and not any(frame.null_count().row(0))


def numbers(frame: pl.DataFrame, columns: Sequence[str]) -> Floats:
    """A row for each column."""
    return frame.select(columns).to_numpy().T.astype(float)
