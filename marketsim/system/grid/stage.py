"""The second stage of a system run: open the network, place the market on it, and redispatch."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from marketsim.inputs.files import InputFiles
from marketsim.keys.redispatch import RedispatchKeys
from marketsim.schemas.grid import GRID_SCHEMAS, STORAGE, VOLUMES, excess_mw
from marketsim.system.grid.load_flow import require_pypsa
from marketsim.system.grid.network import Network, network_files, read_network
from marketsim.system.grid.placing import Placed
from marketsim.system.grid.slices import Outcome, redispatch_slice
from marketsim.system.grid.units import Units
from marketsim.system.parts import CARS, SURPLUS, UNSERVED, Cleared, Periods
from marketsim.system.threads import side_by_side
from price_data.arrays import Bools
from price_data.errors import InputError
from price_data.stamps import DateOrder
from price_data.timegrid import EXCHANGE_CLOCK

_KEY = ("system", "redispatch", "network")
_NOBODY = (
    "No car takes part in redispatch: only managed cars that the market itself dispatches can."
)
_NOTED_MW = 1e-4
_OVERLOADS = {"market_overload_mwh": "market_mw", "overload_mwh": "final_mw"}


def open_network(keys: RedispatchKeys, date_order: DateOrder | None, files: InputFiles) -> Network:
    where = files.source.place(_KEY if keys.network else _KEY[:-1])
    if not keys.network:
        raise InputError(f"{where}: redispatch needs a network, a folder in PyPSA's CSV layout.")
    folder = files.find(_KEY, keys.network, members=network_files)
    require_pypsa(str(where))
    return read_network(folder, keys.timezone, date_order)


def redispatch(
    placed: Placed,
    markets: Mapping[str, Cleared],
    workers: int = 1,
    tell: Callable[[float], None] = lambda share: None,
) -> tuple[dict[str, pl.DataFrame], list[str]]:
    """The tables, and notes. `markets` go by strategy, and `tell` gets the share that is done."""
    keys, units = placed.keys, {name: Units(placed, it) for name, it in markets.items()}
    periods = next(iter(markets.values())).system.periods
    jobs = []
    for strategy, its in units.items():
        role = its.stores.labels["role"]
        is_car, is_storage = (role == CARS).to_numpy(), (role == STORAGE).to_numpy()
        for cars in [True] * bool(keys.cars_take_part and is_car.any()) + [False]:
            takes_part = is_car & cars | is_storage & keys.storage_takes_part
            jobs += [(strategy, cars, it, takes_part) for it in _slices(periods, keys, takes_part)]

    outcomes: dict[str, dict[bool, list[Outcome]]] = {strategy: {} for strategy in markets}
    jobs.sort(key=lambda job: not job[1])  # The slowest start first.
    found = side_by_side(lambda job: redispatch_slice(units[job[0]], *job[2:]), jobs, workers)
    for done, ((strategy, cars, *_), outcome) in enumerate(zip(jobs, found, strict=True)):
        outcomes[strategy].setdefault(cars, []).append(outcome)
        tell((done + 1) / len(jobs))

    parts: dict[str, list[pl.DataFrame]] = {name: [] for name in GRID_SCHEMAS}
    notes: list[str] = []
    for strategy, cases in outcomes.items():
        own = {"placements": _placements(units[strategy])}
        own["congestion"] = pl.DataFrame(
            [_totals(cars, cases[cars], periods) for cars in sorted(cases)]
        )
        for name in ("flows", "redispatch", "injections"):
            own[name] = pl.concat(getattr(it, name) for it in cases[max(cases)])
        for name, frame in own.items():
            parts[name].append(frame.with_columns(strategy=pl.lit(strategy)))
        notes += _notes(f"Under {strategy} charging, " if len(markets) > 1 else "", own, periods)
    if any(its.sums_cars and True in outcomes[strategy] for strategy, its in units.items()):
        notes.append(
            "In redispatch, a pool's cars are one battery at each bus. That overstates a little "
            "what they can do, since one car's charger may then fill another's battery."
        )
    if keys.cars_take_part and not any(True in cases for cases in outcomes.values()):
        notes += [_NOBODY] * any(it.system.loads for it in markets.values())
    parts["buses"], parts["lines"] = ([it] for it in _network_tables(placed, markets))
    tables = {name: pl.concat(frames) for name, frames in parts.items()}
    return {
        name: tables[name].select(pl.col(column).cast(kind) for column, kind in schema.items())
        for name, schema in GRID_SCHEMAS.items()
    }, notes


def _slices(periods: Periods, keys: RedispatchKeys, takes_part: Bools) -> Iterator[slice]:
    """Without a store, nothing ties one period to the next."""
    length = max(keys.slice_hours * 60 // periods.minutes, 1) if takes_part.any() else 1
    for first in range(0, periods.count, length):
        yield slice(first, min(first + length, periods.count))


def _totals(cars: bool, outcomes: list[Outcome], periods: Periods) -> dict[str, Any]:
    moves, flows = (
        pl.concat(getattr(it, name) for it in outcomes) for name in ("redispatch", "flows")
    )
    role, cost = pl.col("role"), pl.col("cost_eur")
    is_lost = role.is_in([UNSERVED, SURPLUS])
    sums = moves.select(
        *(
            (pl.col(column).filter(role == whose).sum() * periods.hours).alias(name)
            for name, (whose, column) in VOLUMES.items()
        ),
        cost_eur=cost.filter(~is_lost).sum(),
        unserved_eur=cost.filter(is_lost).sum(),
        co2_t=pl.sum("co2_t"),
    )
    overloads = flows.select(
        (excess_mw(flow).sum() * periods.hours).round(6).alias(name)
        for name, flow in _OVERLOADS.items()
    )
    gap = sum(it.gap_eur for it in outcomes)
    return {"cars_take_part": cars, "gap_eur": gap, **sums.hstack(overloads).row(0, named=True)}


def _notes(opening: str, tables: dict[str, pl.DataFrame], periods: Periods) -> Iterator[str]:
    moves = tables["redispatch"].with_columns(mw=pl.col("up_mw") + pl.col("down_mw"))
    flows = tables["flows"].with_columns(mw=excess_mw("final_mw"))
    cases = [
        (moves.filter(role=UNSERVED), "bus", "the grid leaves {} of load unserved", "redispatch"),
        (
            moves.filter(role=SURPLUS),
            "bus",
            "the grid cannot take {} of fixed feed-in",
            "redispatch",
        ),
        (flows, "line", "lines stay overloaded by {}", "flows"),
    ]
    for rows, column, words, table in cases:
        if (rows := rows.filter(pl.col("mw") > _NOTED_MW)).height:
            worst = rows.sort("mw", descending=True, maintain_order=True).row(0, named=True)
            mwh = float(rows["mw"].sum()) * periods.hours
            text = opening + words.format(f"{mwh:,.1f} MWh")
            when = worst["time"].astimezone(EXCHANGE_CLOCK)
            yield (
                f"{text[0].upper()}{text[1:]}. The most is {worst['mw']:,.1f} MW at {column} "
                f"{worst[column]}, at {when:%Y-%m-%d %H:%M %Z}. "
                f"{table}.parquet has every time and place."
            )


def _placements(units: Units) -> pl.DataFrame:
    buses, frames = pl.Series("bus", units.placed.network.buses), []
    for parts in (units.stores, units.plants, units.fixed_cars):
        efficiencies = {
            name: units.mean(name) if parts is units.stores else np.ones(len(parts.bus))
            for name in ("charge_efficiency", "discharge_efficiency")
        }
        numbers = pl.DataFrame({"share": parts.share, **efficiencies})
        frames.append(parts.labels.with_columns(buses.gather(parts.bus)).hstack(numbers))
    return pl.concat(frames).unique(
        ["zone", "unit", "kind", "bus"], keep="first", maintain_order=True
    )


def _network_tables(placed: Placed, markets: Mapping[str, Cleared]) -> list[pl.DataFrame]:
    network, zones = placed.network, next(iter(markets.values())).system.zones
    grid, names = network.grid, pl.Series(network.buses)
    buses = {
        "bus": names,
        "zone": pl.Series([*zones, ""]).gather(placed.bus_zone),
        "island": grid.island,
        "x": network.x,
        "y": network.y,
    }
    both, none = (grid.lines, grid.links), np.zeros(len(grid.links))
    lines = {
        "line": grid.lines.names + grid.links.names,
        "kind": grid.lines.kinds + grid.links.kinds,
        "bus0": names.gather(np.concatenate([it.bus0 for it in both])),
        "bus1": names.gather(np.concatenate([it.bus1 for it in both])),
        "rating_mw": np.concatenate([it.rating_mw for it in both]),
        "reactance": np.concatenate([grid.reactance, none]),
        "shift": np.concatenate([grid.shift, none]),
    }
    return [pl.DataFrame(buses), pl.DataFrame(lines)]
