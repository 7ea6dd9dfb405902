"""Recompute the ledger's lines for fee components, refunds, VAT and the aggregator's share."""

from datetime import timedelta

import numpy as np
import polars as pl

from marketsim.auditing.evidence import Case
from marketsim.auditing.fee_rates import Regime
from marketsim.auditing.trades import Turnover
from marketsim.stored.tables import read_run_table
from price_data.arrays import Floats

_ROWS_AT_ONCE = 3_000_000
_BOUNDED = "lie within bounds (only with every car's schedule can they be recomputed)"
Lines = dict[str, Floats]
"""By component of the ledger. The last axis is the day."""


def fee_lines(case: Case, turnover: Turnover) -> Lines:
    """What the pool's lines must be. One that can only be bounded is checked, and then trusted."""
    regime, grid, vehicles = Regime(case), case.calendar.grid, case.rows("vehicles")
    weights = vehicles["weight"].to_numpy()
    lines = {name: eur * weights.sum() for name, eur in regime.fixed_eur_by_day().items()}
    for each in regime.on("trade"):
        lines[each.name] = _by_day(case, turnover.traded_kwh * regime.eur_mwh[each.name][0] / 1000)
    if case.scenario.fees.aggregator_share:
        lines["aggregator_share"] = np.zeros(grid.days)
        lines["aggregator_share"][-1] = shares_eur(case, vehicles) @ weights
    needs_cars = regime.by_place or regime.refunded
    exact = _from_schedule(regime, turnover.last_eur_mwh) if needs_cars else None
    return lines | (exact or _from_delivery(regime, turnover.last_eur_mwh))


def shares_eur(case: Case, vehicles: pl.DataFrame) -> Floats:
    """From what it leaves of each car's revenue, which another rule holds against the bills."""
    share = case.scenario.fees.aggregator_share
    left = vehicles["revenue_eur_per_vehicle_year"].to_numpy() * case.calendar.grid.years
    return np.asarray(left.clip(0) * share / (1 - share))


def has_places(regime: Regime, rows: pl.DataFrame) -> bool:
    """Whether a schedule says where its cars charge, if that matters."""
    if not regime.by_place:
        return True
    is_known = pl.col("charger").cast(pl.String).is_in(regime.places) | (pl.col("grid_kwh") == 0)
    holds = "charger" in rows.columns and rows.select(is_known.all(ignore_nulls=False)).item()
    return regime.case.require("power flows at one of the pool's places", "schedule", bool(holds))


def at_places(regime: Regime, rows: pl.DataFrame, table: Floats) -> Floats:
    """A table's rate where each car charges in each step. `rows` is by car and step."""
    if not regime.by_place:
        return table[:1]
    row_of = {name: row for row, name in enumerate(regime.places)}
    place = rows["charger"].cast(pl.String).replace_strict(row_of, default=0).to_numpy()
    return np.take_along_axis(table, place.reshape(-1, table.shape[1]), axis=0)


def lines_of_cars(
    regime: Regime, vehicles: pl.DataFrame, rows: pl.DataFrame, price_eur_mwh: Floats
) -> Lines:
    """A row per car. `rows` is the schedule of `vehicles`, by car and step."""
    case, grid = regime.case, rows["grid_kwh"].to_numpy().reshape(vehicles.height, -1)
    kwh = {"import": grid.clip(0), "export": (-grid).clip(0)}
    lines = {
        name: _by_day(case, kwh[flow] * at_places(regime, rows, table)) / 1000
        for name, flow, table in regime.meter_rates(price_eur_mwh)
    }
    for each in regime.refunded:
        claims = _by_day(case, kwh["export"]) * regime.refund_eur_kwh(each, vehicles)[:, None]
        to_date = np.minimum(claims.cumsum(axis=1), lines[each.name].cumsum(axis=1))
        lines[each.refund_name] = -np.diff(to_date, axis=1, prepend=0)
    return lines


def _from_schedule(regime: Regime, price_eur_mwh: Floats) -> Lines | None:
    """None unless the run kept every step of every car."""
    case, lines = regime.case, Lines()
    vehicles, steps = case.rows("vehicles"), case.calendar.grid.steps
    if case.scenario.output.cars_kept(vehicles.height) < vehicles.height:
        return None
    for batch in vehicles.iter_slices(max(_ROWS_AT_ONCE // steps, 1)):
        names = batch["vehicle"].to_list()
        rows = read_run_table(
            case.results.folder, "schedule", case.selector, pl.col("vehicle").is_in(names)
        ).sort(pl.col("vehicle").cast(pl.Enum(names)), "time")
        if rows.height != len(names) * steps or not has_places(regime, rows):
            return None
        for name, eur in lines_of_cars(regime, batch, rows, price_eur_mwh).items():
            lines[name] = lines.get(name, 0) + batch["weight"].to_numpy() @ eur
    return lines


def _from_delivery(regime: Regime, price_eur_mwh: Floats) -> Lines:
    case, lines = regime.case, Lines()
    bought, sold = case.billed_kwh
    for name, flow, table in regime.meter_rates(price_eur_mwh):
        mwh = (bought if flow == "import" else sold) / 1000
        least, most = (_by_day(case, mwh * it) for it in (table.min(axis=0), table.max(axis=0)))
        lines[name] = least
        if (table != table[0]).any():
            lines[name] = _booked(case, name)
            _bound(case, f"fees by place {_BOUNDED}", name, lines[name], least, most)
    for each in regime.refunded:
        name, rule = each.refund_name, f"refunds {_BOUNDED}"
        lines[name] = _booked(case, name)
        claims = _by_day(case, sold) * regime.refund_eur_kwh(each, case.rows("vehicles")).max()
        most = np.minimum(claims.cumsum(), lines[each.name].cumsum())
        _bound(case, rule, name, -lines[name].cumsum(), 0.0, most)
        _bound(case, rule, name, lines[name], -np.inf, 0.0)
    return lines


def _bound(
    case: Case, rule: str, name: str, eur: Floats, least: Floats | float, most: Floats | float
) -> None:
    start = case.calendar.grid.start
    allowed = np.clip(eur, least, most)
    case.equal(rule, "ledger", eur, allowed, lambda day: f"{name} on {start + timedelta(day)}")


def _booked(case: Case, name: str) -> Floats:
    """Zeros where lines are missing or doubled, which another rule reports."""
    eur = case.rows("ledger").filter(component=name).sort("time")["eur"].to_numpy()
    return eur if len(eur) == case.calendar.grid.days else np.zeros(case.calendar.grid.days)


def _by_day(case: Case, by_step: Floats) -> Floats:
    return np.add.reduceat(by_step, case.calendar.grid.midnights(), axis=-1)
