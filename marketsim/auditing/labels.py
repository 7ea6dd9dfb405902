"""Audit that whatever is generated, modelled or extrapolated says so."""

import polars as pl

from marketsim.auditing.evidence import Case
from marketsim.keys.pools import GENERATED_MOBILITY, PoolKeys
from marketsim.keys.premises import HomeKeys, SiteKeys
from price_data.price_set import by_quarter_hour

_RULE = "what is synthetic, modelled or extrapolated is labelled so"


def check_labels(case: Case) -> None:
    prices, keys, said = case.results.prices, case.scenario.prices, case.results.info["synthetic"]
    modelled = set(prices.filter(origin="modelled")["market"])
    of_prices = {
        "prices": not (keys.file or keys.source) or (prices["origin"] == "synthetic").any(),
        "modelled intraday prices": bool(modelled),
        "modelled forecast": case.scenario.forecast.kind == "noisy",
    }
    is_drawn = case.pool.mobility in GENERATED_MOBILITY and not case.has_records
    profiles = _generated_profiles(case.home) if case.home else []
    flags = {
        **{name: is_so and _takes_prices(case.pool) for name, is_so in of_prices.items()},
        # Only run.json knows what a mobility file said of itself.
        "mobility": is_drawn or case.pool.name in said["mobility"],
        **dict.fromkeys(profiles, True),
    }
    label = " and ".join(name for name, is_so in flags.items() if is_so) or "none"
    for table in ("summary", "vehicles"):
        labels = set(case.rows(table).select("synthetic_inputs", "extrapolated").rows())
        case.require(_RULE, table, labels == {(label, case.calendar.grid.days < 365)})
    is_said = (
        (of_prices["prices"] and any(map(_takes_prices, case.scenario.fleets))) == said["prices"]
        and of_prices["modelled forecast"] == said["modelled_forecast"]
        and modelled == set(said["modelled_prices"])
        and flags["mobility"] == (case.pool.name in said["mobility"])
        and profiles == said.get("profiles", {}).get(case.pool.name, [])
    )
    case.findings.note(_RULE, "run.json", "", None if is_said else f': breaks "{_RULE}".')

    series = pl.DataFrame(
        [(market.name, market.series) for market in case.calendar.markets],
        ["market", "series"],
        orient="row",
    )
    origins = by_quarter_hour(prices).select("origin", series="market", time="quarter")
    unfounded = case.rows("trades").join(
        series.join(origins, "series"),
        left_on=["market", "time", "price_origin"],
        right_on=["market", "time", "origin"],
        how="anti",
    )
    case.require(_RULE, "trades", unfounded.is_empty())


def _takes_prices(keys: PoolKeys) -> bool:
    return not isinstance(keys, HomeKeys) or keys.takes_market_prices


def _generated_profiles(keys: HomeKeys) -> list[str]:
    pump, kwh = keys.heat_pump, keys.load_kwh_per_year
    flags = {
        "load": not keys.load and (not isinstance(keys, SiteKeys) if kwh is None else kwh),
        "solar": not keys.solar and keys.solar_kwp,
        "temperature": pump and not pump.temperature and not (pump.heat and pump.cop),
        "heat": pump and not pump.heat,
    }
    return [name for name, is_so in flags.items() if is_so]
