"""Set up the cars and chargers behind one meter, from driving profiles or charging records.

With records, each session is assigned to a charger, and each charger becomes one simulated vehicle.
A free step lies between two stays at a charger. In it, the vehicle "drives" off the energy that the
next session will take, so that each visiting car arrives with room to charge.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from agents.portfolio.pool import Cars, lost_per_step
from marketsim.inputs.meters.meter import plain_name
from marketsim.inputs.premises.files import PremisesFiles, sessions_in_run
from marketsim.inputs.vehicle_file import identical_cars
from marketsim.mobility.profiles import DRIVING, PLACES, WORK, Profiles
from marketsim.scenario.premises import HomeKeys, SiteKeys
from price_data.arrays import Floats
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import counted, listed, suggest
from price_data.time_units import STEP_HOURS, STEP_SECONDS

_SITE_CARS = 10


@dataclass(frozen=True)
class PremisesCars:
    keys: HomeKeys
    """The keys of the home or site, with the defaults that depend on its cars filled in."""
    profiles: Profiles
    cars: Cars
    initial_soc: Floats | None = None
    """Each car's initial state of charge, or None if the keys give one for all."""


def default_size(keys: HomeKeys) -> int:
    """Return the number of cars of a home or site that sets no `size`."""
    if not isinstance(keys, SiteKeys):
        return 1
    return len(keys.charger_kw) if isinstance(keys.charger_kw, list) else _SITE_CARS


def cars_from_profiles(
    keys: HomeKeys, files: PremisesFiles, profiles: Profiles, cars: Cars
) -> PremisesCars:
    """Fit cars with driving profiles to a home's or site's chargers. Each counts as one car."""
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
        cause = f"charger_kw has {counted(len(powers), 'charger')} for {counted(count, 'car')}."
        files.refuse("charger_kw", f"{cause} Give each car one, or set size.")
    if isinstance(powers, list | float | int):
        cars = _with_charger_power(cars, powers, keys)
    return PremisesCars(_keys_with_powers(keys, cars), profiles, cars)


def cars_from_records(
    keys: SiteKeys, files: PremisesFiles, grid: TimeGrid, stop: int
) -> PremisesCars:
    """Turn a site's charging records into a vehicle for each charger, with profiles to `stop`."""
    path, sessions, read_notes = files.sessions()
    sessions, notes = sessions_in_run(path, sessions, grid)
    sessions = sessions.with_columns(lost=lost_per_step(keys.self_discharge_per_hour))
    chargers = _assign_sessions(keys, sessions, files, notes)
    for charger in chargers:
        charger.undo_rounding(grid.steps)
    notes += _notes(chargers)
    cars = identical_cars(keys.vehicle, len(chargers))
    cars = _with_charger_power(cars, [charger.kw for charger in chargers], keys)
    efficiency = keys.vehicle.charge_efficiency
    largest_kwh = np.array([max((s.kwh for s in c.stays), default=0) for c in chargers])
    needed_kwh = efficiency * largest_kwh / keys.max_soc
    cars = cars._replace(capacity_kwh=np.maximum(cars.capacity_kwh, needed_kwh))
    open_kwh = [sum(efficiency * s.kwh for s in c.stays if s.arrives == 0) for c in chargers]
    place = PLACES.index(keys.charge_at[0]) if keys.charge_at else WORK
    segments = [_profile_segments(charger, place, efficiency) for charger in chargers]
    first_step, places, kwh = np.concatenate(segments).T
    resolved = _keys_for_records(keys, cars, notes)
    profiles = Profiles(
        names=tuple(charger.name for charger in chargers),
        weights=np.ones(len(chargers)),
        offsets=np.cumsum([0, *map(len, segments)]),
        first_step=first_step.astype(np.int32),
        place=places.astype(np.int8),
        driving_kwh=kwh.copy(),
        stop=stop,
        synthetic=False,
        notes=tuple(f"{path.name}: {note}" for note in (*read_notes, *notes)),
    )
    initial_soc = (keys.max_soc - np.array(open_kwh) / cars.capacity_kwh).clip(0)
    return PremisesCars(resolved, profiles, cars, initial_soc)


def _with_charger_power(cars: Cars, charger_kw: list[float] | float, keys: SiteKeys) -> Cars:
    """Give each car its charger's power, unless the vehicle's own is set and is lower."""
    given = keys.vehicle.model_fields_set if "vehicle" in keys.model_fields_set else set()
    if keys.charger_kw is None:
        return cars
    kw = np.full(len(cars.charge_kw), charger_kw, float)
    limits_charging = bool({"charge_kw", "file"} & given)
    limits_discharging = limits_charging or "discharge_kw" in given
    return cars._replace(
        charge_kw=np.minimum(kw, cars.charge_kw) if limits_charging else kw,
        discharge_kw=np.minimum(kw, cars.discharge_kw) if limits_discharging else kw.copy(),
    )


def _keys_with_powers(keys: SiteKeys, cars: Cars) -> SiteKeys:
    """Write the powers into the vehicle keys, so that `run.json` gives the same chargers again."""
    if keys.charger_kw is None or keys.vehicle.file:
        return keys
    powers = {
        "charge_kw": float(cars.charge_kw.max()),
        "discharge_kw": float(cars.discharge_kw.max()),
    }
    return keys.model_copy(update={"vehicle": keys.vehicle.model_copy(update=powers)})


def _keys_for_records(keys: SiteKeys, cars: Cars, notes: list[str]) -> HomeKeys:
    """Fix the keys that charging records override: when cars plug in, and how full they leave."""
    fixed = {
        **dict.fromkeys(("initial_soc", "departure_soc"), keys.max_soc),
        **dict.fromkeys(("final_soc", "departure_trip_factor")),
        "safety_soc": 0.0,
        "plug_in_probability": 1.0,
    }
    unused = [name for name, value in fixed.items() if getattr(keys, name) != value]
    unused += keys.changed("mobility")
    if unused:
        notes.append(f"With charging records, these keys have no effect: {', '.join(unused)}.")
    charge_at = keys.charge_at or ["work"]
    return _keys_with_powers(keys, cars).model_copy(update={**fixed, "charge_at": charge_at})


@dataclass
class _Stay:
    """One session at a charger. `arrives` and `departs` are steps of the run."""

    arrives: int
    departs: int
    kwh: float
    """The energy as metered, before charging losses."""
    seconds: int
    """The length of the stay before it was rounded to steps."""
    lost: float
    """The share of the energy charged so far that self-discharge takes in each step."""

    @property
    def steps(self) -> int:
        return self.departs - self.arrives

    def spare_kwh(self, kw: float) -> float:
        """Return how much more than its energy the car could leave with, at this power."""
        steps = (1 - (1 - self.lost) ** self.steps) / self.lost if self.lost else self.steps
        return steps * kw * STEP_HOURS - self.kwh


@dataclass
class _Charger:
    name: str
    kw: float
    stays: list[_Stay] = field(default_factory=list)
    shortened: int = 0
    """How many stays were shortened by a step, to free the step between two cars."""

    def is_free(self, stay: _Stay) -> bool:
        return not self.stays or self.stays[-1].departs < stay.arrives

    def is_left_for(self, stay: _Stay) -> bool:
        """Tell whether the last car leaves just as this one comes, and one can be shortened."""
        last = self.stays[-1]
        return last.departs == stay.arrives and max(last.steps, stay.steps) > 1

    def has_room(self, stay: _Stay) -> bool:
        """Tell whether the stay fits without any energy being lost to the free step before it."""
        if self.is_free(stay):
            return True
        spare_kwh = (s.spare_kwh(self.kw) for s in (self.stays[-1], stay) if s.steps > 1)
        return self.is_left_for(stay) and max(spare_kwh) >= self.kw * STEP_HOURS - 1e-9

    def serves(self, stay: _Stay) -> bool:
        return stay.spare_kwh(self.kw) >= -1e-9

    def take(self, stay: _Stay) -> None:
        if not self.is_free(stay):
            last = self.stays[-1]
            longer = [s for s in (last, stay) if s.steps > 1]
            if max(longer, key=lambda s: s.spare_kwh(self.kw)) is last:
                last.departs -= 1
            else:
                stay.arrives += 1
            self.shortened += 1
        self.stays.append(stay)

    def undo_rounding(self, stop: int) -> None:
        """Add a step to each stay that is too short for its energy only through rounding."""
        next_arrivals = [*(stay.arrives - 1 for stay in self.stays[1:]), stop]
        for stay, latest in zip(self.stays, next_arrivals, strict=False):
            was_longer = stay.seconds > stay.steps * STEP_SECONDS
            if was_longer and not self.serves(stay) and stay.departs < latest and stay.arrives:
                stay.departs += 1


def _assign_sessions(
    keys: SiteKeys, sessions: pl.DataFrame, files: PremisesFiles, notes: list[str]
) -> list[_Charger]:
    """Assign the sessions to chargers, as `charger_kw` and `size` describe them."""

    def usable(kw: float) -> float:
        return float(_with_charger_power(identical_cars(keys.vehicle, 1), kw, keys).charge_kw[0])

    given = keys.charger_kw or keys.vehicle.charge_kw
    if isinstance(given, dict):
        by_name = {plain_name(name): usable(kw) for name, kw in given.items()}
        chargers = _assign_by_station(sessions, by_name, files, notes)
        if keys.size not in (None, len(chargers)):
            files.refuse(
                "size", f"charger_kw gives {counted(len(chargers), 'charger')}. Leave out size."
            )
        return chargers
    if isinstance(given, list):
        powers = list(map(usable, given))
    else:
        kw, remarks = usable(given), list[str]()
        if sessions["station"].has_nulls():
            chargers = _assign_unlimited(_stays_of(sessions), kw)
            if sessions["station"].is_not_null().any():
                remarks.append("Some sessions name no station, so stations are not used.")
        else:
            chargers = _assign_by_station(
                sessions, dict.fromkeys(sessions["station"], kw), files, remarks
            )
        if keys.size in (None, len(chargers)):
            notes += remarks
            return chargers
        powers = [kw] * (keys.size or 0)
    chargers, left_out = _assign_among(_stays_of(sessions), powers)
    if left_out:
        kwh = sum(stay.kwh for stay in left_out)
        notes.append(
            f"Sessions that find no charger free are left out ({len(left_out):,} of "
            f"{sessions.height:,}, with {kwh:,.0f} kWh)."
        )
    return chargers


def _assign_by_station(
    sessions: pl.DataFrame, powers: dict[str, float], files: PremisesFiles, notes: list[str]
) -> list[_Charger]:
    by_station = {k[0]: rows for k, rows in sessions.partition_by("station", as_dict=True).items()}
    found = sorted(name for name in by_station if name is not None)
    if not found:
        files.refuse("charger_kw", "charger_kw is a table, but the records name no station.")
    if not powers.keys() & found:
        name = next(iter(powers))
        hint = suggest(name, found[:50])
        files.refuse("charger_kw", f'no session is at station "{name}". {hint}')
    if others := [name for name in by_station if name not in powers]:
        count = sum(by_station[name].height for name in others)
        names = listed([name or "no station" for name in others])
        notes.append(f"Sessions whose station charger_kw lacks are left out ({count:,}): {names}.")
    if unused := [name for name in powers if name not in by_station]:
        notes.append(f"No session of the run is at these stations of charger_kw: {listed(unused)}.")
    points = {
        name: _assign_at_station(
            _stays_of(by_station.get(name, sessions.clear())), name, powers[name]
        )
        for name in sorted(powers)
    }
    if several := [name for name, own in points.items() if len(own) > 1]:
        notes.append(f"Stations whose sessions overlap get further points: {listed(several)}.")
    return [point for own in points.values() for point in own]


def _stays_of(sessions: pl.DataFrame) -> list[_Stay]:
    seconds = pl.col("last_second") - pl.col("second")
    rows = sessions.select("arrives", "departs", "kwh", seconds, "lost").rows()
    return [_Stay(*row) for row in rows]


def _assign_unlimited(stays: Iterable[_Stay], kw: float) -> list[_Charger]:
    chargers: list[_Charger] = []
    for stay in stays:
        free = next((charger for charger in chargers if charger.is_free(stay)), None)
        if free is None:
            chargers.append(free := _Charger(_numbered(len(chargers)), kw))
        free.take(stay)
    return chargers


def _assign_at_station(stays: Iterable[_Stay], name: str, kw: float) -> list[_Charger]:
    """Assign one station's stays to it, adding charging points where they overlap."""
    points = [_Charger(name, kw)]
    for stay in stays:
        free = next((point for point in points if point.has_room(stay)), None)
        if free is None:
            points.append(free := _Charger(f"{name} (point {len(points) + 1})", kw))
        free.take(stay)
    return points


def _assign_among(
    stays: Iterable[_Stay], powers: Sequence[float]
) -> tuple[list[_Charger], list[_Stay]]:
    """Return the chargers with their stays, and the stays that find no charger free.

    A stay takes the weakest free charger that delivers its energy in time, or else the strongest.
    """
    chargers = [_Charger(_numbered(at), kw) for at, kw in enumerate(powers)]
    left_out = []
    for stay in stays:
        free = [
            charger for charger in chargers if charger.is_free(stay) or charger.is_left_for(stay)
        ]
        if fit := [charger for charger in free if charger.serves(stay) and charger.has_room(stay)]:
            min(fit, key=lambda charger: (charger.kw, not charger.is_free(stay))).take(stay)
        elif free:
            max(free, key=lambda charger: (charger.kw, charger.is_free(stay))).take(stay)
        else:
            left_out.append(stay)
    return chargers, left_out


def _numbered(index: int) -> str:
    return f"charger_{index + 1:04d}"


def _notes(chargers: list[_Charger]) -> list[str]:
    notes = []
    if shortened := sum(charger.shortened for charger in chargers):
        notes.append(f"Where cars follow at once, a stay is 15 minutes shorter ({shortened:,}).")
    if lacks := [-s.spare_kwh(c.kw) for c in chargers for s in c.stays if not c.serves(s)]:
        notes.append(
            "Sessions that took more than their charger can give in their time end with a "
            f"shortfall ({len(lacks):,}, lacking {sum(lacks):,.2f} kWh). See sites.charger_kw."
        )
    return notes


def _profile_segments(charger: _Charger, place: int, efficiency: float) -> Floats:
    """Return rows of first step, place and kWh driven. A session's energy is driven beforehand."""
    rows = {0: (DRIVING, 0.0)}
    for stay in charger.stays:
        if stay.arrives:
            rows[stay.arrives - 1] = DRIVING, efficiency * stay.kwh
        rows[stay.arrives], rows[stay.departs] = (place, 0.0), (DRIVING, 0.0)
    return np.array([(step, *row) for step, row in rows.items()], float)
