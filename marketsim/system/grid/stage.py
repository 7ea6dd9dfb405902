"""The second stage of a system run: open the network, place the market on it, and redispatch.

MERGED: A market does not care which of two plants of one cost runs, but the grid does.
MERGED: Redispatch one stretch of periods, and give its rows of the run's tables.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from marketsim.inputs.files import InputFiles
from marketsim.scenario.system import RedispatchKeys
from marketsim.system.grid.load_flow import require_pypsa
from marketsim.system.grid.network import Network, network_files, read_network
from marketsim.system.grid.placing import Placed
from marketsim.system.grid.relief import DUST_MW, Congestion, Relief, Stores, relieve
from marketsim.system.grid.units import Movers, Units
from marketsim.system.parts import (
    CARS,
    STORAGE,
    SURPLUS,
    UNSERVED,
    VOLUMES,
    Cleared,
    Periods,
    excess_mw,
)
from marketsim.system.threads import side_by_side
from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import EXCHANGE_CLOCK
from price_data.errors import InputError
from price_data.tables.times import DateOrder


def with_shared_ties(cleared: Cleared) -> Cleared:
    """Such plants run at the same share of what they can, whatever their order in the file."""
    plants, alike = cleared.system.plants, defaultdict(list)
    for row, it in enumerate(plants):
        if it.cycling is None:
            co2 = it.co2_t_mwh if cleared.system.co2_cap_t is not None else 0
            alike[it.zone, it.is_renewable, co2, it.eur_mwh.tobytes()].append(row)
    mw, online = cleared.plant_mw.copy(), cleared.online_mw.copy()
    for rows in alike.values():
        if len(rows) > 1:
            most = np.array([plants[row].mw * plants[row].available for row in rows])
            share = mw[rows].sum(axis=0) / np.maximum(most.sum(axis=0), 1e-12)
            mw[rows] = online[rows] = most * share.round(14).clip(0, 1)
    return replace(cleared, plant_mw=mw, online_mw=online)


class SliceResult(NamedTuple):
    flows: pl.DataFrame
    redispatch: pl.DataFrame
    injections: pl.DataFrame
    gap_eur: float


def redispatch_slice(units: Units, periods: slice, takes_part: Bools) -> SliceResult:
    """`takes_part` has an entry for each part of a store."""
    network, timeline = units.placed.network, units.cleared.system.periods
    grid, stores, load = network.grid, units.batteries(periods), units.load_mw(periods)

    def at_buses(bus: Ints, mw: Floats) -> Floats:
        sums = np.zeros(load.shape)
        np.add.at(sums, bus, mw)
        return sums

    others = np.vstack([-load, stores.market_mw, units.fixed_cars_mw(periods)])
    where = np.concatenate([np.arange(grid.buses), stores.bus, units.fixed_cars.bus])
    taken, fed = (at_buses(where, np.maximum(sign * others, 0)) for sign in (-1, 1))
    movers = units.movers(periods, taken, fed)
    injected = fed - taken + at_buses(movers.offers.bus, movers.market_mw)
    share, least, most = (
        network.over(timeline, each, periods)
        for each in (network.line_share, network.link_least_mw, network.link_most_mw)
    )
    limit = np.minimum(share, units.placed.keys.line_limit) * grid.lines.rating_mw[:, None]
    forth, back = np.vstack([limit, most]), np.vstack([limit, -least])
    exchanges = grid.exchanges_mw(injected)
    market = np.vstack([grid.flows_mw(injected, exchanges), exchanges])
    stranded = grid.islands @ (injected - grid.links.leaving(grid.buses) @ exchanges)
    excess = max(
        np.maximum(market - forth, -market - back).max(initial=0), abs(stranded).max() / 10
    )

    stores = Stores(**{it.name: getattr(stores, it.name)[takes_part] for it in fields(stores)})
    relief = Relief(0 * movers.market_mw, 0 * stores.market_mw, exchanges)
    if excess > DUST_MW:
        state = Congestion(injected, limit, least, most)
        relief = relieve(grid, state, movers.offers, stores, timeline.hours)
    final = injected + at_buses(movers.offers.bus, relief.offers_mw)
    final += at_buses(stores.bus, relief.stores_mw)

    times, buses = timeline.times()[periods], pl.Series("bus", network.buses)
    moved = [
        (movers.labels, movers.offers.bus, _of_movers(movers, relief.offers_mw, timeline.hours)),
        (
            units.stores.labels.filter(takes_part),
            stores.bus,
            _of_stores(stores, relief.stores_mw, timeline.hours),
        ),
    ]
    rows = [_long(times, who.with_columns(buses.gather(bus)), its) for who, bus, its in moved]
    has_moved = pl.max_horizontal("up_mw", "down_mw", pl.col("stock_change_mwh").abs()) > 1e-9
    flows = {
        "market_mw": market,
        "final_mw": np.vstack([grid.flows_mw(final, relief.links_mw), relief.links_mw]),
        "limit_mw": forth,
        "back_limit_mw": back,
    }
    lines = pl.Series("line", grid.lines.names + grid.links.names, pl.String)
    injections = {"load_mw": load, "market_mw": injected, "final_mw": final}
    return SliceResult(
        _long(times, lines.to_frame(), flows),
        pl.concat(rows, how="diagonal")
        .fill_null(0)
        .filter(has_moved)
        .sort("time", maintain_order=True),
        _long(times, buses.to_frame(), injections),
        relief.gap_eur,
    )


def _of_movers(movers: Movers, change_mw: Floats, hours: float) -> dict[str, Floats]:
    up, down = np.maximum(change_mw, 0), np.maximum(-change_mw, 0)
    return {
        "up_mw": up,
        "down_mw": down,
        "market_mw": movers.market_mw,
        "cost_eur": (up * movers.up_eur_mwh - down * movers.down_eur_mwh) * hours,
        "co2_t": change_mw * movers.co2_t_mwh[:, None] * hours,
    }


def _of_stores(stores: Stores, change_mw: Floats, hours: float) -> dict[str, Floats]:
    up, down = np.maximum(change_mw, 0), np.maximum(-change_mw, 0)
    before, after = stores.market_mw, stores.market_mw + change_mw
    charged, discharged = (
        np.maximum(sign * after, 0) - np.maximum(sign * before, 0) for sign in (-1, 1)
    )
    gain, loss = stores.charge_efficiency[:, None], stores.discharge_efficiency[:, None]
    cost = up * stores.up_eur_mwh[:, None] - down * stores.down_eur_mwh[:, None]
    cost += (
        charged * stores.charge_eur_mwh[:, None] + discharged * stores.discharge_eur_mwh[:, None]
    )
    return {
        "up_mw": up,
        "down_mw": down,
        "market_mw": before,
        "cost_eur": cost * hours,
        "stock_change_mwh": np.cumsum(charged * gain - discharged / loss, axis=1) * hours,
    }


def _long(times: pl.Series, labels: pl.DataFrame, columns: dict[str, Floats]) -> pl.DataFrame:
    """A row for each time and label."""
    period, row = np.divmod(np.arange(len(times) * labels.height), max(labels.height, 1))
    values = (pl.Series(name, each.T.ravel() + 0.0) for name, each in columns.items())
    return labels[row].with_columns(times.gather(period), *values)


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

    outcomes: dict[str, dict[bool, list[SliceResult]]] = {strategy: {} for strategy in markets}
    jobs.sort(key=lambda job: not job[1])  # The slowest start first.
    found = side_by_side(lambda job: redispatch_slice(units[job[0]], *job[2:]), jobs, workers)
    for done, ((strategy, cars, *_), outcome) in enumerate(zip(jobs, found, strict=True)):
        outcomes[strategy].setdefault(cars, []).append(outcome)
        tell((done + 1) / len(jobs))

    parts: dict[str, list[pl.DataFrame]] = defaultdict(list)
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
    return {name: pl.concat(frames) for name, frames in parts.items()}, notes


def _slices(periods: Periods, keys: RedispatchKeys, takes_part: Bools) -> Iterator[slice]:
    """Without a store, nothing ties one period to the next."""
    length = max(keys.slice_hours * 60 // periods.minutes, 1) if takes_part.any() else 1
    for first in range(0, periods.count, length):
        yield slice(first, min(first + length, periods.count))


def _totals(cars: bool, outcomes: list[SliceResult], periods: Periods) -> dict[str, Any]:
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
