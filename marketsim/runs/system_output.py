"""The output of a system's run: its tables, its notes and its entries of `run.json`."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from agents.portfolio.pool import Strategy
from marketsim.runs.schemas import GRID_SCHEMAS, SYSTEM_SCHEMAS, conform
from marketsim.runs.system_accounts import SystemAccounts, start_notes, unserved_notes
from marketsim.runs.writer import RunOutput
from marketsim.system.counterfactuals import Counterfactual
from marketsim.system.inputs import DAY_AHEAD, SystemInputs
from marketsim.system.parts import CARS, Cleared
from marketsim.system.units import Unit, units_of
from price_data.arrays import Floats
from price_data.files.parquet_stream import Columns, ParquetStreams, label_column

_ROWS_AT_A_TIME = 500_000


def system_output(
    inputs: SystemInputs,
    counterfactuals: dict[str, Counterfactual],
    grid_tables: dict[str, pl.DataFrame],
    folder: Path,
    workers: int,
) -> RunOutput:
    """Close the accounts of a system's run, and stream its two long tables into the folder.

    `grid_tables` are those of redispatch. Without redispatch they are written empty.
    """
    accounts = SystemAccounts(inputs, counterfactuals)
    parts: dict[str, list[pl.DataFrame]] = defaultdict(list)
    notes = list(inputs.notes)
    long = {name: SYSTEM_SCHEMAS[name] for name in ("dispatch", "storage")}
    with ParquetStreams(folder, long, in_background=workers > 1) as streams:
        for strategy in inputs.reported:
            counterfactual = counterfactuals[strategy]
            units = units_of(counterfactual, inputs.zone_shares, inputs.keys.adoption)
            rows = StrategyTables(strategy, counterfactual.cleared, units)
            streams.write(rows.pieces())
            frames = rows.frames() | {"ledger": accounts.ledger(strategy)}
            frames["summary"] = accounts.summary(strategy, frames)
            for name, frame in frames.items():
                parts[name].append(frame)
            notes += unserved_notes(strategy, counterfactual.cleared)
    if inputs.pools:
        notes += start_notes(inputs, counterfactuals[Strategy.UNMANAGED].cleared)
    tables = {name: pl.concat(frames) for name, frames in parts.items()}
    for name, schema in GRID_SCHEMAS.items():
        tables[name] = conform(grid_tables.get(name, pl.DataFrame(schema=schema)), schema)
    return RunOutput(tables, _info(inputs, accounts), list(dict.fromkeys(notes)), {})


def _info(inputs: SystemInputs, accounts: SystemAccounts) -> dict[str, Any]:
    """Return the entries of `run.json` that only a system's run has."""
    periods, generated = inputs.system.periods, inputs.trading and inputs.trading.synthetic_pools
    return {
        "synthetic": {
            "prices": inputs.is_synthetic,
            "modelled_prices": [],
            "modelled_forecast": False,
            "mobility": [pool.name for pool in inputs.pools if pool.name in (generated or ())],
        },
        "system": {
            "first": periods.start.isoformat(),
            "minutes": periods.minutes,
            "periods": periods.count,
            "zones": list(inputs.system.zones),
            "seams": {
                strategy: accounts.counterfactuals[strategy].cleared.seams.tolist()
                for strategy in inputs.reported
            },
            **accounts.references(),
        },
    }


class StrategyTables:
    """The rows that one strategy's market adds to the tables."""

    def __init__(self, strategy: str, cleared: Cleared, units: list[Unit]) -> None:
        self.strategy, self.cleared, self.units = strategy, cleared, units
        self.system, self.periods = cleared.system, cleared.system.periods

    def pieces(self) -> list[tuple[str, Callable[[], Columns]]]:
        """Return the long tables `dispatch` and `storage` in pieces, each built on demand."""
        count = max(_ROWS_AT_A_TIME // self.periods.count, 1)
        makers = {
            "dispatch": (self._dispatch, len(self.units)),
            "storage": (self._storage, len(self.system.batteries)),
        }
        return [
            (name, partial(make, slice(first, first + count)))
            for name, (make, length) in makers.items()
            for first in range(0, length, count)
        ]

    def frames(self) -> dict[str, pl.DataFrame]:
        """Return the tables `prices`, `zones`, `units` and `stores`."""
        made = {
            "prices": self._prices(),
            "zones": self._zones(),
            "units": self._units(),
            "stores": self._stores(),
        }
        return {
            name: conform(frame.with_columns(strategy=pl.lit(self.strategy)), SYSTEM_SCHEMAS[name])
            for name, frame in made.items()
        }

    def _dispatch(self, rows: slice) -> Columns:
        units, hours = self.units[rows], self.periods.hours
        names = ("mw", "cost_eur", "available_mw", "online_mw", "eur_mwh")
        return self._long(
            [self._key(it.zone, it.name, it.kind) for it in units],
            co2_t=[it.mw * hours * it.facts.get("co2_t_mwh", 0.0) + 0.0 for it in units],
            **{name: [getattr(it, name) for it in units] for name in names},
        )

    def _storage(self, rows: slice) -> Columns:
        batteries = self.system.batteries[rows]
        found = ("charge_mw", "discharge_mw", "stored_mwh", "value_eur_mwh")
        given = ("drain_mwh", "floor_mwh", "ceiling_mwh")
        return self._long(
            self._battery_keys()[rows],
            max_charge_mw=[it.charge_mw for it in batteries],
            max_discharge_mw=[it.discharge_mw for it in batteries],
            **{name: list(getattr(self.cleared, name)[rows]) for name in found},
            **{name: [getattr(it, name) for it in batteries] for name in given},
        ) | {"held_one_way": self.cleared.held_one_way[rows].ravel()}

    def _key(self, zone: int, unit: str, kind: str) -> dict[str, str]:
        return {"zone": self.system.zones[zone], "unit": unit, "kind": kind}

    def _battery_keys(self) -> list[dict[str, str]]:
        return [
            self._key(it.zone, it.pool or it.name, it.kind) | {"battery": it.name}
            for it in self.system.batteries
        ]

    def _long(
        self, keys: list[dict[str, str]], **series: Sequence[Floats | float]
    ) -> dict[str, Any]:
        """Return a row for each key and period. Each series has an entry for each key."""
        count = self.periods.count
        columns: dict[str, Any] = {"time": np.tile(self.periods.times().to_numpy(), len(keys))}
        for name in ("strategy", *keys[0]):
            words = [key.get(name, self.strategy) for key in keys]
            distinct, numbers = np.unique(words, return_inverse=True)
            columns[name] = label_column(numbers.repeat(count), distinct.tolist())
        return columns | {
            name: np.concatenate([np.broadcast_to(it, count) for it in values], dtype=float)
            for name, values in series.items()
        }

    def _by_zone(self, **series: Floats) -> pl.DataFrame:
        zones = self.system.zones
        return pl.DataFrame(
            {
                "time": pl.concat([self.periods.times()] * len(zones)),
                "zone": np.repeat(zones, self.periods.count),
                **{name: values.ravel() for name, values in series.items()},
            }
        )

    def _prices(self) -> pl.DataFrame:
        return self._by_zone(price=self.cleared.price_eur_mwh).with_columns(
            minutes=self.periods.minutes, market=pl.lit(DAY_AHEAD), origin=pl.lit("synthetic")
        )

    def _zones(self) -> pl.DataFrame:
        cars, offered, used = np.zeros((3, *self.system.demand_mw.shape))
        for unit in self.units:
            if unit.role == CARS:
                cars[unit.zone] -= unit.mw
            elif unit.role == "renewable":
                offered[unit.zone] += unit.available_mw
                used[unit.zone] += unit.mw
        return self._by_zone(
            demand_mw=self.system.demand_mw,
            cars_mw=cars,
            residual_mw=self.system.demand_mw + cars - offered,
            curtailed_mw=(offered - used).round(7).clip(0),
            unserved_mw=self.cleared.unserved_mw,
        )

    def _units(self) -> pl.DataFrame:
        hours, rows = self.periods.hours, []
        for unit in self.units:
            mwh = float(unit.mw.sum()) * hours
            sums = {
                "role": unit.role,
                "mw": float(unit.available_mw.max()),
                "mwh": mwh,
                "co2_t": mwh * unit.facts.get("co2_t_mwh", 0.0) + 0.0,
                "cost_eur": float(np.sum(unit.cost_eur)),
                "revenue_eur": float(unit.mw @ self.cleared.price_eur_mwh[unit.zone]) * hours,
            }
            rows.append(self._key(unit.zone, unit.name, unit.kind) | sums | unit.facts)
        return pl.DataFrame(rows, SYSTEM_SCHEMAS["units"]).fill_null(0.0)

    def _stores(self) -> pl.DataFrame:
        schema = SYSTEM_SCHEMAS["stores"]
        names = [name for name, kind in schema.items() if kind == pl.Float64]
        rows = [
            key | {name: float(getattr(battery, name)) for name in names}
            for key, battery in zip(self._battery_keys(), self.system.batteries, strict=True)
        ]
        return pl.DataFrame(rows, schema)
