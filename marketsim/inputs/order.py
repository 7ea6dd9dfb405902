"""Prepare an order for real cars: its gate, its forecast, and a pool made of the cars' state.

The inputs are those of a short run that begins on the day of the order, at forecast prices.
"""

import os
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from agents.portfolio.pool import Cars, Pool
from agents.portfolio.trips import PLACES, Itineraries
from marketsim.inputs.files import InputFiles, SharedInputs
from marketsim.inputs.order_files import Event, StateFile, read_position, read_state
from marketsim.inputs.preparation import Inputs, prepare_trading
from marketsim.inputs.prices import PriceReader, read_forecast
from marketsim.scenario.kinds import FIRST_DAY, LAST_DAY
from marketsim.scenario.objects import GivenFrame, GivenObjects, wrap_frames
from marketsim.scenario.reader import ScenarioSource
from marketsim.scenario.scenario import Scenario
from price_data.arrays import Floats
from price_data.calendar.gates import GATE_MINUTES, Calendar, Gate
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid, time_label
from price_data.calendar.zones import clock_or_exchange
from price_data.errors import InputError, listed, suggest
from price_data.files.reading import MemoryFile
from price_data.forecasts.forecast import PerfectForecast
from price_data.prices.run_prices import Prices
from price_data.tables.columns import Hints
from price_data.time_units import STEP, STEP_HOURS

TableLike: TypeAlias = str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame
_CAPS = ("max_cycles_per_year", "max_hours_per_day", "max_export_kwh_per_year")
_OF_A_STUDY = ("forecast", "imbalance", "reference", "output", "reserves")
"""The tables of a scenario that go back to their defaults, since they play no part in an order."""


class OrderFiles(NamedTuple):
    state: Path
    forecast: Path
    position: Path | None

    @classmethod
    def of(cls, state: TableLike, forecast: TableLike, position: TableLike | None) -> Self:
        """Return the paths of these tables. A frame becomes a Parquet file in memory."""
        held = None if position is None else _path_of("position", position)
        return cls(_path_of("state", state), _path_of("forecast", forecast), held)


class Departure(NamedTuple):
    """The car in row `car` of the pool leaves as the step `step` begins."""

    car: int
    step: int
    time: datetime


@dataclass(frozen=True)
class OrderInputs:
    """All that one order needs. Steps count from midnight of the day on which it is made.

    Attributes:
        now, stop: The first step that has not begun, and the step at which the plan ends.
        departure_soc: What each driver wants on leaving, or NaN for what the scenario says.
        held_kwh: The pool's position in each step up to the last horizon.
    """

    inputs: Inputs
    gate: Gate
    now: int
    stop: int
    departure_soc: Floats
    departures: list[Departure]
    held_kwh: Floats
    notes: tuple[str, ...]


def prepare_order(
    scenario: Scenario, source: ScenarioSource, paths: OrderFiles, at: datetime | str
) -> OrderInputs:
    """Read and check all inputs of an order that is made at this time, or raise `InputError`."""
    files = InputFiles(source)
    notes = _check_scenario(scenario, files)
    forecast = read_forecast(scenario, paths.forecast)
    clock = clock_or_exchange(forecast.zones[0])
    moment = _moment_of(at, clock)
    hints = Hints("prices.", clock.key, scenario.prices.date_order)
    state = read_state(paths.state, hints)
    position = paths.position and read_position(paths.position, hints)

    short = _short_run(scenario, moment, len(state.names))
    calendar, prices = PriceReader(short, files).forecast(forecast)
    if (minutes := _gate_minutes(calendar, moment)) != calendar.gate_minutes:
        trading = short.trading.model_copy(update={"gate_minutes": minutes})
        short = short.model_copy(update={"trading": trading})
        calendar, prices = PriceReader(short, files).forecast(forecast)
    grid = calendar.grid
    now = _step_from(grid, moment)
    gate = next((it for it in calendar.gates() if it.step >= now and it.spans), None)
    if gate is None or gate.day == grid.days - 1:
        files.refuse(("trading", "markets"), f"no market trades within a day of {grid.label(now)}.")
    stop = _forecast_stop(calendar, prices, gate, forecast.name)

    inputs = prepare_trading(short, files, SharedInputs(), calendar, prices)
    trips, departures = _itineraries(state, moment, calendar, scenario.pools[0].charge_at)
    pool = _real_pool(inputs.pools[0], scenario, state, trips)
    held_kwh = np.zeros(calendar.horizon_stop)
    if position:
        held_kwh = position.kwh_by_step(grid, len(held_kwh))
        held_kwh[:now] = 0.0
        notes += position.notes
        if not held_kwh.any():
            notes.append(f"{paths.position}: it holds nothing for the time from {grid.label(now)}.")
    if prices.synthetic or prices.modelled:
        notes.insert(0, "The forecast is synthetic or modelled, so this is no order to place.")
    if pool.scale != 1:
        notes.append(
            f"Each car stands for {pool.scale:,.6g} real ones, since the pool has represents. "
            "Orders and position are for all of them, and the schedule is for one."
        )
    return OrderInputs(
        inputs=replace(inputs, pools=(pool,)),
        gate=gate,
        now=now,
        stop=stop,
        departure_soc=state.departure_soc,
        departures=departures,
        held_kwh=held_kwh,
        notes=tuple(dict.fromkeys([*notes, *state.notes, *inputs.notes])),
    )


def _path_of(name: str, table: TableLike) -> Path:
    if isinstance(table, str | os.PathLike):
        return Path(table)
    if not isinstance(frame := wrap_frames(table), GivenFrame):
        raise InputError(f"{name} must be a path or a data frame, not {type(table).__name__}.")
    return MemoryFile.of(GivenObjects().take_frame((name,), frame), frame.parquet)


def _check_scenario(scenario: Scenario, files: InputFiles) -> list[str]:
    """Refuse what an order cannot serve, and return notes on what it leaves out."""
    if scenario.system:
        files.refuse(("system",), "an order takes its prices from a forecast. Take out [system].")
    if not scenario.pools:
        cause = "an order is for the cars of a [[pools]] table, and cannot plan a home or site."
        remedy = "Describe the cars as a pool, which may have a connection_kw."
        files.refuse(scenario.fleet_key(0), f"{cause} {remedy}")
    if scenario.reserves and scenario.reserves.markets != []:
        files.refuse(
            ("reserves",),
            "an order trades energy alone, and would keep no room for reserve that you have sold. "
            "To order without reserves, add --set reserves=unset.",
        )
    pool = scenario.pools[0]
    for cap in (cap for cap in _CAPS if getattr(pool, cap) is not None):
        files.refuse(
            ("pools", 0, cap),
            f"{cap} is a budget for a whole run, and an order cannot know how much of it is left. "
            f"Add --set pools.{cap}=unset, and spare the batteries with wear_eur_mwh.",
        )
    if others := [keys.name for keys in scenario.fleets[1:]]:
        return [f'The order is for pool "{pool.name}" alone, and not for {listed(others)}.']
    return []


def _moment_of(at: datetime | str, clock: ZoneInfo) -> datetime:
    """Return the time of an order in UTC. Without an offset, it is on the zone's clock."""
    remedy = 'Write it like "2025-11-04 11:30", or with an offset like 2025-11-04T11:30+01:00.'
    try:
        if ":" not in str(at):
            raise ValueError
        moment = at if isinstance(at, datetime) else datetime.fromisoformat(str(at).strip())
    except ValueError:
        raise InputError(f'--at "{at}" is not a date with a time. {remedy}') from None
    if not FIRST_DAY < moment.date() < LAST_DAY:
        raise InputError(f'--at "{at}" must lie between {FIRST_DAY} and {LAST_DAY}.')
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=clock)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(f'--at "{at}" is in the hour in which clocks change. {remedy}')
    return moment.astimezone(UTC)


def _short_run(scenario: Scenario, moment: datetime, cars: int) -> Scenario:
    """Return the scenario for today and the two days that the next gate can trade.

    Its only pool has parked cars, whose trips and charge the state then replaces.
    """
    keys, trading = scenario.pools[0], scenario.trading
    pool = keys.model_copy(
        update={
            "mobility": "parked",
            "drivers": None,
            "size": None if keys.vehicle.file else cars,
            "strategies": keys.strategies[-1:],
            "charge_at": ["home"],
            "charge_at_stops_over_hours": None,
            "plug_in_probability": 1.0,
            "final_soc": None,
        }
    )
    has_limits = trading.limit_prices or "limit_prices" not in trading.model_fields_set
    rules = {"limit_prices": has_limits, "horizon_days": max(trading.horizon_days, 2)}
    unused = {"trades_file": None, "model_intraday": False, "skip_missing_auctions": False}
    today = moment.astimezone(EXCHANGE_CLOCK).date()
    changes: dict[str, Any] = {
        **{name: Scenario.model_fields[name].default for name in _OF_A_STUDY},
        "start": today,
        "end": today + timedelta(2),
        "prices": scenario.prices.model_copy(update=unused),
        "trading": trading.model_copy(update=rules),
        "co2": scenario.co2 if scenario.co2 and scenario.co2.price_eur_t else None,
        "pools": [pool],
        "homes": [],
        "sites": [],
    }
    return scenario.model_copy(update=changes)


def _gate_minutes(calendar: Calendar, moment: datetime) -> int:
    """Return the time between gates: that of the calendar, unless an open auction would be missed.

    An auction trades at the last gate before it closes, which may have passed by now.
    """
    local = calendar.grid.moment(_step_from(calendar.grid, moment))
    hour = local.hour + local.minute / 60
    closes = [market.hour % 24 for market in calendar.markets if market.auction]
    for minutes in sorted((it for it in GATE_MINUTES if it <= calendar.gate_minutes), reverse=True):
        if not any(close - close % (minutes / 60) < hour <= close for close in closes):
            break
    return minutes


def _forecast_stop(calendar: Calendar, prices: Prices, gate: Gate, name: str) -> int:
    """Return the step at which a gate's prices end, and refuse an end before its last product."""
    forecast, grid = PerfectForecast(calendar, prices), calendar.grid
    firm = [span for span in gate.spans if span.firm]
    for span in gate.spans:
        if (is_missing := np.isnan(forecast.prices(gate, span))).any():
            stop = span.first + int(is_missing.argmax())
            if stop >= firm[-1].stop:
                return stop
            markets = " and ".join(dict.fromkeys(it.market.name for it in firm))
            remedy = "Add the prices, or check --at and trading.markets."
            raise InputError(
                f"{name}: there is no {span.series} price for {grid.label(stop)}. The next gate, "
                f"at {grid.label(gate.step)}, trades {markets}, and needs a forecast from "
                f"{grid.label(gate.spans[0].first)} to {grid.label(firm[-1].stop)}. {remedy}"
            )
    return gate.spans[-1].stop


def _real_pool(pool: Pool, scenario: Scenario, state: StateFile, trips: Itineraries) -> Pool:
    """Return the pool with the cars of the state. A vehicle file must list each of them."""
    keys, rows = scenario.pools[0], list(range(len(state.names)))
    if keys.vehicle.file:
        listed_rows = {name: row for row, name in enumerate(pool.vehicle_names)}
        for name, row in zip(state.names, state.first_rows, strict=True):
            if name not in listed_rows:
                near = suggest(name, listed_rows)
                remedy = near if near.endswith("?") else "Add it there, under the heading vehicle."
                state.table.fail(row, f'vehicle "{name}" is not in {keys.vehicle.file}. {remedy}')
        rows = [listed_rows[name] for name in state.names]
    scale = keys.represents / len(rows) if keys.represents else 1.0
    return replace(
        pool,
        cars=Cars(*(column[rows] for column in pool.cars)),
        soc_limits=replace(pool.soc_limits, initial_soc=state.soc),
        vehicle_names=state.names,
        weights=np.full(len(rows), scale),
        scale=scale,
        limit_kwh=(keys.connection_kw or np.inf) * scale * STEP_HOURS,
        itineraries=trips,
        places=np.where(trips.charger, trips.charger - 1, PLACES.index("driving")),
        surprises=None,
    )


def _itineraries(
    state: StateFile, moment: datetime, calendar: Calendar, charge_at: list[Any]
) -> tuple[Itineraries, list[Departure]]:
    """Return the cars' stays in whole quarter hours, and their departures from now on.

    Before now no car is plugged in or drives, so each keeps its charge until then.
    """
    grid, stop = calendar.grid, calendar.horizon_stop + calendar.longest_view_steps
    now, departures = _step_from(grid, moment), []
    place = 1 + min(map(PLACES.index, charge_at), default=0)
    charger = np.zeros((len(state.names), stop), np.int8)
    charger[:, now:] = place
    driving_kwh = np.zeros(charger.shape)
    for car, events in enumerate(state.events):
        for leaves, arrives, kwh in _trips_ahead(state, events, moment):
            first = max((leaves.time - grid.origin) // STEP, now) if leaves else now
            if leaves and first < calendar.horizon_stop:
                departures.append(Departure(car, first, leaves.time))
            back = max(_step_from(grid, arrives.time), first + 1) if arrives else stop
            if (steps := min(back, stop) - first) > 0:
                charger[car, first:back] = 0
                # Only a trip's sum matters, and the schedule shows it evenly spread.
                driving_kwh[car, first:back] += kwh / steps if arrives else 0.0
                driving_kwh[car, first] += 0.0 if arrives else kwh
    begins = np.ones(charger.shape, bool)
    begins[:, 1:] = (np.diff(charger) != 0) | (np.diff(driving_kwh) != 0)
    offsets = np.append(0, begins.sum(axis=1).cumsum())
    first_step = begins.nonzero()[1].astype(np.int32)
    return Itineraries(offsets, first_step, charger[begins], driving_kwh[begins], stop), departures


def _trips_ahead(
    state: StateFile, events: list[Event], moment: datetime
) -> list[tuple[Event | None, Event | None, float]]:
    """Return a car's departure, arrival and kWh for each trip that has not ended.

    The departure is None if the car is away already, and the arrival if it is unknown. A row's
    `trip_kwh` is for the trip that ends with its arrival, or else for the one after its departure.
    """
    ahead = [it for it in events if it.time > moment or (it.time == moment and not it.arrives)]
    if not ahead and (left := [it for it in events if not it.arrives]):
        state.table.fail(
            left[-1].row,
            f"the departure at {time_label(left[-1].time)} lies before --at, which is "
            f"{time_label(moment)}. Give the next departure, and if the car is away, its arrival.",
        )
    arrival_rows, trips = {it.row for it in ahead if it.arrives}, []
    for leaves, arrives in pairwise([None, *ahead, None]):
        if (arrives and not arrives.arrives) or (leaves and leaves.arrives) or not ahead:
            continue
        rows = [arrives.row] if arrives else []
        if leaves and leaves.row not in arrival_rows:
            rows.append(leaves.row)
        if np.count_nonzero(state.trip_kwh[rows]) > 1:
            cause = f"trip_kwh is for the same trip as that in {state.table.place(rows[1])}."
            state.table.fail(rows[0], f"{cause} Leave one of them empty.")
        trips.append((leaves, arrives, float(state.trip_kwh[rows].sum())))
    return trips


def _step_from(grid: TimeGrid, moment: datetime) -> int:
    """Return the first step that begins at or after a time."""
    return -((grid.origin - moment) // STEP)
