"""Build small power systems with known answers."""

from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl

import marketsim
from tests.helpers import PLAIN_POOL

MIDNIGHT = datetime(2019, 6, 2, 22, tzinfo=UTC)
"""This is the start of Monday, 3 June in Berlin."""
PLANTS = [
    {"name": "base", "zone": "A", "mw": 100, "eur_mwh": 10},
    {"name": "mid", "zone": "A", "mw": 50, "eur_mwh": 40},
    {"name": "peak", "zone": "A", "mw": 50, "eur_mwh": 90},
]
THOUSAND = PLAIN_POOL | {"represents": 1000}
"""Together these cars have 40 MWh and 10 MW, lose nothing, and start half full."""


def times(count, minutes=60):
    return [MIDNIGHT + timedelta(minutes=minutes * at) for at in range(count)]


def series(minutes=60, **columns):
    count = len(next(iter(columns.values())))
    columns = {name: np.asarray(values, float) for name, values in columns.items()}
    return pl.DataFrame({"time": times(count, minutes), **columns})


def demand(minutes=60, **zones):
    return series(minutes, **zones).unpivot(index="time", variable_name="zone", value_name="mw")


def scenario(folder, mw, plants=PLANTS, pools=(), top=None, **keys):
    """Each frame, or list of rows, becomes a file. A list of numbers is the demand of zone A."""
    folder.mkdir(parents=True, exist_ok=True)
    keys |= {"plants": plants, "demand": mw if isinstance(mw, pl.DataFrame) else demand(A=mw)}
    for name, value in keys.items():
        if isinstance(value, list | pl.DataFrame):
            pl.DataFrame(value, infer_schema_length=None, strict=False).write_csv(
                folder / f"{name}.csv"
            )
            keys[name] = str(folder / f"{name}.csv")
    return {**(top or {}), "system": keys, "pools": list(pools) or None}


def run(folder, *args, **kwargs):
    """Run the system that `scenario` builds, and require that it passes the audit."""
    results = marketsim.run(scenario(folder, *args, **kwargs), folder / "run", workers=1)
    assert marketsim.audit(results.folder) == []
    return results


def prices(results, **where):
    return results.prices.filter(True, **where)["price"].to_list()


def mw(results, unit, **where):
    return results.dispatch.filter(unit=unit, **where)["mw"].to_list()


def row(results, strategy="none"):
    return results.summary.row(by_predicate=pl.col("strategy") == strategy, named=True)
