"""Carry out `prices.model_intraday`, and say what came of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from marketsim.keys.kinds import FIRST_DAY, LAST_DAY
from marketsim.keys.scenario import Scenario
from marketsim.streams import stream
from price_data.errors import InputError
from price_data.intraday.equations import FOLLOWS
from price_data.intraday.missing import missing_series, patchy_series
from price_data.intraday.model import with_modelled
from price_data.market_rules import Rule, market_names, rules_of, select
from price_data.price_set import PriceSet
from price_data.prices import Prices
from price_data.timegrid import TimeGrid

_FITTED_ZONE = "DE_LU"
_TWINS = {"intraday_auction", "ida1"}


def model_missing(scenario: Scenario, file: PriceSet) -> PriceSet:
    """The file, with the intraday series that the scenario's markets lack."""
    if not (days := file.days("day_ahead")):
        raise InputError(
            f"{file.name}: prices.model_intraday needs a day_ahead series, and there is only "
            f"{', '.join(file.series[:12])}. Add it, or take the key out."
        )
    first = max(scenario.start or FIRST_DAY, min(days))
    last = min(scenario.end or LAST_DAY, max(days))
    if first > last:
        return file  # The period is refused later, as it is without the model.
    rules, period = _rules(scenario, file), TimeGrid(first, last)
    file = replace(file, notes=(*file.notes, *_patchy_notes(file, rules, period)))
    if not (missing := missing_series(file, rules, period, scenario.trading.horizon_days)):
        return file
    streams = partial(stream, scenario.seed, "intraday", file.zones[0])
    return with_modelled(file, missing, scenario.trading.calendar, streams)


def modelling_notes(prices: Prices) -> list[str]:
    if not prices.modelled:
        return ["prices.model_intraday found no series to model."]
    notes = []
    if prices.zone != _FITTED_ZONE:
        notes.append(
            f"The intraday model is fitted to German prices, and is not validated for "
            f"{prices.zone}."
        )
    if real := [name for name in FOLLOWS if (it := prices.series.get(name)) and it.has("file")]:
        notes.append(
            f"Real prices ({', '.join(real)}) stand beside modelled ones "
            f"({', '.join(prices.modelled)}), so the spreads between them are modelled too. "
            "prices.parquet has the origin of each price."
        )
    return notes


def model_remedy(scenario: Scenario, file: PriceSet, rules: Sequence[Rule], grid: TimeGrid) -> str:
    """What a refusal for lack of prices should add about the model, if anything."""
    if scenario.prices.model_intraday:
        return "".join(f" {note}" for note in _patchy_notes(file, rules, grid))
    due = [rule for rule in rules if rule.is_due(grid)]
    missing = missing_series(file, due, grid, 0).keys() & {rule.market.series for rule in due}
    if not (missing and file.days("day_ahead")):
        return ""
    names = ", ".join(sorted(missing))
    return f" prices.model_intraday = true would model {names} from day-ahead prices."


def _patchy_notes(file: PriceSet, rules: Sequence[Rule], period: TimeGrid) -> list[str]:
    if not (patchy := patchy_series(file, rules, period)):
        return []
    return [
        f"A series with prices for part of {period.start} to {period.end} is not modelled: "
        f"{', '.join(patchy)}. To model it, choose days on which it has none."
    ]


def _rules(scenario: Scenario, file: PriceSet) -> list[Rule]:
    own = scenario.own_rules
    names = scenario.trading.markets
    if names is None:
        # Real prices under one name of the afternoon auction serve under the other, too.
        unnamed = _TWINS - {*file.series} if _TWINS & {*file.series} else set()
        names = [name for name in market_names(own) if name not in unnamed]
    return select(rules_of(scenario.trading.calendar, file.zones[0], own), names, own)
