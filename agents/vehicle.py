"""The vehicle agent."""

import mesa

from agents.battery import READINGS
from agents.fleet import Fleet
from price_data.timegrid import STEP_HOURS


class Vehicle(mesa.Agent):
    """One car under one strategy.

    Its battery, trips, plan and position are a row of its fleet's arrays, so that a gate costs a
    few calls for the whole pool.
    """

    def __init__(self, model: mesa.Model, fleet: Fleet, row: int) -> None:
        super().__init__(model)
        self.fleet, self.row = fleet, row

    @property
    def name(self) -> str:
        return self.fleet.pool.vehicle_names[self.row]

    @property
    def stored_kwh(self) -> float:
        return float(self.fleet.stock_kwh[self.row])

    def logbook(self) -> dict[str, str | float]:
        """What the car has done in the days metered so far."""
        pool = self.fleet.pool
        readings = dict(zip(READINGS, self.fleet.totals[:, self.row].tolist(), strict=True))
        car = {name: float(column[self.row]) for name, column in pool.cars._asdict().items()}
        charged_kwh = readings["import_kwh"] * car["charge_efficiency"] + readings["public_kwh"]
        charged_kwh -= float(self.fleet.charging_loss_kwh[self.row])
        return {
            "vehicle": self.name,
            "weight": float(pool.weights[self.row]),
            **car,
            **readings,
            "initial_kwh": float(self.fleet.initial_kwh[self.row]),
            "final_kwh": self.stored_kwh,
            "full_cycles": charged_kwh / car["capacity_kwh"],
            "operating_hours": float(self.fleet.steps_with_power[self.row]) * STEP_HOURS,
        }
