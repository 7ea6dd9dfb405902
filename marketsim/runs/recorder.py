"""Gather delivered days, and stream them into the per-step tables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from agents.aggregator import Aggregator, DeliveredDay
from agents.portfolio.delivery import READINGS
from agents.portfolio.positions import countertrade_kwh
from agents.portfolio.trips import FORGOTTEN_PLUG, SURPRISE_NAMES
from marketsim.inputs.preparation import Inputs
from marketsim.runs.schemas import SCHEMAS, Schema, extra_columns
from price_data.arrays import Bools, Floats, Ints
from price_data.files.parquet_stream import Columns, ParquetStreams, label_column
from price_data.prices.price_set import ORIGINS
from price_data.tariffs.tariff import CHARGING_PLACES
from price_data.time_units import STEPS_PER_DAY

_BATCH_SCHEDULE_ROWS = 500_000
_BATCH_DAYS = 31

_CarDay = dict[str, Floats | Bools | Ints]
"""Schedule columns, with a row per car and a column per step."""


def streamed_schemas(inputs: Inputs) -> dict[str, Schema]:
    """Return the columns of the three long tables, with those that this run's options add."""
    extras = extra_columns(inputs.scenario)
    if any(pool.tariff.by_place for pool in inputs.pools):
        extras["schedule"]["charger"] = pl.String
    return {it: SCHEMAS[it] | extras.get(it, {}) for it in ("schedule", "delivery", "trades")}


class Recorder:
    """Writes `schedule`, `delivery` and `trades` in batches of days, while the run goes on.

    So memory hardly grows with the length of a run.
    """

    def __init__(self, inputs: Inputs, streams: ParquetStreams, schedule: Schema) -> None:
        self._copied = [name for name in schedule if name.endswith("_kwh")]
        self._grid, self._streams = inputs.calendar.grid, streams
        self._markets = list(inputs.calendar.names)
        self._origins = np.zeros((len(self._markets), inputs.calendar.horizon_stop), int)
        for market in inputs.calendar.markets:
            steps = inputs.calendar.steps_of(market)
            origin = inputs.prices.series[market.series].origin
            self._origins[self._markets.index(market.name), steps] = origin[steps]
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

    def add_day(self, days: dict[Aggregator, DeliveredDay]) -> None:
        """Take in the day that has just been delivered, and write a batch once it is full."""
        by_key = {(each.pool.name, each.strategy): each for each in days}
        for key, cars in self._cars_kept.items():
            aggregator = by_key[key]
            record = days[aggregator], _copy_day(aggregator, cars, self._copied)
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
            if car_days[0]:
                batch.append(("schedule", partial(_schedule, aggregator, times, car_days)))
        self._streams.write(batch)
        self._held, self._first_step, self._days_held = {}, stop, 0

    def _trades(self, aggregator: Aggregator, days: list[DeliveredDay]) -> Columns:
        """Return a row for each product with an order that is not zero."""
        trades = [trade for day in days for trade in day.trades]
        orders = [trade.order for trade in trades]
        spans = [order.span for order in orders]
        volume = np.concatenate([np.empty(0), *(order.volume_kwh for order in orders)])
        position = np.concatenate([np.empty(0), *(order.position_kwh for order in orders)])
        price = np.concatenate([np.empty(0), *(trade.price_eur_mwh for trade in trades)])
        market = np.concatenate([np.empty(0), *(trade.market_kwh for trade in trades)])
        counts = np.array([len(order.volume_kwh) for order in orders], int)
        is_traded = volume != 0

        def by_row(values: list[int] | Ints) -> Ints:
            """Repeat each order's value for each of its products that is traded."""
            return np.asarray(np.repeat(np.array(values, int), counts)[is_traded])

        within = np.flatnonzero(is_traded) - by_row(np.cumsum(counts) - counts)
        quarters = by_row([span.market.quarters for span in spans])
        markets = by_row([self._markets.index(span.market.name) for span in spans])
        firsts = by_row([span.first for span in spans]) + within * quarters
        return {
            "gate": self._grid.microseconds(by_row([trade.gate_step for trade in trades])),
            "market": label_column(markets, self._markets),
            "time": self._grid.microseconds(firsts),
            "minutes": by_row([span.market.minutes for span in spans]),
            **_keys(aggregator, len(within)),
            "volume_kwh": volume[is_traded],
            "price_eur_mwh": price[is_traded],
            "countertrade_kwh": countertrade_kwh(volume[is_traded], position[is_traded]),
            "market_volume_kwh": market[is_traded],
            "price_origin": label_column(self._origins[markets, firsts], ORIGINS),
        }


def _copy_day(aggregator: Aggregator, cars: int, columns: list[str]) -> _CarDay:
    """Copy today's schedule of the first `cars` cars, before the fleet moves on."""
    if not cars:
        return {}
    tables, steps = aggregator.fleet.tables, aggregator.fleet.now - aggregator.fleet.origin
    charger, today = tables.charger[:cars, : steps + 1], np.s_[:cars, :steps]
    stays = (charger > 0) | (charger == FORGOTTEN_PLUG)
    energies = {"grid_kwh": tables.plan_kwh, **tables._asdict()}
    return {
        "charger": tables.charger[today].copy(),
        "leaves": stays[:, :-1] & ~stays[:, 1:],
        **{name: energies[name][today].copy() for name in columns},
    }


def _keys(aggregator: Aggregator, rows: int) -> Columns:
    same = np.zeros(rows, np.int32)
    return {
        "pool": label_column(same, [aggregator.pool.name]),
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
        "vehicle": label_column(rows, aggregator.pool.vehicle_names[:cars]),
        "plugged": charger > 0,
        "charger": label_column(charger.clip(0), ["", *CHARGING_PLACES]),
        "surprise": label_column(-charger.clip(None, 0), SURPRISE_NAMES),
        **columns,
    }
