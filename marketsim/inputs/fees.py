"""Resolve a scenario's fees against their preset, and build each pool's tariff from them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np
from pydantic import ValidationError

from marketsim.inputs.files import InputFiles
from marketsim.scenario.fees import ComponentKeys, FeesKeys, RateKeys, normalised_name
from marketsim.scenario.messages import Key
from marketsim.scenario.pools import BUILT_IN_STRATEGIES, PoolKeys
from marketsim.scenario.premises import BATTERY_STRATEGIES, HomeKeys
from marketsim.scenario.reader import ScenarioSource
from marketsim.scenario.scenario import Scenario
from price_data.arrays import Bools, Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.markets import market_names
from price_data.calendar.time_grid import TimeGrid, days_in
from price_data.calendar.zones import clock_or_exchange, country_name, country_of, local_clock
from price_data.errors import InputError, suggest
from price_data.tariffs.presets import (
    Preset,
    choose_preset,
    families,
    marginal_presets,
    place_of,
    presets_called,
)
from price_data.tariffs.tariff import CHARGING_PLACES, FixedCost, MeterFees, Refund, Tariff
from price_data.tariffs.times import LocalSteps

_Refuse = Callable[..., NoReturn]


class FeeRegime(NamedTuple):
    fees: FeesKeys
    """All components. `preset` names the preset used, or still the family if none was found."""
    notes: list[str]


def resolve_fees(
    scenario: Scenario, zone: str, grid: TimeGrid, source: ScenarioSource
) -> FeeRegime:
    """Merge the scenario's fee components into the preset for this zone and period."""
    fees, country = scenario.fees, country_of(zone)
    middle = grid.start + (grid.end - grid.start) / 2
    preset = choose_preset(fees.preset, country, middle.year) if fees.preset else None
    preset_keys = {fee["name"]: fee for fee in preset.components} if preset else {}
    components = {name: ComponentKeys.model_validate(keys) for name, keys in preset_keys.items()}
    in_family = {fee["name"] for member in presets_called(fees.preset) for fee in member.components}
    notes = _better_preset_notes(zone) if fees.preset in families() else []
    notes += _preset_notes(preset, zone, grid) if preset else []
    if fees.preset and not preset:
        notes.append(
            f'{place_of(zone)} has no "{fees.preset}" fee preset, so this run lacks those fees. '
            "Give them as fees.components, without fees.preset."
        )
    seen: set[str] = set()
    for index, own in enumerate(fees.components):
        refuse = partial(_refuse, source, index, own.name)
        if own.name in seen:
            refuse(" is there twice. Give other rates in its table `rates`.")
        seen.add(own.name)
        has_amount = own.eur_mwh is not None or own.basis != "mwh"
        if own.name in in_family and own.name not in preset_keys and not has_amount:
            # It only changes a component that this country's preset would have had.
            notes.append(f'The fee component "{own.name}" is left out: no preset here has it.')
            continue
        merged = _merge_component(preset_keys.get(own.name, {}), own, refuse)
        _check_names(scenario, merged, refuse)
        others = [fee for name, fee in components.items() if name != own.name]
        _check_items(scenario, merged, others, refuse)
        components[own.name] = merged
    default_vat = preset.vat if preset else 0.0
    resolved = {
        "preset": preset.name if preset else fees.preset,
        "vat": default_vat if fees.vat is None else fees.vat,
        "components": list(components.values()),
    }
    return FeeRegime(fees.model_copy(update=resolved), notes)


def build_tariff(
    scenario: Scenario, pool: PoolKeys, calendar: Calendar, zone: str, files: InputFiles
) -> tuple[Tariff, list[str]]:
    """Return a pool's tariff up to the last horizon, and notes. Fees keep the zone's clock."""
    grid = calendar.grid
    fees, notes = resolve_fees(scenario, zone, grid, files.source)
    fees = pool.fees_of(fees) if isinstance(pool, HomeKeys) else fees
    steps = LocalSteps(grid, calendar.horizon_stop, clock_or_exchange(zone))
    per_mwh = [fee for fee in fees.components if fee.basis == "mwh"]
    tables = {fee.name: _fee_table(fee, pool, steps) for fee in per_mwh}
    metered = _meter_fees(fees, pool, tables, steps.stop)
    refunds = _refunds(fees, metered, grid) if metered else []
    traded = [("trading_fee", np.full(steps.stop, float(fees.trading_eur_mwh)))]
    traded += [(fee.name, tables[fee.name][0]) for fee in per_mwh if fee.on == "trade"]

    if local_clock(zone) is None and any(r.hours for fee in per_mwh for r in (fee, *fee.rates)):
        notes.append(
            f'The country of zone "{zone}" is unknown, so fees keep Central European time.'
        )
    items = [item for fee in fees.components for item in fee.items]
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
            _fixed_cost(fee, pool, grid) for fee in fees.components if fee.basis == "year"
        ),
        items=(*items, "vat") if fees.vat else tuple(items),
    )
    return tariff, notes + _unused_fee_notes(fees, pool, tables, tariff, grid)


def _merge_component(
    preset: dict[str, object], own: ComponentKeys, refuse: _Refuse
) -> ComponentKeys:
    try:
        merged = ComponentKeys.model_validate(preset | own.model_dump(exclude_unset=True))
    except ValidationError as error:
        refuse(f" {error.errors()[0]['ctx']['error']}.")
    if merged.basis == "mwh" and merged.eur_mwh is None:
        hint = ". For no fee outside its rates, set eur_mwh = 0" if merged.rates else ""
        refuse(f" needs eur_mwh or eur_per_year{hint}.")
    return merged


def _check_names(scenario: Scenario, component: ComponentKeys, refuse: _Refuse) -> None:
    """Refuse a component that names a pool or a strategy which the scenario lacks."""
    pools = [pool.name for pool in scenario.fleets]
    strategies = [*BUILT_IN_STRATEGIES, *BATTERY_STRATEGIES, *(s.name for s in scenario.strategies)]
    lists: list[tuple[Key, str, list[str], Sequence[str]]] = [
        (("strategies",), "strategy", component.strategies, strategies),
        (("pools",), "pool", component.pools, pools),
    ]
    for index, rate in enumerate(component.rates):
        lists.append((("rates", index, "pools"), "pool", rate.pools, pools))
    for subkey, kind, names, known in lists:
        for name in names:
            if name not in known:
                refuse(f': there is no {kind} "{name[:80]}". {suggest(name, known)}', subkey)


def _check_items(
    scenario: Scenario, own: ComponentKeys, others: list[ComponentKeys], refuse: _Refuse
) -> None:
    """Refuse a component whose items in the bill look like a market's or another component's."""
    markets = market_names(scenario.own_rules)
    taken = {normalised_name(name): f'the market "{name}"' for name in markets}
    taken |= {normalised_name(item): f'the item "{item}"' for fee in others for item in fee.items}
    for item in own.items:
        if other := taken.get(normalised_name(item)):
            refuse(f" would be taken for {other} in the bill. Give it another name.", ("name",))


def _refuse(source: ScenarioSource, index: int, name: str, rest: str, key: Key = ()) -> NoReturn:
    place = source.place(("fees", "components", index, *key))
    raise InputError(f'{place}: fee component "{name}"{rest}') from None


def _better_preset_notes(zone: str) -> list[str]:
    if not (better := marginal_presets(country_of(zone))):
        return []
    names = " or ".join(f'"{preset.name}"' for preset in better)
    return [
        f"For what one more kWh costs in {place_of(zone)} in {better[0].year}, set fees.preset to "
        f'{names}. The averages of "household" include standing charges, and can misstate the gain.'
    ]


def _preset_notes(preset: Preset, zone: str, grid: TimeGrid) -> list[str]:
    country = country_name(preset.country)
    notes = [
        f'Fees follow the preset "{preset.name}" ({country}, {preset.year}).',
        f"The preset's source: {preset.source}. It leaves out {preset.leaves_out}.",
    ]
    if preset.unconfirmed:
        notes.append(f"In this preset, we could not confirm {preset.unconfirmed}.")
    if not grid.start.year == grid.end.year == preset.year:
        notes.append(f"The preset's fees of {preset.year} are also used on days of another year.")
    if country_of(zone) != preset.country:
        notes.append(f"The preset's fees are those of {country}, and the prices those of {zone}.")
    return notes


def _fee_table(component: ComponentKeys, pool: PoolKeys, steps: LocalSteps) -> Floats:
    """Return a fee in €/MWh by place and step. Where its rates overlap, the last one holds."""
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
    """Stack the fees on import and export, with one row for all places if they do not differ."""
    on_import, on_export = (
        [fee for fee in fees.components if fee.name in tables and fee.on == flow]
        for flow in ("import", "export")
    )
    names = tuple(fee.name for fee in (*on_import, *on_export))
    if not (names or fees.vat):
        return None
    eur_mwh = np.array([tables[name] for name in names]).reshape(-1, len(CHARGING_PLACES), stop)
    places = [CHARGING_PLACES.index(place) for place in pool.charging_places or ["home"]]
    if (eur_mwh[:, places] == eur_mwh[:, places[:1]]).all():
        eur_mwh, places = eur_mwh[:, places[:1]], [0]
    imported, exported = (part.copy() for part in np.split(eur_mwh, [len(on_import)]))
    bears_vat = np.array([fee.bears_vat for fee in on_import], bool)
    taxed = np.ascontiguousarray(fees.purchase_eur_mwh + imported[bears_vat].sum(axis=0))
    return MeterFees(names, imported, exported, taxed, tuple(places))


def _refunds(fees: FeesKeys, metered: MeterFees, grid: TimeGrid) -> list[Refund]:
    """Refund at the lowest rate that the pool can pay, so that no cycle earns a rate difference."""
    refunds = []
    for fee in fees.components:
        if fee.refund != "none":
            number = metered.names.index(fee.name)
            lowest = metered.import_eur_mwh[number, list(metered.places), : grid.steps].min()
            with_losses = fee.refund == "export_and_losses"
            only_storage = fee.refund_at_meter == "storage"
            refunds.append(
                Refund(fee.refund_name, number, float(lowest), with_losses, only_storage)
            )
    return refunds


def _fixed_cost(component: ComponentKeys, pool: PoolKeys, grid: TimeGrid) -> FixedCost:
    eur_by_day = np.zeros(grid.days)
    for index, day in enumerate(grid.dates()):
        if _is_for(component, pool) and (component.start or day) <= day <= (component.end or day):
            eur_by_day[index] = (component.eur_per_year or 0.0) / days_in(day.year)
    return FixedCost(component.name, eur_by_day, tuple(component.strategies))


def _unused_fee_notes(
    fees: FeesKeys, pool: PoolKeys, tables: dict[str, Floats], tariff: Tariff, grid: TimeGrid
) -> list[str]:
    """Return a note on each fee or refund that is set for the pool, but has no effect."""
    notes, places = [], [CHARGING_PLACES.index(place) for place in pool.charging_places]
    unrefunded = [refund.name for refund in tariff.refunds if not refund.eur_mwh]
    for fee in fees.components:
        if fee.name not in tables or not _is_for(fee, pool):
            continue
        is_charged = tables[fee.name][places, : grid.steps].any()
        if fee.eur_mwh and places and not is_charged:
            notes.append(f'The fee "{fee.name}" never applies to pool "{pool.name}" in this run.')
        elif is_charged and fee.refund_name in unrefunded:
            notes.append(
                f'Pool "{pool.name}" gets no refund of "{fee.name}": a refund is at the lowest '
                "rate, and at some times or places that is 0."
            )
    return notes
