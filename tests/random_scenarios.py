"""What our property tests draw beyond `marketsim.testing`: coupled options, homes and sites."""

import tempfile
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
from hypothesis import strategies as st

import marketsim
from marketsim.testing import (
    SEPARABLE,
    check,
    option,
    plain_scenarios,
    price_rows,
    quarter_hours,
    reserve_tables,
    some_options,
    with_charger_at_work,
)


@dataclass
class World:
    """A drawn scenario in parts, which a test may change before it runs them."""

    prices: pl.DataFrame = field(repr=False)
    profile: pl.DataFrame = field(repr=False)
    pool: dict
    tables: dict

    @classmethod
    def of(cls, scenario):
        (pool,) = scenario.pop("pools")
        return cls(scenario.pop("prices")["file"], pool.pop("mobility"), pool, scenario)

    @property
    def markets(self):
        return self.tables["trading"]["markets"]

    def run(self, prices=None, **overrides):
        return marketsim.run(self._scenario(prices), overrides=overrides)

    def check(self, **overrides):
        """Run it as users check their strategies, and see that its report can be written."""
        results = check(self._scenario(), overrides=overrides)
        marketsim.report(results)
        return results

    def _scenario(self, prices=None):
        file = self.prices if prices is None else prices
        pool = self.pool | {"mobility": self.profile}
        return self.tables | {"prices": {"file": file}, "pools": [pool]}


def worlds(*choices, **named_choices):
    return plain_scenarios(*choices, **named_choices).map(World.of)


EVERY = {
    **SEPARABLE,
    "wear": option(pools__battery_eur_kwh=[20.0, 100.0]),
    "limit": option(pools__connection_kw=[15.0, 1.5]),
    "least": option(pools__min_power_kw=[1.4, 0.7]),
    "lots": option(trading__lot_mw=[0.004, 0.1]),
    "impact": option(depth__impact_eur_mwh=[30.0], depth__volume_mw=[{}, {"day_ahead": 0.02}]),
    "cycles": option(pools__max_cycles_per_year=[150.0, 0.0, 700.0]),
    "hours": option(pools__max_hours_per_day=[5.0, 1.0]),
}


@st.composite
def option_worlds(draw, options, most, **choices):
    """A world, and overrides for up to `most` options. Its cars charge at two places."""
    scenario = draw(plain_scenarios(**choices))
    scenario["pools"][0] = with_charger_at_work(scenario["pools"][0])
    return World.of(scenario), draw(some_options(options, 1, most))


@st.composite
def reserve_worlds(draw, most, **choices):
    """Such a world that sells reserve. It keeps the usual gates, since its plans take longer."""
    options = {name: each for name, each in EVERY.items() if name != "gates"}
    world, overrides = draw(option_worlds(options, most, **choices))
    world.tables["reserves"] = draw(reserve_tables(world.tables["start"], world.tables["end"]))
    return world, overrides


# Ordinary days, the end of a month, and both changes of the clock.
_STARTS = [date(2019, 6, 3), date(2019, 1, 31), date(2019, 3, 31), date(2019, 10, 26)]
_FEES = [
    {"name": "grid", "eur_mwh": 70, "refund": "export", "rates": [{"eur_mwh": 9, "hours": "0-6"}]},
    {"name": "export", "eur_mwh": 4, "on": "export"},
    {"name": "broker", "eur_mwh": 1, "on": "trade"},
    {"name": "metering", "eur_per_year": 50},
]
_OF_METERS = {
    "buy_eur_mwh": [299, 80],
    "feed_in_eur_mwh": [116, 0, 320],
    "solar_kwp": [0, 12],
    "load_kwh_per_year": [0, 9000],
    "connection_kw": [1, 6],
    "feed_in_limit_kw": [0, 2],
    "peak_eur_kw": [0.1, 7],
    "peak_period": ["year"],
    "fixed_eur_per_year": [120],
    "losses": ["power"],
    "standby_kw": [0.03],
    "trade": [True],
    "traded_fee_eur_mwh": [5],
    "foresight": ["full"],
    "battery": [{}, {"capacity_kwh": 12, "use_eur_mwh": 20}, {"self_discharge_per_hour": 0.02}],
    "self_discharge_per_hour": [0.001, 0.05],
    "heat_pump": [{}, {"electric_kw": 0.4, "storage_kwh": 0}, {"cop": 3}],
    "represents": [1000],
    "wear_eur_mwh": [15],
    "max_hours_per_day": [3],
    "max_cycles_per_year": [60],
    "vehicle": ["ev1"],
    "min_power_kw": [1.4],
    "taper_soc": [0.6],
    "battery_eur_kwh": [60],
    "max_export_kwh_per_year": [700],
}
_OF_PROFILES = {
    "size": [2],
    "mobility": ["commuter", "parked"],
    "initial_soc": [0.1],
    "final_soc": [0.6],
    "plug_in_probability": [0.6],
    "departure_trip_factor": [1.5],
    "early_departure_probability": [0.5],
    "late_return_probability": [0.5],
    "forgotten_plug_probability": [0.3],
}
_SURPRISES = "early_departure_probability", "late_return_probability", "forgotten_plug_probability"
_OF_RECORDS = {"charger_kw": [3.7, [3.7, 22]], "max_soc": [0.9], "public_eur_mwh": [400]}
_OF_SCENARIOS = {
    "trading.markets": [["day_ahead", "continuous"], ["intraday_auction"]],
    "fees.purchase_eur_mwh": [18],
    "fees.trading_eur_mwh": [0.5],
    "fees.vat": [0.19],
    "fees.components": [_FEES],
    "fees.aggregator_share": [0.2],
    "depth.spread_eur_mwh": [4],
    "depth.impact_eur_mwh": [30],
    "trading.lot_mw": [0.002],
    "forecast.kind": ["noisy"],
    "output.schedule": ["none"],
    "output.plans": [True],
    "trading.gate_minutes": [60],
    "trading.lead_minutes": [30, 120],
}


class Erratic:
    def plan(self, seen):
        return np.random.default_rng(len(seen.time)).normal(0, 2, seen.plugged.shape)


class Optimising:
    def plan(self, seen):
        return seen.optimise(seen.price_eur_mwh[::-1])


@st.composite
def _some(draw, choices, most):
    names = draw(st.lists(st.sampled_from(list(choices)), max_size=most, unique=True))
    return {name: draw(st.sampled_from(choices[name])) for name in names}


@st.composite
def meter_worlds(draw, with_reserves=False):
    """A scenario, its overrides, and the folder that holds its files until it is dropped."""
    start, days = draw(st.sampled_from(_STARTS)), draw(st.integers(1, 2))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    holder = tempfile.TemporaryDirectory()
    folder, times = Path(holder.name), quarter_hours(start, days)
    series = ("day_ahead", "intraday_auction", "id3")
    prices = {name: rng.normal(45, 40, len(times)).round(2) for name in series}
    price_rows(start, days, **prices).write_parquet(folder / "prices.parquet")
    kind = draw(st.sampled_from(["homes", "sites", "records"]))
    keys = draw(_some(_OF_METERS, 8))
    if keys.get("connection_kw") == 1:
        keys.pop("min_power_kw", None)
    if with_reserves or keys.keys() & {"max_hours_per_day", "max_cycles_per_year"}:
        keys.pop("self_discharge_per_hour", None)
    if kind == "records":
        arrivals = times.gather(rng.integers(0, len(times), 5)) - timedelta(hours=1)
        stays = pl.Series(rng.integers(70, 700, 5) * 60_000_000).cast(pl.Duration("us"))
        records = {"arrival": arrivals, "departure": arrivals + stays}
        pl.DataFrame(records | {"energy_kwh": rng.uniform(0, 30, 5)}).write_csv(folder / "cars.csv")
        keys |= draw(_some(_OF_RECORDS, 2)) | {"charging_records": str(folder / "cars.csv")}
    else:
        keys |= {"size": 1} | draw(_some(_OF_PROFILES, 4))
        if "foresight" in keys or "trade" in keys:
            keys = {name: value for name, value in keys.items() if name not in _SURPRISES}
    scenario = {
        "seed": int(rng.integers(100)),
        "prices": {"file": str(folder / "prices.parquet")},
        # A rough plan must keep the rules too, and spares the search.
        "trading": {"markets": ["day_ahead"], "mip_gap": 1.0, "time_limit_s": 5},
        "homes" if kind == "homes" else "sites": [keys],
    }
    if "foresight" not in keys and "trade" not in keys and draw(st.booleans()):
        own = {"name": "own", "python": draw(st.sampled_from([Erratic, Optimising]))}
        scenario["strategies"] = [own | {"discharges": kind != "records"}]
        keys["strategies"] = ["smart", "own"]
    if with_reserves:
        follows_plan = kind == "records" or "foresight" in keys or "trade" in keys
        end = start + timedelta(days - 1)
        scenario["reserves"] = draw(reserve_tables(start, end, may_activate=not follows_plan))
    return scenario, draw(_some(_OF_SCENARIOS, 3)), holder
