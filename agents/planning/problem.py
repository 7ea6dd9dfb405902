"""What a battery can take, what its driver wishes, and what discharging wears.

MERGED: What a planner is given: a pool by quarter hour, or one car's window by step.

Energy is in kWh and prices in €/MWh, so objectives are in thousandths of a euro.
"""

from typing import Any, NamedTuple

import numpy as np

from agents.planning.compiled import compiled
from price_data.arrays import Bools, Floats, Ints, Records

Record = Any
"""One row of a structured array."""

DUST_KWH = 1e-9
"""Less than this is rounding, not energy."""

CAR = np.dtype(
    [
        ("charge_kwh", "f8"),  # the most in a quarter hour, at the grid
        ("discharge_kwh", "f8"),
        ("charge_efficiency", "f8"),
        ("discharge_efficiency", "f8"),
        ("max_kwh", "f8"),
        ("safety_kwh", "f8"),
        ("departure_kwh", "f8"),  # never below safety_kwh
        ("discharge_eur_mwh", "f8"),  # what the plan takes off the selling price
        # Each of the rest is switched off by 0.
        ("trip_factor", "f8"),  # the wish on leaving is safety_kwh + this × the coming trip
        ("least_kwh", "f8"),  # in a quarter hour with power, at the grid
        ("standby_kwh", "f8"),  # leaves a plugged battery at each full hour
        ("taper_share", "f8"),  # a quarter hour stores at most this share of the way
        ("taper_top_kwh", "f8"),  # up to this stock, at which power would vanish
        ("capacity_kwh", "f8"),
        ("wear_eur", "f8"),  # of one discharge through the whole capacity
        ("wear_exponent", "f8"),
        ("part_load_kwh", "f8"),  # lost in a quarter hour at nearly no power, and none at full
        ("is_point", "f8"),  # a charging point, whose next car lacks nothing of the last one's
    ]
)

STEP = np.dtype(
    [
        ("first", "i8"),  # quarter hours since the window began
        ("quarters", "i8"),
        ("drain_kwh", "f8"),  # leaves the battery between the step before and this one
        ("charge_kwh", "f8"),  # the most in this step, at the grid
        ("discharge_kwh", "f8"),
        ("buy_eur_mwh", "f8"),
        ("sell_eur_mwh", "f8"),
        ("trading_eur_mwh", "f8"),
        ("position_kwh", "f8"),
        ("floor_kwh", "f8"),  # on the stock after the step
        ("ceiling_kwh", "f8"),
    ]
)


class PoolProblem(NamedTuple):
    """Tables have a row per car and a column per quarter hour, and reach past the window."""

    cars: Records
    start_kwh: Floats
    end_value_eur_mwh: Floats
    charger: Ints
    """Where the car is plugged in, counted from 1, and 0 if it is not."""
    driving_kwh: Floats
    position_kwh: Floats
    beyond_kwh: Floats
    """Driving from the tables' end until the car next plugs in."""
    returns: Bools
    """Whether it is known to plug in again after the tables' end."""
    first: int
    """The column in which the window begins."""
    buy_eur_mwh: Floats
    """A column for each quarter hour of the window, and a row for each place or one for all."""
    sell_eur_mwh: Floats
    product: Ints
    """Neighbouring quarter hours with the same number are one product, at the same rates."""
    trading_eur_mwh: Floats
    """On a change of position, in each quarter hour of the window."""
    last_stock_kwh: Floats
    """A row per car: the least and most that it should hold as the window ends, if it can."""


class Window(NamedTuple):
    """One car's problem: choose the grid energy of each step, positive when charging.

    Minimise what is bought less what is sold, plus the trading fee on each step's distance from
    its position and the wear by depth, less the value of the last stock. The bounds can always
    be met.
    """

    steps: Records
    start_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    end_value_eur_mwh: float
    cars: Records
    """Just this one. Compiled code cannot return a single record."""


@compiled
def stock_change(grid_kwh: float, charge_efficiency: float, discharge_efficiency: float) -> float:
    return grid_kwh * charge_efficiency if grid_kwh >= 0 else grid_kwh / discharge_efficiency


@compiled
def grid_energy(change_kwh: float, charge_efficiency: float, discharge_efficiency: float) -> float:
    return change_kwh / charge_efficiency if change_kwh >= 0 else change_kwh * discharge_efficiency


QUARTERS_PER_HOUR = 4
_WEAR_DEPTHS = (1.0, 0.75, 0.55, 0.4, 0.28, 0.18, 0.1, 0.04, 0.0)
"""Plans take wear as straight between these. It bends most near the top."""


@compiled
def quarter_gain(car: Record) -> float:
    """What a quarter hour at full power stores."""
    kwh: float = car["charge_kwh"] * car["charge_efficiency"]
    return kwh


@compiled
def most_import(car: Record, stock: float) -> float:
    """In one quarter hour from this stock, at the grid."""
    room = car["max_kwh"] - stock
    if car["taper_share"] > 0:
        room = min(room, car["taper_share"] * (car["taper_top_kwh"] - stock))
    kwh: float = min(car["charge_kwh"], max(room, 0.0) / car["charge_efficiency"])
    if car["part_load_kwh"] > 0 and room > 0:
        kwh = min(car["charge_kwh"], quarter_grid(car, room))
    return kwh


@compiled
def part_load_loss(car: Record, grid_kwh: float) -> float:
    """In one quarter hour. With the efficiency, losses are a straight line that does not pass
    through 0 (Kern et al. 2022, eq. 5, 6)."""
    if grid_kwh == 0:
        return 0.0
    most = car["charge_kwh"] if grid_kwh > 0 else car["discharge_kwh"]
    kwh: float = car["part_load_kwh"] * (1 - abs(grid_kwh) / most)
    return kwh


@compiled
def marginal_efficiencies(car: Record) -> tuple[float, float]:
    """Of one more kWh in and out, through a charger that runs anyway."""
    gain = car["charge_efficiency"] + car["part_load_kwh"] / car["charge_kwh"]
    drawn = 1 / car["discharge_efficiency"]
    if car["discharge_kwh"] > 0:
        drawn -= car["part_load_kwh"] / car["discharge_kwh"]
    return gain, 1 / drawn


@compiled
def quarter_change(car: Record, grid_kwh: float) -> float:
    """What a quarter hour with this energy at the grid adds to the stock."""
    change = stock_change(grid_kwh, car["charge_efficiency"], car["discharge_efficiency"])
    return change - part_load_loss(car, grid_kwh) if car["part_load_kwh"] > 0 else change


@compiled
def quarter_grid(car: Record, change_kwh: float) -> float:
    """The other way round. It is 0 for a fall that running alone would exceed."""
    (gain, loss), running = marginal_efficiencies(car), change_kwh + car["part_load_kwh"]
    kwh: float = running / gain if change_kwh > 0 else min(running, 0.0) * loss
    return kwh


@compiled
def most_gain(car: Record, stock: float, quarters: int) -> float:
    """What charging flat out would store, were there no ceiling."""
    full = quarter_gain(car)
    gained = quarters * full
    if car["taper_share"] > 0 and stock + gained - full > taper_knee(car):
        gained = 0.0
        for _ in range(quarters):
            gained += min(full, car["taper_share"] * (car["taper_top_kwh"] - stock - gained))
    return gained


@compiled
def taper_knee(car: Record) -> float:
    """The highest stock from which a quarter hour runs at full power."""
    kwh: float = car["taper_top_kwh"] - quarter_gain(car) / car["taper_share"]
    return kwh


@compiled
def least_before(car: Record, stock: float, quarters: int) -> float:
    """The lowest stock from which charging flat out reaches this one."""
    share, top = car["taper_share"], car["taper_top_kwh"]
    if share > 0:
        for _ in range(quarters):
            stock = max(stock - quarter_gain(car), top - (top - stock) / (1 - share))
    else:
        stock -= quarters * quarter_gain(car)
    return stock


@compiled
def highest_stock(car: Record) -> float:
    """Charging may have to end here: from above, the taper leaves less than the least power."""
    kwh: float = car["max_kwh"]
    if car["taper_share"] > 0 and car["least_kwh"] > 0:
        least_gain = car["least_kwh"] * car["charge_efficiency"]
        kwh = min(kwh, car["taper_top_kwh"] - least_gain / car["taper_share"])
    return kwh


@compiled
def standby_at(car: Record, column: int) -> float:
    """Tables begin at a midnight. Drawn on the hour, the loss never falls inside a step."""
    kwh: float = car["standby_kwh"] if column % QUARTERS_PER_HOUR == 0 else 0.0
    return kwh


@compiled
def departure_wish(car: Record, coming_kwh: float) -> float:
    for_the_trip = min(car["safety_kwh"] + car["trip_factor"] * coming_kwh, car["max_kwh"])
    kwh: float = max(car["departure_kwh"], for_the_trip)
    return kwh


@compiled
def depth_cost_eur(car: Record, stock: float) -> float:
    """Of one discharge from full down to this stock: the battery's price ÷ its cycle life at that
    depth. Any discharge costs the difference between its ends (Link et al. 2010, section 4.1)."""
    depth = max(car["max_kwh"] - stock, 0.0) / car["capacity_kwh"]
    eur: float = car["wear_eur"] * depth ** car["wear_exponent"]
    return eur


@compiled
def wear_bands(car: Record) -> tuple[Floats, Floats]:
    """Rising stocks, and `depth_cost_eur` at each in thousandths of a euro."""
    stocks = car["max_kwh"] * (1 - np.array(_WEAR_DEPTHS))
    return stocks, np.array([1000 * depth_cost_eur(car, stock) for stock in stocks])


@compiled
def banded_cost(bands: tuple[Floats, Floats], stock: float) -> float:
    stocks, costs = bands
    at = band_of(bands, stock)
    share = (stock - stocks[at]) / (stocks[at + 1] - stocks[at])
    cost: float = costs[at] + share * (costs[at + 1] - costs[at])
    return cost


@compiled
def band_of(bands: tuple[Floats, Floats], stock: float) -> int:
    """The outer bands go on for ever."""
    at = 0
    while at < len(bands[0]) - 2 and bands[0][at + 1] <= stock:
        at += 1
    return at
