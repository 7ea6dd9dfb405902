"""Evaluate a car's plan, given as grid energy by step: its stocks, cost and broken bounds."""

import numpy as np

from agents.planning.compiled import compiled
from agents.planning.problem import (
    Record,
    Window,
    added_end_value,
    at_power_of,
    banded_cost,
    most_stored,
    stock_change,
    wear_bands,
)
from price_data.arrays import Floats


@compiled
def stocks(window: Window, grid_kwh: Floats) -> Floats:
    """Return the stock in kWh after each step of a plan."""
    after, stock = np.empty(len(window.steps)), window.start_kwh
    for index in range(len(after)):
        stock -= window.steps[index]["drain_kwh"]
        stock += stock_change(
            grid_kwh[index], window.charge_efficiency, window.discharge_efficiency
        )
        after[index] = stock
    return after


@compiled
def objective_eur(window: Window, grid_kwh: Floats) -> float:
    """Return a plan's value of the objective in docs/method/model.md."""
    after, bands, cost = stocks(window, grid_kwh), wear_bands(window.cars[0]), 0.0
    for index in range(len(after)):
        cost += step_cost(window, window.steps[index], bands, grid_kwh[index], after[index])
    last = after[-1] if len(after) else window.start_kwh
    cost -= added_end_value(window.cars[0], last)
    eur: float = (cost - window.end_value_eur_mwh * last) / 1000
    return eur


@compiled
def step_cost(
    window: Window, step: Record, bands: tuple[Floats, Floats], grid: float, after: float
) -> float:
    """Return the cost in 0.001 € of a step with this grid energy and the stock `after` it."""
    cost = grid * (step["buy_eur_mwh"] if grid >= 0 else step["sell_eur_mwh"])
    cost += step["trading_eur_mwh"] * abs(grid - step["position_kwh"])
    if grid < 0 < window.cars[0]["wear_eur"]:
        before = after - grid / window.discharge_efficiency
        cost += banded_cost(bands, after) - banded_cost(bands, before)
    return float(cost)


@compiled
def violation_kwh(window: Window, grid_kwh: Floats) -> float:
    """Return the most by which a plan breaks any bound on power or stock."""
    after, before, worst = stocks(window, grid_kwh), window.start_kwh, 0.0
    cars = window.cars.copy()
    for index in range(len(after)):
        step, stock = window.steps[index], after[index]
        before -= step["drain_kwh"]
        worst = max(
            worst,
            grid_kwh[index] - step["charge_kwh"],
            -grid_kwh[index] - step["discharge_kwh"],
            stock - before - most_stored(at_power_of(step, cars), before, step["quarters"]),
            step["floor_kwh"] - stock,
            stock - step["ceiling_kwh"],
        )
        before = stock
    return worst
