"""The tariff of each pool."""

from zoneinfo import ZoneInfo

import numpy as np

from marketsim.inputs.fee_regimes import regime_of
from marketsim.inputs.files import InputFiles
from marketsim.keys.fees import ComponentKeys, FeesKeys, RateKeys
from marketsim.keys.pools import PoolKeys
from marketsim.keys.premises import HomeKeys
from marketsim.keys.scenario import Scenario
from price_data.arrays import Bools, Floats
from price_data.calendars import Calendar
from price_data.fee_times import LocalSteps
from price_data.tariffs import CHARGING_PLACES, FixedCost, MeterFees, Refund, Tariff
from price_data.timegrid import TimeGrid, days_in
from price_data.zones import local_clock


def tariff_of(
    scenario: Scenario,
    pool: PoolKeys,
    calendar: Calendar,
    zone: str,
    clock: ZoneInfo,
    files: InputFiles,
) -> tuple[Tariff, list[str]]:
    """With notes for the run."""
    grid = calendar.grid
    fees, notes = regime_of(scenario, zone, grid, files.source)
    fees = pool.fees_of(fees) if isinstance(pool, HomeKeys) else fees
    steps = LocalSteps(grid, calendar.horizon_stop, clock)
    per_mwh = [each for each in fees.components if each.eur_per_year is None]
    tables = {each.name: _table(each, pool, steps) for each in per_mwh}
    metered = _meter_fees(fees, pool, tables, steps.stop)
    refunds = _refunds(fees, metered, grid) if metered else []
    traded = [("trading_fee", np.full(steps.stop, float(fees.trading_eur_mwh)))]
    traded += [(each.name, tables[each.name][0]) for each in per_mwh if each.on == "trade"]

    if local_clock(zone) is None and any(it.hours for c in per_mwh for it in (c, *c.rates)):
        notes.append(
            f'The country of zone "{zone}" is unknown, so fees keep Central European time.'
        )
    notes += _notes(fees, pool, tables, refunds, metered, grid)
    items = [item for each in fees.components for item in each.items]
    tariff = Tariff(
        traded_eur_mwh=np.sum([eur_mwh for _, eur_mwh in traded], axis=0),
        purchase_eur_mwh=fees.purchase_eur_mwh,
        public_eur_mwh=pool.public_eur_mwh,
        wear_eur_mwh=pool.wear_eur_mwh,
        vat=fees.vat or 0.0,
        metered=metered,
        refunds=tuple(refunds),
        traded_parts=tuple(traded) if len(traded) > 1 else (),
        fixed_costs=tuple(
            _fixed_cost(each, pool, grid) for each in fees.components if each.name not in tables
        ),
        items=(*items, *["vat"] * bool(fees.vat)),
    )
    return tariff, notes


def _table(component: ComponentKeys, pool: PoolKeys, steps: LocalSteps) -> Floats:
    """A row for each place. Of its other rates, the last that applies holds."""
    eur_mwh = np.full((len(CHARGING_PLACES), steps.stop), component.eur_mwh, float)
    for rate in component.rates:
        eur_mwh[_applies(rate, pool, steps)] = rate.eur_mwh
    return np.where(_applies(component, pool, steps), eur_mwh, 0.0)


def _applies(rate: RateKeys, pool: PoolKeys, steps: LocalSteps) -> Bools:
    when = steps.within(rate.hours, rate.weekdays, rate.season)
    when &= steps.between(rate.start, rate.end) & _is_for(rate, pool)
    return np.outer([not rate.places or place in rate.places for place in CHARGING_PLACES], when)


def _is_for(rate: RateKeys, pool: PoolKeys) -> bool:
    return not rate.pools or pool.name in rate.pools


def _meter_fees(
    fees: FeesKeys, pool: PoolKeys, tables: dict[str, Floats], stop: int
) -> MeterFees | None:
    on_import, on_export = (
        [each for each in fees.components if each.name in tables and each.on == flow]
        for flow in ("import", "export")
    )
    names = tuple(each.name for each in (*on_import, *on_export))
    if not (names or fees.vat):
        return None
    eur_mwh = np.array([tables[name] for name in names]).reshape(-1, len(CHARGING_PLACES), stop)
    places = [CHARGING_PLACES.index(place) for place in pool.charge_at or ["home"]]
    if (eur_mwh[:, places] == eur_mwh[:, places[:1]]).all():
        eur_mwh, places = eur_mwh[:, places[:1]], [0]
    imported, exported = (it.copy() for it in np.split(eur_mwh, [len(on_import)]))
    bears_vat = np.array([each.bears_vat for each in on_import], bool)
    taxed = np.ascontiguousarray(fees.purchase_eur_mwh + imported[bears_vat].sum(axis=0))
    return MeterFees(names, imported, exported, taxed, tuple(places))


def _refunds(fees: FeesKeys, metered: MeterFees, grid: TimeGrid) -> list[Refund]:
    """At the lowest rate that the pool can pay, so that no cycle earns a difference of rates."""
    refunds = []
    for each in fees.components:
        if each.refund != "none":
            number = metered.names.index(each.name)
            lowest = metered.import_eur_mwh[number, list(metered.places), : grid.steps].min()
            with_losses = each.refund == "export_and_losses"
            refunds.append(Refund(each.refund_name, number, float(lowest), with_losses))
    return refunds


def _fixed_cost(component: ComponentKeys, pool: PoolKeys, grid: TimeGrid) -> FixedCost:
    eur = (component.eur_per_year or 0.0) * _is_for(component, pool)
    by_day = [
        eur / days_in(day.year) * ((component.start or day) <= day <= (component.end or day))
        for day in grid.dates()
    ]
    return FixedCost(component.name, np.array(by_day), tuple(component.strategies))


def _notes(
    fees: FeesKeys,
    pool: PoolKeys,
    tables: dict[str, Floats],
    refunds: list[Refund],
    metered: MeterFees | None,
    grid: TimeGrid,
) -> list[str]:
    """Where a key has no effect, though it looks as if it had."""
    notes, places = [], [CHARGING_PLACES.index(place) for place in pool.charge_at]
    unrefunded = [metered.names[it.component] for it in refunds if metered and not it.eur_mwh]
    for each in fees.components:
        if each.name not in tables or not _is_for(each, pool):
            continue
        is_charged = tables[each.name][places, : grid.steps].any()
        if each.eur_mwh and places and not is_charged:
            notes.append(f'The fee "{each.name}" never applies to pool "{pool.name}" in this run.')
        elif is_charged and each.name in unrefunded:
            notes.append(
                f'Pool "{pool.name}" gets no refund of "{each.name}": a refund is at the lowest '
                "rate, and at some times or places that is 0."
            )
    return notes
