"""The second stage of a system's run: redispatch each market in slices, and make the tables."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from marketsim.system.grid.offers import PlacedUnits, PricedOffers
from marketsim.system.grid.placing import Placement
from marketsim.system.grid.relief import DUST_MW, Congestion, Relief, Stores, relieve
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
from marketsim.system.threads import map_in_threads
from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import time_label

_NOTED_MW = 1e-4
_OVERLOADS = {"market_overload_mwh": "market_mw", "overload_mwh": "final_mw"}


def redispatch(
    placement: Placement,
    markets: Mapping[str, Cleared],
    workers: int,
    progress: Callable[[float], None],
) -> tuple[dict[str, pl.DataFrame], list[str]]:
    """Redispatch each strategy's market, and return the grid's tables by name, and the notes.

    Where cars take part, a market is also relieved without them, for comparison. `progress` is
    given the share that is done.
    """
    keys, system = placement.keys, next(iter(markets.values())).system
    units = {strategy: PlacedUnits(placement, market) for strategy, market in markets.items()}
    periods, jobs = system.periods, []
    for strategy in markets:
        role = units[strategy].stores.labels["role"]
        is_car, is_storage = (role == CARS).to_numpy(), (role == STORAGE).to_numpy()
        for cars in (True, False) if keys.cars_take_part and is_car.any() else (False,):
            takes_part = is_car & cars | is_storage & keys.storage_takes_part
            # Without a store nothing ties periods together, so each is a slice.
            length = max(keys.slice_hours * 60 // periods.minutes, 1) if takes_part.any() else 1
            for first in range(0, periods.count, length):
                span = slice(first, min(first + length, periods.count))
                jobs.append((strategy, cars, span, takes_part))

    results: dict[str, dict[bool, list[_SliceResult]]] = {strategy: {} for strategy in markets}
    jobs.sort(key=lambda job: not job[1])  # Those with cars are the slowest, and start first.
    solved = map_in_threads(lambda job: _redispatch_slice(units[job[0]], *job[2:]), jobs, workers)
    for done, ((strategy, cars, *_), result) in enumerate(zip(jobs, solved, strict=True)):
        results[strategy].setdefault(cars, []).append(result)
        progress((done + 1) / len(jobs))

    frames: dict[str, list[pl.DataFrame]] = defaultdict(list)
    notes: list[str] = []
    for strategy, by_cars in results.items():
        totals = [_totals(cars, by_cars[cars], periods) for cars in sorted(by_cars)]
        own = {"placements": _placements(units[strategy]), "congestion": pl.DataFrame(totals)}
        for name in ("flows", "redispatch", "injections"):
            own[name] = pl.concat(getattr(result, name) for result in by_cars[max(by_cars)])
        for name, frame in own.items():
            frames[name].append(frame.with_columns(strategy=pl.lit(strategy)))
        notes += _notes(f"Under {strategy} charging, " if len(markets) > 1 else "", own, periods)
    with_cars = [strategy for strategy in markets if True in results[strategy]]
    if any(units[strategy].sums_cars for strategy in with_cars):
        notes.append(
            "In redispatch, a pool's cars are one battery at each bus. That overstates a little "
            "what they can do, since one car's charger may then fill another's battery."
        )
    has_fixed_cars = any(market.system.loads for market in markets.values())
    if keys.cars_take_part and has_fixed_cars and not with_cars:
        notes.append(
            "No car takes part in redispatch: only managed cars that the market itself "
            "dispatches can."
        )
    tables = {name: pl.concat(parts) for name, parts in frames.items()}
    return tables | _network_tables(placement, system.zones), notes


def with_shared_ties(cleared: Cleared) -> Cleared:
    """Let plants of one zone and cost run at the same share of their available power.

    The market does not care which of them runs, but the grid does.
    """
    plants, alike = cleared.system.plants, defaultdict(list)
    for row, plant in enumerate(plants):
        if plant.cycling is None:
            co2 = plant.co2_t_mwh if cleared.system.co2_cap_t is not None else 0
            alike[plant.zone, plant.is_renewable, co2, plant.eur_mwh.tobytes()].append(row)
    mw, online = cleared.plant_mw.copy(), cleared.online_mw.copy()
    for rows in alike.values():
        if len(rows) > 1:
            most = np.array([plants[row].mw * plants[row].available for row in rows])
            share = mw[rows].sum(axis=0) / np.maximum(most.sum(axis=0), 1e-12)
            mw[rows] = online[rows] = most * share.round(14).clip(0, 1)
    return replace(cleared, plant_mw=mw, online_mw=online)


class _SliceResult(NamedTuple):
    flows: pl.DataFrame
    redispatch: pl.DataFrame
    injections: pl.DataFrame
    gap_eur: float


def _redispatch_slice(units: PlacedUnits, periods: slice, takes_part: Bools) -> _SliceResult:
    """Relieve one slice, and return its table rows. `takes_part` has an entry for each store."""
    network, axis = units.placement.network, units.cleared.system.periods
    grid, stores, load = network.grid, units.batteries(periods), units.load_mw(periods)

    def at_buses(bus: Ints, mw: Floats) -> Floats:
        sums = np.zeros(load.shape)
        np.add.at(sums, bus, mw)
        return sums

    others = np.vstack([-load, stores.market_mw, units.fixed_cars_mw(periods)])
    where = np.concatenate([np.arange(grid.buses), stores.bus, units.fixed_cars.bus])
    taken, fed = (at_buses(where, np.maximum(sign * others, 0)) for sign in (-1, 1))
    priced = units.offers(periods, taken, fed)
    injected = fed - taken + at_buses(priced.offers.bus, priced.market_mw)
    share, least, most = (
        network.over(axis, series, periods)
        for series in (network.line_share, network.link_least_mw, network.link_most_mw)
    )
    limit = np.minimum(share, units.placement.keys.line_limit) * grid.lines.rating_mw[:, None]
    forth, back = np.vstack([limit, most]), np.vstack([limit, -least])
    exchanges = grid.exchanges_mw(injected)
    market = np.vstack([grid.flows_mw(injected, exchanges), exchanges])
    stranded = grid.islands @ (injected - grid.links.leaving(grid.buses) @ exchanges)
    overload = np.maximum(market - forth, -market - back).max(initial=0)

    stores = Stores(**{name: values[takes_part] for name, values in vars(stores).items()})
    relief = Relief(0 * priced.market_mw, 0 * stores.market_mw, exchanges)
    if max(overload, abs(stranded).max() / 10) > DUST_MW:
        state = Congestion(injected, limit, least, most)
        relief = relieve(grid, state, priced.offers, stores, axis.hours)
    final = injected + at_buses(priced.offers.bus, relief.offers_mw)
    final += at_buses(stores.bus, relief.stores_mw)

    times, buses = axis.times()[periods], pl.Series("bus", network.buses)
    offer_labels = priced.labels.with_columns(buses.gather(priced.offers.bus))
    store_labels = units.stores.labels.filter(takes_part).with_columns(buses.gather(stores.bus))
    of_offers = _long(times, offer_labels, _offer_columns(priced, relief.offers_mw, axis.hours))
    of_stores = _long(times, store_labels, _store_columns(stores, relief.stores_mw, axis.hours))
    has_moved = pl.max_horizontal("up_mw", "down_mw", pl.col("stock_change_mwh").abs()) > 1e-9
    moves = pl.concat([of_offers, of_stores], how="diagonal").fill_null(0).filter(has_moved)
    flows = {
        "market_mw": market,
        "final_mw": np.vstack([grid.flows_mw(final, relief.links_mw), relief.links_mw]),
        "limit_mw": forth,
        "back_limit_mw": back,
    }
    lines = pl.Series("line", grid.lines.names + grid.links.names, pl.String)
    injections = {"load_mw": load, "market_mw": injected, "final_mw": final}
    return _SliceResult(
        _long(times, lines.to_frame(), flows),
        moves.sort("time", maintain_order=True),
        _long(times, buses.to_frame(), injections),
        relief.gap_eur,
    )


def _offer_columns(priced: PricedOffers, change_mw: Floats, hours: float) -> dict[str, Floats]:
    up, down = np.maximum(change_mw, 0), np.maximum(-change_mw, 0)
    return {
        "up_mw": up,
        "down_mw": down,
        "market_mw": priced.market_mw,
        "cost_eur": (up * priced.up_eur_mwh - down * priced.down_eur_mwh) * hours,
        "co2_t": change_mw * priced.co2_t_mwh[:, None] * hours,
    }


def _store_columns(stores: Stores, change_mw: Floats, hours: float) -> dict[str, Floats]:
    up, down = np.maximum(change_mw, 0), np.maximum(-change_mw, 0)
    final, (charging, discharging) = stores.market_mw + change_mw, stores.market_flows_mw()
    charge, discharge = np.maximum(-final, 0) - charging, np.maximum(final, 0) - discharging
    cost = up * stores.up_eur_mwh[:, None] - down * stores.down_eur_mwh[:, None]
    cost += charge * stores.charge_eur_mwh[:, None] + discharge * stores.discharge_eur_mwh[:, None]
    return {
        "up_mw": up,
        "down_mw": down,
        "market_mw": stores.market_mw,
        "cost_eur": cost * hours,
        "stock_change_mwh": np.cumsum(stores.stock_change(charge, discharge), axis=1) * hours,
    }


def _long(times: pl.Series, labels: pl.DataFrame, columns: dict[str, Floats]) -> pl.DataFrame:
    """Return a table with a row for each time and label, from arrays by label and period."""
    period, row = np.divmod(np.arange(len(times) * labels.height), max(labels.height, 1))
    values = (pl.Series(name, array.T.ravel() + 0.0) for name, array in columns.items())
    return labels[row].with_columns(times.gather(period), *values)


def _totals(cars: bool, results: list[_SliceResult], periods: Periods) -> dict[str, Any]:
    moves = pl.concat(result.redispatch for result in results)
    flows = pl.concat(result.flows for result in results)
    role, cost = pl.col("role"), pl.col("cost_eur")
    is_lost = role.is_in([UNSERVED, SURPLUS])
    sums = moves.select(
        *(
            (pl.col(column).filter(role == summed).sum() * periods.hours).alias(name)
            for name, (summed, column) in VOLUMES.items()
        ),
        cost_eur=cost.filter(~is_lost).sum(),
        unserved_eur=cost.filter(is_lost).sum(),
        co2_t=pl.sum("co2_t"),
    )
    overloads = flows.select(
        (excess_mw(flow).sum() * periods.hours).round(6).alias(name)
        for name, flow in _OVERLOADS.items()
    )
    gap = sum(result.gap_eur for result in results)
    return {"cars_take_part": cars, "gap_eur": gap, **sums.hstack(overloads).row(0, named=True)}


def _notes(opening: str, tables: dict[str, pl.DataFrame], periods: Periods) -> Iterator[str]:
    moves = tables["redispatch"].with_columns(mw=pl.col("up_mw") + pl.col("down_mw"))
    flows = tables["flows"].with_columns(mw=excess_mw("final_mw"))
    unserved, surplus = moves.filter(role=UNSERVED), moves.filter(role=SURPLUS)
    cases = [
        (unserved, "bus", "the grid leaves {} of load unserved", "redispatch"),
        (surplus, "bus", "the grid cannot take {} of fixed feed-in", "redispatch"),
        (flows, "line", "lines stay overloaded by {}", "flows"),
    ]
    for rows, column, words, table in cases:
        if (rows := rows.filter(pl.col("mw") > _NOTED_MW)).height:
            worst = rows.sort("mw", descending=True, maintain_order=True).row(0, named=True)
            mwh = float(rows["mw"].sum()) * periods.hours
            text = opening + words.format(f"{mwh:,.1f} MWh")
            yield (
                f"{text[0].upper()}{text[1:]}. The most is {worst['mw']:,.1f} MW at {column} "
                f"{worst[column]}, at {time_label(worst['time'])}. "
                f"{table}.parquet has every time and place."
            )


def _placements(units: PlacedUnits) -> pl.DataFrame:
    buses, frames = pl.Series("bus", units.placement.network.buses), []
    for parts in (units.stores, units.plants, units.fixed_cars):
        efficiencies = {
            name: units.mean(name) if parts is units.stores else np.ones(len(parts.bus))
            for name in ("charge_efficiency", "discharge_efficiency")
        }
        numbers = pl.DataFrame({"share": parts.share, **efficiencies})
        frames.append(parts.labels.with_columns(buses.gather(parts.bus)).hstack(numbers))
    key = ["zone", "unit", "kind", "bus"]
    return pl.concat(frames).unique(key, keep="first", maintain_order=True)


def _network_tables(placement: Placement, zones: tuple[str, ...]) -> dict[str, pl.DataFrame]:
    network, grid = placement.network, placement.network.grid
    names = pl.Series(network.buses)
    buses = {
        "bus": names,
        "zone": pl.Series([*zones, ""]).gather(placement.bus_zone),
        "island": grid.island,
        "x": network.x,
        "y": network.y,
    }
    both, none = (grid.lines, grid.links), np.zeros(len(grid.links))
    lines = {
        "line": grid.lines.names + grid.links.names,
        "kind": grid.lines.kinds + grid.links.kinds,
        "bus0": names.gather(np.concatenate([branches.bus0 for branches in both])),
        "bus1": names.gather(np.concatenate([branches.bus1 for branches in both])),
        "rating_mw": np.concatenate([branches.rating_mw for branches in both]),
        "reactance": np.concatenate([grid.reactance, none]),
        "shift": np.concatenate([grid.shift, none]),
    }
    return {"buses": pl.DataFrame(buses), "lines": pl.DataFrame(lines)}
