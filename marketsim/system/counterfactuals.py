"""Dispatch the system under each strategy, and account for what its pools did there.

Strategies are alternatives, so each has a market of its own: its counterfactual.
"""

from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from threading import Event

import numpy as np
from threadpoolctl import threadpool_limits

from agents.portfolio.ledger import Ledger
from agents.portfolio.pool import Pool, Strategy
from marketsim.scenario.pools import REFERENCE_STRATEGIES, PoolKeys
from marketsim.scenario.system import NO_CARS, OPTIMAL
from marketsim.system.dispatch import clear, ties_all_periods, usual_slice_days
from marketsim.system.fleets import MANAGED, SystemFleet, fleet_of
from marketsim.system.inputs import SystemInputs
from marketsim.system.parts import POWER, Battery, Cleared, Expansion, Load, Periods, System
from marketsim.system.threads import map_in_threads
from price_data.arrays import Floats


@dataclass(frozen=True)
class PoolUse:
    """The energy and money of one pool under one strategy, over the run and all its real cars."""

    cars_by_strategy: dict[str, Floats]  # by zone
    import_kwh: float
    export_kwh: float
    driving_kwh: float
    public_kwh: float
    shortfall_kwh: float
    charged_kwh: float  # into the batteries, from the grid and in public
    stock_change_kwh: float
    ledger: Ledger
    repaired_kwh: float = 0.0
    imbalance_kwh: float = 0.0  # in both directions
    decisions: int = 0  # how often drivers changed a decision

    @property
    def cost_eur(self) -> float:
        return self._eur(*self.ledger.eur)

    @property
    def energy_eur(self) -> float:
        """The cost of the energy bought, less the income from the energy sold."""
        return self._eur("trades")

    @property
    def upkeep_eur(self) -> float:
        """Public charging and wear. Unlike fees, they count as costs of the system."""
        return self._eur("public_charging", "wear")

    def _eur(self, *components: str) -> float:
        return sum(float(self.ledger.eur[name].sum()) for name in components)


@dataclass(frozen=True)
class Counterfactual:
    """The market under one strategy: its dispatch, and what each pool used, by the pool's name."""

    cleared: Cleared
    uses: dict[str, PoolUse] = field(default_factory=dict)


def dispatch_strategies(
    inputs: SystemInputs, workers: int, progress: Callable[[float], None]
) -> dict[str, Counterfactual]:
    """Return each strategy's least-cost market. `progress` is given the share that is done."""
    if not inputs.pools:
        return {NO_CARS: Counterfactual(dispatch(inputs, {}, NO_CARS, progress))}
    periods, seed = inputs.system.periods, inputs.scenario.seed
    fleets = {pool.name: fleet_of(pool, periods, inputs.keys, seed) for pool in inputs.pools}
    done, is_over = dict.fromkeys([*REFERENCE_STRATEGIES, *inputs.reported], 0.0), Event()

    def market_under(strategy: str) -> Counterfactual:
        def report(share: float) -> None:
            if is_over.is_set():
                raise CancelledError
            done[strategy] = share
            progress(sum(done.values()) / len(done))

        cleared, uses = dispatch(inputs, fleets, strategy, report), {}
        report(1.0)
        for keys, pool in zip(inputs.scenario.pools, inputs.pools, strict=True):
            charging = strategy if strategy == OPTIMAL else keys.strategy_under(strategy)
            shares = inputs.zone_shares[pool.name]
            uses[pool.name] = _use_of(cleared, pool, fleets[pool.name], charging, shares)
        return Counterfactual(cleared, uses)

    names = list(reversed(done))  # The slowest dispatches start first.
    try:
        with threadpool_limits(1, "blas"):  # Each strategy has a core of its own.
            return dict(zip(names, map_in_threads(market_under, names, workers), strict=True))
    finally:
        is_over.set()  # After an interrupt, each thread then ends with its slice.


def dispatch(
    inputs: SystemInputs,
    fleets: dict[str, SystemFleet],
    strategy: str,
    progress: Callable[[float], None],
) -> Cleared:
    """Clear the system with its cars under one strategy, in slices where it is large."""
    system = _with_cars(inputs, fleets, strategy)
    slice_days = inputs.keys.slice_days or usual_slice_days(system)
    return clear(system, None if ties_all_periods(system) else slice_days, progress)


def pool_mw(cleared: Cleared, pool: str) -> tuple[Floats, Floats]:
    """Return a pool's import and export in MW, each by zone and period."""
    import_mw, export_mw = np.zeros((2, *cleared.price_eur_mwh.shape))
    for load in cleared.system.loads:
        if load.pool == pool:
            import_mw[load.zone] += load.import_mw
            export_mw[load.zone] += load.export_mw
    for row, battery in enumerate(cleared.system.batteries):
        if battery.pool == pool:
            import_mw[battery.zone] += cleared.charge_mw[row]
            export_mw[battery.zone] += cleared.discharge_mw[row]
    return import_mw, export_mw


def _with_cars(inputs: SystemInputs, fleets: dict[str, SystemFleet], strategy: str) -> System:
    """Return the system with each pool spread over its zones, as a load or as batteries."""
    batteries, loads, connections_mw = list(inputs.system.batteries), [], {}
    for keys, pool in zip(inputs.scenario.pools, inputs.pools, strict=True):
        fleet, shares = fleets[keys.name], inputs.zone_shares[keys.name]
        charging = Strategy.UNMANAGED if strategy == OPTIMAL else keys.strategy_under(strategy)
        for zone in np.flatnonzero(shares).tolist():
            if charging == Strategy.UNMANAGED:
                mw = fleet.unmanaged_mw * shares[zone]
                loads.append(Load(keys.name, zone, mw, np.zeros(len(mw))))
            elif fleet.connection_mw:
                connections_mw[keys.name, zone] = fleet.connection_mw * shares[zone]
            managed = fleet.batteries.get(charging, [])
            if strategy == OPTIMAL:
                managed = _adoptable(inputs, keys, fleet, float(pool.weights.sum() * shares[zone]))
            for battery in managed:
                batteries.append(replace(battery.scaled(shares[zone]), zone=zone))
    return replace(
        inputs.system, batteries=tuple(batteries), loads=tuple(loads), connections_mw=connections_mw
    )


def _adoptable(
    inputs: SystemInputs, keys: PoolKeys, fleet: SystemFleet, cars: float
) -> list[Battery]:
    """Return a battery for each managed strategy of the pool, which any share of cars may adopt."""
    assert inputs.keys.adoption
    eur_year = inputs.keys.adoption.eur_year
    return [
        replace(battery, name=name, expansions={POWER: Expansion(0, 1, cars * eur_year(name))})
        for name in MANAGED
        if name in keys.strategies
        for battery in fleet.batteries[name]
    ]


def _use_of(
    cleared: Cleared, pool: Pool, fleet: SystemFleet, strategy: str, shares: Floats
) -> PoolUse:
    system, cars = cleared.system, float(pool.weights.sum())
    hours, (import_mw, export_mw) = system.periods.hours, pool_mw(cleared, pool.name)
    kwh_per_mw, stored_kwh, drawn_kwh = 1000 * hours, 0.0, 0.0
    counts = {strategy: cars * shares} if strategy in MANAGED else {}
    for row, battery in enumerate(system.batteries):
        if battery.pool == pool.name:
            stored_kwh += cleared.charge_mw[row].sum() * kwh_per_mw * battery.charge_efficiency
            drawn_kwh += cleared.discharge_mw[row].sum() * kwh_per_mw / battery.discharge_efficiency
            if battery.expansions:
                adopted = cars * shares[battery.zone] * battery.expansions[POWER].chosen
                counts.setdefault(battery.name, np.zeros(len(shares)))[battery.zone] = adopted
    stored_kwh += fleet.kwh["stored"] * (1 - np.sum(list(counts.values())) / cars)
    public_kwh = float(fleet.public_kwh.sum())
    ledger = _ledger(
        system.periods,
        trades=((import_mw - export_mw) * cleared.price_eur_mwh).sum(axis=0) * hours,
        public_charging=fleet.public_kwh / 1000 * pool.tariff.public_eur_mwh,
        wear=export_mw.sum(axis=0) * hours * pool.tariff.wear_eur_mwh,
    )
    return PoolUse(
        cars_by_strategy=counts,
        import_kwh=float(import_mw.sum()) * kwh_per_mw,
        export_kwh=float(export_mw.sum()) * kwh_per_mw,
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
