"""Which of the paper's assumptions a scenario keeps, and the options that replace them."""

from collections.abc import Sequence
from pathlib import PureWindowsPath

from marketsim.report.wording import takes_market_prices
from marketsim.scenario.kinds import Keys
from marketsim.scenario.pools import PoolKeys
from marketsim.scenario.premises import HomeKeys
from marketsim.scenario.scenario import Scenario
from marketsim.studies.sweeps.cases import shown

_POOL_OPTIONS = (
    *("represents", "connection_kw", "min_power_kw", "forgotten_plug_probability"),
    *("late_return_probability", "late_return_hours"),
    *("early_departure_probability", "early_departure_hours", "departure_trip_factor"),
    *("battery_eur_kwh", "cycle_life", "cycle_life_exponent"),
    *("max_cycles_per_year", "max_hours_per_day", "taper_soc", "taper_end_share"),
    *("standby_kw", "standby_strategies"),
)


def idealisations(scenario: Scenario) -> str:
    meters = scenario.meters
    kept = {"trips are known in advance": not any(pool.has_surprises for pool in scenario.fleets)}
    if takes_market_prices(scenario):
        kept["the prices in view are known in advance"] = scenario.forecast.kind == "perfect"
        kept["no order moves a price"] = not scenario.depth.impact_eur_mwh
    if meters:
        kept["load and weather are known in advance"] = True
    said = [text for text, holds in kept.items() if holds]
    if scenario.pools or not all(keys.losses == "power" for keys in meters):
        some = " in pools or with fixed losses" * any(keys.losses == "power" for keys in meters)
        said.append(f"efficiency does not depend on power{some}")
    opening = "These figures are idealised" if all(kept.values()) else "Still idealised"
    return f"{opening}: {', and '.join(filter(None, [', '.join(said[:-1]), said[-1]]))}."


def option_rows(scenario: Scenario) -> list[tuple[str, str]]:
    """Headings and keys for a table of assumptions. Files are named without their folder."""
    forecast = [name for name in type(scenario.forecast).model_fields if name != "options"]
    rows = {
        "Forecast": _changed(scenario.forecast, forecast),
        "Market depth": _changed(scenario.depth, list(type(scenario.depth).model_fields)),
        "Lots": _changed(scenario.trading, ["lot_mw"]),
    }
    if scenario.trading.lot_mw or any(pool.has_surprises for pool in scenario.fleets):
        markup = f"markup_eur_mwh = {scenario.imbalance.applied_markup_eur_mwh:g}"
        rows["Imbalance"] = "; ".join(
            filter(None, [markup, _changed(scenario.imbalance, ["file"])])
        )
    return [(heading, text) for heading, text in rows.items() if text]


def pool_options(pool: PoolKeys) -> str:
    said_apart = ("connection_kw", "standby_kw") if isinstance(pool, HomeKeys) else ()
    return _changed(pool, [name for name in _POOL_OPTIONS if name not in said_apart])


def _changed(keys: Keys, names: Sequence[str]) -> str:
    said = []
    for name in names:
        if (value := getattr(keys, name)) != type(keys).model_fields[name].default:
            text = PureWindowsPath(value).name if name in ("file", "python") else shown(value)
            said.append(f"{name} = {text}")
    return "; ".join(said)
