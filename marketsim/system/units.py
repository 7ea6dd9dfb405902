"""A cleared market unit by unit, with what each unit fed in, emitted and cost."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field

import numpy as np

from marketsim.scenario.system import AdoptionKeys
from marketsim.system.counterfactuals import Counterfactual, pool_mw
from marketsim.system.fleets import MANAGED
from marketsim.system.parts import CARS, LINK, POWER, STORAGE, SURPLUS, UNSERVED, Cleared, Expansion
from price_data.arrays import Floats

_BUILT = {POWER: "built_mw", "charge": "built_charge_mw", "capacity": "built_mwh"}


@dataclass(frozen=True)
class Unit:
    """A plant, storage, pool, end of a link, or unserved load or surplus, with series by period."""

    zone: int
    name: str
    kind: str
    role: str  # `plant`, `renewable` or `storage`, and otherwise the same as `kind`
    mw: Floats  # fed into its zone
    available_mw: Floats
    cost_eur: Floats | float = 0.0
    eur_mwh: Floats | float = 0.0
    online_mw: Floats | float = 0.0
    facts: dict[str, float] = field(default_factory=dict)  # further columns of `units.parquet`


def units_of(
    counterfactual: Counterfactual, shares: dict[str, Floats], adoption: AdoptionKeys | None
) -> list[Unit]:
    """Return all units of one strategy's market. `shares` has each pool's cars by zone."""
    cleared = counterfactual.cleared
    return [
        *_plants(cleared),
        *_storage(cleared),
        *_pools(counterfactual, shares, adoption),
        *_links(cleared),
        *_slacks(cleared),
    ]


def _plants(cleared: Cleared) -> Iterator[Unit]:
    periods = cleared.system.periods
    for plant, mw, online_mw in zip(
        cleared.system.plants, cleared.plant_mw, cleared.online_mw, strict=True
    ):
        eur = mw * plant.eur_mwh * periods.hours
        facts = {"mw": plant.mw, "co2_t_mwh": plant.co2_t_mwh}
        if cycling := plant.cycling:
            eur += np.diff(online_mw, prepend=online_mw[0]).clip(0) * cycling.start_eur_mw
            eur += (online_mw - mw) * cycling.part_load_eur_mwh * periods.hours
            facts |= asdict(cycling)
        facts |= _investment({POWER: plant.expansion} if plant.expansion else {}, periods.years)
        series = mw, plant.mw * plant.available, eur, plant.eur_mwh, online_mw
        yield Unit(plant.zone, plant.name, plant.kind, plant.role, *series, facts)


def _storage(cleared: Cleared) -> Iterator[Unit]:
    hours, flows = cleared.system.periods.hours, (cleared.charge_mw, cleared.discharge_mw)
    for unit, charge, discharge in zip(cleared.system.batteries, *flows, strict=True):
        if unit.pool is None:
            eur = charge * unit.charge_eur_mwh + discharge * unit.discharge_eur_mwh
            series = discharge - charge, unit.discharge_mw, eur * hours, unit.discharge_eur_mwh
            facts = _investment(unit.expansions, cleared.system.periods.years)
            yield Unit(unit.zone, unit.name, unit.kind, STORAGE, *series, facts=facts)


def _investment(expansions: dict[str, Expansion], years: float) -> dict[str, float]:
    if not expansions:
        return {}
    return {_BUILT[part]: it.built for part, it in expansions.items()} | {
        "retired_mw": expansions[POWER].retired,
        "investment_eur": years * sum(it.chosen_eur_year for it in expansions.values()),
    }


def _pools(
    counterfactual: Counterfactual, shares: dict[str, Floats], adoption: AdoptionKeys | None
) -> Iterator[Unit]:
    """Yield each pool in each of its zones. Its wear and public charging have no period."""
    system = counterfactual.cleared.system
    for pool, use in counterfactual.uses.items():
        bought, sold = pool_mw(counterfactual.cleared, pool)
        batteries = [battery for battery in system.batteries if battery.pool == pool]
        for zone in np.flatnonzero(shares[pool]).tolist():
            powers = [battery.discharge_mw for battery in batteries if battery.zone == zone]
            most = np.sum(powers, axis=0) if powers else sold[zone]
            cars = {name: float(it[zone]) for name, it in use.cars_by_strategy.items()}
            chargers_eur = sum(n * adoption.eur_year(name) for name, n in cars.items() if adoption)
            facts = {f"{name}_cars": cars[name] for name in MANAGED if name in cars} | {
                "investment_eur": chargers_eur * system.periods.years,
                "cost_eur": use.upkeep_eur * shares[pool][zone],
            }
            yield Unit(zone, pool, CARS, CARS, sold[zone] - bought[zone], most, facts=facts)


def _links(cleared: Cleared) -> Iterator[Unit]:
    """Yield each link twice, once at each end."""
    for link, mw in zip(cleared.system.links, cleared.link_mw, strict=True):
        yield Unit(link.start, link.name, LINK, LINK, 0.0 - mw, np.full(len(mw), link.back_mw))
        yield Unit(link.end, link.name, LINK, LINK, mw, np.full(len(mw), link.mw))


def _slacks(cleared: Cleared) -> Iterator[Unit]:
    """Yield unserved load and surplus, for the zones that have any."""
    eur_mwh, hours = cleared.system.unserved_eur_mwh, cleared.system.periods.hours
    for zone, unserved in enumerate(cleared.unserved_mw):
        if unserved.any():
            eur = unserved * eur_mwh * hours
            yield Unit(zone, UNSERVED, UNSERVED, UNSERVED, unserved, unserved, eur, eur_mwh)
        if (surplus := cleared.surplus_mw[zone]).any():
            yield Unit(zone, SURPLUS, SURPLUS, SURPLUS, 0.0 - surplus, np.zeros(len(surplus)))
