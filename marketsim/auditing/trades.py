"""Audit trades against the calendar and the prices, and positions against delivery."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from marketsim.auditing.evidence import Case, numbers
from price_data.arrays import Floats, Ints
from price_data.calendars import Calendar, Market

_NEVER = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Turnover:
    """What a case's trades come to, for each step."""

    eur_by_market: dict[str, Floats]
    traded_kwh: Floats
    imbalance_eur: Floats


def gates_by_product(calendar: Calendar) -> dict[str, Ints]:
    """For each market and step: the gate at which the product that starts there is traded."""
    gates = {market.name: np.full(calendar.grid.steps, _NEVER) for market in calendar.markets}
    for gate in calendar.gates():
        for span in gate.spans:
            if span.firm:
                gates[span.market.name][span.first : span.stop : span.market.quarters] = gate.step
    return gates


def check_trades(case: Case, gates: dict[str, Ints]) -> Turnover:
    grid, trades = case.calendar.grid, case.rows("trades")
    case.require(
        "trades are in the scenario's markets", "trades", trades["market"].is_in(list(gates)).all()
    )
    position, traded = np.zeros(grid.steps), np.zeros(grid.steps)
    eur_by_market = {}
    for market in case.calendar.markets:
        rows = trades.filter(pl.col("market") == market.name)
        volume = _check_market(case, market, rows, gates[market.name], position)
        eur_by_market[market.name] = volume * flat(case.prices[market.series], market) / 1000
        position += volume
        traded += np.abs(volume)

    last = case.calendar.markets[-1]
    bought, sold, imbalance = numbers(case.delivery, ["import_kwh", "export_kwh", "imbalance_kwh"])
    case.equal(
        "position plus imbalance equals delivery",
        "trades",
        _by_product(position + imbalance, last),
        _by_product(bought - sold, last),
        lambda product: f"product {grid.label(product * last.quarters)}",
    )
    return Turnover(eur_by_market, traded, imbalance * flat(case.prices[last.series], last) / 1000)


def _check_market(
    case: Case, market: Market, rows: pl.DataFrame, gate_of: Ints, position: Floats
) -> Floats:
    """Check one market's trades, and return their volume in each step."""
    grid = case.calendar.grid
    first = grid.steps_of(rows["time"]).clip(0, grid.steps - 1)
    volume, price, countertrade = numbers(rows, ["volume_kwh", "price_eur_mwh", "countertrade_kwh"])

    def where(row: int) -> str:
        return f"{market.name} for {rows['time'].dt.epoch('s').to_numpy().astype('M8[s]')[row]} UTC"

    is_product = (
        (gate_of[first] != _NEVER)
        & (rows["time"] == grid.times(first)).to_numpy()
        & (rows["minutes"] == market.minutes).to_numpy()
        & rows["time"].is_first_distinct().to_numpy()
    )
    case.require("each trade is for a product of its market, once", "trades", is_product, where)
    at_gate = rows["gate"].dt.epoch("us").to_numpy() == grid.microseconds(
        gate_of[first] * is_product
    )
    case.require("each trade is at its market's gate", "trades", at_gate | ~is_product, where)
    quoted = flat(case.prices[market.series], market)[first]
    case.equal("each trade is at its market's price", "trades", price, quoted, where)

    product = first // market.quarters
    held = _by_product(position, market)[product]
    reduced = np.where(held * volume < 0, np.minimum(np.abs(held), np.abs(volume)), 0)
    rule = "a countertrade is the part of an order that reduces the position"
    case.equal(rule, "trades", countertrade, reduced, where)
    volumes = np.bincount(product, volume, minlength=grid.steps // market.quarters)
    return np.repeat(volumes / market.quarters, market.quarters)


def _by_product(values: Floats, market: Market) -> Floats:
    return np.asarray(values.reshape(-1, market.quarters).sum(axis=1))


def flat(values: Floats, market: Market) -> Floats:
    return np.repeat(_by_product(values, market) / market.quarters, market.quarters)
