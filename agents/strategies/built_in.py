"""What a strategy is and what it is given, and the three built-in strategies."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from agents.markets.orders import Outlook
from agents.planning.engines import Wait
from agents.portfolio.fleet import Fleet
from agents.strategies.pool_planner import PoolPlanner
from price_data.arrays import Floats


@dataclass(frozen=True)
class PlanRequest:
    """Asks a strategy to write the fleet's plan, at least up to the outlook's last firm step."""

    gate_step: int
    outlook: Outlook
    fleet: Fleet
    start_kwh: Floats  # Each car's expected stock as the outlook begins.
    planner: PoolPlanner

    @property
    def columns(self) -> slice:
        """The columns of the fleet's tables that the outlook spans."""
        return slice(self.outlook.first - self.fleet.origin, self.outlook.stop - self.fleet.origin)

    def optimum_kwh(self, price_eur_mwh: Floats) -> Floats:
        """Return the cheapest plan for `columns` at these prices. The fleet's plan stays as is."""
        outlook = replace(self.outlook, price_eur_mwh=price_eur_mwh)
        plan_kwh = self.fleet.tables.plan_kwh.copy()
        self.planner.start(outlook, self.start_kwh, plan_kwh)()
        return plan_kwh[:, self.columns]

    def repair(self) -> None:
        """Fit the plan to the cars' limits up to the last firm step. Later steps are not traded."""
        self.fleet.repair_plan(self.start_kwh, self.outlook.first, self.outlook.firm[-1].stop)


@dataclass(frozen=True)
class ChargingStrategy:
    """A named way to plan. `plan` writes the plan at once, or returns a `Wait` for it."""

    name: str
    plan: Callable[[PlanRequest], Wait | None]
    discharges: bool
    is_managed: bool = True


def _optimise(request: PlanRequest) -> Wait:
    return request.planner.start(request.outlook, request.start_kwh, request.fleet.tables.plan_kwh)


BUILT_IN = (
    ChargingStrategy("unmanaged", PlanRequest.repair, discharges=False, is_managed=False),
    ChargingStrategy("smart", _optimise, discharges=False),
    ChargingStrategy("bidirectional", _optimise, discharges=True),
)
