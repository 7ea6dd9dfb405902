"""A site's chargers as its vehicles: each stay is another car, which comes with room to charge.

MERGED: The cars behind one meter, and their chargers.
MERGED: Which charger each session takes. Between two stays at one charger lies a free step.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from agents.portfolio.pool import Cars
from marketsim.inputs.meters.meter import plain_name
from marketsim.inputs.premises.files import PremisesFiles, within
from marketsim.inputs.vehicle_file import alike
from marketsim.mobility.profiles import DRIVING, PLACES, WORK, Profiles
from marketsim.scenario.premises import HomeKeys, SiteKeys
from price_data.arrays import Floats
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import listed, suggest
from price_data.time_units import STEP_HOURS, STEP_SECONDS

_SITE_CARS = 10


@dataclass(frozen=True)
class PremisesCars:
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


def cars_of(keys: HomeKeys, files: PremisesFiles, profiles: Profiles, cars: Cars) -> PremisesCars:
    """Those that follow profiles. Behind a meter, each counts once."""
    count = len(profiles.names)
    if (profiles.weights != 1).any():
        note = f'The cars of "{keys.name}" share one meter, so their weights are not used.'
        profiles = replace(profiles, weights=np.ones(count), notes=(*profiles.notes, note))
    if not isinstance(keys, SiteKeys):
        return PremisesCars(keys, profiles, cars)
    if "charge_at" not in keys.model_fields_set and WORK not in profiles.place:
        keys = keys.model_copy(update={"charge_at": ["home"]})
    powers = keys.charger_kw
    if isinstance(powers, list) and len(powers) != count:
        cause = f"charger_kw has {len(powers)} chargers, but there are {count} cars."
        files.refuse("charger_kw", f"{cause} Give each car one, or set size.")
    if isinstance(powers, list | float | int):
        cars = with_chargers(cars, powers if isinstance(powers, list) else [powers] * count, keys)
    return PremisesCars(with_powers(keys, cars), profiles, cars)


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


@dataclass
class Stay:
    arrives: int
    departs: int
    kwh: float
    """As metered."""
    seconds: int
    """Its true length."""

    def spare_kwh(self, kw: float) -> float:
        return (self.departs - self.arrives) * kw * STEP_HOURS - self.kwh

    def can_spare_step(self, kw: float) -> bool:
        return self.departs - self.arrives > 1 and self.spare_kwh(kw) >= kw * STEP_HOURS - 1e-9


@dataclass
class Charger:
    name: str
    kw: float
    stays: list[Stay] = field(default_factory=list)
    shortened: int = 0
    """How many of its stays gave up a step."""

    def is_free(self, stay: Stay) -> bool:
        return not self.stays or self.stays[-1].departs < stay.arrives

    def is_left_for(self, stay: Stay) -> bool:
        """Whether its car leaves just as this one comes, and one of them has a step to give."""
        last = self.stays[-1]
        steps = max(each.departs - each.arrives for each in (last, stay))
        return last.departs == stay.arrives and steps > 1

    def has_room(self, stay: Stay) -> bool:
        """Whether it can take this stay, and no energy is lost to the step between."""
        if self.is_free(stay):
            return True
        return self.is_left_for(stay) and any(
            it.can_spare_step(self.kw) for it in (self.stays[-1], stay)
        )

    def serves(self, stay: Stay) -> bool:
        return stay.spare_kwh(self.kw) >= -1e-9

    def take(self, stay: Stay) -> None:
        if not self.is_free(stay):
            last = self.stays[-1]
            longer = [each for each in (last, stay) if each.departs - each.arrives > 1]
            if max(longer, key=lambda each: each.spare_kwh(self.kw)) is last:
                last.departs -= 1
            else:
                stay.arrives += 1
            self.shortened += 1
        self.stays.append(stay)

    def undo_rounding(self, stop: int) -> None:
        """A stay that lacks time only by rounding to quarter hours gets a step more."""
        next_arrivals = [*(stay.arrives - 1 for stay in self.stays[1:]), stop]
        for stay, latest in zip(self.stays, next_arrivals, strict=False):
            was_longer = stay.seconds > (stay.departs - stay.arrives) * STEP_SECONDS
            if was_longer and not self.serves(stay) and stay.departs < latest and stay.arrives:
                stay.departs += 1


def stays_of(sessions: pl.DataFrame) -> list[Stay]:
    seconds = pl.col("last_second") - pl.col("second")
    return [Stay(*row) for row in sessions.select("arrives", "departs", "kwh", seconds).rows()]


def as_many_as_needed(stays: Iterable[Stay], kw: float) -> list[Charger]:
    chargers: list[Charger] = []
    for stay in stays:
        free = next((each for each in chargers if each.is_free(stay)), None)
        if free is None:
            chargers.append(free := Charger(_numbered(len(chargers)), kw))
        free.take(stay)
    return chargers


def at_station(stays: Iterable[Stay], name: str, kw: float) -> list[Charger]:
    """A station whose sessions overlap has several points."""
    points = [Charger(name, kw)]
    for stay in stays:
        free = next((each for each in points if each.has_room(stay)), None)
        if free is None:
            points.append(free := Charger(f"{name} (point {len(points) + 1})", kw))
        free.take(stay)
    return points


def among(stays: Iterable[Stay], powers: Sequence[float]) -> tuple[list[Charger], list[Stay]]:
    """The weakest free charger that serves in time, or else the strongest. Also who finds none."""
    chargers = [Charger(_numbered(at), kw) for at, kw in enumerate(powers)]
    left_out = []
    for stay in stays:
        free = [each for each in chargers if each.is_free(stay) or each.is_left_for(stay)]
        if fit := [each for each in free if each.serves(stay) and each.has_room(stay)]:
            min(fit, key=lambda each: (each.kw, not each.is_free(stay))).take(stay)
        elif free:
            max(free, key=lambda each: (each.kw, each.is_free(stay))).take(stay)
        else:
            left_out.append(stay)
    return chargers, left_out


def _numbered(index: int) -> str:
    return f"charger_{index + 1:04d}"


def points_of(keys: SiteKeys, files: PremisesFiles, grid: TimeGrid, stop: int) -> PremisesCars:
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
    return PremisesCars(resolved, profiles, cars, initial_soc)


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
