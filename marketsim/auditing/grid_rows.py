"""One strategy's redispatch as arrays, read from the tables of a system's run."""

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from marketsim.auditing.evidence import UNFILLED, WHOLE, breach, is_filled
from marketsim.auditing.system_market import Market
from marketsim.results import system_rows
from marketsim.schemas.grid import GRID_SCHEMAS
from marketsim.system.parts import SURPLUS, UNSERVED
from price_data.arrays import Floats

TOLERANCE = 1e-4
"""In MW, MWh, tonnes or euros, plus a ten-millionth of the amount."""
UNIT = ["zone", "unit", "kind"]


class GridRows:
    """`flows` and `injections` have a row for each line or bus, and a column for each period."""

    def __init__(self, market: Market) -> None:
        assert market.keys.redispatch
        self.market, self.keys, self.is_whole = market, market.keys.redispatch, True
        tables = {name: self._read(name) for name in GRID_SCHEMAS}
        if not self.is_whole:
            return
        self.buses = tables["buses"]
        self.lines = self._at_bus(self._at_bus(tables["lines"], "bus0", "row0"), "bus1", "row1")
        self.flows = self._arrays("flows", tables["flows"], self.lines["line"])
        self.injections = self._arrays("injections", tables["injections"], self.buses["bus"])
        units = market.units.select(*UNIT, "role").with_row_index("unit_row")
        self.placements = self._at_bus(tables["placements"]).join(units, UNIT, how="left")
        periods = market.periods.times().to_frame().with_row_index("period")
        parts = self.placements.drop("strategy", "bus_row")
        self.moves = (
            self._at_bus(tables["redispatch"])
            .join(periods, "time", how="left")
            .join(parts, [*UNIT, "bus", "role"], how="left")
            .sort("period")
        )
        is_unit = pl.col("role").is_in([UNSERVED, SURPLUS]) | pl.col("unit_row").is_not_null()
        is_placed = pl.col("period").is_not_null() & pl.col("bus_row").is_not_null()
        is_once = pl.struct("time", "bus", *UNIT).is_unique()
        is_sound = self.moves.select((is_unit & is_placed & is_once).all()).item()
        self._note("redispatch", is_sound, "a row is there twice, or has an unknown time or unit")
        for name, frame in (("lines", self.lines), ("placements", self.placements)):
            self._note(name, not any(frame.null_count().row(0)), "it has an unknown bus or unit")
        cases = tables["congestion"].sort("cars_take_part")
        is_sound = cases["cars_take_part"].to_list() in ([False], [False, True])
        self._note("congestion", is_sound, "a case is missing, or is there twice")
        self.totals = cases.row(-1, named=True) if cases.height else {}

    def equal(
        self, rule: str, table: str, found: ArrayLike, expected: ArrayLike, names: pl.Series
    ) -> None:
        """`names` go with the rows. Any columns are periods."""
        have, want = np.broadcast_arrays(np.asarray(found, float), np.asarray(expected, float))
        holds = np.abs(have - want) <= TOLERANCE + 1e-7 * np.abs(want)
        problem = breach(rule, holds, self.market.places(lambda row: str(names[row])), (have, want))
        self.market.findings.note(rule, f"{table}.parquet", f", {self.market.strategy}", problem)

    def _read(self, name: str) -> pl.DataFrame:
        own = [pl.col("strategy") == self.market.strategy] * ("strategy" in GRID_SCHEMAS[name])
        frame = system_rows(self.market.results, name, *own).select(list(GRID_SCHEMAS[name]))
        self._note(name, is_filled(frame), UNFILLED)
        return frame

    def _at_bus(self, frame: pl.DataFrame, bus: str = "bus", row: str = "bus_row") -> pl.DataFrame:
        rows = self.buses.select(pl.col("bus").alias(bus)).with_row_index(row)
        return frame.join(rows, bus, how="left", maintain_order="left")

    def _arrays(self, name: str, frame: pl.DataFrame, keys: pl.Series) -> dict[str, Floats]:
        on, times = [keys.name, "time"], self.market.periods.times()
        wanted = keys.to_frame().join(times.to_frame(), how="cross", maintain_order="left_right")
        rows = wanted.join(frame, on, how="left", maintain_order="left")
        is_sound = rows.height == frame.height == wanted.height and not rows["strategy"].has_nulls()
        self._note(name, is_sound, f"it needs one row for each {keys.name} and period")
        numbers = rows.select(pl.col(pl.Float64)).get_columns() if is_sound else []
        return {it.name: it.to_numpy().reshape(-1, len(times)) for it in numbers}

    def _note(self, table: str, holds: bool, flaw: str) -> None:
        subject, problem = f", {self.market.strategy}", None if holds else f": {flaw}."
        self.is_whole &= self.market.findings.note(WHOLE, f"{table}.parquet", subject, problem)
