"""What reserves add to the output of a trading run: their prices, rules, measures and notes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from marketsim.runs.measures import AVAILABILITY, CREDIBLE_SHARE, MARKET_SHARE, RESERVE_MW
from marketsim.runs.schemas import KEYS, OPTIONAL_SCHEMAS, conform, numbers, texts
from marketsim.scenario.scenario import Scenario
from price_data.calendar.reserves import ReserveRule
from price_data.errors import listed, roughly
from price_data.time_units import STEP_HOURS

if TYPE_CHECKING:  # A report needs `market_sales`, and should not wait for Mesa and the solvers.
    from agents.aggregator import Aggregator
    from marketsim.inputs.preparation import Inputs

_SUMS = texts(*KEYS, "market") | numbers("mw", "backed_mw")


def market_sales(
    scenario: Scenario, rules: Sequence[ReserveRule], means: pl.DataFrame
) -> pl.DataFrame:
    """Return what each pool sold in each market, with the fleet's part of that market.

    Args:
        means: The mean `mw` and `backed_mw` over the run, by pool, strategy and market. A row
            that is missing counts as 0.

    Returns:
        A row for each pool, listed strategy and market. `fleet_mw` adds what the other pools sell
        while this one follows its strategy, and `share` is that over the market's size, if known.
    """
    found = {tuple(row[:3]): row[3:] for row in means.select(list(_SUMS)).rows()}
    fleets, rows = scenario.fleets, []
    for pool, strategy in ((keys.name, it) for keys in fleets for it in keys.strategies):
        rivals = [(keys, keys.strategy_under(strategy)) for keys in fleets]
        for rule in rules:
            fleet_mw = sum(
                found.get((keys.name, name, rule.name), (0.0, 0.0))[0]
                for keys, name in rivals
                if name in keys.strategies
            )
            key = pool, strategy, rule.name
            share = fleet_mw / rule.volume_mw if rule.volume_mw else None
            rows.append((*key, *found.get(key, (0.0, 0.0)), fleet_mw, share))
    return pl.DataFrame(rows, _SUMS | numbers("fleet_mw", "share"), orient="row")


def reserve_sales(inputs: "Inputs", aggregators: Iterable["Aggregator"]) -> pl.DataFrame:
    """Return `market_sales` for a run whose last day has been delivered."""
    rules, hours = [it.rule for it in inputs.reserves], inputs.calendar.grid.steps * STEP_HOURS
    rows = [
        (each.pool, str(each.strategy), rule.name, sold / hours, backed / hours)
        for each in aggregators
        if (book := each.fleet.reserves)
        for rule, sold, backed in zip(rules, book.sold_mw_h, book.backed_mw_h, strict=True)
    ]
    return market_sales(inputs.scenario, rules, pl.DataFrame(rows, _SUMS, orient="row"))


def with_reserve_measures(summary: pl.DataFrame, sales: pl.DataFrame) -> pl.DataFrame:
    """Return the summary with the measures of reserves, given the rows of `market_sales`."""
    sold = pl.sum("mw")
    measures = sales.group_by(KEYS).agg(
        sold.alias(RESERVE_MW),
        pl.when(sold > 0).then(pl.sum("backed_mw") / sold).alias(AVAILABILITY),
        pl.max("share").alias(MARKET_SHARE),
    )
    return summary.join(measures, KEYS, "left", maintain_order="left")


def reserve_notes(inputs: "Inputs", sales: pl.DataFrame) -> Iterator[str]:
    """Say where the fleet is too large for a market, and why a pool sold nothing."""
    own = {keys.name for keys in inputs.scenario.strategies} & set(sales["strategy"])
    if own:
        yield (
            f"Strategies of your own sell no reserve: {listed(sorted(own))}. Their gain is "
            "measured against smart charging, which does."
        )
    managed = sales.filter(~pl.col("strategy").is_in(["unmanaged", *own]))
    for rule in (market.rule for market in inputs.reserves):
        rows = managed.filter(market=rule.name)
        large = rows.filter(pl.col("share") > CREDIBLE_SHARE).sort("share", maintain_order=True)
        for row in large.tail(1).iter_rows(named=True):
            yield (
                f"Under {row['strategy']}, the fleet sells {roughly(row['fleet_mw'], 3)} MW of "
                f"{rule.name} on average, which is {100 * row['share']:,.1f} % of that market. "
                f"Above {100 * CREDIBLE_SHARE:g} %, which is marketsim's own threshold, so much "
                "supply would lower the price. The run takes the price as given, so its revenue "
                "is too high."
            )
    yield from _least_bid_notes(inputs, managed.filter(mw=0))


def _least_bid_notes(inputs: "Inputs", unsold: pl.DataFrame) -> Iterator[str]:
    """Name the markets on which a pool sold nothing and its chargers are few for the least bid."""
    for pool in inputs.pools:
        rows, rules = unsold.filter(pool=pool.name), [it.rule for it in inputs.reserves]
        mw = min(float(pool.weights @ pool.cars.charge_kw), pool.limit_kwh / STEP_HOURS) / 1000
        # Cars are away, full or needed for much of the day, so most of their power cannot be sold.
        small = [it for it in rules if it.name in rows["market"] and mw < 10 * it.least_mw]
        if small:
            missed = (
                f"no {rule.name} under {' or '.join(rows.filter(market=rule.name)['strategy'])} "
                f"(least bid {rule.least_mw:g} MW)"
                for rule in small
            )
            yield (
                f'"{pool.name}" sold {", ".join(missed)}. Its chargers have {roughly(mw, 3)} MW in '
                "all, and only a part of that is spare throughout a block. Let it stand for more "
                f"cars with the key represents, or lower reserves.rules.{small[0].name}.least_mw."
            )


def reserve_price_table(inputs: "Inputs") -> pl.DataFrame:
    """Return the table `reserve_prices`, with a row for each market and quarter hour."""
    grid, frames = inputs.calendar.grid, []
    for market in inputs.reserves:
        called = market.activation
        columns = {
            "time": grid.times(np.arange(grid.steps)),
            "market": market.rule.name,
            "price_eur_mw_h": market.price_eur_mw_h,
            "up_share": called.up_share if called else 0.0,
            "down_share": called.down_share if called else 0.0,
            "up_eur_mwh": called.up_eur_mwh if called else None,
            "down_eur_mwh": called.down_eur_mwh if called else None,
        }
        of_run = {
            name: it[: grid.steps] if isinstance(it, np.ndarray) else it
            for name, it in columns.items()
        }
        frames.append(conform(pl.DataFrame(of_run), OPTIONAL_SCHEMAS["reserve_prices"]))
    return pl.concat(frames)


def reserve_info(inputs: "Inputs") -> dict[str, Any]:
    """Return the entry `reserves` of `run.json`, which only a run with reserves has."""
    return {"reserves": [asdict(it.rule) for it in inputs.reserves]} if inputs.reserves else {}


def synthetic_reserves(inputs: "Inputs") -> dict[str, list[str]]:
    """Return the entries of `synthetic` in `run.json` that only a run with reserves has."""
    if not (markets := inputs.reserves):
        return {}
    return {
        "reserve_prices": [it.rule.name for it in markets if it.is_synthetic],
        "modelled_activation": [
            it.rule.name for it in markets if it.activation and it.activation.is_modelled
        ],
    }
