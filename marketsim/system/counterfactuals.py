"""The system under each strategy, and what its pools did there.

Strategies are alternatives, so each has a market of its own: its counterfactual.
"""

from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from threading import Event

import numpy as np

from agents.portfolio.ledger import Ledger
from agents.portfolio.pool import Pool, Strategy
from marketsim.scenario.pools import REFERENCES, PoolKeys
from marketsim.scenario.system import NO_CARS, OPTIMAL
from marketsim.system.dispatch import SLICE_DAYS, clear, is_large, is_one_piece
from marketsim.system.fleets import MANAGED, SystemFleet, fleet_of
from marketsim.system.inputs import SystemInputs
from marketsim.system.parts import Battery, Cleared, Growth, Load, Periods, System
from marketsim.system.threads import side_by_side
from price_data.arrays import Floats


@dataclass(frozen=True)
class PoolUse:
    """One pool under one strategy, over the run and all its real cars."""

    cars_by_strategy: dict[str, float]
    import_kwh: float
    export_kwh: float
    driving_kwh: float
    public_kwh: float
    shortfall_kwh: float
    charged_kwh: float
    """Into the batteries, from the grid and in public."""
    stock_change_kwh: float
    ledger: Ledger

    @property
    def cost_eur(self) -> float:
        return self._eur(*self.ledger.eur)

    @property
    def energy_eur(self) -> float:
        """Bought less sold."""
        return self._eur("trades")

    @property
    def upkeep_eur(self) -> float:
        """Unlike fees, these are real costs, which count for the system."""
        return self._eur("public_charging", "wear")

    def _eur(self, *components: str) -> float:
        return sum(float(self.ledger.eur[name].sum()) for name in components)


@dataclass(frozen=True)
class Counterfactual:
    cleared: Cleared
    uses: dict[str, PoolUse] = field(default_factory=dict)
    """By pool."""


def with_cars(inputs: SystemInputs, fleets: dict[str, SystemFleet], counterfactual: str) -> System:
    system, batteries, loads, connections_mw = inputs.system, [], [], {}
    for keys, pool in zip(inputs.scenario.pools, inputs.pools, strict=True):
        fleet, shares = fleets[keys.name], inputs.zone_shares[keys.name]
        strategy = (
            Strategy.UNMANAGED
            if counterfactual == OPTIMAL
            else keys.strategy_beside(counterfactual)
        )
        for zone in np.flatnonzero(shares).tolist():
            if strategy == Strategy.UNMANAGED:
                mw = fleet.unmanaged_mw * shares[zone]
                loads.append(Load(keys.name, zone, mw, np.zeros(len(mw))))
            elif fleet.connection_mw:
                connections_mw[keys.name, zone] = fleet.connection_mw * shares[zone]
            its = fleet.batteries.get(strategy, [])
            if counterfactual == OPTIMAL:
                its = _on_offer(inputs, keys, fleet, float(pool.weights.sum() * shares[zone]))
            batteries += [replace(it.times(shares[zone]), zone=zone, size=1.0) for it in its]
    return replace(
        system,
        batteries=(*system.batteries, *batteries),
        loads=tuple(loads),
        connections_mw=connections_mw,
    )


def _on_offer(
    inputs: SystemInputs, keys: PoolKeys, fleet: SystemFleet, cars: float
) -> list[Battery]:
    """Each managed strategy that the pool lists, for any share of its cars."""
    assert inputs.keys.adoption
    return [
        replace(battery, name=name, growth=Growth(0, 1, cars * inputs.keys.adoption.eur_year(name)))
        for name in MANAGED
        if name in keys.strategies
        for battery in fleet.batteries[name]
    ]


def pool_mw(cleared: Cleared, pool: str) -> tuple[Floats, Floats]:
    """What a pool takes and gives, with a row for each zone."""
    taken, given = np.zeros((2, *cleared.price_eur_mwh.shape))
    for load in cleared.system.loads:
        if load.pool == pool:
            taken[load.zone] += load.import_mw
            given[load.zone] += load.export_mw
    for row, battery in enumerate(cleared.system.batteries):
        if battery.pool == pool:
            taken[battery.zone] += cleared.charge_mw[row]
            given[battery.zone] += cleared.discharge_mw[row]
    return taken, given


def use_of(
    cleared: Cleared, pool: Pool, fleet: SystemFleet, strategy: str, shares: Floats
) -> PoolUse:
    system, cars = cleared.system, float(pool.weights.sum())
    kwh_per_mw, (taken, given) = 1000 * system.periods.hours, pool_mw(cleared, pool.name)
    counts, stored_kwh, drawn_kwh = {strategy: cars} if strategy in MANAGED else {}, 0.0, 0.0
    for row, battery in enumerate(system.batteries):
        if battery.pool == pool.name:
            stored_kwh += cleared.charge_mw[row].sum() * kwh_per_mw * battery.charge_efficiency
            drawn_kwh += cleared.discharge_mw[row].sum() * kwh_per_mw / battery.discharge_efficiency
            if battery.growth:
                more = cars * battery.size * float(shares[battery.zone])
                counts[battery.name] = counts.get(battery.name, 0.0) + more
    stored_kwh += fleet.kwh["stored"] * (1 - sum(counts.values()) / cars)
    public_kwh, export_kwh = float(fleet.public_kwh.sum()), float(given.sum()) * kwh_per_mw
    hours = system.periods.hours
    ledger = _ledger(
        system.periods,
        trades=((taken - given) * cleared.price_eur_mwh).sum(axis=0) * hours,
        public_charging=fleet.public_kwh / 1000 * pool.tariff.public_eur_mwh,
        wear=given.sum(axis=0) * hours * pool.tariff.wear_eur_mwh,
    )
    return PoolUse(
        cars_by_strategy=counts,
        import_kwh=float(taken.sum()) * kwh_per_mw,
        export_kwh=export_kwh,
        driving_kwh=fleet.kwh["driving"],
        public_kwh=public_kwh,
        shortfall_kwh=fleet.kwh["shortfall"],
        charged_kwh=stored_kwh + public_kwh,
        stock_change_kwh=stored_kwh + public_kwh - drawn_kwh - fleet.kwh["driving"],
        ledger=ledger,
    )


def _ledger(periods: Periods, **eur_by_period: Floats) -> Ledger:
    """Return a ledger in which the whole pool counts as one vehicle."""
    grid, steps = periods.grid, periods.steps
    days = grid.day_of(np.arange(steps.start, steps.stop, periods.quarters))
    ledger = Ledger(grid.days, np.ones(1))
    for component, eur in eur_by_period.items():
        for day, day_eur in enumerate(np.bincount(days, eur)):
            ledger.post(day, component, day_eur)
    return ledger


def dispatch_strategies(
    inputs: SystemInputs, workers: int, tell: Callable[[float], None]
) -> dict[str, Counterfactual]:
    """Dispatch the system at least cost under each strategy. `tell` gets the share that is done."""
    if not inputs.pools:
        return {NO_CARS: Counterfactual(dispatch(inputs, {}, NO_CARS, tell))}
    periods, seed = inputs.system.periods, inputs.scenario.seed
    fleets = {pool.name: fleet_of(pool, periods, inputs.keys, seed) for pool in inputs.pools}
    done, is_over = dict.fromkeys([*REFERENCES, *inputs.reported], 0.0), Event()

    def under(strategy: str) -> Counterfactual:
        def tell_share(share: float) -> None:
            if is_over.is_set():
                raise CancelledError
            done[strategy] = share
            tell(sum(done.values()) / len(done))

        cleared, uses = dispatch(inputs, fleets, strategy, tell_share), {}
        for keys, pool in zip(inputs.scenario.pools, inputs.pools, strict=True):
            own = strategy if strategy == OPTIMAL else keys.strategy_beside(strategy)
            shares = inputs.zone_shares[pool.name]
            uses[pool.name] = use_of(cleared, pool, fleets[pool.name], own, shares)
        return Counterfactual(cleared, uses)

    names = list(reversed(done))  # The hardest come first.
    try:
        return dict(zip(names, side_by_side(under, names, workers), strict=True))
    finally:
        is_over.set()  # After an interrupt, each thread then ends with its slice.


def dispatch(
    inputs: SystemInputs,
    fleets: dict[str, SystemFleet],
    strategy: str,
    tell: Callable[[float], None],
) -> Cleared:
    """Clear the system with its cars under one strategy, in slices where it is large."""
    system = with_cars(inputs, fleets, strategy)
    if is_one_piece(system):
        return clear(system, None, tell)
    return clear(system, inputs.keys.slice_days or (SLICE_DAYS if is_large(system) else None), tell)
