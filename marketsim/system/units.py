"""A cleared market unit by unit, with what each unit fed in, emitted and cost."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field

import numpy as np

from marketsim.scenario.system import AdoptionKeys
from marketsim.system.counterfactuals import Counterfactual, pool_mw
from marketsim.system.parts import CARS, LINK, SURPLUS, UNSERVED, Cleared
from price_data.arrays import Floats


@dataclass(frozen=True)
class Unit:
    zone: int
    name: str
    kind: str
    role: str
    """`plant`, `renewable`, `storage`, or as its kind."""
    mw: Floats
    """Fed into its zone."""
    available_mw: Floats
    cost_eur: Floats | float = 0.0
    eur_mwh: Floats | float = 0.0
    online_mw: Floats | float = 0.0
    facts: dict[str, float] = field(default_factory=dict)
    """Further columns of `units.parquet`."""


def units_of(
    counterfactual: Counterfactual, shares: dict[str, Floats], adoption: AdoptionKeys | None
) -> list[Unit]:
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
        eur, facts = mw * plant.eur_mwh * periods.hours, {"mw": plant.mw}
        facts["co2_t_mwh"] = plant.co2_t_mwh
        if cycling := plant.cycling:
            eur += np.diff(online_mw, prepend=online_mw[0]).clip(0) * cycling.start_eur_mw
            eur += (online_mw - mw) * cycling.part_load_eur_mwh * periods.hours
            facts |= asdict(cycling)
        if plant.growth:
            facts["built_mw"] = plant.mw - plant.growth.least
            facts["investment_eur"] = facts["built_mw"] * plant.growth.eur_year * periods.years
        role = "renewable" if plant.is_renewable else "plant"
        series = mw, plant.mw * plant.available, eur, plant.eur_mwh, online_mw
        yield Unit(plant.zone, plant.name, plant.kind, role, *series, facts)


def _storage(cleared: Cleared) -> Iterator[Unit]:
    periods = cleared.system.periods
    for it, taken, given in zip(
        cleared.system.batteries, cleared.charge_mw, cleared.discharge_mw, strict=True
    ):
        if it.pool is None:
            eur, facts = (taken * it.charge_eur_mwh + given * it.discharge_eur_mwh), {}
            if it.growth:
                facts["built_mw"] = it.size - it.growth.least
                facts["investment_eur"] = facts["built_mw"] * it.growth.eur_year * periods.years
            series = given - taken, it.discharge_mw, eur * periods.hours, it.discharge_eur_mwh
            yield Unit(it.zone, it.name, it.kind, "storage", *series, facts=facts)


def _pools(
    counterfactual: Counterfactual, shares: dict[str, Floats], adoption: AdoptionKeys | None
) -> Iterator[Unit]:
    """Their wear and public charging have no period, and so stand only among their facts."""
    system = counterfactual.cleared.system
    for pool, use in counterfactual.uses.items():
        taken, given = pool_mw(counterfactual.cleared, pool)
        counts = use.cars_by_strategy.items() if adoption else ()
        chargers_eur = sum(cars * adoption.eur_year(name) for name, cars in counts if adoption)
        for zone in np.flatnonzero(shares[pool]).tolist():
            its = [it for it in system.batteries if (it.pool, it.zone) == (pool, zone)]
            most = np.sum([it.discharge_mw for it in its], axis=0) if its else given[zone]
            facts = {
                "investment_eur": chargers_eur * system.periods.years * shares[pool][zone],
                "cost_eur": use.upkeep_eur * shares[pool][zone],
            }
            yield Unit(zone, pool, CARS, CARS, given[zone] - taken[zone], most, facts=facts)


def _links(cleared: Cleared) -> Iterator[Unit]:
    """Each has a row at both its ends."""
    for link, mw in zip(cleared.system.links, cleared.link_mw, strict=True):
        yield Unit(link.start, link.name, LINK, LINK, 0.0 - mw, np.full(len(mw), link.back_mw))
        yield Unit(link.end, link.name, LINK, LINK, mw, np.full(len(mw), link.mw))


def _slacks(cleared: Cleared) -> Iterator[Unit]:
    """Only in zones that have any."""
    eur_mwh, hours = cleared.system.unserved_eur_mwh, cleared.system.periods.hours
    for zone, (unserved, surplus) in enumerate(
        zip(cleared.unserved_mw, cleared.surplus_mw, strict=True)
    ):
        if unserved.any():
            eur = unserved * eur_mwh * hours
            yield Unit(zone, UNSERVED, UNSERVED, UNSERVED, unserved, unserved, eur, eur_mwh)
        if surplus.any():
            yield Unit(zone, SURPLUS, SURPLUS, SURPLUS, 0.0 - surplus, np.zeros(len(surplus)))
