"""Audit that whatever is generated, modelled or extrapolated says so."""

import polars as pl

from marketsim.auditing.evidence import Case
from marketsim.keys.pools import GENERATED_MOBILITY
from price_data.price_set import by_quarter_hour

_RULE = "what is synthetic, modelled or extrapolated is labelled so"


def check_labels(case: Case) -> None:
    prices, keys, said = case.results.prices, case.scenario.prices, case.results.info["synthetic"]
    modelled = set(prices.filter(origin="modelled")["market"])
    flags = {
        "prices": not (keys.file or keys.source) or (prices["origin"] == "synthetic").any(),
        "modelled intraday prices": bool(modelled),
        "modelled forecast": case.scenario.forecast.kind == "noisy",
        # Only run.json knows what a mobility file said of itself.
        "mobility": case.pool.mobility in GENERATED_MOBILITY or case.pool.name in said["mobility"],
    }
    label = " and ".join(name for name, is_so in flags.items() if is_so) or "none"
    for table in ("summary", "vehicles"):
        labels = set(case.rows(table).select("synthetic_inputs", "extrapolated").rows())
        case.require(_RULE, table, labels == {(label, case.calendar.grid.days < 365)})
    is_said = (
        flags["prices"] == said["prices"]
        and flags["modelled forecast"] == said["modelled_forecast"]
        and modelled == set(said["modelled_prices"])
        and flags["mobility"] == (case.pool.name in said["mobility"])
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
