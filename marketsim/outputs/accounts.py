"""The tables that close a run: ledger, bill, vehicles and summary."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl

from agents.aggregator import Aggregator
from agents.ledger import Account
from agents.pool import Pool, Strategy
from marketsim.inputs.preparation import Inputs
from marketsim.keys.pools import PoolKeys
from marketsim.keys.premises import HomeKeys
from marketsim.outputs.meter_table import meter_table, with_meter_measures
from marketsim.outputs.stock_value import StockValue
from marketsim.schemas.trading import KEYS, TOTALS, YEARLY, YEARLY_BILL, conform
from price_data.arrays import Floats
from price_data.timegrid import TimeGrid


def stock_values(inputs: Inputs, aggregators: Iterable[Aggregator]) -> dict[Aggregator, StockValue]:
    """For the aggregators whose start would otherwise be multiplied up to a year."""
    if not inputs.calendar.grid.is_under_a_year:
        return {}
    price_eur_mwh = inputs.prices.of_first_market(inputs.calendar)
    return {it: StockValue(it, price_eur_mwh) for it in aggregators if not it.pool.has_visitors}


def closing_tables(
    inputs: Inputs, aggregators: Iterable[Aggregator], stocks: Mapping[Aggregator, StockValue]
) -> dict[str, pl.DataFrame]:
    by_key = {(each.pool.name, each.strategy): each for each in aggregators}
    parts: dict[str, list[pl.DataFrame]] = {"ledger": [], "bill": [], "vehicles": []}
    for keys in inputs.scenario.fleets:
        runs = {str(name): it for (pool, name), it in by_key.items() if pool == keys.name}
        logbooks = {name: _logbooks(inputs, keys, it, stocks.get(it)) for name, it in runs.items()}
        if share := inputs.scenario.fees.aggregator_share:
            unmanaged = logbooks[Strategy.UNMANAGED]
            for strategy, aggregator in runs.items():
                revenue = (unmanaged[YEARLY_BILL] - logbooks[strategy][YEARLY_BILL]).to_numpy()
                _book_share(inputs, aggregator, share * revenue * inputs.calendar.grid.years)
                logbooks[strategy] = _logbooks(inputs, keys, aggregator, stocks.get(aggregator))
        for strategy, aggregator in runs.items():
            made = {"bill": _bill(inputs, keys, aggregator, logbooks[strategy])}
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


def _book_share(inputs: Inputs, aggregator: Aggregator, eur_by_vehicle: Floats) -> None:
    """On the last day, when revenue is known. The aggregator shares no car's loss."""
    eur, last_day = eur_by_vehicle.clip(0), inputs.calendar.grid.days - 1
    aggregator.account.book(last_day, "aggregator_share", math.fsum(eur * aggregator.pool.weights))
    aggregator.account.pass_on(eur)


def _stock_eur_mwh(inputs: Inputs, pool: Pool) -> Floats:
    """For each car, what it costs on average to store a MWh. One rate serves all strategies."""
    scenario, calendar = inputs.scenario, inputs.calendar
    if pool.has_visitors:
        return np.zeros(len(pool.weights))  # They drive off with what they hold.
    if scenario.trading.end_value_eur_mwh is not None:
        return np.full(len(pool.weights), float(scenario.trading.end_value_eur_mwh))
    buy = pool.premises.contract.buy_eur_mwh if pool.premises else None
    if buy is None:
        mean = float(inputs.prices.of_first_market(calendar).mean())
        buy = pool.tariff.mean_buy_eur_mwh(mean, calendar.grid.steps)
    return buy / pool.cars.charge_efficiency


def _logbooks(
    inputs: Inputs, keys: PoolKeys, aggregator: Aggregator, stock: StockValue | None
) -> pl.DataFrame:
    """What each car did and paid in the run, and what that comes to in a year."""
    grid, pool, fleet = inputs.calendar.grid, aggregator.pool, aggregator.fleet
    eur_kwh, change_kwh = _stock_eur_mwh(inputs, pool) / 1000, fleet.stock_kwh - fleet.initial_kwh
    books = pl.DataFrame([vehicle.logbook() for vehicle in aggregator.vehicles])
    stock_eur = yearly_stock_eur = change_kwh * eur_kwh
    once_kwh = np.zeros(len(change_kwh))
    if stock:
        # A car that leaves, but whose profile has no driving, has charged for a trip all the same.
        is_once = ((books["driving_kwh"] > 0) | (books["departures"] == 0)).to_numpy()
        once_kwh = np.where(is_once, change_kwh, 0.0)
        if inputs.scenario.trading.end_value_eur_mwh is None:
            yearly_stock_eur = np.where(is_once, stock.eur(eur_kwh), stock_eur)
    cost_eur = aggregator.account.eur_by_vehicle.copy()
    peak_eur = np.sum(aggregator.account.eur.get("peak_charge", 0.0)) / pool.weights.sum()
    yearly_eur = (cost_eur - peak_eur - yearly_stock_eur) / grid.years
    return books.with_columns(
        pl.Series(YEARLY_BILL, yearly_eur + peak_eur * _peak_factor(keys, grid)),
        cost_eur=cost_eur,
        stock_value_eur=stock_eur,
        stock_value_eur_per_year=yearly_stock_eur / grid.years,
        **_yearly_use(books, once_kwh, pool, grid),
    )


def _peak_factor(keys: PoolKeys, grid: TimeGrid) -> float:
    return keys.yearly_peak_factor(grid.start, grid.end) if isinstance(keys, HomeKeys) else 0.0


def _yearly_use(
    books: pl.DataFrame, once_kwh: Floats, pool: Pool, grid: TimeGrid
) -> dict[str, Floats]:
    """Each car's full cycles and operating hours in a year.

    Where `once_kwh` is positive, the car stored that much more than it used, which is left out.
    Where it is negative, the charging that would make up for it is added, as far as a cap allows.
    """
    cars, battery = pool.cars, pool.battery
    cycles, hours, public_kwh, export_kwh = (
        books[name].to_numpy()
        for name in ("full_cycles", "operating_hours", "public_kwh", "export_kwh")
    )
    moved_kwh = cycles * cars.capacity_kwh - public_kwh + export_kwh / cars.discharge_efficiency
    once_share = (once_kwh / np.where(moved_kwh > 0, moved_kwh, np.inf)).clip(0, 1)
    refill_hours = (-once_kwh).clip(0) / (cars.charge_kw * cars.charge_efficiency)

    def yearly(counted: Floats, corrected: Floats, cap: float | None, periods: float) -> Floats:
        most = np.inf if cap is None else np.maximum(counted, cap * periods)
        return np.asarray(corrected.clip(0, most) / grid.years)

    return {
        "full_cycles_per_year": yearly(
            cycles, cycles - once_kwh / cars.capacity_kwh, battery.max_cycles_per_year, grid.years
        ),
        "operating_hours_per_year": yearly(
            hours, hours * (1 - once_share) + refill_hours, battery.max_hours_per_day, grid.days
        ),
    }


def ledger_rows(grid: TimeGrid, account: Account) -> pl.DataFrame:
    eur = account.eur
    return pl.DataFrame(
        {
            "time": grid.times(np.repeat(grid.midnights(), len(eur))),
            "component": list(eur) * grid.days,
            "eur": np.column_stack(list(eur.values())).ravel(),
        }
    )


def _bill(
    inputs: Inputs, keys: PoolKeys, aggregator: Aggregator, logbooks: pl.DataFrame
) -> pl.DataFrame:
    account, grid = aggregator.account, inputs.calendar.grid
    items = {name: account.eur_by_market[name] for name in inputs.calendar.names}
    items |= {name: float(eur.sum()) for name, eur in account.eur.items()}
    del items["trades"]
    items["stock_change"] = -_weighted_sum(logbooks, "stock_value_eur")
    yearly = {name: eur / grid.years for name, eur in items.items()}
    yearly["stock_change"] = -_weighted_sum(logbooks, "stock_value_eur_per_year")
    if "peak_charge" in items:
        yearly["peak_charge"] = items["peak_charge"] * _peak_factor(keys, grid)
    return pl.DataFrame(
        {"item": list(items), "eur": list(items.values()), "eur_per_year": list(yearly.values())}
    )


def _vehicles(
    inputs: Inputs, keys: PoolKeys, logbooks: dict[str, pl.DataFrame], strategy: str
) -> pl.DataFrame:
    own, unmanaged = logbooks[strategy][YEARLY_BILL], logbooks[Strategy.UNMANAGED]
    reference = inputs.reference.yearly_eur(keys.name, unmanaged)
    return logbooks[strategy].with_columns(
        revenue_eur_per_vehicle_year=unmanaged[YEARLY_BILL] - own,
        gain_over_smart_eur_per_vehicle_year=logbooks[Strategy.SMART][YEARLY_BILL] - own,
        saving_over_reference_eur_per_vehicle_year=reference - own,
        extrapolated=pl.lit(inputs.calendar.grid.is_under_a_year),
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
