"""The tariff of each pool.

MERGED: A scenario's fees with their preset spelt out, and checked against its other keys.
"""

from collections.abc import Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import ValidationError

from marketsim.inputs.files import InputFiles
from marketsim.scenario.fees import ComponentKeys, FeesKeys, RateKeys, plain_name
from marketsim.scenario.messages import Key
from marketsim.scenario.pools import BUILT_IN_STRATEGIES, PoolKeys
from marketsim.scenario.premises import BATTERY_STRATEGIES, HomeKeys
from marketsim.scenario.reader import ScenarioSource
from marketsim.scenario.scenario import Scenario
from price_data.arrays import Bools, Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.markets import market_names
from price_data.calendar.time_grid import TimeGrid, days_in
from price_data.calendar.zones import country_name, country_of, local_clock
from price_data.errors import InputError, suggest
from price_data.tariffs.presets import Preset, choose_preset, place_of, presets_called
from price_data.tariffs.tariff import CHARGING_PLACES, FixedCost, MeterFees, Refund, Tariff
from price_data.tariffs.times import LocalSteps


class Regime(NamedTuple):
    fees: FeesKeys
    """Its `preset` is the one that was used. It stays a family's name where there was none."""
    notes: list[str]


def regime_of(scenario: Scenario, zone: str, grid: TimeGrid, source: ScenarioSource) -> Regime:
    fees, country = scenario.fees, country_of(zone)
    middle = grid.start + (grid.end - grid.start) / 2
    preset = choose_preset(fees.preset, country, middle.year) if fees.preset else None
    given = {each["name"]: each for each in preset.components} if preset else {}
    components = {name: ComponentKeys.model_validate(keys) for name, keys in given.items()}
    in_family = {each["name"] for it in presets_called(fees.preset) for each in it.components}
    notes = _preset_notes(preset, zone, grid) if preset else []
    if fees.preset and not preset:
        notes.append(
            f'{place_of(zone)} has no "{fees.preset}" fee preset, so this run lacks those fees. '
            "Give them as fees.components, without fees.preset."
        )
    seen: set[str] = set()
    for index, own in enumerate(fees.components):
        key = ("fees", "components", index)
        if own.name in seen:
            raise _fault(source, key, own, "is there twice. Give other rates in its table `rates`")
        seen.add(own.name)
        has_amount = own.eur_mwh is not None or own.eur_per_year is not None
        if own.name in in_family and own.name not in given and not has_amount:
            # It only changes a component that this country's preset would have had.
            notes.append(f'The fee component "{own.name}" is left out: no preset here has it.')
            continue
        merged = _merged(given.get(own.name, {}), own, key, source)
        _check_names(scenario, merged, key, source)
        others = [each for name, each in components.items() if name != own.name]
        _check_items(scenario, merged, others, key, source)
        components[own.name] = merged
    resolved = {
        "preset": preset.name if preset else fees.preset,
        "vat": fees.vat if fees.vat is not None else preset.vat if preset else 0.0,
        "components": list(components.values()),
    }
    return Regime(fees.model_copy(update=resolved), notes)


def _merged(
    preset: dict[str, object], own: ComponentKeys, key: Key, source: ScenarioSource
) -> ComponentKeys:
    try:
        merged = ComponentKeys.model_validate(preset | own.model_dump(exclude_unset=True))
    except ValidationError as error:
        raise _fault(source, key, own, str(error.errors()[0]["ctx"]["error"])) from None
    if merged.eur_mwh is None and merged.eur_per_year is None:
        hint = ". For no fee outside its rates, set eur_mwh = 0" * bool(merged.rates)
        raise _fault(source, key, own, f"needs eur_mwh or eur_per_year{hint}")
    return merged


def _check_names(
    scenario: Scenario, component: ComponentKeys, key: Key, source: ScenarioSource
) -> None:
    pools = [pool.name for pool in scenario.fleets]
    strategies = [
        *BUILT_IN_STRATEGIES,
        *BATTERY_STRATEGIES,
        *(each.name for each in scenario.strategies),
    ]
    lists: list[tuple[Key, str, list[str], Sequence[str]]] = [
        (("strategies",), "strategy", component.strategies, strategies),
        (("pools",), "pool", component.pools, pools),
    ]
    lists += [
        (("rates", at, "pools"), "pool", it.pools, pools) for at, it in enumerate(component.rates)
    ]
    for rest, kind, names, known in lists:
        for name in names:
            if name not in known:
                raise InputError(
                    f'{source.place((*key, *rest))}: fee component "{component.name}": there is '
                    f'no {kind} "{name[:80]}". {suggest(name, known)}'
                )


def _check_items(
    scenario: Scenario,
    own: ComponentKeys,
    others: list[ComponentKeys],
    key: Key,
    source: ScenarioSource,
) -> None:
    markets = market_names(scenario.own_rules)
    taken = {plain_name(name): f'the market "{name}"' for name in markets}
    taken |= {plain_name(item): f'the item "{item}"' for each in others for item in each.items}
    for item in own.items:
        if other := taken.get(plain_name(item)):
            cause = f"would be taken for {other} in the bill. Give it another name"
            raise _fault(source, (*key, "name"), own, cause)


def _fault(source: ScenarioSource, key: Key, component: ComponentKeys, cause: str) -> InputError:
    return InputError(f'{source.place(key)}: fee component "{component.name}" {cause}.')


def _preset_notes(preset: Preset, zone: str, grid: TimeGrid) -> list[str]:
    country = country_name(preset.country)
    notes = [
        f'Fees follow the preset "{preset.name}" ({country}, {preset.year}).',
        f"The preset's source: {preset.source}. It leaves out {preset.leaves_out}.",
    ]
    if not grid.start.year == grid.end.year == preset.year:
        notes.append(f"The preset's fees of {preset.year} are also used on days of another year.")
    if country_of(zone) != preset.country:
        notes.append(f"The preset's fees are those of {country}, and the prices those of {zone}.")
    return notes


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
