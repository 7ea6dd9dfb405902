"""Audit a trading run: first that its tables are whole, then each pool under each strategy."""

import io
from pathlib import Path

import numpy as np
import polars as pl

from marketsim.audit.backing import Backing
from marketsim.audit.co2 import check_co2
from marketsim.audit.evidence import (
    SAME_CSV,
    UNFILLED,
    WHOLE,
    AuditedPool,
    Findings,
    is_filled,
    numbers,
)
from marketsim.audit.meters import check_meter_measures, check_meters, meters_are_whole
from marketsim.audit.money import check_money
from marketsim.audit.reserves import (
    check_reserve_measures,
    check_reserves,
    reserve_lines,
    reserve_prices_are_whole,
)
from marketsim.audit.schedule import check_schedule, first_plans
from marketsim.audit.totals import check_labels, check_pool_rules, check_totals
from marketsim.audit.trades import Products, check_plans, check_trades, traded_steps
from marketsim.audit.yearly import check_backtest, check_yearly_money
from marketsim.runs.reading import collected, scan_run_table
from marketsim.runs.results import Results, calendar_of, scenario_of
from marketsim.runs.schemas import (
    CO2_MEASURES,
    KEYS,
    METER_MEASURES,
    OPTIONAL_SCHEMAS,
    RESERVE_MEASURES,
    SAMPLING_ERRORS,
    SCHEMAS,
)
from marketsim.scenario.scenario import Scenario
from price_data.arrays import Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.markets import PRODUCT_MINUTES
from price_data.files.reading import read_text
from price_data.files.writing import as_csv
from price_data.prices.price_set import ORIGINS, by_quarter_hour


@np.errstate(over="ignore", invalid="ignore")  # Damaged figures are findings, not warnings.
def audit_folder(folder: Path) -> Findings:
    """Run every check on a trading run's folder. Checks that need a damaged table are left out."""
    results = Results(folder)
    scenario, findings = scenario_of(results), Findings()
    calendar = calendar_of(results)
    if not _tables_are_whole(results, scenario, findings):
        return findings
    if not reserve_prices_are_whole(results, calendar.grid, findings):
        return findings
    prices = _prices(results, calendar, findings)
    _check_csv(results, findings)
    products = {name: Products.of(name, calendar, prices) for name in calendar.names}
    first_plan = first_plans(calendar)
    for keys in scenario.fleets:
        for strategy in keys.strategies:
            pool = AuditedPool(results, scenario, calendar, prices, keys, strategy, findings)
            if _rows_are_whole(pool):
                reserves = check_reserves(pool)
                backing = Backing(pool, reserves) if reserves else None
                check_meters(pool, check_schedule(pool, first_plan, products, backing))
                if backing:
                    backing.check()
                turnover = check_trades(pool, products)
                turnover.other_eur.update(reserve_lines(pool, reserves))
                check_money(pool, turnover)
                check_plans(pool)
                check_totals(pool)
                check_yearly_money(pool)
                check_meter_measures(pool)
                check_reserve_measures(pool)
                check_co2(pool)
                check_pool_rules(pool)
                check_backtest(pool)
                check_labels(pool)
    return findings


def _tables_are_whole(results: Results, scenario: Scenario, findings: Findings) -> bool:
    """Check that no cell is empty, and that no row would escape the checks of the pools."""
    for name, schema in (SCHEMAS | OPTIONAL_SCHEMAS).items():
        if name not in ("schedule", "reserve_prices"):
            frame = getattr(results, name)
            frame = frame[[column for column in schema if column in frame]]
            findings.note(WHOLE, f"{name}.parquet", "", _flaw(name, frame, scenario))

    kept = scenario.output.cars_kept
    cars = sum(kept(pool.size or 0) * len(pool.strategies) for pool in scenario.fleets)
    expected = cars * scenario.grid().steps
    query = scan_run_table(results.folder, "schedule").select(pl.len())
    found = collected(query, results.folder, "schedule").item()
    is_whole = not findings.messages
    flaw = f"it has {found} rows, and should have {expected}"
    findings.require(WHOLE, "schedule.parquet", found == expected, flaw)
    return is_whole


def _flaw(name: str, frame: pl.DataFrame, scenario: Scenario) -> str | None:
    if not is_filled(frame):
        return f": {UNFILLED}."
    if name == "prices":
        is_foreign = (pl.col("zone") != scenario.prices.zone) | ~pl.col("origin").is_in(ORIGINS)
        if frame.select((is_foreign | ~pl.col("minutes").is_in(PRODUCT_MINUTES)).any()).item():
            return ": it has a row of another zone, or of an unknown length or origin."
        if by_quarter_hour(frame).select("market", "quarter").is_duplicated().any():
            return ": it has a row twice, or two that overlap."
        return None
    if name == "co2":
        grid = scenario.grid()
        times = grid.times(np.arange(grid.steps if scenario.co2 else 0))
        return None if frame["time"].equals(times) else ": it needs one row for each step."
    if frame.is_empty():
        return None
    if name == "trade_prices":
        return ": it has a row twice." if frame.drop("price").is_duplicated().any() else None
    references = ["unmanaged", "smart"] if name == "bill" else []
    known = {(keys.name, it) for keys in scenario.fleets for it in [*keys.strategies, *references]}
    if set(frame[list(KEYS)].unique().rows()) - known:
        return ": it has rows of a pool or strategy that the scenario does not list."
    return None


def _rows_are_whole(pool: AuditedPool) -> bool:
    grid, vehicles = pool.grid, pool.rows("vehicles")
    steps = grid.times(np.arange(grid.steps))
    has_cars = vehicles.height == vehicles["vehicle"].n_unique() == pool.keys.size
    divisors = "weight", "capacity_kwh", "charge_efficiency", "discharge_efficiency"
    is_positive = bool((numbers(vehicles, divisors) > 0).all())
    return all(
        [
            pool.require(WHOLE, "summary", pool.rows("summary").height == 1),
            pool.require(WHOLE, "vehicles", has_cars and is_positive),
            pool.require(WHOLE, "delivery", pool.delivery["time"].equals(steps)),
            meters_are_whole(pool),
        ]
    )


def _prices(results: Results, calendar: Calendar, findings: Findings) -> dict[str, Floats]:
    """Return each traded series by step. A missing price is NaN, which no trade equals."""
    grid, prices = calendar.grid, {}
    needed = [
        (series, traded_steps(calendar, market))
        for market in calendar.markets
        for series in market.traded_series
    ]
    if scenario_of(results).imbalance.file:
        sides = ["imbalance_long", "imbalance_short"]
        names = ["imbalance"] if (results.prices["market"] == "imbalance").any() else sides
        needed += [(name, np.arange(grid.steps)) for name in names]
    for series, traded in needed:
        rows = by_quarter_hour(results.prices.filter(market=series))
        steps = grid.steps_of(rows["quarter"])
        inside = (steps >= 0) & (steps < grid.steps)
        values = prices[series] = np.full(grid.steps, np.nan)
        values[steps[inside]] = rows["price"].to_numpy()[inside]
        is_whole = not np.isnan(values[traded]).any()
        flaw = f"{series} needs one price for each step"
        findings.require(WHOLE, "prices.parquet", is_whole, flaw)
    return prices


def _check_csv(results: Results, findings: Findings) -> None:
    columns = SCHEMAS["summary"] | METER_MEASURES | RESERVE_MEASURES | CO2_MEASURES
    columns |= SAMPLING_ERRORS
    schema = {name: kind for name, kind in columns.items() if name in results.summary}

    def rows(text: str) -> pl.DataFrame:
        frame = pl.read_csv(io.StringIO(text), schema_overrides=schema)
        return frame.select(list(schema)).sort(KEYS)

    expected = rows(as_csv(results.summary))
    try:
        is_same = rows(read_text(results.folder / "summary.csv")).equals(expected)
    except pl.exceptions.PolarsError:
        is_same = False
    findings.require(SAME_CSV, "summary.csv", is_same, "it differs from summary.parquet")
