"""The plan of a car that nobody manages: full power on arrival (Kern et al. 2020, eq. 15)."""

from agents.compiled import compiled, indices
from agents.planning.problem import DUST_KWH, PoolProblem
from price_data.arrays import Floats


@compiled
def charge_on_arrival(problem: PoolProblem, quarters: int, plan: Floats) -> None:
    """Plan the window's first quarter hours. What follows cannot change them."""
    plugged, driving = problem.charger, problem.driving_kwh
    for row in range(len(problem.cars)):
        car, stock = problem.cars[row], problem.start_kwh[row]
        for column in indices(problem.first, problem.first + quarters):
            grid = 0.0
            if not plugged[row, column]:
                stock = max(stock - driving[row, column], 0.0)
            elif car["max_kwh"] - stock > DUST_KWH:
                grid = min(car["charge_kwh"], (car["max_kwh"] - stock) / car["charge_efficiency"])
                stock += grid * car["charge_efficiency"]
            plan[row, column] = grid
