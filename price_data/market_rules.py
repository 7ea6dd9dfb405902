"""Calendars as data: which markets exist on which delivery days."""

import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from importlib import resources
from typing import Any

from price_data.markets import Market
from price_data.timegrid import TimeGrid


@dataclass(frozen=True)
class Rule:
    market: Market
    begins: date = date.min
    ends: date = date.max
    follows_prices: bool = False
    """On a day with coarser prices, products are as long as those."""
    twin: str | None = None
    """Its predecessor or successor, if it stands for that too."""

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> "Rule":
        """From the keys of a `[[markets]]` table."""
        keys = {key: value for key, value in keys.items() if value is not None}
        is_auction, series = keys.get("kind") != "continuous", keys.get("series", keys["name"])
        hour, minute = map(int, keys["time"].split(":"))
        # Gates are on the hour: an auction has closed by the next, and trading has not opened.
        hour += (minute > 0 and not is_auction) - 24 * (keys.get("day") != "same")
        market = Market(
            name=keys["name"],
            auction=is_auction,
            hour=hour,
            first_hour=keys.get("first_hour", 0),
            minutes=keys["minutes"],
            block_minutes=keys["minutes"],
            series=series,
            forecast_series=keys.get("forecast_series", series),
        )
        return cls(market, keys.get("start", date.min), keys.get("end", date.max), not is_auction)

    def holds_on(self, day: date) -> bool:
        return self.begins <= day <= self.ends

    def is_due(self, grid: TimeGrid) -> bool:
        """Whether it holds on any of these days."""
        return self.begins <= grid.end and grid.start <= self.ends


def rules_of(calendar: str, zone: str, own: Sequence[Rule] = ()) -> list[Rule]:
    """Those of `auto` or a named calendar. The user's own replace any of the same name."""
    data = _built_in()
    rules = [_in_zone(Rule.of(keys), zone) for keys in data["markets"]]
    if calendar != "auto":
        day = data["named"][calendar]
        rules = [replace(it, begins=date.min, ends=date.max) for it in rules if it.holds_on(day)]
    own_names = {rule.market.name for rule in own}
    return [*(rule for rule in rules if rule.market.name not in own_names), *own]


def market_names(own: Sequence[Rule] = ()) -> list[str]:
    names = [*(keys["name"] for keys in _built_in()["markets"]), *(it.market.name for it in own)]
    return list(dict.fromkeys(names))


def market_labels() -> dict[str, str]:
    return {keys["name"]: keys["label"] for keys in _built_in()["markets"] if "label" in keys}


def mean_volumes_mw() -> dict[str, float]:
    tables = (keys for keys in _built_in()["markets"] if "volume_mw" in keys)
    return {keys["name"]: float(keys["volume_mw"]) for keys in tables}


def series_spellings() -> dict[str, str]:
    return dict(_built_in()["spellings"])


def select(rules: Sequence[Rule], names: Collection[str], own: Sequence[Rule] = ()) -> list[Rule]:
    """The rules of the named markets."""
    pairs = [*_built_in()["successors"].items()]
    own_names = {rule.market.name for rule in own}
    twin = {
        one: other for pair in pairs if not own_names & {*pair} for one, other in (pair, pair[::-1])
    }
    selected = []
    for rule in rules:
        name = rule.market.name
        if name in names:
            selected.append(rule if twin.get(name) in names else replace(rule, twin=twin.get(name)))
        elif twin.get(name) in names:
            selected.append(replace(rule, market=replace(rule.market, name=twin[name]), twin=name))
    return selected


def _in_zone(rule: Rule, zone: str) -> Rule:
    for keys in _built_in()["lengths"]:
        if zone in keys["zones"] and rule.market.name in keys.get("markets", market_names()):
            market = replace(rule.market, minutes=keys["minutes"], block_minutes=keys["minutes"])
            return replace(rule, market=market, follows_prices=keys.get("follows_prices", False))
    return rule


@cache
def _built_in() -> dict[str, Any]:
    return tomllib.loads(
        resources.files("price_data").joinpath("calendars.toml").read_text("utf-8")
    )
