"""Hypothesis strategies that switch options on in a world of `tests/worlds.py`."""

import polars as pl
from hypothesis import strategies as st

from tests.fee_worlds import fee_tables
from tests.worlds import one_of, worlds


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
