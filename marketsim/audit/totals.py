"""Audit the tables `vehicles` and `summary`: their totals, limits and labels."""

import numpy as np
import polars as pl
from scipy.special import stdtrit

from marketsim.audit.evidence import TOLERANCE, AuditedPool, column_of, numbers, vehicle_in
from marketsim.audit.money import stock_eur_mwh
from marketsim.audit.yearly import yearly_cycles
from marketsim.runs.measures import ERRORS
from marketsim.runs.schemas import REPAIRED, TOTALS, YEARLY
from marketsim.scenario.pools import CAR_KEYS, GENERATED_MOBILITY, PoolKeys
from marketsim.scenario.premises import HomeKeys, SiteKeys
from price_data.arrays import Floats
from price_data.prices.price_set import by_quarter_hour

_LABEL_RULE = "what is synthetic, modelled or extrapolated is labelled so"
_FLOWS = ["import_kwh", "export_kwh", "driving_kwh", "public_kwh", "standby_kwh"]


def check_totals(pool: AuditedPool) -> None:
    """Check that the totals of cars and pool agree with each other and with the scenario."""
    _check_models(pool)
    _check_cars(pool)
    _check_pool(pool)
    _check_errors(pool)
    _check_pool_limits(pool)


def check_pool_rules(pool: AuditedPool) -> None:
    """Check Σ weights = `represents`, |net power| <= `connection_kw`, and each car's caps."""
    keys, grid, vehicles = pool.keys, pool.grid, pool.rows("vehicles")
    if keys.represents:
        rule = "a pool stands for as many cars as it represents"
        pool.equal(rule, "summary", pool.rows("summary")["weight"], keys.represents)
    if keys.connection_kw and not pool.home:
        holds = np.abs(pool.net_kwh) <= pool.connection_kwh + pool.tolerance
        pool.require("the pool stays within its connection", "delivery", holds, grid.label)
    for key, used in (
        ("max_cycles_per_year", pl.col("full_cycles_per_year")),
        ("max_hours_per_day", pl.col("operating_hours_per_year") * grid.years / grid.days),
        ("max_export_kwh_per_year", pl.col("export_kwh") / grid.years),
    ):
        if (cap := getattr(keys, key)) is not None and pool.is_managed:
            over = vehicles.filter(used > cap + 1e-4).height
            note = f' "{pool.name}", {pool.strategy}, {over} of {keys.size} cars exceed {key}'
            is_known = not over or any(note in text for text in pool.results.info["notes"])
            pool.require("a cap holds, or the run says that it fails", "vehicles", is_known)


def check_labels(pool: AuditedPool) -> None:
    """Check that the labels of tables, trades and `run.json` name the inputs' true origins."""
    prices, keys, stated = pool.results.prices, pool.scenario.prices, pool.results.info["synthetic"]
    # Only run.json knows whether a series was modelled before a user's mechanism cleared it.
    cleared = {it.series for it in pool.calendar.markets if it.name in pool.mechanisms}
    modelled = set(prices.filter(origin="modelled")["market"])
    modelled -= cleared - set(stated["modelled_prices"])
    of_prices = {
        "prices": not (keys.file or keys.source) or (prices["origin"] == "synthetic").any(),
        "modelled prices": bool(cleared),
        "modelled intraday prices": bool(modelled),
        "modelled forecast": pool.scenario.forecast.kind == "noisy",
    }
    is_drawn = pool.keys.mobility in GENERATED_MOBILITY and not pool.has_records
    profiles = _generated_profiles(pool.home) if pool.home else []
    flags = {
        **(of_prices if _takes_prices(pool, pool.keys) else {}),
        # Only run.json knows what the files of reserves said of themselves.
        "reserve prices": _has_generated_reserves(pool) or bool(stated.get("reserve_prices")),
        "modelled activation": bool(stated.get("modelled_activation")),
        # Only run.json knows what a mobility file said of itself.
        "mobility": is_drawn or pool.name in stated["mobility"],
        **dict.fromkeys(profiles, True),
    }
    label = " and ".join(name for name, applies in flags.items() if applies) or "none"
    for table in ("summary", "vehicles"):
        labels = set(pool.rows(table).select("synthetic_inputs", "extrapolated").rows())
        pool.require(_LABEL_RULE, table, labels == {(label, pool.grid.days < 365)})
    any_takes_prices = any(_takes_prices(pool, it) for it in pool.scenario.fleets)
    is_stated = (
        (of_prices["prices"] and any_takes_prices) == stated["prices"]
        and of_prices["modelled forecast"] == stated["modelled_forecast"]
        and modelled == set(stated["modelled_prices"])
        and flags["reserve prices"] == bool(stated.get("reserve_prices"))
        and flags["mobility"] == (pool.name in stated["mobility"])
        and profiles == stated.get("profiles", {}).get(pool.name, [])
    )
    pool.findings.require(_LABEL_RULE, "run.json", is_stated, f'breaks "{_LABEL_RULE}"')

    pairs = [(it.name, series) for it in pool.calendar.markets for series in it.traded_series]
    series = pl.DataFrame(pairs, ["market", "series"], orient="row")
    origins = by_quarter_hour(prices).select("origin", series="market", time="quarter")
    given = pool.rows("trades").filter(~pl.col("market").is_in(list(pool.mechanisms)))
    if pool.results.trade_prices.height:
        retraded = pl.col("market").is_in([it.name for it in pool.calendar.markets if it.indices])
        given = given.filter(~retraded | (pl.col("price_origin") != "file"))
    unfounded = given.join(
        series.join(origins, "series"),
        left_on=["market", "time", "price_origin"],
        right_on=["market", "time", "origin"],
        how="anti",
    )
    pool.require(_LABEL_RULE, "trades", unfounded.is_empty())


def _check_models(pool: AuditedPool) -> None:
    """Check each car against the scenario, or against other strategies if a file gave it."""
    vehicles = pool.rows("vehicles")
    expected = np.array([[getattr(pool.keys.vehicle, key)] for key in CAR_KEYS])
    if pool.keys.vehicle.file is not None:
        expected = _models_as_first_listed(pool)
    elif isinstance(pool.keys, SiteKeys):
        expected = _at_chargers(pool.keys, expected, _models_as_first_listed(pool))
    rule = "each car has the battery and power that the scenario gives it"
    pool.equal_by_car(rule, vehicles, dict(zip(CAR_KEYS, expected, strict=True)))


def _models_as_first_listed(pool: AuditedPool) -> Floats:
    """Return the battery and power that each car has under the pool's first strategy."""
    firsts = pool.results.vehicles.filter(pool=pool.name).unique("vehicle", keep="first")
    same = pool.rows("vehicles").select("vehicle").join(firsts, "vehicle", maintain_order="left")
    return numbers(same, CAR_KEYS)


def _at_chargers(keys: SiteKeys, usual: Floats, found: Floats) -> Floats:
    """Return a site's cars, each with a charger's power and room for its largest session."""
    expected = np.broadcast_to(usual, found.shape).astype(float)
    if keys.has_records:
        expected[0] = np.maximum(expected[0], found[0])
    if (given := keys.charger_kw) is not None:
        powers = np.atleast_1d(list(given.values()) if isinstance(given, dict) else given)
        if isinstance(given, dict):
            powers = powers[np.abs(np.minimum(powers, usual[1]) - found[1][:, None]).argmin(axis=1)]
        expected[1:3] = np.minimum(expected[1:3], powers)
    return expected


def _check_cars(pool: AuditedPool) -> None:
    """Check each car's energy balance over the run, its cycles, and the value of its stock.

    final = initial + η_charge × import + public − export / η_discharge − driving − standby
    """
    vehicles = pool.rows("vehicles")
    charge_efficiency, discharge_efficiency = numbers(vehicles, CAR_KEYS[3:])
    bought, sold, driving, public, standby, final = numbers(vehicles, [*_FLOWS, "final_kwh"])
    initial = pool.initial_kwh(vehicles)
    rate = stock_eur_mwh(pool, charge_efficiency)
    stored = bought * charge_efficiency + public
    cycles = yearly_cycles(pool, vehicles, stored)
    if pool.home or pool.keys.standby_sleeps:
        # Only a car's steps tell how much of a running loss fell on charging.
        least = yearly_cycles(pool, vehicles, stored - standby)
        cycles = vehicles["full_cycles_per_year"].to_numpy().clip(least, cycles)
    expected = {
        "initial_kwh": initial,
        "final_kwh": initial + stored - sold / discharge_efficiency - driving - standby,
        "stock_value_eur": (final - initial) * rate / 1000,
        "full_cycles_per_year": cycles,
    }
    rule = "a car's stock, its value and its cycles follow from its totals"
    pool.equal_by_car(rule, vehicles, expected)


def _check_pool(pool: AuditedPool) -> None:
    """Check summary = Σ weight × a car's totals = Σ steps, and the pool's energy balance."""
    vehicles, summary = pool.rows("vehicles"), pool.rows("summary")
    weights = vehicles["weight"].to_numpy()
    yearly = [name for name in YEARLY if name in summary]
    totals = [name for name in (*TOTALS, REPAIRED) if name in summary and name in vehicles]
    columns = ["vehicles", "weight", *totals, *yearly]
    sums, means = numbers(vehicles, totals) @ weights, numbers(vehicles, yearly) @ weights
    rule, found = "the pool's totals are the sums over its cars", numbers(summary, columns)[:, 0]
    expected = [vehicles.height, weights.sum(), *sums, *(means / weights.sum())]
    pool.equal(rule, "summary", found, expected, lambda column: columns[column])

    delivery, flows = pool.delivery, [*_FLOWS, "shortfall_kwh", "departures", "short_departures"]
    rule, found = "the pool's totals are the sums over its steps", numbers(delivery, flows).sum(1)
    pool.equal(rule, "delivery", found, numbers(summary, flows)[:, 0], lambda column: flows[column])
    bought, sold, driving, public, standby, stored = numbers(delivery, [*_FLOWS, "stored_kwh"])
    before = np.append(summary["initial_kwh"].item(), stored[:-1])
    # With mixed efficiencies, the balance lies between that of the worst car and of the best.
    efficiencies = numbers(vehicles, CAR_KEYS[3:])
    least, most = (
        before + bought * charging - sold / discharging - driving + public - standby
        for charging, discharging in (efficiencies.min(axis=1), efficiencies.max(axis=1))
    )
    pool.equal("energy balance", "delivery", stored, stored.clip(least, most), pool.grid.label)
    pool.equal("energy balance", "summary", summary["final_kwh"].item(), stored[-1])


def _check_errors(pool: AuditedPool) -> None:
    """Check each error that is given = t × √(Σ w² (x − mean)² ÷ (1 − Σ w²)), with Σ w = 1."""
    vehicles, summary = pool.rows("vehicles"), pool.rows("summary")
    shares = vehicles["weight"].to_numpy() / vehicles["weight"].sum()
    squares = shares @ shares
    for measure, name in ERRORS.items():
        if name in summary and (found := summary[name].item()) is not None:
            values, expected = vehicles[measure].to_numpy(), np.nan
            if squares < 1:
                variance = shares**2 @ (values - shares @ values) ** 2 / (1 - squares)
                expected = stdtrit(1 / squares - 1, 0.975) * np.sqrt(variance)
            pool.equal("a sampling error follows from the cars", "summary", found, expected)


def _check_pool_limits(pool: AuditedPool) -> None:
    """Check power and stock against the cars' limits, also where no schedule was kept."""
    vehicles = pool.rows("vehicles")
    limits, weights = pool.limits_kwh(vehicles), vehicles["weight"].to_numpy()
    columns = list(limits)
    per_car = numbers(pool.delivery, columns) / weights.sum()
    most = np.average([*limits.values()], 1, weights, keepdims=True)
    holds, where = (per_car >= -TOLERANCE) & (per_car <= most + TOLERANCE), pool.column_at(columns)
    pool.require("the pool stays within its cars' limits", "delivery", holds, where)
    flows = columns[:2]
    most = np.array([limits[name] for name in flows]) * pool.grid.steps + TOLERANCE
    holds, where = numbers(vehicles, flows) <= most, column_of(flows, vehicle_in(vehicles))
    pool.require("power within the car's limits", "vehicles", holds, where)


def _takes_prices(pool: AuditedPool, keys: PoolKeys) -> bool:
    is_fixed = isinstance(keys, HomeKeys) and not keys.takes_market_prices
    return not is_fixed or pool.scenario.has_activation


def _has_generated_reserves(pool: AuditedPool) -> bool:
    keys = pool.scenario.reserves
    return bool(keys and keys.markets and not keys.file)


def _generated_profiles(keys: HomeKeys) -> list[str]:
    pump, kwh = keys.heat_pump, keys.load_kwh_per_year
    flags = {
        "load": not keys.load and (not isinstance(keys, SiteKeys) if kwh is None else kwh),
        "solar": not keys.solar and keys.solar_kwp,
        "temperature": pump and not pump.temperature and not (pump.heat and pump.cop),
        "heat": pump and not pump.heat,
    }
    return [name for name, is_generated in flags.items() if is_generated]
