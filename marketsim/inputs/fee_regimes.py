"""A scenario's fees with their preset spelt out, and checked against its other keys."""

from collections.abc import Sequence
from typing import NamedTuple

from pydantic import ValidationError

from marketsim.keys.errors import Key
from marketsim.keys.fees import ComponentKeys, FeesKeys, plain_name
from marketsim.keys.pools import BUILT_IN_STRATEGIES
from marketsim.keys.premises import BATTERY_STRATEGIES
from marketsim.keys.scenario import Scenario
from marketsim.keys.scenario_file import Source
from price_data.errors import InputError, suggest
from price_data.fee_presets import Preset, choose_preset, place_of, presets_called
from price_data.market_rules import market_names
from price_data.timegrid import TimeGrid
from price_data.zones import country_name, country_of


class Regime(NamedTuple):
    fees: FeesKeys
    """Its `preset` is the one that was used. It stays a family's name where there was none."""
    notes: list[str]


def regime_of(scenario: Scenario, zone: str, grid: TimeGrid, source: Source) -> Regime:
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
    preset: dict[str, object], own: ComponentKeys, key: Key, source: Source
) -> ComponentKeys:
    try:
        merged = ComponentKeys.model_validate(preset | own.model_dump(exclude_unset=True))
    except ValidationError as error:
        raise _fault(source, key, own, str(error.errors()[0]["ctx"]["error"])) from None
    if merged.eur_mwh is None and merged.eur_per_year is None:
        hint = ". For no fee outside its rates, set eur_mwh = 0" * bool(merged.rates)
        raise _fault(source, key, own, f"needs eur_mwh or eur_per_year{hint}")
    return merged


def _check_names(scenario: Scenario, component: ComponentKeys, key: Key, source: Source) -> None:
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
    scenario: Scenario, own: ComponentKeys, others: list[ComponentKeys], key: Key, source: Source
) -> None:
    markets = market_names(scenario.own_rules)
    taken = {plain_name(name): f'the market "{name}"' for name in markets}
    taken |= {plain_name(item): f'the item "{item}"' for each in others for item in each.items}
    for item in own.items:
        if other := taken.get(plain_name(item)):
            cause = f"would be taken for {other} in the bill. Give it another name"
            raise _fault(source, (*key, "name"), own, cause)


def _fault(source: Source, key: Key, component: ComponentKeys, cause: str) -> InputError:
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
