"""What one quarter hour costs at a meter, by the energy of its only car."""

import numpy as np

from agents.compiled import compiled
from agents.planning.car import quarter_change, quarter_grid
from agents.planning.meter.problem import CURTAILING_EUR_MWH, LEAST_KWH, Meter
from agents.planning.problem import Record
from price_data.arrays import Floats

MOST_POINTS = 13


@compiled
def metered(meter: Meter, quarter: int, cars_kwh: float) -> tuple[float, float]:
    """The cost of a quarter hour, and the solar energy that is best curtailed in it."""
    net, solar = meter.load_kwh[quarter] + cars_kwh, meter.solar_kwh[quarter]
    net -= solar
    low = min(max(net, -meter.most_out_kwh), net + solar)
    high = max(min(net + solar, meter.most_in_kwh), low)
    least, curtailed = np.inf, 0.0
    for kwh in (low, min(max(0.0, low), high), high):
        price = meter.buy_eur_mwh[quarter] if kwh > 0 else meter.sell_eur_mwh[quarter]
        cost = kwh * price + (kwh - net) * CURTAILING_EUR_MWH
        if cost < least:
            least, curtailed = cost, kwh - net
    return least, curtailed


@compiled
def curtail(meter: Meter, cars_kwh: Floats) -> tuple[float, Floats]:
    """The same for every quarter hour, with the costs summed."""
    total, curtailed = 0.0, np.empty(len(cars_kwh))
    for quarter in range(len(cars_kwh)):
        cost, curtailed[quarter] = metered(meter, quarter, cars_kwh[quarter])
        total += cost
    return total, curtailed


@compiled
def traded(
    meter: Meter, quarter: int, grid_kwh: float, buy: float, sell: float
) -> tuple[float, float]:
    """The cost on a day of trading at these prices, and the energy that is best traded."""
    least, kwh = (
        metered(meter, quarter, 0.0)[0] + grid_kwh * (buy if grid_kwh > 0 else sell),
        grid_kwh,
    )
    if grid_kwh > 0:
        for own in (meter.solar_kwh[quarter] - meter.load_kwh[quarter], grid_kwh):
            if 0 < own <= grid_kwh:
                cost = metered(meter, quarter, own)[0] + (grid_kwh - own) * buy
                if cost < least:
                    least, kwh = cost, grid_kwh - own
    return least, kwh


@compiled
def cost_hull(
    car: Record,
    step: Record,
    meter: Meter,
    prices: Floats,
    register: tuple[float, float],
    changes: Floats,
    costs: Floats,
) -> int:
    """Fill in the lower convex hull of cost over the change of stock, and return its count.

    `prices` are those of a quarter hour with power, a kWh stored and a kWh drawn. `register` has
    the buying and selling price of a day of trading, or NaN. Resting costs 0.
    """
    quarter, count = step["first"], _break_points(car, step, meter, changes)
    resting = metered(meter, quarter, 0.0)[0]
    for at in range(count):
        grid = changes[at]
        change = changes[at] = quarter_change(car, grid)
        if np.isnan(register[0]):
            cost = metered(meter, quarter, grid)[0]
        else:
            cost = traded(meter, quarter, grid, register[0], register[1])[0]
        if grid > 0:
            cost += step["buy_eur_mwh"] * grid + prices[0] + prices[1] * change
        elif grid < 0:
            cost += step["sell_eur_mwh"] * grid + prices[0] - prices[2] * change
        costs[at] = cost - resting
    return lower_hull(changes, costs, count)


@compiled
def lower_hull(xs: Floats, ys: Floats, points: int) -> int:
    """Move the corners among the first points, whose `xs` rise, to the front. Count them."""
    count = 0
    for at in range(points):
        x, y = xs[at], ys[at]
        if count and x < xs[count - 1] + 1e-10:
            if y >= ys[count - 1]:
                continue
            count -= 1
        while count > 1:
            run, rise = xs[count - 1] - xs[count - 2], ys[count - 1] - ys[count - 2]
            if rise * (x - xs[count - 2]) < (y - ys[count - 2]) * run:
                break
            count -= 1
        xs[count], ys[count], count = x, y, count + 1
    return count


@compiled
def _break_points(car: Record, step: Record, meter: Meter, grids: Floats) -> int:
    """Put into `grids`, rising, the energies at which the cost bends or jumps."""
    load, solar = meter.load_kwh[step["first"]], meter.solar_kwh[step["first"]]
    most_in, most_out = step["charge_kwh"], min(step["discharge_kwh"], load + meter.most_out_kwh)
    least_in = quarter_grid(car, LEAST_KWH)
    bends = (
        solar - load,
        -load,
        solar - load - meter.most_out_kwh,
        meter.most_in_kwh - load,
    )
    count = 0
    for low, high in ((-most_out, -LEAST_KWH), (0.0, 0.0), (least_in, most_in)):
        if low > high:
            continue
        grids[count], first, count = low, count, count + 1
        for kwh in bends:
            if low < kwh < high:
                grids[count], count = kwh, count + 1
        if high > low:
            grids[count], count = high, count + 1
        for last in range(first + 1, count):
            while last > first and grids[last] < grids[last - 1]:
                grids[last], grids[last - 1], last = grids[last - 1], grids[last], last - 1
    return count
