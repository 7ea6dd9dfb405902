"""Turn what an aggregator knows at a gate into a planning problem."""

from dataclasses import dataclass

import numpy as np

from agents.caps import Caps
from agents.final_stock import stocks_that_reach
from agents.fleet import Fleet
from agents.orders import Outlook
from agents.planning.coupling import Budgets, Coupling
from agents.planning.engines import Engine, Wait
from agents.planning.problem import PoolProblem
from price_data.arrays import Floats, Ints
from price_data.tariffs import Rates
from price_data.timegrid import STEP_HOURS, TimeGrid

_MW_PER_KWH = 1 / STEP_HOURS / 1000


@dataclass(frozen=True)
class Rules:
    """What all aggregators of a run plan by."""

    grid: TimeGrid
    min_spread_eur_mwh: float
    end_value_eur_mwh: float | None
    lot_mw: float

    @property
    def lot_kwh(self) -> float:
        """In one step."""
        return self.lot_mw / _MW_PER_KWH


class Planner:
    """Finds the cheapest plan for a fleet.

    `impact_share` is how many times its own price impact it allows for.
    """

    def __init__(self, fleet: Fleet, rules: Rules, engine: Engine, impact_share: float) -> None:
        self._fleet, self._rules, self._engine = fleet, rules, engine
        self._impact_share = impact_share
        pool, cars = fleet.pool, fleet.cars
        self._caps = Caps(fleet, rules.grid) if pool.battery.has_caps else None
        self._is_coupled = bool(
            self._caps
            or pool.limit_kwh < np.inf
            or pool.battery.min_power_kw
            or rules.lot_mw
            or impact_share
        )
        # A refund that covers losses makes a stored MWh worth more than the fee on one imported.
        # It is added under every strategy, so that only discharging sets their plans apart.
        charging_loss = 1 / cars["charge_efficiency"] - 1
        self._end_margin_eur_mwh = pool.tariff.loss_refund_eur_mwh * charging_loss
        self._any_stock_kwh = np.tile([0.0, np.inf], (len(cars), 1))

    def start(self, outlook: Outlook, start_kwh: Floats, plan_kwh: Floats) -> Wait:
        """Begin to write the plan, in a table like the fleet's."""
        fleet, end, last_stock_kwh = self._fleet, self._rules.grid.steps, self._any_stock_kwh
        pool, final_soc = fleet.pool, fleet.pool.wishes.final_soc
        outlook = outlook.until(pool.itineraries.stop)
        if final_soc is not None:
            outlook, final_kwh = outlook.until(end), final_soc * pool.cars.capacity_kwh
            last_stock_kwh = stocks_that_reach(
                fleet.cars, pool.itineraries, final_kwh, outlook.stop, end
            )
        problem = self._problem(outlook, start_kwh, last_stock_kwh)
        if self._is_coupled:
            return self._engine.start_coupled(problem, self._coupling(outlook, start_kwh), plan_kwh)
        return self._engine.start(problem, plan_kwh)

    def _problem(self, outlook: Outlook, start_kwh: Floats, last_stock_kwh: Floats) -> PoolProblem:
        fleet, tariff = self._fleet, self._fleet.pool.tariff
        rates = tariff.rates(outlook.first, outlook.price_eur_mwh)
        if self._rules.end_value_eur_mwh is None:
            mean_eur_mwh = outlook.mean_eur_mwh + rates.mean_import_fee_eur_mwh
            end_value_eur_mwh = mean_eur_mwh + self._end_margin_eur_mwh
        else:
            end_value_eur_mwh = np.full(len(fleet.cars), self._rules.end_value_eur_mwh)
        trading_eur_mwh = rates.traded_eur_mwh
        if outlook.half_spread_eur_mwh is not None:
            trading_eur_mwh = trading_eur_mwh + outlook.half_spread_eur_mwh[: len(trading_eur_mwh)]
        return PoolProblem(
            cars=fleet.cars,
            start_kwh=start_kwh,
            end_value_eur_mwh=end_value_eur_mwh,
            charger=fleet.diary.expected,
            driving_kwh=fleet.tables.driving_kwh,
            position_kwh=fleet.tables.position_kwh,
            beyond_kwh=fleet.diary.beyond_kwh,
            returns=fleet.diary.returns,
            first=outlook.first - fleet.origin,
            buy_eur_mwh=rates.buy_eur_mwh,
            sell_eur_mwh=rates.sell_eur_mwh,
            product=_split_by_fees(outlook.product, rates) if tariff.metered else outlook.product,
            trading_eur_mwh=trading_eur_mwh,
            last_stock_kwh=last_stock_kwh,
        )

    def _coupling(self, outlook: Outlook, start_kwh: Floats) -> Coupling:
        pool, length = self._fleet.pool, len(outlook.product)
        lot_kwh, impact = np.zeros((2, length))
        for span in outlook.firm:
            lot_kwh[span.first - outlook.first : span.stop - outlook.first] = self._rules.lot_kwh
        if outlook.slope_eur_mwh_per_mw is not None:
            impact = outlook.slope_eur_mwh_per_mw[:length] * (self._impact_share * _MW_PER_KWH)
        endless = np.full(len(start_kwh), np.inf)
        budgets = Budgets(endless, endless, endless, length)
        if self._caps:
            budgets = self._caps.budgets(start_kwh, outlook.first, outlook.stop)
        return Coupling(
            weights=pool.weights,
            block=outlook.blocks(),
            firm=outlook.firm[-1].stop - outlook.first,
            limit_kwh=pool.limit_kwh,
            lot_kwh=lot_kwh,
            impact_eur_mwh_per_kwh=impact,
            budgets=budgets,
        )


def _split_by_fees(product: Ints, rates: Rates) -> Ints:
    """A fee may change within a product."""
    series = np.vstack([product, rates.buy_eur_mwh, rates.sell_eur_mwh])
    begins = np.zeros(len(product), np.int64)
    begins[1:] = (series[:, 1:] != series[:, :-1]).any(axis=0)
    return begins.cumsum()
