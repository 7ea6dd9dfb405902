"""Check scenario keys against each other, and against the cars and markets of a run.

Keys that cannot work are refused. Keys that work, but hardly as their user expects, get a note.
"""

from collections.abc import Iterator, Sequence

from agents.portfolio.pool import Pool, Premises
from marketsim.inputs.files import InputFiles
from marketsim.inputs.plugins import Plugin, find_plugin
from marketsim.scenario.fees import FeesKeys
from marketsim.scenario.markets import MEAN_VOLUMES_MW
from marketsim.scenario.messages import Key
from marketsim.scenario.pools import BUILT_IN_STRATEGIES, PoolKeys
from marketsim.scenario.premises import BATTERY_STRATEGIES, HomeKeys, SiteKeys
from marketsim.scenario.scenario import Scenario
from price_data.calendar.markets import market_names
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import roughly, suggest
from price_data.time_units import STEP_HOURS

_LIKE_CENTS_EUR_MWH = {"buy_eur_mwh": 45, "feed_in_eur_mwh": 15}
"""A price below these was probably given in ct/kWh."""
_HIGH_SELF_DISCHARGE_PER_HOUR = 0.005
"""A share above this was probably given in percent, or for a day or a month."""


def load_own_strategies(scenario: Scenario, files: InputFiles) -> dict[str, Plugin]:
    """Load the user's strategies that some pool lists, by name, and refuse unknown names."""
    known, plugins = list(BUILT_IN_STRATEGIES), {}
    for index, keys in enumerate(scenario.strategies):
        if keys.name in (*known, *BATTERY_STRATEGIES):
            files.refuse(("strategies", index), f'two strategies are called "{keys.name}".')
        known.append(keys.name)
        if any(keys.name in pool.strategies for pool in scenario.fleets):
            key: Key = ("strategies", index, "python")
            plugins[keys.name] = find_plugin(files, key, keys.python, "plan", keys.options)
    for index, pool in enumerate(scenario.fleets):
        usable = _allowed_strategies(pool, scenario)
        for field in ("strategies", "standby_strategies"):
            key = scenario.fleet_key(index, field)
            for name in (name for name in getattr(pool, field) or () if name not in usable):
                hint = suggest(name, usable)
                if name in BATTERY_STRATEGIES:
                    hint = "That needs a site with a battery. A home always uses its own."
                elif name in known and isinstance(pool, HomeKeys):
                    hint = _hint_on_own_strategy(pool)
                files.refuse(key, f'{key[0]}.{field} cannot be "{name[:80]}". {hint}')
    return plugins


def check_depth(scenario: Scenario, files: InputFiles) -> None:
    """Refuse unknown markets in `[depth]`, and price impact in a market of unknown volume."""
    depth, known = scenario.depth, market_names(scenario.own_rules)
    for field in ("spread_eur_mwh", "volume_mw"):
        table = getattr(depth, field)
        for name in set(table if isinstance(table, dict) else ()) - set(known):
            cause = f'depth.{field} has no market "{name[:80]}". {suggest(name, known)}'
            files.refuse(("depth", field), cause)
    for name in scenario.trading.markets or ():
        if depth.impact_eur_mwh and name not in MEAN_VOLUMES_MW | depth.volume_mw:
            cause = f"price impact needs the volume of {name}. Set depth.volume_mw.{name}."
            files.refuse(("depth", "impact_eur_mwh"), cause)


def check_pools(scenario: Scenario, pools: Sequence[Pool], files: InputFiles) -> None:
    """Refuse keys that do not fit a pool's chargers, or that do not work behind a meter."""
    if scenario.homes or scenario.sites:
        _check_premises(scenario, pools, files)
    for index, (pool, keys) in enumerate(zip(pools, scenario.fleets, strict=True)):
        weakest_kw = float(pool.cars.charge_kw.min())
        if keys.min_power_kw > min(weakest_kw, keys.connection_kw or weakest_kw):
            cause = f"min_power_kw = {keys.min_power_kw:g} is above what a car can charge with."
            files.refuse(scenario.fleet_key(index, "min_power_kw"), cause)
        if keys.standby_kw > weakest_kw / 8:
            cause = f"standby_kw = {keys.standby_kw:g} is above an eighth of a car's power."
            files.refuse(scenario.fleet_key(index, "standby_kw"), f"{cause} Is it in watts?")


def option_notes(scenario: Scenario, pools: Sequence[Pool], has_continuous: bool) -> Iterator[str]:
    """Yield a note on each key that will not do what its user may expect."""
    depth, lot_kw = scenario.depth, 1000 * scenario.trading.lot_mw
    for keys in scenario.strategies:
        if not any(keys.name in pool.strategies for pool in scenario.fleets):
            yield f'No pool lists the strategy "{keys.name}", so it is not run.'
    if not isinstance(depth.spread_eur_mwh, dict) and depth.spread_eur_mwh and not has_continuous:
        yield "The bid-ask spread has no effect, since all markets are auctions."
    if scenario.trading.lead_minutes and not has_continuous:
        yield "trading.lead_minutes has no effect, since all markets are auctions."
    without_volume = [
        name for name in scenario.trading.markets or () if name not in depth.volume_mw
    ]
    if (
        depth.impact_eur_mwh
        and without_volume
        and scenario.prices.zone not in ("DE_LU", "DE_AT_LU")
    ):
        yield f"Price impact takes Germany's volumes of 2019 for {', '.join(without_volume)}."
    for fleet in scenario.fleets:
        if fleet.chemistry and not fleet.battery_eur_kwh:
            yield f'The chemistry of "{fleet.name}" costs no wear without battery_eur_kwh.'
    yield from _premises_notes(scenario, pools)
    for pool in pools:
        battery, weakest_kw = pool.battery, float(pool.cars.charge_kw.min())
        if battery.taper_soc < 1 and battery.min_power_kw > battery.taper_end_share * weakest_kw:
            taper_share = (1 - battery.min_power_kw / weakest_kw) / (1 - battery.taper_end_share)
            soc = battery.taper_soc + taper_share * (1 - battery.taper_soc)
            if soc < pool.soc_limits.max_soc:
                yield (
                    f'Managed cars of pool "{pool.name}" may stop charging near {100 * soc:.1f} %, '
                    "where the taper leaves less than min_power_kw."
                )
        kw = min(float(pool.weights @ pool.cars.charge_kw), pool.limit_kwh / STEP_HOURS)
        if kw < 3 * lot_kw:
            yield (
                f'Pool "{pool.name}" has {kw:g} kW, which is little for lots of {lot_kw:g} kW, so '
                "much of its energy will be imbalance. See pools.represents."
            )


def _allowed_strategies(keys: PoolKeys, scenario: Scenario) -> list[str]:
    own = scenario.strategies
    if isinstance(keys, HomeKeys):
        own = [] if keys.fixed_in_advance_by else own
        own = [it for it in own if not (keys.has_records and it.discharges)]
    has_battery = isinstance(keys, SiteKeys) and keys.battery is not None
    with_battery = BATTERY_STRATEGIES if has_battery else {}
    return [*BUILT_IN_STRATEGIES, *with_battery, *(it.name for it in own)]


def _hint_on_own_strategy(keys: HomeKeys) -> str:
    if keys.fixed_in_advance_by:
        return f"Strategies of your own do not work together with {keys.fixed_in_advance_by}."
    return "With charging_records, a strategy of your own needs discharges = false."


def _check_premises(scenario: Scenario, pools: Sequence[Pool], files: InputFiles) -> None:
    pool_only_keys: dict[Key, object] = {
        ("trading", "limit_prices"): scenario.trading.limit_prices,
        ("trading", "end_value"): scenario.trading.end_value == "learned",
    }
    for key in filter(pool_only_keys.get, pool_only_keys):
        remedy = "Leave it out, or run homes and sites in a scenario of their own."
        files.refuse(key, f"{key[0]}.{key[1]} works only for [[pools]]. {remedy}")
    for keys in scenario.meters if scenario.has_activation else ():
        if cause := keys.needs_no_surprises_by:
            files.refuse(
                ("reserves", "activation"),
                f'reserves.activation moves cars off their plans, which "{keys.name}" cannot '
                f"allow with {cause}. Leave out one of the two.",
            )
    for index, fleet in enumerate(scenario.fleets):
        if isinstance(fleet, HomeKeys) and fleet.self_discharge_per_hour:
            others = fleet.changed("max_cycles_per_year", "max_hours_per_day")
            for other in [*others, "[reserves]"] if scenario.reserves else others:
                files.refuse(
                    scenario.fleet_key(index, "self_discharge_per_hour"),
                    f"self_discharge_per_hour does not work together with {other}, which needs to "
                    "know the cars' losses before they are planned. Leave out one of the two.",
                )
    for index, pool in enumerate(pools):
        if pool.premises and pool.premises.part_load_kw > (kw := _weakest_kw(pool)) / 8:
            files.refuse(
                scenario.fleet_key(index, "part_load_kw"),
                f"part_load_kw = {pool.premises.part_load_kw:g} is above an eighth of a charger's "
                f"{kw:g} kW. Lower it to {kw / 8:.3g} or less. Is it in watts?",
            )


def _weakest_kw(pool: Pool) -> float:
    discharge_kw = pool.cars.discharge_kw[pool.cars.discharge_kw > 0]
    return float(discharge_kw.min(initial=pool.cars.charge_kw.min()))


def _premises_notes(scenario: Scenario, pools: Sequence[Pool]) -> Iterator[str]:
    for keys, pool in zip(scenario.fleets, pools, strict=True):
        if isinstance(keys, HomeKeys) and pool.premises:
            label = f'{"Site" if isinstance(keys, SiteKeys) else "Home"} "{keys.name}"'
            for note in (
                *_price_notes(keys),
                *_fee_notes(keys, scenario.fees),
                *_equipment_notes(keys, pool.premises, scenario.grid()),
                *_peak_notes(keys, scenario.grid()),
            ):
                yield f"{label}: {note}"


def _price_notes(keys: HomeKeys) -> Iterator[str]:
    for name, threshold in _LIKE_CENTS_EUR_MWH.items():
        if 0 < (price := getattr(keys, name) or 0) < threshold:
            yield f"{name} = {price:g} is low for €/MWh. {price:g} ct/kWh would be {10 * price:g}."
    buy, feed_in = keys.buy_eur_mwh, keys.feed_in_eur_mwh
    if buy is not None and feed_in is not None and feed_in > buy:
        yield (
            f"feed_in_eur_mwh = {feed_in:g} is above buy_eur_mwh = {buy:g}, so it may pay to "
            "charge from the grid and feed that in. Real feed-in tariffs seldom allow it."
        )


def _fee_notes(keys: HomeKeys, fees: FeesKeys) -> Iterator[str]:
    due = keys.fees_of(fees)
    due_names = [fee.name for fee in due.components]
    listed = [fee for fee in fees.components if not fee.pools or keys.name in fee.pools]
    unused = [fee.name for fee in listed if fee.name not in due_names]
    unused += [k for k in ("purchase_eur_mwh", "vat") if getattr(fees, k) and not getattr(due, k)]
    if unused:
        yield f"a fixed price is the whole price, so these fees are not added: {', '.join(unused)}."
    unrefunded = [fee.name for fee in due.components if fee.refund == "none"]
    if lost := [fee.name for fee in listed if fee.refund != "none" and fee.name in unrefunded]:
        cause = "feed_in_eur_mwh is the whole price of export"
        if keys.feed_in_eur_mwh is None:
            cause = "a fee is refunded behind a meter only with its key refund_at_meter"
        yield f"there is no refund of {', '.join(lost)}, since {cause}."
    if keys.traded_fee_eur_mwh and not keys.trade:
        yield "traded_fee_eur_mwh has no effect without trade = true."


def _equipment_notes(keys: HomeKeys, premises: Premises, grid: TimeGrid) -> Iterator[str]:
    if keys.battery and not set(keys.strategies) & set(premises.battery_strategies):
        yield f"none of its strategies uses the battery. List {' or '.join(BATTERY_STRATEGIES)}."
    if not keys.battery and set(keys.strategies) & set(BATTERY_STRATEGIES):
        yield "its battery has 0 kWh, so strategies with a battery do the same as those without."
    for name, store in (("", keys), ("battery.", keys.battery)):
        if store and (share := store.self_discharge_per_hour) > _HIGH_SELF_DISCHARGE_PER_HOUR:
            yield (
                f"{name}self_discharge_per_hour = {share:g} loses {1 - (1 - share) ** 24:.0%} of "
                "the stored energy in a day. The key is a share, and is for one hour."
            )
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
    if keys.pays_peak_of_partial_period(grid.start, grid.end):
        yield (
            f"the peak charge is billed in full for a {keys.peak_period} that the run covers only "
            f"in part. Yearly figures take the peak of those days for that of the whole "
            f"{keys.peak_period}, which may well be higher."
        )
