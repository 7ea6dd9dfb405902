"""Recompute the ledger's lines for fee components, refunds, VAT and the aggregator's share.

MERGED: The rates of a run's fees, worked out anew from `run.json` and from none of the model's code.
"""

from calendar import isleap
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import polars as pl

from marketsim.audit.evidence import AuditedPool
from marketsim.audit.trades import Turnover
from marketsim.runs.reading import read_run_table
from marketsim.scenario.fees import ComponentKeys, RateKeys
from price_data.arrays import Floats
from price_data.calendar.time_grid import EXCHANGE_CLOCK
from price_data.calendar.zones import local_clock
from price_data.tariffs.times import MONTHS, WEEKDAYS


class AuditedFees:
    """Tables have a row for each of `places`, and a column per step."""

    def __init__(self, case: AuditedPool) -> None:
        self.case, self.fees = case, case.fees
        self.vat = self.fees.vat or 0.0
        self.places: list[str] = list(case.pool.charge_at) or ["home"]

    def on(self, flow: str) -> list[ComponentKeys]:
        return [it for it in self.fees.components if it.eur_per_year is None and it.on == flow]

    @property
    def refunded(self) -> list[ComponentKeys]:
        return [each for each in self.on("import") if each.refund != "none"]

    @property
    def has_meter_lines(self) -> bool:
        return bool(self.vat or self.on("import") or self.on("export"))

    @cached_property
    def eur_mwh(self) -> dict[str, Floats]:
        per_mwh = [each for each in self.fees.components if each.eur_per_year is None]
        return {each.name: self._table(each) for each in per_mwh}

    @cached_property
    def by_place(self) -> bool:
        return any((table != table[0]).any() for table in self.eur_mwh.values())

    def meter_rates(self, price_eur_mwh: Floats) -> list[tuple[str, str, Floats]]:
        """Each line on metered energy but refunds: its name, its flow and its table."""
        lines = [
            (each.name, flow, self.eur_mwh[each.name])
            for flow in ("import", "export")
            for each in self.on(flow)
        ]
        if self.vat:
            lines.append(("vat", "import", self.vat * (price_eur_mwh + self._sum(True)).clip(0)))
        return lines

    def refund_eur_kwh(self, component: ComponentKeys, vehicles: pl.DataFrame) -> Floats:
        """What each car can claim for a kWh exported."""
        eur_kwh = np.full(vehicles.height, self.eur_mwh[component.name].min() / 1000)
        if component.refund == "export_and_losses":
            eur_kwh /= (vehicles["charge_efficiency"] * vehicles["discharge_efficiency"]).to_numpy()
        return eur_kwh

    def mean_buy_eur_mwh(self, mean_price: float) -> float:
        if not self.has_meter_lines:
            return mean_price + self.fees.purchase_eur_mwh
        vat = self.vat * max(mean_price + float(self._sum(True).mean()), 0)
        return mean_price + float(self._sum(False).mean()) + vat

    def step_eur_mwh(self, price_eur_mwh: Floats) -> tuple[Floats, Floats]:
        """Tables of what a MWh imported costs and a MWh exported earns, refunds aside."""
        buy = np.tile(price_eur_mwh + self.fees.purchase_eur_mwh, (len(self.places), 1))
        on_trade = sum((self.eur_mwh[it.name][0] for it in self.on("trade")), np.zeros(1))
        on_trade = on_trade + self.fees.trading_eur_mwh
        fees = {"import": np.zeros(buy.shape), "export": np.zeros(buy.shape)}
        for _, flow, table in self.meter_rates(price_eur_mwh):
            fees[flow] += table
        return buy + on_trade + fees["import"], price_eur_mwh - on_trade - fees["export"]

    def fixed_eur_by_day(self) -> dict[str, Floats]:
        """For one car."""
        case, grid = self.case, self.case.calendar.grid
        days = pl.date_range(grid.start, grid.end, eager=True).to_list()
        return {
            each.name: np.array(
                [
                    each.eur_per_year / (365 + isleap(day.year))
                    if (each.start or date.min) <= day <= (each.end or date.max)
                    and case.pool.name in (each.pools or [case.pool.name])
                    and case.strategy in (each.strategies or [case.strategy])
                    else 0.0
                    for day in days
                ]
            )
            for each in self.fees.components
            if each.eur_per_year is not None
        }

    def _sum(self, only_taxed: bool) -> Floats:
        shape = len(self.places), self.case.calendar.grid.steps
        chosen = [each for each in self.on("import") if each.bears_vat or not only_taxed]
        start = np.full(shape, self.fees.purchase_eur_mwh, float)
        return sum((self.eur_mwh[each.name] for each in chosen), start)

    def _table(self, component: ComponentKeys) -> Floats:
        rows = []
        for place in self.places:
            eur_mwh = pl.lit(component.eur_mwh, pl.Float64)
            for rate in component.rates:
                eur_mwh = pl.when(self._applies(rate, place)).then(rate.eur_mwh).otherwise(eur_mwh)
            rows.append(pl.when(self._applies(component, place)).then(eur_mwh).otherwise(0.0))
        return np.array([self._clock.select(row).to_series().to_numpy() for row in rows], float)

    def _applies(self, rate: RateKeys, place: str) -> pl.Expr:
        pool = self.case.pool.name
        holds: pl.Expr = pl.col("day").is_between(rate.start or date.min, rate.end or date.max)
        holds &= pool in (rate.pools or [pool]) and (not rate.places or place in rate.places)
        if rate.weekdays:
            holds &= pl.col("weekday").is_in([WEEKDAYS.index(day) + 1 for day in rate.weekdays])
        if rate.hours:
            holds &= pl.any_horizontal(_in_hours(*span.split("-")) for span in rate.hours)
        if rate.season:
            holds &= pl.any_horizontal(_in_season(*span.split("-")) for span in rate.season)
        return holds

    @cached_property
    def _clock(self) -> pl.DataFrame:
        grid = self.case.calendar.grid
        zone = local_clock(self.case.scenario.prices.zone or "") or EXCHANGE_CLOCK
        local, exchange = (
            pl.col("time").dt.convert_time_zone(it.key) for it in (zone, EXCHANGE_CLOCK)
        )
        return (
            grid.times(np.arange(grid.steps))
            .to_frame()
            .select(
                day=exchange.dt.date(),
                weekday=local.dt.weekday(),
                hour=local.dt.strftime("%H:%M"),
                date=local.dt.strftime("%m-%d"),
            )
        )


def _in_hours(first: str, stop: str) -> pl.Expr:
    after, before = pl.col("hour") >= first, pl.col("hour") < stop
    return after & before if first < stop else after | before


def _in_season(*ends: str) -> pl.Expr:
    first, last = (
        f"{MONTHS.index(month) + 1:02}-{int(day):02}" for day, month in map(str.split, ends)
    )
    after, before = pl.col("date") >= first, pl.col("date") <= last
    return after & before if first <= last else after | before


_ROWS_AT_ONCE = 3_000_000
_BOUNDED = "lie within bounds (only with every car's schedule can they be recomputed)"
Lines = dict[str, Floats]
"""By component of the ledger. The last axis is the day."""


def fee_lines(case: AuditedPool, turnover: Turnover) -> Lines:
    """What the pool's lines must be. One that can only be bounded is checked, and then trusted."""
    regime, grid, vehicles = AuditedFees(case), case.calendar.grid, case.rows("vehicles")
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


def shares_eur(case: AuditedPool, vehicles: pl.DataFrame) -> Floats:
    """From what it leaves of each car's revenue, which another rule holds against the bills."""
    share = case.scenario.fees.aggregator_share
    left = vehicles["revenue_eur_per_vehicle_year"].to_numpy() * case.calendar.grid.years
    return np.asarray(left.clip(0) * share / (1 - share))


def has_places(regime: AuditedFees, rows: pl.DataFrame) -> bool:
    """Whether a schedule says where its cars charge, if that matters."""
    if not regime.by_place:
        return True
    is_known = pl.col("charger").cast(pl.String).is_in(regime.places) | (pl.col("grid_kwh") == 0)
    holds = "charger" in rows.columns and rows.select(is_known.all(ignore_nulls=False)).item()
    return regime.case.require("power flows at one of the pool's places", "schedule", bool(holds))


def at_places(regime: AuditedFees, rows: pl.DataFrame, table: Floats) -> Floats:
    """A table's rate where each car charges in each step. `rows` is by car and step."""
    if not regime.by_place:
        return table[:1]
    row_of = {name: row for row, name in enumerate(regime.places)}
    place = rows["charger"].cast(pl.String).replace_strict(row_of, default=0).to_numpy()
    return np.take_along_axis(table, place.reshape(-1, table.shape[1]), axis=0)


def lines_of_cars(
    regime: AuditedFees, vehicles: pl.DataFrame, rows: pl.DataFrame, price_eur_mwh: Floats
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


def _from_schedule(regime: AuditedFees, price_eur_mwh: Floats) -> Lines | None:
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


def _from_delivery(regime: AuditedFees, price_eur_mwh: Floats) -> Lines:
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
    case: AuditedPool,
    rule: str,
    name: str,
    eur: Floats,
    least: Floats | float,
    most: Floats | float,
) -> None:
    start = case.calendar.grid.start
    allowed = np.clip(eur, least, most)
    case.equal(rule, "ledger", eur, allowed, lambda day: f"{name} on {start + timedelta(day)}")


def _booked(case: AuditedPool, name: str) -> Floats:
    """Zeros where lines are missing or doubled, which another rule reports."""
    eur = case.rows("ledger").filter(component=name).sort("time")["eur"].to_numpy()
    return eur if len(eur) == case.calendar.grid.days else np.zeros(case.calendar.grid.days)


def _by_day(case: AuditedPool, by_step: Floats) -> Floats:
    return np.add.reduceat(by_step, case.calendar.grid.midnights(), axis=-1)
