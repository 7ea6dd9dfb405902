"""What the change of stored energy over a run is worth.

Cars seldom end a run with the charge that they began with. The accounts value the difference at
the mean cost of storing energy. When a short run stands for a year, that is not enough: filling up
happens once, and its cost must not be multiplied. So the yearly figures value the change at the
first purchases of the run, which the car would have spared, had it begun with its last stock.
"""

from typing import NamedTuple

import numpy as np

from agents.aggregator import Aggregator, Prosumer
from agents.planning.problem import DUST_KWH
from agents.portfolio.pool import Pool
from marketsim.scenario.scenario import Scenario
from price_data.arrays import Bools, Floats, Ints
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY

_EARLY_STEPS = 7 * STEPS_PER_DAY
_FULL_KWH = 1e-6
"""A battery that lacks no more than this is full."""


def stock_price_eur_mwh(
    scenario: Scenario, pool: Pool, mean_price_eur_mwh: float, charge_efficiency: Floats
) -> Floats:
    """Return what a stored MWh is worth in the accounts. One rate serves all strategies.

    It is the mean cost of storing a MWh, with fees and losses, unless the scenario states an end
    value. The result has an entry for each charge efficiency.
    """
    if pool.has_visitors:
        return np.zeros(len(charge_efficiency))  # They drive off with what they hold.
    if scenario.trading.end_value_eur_mwh is not None:
        return np.full(len(charge_efficiency), float(scenario.trading.end_value_eur_mwh))
    buy_eur_mwh = pool.premises.contract.buy_eur_mwh if pool.premises else None
    if buy_eur_mwh is None:
        buy_eur_mwh = pool.tariff.mean_buy_eur_mwh(mean_price_eur_mwh, scenario.grid().steps)
    return buy_eur_mwh / charge_efficiency


class Purchases(NamedTuple):
    """Energy that cars have charged, with an entry for each car and step, in order of time."""

    car: Ints
    stored_kwh: Floats
    eur: Floats
    is_early: Bools
    """Whether the step lies in the run's first week, and the car had not been full before."""


def cost_of_first_eur(purchases: Purchases, wanted_kwh: Floats, rest_eur_kwh: Floats) -> Floats:
    """Return what each car paid for `wanted_kwh` of its first purchases.

    The early purchases count first, the dearest ahead, since a fuller car would have spared just
    those. Later ones follow in order of time. What is then still lacking costs `rest_eur_kwh`.
    """
    rank = np.where(purchases.is_early, -purchases.eur / purchases.stored_kwh, np.inf)
    order, cars = np.lexsort((rank, purchases.car)), len(wanted_kwh)
    car, kwh, eur = purchases.car[order], purchases.stored_kwh[order], purchases.eur[order]
    total_kwh = np.bincount(car, kwh, cars)
    before_kwh = kwh.cumsum() - kwh - (total_kwh.cumsum() - total_kwh)[car]
    share = ((wanted_kwh[car] - before_kwh) / kwh).clip(0, 1)
    rest_eur = (wanted_kwh - total_kwh).clip(0) * rest_eur_kwh
    return np.asarray(np.bincount(car, share * eur, cars) + rest_eur)


class StockValue:
    """Follows the cars of one aggregator through a run, and then values their change of stock."""

    def __init__(self, aggregator: Aggregator, price_eur_mwh: Floats) -> None:
        """`price_eur_mwh` has the price of each step in the first market that trades it."""
        self._aggregator, self._price_eur_mwh = aggregator, price_eur_mwh
        self._purchases: list[Purchases] = []
        self._stored_kwh, self._drawn_kwh, self._sold_eur = np.zeros(
            (3, len(aggregator.fleet.cars))
        )
        self._was_full = self._is_full(aggregator.fleet.initial_kwh[:, np.newaxis])[:, 0]

    def add_day(self) -> None:
        """Take in the day that has just been delivered."""
        fleet, tariff = self._aggregator.fleet, self._aggregator.fleet.pool.tariff
        cars, today = fleet.pool.cars, slice(fleet.origin, fleet.now)
        grid_kwh = fleet.tables.plan_kwh[:, : fleet.now - fleet.origin]
        rates = tariff.rates(fleet.origin, self._price_eur_mwh[today])
        buy = rates.buy_eur_mwh + rates.traded_eur_mwh
        sell = rates.sell_eur_mwh - rates.traded_eur_mwh
        lost_kwh = np.zeros(grid_kwh.shape)
        if fleet.pool.premises or fleet.pool.battery.standby_sleeps:
            lost_kwh = fleet.tables.standby_kwh[:, : grid_kwh.shape[1]]
        if isinstance(self._aggregator, Prosumer):
            price, share = _at_the_meter(self._aggregator, today, buy[0], sell[0])
            buy = sell = price[np.newaxis]
            grid_kwh, lost_kwh = grid_kwh * share, lost_kwh * share

        def entries(chosen: Bools, eur_mwh: Floats) -> tuple[Ints, Floats, Floats, Floats]:
            car, step = np.nonzero(chosen)
            place = fleet.tables.charger[car, step].clip(1, len(eur_mwh)) - 1
            kwh = np.abs(grid_kwh[car, step])
            return car, kwh, lost_kwh[car, step], kwh * eur_mwh[place, step] / 1000

        is_full = self._is_full(fleet.tables.stored_kwh[:, : grid_kwh.shape[1]])
        was_full = np.logical_or.accumulate(np.column_stack([self._was_full, is_full]), axis=1)
        self._was_full = was_full[:, -1]
        is_early = ~was_full[:, :-1] & (np.arange(today.start, today.stop) < _EARLY_STEPS)
        # No change of stock is larger than the battery, so later purchases are not needed.
        is_needed = is_early | (self._stored_kwh < fleet.cars["max_kwh"])[:, np.newaxis]
        car, kwh, lost, eur = entries(charges := (grid_kwh > DUST_KWH) & is_needed, buy)
        stored_kwh = np.maximum(kwh * cars.charge_efficiency[car] - lost, DUST_KWH)
        self._purchases.append(Purchases(car, stored_kwh, eur, is_early[charges]))
        self._stored_kwh += np.bincount(car, stored_kwh, len(grid_kwh))

        car, kwh, lost, eur = entries(grid_kwh < -DUST_KWH, sell)
        efficiency = cars.discharge_efficiency[car]
        refund = tariff.loss_refund_eur_mwh / (cars.charge_efficiency[car] * efficiency)
        eur += kwh * (refund - tariff.wear_eur_mwh) / 1000
        self._sold_eur += np.bincount(car, eur, len(grid_kwh))
        self._drawn_kwh += np.bincount(car, kwh / efficiency + lost, len(grid_kwh))

    def eur(self, mean_eur_kwh: Floats) -> Floats:
        """Return the value of each car's last stock less its first, in €.

        `mean_eur_kwh` is the price of stored energy for a car that bought too little to tell.
        """
        fleet = self._aggregator.fleet
        change_kwh = fleet.stock_kwh - fleet.initial_kwh
        purchases = Purchases(*map(np.concatenate, zip(*self._purchases, strict=True)))
        cost_eur = cost_of_first_eur(purchases, np.abs(change_kwh), mean_eur_kwh)
        if fleet.pool.premises and fleet.pool.premises.solar_kwh.any():
            # The cars have taken what solar power they could, so more would come from the grid.
            cost_eur = np.where(change_kwh < 0, -change_kwh * mean_eur_kwh, cost_eur)
        # Selling the first stock at a loss, as `final_soc` can force a car to, also happens once.
        sold_kwh = np.minimum((-change_kwh).clip(0), self._drawn_kwh)
        paid_eur_kwh = cost_eur / np.maximum(np.abs(change_kwh), DUST_KWH)
        got_eur_kwh = self._sold_eur / np.maximum(self._drawn_kwh, DUST_KWH)
        loss_eur = sold_kwh * (paid_eur_kwh - got_eur_kwh).clip(0)
        return np.asarray(np.sign(change_kwh) * cost_eur + loss_eur)

    def _is_full(self, stock_kwh: Floats) -> Bools:
        """Return where the batteries are full, for stocks with a row for each car."""
        most_kwh = self._aggregator.fleet.cars["max_kwh"][:, np.newaxis]
        return np.asarray(stock_kwh >= most_kwh - _FULL_KWH)


def _at_the_meter(
    agent: Prosumer, steps: slice, buy_eur_mwh: Floats, sell_eur_mwh: Floats
) -> tuple[Floats, Floats]:
    """Return the price of the cars' energy by step, and its share on the main register.

    The price is what the cars add to the meter's bill, so solar power costs the feed-in that it
    forgoes. Traded energy is fed back on the same day, and so never stays in a battery.
    """
    contract, limit_kwh = agent.premises.contract, agent.premises.export_limit_kw * STEP_HOURS
    buy = buy_eur_mwh if contract.buy_eur_mwh is None else contract.buy_eur_mwh
    sell = sell_eur_mwh if contract.feed_in_eur_mwh is None else contract.feed_in_eur_mwh
    imported, exported, traded = agent.schedule.registers(steps)
    all_kwh = agent.schedule.cars_kwh[:, steps].sum(axis=0)
    main_kwh = all_kwh - traded
    without_cars = imported - exported - main_kwh
    more_exported = np.minimum((-without_cars).clip(0), limit_kwh) - exported
    # At a negative price, solar power that no car took would be curtailed.
    forgone = more_exported * np.where(more_exported > 0, np.maximum(sell, 0), sell)
    added = (imported - without_cars.clip(0)) * buy + forgone
    has_power = np.abs(main_kwh) > DUST_KWH
    price = np.where(has_power, added / np.where(has_power, main_kwh, 1), buy)
    is_traded = np.abs(traded) > DUST_KWH
    share = np.where(is_traded, main_kwh / np.where(np.abs(all_kwh) > DUST_KWH, all_kwh, np.inf), 1)
    return price, share.clip(0, 1)
