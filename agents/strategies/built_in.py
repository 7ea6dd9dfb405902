"""The ways in which an aggregator comes to a plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from agents.markets.orders import Outlook
from agents.planning.engines import Wait
from agents.portfolio.fleet import Fleet
from agents.strategies.pool_planner import Planner
from price_data.arrays import Floats


@dataclass(frozen=True)
class Task:
    """Fill the fleet's plan from the outlook's first step, at least to the last that is firm."""

    gate_step: int
    outlook: Outlook
    fleet: Fleet
    start_kwh: Floats
    planner: Planner

    @property
    def columns(self) -> slice:
        """Those of the fleet's tables that the outlook spans."""
        return slice(self.outlook.first - self.fleet.origin, self.outlook.stop - self.fleet.origin)

    def optimum_kwh(self, price_eur_mwh: Floats) -> Floats:
        """The cheapest plan for `columns`, were these the prices."""
        mean = float(price_eur_mwh.mean())
        outlook = replace(self.outlook, price_eur_mwh=price_eur_mwh, mean_eur_mwh=mean)
        plan_kwh = self.fleet.tables.plan_kwh.copy()
        self.planner.start(outlook, self.start_kwh, plan_kwh)()
        return plan_kwh[:, self.columns]

    def mend(self) -> None:
        """Only up to the last firm step: what follows cannot change that."""
        self.fleet.mend_plan(self.start_kwh, self.outlook.first, self.outlook.firm[-1].stop)


@dataclass(frozen=True)
class Method:
    name: str
    plan: Callable[[Task], Wait | None]
    """What it returns waits for the plan, if that is not yet written."""
    discharges: bool
    is_managed: bool = True


def _optimise(task: Task) -> Wait:
    return task.planner.start(task.outlook, task.start_kwh, task.fleet.tables.plan_kwh)


BUILT_IN = (
    Method("unmanaged", Task.mend, discharges=False, is_managed=False),
    Method("smart", _optimise, discharges=False),
    Method("bidirectional", _optimise, discharges=True),
)
