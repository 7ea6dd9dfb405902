"""The cars behind one meter, and their chargers."""

from dataclasses import dataclass, replace

import numpy as np

from agents.pool import Cars
from marketsim.keys.premises import HomeKeys, SiteKeys
from marketsim.mobility.profiles import WORK, Profiles
from marketsim.premises.files import PremisesFiles
from price_data.arrays import Floats

_SITE_CARS = 10


@dataclass(frozen=True)
class MeterCars:
    keys: HomeKeys
    """With those filled in that depend on the cars."""
    profiles: Profiles
    cars: Cars
    initial_soc: Floats | None = None
    """Where it differs from car to car."""


def usual_size(keys: HomeKeys) -> int:
    if not isinstance(keys, SiteKeys):
        return 1
    return len(keys.charger_kw) if isinstance(keys.charger_kw, list) else _SITE_CARS


def cars_of(keys: HomeKeys, files: PremisesFiles, profiles: Profiles, cars: Cars) -> MeterCars:
    """Those that follow profiles. Behind a meter, each counts once."""
    count = len(profiles.names)
    if (profiles.weights != 1).any():
        note = f'The cars of "{keys.name}" share one meter, so their weights are not used.'
        profiles = replace(profiles, weights=np.ones(count), notes=(*profiles.notes, note))
    if not isinstance(keys, SiteKeys):
        return MeterCars(keys, profiles, cars)
    if "charge_at" not in keys.model_fields_set and WORK not in profiles.place:
        keys = keys.model_copy(update={"charge_at": ["home"]})
    powers = keys.charger_kw
    if isinstance(powers, list) and len(powers) != count:
        cause = f"charger_kw has {len(powers)} chargers, but there are {count} cars."
        files.refuse("charger_kw", f"{cause} Give each car one, or set size.")
    if isinstance(powers, list | float | int):
        cars = with_chargers(cars, powers if isinstance(powers, list) else [powers] * count, keys)
    return MeterCars(with_powers(keys, cars), profiles, cars)


def with_chargers(cars: Cars, charger_kw: list[float], keys: SiteKeys) -> Cars:
    """A charger's power is its own, unless the vehicle's was set and is lower."""
    given = keys.vehicle.model_fields_set if "vehicle" in keys.model_fields_set else set()
    if keys.charger_kw is None:
        return cars
    kw, caps_both = np.array(charger_kw, float), bool({"charge_kw", "file"} & given)
    caps_out = caps_both or "discharge_kw" in given
    return cars._replace(
        charge_kw=np.minimum(kw, cars.charge_kw) if caps_both else kw,
        discharge_kw=np.minimum(kw, cars.discharge_kw) if caps_out else kw.copy(),
    )


def with_powers(keys: SiteKeys, cars: Cars) -> SiteKeys:
    """So that the keys in `run.json`, where all are set, give the same chargers again."""
    if keys.charger_kw is None or keys.vehicle.file:
        return keys
    powers = {
        "charge_kw": float(cars.charge_kw.max()),
        "discharge_kw": float(cars.discharge_kw.max()),
    }
    return keys.model_copy(update={"vehicle": keys.vehicle.model_copy(update=powers)})
