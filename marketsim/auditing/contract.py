"""Recompute what the contract of a home or site adds to its ledger, and each car's share."""

from calendar import isleap

import numpy as np
import polars as pl

from marketsim.auditing.evidence import Case, numbers
from marketsim.auditing.fee_lines import Lines, shares_eur
from marketsim.keys.premises import HomeKeys
from marketsim.results import is_of_1_0
from price_data.arrays import Floats
from price_data.timegrid import EXCHANGE_CLOCK, STEP_HOURS
from price_data.zones import local_clock


def contract_lines(case: Case, keys: HomeKeys) -> Lines:
    """A line that is 0 on every day need not stand in the ledger."""
    grid, main = case.calendar.grid, case.meter("main")
    days = pl.date_range(grid.start, grid.end, eager=True)

    def billed(kwh: Floats, eur_mwh: float | None) -> Floats:
        return np.add.reduceat(kwh, grid.midnights()) * (eur_mwh or 0) / 1000

    lines = {
        "supply": billed(main["import_kwh"], keys.buy_eur_mwh),
        "feed_in": -billed(main["export_kwh"], keys.feed_in_eur_mwh),
        "traded_fee": billed(case.meter("traded")["import_kwh"], keys.traded_fee_eur_mwh),
        "peak_charge": keys.peak_eur_kw * _peak_rises_kw(case, keys.peak_period),
        "connection_charge": np.array(
            [case.scale * keys.fixed_eur_per_year / (365 + isleap(day.year)) for day in days]
        ),
        "battery_use": billed(
            main["battery_kwh"].clip(0), keys.battery.use_eur_mwh if keys.battery else 0
        ),
    }
    booked = set(case.rows("ledger")["component"])
    return {name: eur for name, eur in lines.items() if name in booked or eur.any()}


def billing_periods(case: Case, period: str) -> pl.Series:
    """For each step, the first day of the month or year whose peak it counts for."""
    grid, clock = case.calendar.grid, local_clock(case.scenario.prices.zone or "")
    if clock is None or is_of_1_0(case.results):
        clock = EXCHANGE_CLOCK
    days = grid.local_times(clock).dt.date().clip(grid.start, grid.end)
    return days.dt.truncate("1mo" if period == "month" else "1y")


def _peak_rises_kw(case: Case, period: str) -> Floats:
    """For each day, how far it raised the peaks of its billing periods."""
    steps = {"kw": case.net_kwh.clip(0) / STEP_HOURS, "period": billing_periods(case, period)}
    so_far = pl.col("kw").cum_max()
    rises = pl.DataFrame(steps).select((so_far - so_far.shift(fill_value=0)).over("period"))
    return np.add.reduceat(rises.to_series().to_numpy(), case.calendar.grid.midnights())


def check_car_shares(case: Case, keys: HomeKeys) -> None:
    vehicles = case.rows("vehicles")
    cost, public, sold = numbers(vehicles, ["cost_eur", "public_kwh", "export_kwh"])
    own = (public * keys.public_eur_mwh + sold * keys.wear_eur_mwh) / 1000
    own += shares_eur(case, vehicles)
    case.equal(
        "cars share their meter's bill equally, and pay their own public charging and wear",
        "vehicles",
        cost,
        own + (cost - own).mean(),
        lambda row: f'vehicle "{vehicles["vehicle"][row]}"',
    )
