"""Gather delivered days, and stream them into the per-step tables."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from agents.aggregator import Aggregator, DeliveredDay
from agents.portfolio.delivery import READINGS
from agents.portfolio.reserves import ReserveDay
from agents.portfolio.trades import trade_rows
from agents.portfolio.trips import FORGOTTEN_PLUG, SURPRISE_NAMES
from marketsim.inputs.preparation import Inputs
from marketsim.runs.schemas import LIMITS, OPTIONAL_SCHEMAS, SCHEMAS, Schema, extra_columns
from price_data.arrays import Bools, Floats, Ints
from price_data.files.parquet_stream import (
    Columns,
    HeldBatches,
    ParquetStreams,
    label_column,
    nullable_column,
)
from price_data.prices.price_set import ORIGINS
from price_data.tariffs.tariff import CHARGING_PLACES
from price_data.time_units import STEP_MINUTES, STEPS_PER_DAY

_BATCH_SCHEDULE_ROWS = 500_000
_BATCH_DAYS = 31

_CarDay = dict[str, Floats | Bools | Ints]
"""Schedule columns, with a row per car and a column per step."""


def _streamed_schemas(inputs: Inputs, has_own_mechanism: bool) -> dict[str, Schema]:
    """Return the columns of the long tables, with those that this run's options add."""
    extras = extra_columns(inputs.scenario)
    if has_own_mechanism or inputs.own_strategies or inputs.scenario.trading.limit_prices:
        extras["trades"] |= LIMITS
    if any(pool.tariff.by_place for pool in inputs.pools):
        extras["schedule"]["charger"] = pl.String
    schemas = {it: SCHEMAS[it] | extras.get(it, {}) for it in ("schedule", "delivery", "trades")}
    return schemas | {name: OPTIONAL_SCHEMAS[name] for name in optional_streams(inputs)}


def optional_streams(inputs: Inputs) -> list[str]:
    """Return the names of the long tables that only some runs have."""
    names = ["plans"] if inputs.scenario.output.plans else []
    return [*names, "reserves", "reserve_delivery"] if inputs.reserves else names


class Recorder:
    """Turns delivered days into batches of `schedule`, `delivery`, `trades` and the like.

    While a run's folder is open, batches go straight into it, so memory hardly grows with the
    length of a run. Until then they are held compressed.
    """

    def __init__(self, inputs: Inputs, has_own_mechanism: bool) -> None:
        self.schemas = _streamed_schemas(inputs, has_own_mechanism)
        self._copied = [name for name in self.schemas["schedule"] if name.endswith("_kwh")]
        self._grid, self._held_batches = inputs.calendar.grid, HeldBatches(self.schemas)
        self._streams: ParquetStreams | HeldBatches = self._held_batches
        self._reserves = inputs.reserves
        self._markets, self._prices = list(inputs.calendar.names), inputs.prices
        pools, output = inputs.scenario.fleets, inputs.scenario.output
        self._cars_kept = {
            (pool.name, strategy): output.cars_kept(pool.size or 0)
            for pool in pools
            for strategy in pool.strategies
        }
        rows_per_day = sum(self._cars_kept.values()) * STEPS_PER_DAY
        self._batch_days = min(_BATCH_SCHEDULE_ROWS // (rows_per_day + 1) + 1, _BATCH_DAYS)
        self._first_step = self._days_held = 0
        self._held: dict[Aggregator, list[tuple[DeliveredDay, _CarDay]]] = {}

    @contextmanager
    def writing_to(self, folder: Path, in_background: bool) -> Iterator[None]:
        """Write the batches so far into a folder, and those that are added within the block."""
        with ParquetStreams(folder, self.schemas, in_background) as streams:
            self._held_batches.copy_to(streams)
            self._streams = streams
            try:
                yield
            finally:
                self._streams = self._held_batches

    def add_day(self, days: dict[Aggregator, DeliveredDay]) -> None:
        """Take in the day that has just been delivered, and write a batch once it is full."""
        by_key = {(each.pool, each.strategy): each for each in days}
        for key, cars in self._cars_kept.items():
            aggregator = by_key[key]
            record = days[aggregator], _copy_day(aggregator, days[aggregator], cars, self._copied)
            self._held.setdefault(aggregator, []).append(record)
        self._days_held += 1
        now = next(iter(days)).fleet.now
        if self._days_held == self._batch_days or now == self._grid.steps:
            self._flush(now)

    def _flush(self, stop: int) -> None:
        times = self._grid.microseconds(np.arange(self._first_step, stop))
        batch: list[tuple[str, Callable[[], Columns]]] = []
        for aggregator, records in self._held.items():
            days, car_days = [day for day, _ in records], [cars for _, cars in records]
            batch.append(("delivery", partial(_delivery, aggregator, times, days)))
            batch.append(("trades", partial(self._trades, aggregator, days)))
            if any(day.plans for day in days):
                batch.append(("plans", partial(self._plans, aggregator, days)))
            if sold := [day.reserves for day in days if day.reserves]:
                batch.append(("reserves", partial(self._reserve_sales, aggregator, sold)))
                batch.append(("reserve_delivery", partial(self._reserve_steps, aggregator, sold)))
            if car_days[0]:
                batch.append(("schedule", partial(_schedule, aggregator, times, car_days)))
        self._streams.write(batch)
        self._held, self._first_step, self._days_held = {}, stop, 0

    def _trades(self, aggregator: Aggregator, days: list[DeliveredDay]) -> Columns:
        trades = [trade for day in days for trade in day.trades]
        rows = trade_rows(trades)
        numbers = np.array([self._markets.index(it.span.market.name) for it in trades], int)
        markets = numbers[rows["trade"]]
        by_trade = (self._prices.origins(it.gate_step, it.span) for it in trades)
        origins = np.concatenate([np.empty(0, int), *by_trade])[rows["product"]]
        return rows | {
            **_keys(aggregator, len(markets)),
            "gate": self._grid.microseconds(rows["gate"]),
            "market": label_column(markets, self._markets),
            "time": self._grid.microseconds(rows["time"]),
            "price_origin": label_column(origins, ORIGINS),
            "limit_eur_mwh": nullable_column(rows["limit_eur_mwh"]),
        }

    def _plans(self, aggregator: Aggregator, days: list[DeliveredDay]) -> Columns:
        plans = [plan for day in days for plan in day.plans]
        steps = [plan.first + np.arange(len(plan.planned_kwh)) for plan in plans]
        gates = np.repeat([plan.gate_step for plan in plans], [len(each) for each in steps])
        return {
            "gate": self._grid.microseconds(gates),
            "time": self._grid.microseconds(np.concatenate(steps)),
            **_keys(aggregator, len(gates)),
            "planned_kwh": np.concatenate([plan.planned_kwh for plan in plans]),
            "position_kwh": np.concatenate([plan.position_kwh for plan in plans]),
        }

    def _reserve_sales(self, aggregator: Aggregator, days: list[ReserveDay]) -> Columns:
        mw = np.hstack([day.sold_mw for day in days])
        steps = days[0].first + np.arange(mw.shape[1])
        blocks = np.array([market.block[steps] for market in self._reserves])
        prices = np.array([market.price_eur_mw_h[steps] for market in self._reserves])
        gates = np.hstack([np.tile(day.gate_step, (day.sold_mw.shape[1], 1)).T for day in days])
        lengths = np.array([np.bincount(row - steps[0], minlength=len(row)) for row in blocks])
        at = np.nonzero((mw > 0) & (blocks == steps))
        return {
            "gate": self._grid.microseconds(gates[at]),
            **self._reserve_keys(aggregator, at[0], steps[at[1]]),
            "minutes": lengths[at] * STEP_MINUTES,
            "mw": mw[at],
            "price_eur_mw_h": prices[at],
        }

    def _reserve_steps(self, aggregator: Aggregator, days: list[ReserveDay]) -> Columns:
        names = {"mw": "sold_mw"} | {it: it for it in ("backed_mw", "up_kwh", "down_kwh")}
        tables = {name: np.hstack([getattr(day, it) for day in days]) for name, it in names.items()}
        markets, columns = at = np.nonzero(tables["mw"])
        return {
            **self._reserve_keys(aggregator, markets, days[0].first + columns),
            **{name: table[at] for name, table in tables.items()},
        }

    def _reserve_keys(self, aggregator: Aggregator, markets: Ints, steps: Ints) -> Columns:
        return {
            "market": label_column(markets, [market.rule.name for market in self._reserves]),
            "time": self._grid.microseconds(steps),
            **_keys(aggregator, len(steps)),
        }


def _copy_day(aggregator: Aggregator, day: DeliveredDay, cars: int, columns: list[str]) -> _CarDay:
    """Copy today's schedule of the first `cars` cars, before the fleet moves on."""
    if not cars:
        return {}
    tables, steps = aggregator.fleet.tables, aggregator.fleet.now - aggregator.fleet.origin
    charger, today = tables.charger[:cars, : steps + 1], np.s_[:cars, :steps]
    stays = (charger > 0) | (charger == FORGOTTEN_PLUG)
    energies = {"grid_kwh": tables.plan_kwh, **tables._asdict()}
    if "standby_kwh" in columns:
        energies["standby_kwh"] = tables.standby_kwh[today] + tables.self_discharge_kwh[today]
    if "activated_kwh" in columns:
        energies["activated_kwh"] = (
            day.reserves.activated_kwh if day.reserves else np.zeros((cars, steps))
        )
    return {
        "charger": tables.charger[today].copy(),
        "leaves": stays[:, :-1] & ~stays[:, 1:],
        **{name: energies[name][today].copy() for name in columns},
    }


def _keys(aggregator: Aggregator, rows: int) -> Columns:
    same = np.zeros(rows, np.int32)
    return {
        "pool": label_column(same, [aggregator.pool]),
        "strategy": label_column(same, [aggregator.strategy]),
    }


def _delivery(aggregator: Aggregator, times: Ints, days: list[DeliveredDay]) -> Columns:
    readings = np.hstack([day.metered.by_step for day in days])
    return {
        "time": times,
        **_keys(aggregator, len(times)),
        **dict(zip(READINGS, readings, strict=True)),
        "stored_kwh": np.concatenate([day.metered.stored_kwh for day in days]),
        "imbalance_kwh": np.concatenate([day.imbalance_kwh for day in days]),
    }


def _schedule(aggregator: Aggregator, times: Ints, days: list[_CarDay]) -> Columns:
    cars = len(days[0]["charger"])
    rows = np.repeat(np.arange(cars, dtype=np.int32), len(times))
    columns: dict[str, Any] = {
        name: np.hstack([day[name] for day in days]).ravel() for name in days[0]
    }
    charger = columns.pop("charger")
    return {
        "time": np.tile(times, cars),
        **_keys(aggregator, len(rows)),
        "vehicle": label_column(rows, aggregator.fleet.pool.vehicle_names[:cars]),
        "plugged": charger > 0,
        "charger": label_column(charger.clip(0), ["", *CHARGING_PLACES]),
        "surprise": label_column(-charger.clip(None, 0), SURPRISE_NAMES),
        **columns,
    }
