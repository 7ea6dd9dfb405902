"""The rates of a run's fees, worked out anew from `run.json` and from none of the model's code."""

from calendar import isleap
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

from marketsim.auditing.evidence import Case
from marketsim.keys.fees import ComponentKeys, RateKeys
from price_data.arrays import Floats
from price_data.fee_times import MONTHS, WEEKDAYS
from price_data.timegrid import EXCHANGE_CLOCK
from price_data.zones import local_clock


class Regime:
    """Tables have a row for each of `places`, and a column per step."""

    def __init__(self, case: Case) -> None:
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
