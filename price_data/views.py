"""What a gate trades and sees, in hours (Kern et al. 2020, section 2.3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from price_data.markets import GATE_HOURS, Lineup, Market


class CalendarError(ValueError):
    """These markets cannot be traded together."""


@dataclass(frozen=True)
class View:
    """Hours from `first` up to `stop`, counted from the midnight before the gate."""

    market: Market
    first: int
    stop: int
    firm: bool


def views_at(hour: int, lineups: Sequence[Lineup], traded: range) -> tuple[View, ...]:
    """From the first period still open to the horizon. Empty if no market trades at this gate.

    `lineups` are those of the gate's day and the days after it, and `traded` those in the run.
    """
    pieces = [
        _piece(lineup, hour - 24 * day, first, stop, day, day in traded)
        for day, lineup in enumerate(lineups)
        for first, stop in _cuts(lineup, hour - 24 * day)
        if day >= traded.start
    ]
    if not any(view.firm for view, _ in pieces):
        return ()
    views: list[View] = []
    for view, is_open in pieces:
        if views and not is_open:
            raise CalendarError(
                f"at the {hour}:00 gate, hours of {views[-1].market.name} are open while later "
                "ones have closed"
            )
        if views and (views[-1].market, views[-1].firm) == (view.market, view.firm):
            views[-1] = replace(views[-1], stop=view.stop)
        elif is_open:
            views.append(view)
    return tuple(views)


def closing_views(lineup: Lineup) -> tuple[View, ...]:
    """A day's hours under the last market that trades them."""
    views: list[View] = []
    for market in reversed(lineup):
        stop = views[0].first if views else 24
        if market.first_hour < stop:
            views.insert(0, View(market, market.first_hour, stop, firm=True))
    return tuple(views)


def _cuts(lineup: Lineup, now: int) -> list[tuple[int, int]]:
    hours = {0, 24, now, now + GATE_HOURS, *(market.first_hour for market in lineup)}
    return list(pairwise(sorted(each for each in hours if max(now, 0) <= each <= 24)))


def _piece(
    lineup: Lineup, now: int, first: int, stop: int, day: int, is_traded: bool
) -> tuple[View, bool]:
    """Hours of a day that the same markets cover, and whether one of them is still to trade."""
    markets = [market for market in lineup if market.first_hour <= first]
    firm = [
        market
        for market in markets
        if is_traded and now == (market.gate_hour if market.auction else first - first % GATE_HOURS)
    ]
    if len(firm) > 1:
        names = f"{firm[0].name} and {firm[1].name}"
        raise CalendarError(f"{names} trade the same hours at one gate, that of {now % 24}:00")
    begun = [each for each in markets if now >= (each.gate_hour if each.auction else each.hour)]
    shown = (firm or begun or markets[:1])[-1]
    is_open = not is_traded or any(not each.auction or each.gate_hour >= now for each in markets)
    return View(shown, 24 * day + first, 24 * day + stop, bool(firm)), is_open
