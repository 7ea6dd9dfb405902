"""The tables that close a run: ledger, bill, vehicles and summary."""

import math
from collections.abc import Iterable

import numpy as np
import polars as pl

from agents.aggregator import Aggregator
from agents.ledger import Account
from agents.pool import Pool, Strategy
from marketsim.inputs.preparation import Inputs
from marketsim.keys.pools import PoolKeys
from marketsim.outputs.meter_table import meter_table, with_meter_measures
from marketsim.schemas.trading import KEYS, TOTALS, YEARLY, conform
from price_data.arrays import Floats
from price_data.timegrid import TimeGrid

_DAYS_IN_A_YEAR = 365


def closing_tables(inputs: Inputs, aggregators: Iterable[Aggregator]) -> dict[str, pl.DataFrame]:
    by_key = {(each.pool.name, each.strategy): each for each in aggregators}
    parts: dict[str, list[pl.DataFrame]] = {"ledger": [], "bill": [], "vehicles": []}
    for keys in inputs.scenario.fleets:
        runs = {str(name): it for (pool, name), it in by_key.items() if pool == keys.name}
        logbooks = {each: _logbooks(inputs, aggregator) for each, aggregator in runs.items()}
        if share := inputs.scenario.fees.aggregator_share:
            unmanaged = logbooks[Strategy.UNMANAGED]
            for strategy, aggregator in runs.items():
                _book_share(
                    inputs, aggregator, share * (_net(unmanaged) - _net(logbooks[strategy]))
                )
                logbooks[strategy] = _logbooks(inputs, aggregator)
        for strategy, aggregator in runs.items():
            made = {"bill": _bill(inputs, aggregator, logbooks[strategy])}
            if strategy in keys.strategies:
                made["ledger"] = ledger_rows(inputs.calendar.grid, aggregator.account)
                made["vehicles"] = _vehicles(inputs, keys, logbooks, strategy)
            for name, frame in made.items():
                named = frame.with_columns(pool=pl.lit(keys.name), strategy=pl.lit(strategy))
                parts[name].append(conform(named, name))
    tables = {name: pl.concat(frames) for name, frames in parts.items()}
    summary = conform(pl.concat(map(_summary, parts["vehicles"])), "summary")
    meters = meter_table(inputs, by_key.values())
    return {**tables, "meters": meters, "summary": with_meter_measures(summary, meters)}


def _net(logbooks: pl.DataFrame) -> Floats:
    return (logbooks["cost_eur"] - logbooks["stock_value_eur"]).to_numpy()


def _book_share(inputs: Inputs, aggregator: Aggregator, eur_by_vehicle: Floats) -> None:
    """On the last day, when revenue is known. The aggregator shares no car's loss."""
    eur, last_day = eur_by_vehicle.clip(0), inputs.calendar.grid.days - 1
    aggregator.account.book(last_day, "aggregator_share", math.fsum(eur * aggregator.pool.weights))
    aggregator.account.pass_on(eur)


def _stock_eur_mwh(inputs: Inputs, pool: Pool) -> float | pl.Expr:
    """What it costs on average to put a MWh into a battery. One rate serves all strategies."""
    scenario, calendar = inputs.scenario, inputs.calendar
    if pool.premises and pool.premises.has_points:
        return 0.0  # Visitors drive off with what they hold.
    if scenario.trading.end_value_eur_mwh is not None:
        return scenario.trading.end_value_eur_mwh
    buy = pool.premises.contract.buy_eur_mwh if pool.premises else None
    if buy is None:
        mean = inputs.prices.first_market_mean(calendar)
        buy = pool.tariff.mean_buy_eur_mwh(mean, calendar.grid.steps)
    return buy / pl.col("charge_efficiency")


def _logbooks(inputs: Inputs, aggregator: Aggregator) -> pl.DataFrame:
    change_kwh = pl.col("final_kwh") - pl.col("initial_kwh")
    return pl.DataFrame([vehicle.logbook() for vehicle in aggregator.vehicles]).with_columns(
        cost_eur=pl.Series(aggregator.account.eur_by_vehicle.copy()),
        stock_value_eur=change_kwh * _stock_eur_mwh(inputs, aggregator.pool) / 1000,
    )


def ledger_rows(grid: TimeGrid, account: Account) -> pl.DataFrame:
    eur = account.eur
    return pl.DataFrame(
        {
            "time": grid.times(np.repeat(grid.midnights(), len(eur))),
            "component": list(eur) * grid.days,
            "eur": np.column_stack(list(eur.values())).ravel(),
        }
    )


def _bill(inputs: Inputs, aggregator: Aggregator, logbooks: pl.DataFrame) -> pl.DataFrame:
    account = aggregator.account
    items = {name: account.eur_by_market[name] for name in inputs.calendar.names}
    items |= {name: float(eur.sum()) for name, eur in account.eur.items()}
    del items["trades"]
    items["stock_change"] = -_weighted_sum(logbooks, "stock_value_eur")
    return pl.DataFrame({"item": list(items), "eur": list(items.values())})


def _vehicles(
    inputs: Inputs, keys: PoolKeys, logbooks: dict[str, pl.DataFrame], strategy: str
) -> pl.DataFrame:
    grid = inputs.calendar.grid
    net = {each: book["cost_eur"] - book["stock_value_eur"] for each, book in logbooks.items()}
    reference = inputs.reference.net_eur(keys.name, logbooks[Strategy.UNMANAGED])
    return logbooks[strategy].with_columns(
        revenue_eur_per_vehicle_year=(net[Strategy.UNMANAGED] - net[strategy]) / grid.years,
        gain_over_smart_eur_per_vehicle_year=(net[Strategy.SMART] - net[strategy]) / grid.years,
        saving_over_reference_eur_per_vehicle_year=(reference - net[strategy]) / grid.years,
        full_cycles_per_year=pl.col("full_cycles") / grid.years,
        operating_hours_per_year=pl.col("operating_hours") / grid.years,
        extrapolated=pl.lit(grid.days < _DAYS_IN_A_YEAR),
        synthetic_inputs=pl.lit(" and ".join(inputs.synthetic(keys)) or "none"),
    )


def _summary(vehicles: pl.DataFrame) -> pl.DataFrame:
    weight = math.fsum(vehicles["weight"])
    return vehicles.head(1).select(
        *KEYS,
        "extrapolated",
        "synthetic_inputs",
        vehicles=pl.lit(vehicles.height),
        weight=pl.lit(weight),
        **{name: pl.lit(_weighted_sum(vehicles, name)) for name in TOTALS},
        **{name: pl.lit(_weighted_sum(vehicles, name) / weight) for name in YEARLY},
    )


def _weighted_sum(vehicles: pl.DataFrame, column: str) -> float:
    """Summed exactly, so that the machine's number of threads cannot change the last digit."""
    return math.fsum(vehicles[column] * vehicles["weight"])
