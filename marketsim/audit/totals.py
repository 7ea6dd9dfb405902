"""Audit the measures in `vehicles` and `summary`.

MERGED: Audit that whatever is generated, modelled or extrapolated says so.
"""

import numpy as np
import polars as pl

from marketsim.audit.evidence import TOLERANCE, AuditedPool, numbers
from marketsim.audit.money import stock_eur_mwh
from marketsim.audit.yearly import yearly_cycles
from marketsim.runs.schemas import TOTALS, YEARLY
from marketsim.scenario.pools import CAR_KEYS, GENERATED_MOBILITY, PoolKeys
from marketsim.scenario.premises import HomeKeys, SiteKeys
from price_data.arrays import Floats
from price_data.prices.price_set import by_quarter_hour

_RULE = "what is synthetic, modelled or extrapolated is labelled so"


def check_labels(case: AuditedPool) -> None:
    prices, keys, said = case.results.prices, case.scenario.prices, case.results.info["synthetic"]
    modelled = set(prices.filter(origin="modelled")["market"])
    of_prices = {
        "prices": not (keys.file or keys.source) or (prices["origin"] == "synthetic").any(),
        "modelled intraday prices": bool(modelled),
        "modelled forecast": case.scenario.forecast.kind == "noisy",
    }
    is_drawn = case.pool.mobility in GENERATED_MOBILITY and not case.has_records
    profiles = _generated_profiles(case.home) if case.home else []
    flags = {
        **{name: is_so and _takes_prices(case.pool) for name, is_so in of_prices.items()},
        # Only run.json knows what a mobility file said of itself.
        "mobility": is_drawn or case.pool.name in said["mobility"],
        **dict.fromkeys(profiles, True),
    }
    label = " and ".join(name for name, is_so in flags.items() if is_so) or "none"
    for table in ("summary", "vehicles"):
        labels = set(case.rows(table).select("synthetic_inputs", "extrapolated").rows())
        case.require(_RULE, table, labels == {(label, case.calendar.grid.days < 365)})
    is_said = (
        (of_prices["prices"] and any(map(_takes_prices, case.scenario.fleets))) == said["prices"]
        and of_prices["modelled forecast"] == said["modelled_forecast"]
        and modelled == set(said["modelled_prices"])
        and flags["mobility"] == (case.pool.name in said["mobility"])
        and profiles == said.get("profiles", {}).get(case.pool.name, [])
    )
    case.findings.note(_RULE, "run.json", "", None if is_said else f': breaks "{_RULE}".')

    series = pl.DataFrame(
        [(market.name, market.series) for market in case.calendar.markets],
        ["market", "series"],
        orient="row",
    )
    origins = by_quarter_hour(prices).select("origin", series="market", time="quarter")
    unfounded = case.rows("trades").join(
        series.join(origins, "series"),
        left_on=["market", "time", "price_origin"],
        right_on=["market", "time", "origin"],
        how="anti",
    )
    case.require(_RULE, "trades", unfounded.is_empty())


def _takes_prices(keys: PoolKeys) -> bool:
    return not isinstance(keys, HomeKeys) or keys.takes_market_prices


def _generated_profiles(keys: HomeKeys) -> list[str]:
    pump, kwh = keys.heat_pump, keys.load_kwh_per_year
    flags = {
        "load": not keys.load and (not isinstance(keys, SiteKeys) if kwh is None else kwh),
        "solar": not keys.solar and keys.solar_kwp,
        "temperature": pump and not pump.temperature and not (pump.heat and pump.cop),
        "heat": pump and not pump.heat,
    }
    return [name for name, is_so in flags.items() if is_so]


_FLOWS = ["import_kwh", "export_kwh", "driving_kwh", "public_kwh", "standby_kwh"]


def check_totals(case: AuditedPool) -> None:
    _check_models(case)
    _check_cars(case)
    _check_pool(case)
    _check_pool_limits(case)


def _check_models(case: AuditedPool) -> None:
    """A vehicle file is not in the run folder, but its cars are the same under every strategy."""
    vehicles = case.rows("vehicles")
    expected = np.array([[getattr(case.pool.vehicle, key)] for key in CAR_KEYS])
    firsts = case.results.vehicles.filter(pool=case.pool.name).unique("vehicle", keep="first")
    same = vehicles.select("vehicle").join(firsts, "vehicle", maintain_order="left")
    if case.pool.vehicle.file is not None:
        expected = numbers(same, CAR_KEYS)
    elif isinstance(case.pool, SiteKeys):
        expected = _at_chargers(case.pool, expected, numbers(same, CAR_KEYS))
    case.equal(
        "each car has the battery and power that the scenario gives it",
        "vehicles",
        numbers(vehicles, CAR_KEYS),
        expected,
        lambda column, row: f'{CAR_KEYS[column]} of vehicle "{vehicles["vehicle"][row]}"',
    )


def _at_chargers(keys: SiteKeys, usual: Floats, found: Floats) -> Floats:
    """A site's car has the power of one of its chargers, and room for its largest session."""
    expected = np.broadcast_to(usual, found.shape).astype(float)
    if keys.has_records:
        expected[0] = np.maximum(expected[0], found[0])
    if (given := keys.charger_kw) is not None:
        powers = np.atleast_1d(list(given.values()) if isinstance(given, dict) else given)
        if isinstance(given, dict):
            powers = powers[np.abs(np.minimum(powers, usual[1]) - found[1][:, None]).argmin(axis=1)]
        expected[1:3] = np.minimum(expected[1:3], powers)
    return expected


def _check_cars(case: AuditedPool) -> None:
    vehicles = case.rows("vehicles")
    gain, loss = numbers(vehicles, CAR_KEYS[3:])
    bought, sold, driving, public, standby, final = numbers(vehicles, [*_FLOWS, "final_kwh"])
    initial = case.initial_kwh(vehicles)
    rate = stock_eur_mwh(case, gain)
    stored = bought * gain + public
    cycles = yearly_cycles(case, vehicles, stored)
    if case.home:
        # Only a car's steps tell how much of a loss at part load fell on charging.
        least = yearly_cycles(case, vehicles, stored - standby)
        cycles = vehicles["full_cycles_per_year"].to_numpy().clip(least, cycles)
    expected = {
        "initial_kwh": initial,
        "final_kwh": initial + stored - sold / loss - driving - standby,
        "stock_value_eur": (final - initial) * rate / 1000,
        "full_cycles_per_year": cycles,
    }
    columns = list(expected)
    case.equal(
        "a car's stock, its value and its cycles follow from its totals",
        "vehicles",
        numbers(vehicles, columns),
        list(expected.values()),
        lambda column, row: f'{columns[column]} of vehicle "{vehicles["vehicle"][row]}"',
    )


def _check_pool(case: AuditedPool) -> None:
    vehicles, summary = case.rows("vehicles"), case.rows("summary")
    weights = vehicles["weight"].to_numpy()
    yearly = [name for name in YEARLY if name in summary]
    columns = ["vehicles", "weight", *TOTALS, *yearly]
    sums, means = numbers(vehicles, TOTALS) @ weights, numbers(vehicles, yearly) @ weights
    case.equal(
        "the pool's totals are the sums over its cars",
        "summary",
        numbers(summary, columns)[:, 0],
        [vehicles.height, weights.sum(), *sums, *(means / weights.sum())],
        lambda column: columns[column],
    )

    delivery, flows = case.delivery, [*_FLOWS, "shortfall_kwh", "departures", "short_departures"]
    case.equal(
        "the pool's totals are the sums over its steps",
        "delivery",
        numbers(delivery, flows).sum(axis=1),
        numbers(summary, flows)[:, 0],
        lambda column: flows[column],
    )
    bought, sold, driving, public, standby, stored = numbers(delivery, [*_FLOWS, "stored_kwh"])
    before = np.append(summary["initial_kwh"].item(), stored[:-1])
    # With mixed efficiencies, the balance lies between that of the worst car and of the best.
    gains, losses = numbers(vehicles, CAR_KEYS[3:])
    least, most = (
        before + bought * extreme(gains) - sold / extreme(losses) - driving + public - standby
        for extreme in (np.min, np.max)
    )
    label = case.calendar.grid.label
    case.equal("energy balance", "delivery", stored, stored.clip(least, most), label)
    case.equal("energy balance", "summary", summary["final_kwh"].item(), stored[-1])


def _check_pool_limits(case: AuditedPool) -> None:
    """These hold for cars whose schedule was not kept, too."""
    vehicles = case.rows("vehicles")
    limits, weights = case.limits_kwh(vehicles), vehicles["weight"].to_numpy()
    columns = list(limits)
    per_car = numbers(case.delivery, columns) / weights.sum()
    most = np.average([*limits.values()], 1, weights, keepdims=True)
    case.require(
        "the pool stays within its cars' limits",
        "delivery",
        (per_car >= -TOLERANCE) & (per_car <= most + TOLERANCE),
        lambda column, step: f"{columns[column]} at {case.calendar.grid.label(step)}",
    )
    flows = columns[:2]
    case.require(
        "power within the car's limits",
        "vehicles",
        numbers(vehicles, flows)
        <= np.array([limits[name] for name in flows]) * case.calendar.grid.steps + TOLERANCE,
        lambda column, row: f'{flows[column]} of vehicle "{vehicles["vehicle"][row]}"',
    )
