"""Prepare the reference of a back-test: a fixed-price contract, or the fleet's metered charging."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from agents.portfolio.pool import Pool
from marketsim.inputs.files import InputFiles, SharedInputs
from marketsim.inputs.meters.meter import Meters, check_coverage, match_meters
from marketsim.inputs.meters.meter_file import read_meters
from marketsim.mobility.options import Options, parse_columns
from marketsim.scenario.premises import SiteKeys
from marketsim.scenario.scenario import ReferenceKeys, Scenario
from price_data.arrays import Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.zones import clock_or_exchange
from price_data.errors import InputError
from price_data.prices.run_prices import Prices
from price_data.tariffs.tariff import CHARGING_PLACES
from price_data.time_units import STEP_HOURS

if TYPE_CHECKING:
    from agents.aggregator import Aggregator, Prosumer

_FAR_APART = 1.25
"""Metered and simulated energy that differ by more than this factor get a note."""
_LEAST_LIKELY_EUR_MWH = 1
"""A contract price below this was probably given in €/kWh."""
_KEPT_LINES = ("peak_charge", "connection_charge", "battery_use")
"""The lines of a home's or site's ledger that its reference pays as the unmanaged strategy does."""


@dataclass(frozen=True)
class EnergyPrices:
    """What the reference of a pool, home or site pays and earns for energy in each step."""

    buy_eur_mwh: Floats
    sell_eur_mwh: Floats
    net_load_kwh: Floats | float = 0.0
    """The building's load less its solar power."""
    export_limit_kwh: float = np.inf

    def charging_eur_mwh(self, kwh: Floats) -> Floats:
        """Return the price of this charging in each step. Solar power costs its lost feed-in."""
        surplus = np.maximum(-self.net_load_kwh, 0.0)
        solar = np.minimum(kwh, surplus)
        # Solar power beyond the export limit, or at a negative price, would have been curtailed.
        unsold = (solar - (surplus - self.export_limit_kwh).clip(0)).clip(0)
        saved = solar * self.buy_eur_mwh - unsold * self.sell_eur_mwh.clip(0)
        return np.asarray(self.buy_eur_mwh - saved / np.where(kwh > 0, kwh, np.inf))


@dataclass(frozen=True)
class MeteredBill:
    """What the meters of one pool measured during the run, and what that cost."""

    kwh: float
    eur: float
    kwh_by_vehicle: Floats
    """The metered energy of each car, which is 0 for a car without a meter of its own."""
    eur_by_vehicle: Floats
    fixed_eur: float
    """One car's share of the yearly fees during the run. It is 0 under a contract price."""

    def eur_mwh(self) -> Floats:
        """Return each car's mean price: that of its own meter, or else that of its pool."""
        mean = np.full(len(self.kwh_by_vehicle), self.eur / self.kwh)
        has_own = self.kwh_by_vehicle > 0
        np.divide(self.eur_by_vehicle, self.kwh_by_vehicle, out=mean, where=has_own)
        return np.asarray(1000 * mean)

    def as_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}


@dataclass(frozen=True)
class Reference:
    """What a run's saving is measured against, as `[reference]` sets it."""

    keys: ReferenceKeys
    years: float
    has_end_value: bool
    """Whether `trading.end_value_eur_mwh` sets the value of stored energy."""
    public_eur_mwh: dict[str, float]
    prices: dict[str, EnergyPrices]
    bills: dict[str, MeteredBill]
    notes: tuple[str, ...]
    """The run's notes. In a back-test, the first says what the saving is measured against."""
    _cars: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    """The energy that `yearly_eur` billed. The audit needs it, even if no table has `unmanaged`."""
    _meters: dict[str, dict[str, float]] = field(default_factory=dict)
    """What it billed for the meter of each home and site, which the audit needs likewise."""

    def yearly_eur(
        self, agent: "Aggregator", unmanaged: pl.DataFrame, bill: pl.DataFrame
    ) -> pl.Series:
        """Return each car's reference bill in € a year.

        Args:
            agent: The aggregator of the pool, home or site under unmanaged charging.
            unmanaged: The totals of its cars over the run.
            bill: Its rows of the table `bill`.
        """
        # Inputs are checked before Mesa is loaded, which takes a second or two.
        from agents.aggregator import Prosumer

        pool, stored_kwh = agent.pool, pl.col("final_kwh") - pl.col("initial_kwh")
        cars = unmanaged.select("vehicle", "import_kwh", "public_kwh", stock_change_kwh=stored_kwh)
        self._cars[pool] = cars.to_dict(as_series=False)
        price = pl.Series(self.bills[pool].eur_mwh()) if self.bills else self.keys.price_eur_mwh
        assert price is not None
        # Each side values its stock at what it pays, so that filling up at the start saves nothing.
        stock_eur = unmanaged["stock_value_eur"]
        if not (self.has_end_value or agent.fleet.pool.has_visitors):
            stock_eur = cars["stock_change_kwh"] / unmanaged["charge_efficiency"] * price / 1000
        energy_eur: pl.Series | float = cars["import_kwh"] * price / 1000
        yearly_eur = self.keys.base_eur_per_vehicle_year
        if isinstance(agent, Prosumer):
            energy_eur = self._meter_eur(agent, float(np.asarray(energy_eur).sum())) / cars.height
            lines = [*_KEPT_LINES, *(refund.name for refund in agent.fleet.pool.tariff.refunds)]
            kept = bill.filter(pl.col("item").is_in(lines))["eur_per_year"].to_numpy()
            yearly_eur += kept.sum() / agent.fleet.pool.weights.sum()
        eur = cars["public_kwh"] * self.public_eur_mwh[pool] / 1000 + energy_eur
        fixed_eur = self.bills[pool].fixed_eur if self.bills else 0
        return (eur - stock_eur + fixed_eur) / self.years + yearly_eur

    def _meter_eur(self, agent: "Prosumer", charging_eur: float) -> float:
        """Return what the energy of a whole meter costs in the run, less what its feed-in earns.

        A contract bills all import. Without one, the meter pays its own tariff, and `charging_eur`
        takes the place of what unmanaged charging costs there.
        """
        prices, cars_kwh = self.prices[agent.pool], agent.schedule.cars_kwh.sum(axis=0)
        imported, exported, _ = agent.schedule.registers(slice(None))
        meter = self._meters[agent.pool] = {
            "import_eur": float((imported * prices.buy_eur_mwh).sum()) / 1000,
            "feed_in_eur": float((exported * prices.sell_eur_mwh).sum()) / 1000,
            "charging_eur": float((cars_kwh * prices.charging_eur_mwh(cars_kwh)).sum()) / 1000,
        }
        more_eur = charging_eur - meter["charging_eur"] if self.keys.price_eur_mwh is None else 0
        return meter["import_eur"] - meter["feed_in_eur"] + more_eur

    def as_json(self) -> dict[str, Any]:
        """Return the entry `reference` of `run.json`. Call `yearly_eur` for each pool first."""
        if self.keys.kind == "unmanaged":
            return {}
        pools = {
            name: {"public_eur_mwh": self.public_eur_mwh[name], "unmanaged": cars}
            | ({"metered": self.bills[name].as_json()} if self.bills else {})
            | ({"meter": self._meters[name]} if name in self._meters else {})
            for name, cars in self._cars.items()
        }
        return {"basis": self.notes[0], "pools": pools}


def prepare_reference(
    scenario: Scenario,
    calendar: Calendar,
    prices: Prices,
    pools: Sequence[Pool],
    files: InputFiles,
    shared: SharedInputs,
) -> Reference:
    """Prepare the scenario's reference, and read its meter file if it has one."""
    keys, bills, notes = scenario.reference, dict[str, MeteredBill](), list[str]()
    energy_prices = {
        pool.name: _energy_prices(scenario, prices.of_first_market(calendar), pool, index)
        for index, pool in enumerate(pools)
        if keys.kind == "metered" or (keys.kind == "fixed_price" and pool.premises)
    }
    if keys.kind == "fixed_price":
        contract = f"a contract at {keys.price_eur_mwh or 0:g} €/MWh{_base_charge_text(keys)}"
        notes = [f"The saving is against unmanaged charging under {contract}."]
    elif keys.kind == "metered":
        bills, notes = _metered_bills(
            scenario, calendar, prices, pools, energy_prices, files, shared
        )
    if keys.kind != "unmanaged":
        notes += _meter_notes(scenario)
    return Reference(
        keys=keys,
        years=calendar.grid.years,
        has_end_value=scenario.trading.end_value_eur_mwh is not None,
        public_eur_mwh={pool.name: pool.tariff.public_eur_mwh for pool in pools},
        prices=energy_prices,
        bills=bills,
        notes=(*notes, *_plausibility_warnings(keys, pools, calendar.grid.steps)),
    )


def _metered_bills(
    scenario: Scenario,
    calendar: Calendar,
    prices: Prices,
    pools: Sequence[Pool],
    energy_prices: dict[str, EnergyPrices],
    files: InputFiles,
    shared: SharedInputs,
) -> tuple[dict[str, MeteredBill], list[str]]:
    """Price the metered charging, and return each pool's bill and the run's notes."""
    keys, grid = scenario.reference, calendar.grid
    path, meters = _read_meters(scenario, prices.zone, pools, files, shared)
    matches = match_meters(path, meters, {pool.name: pool.vehicle_names for pool in pools})
    remedy = "set reference.skip_gaps = true"
    notes = [*meters.notes, *matches.notes]
    notes += check_coverage(path, matches.used, grid, keys.skip_gaps, remedy)
    bills, needs = {}, {}
    for index, pool in enumerate(pools):
        eur_kwh = energy_prices[pool.name].buy_eur_mwh / 1000
        if keys.price_eur_mwh is None:
            notes += _place_notes(scenario, prices.of_first_market(calendar), pool, index)
            if pool.premises:
                by_meter = (meter.kwh_by_step(grid) for meter, _ in matches.by_pool[pool.name])
                all_kwh = sum(by_meter, np.zeros(grid.steps))
                eur_kwh = energy_prices[pool.name].charging_eur_mwh(all_kwh) / 1000
        own, total = np.zeros((len(pool.weights), 2)), np.zeros(2)
        for meter, car in matches.by_pool[pool.name]:
            kwh = meter.kwh_by_step(grid)
            total += (amounts := np.array([kwh.sum(), (kwh * eur_kwh).sum()]))
            if car is not None:
                own[car] += amounts
        if not total[0]:
            raise InputError(
                f'{path}: there is no charging of pool "{pool.name}" from {grid.start} to '
                f"{grid.end}, so there is nothing to compare with."
            )
        costs = pool.tariff.fixed_costs if keys.price_eur_mwh is None else ()
        due = (cost for cost in costs if not cost.strategies or "unmanaged" in cost.strategies)
        fixed_eur = float(sum(cost.eur_by_day.sum() for cost in due))
        bills[pool.name] = MeteredBill(total[0], total[1], own[:, 0], own[:, 1], fixed_eur)
        # A meter measures real cars, however many more they stand for.
        counts = pool.weights / pool.scale
        if cars := [car for _, car in matches.by_pool[pool.name] if car is not None]:
            counts = np.isin(np.arange(len(counts)), cars).astype(float)
        need_kwh = pool.itineraries.totals(grid.steps)[0] / pool.cars.charge_efficiency
        needs[pool.name] = float(need_kwh @ counts)
    basis = _basis_notes(scenario, path, bills, needs, matches.is_shared)
    return bills, [*basis, *(f"{path.name}: {note}" for note in notes)]


def _read_meters(
    scenario: Scenario, zone: str, pools: Sequence[Pool], files: InputFiles, shared: SharedInputs
) -> tuple[Path, Meters]:
    keys = scenario.reference
    assert keys.file
    path = files.find(("reference", "file"), keys.file)
    options = Options(
        prefix="reference.",
        timezone=keys.timezone,
        date_order=keys.date_order,
        columns=parse_columns(keys.columns, files.source.place(("reference", "columns"))),
        default_clock=clock_or_exchange(zone),
    )
    charge_kw = {
        (pool_name, name): kw
        for pool in pools
        for pool_name in (pool.name, None)
        for name, kw in zip(pool.vehicle_names, pool.cars.charge_kw.tolist(), strict=True)
    }
    usual_kw = float(np.median(list(charge_kw.values())))

    def read() -> Meters:
        names = {name for _, name in charge_kw}
        return read_meters(path, options, names, lambda *car: charge_kw.get(car, usual_kw))

    return path, shared.get((files.found[-1], options, charge_kw), files, read)


def _energy_prices(scenario: Scenario, market: Floats, pool: Pool, index: int) -> EnergyPrices:
    """Return the reference's prices: those that a contract fixes, or else market and fees."""
    # Refunds have a limit, so the reference keeps those that unmanaged charging was paid.
    rates, place = replace(pool.tariff, refunds=()).rates(0, market), _places(scenario, index)[0]
    buy = _at_place(rates.buy_eur_mwh, place) + rates.traded_eur_mwh
    sell = _at_place(rates.sell_eur_mwh, place) - rates.traded_eur_mwh
    contract_eur_mwh, premises = scenario.reference.price_eur_mwh, pool.premises
    if contract_eur_mwh is None and premises:
        contract_eur_mwh = premises.contract.buy_eur_mwh
    if contract_eur_mwh is not None:
        buy[:] = contract_eur_mwh
    if not premises:
        return EnergyPrices(buy, sell)
    if premises.contract.feed_in_eur_mwh is not None:
        sell[:] = premises.contract.feed_in_eur_mwh
    net_load_kwh = premises.load_kwh - premises.solar_kwh
    return EnergyPrices(buy, sell, net_load_kwh, premises.export_limit_kw * STEP_HOURS)


def _places(scenario: Scenario, index: int) -> Sequence[str]:
    return scenario.fleets[index].charging_places or ["home"]


def _at_place(eur_mwh: Floats, place: str) -> Floats:
    """Return a place's row of a table of rates, which may have one row for all places."""
    return np.asarray(eur_mwh[CHARGING_PLACES.index(place) if len(eur_mwh) > 1 else 0])


def _place_notes(scenario: Scenario, market: Floats, pool: Pool, index: int) -> list[str]:
    """Return a note if a pool's fees differ by place, since a meter file names no place."""
    places, buy = _places(scenario, index), pool.tariff.rates(0, market).buy_eur_mwh
    if all((_at_place(buy, place) == _at_place(buy, places[0])).all() for place in places):
        return []
    return [f'Pool "{pool.name}" pays the fees at {places[0]}, the first of its charge_at.']


def _meter_notes(scenario: Scenario) -> list[str]:
    """Return notes on how the reference bills the rest of each home and site."""
    has_contract = scenario.reference.price_eur_mwh is not None
    tariff = "the contract's price" if has_contract else "its own tariff"
    notes = []
    if scenario.meters:
        notes.append(
            f"The reference of a home or site pays {tariff} for the building's import too. Its "
            "feed-in, peak charge and connection charge are those of unmanaged charging."
        )
    for keys in scenario.meters:
        has_storage = keys.heat_pump or (keys.battery and not isinstance(keys, SiteKeys))
        if has_contract and has_storage and keys.buy_eur_mwh is None:
            notes.append(
                f'In the reference, the battery or heat pump of "{keys.name}" still follows market '
                "prices, which gains nothing under the contract. So the saving may be too high."
            )
        fills_up = keys.initial_soc < keys.max_soc and scenario.trading.end_value_eur_mwh is None
        has_solar_site = isinstance(keys, SiteKeys) and keys.solar_kwp
        if has_contract and has_solar_site and fills_up and scenario.grid().is_under_a_year:
            notes.append(
                f'The cars of "{keys.name}" may first fill up on solar power, which the reference '
                "values at the contract's price. So the yearly saving may be too low. To avoid "
                "that, set initial_soc to max_soc."
            )
    return notes


def _base_charge_text(keys: ReferenceKeys) -> str:
    base_eur = keys.base_eur_per_vehicle_year
    return f" and {base_eur:g} € a car and year" if base_eur else ""


def _basis_notes(
    scenario: Scenario,
    path: Path,
    bills: dict[str, MeteredBill],
    needs: dict[str, float],
    is_shared: bool,
) -> list[str]:
    """Return notes on what the saving is measured against, and on energy that does not match."""
    keys, kwh = scenario.reference, [bill.kwh for bill in bills.values()]
    price = 1000 * sum(bill.eur for bill in bills.values()) / sum(kwh)
    tariff = "the scenario's tariffs" if scenario.meters else "the first market's prices with fees"
    paid = f"{tariff} ({price:.2f} €/MWh on average)"
    if keys.price_eur_mwh is not None:
        paid = f"the contract's {keys.price_eur_mwh:g} €/MWh"
    paid += _base_charge_text(keys)
    metered, needed = kwh[0] if is_shared else sum(kwh), sum(needs.values())
    notes = [
        f"The saving is against the charging in {path.name} at {paid}, scaled from the metered "
        f"{metered:,.0f} kWh to what the simulated cars need ({needed:,.0f} kWh for their driving)."
    ]
    pairs = {"": (metered, needed)}
    if not is_shared and len(bills) > 1:
        pairs = {f' of pool "{name}"': (bills[name].kwh, needs[name]) for name in bills}
    for of_pool, (metered, needed) in pairs.items():
        if max(metered, needed) > _FAR_APART * min(metered, needed):
            notes.append(
                f"The metered and the simulated energy{of_pool} lie far apart ({metered:,.0f} and "
                f"{needed:,.0f} kWh), so the saving is not that of the metered fleet. Check "
                "the pool's size and mobility, and the file's unit."
            )
    return notes


def _plausibility_warnings(keys: ReferenceKeys, pools: Sequence[Pool], steps: int) -> list[str]:
    """Return notes on reference keys that are unused, or that make the saving misleading."""
    used = {"kind"}
    if keys.kind != "unmanaged":
        used |= {"price_eur_mwh", "base_eur_per_vehicle_year"}
    unused = [name for name in keys.changed() if name not in used]
    notes = []
    if unused and keys.kind != "metered":
        notes.append(
            f'With reference.kind = "{keys.kind}", these are not used: {", ".join(unused)}.'
        )
    if keys.kind == "unmanaged" or keys.price_eur_mwh is None:
        return notes
    if 0 < keys.price_eur_mwh < _LEAST_LIKELY_EUR_MWH:
        notes.append(
            f"reference.price_eur_mwh = {keys.price_eur_mwh:g} looks like a price per kWh, "
            f"which would be {keys.price_eur_mwh * 1000:g} €/MWh."
        )
    # The fixed price of a home or site includes its fees.
    on_market = (it for it in pools if not it.premises or it.premises.contract.buy_eur_mwh is None)
    if not all(pool.tariff.rates(0, np.zeros(steps)).buy_eur_mwh.any() for pool in on_market):
        notes.append(
            "The simulated cars pay no fee on their imports, so any grid fees and taxes in the "
            "contract's price count as saved. See [fees]."
        )
    return notes
