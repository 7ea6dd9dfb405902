"""Hypothesis strategies for whole scenarios: cars, trips, prices, markets and clock changes."""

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
