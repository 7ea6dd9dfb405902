"""The pools of a scenario, with their cars and trips."""

from zoneinfo import ZoneInfo

from agents.pool import Car, Pool, Wishes
from marketsim.input_files import InputFiles
from marketsim.keys.pools import DEFAULT_POOL_SIZE, GENERATED_MOBILITY
from marketsim.mobility.drivers import KINDS
from marketsim.mobility.generator import generate
from marketsim.mobility.profile_file import read_profiles
from marketsim.mobility.profiles import Profiles, parked
from marketsim.scenario import Scenario
from price_data.calendars import Calendar
from price_data.stamps import TimeHints
from price_data.tariffs import Tariff
from price_data.timegrid import EXCHANGE_CLOCK, STEPS_PER_DAY
from price_data.zones import local_clock

_ABSENCE_STEPS = 14 * STEPS_PER_DAY
"""How far past the last horizon profiles reach, so that an absence is seen to its end."""


class PoolReader:
    def __init__(self, scenario: Scenario, files: InputFiles) -> None:
        self.scenario, self.files = scenario, files
        self.notes: list[str] = []
        self.synthetic: set[str] = set()
        """The pools whose mobility is synthetic."""

    def pool(self, index: int, calendar: Calendar, zone: str) -> Pool:
        keys, fees = self.scenario.pools[index], self.scenario.fees
        profiles = self._profiles(index, calendar, zone)
        self.notes += profiles.notes
        if profiles.synthetic:
            self.synthetic.add(keys.name)
        trips = profiles.plug_in(
            keys.charge_at, keys.plug_in_probability, calendar.grid, self.scenario.seed, keys.name
        )
        if not trips.plugged.any():
            self.notes.append(f'No car of pool "{keys.name}" ever plugs in: see its charge_at.')
        return Pool(
            name=keys.name,
            car=Car(**keys.vehicle.model_dump()),
            wishes=Wishes(
                keys.initial_soc, keys.safety_soc, keys.departure_soc, keys.max_soc, keys.final_soc
            ),
            tariff=Tariff(
                fees.purchase_eur_mwh, fees.trading_eur_mwh, keys.public_eur_mwh, keys.wear_eur_mwh
            ),
            vehicle_names=profiles.names,
            weights=profiles.weights,
            itineraries=trips,
        )

    def _profiles(self, index: int, calendar: Calendar, zone: str) -> Profiles:
        keys, stop = self.scenario.pools[index], calendar.horizon_stop + _ABSENCE_STEPS
        size, seed = keys.size or DEFAULT_POOL_SIZE, self.scenario.seed
        if keys.mobility == "parked":
            return parked(size, stop)
        if keys.mobility in KINDS:
            clock = self._clock(zone)
            return generate(keys.mobility, size, calendar.grid, stop, clock, seed, keys.name)
        other = f" It is not one of {', '.join(GENERATED_MOBILITY)} either."
        path = self.files.find(("pools", index, "mobility"), keys.mobility, other)
        hints = TimeHints("the pool's mobility_", keys.mobility_timezone, keys.mobility_date_order)
        return read_profiles(path, keys.size, calendar.grid, stop, hints)

    def _clock(self, zone: str) -> ZoneInfo:
        clock = local_clock(zone)
        if clock is None:
            self.notes.append(
                f'The country of zone "{zone}" is unknown, so generated drivers keep Central '
                "European time."
            )
        return clock or EXCHANGE_CLOCK
