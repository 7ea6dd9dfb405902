"""Audit each line of the ledger, and the bill that sums them."""

from datetime import timedelta

import numpy as np
import polars as pl

from marketsim.auditing.contract import check_car_shares, contract_lines
from marketsim.auditing.evidence import Case, numbers
from marketsim.auditing.fee_lines import fee_lines, has_places, lines_of_cars, shares_eur
from marketsim.auditing.fee_rates import Regime
from marketsim.auditing.trades import Products, Turnover
from price_data.arrays import Floats


def stock_eur_mwh(case: Case, charge_efficiency: Floats) -> Floats | float:
    """What a MWh in each car's battery is worth in the accounts."""
    if case.has_records:
        return 0.0
    if (rate := case.scenario.trading.end_value_eur_mwh) is not None:
        return rate
    if case.home and case.home.buy_eur_mwh is not None:
        return case.home.buy_eur_mwh / charge_efficiency
    by_market = case.calendar.first_market_steps().items()
    total = sum(case.prices[market.series][steps].sum() for market, steps in by_market)
    mean = float(total) / case.calendar.grid.steps
    return Regime(case).mean_buy_eur_mwh(mean) / charge_efficiency


def cars_fees_eur(case: Case, vehicles: pl.DataFrame, rows: pl.DataFrame) -> Floats | None:
    """All that each car's own steps bill it but energy, or None if they do not tell.

    `rows` is the schedule of `vehicles`, by car and step. The run has one market.
    """
    fees, pool, regime = case.scenario.fees, case.pool, Regime(case)
    if fees.trading_eur_mwh or regime.on("trade") or not has_places(regime, rows):
        return None
    grid, public = (
        rows[it].to_numpy().reshape(vehicles.height, -1) for it in ("grid_kwh", "public_kwh")
    )
    eur = grid.clip(0) * fees.purchase_eur_mwh - grid.clip(None, 0) * pool.wear_eur_mwh
    total = (eur + public * pool.public_eur_mwh).sum(axis=1) / 1000
    if regime.has_meter_lines:
        price = Products.of(case.calendar.names[0], case.calendar, case.prices).eur_mwh
        total += sum(it.sum(axis=1) for it in lines_of_cars(regime, vehicles, rows, price).values())
    total += sum(eur.sum() for eur in regime.fixed_eur_by_day().values())
    return np.asarray(total + shares_eur(case, vehicles))


def check_money(case: Case, turnover: Turnover) -> None:
    grid, fees, pool = case.calendar.grid, case.fees, case.pool
    sold, public = numbers(case.delivery, ["export_kwh", "public_kwh"])
    eur_by_step = {
        "trades": np.sum(list(turnover.eur_by_market.values()), axis=0),
        "trading_fee": turnover.traded_kwh * fees.trading_eur_mwh / 1000,
        "purchase_fee": case.billed_kwh[0] * fees.purchase_eur_mwh / 1000,
        "public_charging": public * pool.public_eur_mwh / 1000,
        "wear": sold * pool.wear_eur_mwh / 1000,
    }
    for component, eur in turnover.other_eur.items():
        eur_by_step[component] = eur_by_step.get(component, 0) + eur
    midnights = grid.midnights()
    eur_by_day = {name: np.add.reduceat(eur, midnights) for name, eur in eur_by_step.items()}
    eur_by_day |= fee_lines(case, turnover)
    if case.home:
        eur_by_day |= contract_lines(case, case.home)
        check_car_shares(case, case.home)
    components = sorted(eur_by_day)
    ledger = case.rows("ledger").sort("component", "time")
    has_lines = (
        ledger["component"].to_list() == np.repeat(components, grid.days).tolist()
        and (ledger["time"] == grid.times(np.tile(midnights, len(components)))).all()
    )
    if case.require("the ledger has one line for each day and component", "ledger", has_lines):
        case.equal(
            "each line of the ledger follows from trades and meters",
            "ledger",
            ledger["eur"].to_numpy().reshape(len(components), -1),
            [eur_by_day[component] for component in components],
            lambda row, day: f"{components[row]} on {grid.start + timedelta(day):%Y-%m-%d}",
        )

    summary = case.rows("summary")
    case.equal(
        "cost_eur is the sum of the ledger",
        "summary",
        summary["cost_eur"],
        ledger["eur"].to_numpy().sum(),
    )
    del eur_by_day["trades"]
    expected = {name: eur.sum() for name, eur in (turnover.eur_by_market | eur_by_day).items()}
    expected["stock_change"] = -summary["stock_value_eur"].item()
    bill, rule = case.rows("bill").sort("item"), "the bill sums the ledger, by market"
    if case.require(rule, "bill", bill["item"].to_list() == sorted(expected)):
        wanted = bill["item"].replace_strict(expected, return_dtype=pl.Float64)
        case.equal(rule, "bill", bill["eur"], wanted, lambda row: str(bill["item"][row]))
