"""Keys that do not work behind a meter, and those that will not do what their user may expect."""

from collections.abc import Iterator, Sequence

from agents.pool import Pool
from agents.premises import Premises
from marketsim.keys.errors import Key
from marketsim.keys.fees import FeesKeys
from marketsim.keys.pools import BUILT_IN_STRATEGIES, PoolKeys
from marketsim.keys.premises import BATTERY_STRATEGIES, HomeKeys, SiteKeys
from marketsim.keys.scenario import Scenario
from price_data.errors import roughly
from price_data.timegrid import STEP_HOURS, TimeGrid

_LIKE_CENTS_EUR_MWH = {"buy_eur_mwh": 45, "feed_in_eur_mwh": 15}


def strategies_for(keys: PoolKeys, known: list[str]) -> list[str]:
    """Those that it may list."""
    if isinstance(keys, SiteKeys) and keys.battery is not None:
        return [*BUILT_IN_STRATEGIES, *BATTERY_STRATEGIES]
    return list(BUILT_IN_STRATEGIES) if isinstance(keys, HomeKeys) else known


def premises_faults(scenario: Scenario, pools: Sequence[Pool]) -> Iterator[tuple[Key, str]]:
    if not (scenario.homes or scenario.sites):
        return
    only_pools: dict[Key, object] = {
        ("trading", "lot_mw"): scenario.trading.lot_mw,
        ("depth", "impact_eur_mwh"): scenario.depth.impact_eur_mwh,
        ("reference", "kind"): scenario.reference.kind != "unmanaged",
    }
    for key in filter(only_pools.get, only_pools):
        cause = f"{key[0]}.{key[1]} works only for [[pools]]."
        yield key, f"{cause} Leave it out, or run homes and sites in a scenario of their own."
    for index, pool in enumerate(pools):
        if pool.premises and pool.premises.part_load_kw > (kw := _weakest_kw(pool)) / 8:
            yield (
                scenario.fleet_key(index, "part_load_kw"),
                f"part_load_kw = {pool.premises.part_load_kw:g} is above an eighth of a charger's "
                f"{kw:g} kW. Lower it to {kw / 8:.3g} or less. Is it in watts?",
            )


def premises_notes(scenario: Scenario, pools: Sequence[Pool]) -> Iterator[str]:
    for keys, pool in zip(scenario.fleets, pools, strict=True):
        if isinstance(keys, HomeKeys) and pool.premises:
            whose = f'{"Site" if isinstance(keys, SiteKeys) else "Home"} "{keys.name}"'
            for note in (
                *_price_notes(keys),
                *_fee_notes(keys, scenario.fees),
                *_equipment_notes(keys, pool.premises, scenario.grid()),
                *_peak_notes(keys, scenario.grid()),
            ):
                yield f"{whose}: {note}"


def _weakest_kw(pool: Pool) -> float:
    discharge_kw = pool.cars.discharge_kw[pool.cars.discharge_kw > 0]
    return float(discharge_kw.min(initial=pool.cars.charge_kw.min()))


def _price_notes(keys: HomeKeys) -> Iterator[str]:
    for name, most in _LIKE_CENTS_EUR_MWH.items():
        if 0 < (price := getattr(keys, name) or 0) < most:
            yield f"{name} = {price:g} is low for €/MWh. {price:g} ct/kWh would be {10 * price:g}."
    buy, feed_in = keys.buy_eur_mwh, keys.feed_in_eur_mwh
    if buy is not None and feed_in is not None and feed_in > buy:
        yield (
            f"feed_in_eur_mwh = {feed_in:g} is above buy_eur_mwh = {buy:g}, so it may pay to "
            "charge from the grid and feed that in. Real feed-in tariffs seldom allow it."
        )


def _fee_notes(keys: HomeKeys, fees: FeesKeys) -> Iterator[str]:
    due = keys.fees_of(fees)
    names = [each.name for each in due.components]
    own = [each for each in fees.components if not each.pools or keys.name in each.pools]
    idle = [each.name for each in own if each.name not in names]
    idle += [it for it in ("purchase_eur_mwh", "vat") if getattr(fees, it) and not getattr(due, it)]
    if idle:
        yield f"a fixed price is the whole price, so these fees are not added: {', '.join(idle)}."
    if refunded := [each.name for each in own if each.refund != "none" and each.name in names]:
        yield (
            f"there is no refund of {', '.join(refunded)}, since a shared meter cannot tell whose "
            "energy is fed back. See its key trade."
        )
    if keys.traded_fee_eur_mwh and not keys.trade:
        yield "traded_fee_eur_mwh has no effect without trade = true."


def _equipment_notes(keys: HomeKeys, premises: Premises, grid: TimeGrid) -> Iterator[str]:
    if keys.battery and not set(keys.strategies) & set(premises.battery_strategies):
        yield f"none of its strategies uses the battery. List {' or '.join(BATTERY_STRATEGIES)}."
    if not keys.battery and set(keys.strategies) & set(BATTERY_STRATEGIES):
        yield "its battery has 0 kWh, so strategies with a battery do the same as those without."
    if keys.heat_pump and keys.heat_pump.temperature and not keys.heat_pump.needs_temperature:
        yield "the temperature file is not used, since heat and cop are both given."
    kw, load = (premises.load_kwh - premises.solar_kwh) / STEP_HOURS, "the load alone"
    if premises.heat_pump:
        kw, load = kw + premises.heat_pump.direct_kwh() / STEP_HOURS, "the load with its heating"
    if (is_over := kw > premises.import_limit_kw + 1e-9).any():
        yield (
            f"{load} passes connection_kw = {premises.import_limit_kw:g} in "
            f"{is_over.sum():,} quarter hours, with up to {roughly(kw.max(), 4)} kW at "
            f"{grid.label(int(kw.argmax()))}. It is served all the same."
        )


def _peak_notes(keys: HomeKeys, grid: TimeGrid) -> Iterator[str]:
    if keys.pays_peak_beyond(grid.start, grid.end):
        yield (
            f"the peak charge is billed in full for a {keys.peak_period} that the run covers only "
            f"in part. Yearly figures take the peak of those days for that of the whole "
            f"{keys.peak_period}, which may well be higher."
        )
