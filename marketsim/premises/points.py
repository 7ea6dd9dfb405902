"""A site's chargers as its vehicles: each stay is another car, which comes with room to charge."""

import numpy as np
import polars as pl

from agents.pool import Cars
from marketsim.inputs.vehicle_file import alike
from marketsim.keys.premises import HomeKeys, SiteKeys
from marketsim.meters.meter import plain_name
from marketsim.mobility.profiles import DRIVING, PLACES, WORK, Profiles
from marketsim.premises.cars import MeterCars, with_chargers, with_powers
from marketsim.premises.chargers import Charger, among, as_many_as_needed, at_station, stays_of
from marketsim.premises.files import PremisesFiles
from marketsim.premises.sessions import within
from price_data.arrays import Floats
from price_data.errors import listed, suggest
from price_data.timegrid import TimeGrid


def points_of(keys: SiteKeys, files: PremisesFiles, grid: TimeGrid, stop: int) -> MeterCars:
    path, sessions, read_notes = files.sessions()
    sessions, notes = within(path, sessions, grid)
    chargers = _chargers(keys, sessions, files, notes)
    for charger in chargers:
        charger.undo_rounding(grid.steps)
    notes += _notes(chargers)
    cars = with_chargers(alike(keys.vehicle, len(chargers)), [it.kw for it in chargers], keys)
    gain = keys.vehicle.charge_efficiency
    largest_kwh = gain * np.array([max((s.kwh for s in it.stays), default=0) for it in chargers])
    cars = cars._replace(capacity_kwh=np.maximum(cars.capacity_kwh, largest_kwh / keys.max_soc))
    open_kwh = [sum(gain * s.kwh for s in it.stays if s.arrives == 0) for it in chargers]
    place = PLACES.index(keys.charge_at[0]) if keys.charge_at else WORK
    stretches = [_stretches(charger, place, gain) for charger in chargers]
    first_step, places, kwh = np.concatenate(stretches).T
    resolved = _resolved(keys, cars, notes)
    profiles = Profiles(
        names=tuple(charger.name for charger in chargers),
        weights=np.ones(len(chargers)),
        offsets=np.cumsum([0, *map(len, stretches)]),
        first_step=first_step.astype(np.int32),
        place=places.astype(np.int8),
        driving_kwh=kwh.copy(),
        stop=stop,
        synthetic=False,
        notes=tuple(f"{path.name}: {note}" for note in (*read_notes, *notes)),
    )
    initial_soc = (keys.max_soc - np.array(open_kwh) / cars.capacity_kwh).clip(0)
    return MeterCars(resolved, profiles, cars, initial_soc)


def _resolved(keys: SiteKeys, cars: Cars, notes: list[str]) -> HomeKeys:
    """The records say when cars plug in, and what they want."""
    fixed = {
        **dict.fromkeys(("initial_soc", "departure_soc"), keys.max_soc),
        **dict.fromkeys(("final_soc", "departure_trip_factor")),
        "safety_soc": 0.0,
        "plug_in_probability": 1.0,
    }
    idle = [name for name, value in fixed.items() if getattr(keys, name) != value]
    idle += ["mobility"] * (keys.mobility != SiteKeys.model_fields["mobility"].default)
    if idle:
        notes.append(f"With charging records, these keys have no effect: {', '.join(idle)}.")
    return with_powers(keys, cars).model_copy(
        update={**fixed, "charge_at": keys.charge_at or ["work"]}
    )


def _chargers(
    keys: SiteKeys, sessions: pl.DataFrame, files: PremisesFiles, notes: list[str]
) -> list[Charger]:
    def usable(kw: float) -> float:
        return float(with_chargers(alike(keys.vehicle, 1), [kw], keys).charge_kw[0])

    given = keys.charger_kw or keys.vehicle.charge_kw
    if isinstance(given, dict):
        by_name = {plain_name(name): usable(kw) for name, kw in given.items()}
        chargers = _by_station(sessions, by_name, files, notes)
        if keys.size not in (None, len(chargers)):
            files.refuse("size", f"charger_kw gives {len(chargers)} chargers. Leave out size.")
        return chargers
    if isinstance(given, list):
        powers = list(map(usable, given))
    else:
        kw, remarks = usable(given), list[str]()
        if sessions["station"].has_nulls():
            chargers = as_many_as_needed(stays_of(sessions), kw)
            if sessions["station"].is_not_null().any():
                remarks.append("Some sessions name no station, so stations are not used.")
        else:
            chargers = _by_station(sessions, dict.fromkeys(sessions["station"], kw), files, remarks)
        if keys.size in (None, len(chargers)):
            notes += remarks
            return chargers
        powers = [kw] * (keys.size or 0)
    chargers, left_out = among(stays_of(sessions), powers)
    if left_out:
        kwh = sum(stay.kwh for stay in left_out)
        notes.append(
            f"Sessions that find no charger free are left out ({len(left_out):,} of "
            f"{sessions.height:,}, with {kwh:,.0f} kWh)."
        )
    return chargers


def _by_station(
    sessions: pl.DataFrame, powers: dict[str, float], files: PremisesFiles, notes: list[str]
) -> list[Charger]:
    by_station = {key[0]: it for key, it in sessions.partition_by("station", as_dict=True).items()}
    found = sorted(name for name in by_station if name is not None)
    if not found:
        files.refuse("charger_kw", "charger_kw is a table, but the records name no station.")
    if not powers.keys() & found:
        name = next(iter(powers))
        files.refuse(
            "charger_kw", f'no session is at station "{name}". {suggest(name, found[:50])}'
        )
    if others := [name for name in by_station if name not in powers]:
        count = sum(by_station[name].height for name in others)
        names = listed([name or "no station" for name in others])
        notes.append(f"Sessions whose station charger_kw lacks are left out ({count:,}): {names}.")
    if idle := [name for name in powers if name not in by_station]:
        notes.append(f"No session of the run is at these stations of charger_kw: {listed(idle)}.")
    points = {
        name: at_station(stays_of(by_station.get(name, sessions.clear())), name, powers[name])
        for name in sorted(powers)
    }
    if several := [name for name, own in points.items() if len(own) > 1]:
        notes.append(f"Stations whose sessions overlap get further points: {listed(several)}.")
    return [point for own in points.values() for point in own]


def _notes(chargers: list[Charger]) -> list[str]:
    notes = []
    if shortened := sum(charger.shortened for charger in chargers):
        notes.append(f"Where cars follow at once, a stay is 15 minutes shorter ({shortened:,}).")
    if lacks := [-s.spare_kwh(it.kw) for it in chargers for s in it.stays if not it.serves(s)]:
        notes.append(
            "Sessions that took more than their charger can give in their time end with a "
            f"shortfall ({len(lacks):,}, lacking {sum(lacks):,.2f} kWh). See sites.charger_kw."
        )
    return notes


def _stretches(charger: Charger, place: int, gain: float) -> Floats:
    """Rows of first step, place and driving. What a car takes is driven in the step before."""
    rows = {0: (DRIVING, 0.0)}
    for stay in charger.stays:
        if stay.arrives:
            rows[stay.arrives - 1] = DRIVING, gain * stay.kwh
        rows[stay.arrives], rows[stay.departs] = (place, 0.0), (DRIVING, 0.0)
    return np.array([(step, *row) for step, row in rows.items()], float)
