"""Hypothesis strategies for small scenarios: cars, trips, prices, fees, options and meters."""

import tempfile
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
from hypothesis import strategies as st

import marketsim
from tests.helpers import ALL_MARKETS, price_rows, profile_rows, quarter_hours, scenario

# Both clock changes fall on the first or second day.
STARTS = [
    date(2019, 6, 3),
    *(date(2019, 3, d) for d in (30, 31)),
    *(date(2019, 10, d) for d in (26, 27)),
]
SERIES = ["day_ahead", "intraday_auction", "id3", "id_avg"]


@dataclass
class World:
    prices: pl.DataFrame = field(repr=False)
    profile: pl.DataFrame = field(repr=False)
    markets: list
    pool: dict
    tables: dict

    def run(self, prices=None, **overrides):
        with tempfile.TemporaryDirectory() as folder:
            prices = self.prices if prices is None else prices
            keys = scenario(
                Path(folder), prices, self.profile, self.markets, self.pool, **self.tables
            )
            return marketsim.run(keys, overrides=overrides)


def one_of(*values):
    return st.sampled_from(values)


@st.composite
def pools(draw):
    max_soc = draw(one_of(1.0, 0.8))
    soc = one_of(0.0, 0.2, 0.55, 0.7, max_soc)
    return {
        "vehicle": {
            "capacity_kwh": draw(one_of(40.0, 8.0, 100.0)),
            "charge_kw": draw(one_of(11.0, 1.4, 22.0)),
            "discharge_kw": draw(one_of(11.0, 3.7, 0.0)),
            "charge_efficiency": draw(one_of(0.925, 1.0, 0.7)),
            "discharge_efficiency": draw(one_of(0.92, 1.0, 0.7)),
        },
        "max_soc": max_soc,
        "initial_soc": draw(soc),
        "safety_soc": draw(soc),
        "departure_soc": draw(soc),
        "final_soc": draw(st.none() | soc),
        "plug_in_probability": draw(one_of(1.0, 1.0, 0.6)),
        "wear_eur_mwh": draw(one_of(0.0, 12.0)),
    }


@st.composite
def worlds(
    draw, days=(1, 2, 3), days_after=(0, 1, 3), cars=(1, 3), level=(40, 0, -30), markets=None
):
    start, traded = draw(one_of(*STARTS)), draw(one_of(*days))
    known = traded + draw(one_of(*days_after))
    count = len(quarter_hours(start, known))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))

    # Rounding to tens makes ties.
    mean, swing, digits = draw(one_of(*level)), draw(one_of(30, 3)), draw(one_of(2, -1))
    series = {name: rng.normal(mean, swing, count).round(digits) for name in SERIES}
    trips = []
    for car in range(draw(one_of(*cars))):
        away = (np.cumsum(rng.random(count) < draw(one_of(0.03, 0.3, 0.005))) + rng.integers(2)) % 2
        kwh = away * rng.random(count) * draw(one_of(0.4, 4.0))
        trips.append(profile_rows(away == 0, kwh, start, known, f"car {car}"))
    tables = {
        "seed": draw(st.integers(0, 99)),
        "start": start,
        "end": start + timedelta(traded - 1),
        "trading": {
            "horizon_days": draw(one_of(2, 1, 4)),
            "min_spread_eur_mwh": draw(one_of(0.0, 8.0)),
            "end_value_eur_mwh": draw(one_of(None, 35.0, -10.0)),
        },
        "fees": {
            "purchase_eur_mwh": draw(one_of(0.0, 18.0)),
            "trading_eur_mwh": draw(one_of(0.0, 1.5)),
        },
    }
    subsets = st.lists(one_of(*ALL_MARKETS), min_size=1, unique=True)
    chosen = draw(subsets if markets is None else one_of(*markets))
    return World(
        price_rows(start, known, **series), pl.concat(trips), chosen, draw(pools()), tables
    )


def _one_of(*values):
    return st.sampled_from(values)


def _limits(on):
    """They fall within the days of `worlds.STARTS`, or just miss them."""
    hours = ["22-6", "07:00-24:00"] + ["21:30-05:45", ["1:15-2:30", "17-20"]] * (on != "trade")
    limits = {
        "hours": _one_of(*hours),
        "weekdays": _one_of("mon-fri", "sun", "sat-mon"),
        "season": _one_of("oct-mar", "31 mar-3 jun", ["jun", "27 oct"]),
        "start": _one_of(date(2019, 3, 31), date(2019, 6, 4)),
        "end": _one_of(date(2019, 6, 4), date(2019, 10, 27)),
    }
    if on != "trade":
        limits["places"] = _one_of(["home"], ["work", "public"], ["home", "public"])
    chosen = st.lists(_one_of(*limits), max_size=2, unique=True)
    return chosen.flatmap(lambda keys: st.fixed_dictionaries({key: limits[key] for key in keys}))


@st.composite
def _components(draw):
    on = draw(_one_of("import", "import", "import", "export", "trade", "year"))
    if on == "year":
        return {
            "eur_per_year": draw(_one_of(120.0, -110.0)),
            "strategies": draw(_one_of([], ["bidirectional"], ["unmanaged", "smart"])),
            "start": draw(_one_of(date(2019, 1, 1), date(2019, 6, 4))),
        }
    keys = {"on": on, "recipient": draw(_one_of("grid operator", "state", "supplier"))}
    if on == "import":
        keys["refund"] = draw(_one_of("export_and_losses", "export", "none"))
        keys["bears_vat"] = draw(st.booleans())
    may_pay_out = on != "trade" and keys.get("refund", "none") == "none"
    rates = _one_of(1.5, 0.2) if on == "trade" else _one_of(60.0, 4.0, *[-15.0] * may_pay_out)
    others = [{"eur_mwh": draw(rates), **draw(_limits(on))} for _ in range(draw(_one_of(0, 1, 2)))]
    own = draw(_limits(on)) if draw(_one_of(False, False, True)) else {}
    return {**keys, **own, "eur_mwh": draw(rates), "rates": others}


@st.composite
def fee_tables(draw):
    """A scenario's `fees`. It names no pool, and only built-in strategies."""
    components = draw(st.lists(_components(), min_size=1, max_size=3))
    return {
        "purchase_eur_mwh": draw(_one_of(0.0, 18.0)),
        "trading_eur_mwh": draw(_one_of(0.0, 0.0, 1.5)),
        "vat": draw(_one_of(0.0, 0.19)),
        "aggregator_share": draw(_one_of(0.0, 0.3)),
        "components": [{"name": f"fee {at}", **keys} for at, keys in enumerate(components)],
    }


def _keys(**values):
    return st.fixed_dictionaries(
        {key.replace("__", "."): one_of(*choices) for key, choices in values.items()}
    )


SEPARABLE = {
    "forecast": _keys(forecast__kind=["naive", "noisy"]),
    "surprises": _keys(
        pools__early_departure_probability=[0.5, 0, 1],
        pools__late_return_probability=[0.5, 0, 1],
        pools__forgotten_plug_probability=[0.3, 0],
        pools__late_return_hours=[2, 0.25],
    ),
    "fees": fee_tables().map(lambda fees: {"fees": fees}),
    "spread": _keys(depth__spread_eur_mwh=[{"day_ahead": 1.0, "continuous": 6.0}, 4.0]),
    "taper": _keys(pools__taper_soc=[0.6, 0.0, 0.95], pools__taper_end_share=[0.25, 0.05]),
    "standby": _keys(pools__standby_kw=[0.15], pools__standby_strategies=[None, "bidirectional"]),
    "trip": _keys(pools__departure_trip_factor=[1.0, 1.5]),
    "represents": _keys(pools__represents=[1e6, 7.5]),
    "rainflow": _keys(output__rainflow=[True]),
}
EVERY = {
    **SEPARABLE,
    "wear": _keys(pools__battery_eur_kwh=[20.0, 100.0]),
    "limit": _keys(pools__connection_kw=[15.0, 1.5]),
    "least": _keys(pools__min_power_kw=[1.4, 0.7]),
    "lots": _keys(trading__lot_mw=[0.004, 0.1]),
    "impact": _keys(depth__impact_eur_mwh=[30.0], depth__volume_mw=[{}, {"day_ahead": 0.02}]),
    "cycles": _keys(pools__max_cycles_per_year=[150.0, 0.0, 700.0]),
    "hours": _keys(pools__max_hours_per_day=[5.0, 1.0]),
}


@st.composite
def option_worlds(draw, options, most, **world_keys):
    """A world, and overrides for up to `most` options. Its cars charge at two places."""
    world, overrides = draw(worlds(**world_keys)), {"pools.charge_at": ["home", "work"]}
    at_work = (pl.col("place") == "home") & pl.col("time").dt.hour().is_between(8, 15)
    place = pl.when(at_work).then(pl.lit("work")).otherwise("place")
    world.profile = world.profile.with_columns(place=place)
    for name in draw(st.lists(one_of(*options), min_size=1, max_size=most, unique=True)):
        overrides |= draw(options[name])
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
    "battery": [{}, {"capacity_kwh": 12, "use_eur_mwh": 20}],
    "heat_pump": [{}, {"electric_kw": 0.4, "storage_kwh": 0}, {"cop": 3}],
    "represents": [1000],
    "wear_eur_mwh": [15],
    "max_hours_per_day": [3],
    "max_cycles_per_year": [60],
    "vehicle": ["ev1"],
}
_OF_PROFILES = {
    "size": [2],
    "mobility": ["commuter", "parked"],
    "initial_soc": [0.1],
    "final_soc": [0.6],
    "plug_in_probability": [0.6],
    "departure_trip_factor": [1.5],
}
_OF_RECORDS = {"charger_kw": [3.7, [3.7, 22]], "max_soc": [0.9], "public_eur_mwh": [400]}
_OF_SCENARIOS = {
    "trading.markets": [["day_ahead", "continuous"], ["intraday_auction"]],
    "fees.purchase_eur_mwh": [18],
    "fees.trading_eur_mwh": [0.5],
    "fees.vat": [0.19],
    "fees.components": [_FEES],
    "fees.aggregator_share": [0.2],
    "depth.spread_eur_mwh": [4],
    "forecast.kind": ["noisy"],
    "output.schedule": ["none"],
}


@st.composite
def _some(draw, choices, most):
    names = draw(st.lists(st.sampled_from(list(choices)), max_size=most, unique=True))
    return {name: draw(st.sampled_from(choices[name])) for name in names}


@st.composite
def meter_worlds(draw):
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
    if kind == "records":
        arrivals = times.gather(rng.integers(0, len(times), 5)) - timedelta(hours=1)
        stays = pl.Series(rng.integers(70, 700, 5) * 60_000_000).cast(pl.Duration("us"))
        records = {"arrival": arrivals, "departure": arrivals + stays}
        pl.DataFrame(records | {"energy_kwh": rng.uniform(0, 30, 5)}).write_csv(folder / "cars.csv")
        keys |= draw(_some(_OF_RECORDS, 2)) | {"charging_records": str(folder / "cars.csv")}
    else:
        keys |= {"size": 1} | draw(_some(_OF_PROFILES, 3))
    scenario = {
        "seed": int(rng.integers(100)),
        "prices": {"file": str(folder / "prices.parquet")},
        # A rough plan must keep the rules too, and spares the search.
        "trading": {"markets": ["day_ahead"], "mip_gap": 1.0, "time_limit_s": 5},
        "homes" if kind == "homes" else "sites": [keys],
    }
    return scenario, draw(_some(_OF_SCENARIOS, 3)), holder
