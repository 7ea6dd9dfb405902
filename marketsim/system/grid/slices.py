"""Redispatch one stretch of periods, and give its rows of the run's tables."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np
import polars as pl

from marketsim.system.grid.problem import DUST_MW, Congestion, Relief, Stores
from marketsim.system.grid.relief import relieve
from marketsim.system.grid.units import Movers, Units
from price_data.arrays import Bools, Floats, Ints


class Outcome(NamedTuple):
    flows: pl.DataFrame
    redispatch: pl.DataFrame
    injections: pl.DataFrame
    gap_eur: float


def redispatch_slice(units: Units, periods: slice, takes_part: Bools) -> Outcome:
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
    return Outcome(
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
