"""Recompute the ledger's lines for fee components, refunds, VAT and the aggregator's share."""

from calendar import isleap
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import polars as pl

from marketsim.audit.evidence import AuditedPool
from marketsim.audit.trades import Turnover
from marketsim.scenario.fees import ComponentKeys, RateKeys
from price_data.arrays import Floats
from price_data.calendar.time_grid import EXCHANGE_CLOCK
from price_data.calendar.zones import clock_or_exchange
from price_data.tariffs.times import MONTHS, WEEKDAYS

_ROWS_AT_ONCE = 3_000_000
_BOUNDED = "lie within bounds (only with every car's schedule can they be recomputed)"
Lines = dict[str, Floats]
"""Euros by component of the ledger, in arrays whose last axis is the day."""


class AuditedFees:
    """A pool's fees, worked out anew from `run.json`. A table has €/MWh by place and step."""

    def __init__(self, pool: AuditedPool) -> None:
        self.pool, self.keys = pool, pool.fees
        self.vat = self.keys.vat or 0.0
        self.places: list[str] = pool.keys.charging_places or ["home"]

    def on(self, flow: str) -> list[ComponentKeys]:
        """Return the components that are charged per MWh of `import`, `export` or `trade`."""
        return [fee for fee in self.keys.components if fee.basis == "mwh" and fee.on == flow]

    @property
    def refunded(self) -> list[ComponentKeys]:
        return [fee for fee in self.on("import") if fee.refund != "none"]

    @property
    def has_meter_lines(self) -> bool:
        return bool(self.vat or self.on("import") or self.on("export"))

    @cached_property
    def eur_mwh(self) -> dict[str, Floats]:
        per_mwh = [fee for fee in self.keys.components if fee.basis == "mwh"]
        return {fee.name: self._table(fee) for fee in per_mwh}

    @cached_property
    def by_place(self) -> bool:
        return any((table != table[0]).any() for table in self.eur_mwh.values())

    def meter_rates(self, price_eur_mwh: Floats) -> list[tuple[str, str, Floats]]:
        """Return the name, flow and table of each line on metered energy, except refunds."""
        lines = [
            (fee.name, flow, self.eur_mwh[fee.name])
            for flow in ("import", "export")
            for fee in self.on(flow)
        ]
        if self.vat:
            taxed_eur_mwh = price_eur_mwh + self._import_fees(only_taxed=True)
            lines.append(("vat", "import", self.vat * taxed_eur_mwh.clip(0)))
        return lines

    def refund_eur_kwh(self, component: ComponentKeys, vehicles: pl.DataFrame) -> Floats:
        """Return what each car can claim for a kWh exported."""
        eur_kwh = np.full(vehicles.height, self.eur_mwh[component.name].min() / 1000)
        if component.refund == "export_and_losses":
            eur_kwh /= (vehicles["charge_efficiency"] * vehicles["discharge_efficiency"]).to_numpy()
        return eur_kwh

    def mean_buy_eur_mwh(self, mean_price: float) -> float:
        if not self.has_meter_lines:
            return mean_price + self.keys.purchase_eur_mwh
        vat = self.vat * max(mean_price + float(self._import_fees(only_taxed=True).mean()), 0)
        return mean_price + float(self._import_fees(only_taxed=False).mean()) + vat

    def step_eur_mwh(self, price_eur_mwh: Floats) -> tuple[Floats, Floats]:
        """Return tables of what a MWh imported costs and one exported earns, without refunds."""
        buy = np.tile(price_eur_mwh + self.keys.purchase_eur_mwh, (len(self.places), 1))
        on_trade = sum((self.eur_mwh[fee.name][0] for fee in self.on("trade")), np.zeros(1))
        on_trade = on_trade + self.keys.trading_eur_mwh
        fees = {"import": np.zeros(buy.shape), "export": np.zeros(buy.shape)}
        for _, flow, table in self.meter_rates(price_eur_mwh):
            fees[flow] += table
        return buy + on_trade + fees["import"], price_eur_mwh - on_trade - fees["export"]

    def fixed_eur_by_day(self) -> Lines:
        """Return the yearly charges of one car, spread over the days of their year."""
        pool, days, lines = self.pool, self.pool.grid.dates(), Lines()
        for fee in self.keys.components:
            if fee.basis == "year":
                applies = not fee.pools or pool.name in fee.pools
                applies &= not fee.strategies or pool.strategy in fee.strategies
                is_due = [(fee.start or date.min) <= day <= (fee.end or date.max) for day in days]
                eur = [(fee.eur_per_year or 0) / (365 + isleap(day.year)) for day in days]
                lines[fee.name] = np.where(np.array(is_due) & applies, eur, 0.0)
        return lines

    def has_places(self, rows: pl.DataFrame) -> bool:
        """Check that a schedule says where its cars charge, if fees differ by place."""
        if not self.by_place:
            return True
        is_known = pl.col("charger").cast(pl.String).is_in(self.places) | (pl.col("grid_kwh") == 0)
        holds = "charger" in rows.columns and rows.select(is_known.all(ignore_nulls=False)).item()
        return self.pool.require("power flows at one of the pool's places", "schedule", bool(holds))

    def at_places(self, rows: pl.DataFrame, table: Floats) -> Floats:
        """Return a table's rate at each car's place in each step. `rows` is by car and step."""
        if not self.by_place:
            return table[:1]
        row_of = {name: row for row, name in enumerate(self.places)}
        place = rows["charger"].cast(pl.String).replace_strict(row_of, default=0).to_numpy()
        return np.take_along_axis(table, place.reshape(-1, table.shape[1]), axis=0)

    def lines_of_cars(
        self, vehicles: pl.DataFrame, rows: pl.DataFrame, price_eur_mwh: Floats
    ) -> Lines:
        """Return each car's lines = Σ energy × rate. Refunds to date <= the fee paid to date."""
        pool, grid = self.pool, rows["grid_kwh"].to_numpy().reshape(vehicles.height, -1)
        kwh = {"import": grid.clip(0), "export": (-grid).clip(0)}
        lines = {
            name: pool.by_day(kwh[flow] * self.at_places(rows, table)) / 1000
            for name, flow, table in self.meter_rates(price_eur_mwh)
        }
        for fee in self.refunded:
            claims = pool.by_day(kwh["export"]) * self.refund_eur_kwh(fee, vehicles)[:, None]
            to_date = np.minimum(claims.cumsum(axis=1), lines[fee.name].cumsum(axis=1))
            lines[fee.refund_name] = -np.diff(to_date, axis=1, prepend=0)
        return lines

    def _import_fees(self, only_taxed: bool) -> Floats:
        shape = len(self.places), self.pool.grid.steps
        chosen = [fee for fee in self.on("import") if fee.bears_vat or not only_taxed]
        start = np.full(shape, self.keys.purchase_eur_mwh, float)
        return sum((self.eur_mwh[fee.name] for fee in chosen), start)

    def _table(self, component: ComponentKeys) -> Floats:
        rows = []
        for place in self.places:
            eur_mwh = pl.lit(component.eur_mwh, pl.Float64)
            for rate in component.rates:
                eur_mwh = pl.when(self._applies(rate, place)).then(rate.eur_mwh).otherwise(eur_mwh)
            rows.append(pl.when(self._applies(component, place)).then(eur_mwh).otherwise(0.0))
        return np.array([self._clock.select(row).to_series().to_numpy() for row in rows], float)

    def _applies(self, rate: RateKeys, place: str) -> pl.Expr:
        name = self.pool.name
        holds: pl.Expr = pl.col("day").is_between(rate.start or date.min, rate.end or date.max)
        holds &= name in (rate.pools or [name]) and (not rate.places or place in rate.places)
        if rate.weekdays:
            holds &= pl.col("weekday").is_in([WEEKDAYS.index(day) + 1 for day in rate.weekdays])
        if rate.hours:
            holds &= pl.any_horizontal(_in_hours(*span.split("-")) for span in rate.hours)
        if rate.season:
            holds &= pl.any_horizontal(_in_season(*span.split("-")) for span in rate.season)
        return holds

    @cached_property
    def _clock(self) -> pl.DataFrame:
        grid = self.pool.grid
        zone = clock_or_exchange(self.pool.scenario.prices.zone or "")
        times = grid.times(np.arange(grid.steps)).to_frame()
        local = pl.col("time").dt.convert_time_zone(zone.key)
        return times.select(
            day=pl.col("time").dt.convert_time_zone(EXCHANGE_CLOCK.key).dt.date(),
            weekday=local.dt.weekday(),
            hour=local.dt.strftime("%H:%M"),
            date=local.dt.strftime("%m-%d"),
        )


def fee_lines(pool: AuditedPool, turnover: Turnover) -> Lines:
    """Return what the pool's fee lines must be. One that can only be bounded is taken as booked."""
    fees, grid, vehicles = AuditedFees(pool), pool.grid, pool.rows("vehicles")
    weights = vehicles["weight"].to_numpy()
    lines = {name: eur * weights.sum() for name, eur in fees.fixed_eur_by_day().items()}
    for fee in fees.on("trade"):
        lines[fee.name] = pool.by_day(turnover.traded_kwh * fees.eur_mwh[fee.name][0] / 1000)
    if pool.scenario.fees.aggregator_share:
        lines["aggregator_share"] = np.zeros(grid.days)
        lines["aggregator_share"][-1] = shares_eur(pool, vehicles) @ weights
    needs_cars = not pool.home and (fees.by_place or fees.refunded)
    exact = _from_schedule(fees, turnover.last_eur_mwh) if needs_cars else None
    return lines | (exact or _from_delivery(fees, turnover.last_eur_mwh))


def shares_eur(pool: AuditedPool, vehicles: pl.DataFrame) -> Floats:
    """Return the aggregator's share of each car = revenue left × share / (1 − share)."""
    share = pool.scenario.fees.aggregator_share
    # Another rule checks this revenue against the bills.
    left = vehicles["revenue_eur_per_vehicle_year"].to_numpy() * pool.grid.years
    return np.asarray(left.clip(0) * share / (1 - share))


def _in_hours(first: str, stop: str) -> pl.Expr:
    after, before = pl.col("hour") >= first, pl.col("hour") < stop
    return after & before if first < stop else after | before


def _in_season(*ends: str) -> pl.Expr:
    first, last = (
        f"{MONTHS.index(month) + 1:02}-{int(day):02}" for day, month in map(str.split, ends)
    )
    after, before = pl.col("date") >= first, pl.col("date") <= last
    return after & before if first <= last else after | before


def _from_schedule(fees: AuditedFees, price_eur_mwh: Floats) -> Lines | None:
    """Return the exact lines, or None unless the run kept every step of every car."""
    pool, lines = fees.pool, Lines()
    vehicles, steps = pool.rows("vehicles"), pool.grid.steps
    if pool.scenario.output.cars_kept(vehicles.height) < vehicles.height:
        return None
    for batch in vehicles.iter_slices(max(_ROWS_AT_ONCE // steps, 1)):
        names = batch["vehicle"].to_list()
        rows = pool.schedule(pl.col("vehicle").is_in(names))
        rows = rows.sort(pl.col("vehicle").cast(pl.Enum(names)), "time")
        if rows.height != len(names) * steps or not fees.has_places(rows):
            return None
        for name, eur in fees.lines_of_cars(batch, rows, price_eur_mwh).items():
            lines[name] = lines.get(name, 0) + batch["weight"].to_numpy() @ eur
    return lines


def _from_delivery(fees: AuditedFees, price_eur_mwh: Floats) -> Lines:
    """Return the lines = Σ pool's energy × rate. Those that depend on the car are only bounded."""
    pool, lines = fees.pool, Lines()
    bought, sold = pool.billed_kwh
    for name, flow, table in fees.meter_rates(price_eur_mwh):
        mwh = (bought if flow == "import" else sold) / 1000
        least, most = (pool.by_day(mwh * rate) for rate in (table.min(axis=0), table.max(axis=0)))
        lines[name] = least
        if (table != table[0]).any():
            eur = lines[name] = _booked(pool, name)
            _check_line(pool, f"fees by place {_BOUNDED}", name, eur, eur.clip(least, most))
    for fee in fees.refunded:
        if pool.home:
            lines[fee.refund_name] = _refund_at_meter(fees, fee)
            continue
        name, rule = fee.refund_name, f"refunds {_BOUNDED}"
        eur = lines[name] = _booked(pool, name)
        claims = pool.by_day(sold) * fees.refund_eur_kwh(fee, pool.rows("vehicles")).max()
        most = np.minimum(claims.cumsum(), lines[fee.name].cumsum())
        _check_line(pool, rule, name, -eur.cumsum(), np.clip(-eur.cumsum(), 0.0, most))
        _check_line(pool, rule, name, eur, np.clip(eur, -np.inf, 0.0))
    return lines


def _refund_at_meter(fees: AuditedFees, fee: ComponentKeys) -> Floats:
    """Return a meter's refund by day. To date, it is the lower of its claims and its payments."""
    pool, eur_kwh = fees.pool, fees.eur_mwh[fee.name][0] / 1000
    bought, sold = pool.billed_kwh
    if fee.refund_at_meter == "storage":
        stores = pool.meter("main")["cars_kwh"] + pool.meter("main")["battery_kwh"]
        bought, sold = np.minimum(bought, stores.clip(0)), np.minimum(sold, (-stores).clip(0))
    paid, claimed = pool.by_day(np.array([bought * eur_kwh, sold * eur_kwh.min()])).cumsum(axis=1)
    return np.asarray(-np.diff(np.minimum(paid, claimed), prepend=0))


def _check_line(pool: AuditedPool, rule: str, name: str, eur: Floats, allowed: Floats) -> None:
    start = pool.grid.start
    pool.equal(rule, "ledger", eur, allowed, lambda day: f"{name} on {start + timedelta(day)}")


def _booked(pool: AuditedPool, name: str) -> Floats:
    """Return a line as booked, or zeros if days are missing or doubled, as another rule reports."""
    eur = pool.rows("ledger").filter(component=name).sort("time")["eur"].to_numpy()
    return eur if len(eur) == pool.grid.days else np.zeros(pool.grid.days)
