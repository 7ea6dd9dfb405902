"""Audit a pool's scale, shared limit and caps."""

import numpy as np
import polars as pl

from marketsim.auditing.evidence import Case
from price_data.arrays import Bools, Floats
from price_data.timegrid import STEP_HOURS


def check_pool_rules(case: Case) -> None:
    pool, grid, vehicles = case.pool, case.calendar.grid, case.rows("vehicles")
    if pool.represents:
        rule = "a pool stands for as many cars as it represents"
        case.equal(rule, "summary", case.rows("summary")["weight"], pool.represents)
    if pool.connection_kw and not case.home:
        holds = np.abs(case.net_kwh) <= _limit_kwh(case) + case.pool_tolerance
        case.require("the pool stays within its connection", "delivery", holds, grid.label)
    for key, used in (
        ("max_cycles_per_year", pl.col("full_cycles_per_year")),
        ("max_hours_per_day", pl.col("operating_hours_per_year") * grid.years / grid.days),
    ):
        if (cap := getattr(pool, key)) is not None and case.is_managed:
            over = vehicles.filter(used > cap + 1e-4).height
            note = f' "{pool.name}", {case.strategy}, {over} of {pool.size} cars exceed {key}'
            is_said = any(note in it for it in case.results.info["notes"])
            case.require(
                "a cap holds, or the run says that it fails", "vehicles", is_said or not over
            )


def is_at_limit(case: Case, useless_kwh: Floats | float = 0.0) -> Bools:
    """For each step, whether the connection could take no more than this."""
    room_kwh = _limit_kwh(case) - case.net_kwh - _from_stores_kwh(case)
    return np.asarray(room_kwh <= useless_kwh * case.scale + 10 * case.pool_tolerance)


def _from_stores_kwh(case: Case) -> Floats | float:
    """What a battery or a store of heat spares the connection. A car cannot count on that."""
    if not case.home:
        return 0.0
    main = case.meter("main")
    pumped = (main["heat_kwh"] - main["heating_rod_kwh"]) / main["cop"].clip(1)
    return np.asarray((pumped - main["heat_pump_kwh"]).clip(0) - main["battery_kwh"].clip(None, 0))


def _limit_kwh(case: Case) -> float:
    return float((case.pool.connection_kw or np.inf) * case.scale * STEP_HOURS)
