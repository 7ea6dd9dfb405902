"""What redispatch is given and what it finds, as plain arrays with a column for each period.

All is a change from the market's schedule, so doing nothing is always within every unit's bounds.
"""

from dataclasses import dataclass

from price_data.arrays import Floats, Ints

DUST_MW = 1e-6
"""Less than this is rounding, not power."""


@dataclass(frozen=True)
class Offers:
    """Changes that bind no later period (Kern and Wendlinger 2022, eq. 6 to 10)."""

    bus: Ints
    up_mw: Floats
    down_mw: Floats
    up_eur_mwh: Floats
    """What more feed-in costs."""
    down_eur_mwh: Floats
    """What less feed-in earns."""


@dataclass(frozen=True)
class Stores:
    """Storage and cars (eq. 11 to 13)."""

    bus: Ints
    market_mw: Floats
    """Positive when it feeds in."""
    charge_mw: Floats
    discharge_mw: Floats
    below_mwh: Floats
    """How far the stock may fall below the market's."""
    above_mwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    charge_eur_mwh: Floats
    discharge_eur_mwh: Floats
    up_eur_mwh: Floats
    down_eur_mwh: Floats


@dataclass(frozen=True)
class Congestion:
    """The grid under the market's schedule."""

    injected_mw: Floats
    """At each bus."""
    limit_mw: Floats
    """Of each line."""
    link_least_mw: Floats
    link_most_mw: Floats


@dataclass(frozen=True)
class Relief:
    offers_mw: Floats
    """The change of each offer's feed-in."""
    stores_mw: Floats
    links_mw: Floats
    gap_eur: float = 0.0
    """The most by which a cheaper relief may exist."""
