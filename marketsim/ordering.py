"""Make the next orders for real cars, by stepping the model through one gate.

The cars first deliver the position that is held, up to the first product that is still open. From
there the aggregator plans as in any run, and its orders are cleared at the forecast.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

from agents.planning.limits import (
    FLAT_OUT,
    KEEP_FLOORS,
    Availability,
    enforce_limits,
    lowest_stocks,
)
from agents.portfolio.delivery import FleetTables, follow_plan
from agents.portfolio.fleet import Handover
from agents.portfolio.held import follow_position, shares_of_position
from agents.portfolio.pool import Strategy
from agents.portfolio.trips import Timetable
from marketsim.inputs.order import OrderFiles, OrderInputs
from price_data.arrays import Floats, Records
from price_data.calendar.time_grid import time_label
from price_data.calendar.zones import clock_or_exchange
from price_data.errors import InputError, counted, listed
from price_data.files.writing import check_output, table_writer, write_all, writer_of

_FILES = ("orders.csv", "schedule.csv", "notes.txt")
_NOTICED_KWH = 1e-3
_MW_DECIMALS = 9


@dataclass(frozen=True)
class Orders:
    """The orders of one gate, and the plan behind them. Times in the frames are in UTC.

    Attributes:
        gate: The time of the gate, on the bidding zone's clock.
        orders: `market`, `time`, `minutes`, `mw` and `limit_eur_mwh`. Buying is positive. A product
            can have one row with a limit and one without, which is to be filled at any price.
        schedule: What each car does in each quarter hour if all orders are filled: `vehicle`,
            `time`, `plugged`, `grid_kwh`, and `soc` at its end.
        shortfalls: Each departure at which a driver's wish cannot be met: `vehicle`, `departure`,
            `departure_soc`, `soc` and `shortfall_kwh`.
        notes: What was assumed, and what needs attention.
    """

    gate: datetime
    orders: pl.DataFrame
    schedule: pl.DataFrame
    shortfalls: pl.DataFrame
    notes: tuple[str, ...]


def check_folder(out: Path, files: OrderFiles) -> None:
    """Refuse an output folder that is a file, or whose files would replace an input."""
    if out.is_file():
        raise InputError(f"{out}: this is a file. Give a folder.")
    for name in _FILES:
        check_output(out / name, filter(None, files), (".csv", ".txt"))


def write_orders(orders: Orders, out: Path) -> None:
    """Write the three files of an order. If any cannot be written, none is replaced."""
    notes = writer_of("".join(f"{note}\n" for note in orders.notes))
    writers = table_writer(orders.orders), table_writer(orders.schedule), notes
    write_all({out / name: write for name, write in zip(_FILES, writers, strict=True)})


def make_orders(given: OrderInputs, workers: int) -> Orders:
    """Step the model through the gate of an order, and return what it has ordered and planned."""
    # Bad input has been refused by now, without the wait for Mesa.
    from marketsim.model import step_one_gate

    inputs, gate, (pool,) = given.inputs, given.gate, given.inputs.pools
    grid, end = inputs.calendar.grid, inputs.calendar.horizon_stop
    timetable = Timetable(pool.itineraries, None, pool.itineraries.stop)
    timetable.roll_to(0)
    tables = timetable.real, timetable.real, timetable.driving_kwh, timetable.beyond_kwh
    trips = Availability(_cars(given), *tables, pool.weights, pool.limit_kwh)
    is_managed = inputs.scenario.pools[0].strategies[-1] != Strategy.UNMANAGED
    mode = KEEP_FLOORS if is_managed else FLAT_OUT

    midnight, first = grid.step_at(gate.day), gate.spans[0].first
    closed = range(given.now, first)
    plan_kwh = follow_position(trips, mode, pool.initial_kwh, given.held_kwh, closed)
    position_kwh = np.zeros(plan_kwh.shape)
    position_kwh[:, :end] = shares_of_position(given.held_kwh, plan_kwh[:, :end], pool.weights)
    state = Handover(
        cars=trips.cars,
        first=midnight,
        stock_kwh=_delivered(trips, plan_kwh, pool.initial_kwh, midnight)[0],
        plan_kwh=plan_kwh[:, midnight:],
        position_kwh=position_kwh[:, midnight:],
        last_kwh=lowest_stocks(trips, given.stop - 1, given.stop)[:, 0].copy(),
    )
    aggregator = step_one_gate(inputs, gate, state, workers)

    planned = aggregator.fleet.tables.plan_kwh[:, first - midnight : given.stop - midnight]
    plan_kwh[:, first:] = 0.0
    plan_kwh[:, first : given.stop] = planned
    # Past the last product only the floors are binding, and they show whether later wishes are met.
    traded_to = max(span.stop for span in gate.spans if span.firm)
    stock_kwh = _delivered(trips, plan_kwh, pool.initial_kwh, traded_to)[0]
    enforce_limits(trips, mode, plan_kwh, stock_kwh, traded_to, end)
    delivered = _delivered(trips, plan_kwh, pool.initial_kwh, end)[1]

    shortfalls = _shortfalls(given, delivered)
    notes = [
        *_shortfall_notes(shortfalls),
        *_delivery_notes(given, delivered),
        *given.notes,
    ]
    return Orders(
        gate=grid.moment(gate.step).astimezone(clock_or_exchange(inputs.prices.zone)),
        orders=_order_rows(aggregator.orders_of_today()),
        schedule=_schedule(given, delivered),
        shortfalls=shortfalls,
        notes=tuple(notes),
    )


def _cars(given: OrderInputs) -> Records:
    """Return the cars as the planner sees them, each with its own driver's wish."""
    scenario, (pool,) = given.inputs.scenario, given.inputs.pools
    name = scenario.pools[0].strategies[-1]
    discharging = [
        Strategy.BIDIRECTIONAL,
        *(it.name for it in scenario.strategies if it.discharges),
    ]
    cars = pool.planning_cars(name, name in discharging, scenario.trading.min_spread_eur_mwh)
    cars["is_unmanaged"] = name == Strategy.UNMANAGED
    # A car that is fuller than max_soc keeps what it has.
    cars["max_kwh"] = np.maximum(cars["max_kwh"], pool.initial_kwh)
    wanted_kwh = (given.departure_soc * cars["capacity_kwh"]).clip(cars["safety_kwh"])
    cars["departure_kwh"] = np.where(np.isnan(wanted_kwh), cars["departure_kwh"], wanted_kwh)
    cars["departure_kwh"] = np.minimum(cars["departure_kwh"], cars["max_kwh"])
    return cars


def _delivered(
    trips: Availability, plan_kwh: Floats, start_kwh: Floats, stop: int
) -> tuple[Floats, FleetTables]:
    """Follow a plan from step 0 up to `stop`, and return the stocks then and the tables."""
    stock_kwh, unused = start_kwh.copy(), np.zeros((7, *plan_kwh.shape))
    tables = FleetTables(trips.charger, trips.driving_kwh, trips.beyond_kwh, plan_kwh, *unused)
    follow_plan(trips.cars, tables, stock_kwh, 0, stop)
    return stock_kwh, tables


def _order_rows(trades: pl.DataFrame) -> pl.DataFrame:
    """Return a row for the part of each order that has no limit, and one for the part that has."""
    limited, limit = pl.col("limited_kwh"), pl.col("limit_eur_mwh")
    parts = [
        trades.with_columns(kwh=pl.col("ordered_kwh") - limited, limit_eur_mwh=limit * None),
        trades.with_columns(kwh=limited),
    ]
    mw = (pl.col("kwh") * 60 / pl.col("minutes") / 1000).round(_MW_DECIMALS)
    # Exchanges take cents. Rounding outwards keeps each order filled at the forecast price.
    cents = (100 * limit).round(6)
    limit = pl.when(pl.col("kwh") > 0).then(cents.ceil()).otherwise(cents.floor()) / 100
    rows = pl.concat(parts).select("market", "time", "minutes", mw=mw, limit_eur_mwh=limit.round(2))
    return rows.filter(pl.col("mw") != 0).sort("time", maintain_order=True)


def _schedule(given: OrderInputs, delivered: FleetTables) -> pl.DataFrame:
    (pool,), steps = given.inputs.pools, np.arange(given.now, given.stop)
    soc = delivered.stored_kwh[:, steps] / pool.cars.capacity_kwh[:, np.newaxis]
    return pl.DataFrame(
        {
            "vehicle": pl.Series(pool.vehicle_names).gather(np.arange(len(soc)).repeat(len(steps))),
            "time": given.inputs.calendar.grid.times(np.tile(steps, len(soc))),
            "plugged": delivered.charger[:, steps].ravel() > 0,
            "grid_kwh": delivered.plan_kwh[:, steps].ravel().round(6) + 0.0,
            "soc": soc.ravel().round(6),
        }
    )


def _shortfalls(given: OrderInputs, delivered: FleetTables) -> pl.DataFrame:
    (pool,), limits = given.inputs.pools, given.inputs.pools[0].soc_limits
    usual_soc = limits.departure_soc if limits.trip_factor is None else 0.0
    wishes, rows = np.nan_to_num(given.departure_soc, nan=usual_soc), []
    for car, step, time in given.departures:
        capacity_kwh = pool.cars.capacity_kwh[car]
        stock_kwh = delivered.stored_kwh[car, step - 1] if step else pool.initial_kwh[car]
        if (lacking_kwh := wishes[car] * capacity_kwh - stock_kwh) > _NOTICED_KWH:
            figures = wishes[car], stock_kwh / capacity_kwh, lacking_kwh
            rows.append((pool.vehicle_names[car], time, *map(float, figures)))
    numbers = dict.fromkeys(["departure_soc", "soc", "shortfall_kwh"], pl.Float64())
    schema = {"vehicle": pl.String(), "departure": pl.Datetime("us", "UTC"), **numbers}
    return pl.DataFrame(rows, schema, orient="row")


def _shortfall_notes(shortfalls: pl.DataFrame) -> Iterator[str]:
    for name, time, wanted_soc, soc, kwh in shortfalls.iter_rows():
        yield (
            f'The wish of "{name}" cannot be met: it leaves at {time_label(time)} with '
            f"{100 * soc:.1f} % and not {100 * wanted_soc:.1f} %, which is {kwh:.3g} kWh short."
        )


def _delivery_notes(given: OrderInputs, delivered: FleetTables) -> Iterator[str]:
    """Yield notes on the energy that no market covers, and on trips that empty a battery."""
    (pool,), label = given.inputs.pools, given.inputs.calendar.grid.label
    closed = slice(given.now, given.gate.spans[0].first)
    off_kwh = pool.weights @ delivered.plan_kwh[:, closed] - given.held_kwh[closed]
    more_kwh, less_kwh = off_kwh.clip(0).sum(), (-off_kwh).clip(0).sum()
    until = f"Until {label(closed.stop)}, when the first open product begins, the cars"
    if more_kwh > _NOTICED_KWH:
        yield f"{until} take {more_kwh:,.1f} kWh more than the position holds. That is imbalance."
    if less_kwh > _NOTICED_KWH:
        yield f"{until} take {less_kwh:,.1f} kWh less than the position holds. That is imbalance."
    public_kwh = delivered.public_kwh.sum(axis=1)
    if names := [f'"{pool.vehicle_names[car]}"' for car in np.flatnonzero(public_kwh)]:
        yield (
            f"{counted(len(names), 'car')} must charge on the road, {public_kwh.sum():,.1f} kWh "
            f"in all: {listed(names, 20)}."
        )
