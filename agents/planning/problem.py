"""The planning problem of a car: its data, and the physics of its battery and charger.

A pool is given by quarter hour (`PoolProblem`), and each car is solved by step (`Window`). Energy
is in kWh and prices are in €/MWh, so objectives are in thousandths of a euro.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from agents.planning.compiled import compiled
from price_data.arrays import Bools, Floats, Ints, Records

Record = Any
"""One row of a structured array."""
DUST_KWH = 1e-9
"""Energy below this is a rounding error."""
QUARTERS_PER_HOUR = 4
_WEAR_DEPTHS = (1.0, 0.75, 0.55, 0.4, 0.28, 0.18, 0.1, 0.04, 0.0)
"""Plans interpolate wear linearly between these depths. The curve bends most near full."""
END_BANDS = 10
"""A learned end value has a marginal value for each of this many equal bands of stock."""

CAR = np.dtype(
    [
        ("charge_kwh", "f8"),  # limit for a quarter hour, at the grid
        ("discharge_kwh", "f8"),
        ("charge_efficiency", "f8"),
        ("discharge_efficiency", "f8"),
        ("max_kwh", "f8"),
        ("safety_kwh", "f8"),
        ("departure_kwh", "f8"),  # never below safety_kwh
        ("discharge_eur_mwh", "f8"),  # what the plan takes off the selling price
        # Each of the following options is switched off by 0.
        ("trip_factor", "f8"),  # a car should leave with safety_kwh + this × the coming trip
        ("least_kwh", "f8"),  # least grid energy of a quarter hour with power
        ("standby_kwh", "f8"),  # leaves a plugged battery at each full hour
        ("taper_share", "f8"),  # a quarter hour stores at most this × (taper_top_kwh − stock)
        ("taper_top_kwh", "f8"),  # the stock at which charging power would fall to 0
        ("capacity_kwh", "f8"),
        ("wear_eur", "f8"),  # cost of one discharge through the whole capacity
        ("wear_exponent", "f8"),
        ("part_load_kwh", "f8"),  # a quarter hour's extra loss near no power; 0 at full power
        ("has_visitors", "f8"),  # each stay is another car's, so no shortfall carries over
        ("is_unmanaged", "f8"),  # the car charges at full power on arrival, whatever the price
        ("running_kwh", "f8"),  # standby in a quarter hour at full power; part of the efficiencies
        ("self_discharge", "f8"),  # share of the stock above arrival_kwh lost in a quarter hour
        ("arrival_kwh", "f8"),  # the stock that a visitor came with
        ("end_eur_mwh", "f8", END_BANDS),  # what each band adds to the end value; never rising
    ]
)

OWN_TERMS = np.dtype(
    [
        ("buy_eur_mwh", "f8"),  # is added to the pool's price, and so is the next
        ("sell_eur_mwh", "f8"),
        ("charge_kwh", "f8"),  # a further limit for the quarter hour, at the grid
        ("discharge_kwh", "f8"),
    ]
)
"""What a user's strategy sets for one car in one quarter hour."""
NO_OWN_TERMS = np.empty((0, 0), OWN_TERMS)

STEP = np.dtype(
    [
        ("first", "i8"),  # quarter hours since the window began
        ("quarters", "i8"),
        ("drain_kwh", "f8"),  # leaves the battery between the step before and this one
        ("charge_kwh", "f8"),  # limit for this step, at the grid
        ("discharge_kwh", "f8"),
        ("buy_eur_mwh", "f8"),
        ("sell_eur_mwh", "f8"),
        ("trading_eur_mwh", "f8"),  # fee on a change of position
        ("position_kwh", "f8"),
        ("floor_kwh", "f8"),  # floor and ceiling bound the stock after the step
        ("ceiling_kwh", "f8"),
    ]
)


class PoolProblem(NamedTuple):
    """The cars of a pool and the prices that they face in the window, which is the planned period.

    Tables have a row per car and a column per quarter hour, and reach past the window. Prices and
    `product` have a column for each quarter hour of the window only.

    Attributes:
        cars: A record of type `CAR` for each car.
        start_kwh, end_value_eur_mwh: Each car's first stock, and the value of its last.
        charger: A table of the place where a car is plugged in, counted from 1, or 0 for none.
        driving_kwh, position_kwh: Tables of what a car drives, and what has been bought for it.
        beyond_kwh: Each car's driving from the tables' end until it next plugs in.
        returns: Whether each car is known to plug in again after the tables' end.
        first: The column of the tables in which the window begins.
        buy_eur_mwh, sell_eur_mwh: Prices with fees, in a row for each place or one row for all.
        product: Neighbouring quarter hours with the same number are one product at the same rates.
        trading_eur_mwh: The fee on a change of position.
        last_stock_kwh: The least and most stock to end the window with if possible, by car.
        own_terms: Records of type `OWN_TERMS` by car and quarter hour of the window, or none.
    """

    cars: Records
    start_kwh: Floats
    end_value_eur_mwh: Floats
    charger: Ints
    driving_kwh: Floats
    position_kwh: Floats
    beyond_kwh: Floats
    returns: Bools
    first: int
    buy_eur_mwh: Floats
    sell_eur_mwh: Floats
    product: Ints
    trading_eur_mwh: Floats
    last_stock_kwh: Floats
    own_terms: Records = NO_OWN_TERMS


class Window(NamedTuple):
    """One car's problem: choose the grid energy of each step, positive when charging.

    The objective is purchases less sales, plus the trading fee on each change of position and the
    wear by depth, less the value of the last stock. The bounds can always be met. Only the MILP can
    plan a car with self-discharge.
    """

    steps: Records  # Records of type `STEP`, only for the times when the car is plugged in.
    start_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    end_value_eur_mwh: float
    cars: Records  # Holds only this car, since compiled code cannot return a single record.


def joined(parts: Iterable[Records], dtype: np.dtype[Any]) -> Records:
    """Return records end to end. `np.concatenate` copies field by field, which is far slower."""
    return np.frombuffer(bytearray().join(part.tobytes() for part in parts), dtype)


@compiled
def with_steps(window: Window, steps: Records) -> Window:
    """Return the window with other steps. Compiled code has no `_replace`."""
    return Window(
        steps,
        window.start_kwh,
        window.charge_efficiency,
        window.discharge_efficiency,
        window.end_value_eur_mwh,
        window.cars,
    )


@compiled
def stock_change(grid_kwh: float, charge_efficiency: float, discharge_efficiency: float) -> float:
    """Return the change of stock from this grid energy: ηc · c, or −d ÷ ηd."""
    return grid_kwh * charge_efficiency if grid_kwh >= 0 else grid_kwh / discharge_efficiency


@compiled
def grid_energy(change_kwh: float, charge_efficiency: float, discharge_efficiency: float) -> float:
    """Return the grid energy that changes the stock by this much. It inverts `stock_change`."""
    return change_kwh / charge_efficiency if change_kwh >= 0 else change_kwh * discharge_efficiency


@compiled
def stored_per_quarter(car: Record) -> float:
    """Return the kWh that a quarter hour at full power stores."""
    kwh: float = car["charge_kwh"] * car["charge_efficiency"]
    return kwh


@compiled
def at_power_of(step: Record, cars: Records) -> Record:
    """Give the car in `cars`, which must be a copy, the step's limit on charging, and return it."""
    cars[0]["charge_kwh"] = step["charge_kwh"] / step["quarters"]
    return cars[0]


@compiled
def most_import(car: Record, stock: float) -> float:
    """Return the most grid energy in kWh that a car with this stock can take in a quarter hour."""
    room = car["max_kwh"] - stock
    if car["taper_share"] > 0:
        room = min(room, car["taper_share"] * (car["taper_top_kwh"] - stock))
    kwh: float = min(car["charge_kwh"], max(room, 0.0) / car["charge_efficiency"])
    if car["part_load_kwh"] > 0 and room > 0:
        kwh = min(car["charge_kwh"], quarter_grid(car, room))
    return kwh


@compiled
def part_load_loss(car: Record, grid_kwh: float) -> float:
    """Return the kWh that a quarter hour at part load loses beyond the fixed efficiency.

    Total losses are linear in power, with an offset at no power (Kern et al. 2022, eq. 5, 6).
    """
    if grid_kwh == 0:
        return 0.0
    most = car["charge_kwh"] if grid_kwh > 0 else car["discharge_kwh"]
    kwh: float = car["part_load_kwh"] * (1 - abs(grid_kwh) / most)
    return kwh


@compiled
def marginal_efficiencies(car: Record) -> tuple[float, float]:
    """Return the efficiencies of charging and discharging one more kWh while the charger runs."""
    stored = car["charge_efficiency"] + car["part_load_kwh"] / car["charge_kwh"]
    drawn = 1 / car["discharge_efficiency"]
    if car["discharge_kwh"] > 0:
        drawn -= car["part_load_kwh"] / car["discharge_kwh"]
    return stored, 1 / drawn


@compiled
def quarter_change(car: Record, grid_kwh: float) -> float:
    """Return what a quarter hour with this grid energy adds to the stock, after all losses."""
    change = stock_change(grid_kwh, car["charge_efficiency"], car["discharge_efficiency"])
    return change - part_load_loss(car, grid_kwh) if car["part_load_kwh"] > 0 else change


@compiled
def quarter_grid(car: Record, change_kwh: float) -> float:
    """Invert `quarter_change`. Return 0 for a fall that is smaller than the part-load loss."""
    charge_efficiency, discharge_efficiency = marginal_efficiencies(car)
    gross = change_kwh + car["part_load_kwh"]
    kwh = gross / charge_efficiency if change_kwh > 0 else min(gross, 0.0) * discharge_efficiency
    return float(kwh)


@compiled
def self_discharge_kwh(car: Record, stock: float, arrival_kwh: float) -> float:
    """Return what a plugged battery loses as a quarter hour begins, before any power flows.

    A visitor's stock counts from its arrival (Corinaldesi et al. 2020, eq. 7 and 14).
    """
    kwh: float = car["self_discharge"] * max(stock - arrival_kwh, 0.0)
    return kwh


@compiled
def arrival_stock(car: Record, charger: Ints, driving_kwh: Floats, column: int) -> float:
    """Return what the visitor who is plugged in at this column came with, or 0 for any other car.

    The car's `arrival_kwh` is that of a visitor who was there before the tables begin.
    """
    if car["has_visitors"]:
        for before in range(column - 1, -1, -1):
            if charger[before] <= 0:
                return float(max(car["max_kwh"] - driving_kwh[before], 0.0))
    return float(car["arrival_kwh"])


@compiled
def most_stored(car: Record, stock: float, quarters: int) -> float:
    """Return the kWh that charging flat out from this stock would store, ignoring `max_kwh`."""
    full = stored_per_quarter(car)
    stored = quarters * full
    if car["taper_share"] > 0 and stock + stored - full > taper_knee(car):
        stored = 0.0
        for _ in range(quarters):
            stored += min(full, car["taper_share"] * (car["taper_top_kwh"] - stock - stored))
    return stored


@compiled
def most_gained(car: Record, stock: float, quarters: int) -> float:
    """Return `most_stored` less self-discharge, which would slow the fast solver's inner loop."""
    if car["self_discharge"] == 0:
        return most_stored(car, stock, quarters)
    gained = 0.0
    for _ in range(quarters):
        gained -= self_discharge_kwh(car, stock + gained, car["arrival_kwh"])
        gained += most_stored(car, stock + gained, 1)
    return gained


@compiled
def taper_knee(car: Record) -> float:
    """Return the highest stock from which a quarter hour charges at full power."""
    kwh: float = car["taper_top_kwh"] - stored_per_quarter(car) / car["taper_share"]
    return kwh


@compiled
def least_before(car: Record, stock: float, quarters: int, arrival_kwh: float = 0.0) -> float:
    """Return the lowest stock from which `quarters` of charging flat out reach `stock`.

    `arrival_kwh` is what a visitor came with, on which there is no self-discharge.
    """
    share, top, lost = car["taper_share"], car["taper_top_kwh"], car["self_discharge"]
    if share > 0 or lost > 0:
        for _ in range(quarters):
            tapered = top - (top - stock) / (1 - share) if share > 0 else -np.inf
            stock = max(stock - stored_per_quarter(car), tapered)
            if lost > 0:
                stock += self_discharge_kwh(car, stock, arrival_kwh) / (1 - lost)
    else:
        stock -= quarters * stored_per_quarter(car)
    return stock


@compiled
def highest_stock(car: Record) -> float:
    """Return the highest stock that can be counted on, since the taper may bar the least power."""
    kwh: float = car["max_kwh"]
    if car["taper_share"] > 0 and car["least_kwh"] > 0:
        least_stored = car["least_kwh"] * car["charge_efficiency"]
        kwh = min(kwh, car["taper_top_kwh"] - least_stored / car["taper_share"])
    return kwh


@compiled
def ceiling(car: Record, start_kwh: float) -> float:
    """Return the highest stock that any plan can reach from this first stock.

    Under a taper, the last quarter hour at the least power begins at `highest_stock` or below.
    """
    reached = highest_stock(car) + car["least_kwh"] * car["charge_efficiency"]
    kwh: float = min(max(reached, start_kwh), car["max_kwh"])
    return kwh


@compiled
def standby_at(car: Record, column: int) -> float:
    """Return the standby loss in a column of the tables, which begin at midnight.

    An hour's loss is drawn on the full hour, so that it never falls inside a step.
    """
    kwh: float = car["standby_kwh"] if column % QUARTERS_PER_HOUR == 0 else 0.0
    return kwh


@compiled
def departure_target(car: Record, coming_kwh: float) -> float:
    """Return the stock that the driver wants on leaving for a trip of `coming_kwh`."""
    kwh: float = max(car["departure_kwh"], trip_target(car, coming_kwh))
    return kwh


@compiled
def trip_target(car: Record, coming_kwh: float) -> float:
    """Return the safety charge, plus what `trip_factor` asks for a trip of `coming_kwh`."""
    kwh: float = min(car["safety_kwh"] + car["trip_factor"] * coming_kwh, car["max_kwh"])
    return kwh


@compiled
def added_end_value(car: Record, stock: float) -> float:
    """Return what the bands of a learned end value add to the worth of this stock, in 0.001 €."""
    value, width = 0.0, car["max_kwh"] / END_BANDS
    if car["end_eur_mwh"][0] > 0:
        for band in range(END_BANDS):
            value += car["end_eur_mwh"][band] * min(max(stock - band * width, 0.0), width)
    return value


@compiled
def idle_eur(problem: PoolProblem) -> Floats:
    """Return the part of each car's objective that is the value of its first stock."""
    cost = -problem.end_value_eur_mwh * problem.start_kwh
    for row in range(len(cost)):
        cost[row] -= added_end_value(problem.cars[row], problem.start_kwh[row])
    return cost / 1000


@compiled
def depth_cost_eur(car: Record, stock: float) -> float:
    """Return the wear of a discharge from full to this stock: battery price ÷ cycle life.

    Any discharge costs the difference between its two ends (Link et al. 2010, section 4.1).
    """
    depth = max(car["max_kwh"] - stock, 0.0) / car["capacity_kwh"]
    eur: float = car["wear_eur"] * depth ** car["wear_exponent"]
    return eur


@compiled
def wear_bands(car: Record) -> tuple[Floats, Floats]:
    """Return the rising edges of the bands of stock, and `depth_cost_eur` at each in 0.001 €."""
    stocks = car["max_kwh"] * (1 - np.array(_WEAR_DEPTHS))
    return stocks, np.array([1000 * depth_cost_eur(car, stock) for stock in stocks])


@compiled
def banded_cost(bands: tuple[Floats, Floats], stock: float) -> float:
    """Return the wear down to this stock in 0.001 €, interpolated between the edges of `bands`."""
    stocks, costs = bands
    at = band_of(bands, stock)
    share = (stock - stocks[at]) / (stocks[at + 1] - stocks[at])
    cost: float = costs[at] + share * (costs[at + 1] - costs[at])
    return cost


@compiled
def band_of(bands: tuple[Floats, Floats], stock: float) -> int:
    """Return the index of the band that holds this stock. The outer bands have no end."""
    at = 0
    while at < len(bands[0]) - 2 and bands[0][at + 1] <= stock:
        at += 1
    return at
