"""A scenario in words: the assumptions with which each report on a run ends."""

from collections.abc import Iterator, Sequence
from pathlib import PureWindowsPath

import polars as pl

from marketsim.report.document import Block, Fact, Facts, Text
from marketsim.report.wording import enumerated, label, percent, price_source, takes_market_prices
from marketsim.runs.results import Results, periods_of, reserve_rules_of, scenario_of
from marketsim.scenario.business import OfferKeys
from marketsim.scenario.fees import UNSPECIFIED, ComponentKeys, FeesKeys, RateKeys
from marketsim.scenario.kinds import Keys
from marketsim.scenario.pools import PoolKeys
from marketsim.scenario.premises import (
    HEAT_KWH_PER_YEAR,
    HOME_KWH_PER_YEAR,
    FileKeys,
    HeatPumpKeys,
    HomeKeys,
    SiteKeys,
    StorageKeys,
)
from marketsim.scenario.scenario import Scenario
from marketsim.studies.sweeps.cases import format_value
from price_data.calendar.reserves import ReserveRule
from price_data.errors import counted, listed, plural
from price_data.tariffs.presets import lacks_preset

_POOL_OPTIONS = (
    *("represents", "connection_kw", "min_power_kw", "forgotten_plug_probability"),
    *("late_return_probability", "late_return_hours"),
    *("early_departure_probability", "early_departure_hours", "departure_trip_factor"),
    *("drivers", "battery_eur_kwh", "chemistry", "cycle_life", "cycle_life_exponent"),
    *("max_cycles_per_year", "max_hours_per_day", "taper_soc", "taper_end_share"),
    *("max_export_kwh_per_year", "standby_kw", "standby_strategies", "standby_sleeps"),
)
_LIMIT_PRICES = (
    "The built-in managed strategies bid with limit prices, so an order may stay unfilled."
)
_FLOWS = {"import": "imported", "export": "exported", "trade": "traded"}
_REFUNDS = {
    "export": "Its lowest rate is refunded on energy fed back.",
    "export_and_losses": "Its lowest rate is refunded on energy fed back and its losses.",
}
_FLEETS = {
    "aggregate": "one aggregated battery for each pool, which can overstate what they save",
    "discrete": "discrete cars",
    "clusters": "weighted clusters of cars",
    "daily": (
        "representative days. Each begins and ends with the stock that suits it best, whatever "
        "initial_soc, final_soc and the day before"
    ),
}


def trading_assumptions(results: Results, prices: str | None = None) -> list[Block]:
    """Describe a trading run's scenario. `prices` replaces the names of its own price files."""
    scenario, info, facts = scenario_of(results), results.info, list[Fact]()
    if takes_market_prices(scenario):
        facts.append(Fact("Prices", prices or price_source(info["inputs"], info["synthetic"])))
    if takes_market_prices(scenario) or scenario.fees.components or scenario.fees.aggregator_share:
        facts += [*_market_options(results), *_fees(scenario.fees)]
    facts += _reserves(results)
    if co2 := scenario.co2:
        files = [file["file"] for file in info["inputs"] if file["key"] == "co2.file"]
        price = f"Plans count {co2.price_eur_t:g} €/t, which is not billed."
        facts.append(Fact("CO2", f"Intensities from {', '.join(files)}. {price}"))
    if scenario.reference.kind != "unmanaged" and "basis" in info["reference"]:
        facts.append(Fact("Saving", info["reference"]["basis"]))
    investment = scenario.investment
    charger = (
        f"{investment.cost_eur:g} € more than a plain one and {investment.fixed_eur_per_year:g} € "
        f"a year, for {counted(investment.years, 'year')} at {percent(investment.interest)} "
        "interest"
    )
    facts += [Fact("Gates", _gates(scenario)), Fact("Plans", _plans(scenario))]
    facts.append(Fact("Charger", charger))
    if path := ", ".join(
        f"{eur:g} € from {year}" for year, eur in sorted(investment.gain_eur.items())
    ):
        facts.append(Fact("Charger's gain", path))
    if investment.battery_eur_kwh is not None:
        facts.append(Fact("Battery's price", f"{investment.battery_eur_kwh:g} €/kWh"))
    if investment.connection_eur_kw is not None:
        facts.append(Fact("Connection's price", f"{investment.connection_eur_kw:g} €/kW"))
    if scenario.offer:
        facts.append(Fact("Offer", offer_in_words(scenario.offer, scenario.fees)))
    facts += [_pool(pool, results) for pool in scenario.fleets]
    if results.decisions.height:
        facts.append(Fact("Drivers", _decisions(results.decisions)))
    return [Text(_idealisations(results)), Facts(facts)]


def offer_in_words(offer: OfferKeys, fees: FeesKeys) -> str:
    booked = fees.aggregator_share
    share = 1 - booked if offer.share is None and booked else offer.share or 0
    parts = {
        f"{offer.eur_per_hour:g} € for each hour plugged in": offer.eur_per_hour,
        f"{offer.eur_per_kwh:g} € for each kWh fed back": offer.eur_per_kwh,
        f"{offer.eur_per_year:,g} € a year": offer.eur_per_year,
        f"{percent(share)} of the saving": share,
    }
    paid = enumerated([text for text, amount in parts.items() if amount]) or "nothing"
    return (
        f"The aggregator pays {paid}. It has costs of {offer.cost_eur_per_year:,g} € a year, and "
        f"bears {percent(offer.charger_share)} of the charger's."
    )


def system_assumptions(results: Results) -> list[Block]:
    """Describe the method and the scenario of a system's run."""
    scenario = scenario_of(results)
    system = scenario.system
    assert system
    facts = [
        Fact("Files", ", ".join(file["file"] for file in results.info["inputs"])),
        Fact("Unserved load", f"{system.unserved_eur_mwh:g} €/MWh"),
    ]
    if system.co2_cap_t is not None:
        facts.append(Fact("CO2 cap", f"{system.co2_cap_t:,.0f} t over the run"))
    if keys := system.adoption:
        chargers = (
            f"{keys.smart_eur:g} € more for a smart one and {keys.bidirectional_eur:g} € for a "
            f"bidirectional one, over {counted(keys.years, 'year')} at {percent(keys.interest)} "
            "interest"
        )
        facts.append(Fact("Chargers", chargers))
    for pool in scenario.pools:
        cars = f"{pool.size} × {pool.vehicle.capacity_kwh:g} kWh and {pool.vehicle.charge_kw:g} kW"
        if pool.vehicle.file:
            cars = f"{counted(pool.size or 0, 'car')} of {_file_name(pool.vehicle.file)}"
        if pool.represents:
            cars += f", standing for {pool.represents:,.0f}"
        text = f"{cars}. {_mobility_and_chargers(pool, results)}. {_charge_limits(pool)}."
        facts.append(Fact(f"Pool {pool.name}", text))
    demand = "demand other than the cars'" if scenario.pools else "demand"
    bids = f"Plants bid their costs, and {demand} does not answer to prices."
    return [Text(" ".join([*system_method(results), bids])), Facts(facts)]


def system_method(results: Results) -> list[str]:
    """Return sentences on how a system's run was cleared."""
    scenario = scenario_of(results)
    assert scenario.system
    sentences = ["Prices are modelled: they are the duals of a least-cost dispatch."]
    if scenario.system.clearing == "gate":
        sentences.append(
            "Aggregators order day-ahead at the prices that unmanaged cars would make, and each "
            "day is then cleared with their orders."
        )
        if scenario.trading.limit_prices:
            sentences.append(_LIMIT_PRICES)
        return sentences
    if scenario.pools:
        sentences.append(f"Managed cars are dispatched as {_FLEETS[scenario.system.fleet]}.")
    seams: Sequence[int] = max(results.info["system"]["seams"].values(), key=len, default=[])
    if seams:
        days = seams[0] / periods_of(results).per_day
        length = f"{days:g} {plural(days, 'day')}"
        sentences.append(f"The run is cleared {length} at a time, looking as far again ahead.")
    return sentences


def _idealisations(results: Results) -> str:
    """Say which idealisations of Kern et al. (2020) the run keeps."""
    scenario, has_given_prices = scenario_of(results), not results.info.get("mechanisms")
    meters = scenario.meters
    kept = {"trips are known in advance": not any(pool.has_surprises for pool in scenario.fleets)}
    if takes_market_prices(scenario):
        is_foreseen = has_given_prices and scenario.forecast.kind == "perfect"
        kept["the prices in view are known in advance"] = is_foreseen
        kept["no order moves a price"] = has_given_prices and not scenario.depth.impact_eur_mwh
        kept["every order is filled"] = not _orders_may_fail(results)
    if reserve_rules_of(results):
        kept["every offer of reserve is accepted at the given price"] = True
        kept["no reserve is called"] = not _is_called(results)
    if scenario.pools:
        kept["every driver takes part"] = results.decisions.is_empty()
    if meters:
        kept["load and weather are known in advance"] = True
    clauses = [clause for clause, holds in kept.items() if holds]
    losses_vary = [keys.losses == "power" for keys in meters]
    if scenario.pools or not all(losses_vary):
        where = " in pools or with fixed losses" if any(losses_vary) else ""
        clauses.append(f"efficiency does not depend on power{where}")
    opening = "These figures are idealised" if all(kept.values()) else "Still idealised"
    return f"{opening}: {enumerated(clauses, ', and ')}."


def _orders_may_fail(results: Results) -> bool:
    """Return whether a user's mechanism cleared a market, or any strategy set limit prices."""
    has_mechanism = bool(results.info.get("mechanisms"))
    return has_mechanism or scenario_of(results).trading.limit_prices or _has_own_limits(results)


def _has_own_limits(results: Results) -> bool:
    """Return whether any order of a user's strategy had a limit price."""
    own = [keys.name for keys in scenario_of(results).strategies]
    if not own or "limit_eur_mwh" not in results.trades:
        return False
    limits = results.trades.filter(pl.col("strategy").is_in(own))["limit_eur_mwh"]
    return bool(limits.is_finite().any())


def _orders(results: Results) -> Iterator[str]:
    if scenario_of(results).trading.limit_prices:
        yield _LIMIT_PRICES
    if _has_own_limits(results):
        yield "A user's strategy bids with limit prices of its own."
    for market, name in results.info.get("mechanisms", {}).items():
        yield f"{label(market)}: the user's mechanism {name} sets the prices and fills the orders."
    if _orders_may_fail(results):
        yield "What cars need and could not buy is bought at a later gate, or becomes imbalance."


def _decisions(decisions: pl.DataFrame) -> str:
    text = (
        "They made decisions of their own, which take the place of their pool's settings. The "
        f"table decisions lists {counted(decisions.height, 'change')}."
    )
    for words, chose in {
        "stopped taking part and charged unmanaged": ~pl.col("takes_part"),
        "chose not to plug in": ~pl.col("plugs_in"),
    }.items():
        if count := decisions.filter(chose).n_unique(["pool", "vehicle"]):
            text += f" At some time, {counted(count, 'simulated driver')} {words}."
    return text


def _market_options(results: Results) -> list[Fact]:
    scenario = scenario_of(results)
    forecast = [name for name in scenario.forecast.changed() if name != "options"]
    rows = {
        "Forecast": _settings(scenario.forecast, forecast),
        "Market depth": _settings(scenario.depth, scenario.depth.changed()),
        "Lots": _settings(scenario.trading, scenario.trading.changed("lot_mw")),
        "Orders": " ".join(_orders(results)),
    }
    is_disturbed = any(pool.has_surprises for pool in scenario.fleets) or results.decisions.height
    is_disturbed = is_disturbed or _is_called(results)
    if scenario.trading.lot_mw or is_disturbed or _orders_may_fail(results):
        markup = f"markup_eur_mwh = {scenario.imbalance.applied_markup_eur_mwh:g}"
        file = _settings(scenario.imbalance, scenario.imbalance.changed("file"))
        rows["Imbalance"] = f"{markup}; {file}" if file else markup
    return [Fact(heading, text) for heading, text in rows.items() if text]


def _is_called(results: Results) -> bool:
    return bool((results.reserve_prices.select("up_share", "down_share").to_numpy() > 0).any())


def _reserves(results: Results) -> Iterator[Fact]:
    keys, rules = scenario_of(results).reserves, reserve_rules_of(results)
    if not (keys and rules):
        return
    files, synthetic = results.info["inputs"], results.info["synthetic"]
    prices, activation = (
        listed([file["file"] for file in files if file["key"].startswith(f"reserves.{key}")])
        for key in ("file", "activation")
    )
    prices = (prices or "generated") + (" (synthetic)" if synthetic.get("reserve_prices") else "")
    if synthetic.get("modelled_activation"):
        activation += " (partly or wholly modelled)"
    text = (
        f"Prices for {keys.zone}: {prices}. Activation: {activation or 'none'}. The aggregator "
        f"holds back {percent(keys.margin)} of what the cars could offer. Reserve that is not "
        f"backed loses its pay, and pays {keys.penalty_factor:g} × its price on top."
    )
    yield Fact("Reserves", text, [Fact(label(rule.name), _reserve_rule(rule)) for rule in rules])


def _reserve_rule(rule: ReserveRule) -> str:
    hours, minutes = divmod(round((rule.hour + 24) * 60), 60)
    size = f"{rule.volume_mw:,g} MW" if rule.volume_mw else "not known"
    return (
        f"{' and '.join(rule.directions).capitalize()}, in blocks of {rule.minutes} minutes that "
        f"are sold by {hours}:{minutes:02} on the day before, with a least bid of "
        f"{rule.least_mw:g} MW. Each MW needs {rule.power_factor:g} MW of power, and energy for "
        f"{rule.energy_minutes:g} minutes. The market's size is {size}."
    )


def _gates(scenario: Scenario) -> str:
    trading = scenario.trading
    text = f"every {trading.gate_minutes} minutes"
    if trading.lead_minutes:
        lead = counted(trading.lead_minutes, "minute")
        text += f", and continuous trading closes {lead} before delivery"
    if trading.retrade:
        text += ". A continuous product can trade again at each gate"
    return text


def _plans(scenario: Scenario) -> str:
    trading = scenario.trading
    is_rolling = scenario.pools or any(keys.foresight == "rolling" for keys in scenario.meters)
    end = f"day d+{trading.horizon_days}" if is_rolling else "the run"
    text = f"to the end of {end}, with a minimum spread of {trading.min_spread_eur_mwh:g} €/MWh"
    if trading.end_value_eur_mwh is not None:
        text += f" and stored energy worth {trading.end_value_eur_mwh:g} €/MWh"
    if trading.end_value == "learned":
        text += " and a learned value of stored energy"
    return text


def _fees(fees: FeesKeys) -> Iterator[Fact]:
    if fees.preset:
        lack = ": there is none for this country, so its fees are missing"
        yield Fact("Fee preset", fees.preset + lack if lacks_preset(fees.preset) else fees.preset)
    if fees.purchase_eur_mwh or fees.trading_eur_mwh or not fees.components:
        flat = f"{fees.purchase_eur_mwh:g} €/MWh imported, {fees.trading_eur_mwh:g} €/MWh traded"
        yield Fact("Fees", flat)
    for component in fees.components:
        yield Fact(f"Fee {component.name}", " ".join(_fee_component(component, fees)))
    if fees.vat:
        rule = "of each quarter hour's import at the last market's price plus fees, never below 0"
        yield Fact("VAT", f"{percent(fees.vat)} {rule}. It is not refunded.")
    if fees.aggregator_share:
        rule = "of each car's saving, where that is positive. Saving and gain are net of it."
        yield Fact("Aggregator", f"{percent(fees.aggregator_share)} {rule}")


def _fee_component(component: ComponentKeys, fees: FeesKeys) -> Iterator[str]:
    if component.basis == "year":
        amount = f"{component.eur_per_year:g} € per car and year"
    else:
        amount = f"{component.eur_mwh or 0:g} €/MWh {_FLOWS[component.on]}"
    rates = [" ".join([amount, *_rate_conditions(component)])]
    rates += [" ".join([f"{rate.eur_mwh:g}", *_rate_conditions(rate)]) for rate in component.rates]
    yield "; ".join(rates) + "."
    if component.strategies:
        yield f"Only for {', '.join(component.strategies)}."
    if fees.vat and not component.bears_vat:
        yield "It bears no VAT."
    if component.refund in _REFUNDS:
        yield _REFUNDS[component.refund]
        if component.refund_at_meter != "none":
            source = "cars and battery" if component.refund_at_meter == "storage" else "any source"
            yield f"A home or site gets that for export from {source}."
    if component.recipient != UNSPECIFIED:
        yield f"Goes to: {component.recipient}."


def _rate_conditions(rate: RateKeys) -> list[str]:
    conditions: list[tuple[str, Sequence[object]]] = [
        ("at", rate.hours),
        ("on", rate.weekdays),
        ("in", rate.season),
        ("from", [rate.start] if rate.start else []),
        ("until", [rate.end] if rate.end else []),
        ("at", [f"{place} chargers" for place in rate.places]),
        ("for pool", rate.pools),
    ]
    return [f"{word} {', '.join(map(str, values))}" for word, values in conditions if values]


def _pool(pool: PoolKeys, results: Results) -> Fact:
    """Describe a pool, home or site of a trading run."""
    text = " ".join(_cars(pool, results))
    # The details of a home or site name these two in words.
    in_details = ("connection_kw", "standby_kw") if isinstance(pool, HomeKeys) else ()
    if options := [name for name in pool.changed(*_POOL_OPTIONS) if name not in in_details]:
        text += f" Options: {_settings(pool, options)}."
    if not isinstance(pool, HomeKeys):
        return Fact(f"Pool {pool.name}", text)
    details = {
        "Contract": " ".join(_contract(pool)),
        "Building": _building(pool),
        "Battery": _battery(pool.battery) if pool.battery else "",
        "Heat pump": _heat_pump(pool.heat_pump) if pool.heat_pump else "",
        "Charging": " ".join(_meter_chargers(pool)),
    }
    kind = "Site" if isinstance(pool, SiteKeys) else "Home"
    return Fact(f"{kind} {pool.name}", text, [Fact(*row) for row in details.items() if row[1]])


def _cars(pool: PoolKeys, results: Results) -> Iterator[str]:
    car, size = pool.vehicle, pool.size or 0
    charging = f"{car.charge_kw:g} kW at {percent(car.charge_efficiency)}"
    discharging = f"{car.discharge_kw:g} kW at {percent(car.discharge_efficiency)}"
    if isinstance(pool, SiteKeys) and pool.charging_records:
        yield (
            f"The sessions of {_file_name(pool.charging_records.file)} at "
            f"{counted(size, 'charger')}, with up to {charging} in and {discharging} out. Each car "
            "leaves with the energy of its record, and never holds less than it came with. What it "
            f"lacks costs {pool.public_eur_mwh:g} €/MWh, and wear {pool.wear_eur_mwh:g} €/MWh."
        )
        return
    if car.file:
        cars = f"{counted(size, 'car')} of {_file_name(car.file)}"
        yield f"{cars}, each with its own battery and power."
    else:
        yield (
            f"{pool.size} × {car.capacity_kwh:g} kWh, charging {charging} and discharging "
            f"{discharging}."
        )
    at_end = "" if pool.final_soc is None else f", and {percent(pool.final_soc)} at the end"
    yield (
        f"{_mobility_and_chargers(pool, results)}, used on {percent(pool.plug_in_probability)} of "
        f"arrivals. {_charge_limits(pool)}, at most {percent(pool.max_soc)}{at_end}. "
        f"Public charging {pool.public_eur_mwh:g} €/MWh, wear {pool.wear_eur_mwh:g} €/MWh."
    )


def _mobility_and_chargers(pool: PoolKeys, results: Results) -> str:
    origin = " (synthetic)" if pool.name in results.info["synthetic"]["mobility"] else ""
    hours = pool.charge_at_stops_over_hours
    stops = [] if hours is None else [f"every stop of more than {hours:g} h"]
    places = ", ".join([*pool.charge_at, *stops]) or "none"
    return f"Mobility: {_file_name(pool.mobility)}{origin}. Chargers: {places}"


def _charge_limits(pool: PoolKeys) -> str:
    by_trip = pool.departure_trip_factor
    on_leaving = "what the coming trip asks" if by_trip else percent(pool.departure_soc)
    return (
        f"Charge: {percent(pool.initial_soc)} at the start, at least {percent(pool.safety_soc)} "
        f"while plugged in and {on_leaving} on leaving"
    )


def _contract(keys: HomeKeys) -> Iterator[str]:
    buy, feed_in = keys.buy_eur_mwh, keys.feed_in_eur_mwh
    import_price = "the market price and fees" if buy is None else f"{buy:g} €/MWh"
    export_price = "the market price" if feed_in is None else f"{feed_in:g} €/MWh"
    yield f"Import at {import_price}, export at {export_price}."
    if keys.peak_eur_kw:
        yield f"{keys.peak_eur_kw:g} €/kW on each {keys.peak_period}'s peak."
    if keys.fixed_eur_per_year:
        yield f"{keys.fixed_eur_per_year:,g} € a year for the connection."
    if keys.connection_kw:
        yield f"At most {keys.connection_kw:,g} kW in and out."
    if keys.feed_in_limit_kw is not None:
        yield f"At most {keys.feed_in_limit_kw:,g} kW out."
    if keys.trade:
        yield (
            f"Cars trade on their own register, for a fee of {keys.traded_fee_eur_mwh:g} €/MWh. "
            "What it takes is fed back on the same day, on which cars do not supply the building."
        )
    if keys.foresight == "full":
        yield "The whole run is one plan."


def _building(keys: HomeKeys) -> str:
    default_kwh = 0 if isinstance(keys, SiteKeys) else HOME_KWH_PER_YEAR
    load = _yearly_energy(keys.load, keys.load_kwh_per_year, default_kwh)
    solar = f"{keys.solar_kwp:,g} kWp ({_source(keys.solar)})" if keys.solar_kwp else "none"
    return f"Load: {load}. Solar: {solar}."


def _battery(keys: StorageKeys) -> str:
    round_trip = 100 * keys.charge_efficiency * keys.discharge_efficiency
    lost = keys.self_discharge_per_hour
    loss = f" It loses {100 * lost:g}\u00a0% of its charge an hour." if lost else ""
    return (
        f"{keys.capacity_kwh:,g} kWh, {keys.charge_kw:,g} kW in and {keys.discharge_kw:,g} kW out, "
        f"{round_trip:.0f}\u00a0% round trip, {keys.use_eur_mwh:g} €/MWh charged. It starts empty."
        f"{loss}"
    )


def _heat_pump(keys: HeatPumpKeys) -> str:
    cop = f"of {keys.cop:g}" if keys.cop else "by the outdoor temperature, on our own curve"
    text = (
        f"{keys.electric_kw:g} kW with a COP {cop}, a heating rod, and a store of "
        f"{keys.storage_kwh:g} kWh that loses {percent(keys.storage_loss_per_hour)} an hour. "
        f"Heat: {_yearly_energy(keys.heat, keys.heat_kwh_per_year, HEAT_KWH_PER_YEAR)}."
    )
    return f"{text} Temperature: {_source(keys.temperature)}." if keys.needs_temperature else text


def _meter_chargers(keys: HomeKeys) -> Iterator[str]:
    if isinstance(keys, SiteKeys) and (given := keys.charger_kw):
        powers = list(given.values()) if isinstance(given, dict) else given
        if isinstance(powers, list):
            yield ", ".join(f"{powers.count(kw)} × {kw:g} kW" for kw in sorted({*powers})) + "."
        else:
            yield f"{keys.size} × {powers:g} kW."
    if keys.losses == "power":
        yield (
            "They reach the cars' efficiency at full power. Below it they lose more, up to "
            f"{keys.part_load_kw:g} kW at no power."
        )
        if not keys.changed("part_load_kw"):
            yield "That coefficient is ours: Kern et al. (2022) give none."
    if keys.standby_kw:
        when = "power flows" if keys.standby_sleeps else "a car is plugged in"
        yield f"Each draws {keys.standby_kw:g} kW while {when}."
    if lost := keys.self_discharge_per_hour:
        stock = "what it has been charged here" if keys.has_records else "its charge"
        yield f"A plugged-in car loses {100 * lost:g}\u00a0% of {stock} an hour."


def _yearly_energy(file: FileKeys | None, kwh_per_year: float | None, default_kwh: float) -> str:
    if file and kwh_per_year is None:
        return _source(file)
    kwh = default_kwh if kwh_per_year is None else kwh_per_year
    return f"{kwh:,.0f} kWh a year ({_source(file)})" if kwh else "none"


def _settings(keys: Keys, names: Sequence[str]) -> str:
    """List these keys with their values, as in "a = 1; b = 2"."""
    settings = []
    for name in names:
        as_text = _file_name if name in ("file", "python") else format_value
        settings.append(f"{name} = {as_text(getattr(keys, name))}")
    return "; ".join(settings)


def _source(file: FileKeys | None) -> str:
    return _file_name(file.file) if file else "synthetic"


def _file_name(path: str) -> str:
    """Drop the folder, since reports are handed on. A Windows path knows both kinds of slash."""
    return PureWindowsPath(path).name
