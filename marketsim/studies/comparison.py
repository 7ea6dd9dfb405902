"""Runs against one fixed base case, item by item of the bill."""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from marketsim.runs.results import Results, scenario_of
from marketsim.runs.schemas import KEYS
from marketsim.scenario.fees import UNSPECIFIED
from marketsim.scenario.scenario import FLEET_TABLES
from marketsim.studies.short_paths import short_paths
from price_data.errors import InputError

TOTAL, DRIVER = "total", "driver"


def run_names(runs: Sequence[Results]) -> list[str]:
    """As few of each folder's last parts as tell them apart."""
    folders = [str(run.folder.resolve()) for run in runs]
    names = short_paths(folders)
    return [names[folder] for folder in folders]


def compare_runs(base: Results, runs: Sequence[Results]) -> pl.DataFrame:
    """Costs per car and year, by run, pool, strategy and item. The last item is their total."""
    base_bill, frames = yearly_bill(base), []
    base_pools = base_bill["pool"].unique(maintain_order=True)
    for name, run in dict(zip(run_names([base, *runs])[1:], runs, strict=True)).items():
        bill, theirs = yearly_bill(run), base_bill
        if len(base_pools) == bill["pool"].n_unique() == 1:
            theirs = base_bill.with_columns(pool=pl.lit(bill["pool"][0]))
        shared = bill.select(KEYS).unique(maintain_order=True).join(theirs, KEYS, "semi")
        if shared.is_empty():
            raise InputError(
                f"{run.folder}: none of its pools is in the base case, which has "
                f"{', '.join(base_pools)}. Pools are matched by name."
            )
        frames.append(
            _side_by_side(shared, theirs, bill).insert_column(0, pl.lit(name).alias("run"))
        )
    return pl.concat(frames)


def differences(base: Results, run: Results) -> list[tuple[str, Any, Any]]:
    """The scenario keys and input files that differ, with the base's value and the run's."""
    scenarios = [each.info["scenario"] for each in (base, run)]
    names = [
        [it["name"] for table in FLEET_TABLES for it in each.get(table, [])] for each in scenarios
    ]
    shared = set(names[0]) & set(names[1]) if max(map(len, names)) > 1 else None
    ours, theirs = (
        dict(_flattened(scenario | _fleets(scenario, shared) | {"fees": fees}, ""))
        | {"pool names": its}
        for scenario, its, fees in zip(scenarios, names, _fees_by_name(base, run), strict=True)
    )
    unsaid = "output.", *(f"{table}.name" for table in FLEET_TABLES)
    found = [
        (key, ours.get(key), theirs.get(key))
        for key in ours | theirs
        if ours.get(key) != theirs.get(key) and not key.startswith(unsaid)
    ]
    hashes = [
        {(it["key"], it["file"]): it["sha256"][:8] for it in each.info["inputs"]}
        for each in (base, run)
    ]
    return found + [
        (f"content of {file[1]}", digest, hashes[1][file])
        for file, digest in hashes[0].items()
        if hashes[1].get(file, digest) != digest
    ]


def yearly_bill(results: Results) -> pl.DataFrame:
    """Per car and year, with the party that gets each item."""
    scenario = scenario_of(results)
    parties = dict.fromkeys(scenario.trading.markets or (), "market") | scenario.fees.recipients()
    party = pl.col("item").replace_strict(parties, default=UNSPECIFIED)
    pools = results.summary.group_by("pool").agg(
        pl.first("weight", "synthetic_inputs", "extrapolated")
    )
    return (
        results.bill.join(pools, "pool", maintain_order="left")
        .with_columns(eur=pl.col("eur_per_year") / pl.col("weight"), party=party)
        .drop("weight", "eur_per_year")
    )


def _fleets(scenario: dict[str, Any], shared: set[str] | None) -> dict[str, Any]:
    """Those with these names, by name. With None, the only one."""
    tables = {table: scenario.get(table, []) for table in FLEET_TABLES}
    if shared is None:
        return {table: its[0] if its else {} for table, its in tables.items()}
    return {
        table: {it["name"]: it for it in its if it["name"] in shared}
        for table, its in tables.items()
    }


def _fees_by_name(*runs: Results) -> list[dict[str, Any]]:
    """Keys are compared for the components that both runs have, and else only names."""
    fees = [scenario_of(run).fees.model_dump(mode="json") for run in runs]
    named = [
        {
            each["name"]: each | {"rates": list(map(_given, each["rates"]))}
            for each in its["components"]
        }
        for its in fees
    ]
    shared = [name for name in named[0] if name in named[1]]
    return [
        its | {"components": list(own)} | {f"components.{name}": own[name] for name in shared}
        for its, own in zip(fees, named, strict=True)
    ]


def _given(keys: dict[str, Any]) -> str:
    """Such as `(20, 21:30-05:30)`."""
    values = (value for value in keys.values() if value not in (None, []))
    texts = (
        " ".join(it) if isinstance(it, list) else f"{it:g}" if isinstance(it, int | float) else it
        for it in values
    )
    return f"({', '.join(texts)})"


def _side_by_side(shared: pl.DataFrame, base: pl.DataFrame, bill: pl.DataFrame) -> pl.DataFrame:
    # An item that goes to another party than in the base case has a row for each.
    item = ["item", "party"]
    items = pl.concat([bill.select(item), base.select(item)]).unique(maintain_order=True)
    unmanaged = base.filter(strategy="unmanaged").select("pool", *item, fixed="eur")
    rows = shared.join(items, how="cross", maintain_order="left_right")
    for costs in (
        base.select(*KEYS, *item, base_eur="eur"),
        bill.select(*KEYS, *item, "eur"),
        unmanaged,
    ):
        rows = rows.join(costs, costs.columns[:-1], "left", maintain_order="left").fill_null(0.0)
    parts = []
    for (pool, _), its in rows.group_by(KEYS, maintain_order=True):
        total = its.select(
            pl.first(*KEYS),
            pl.lit(TOTAL).alias("item"),
            pl.lit(DRIVER).alias("party"),
            pl.col(pl.Float64).sum(),
        )
        both = pl.concat([base.filter(pool=pool), bill.filter(pool=pool)])
        said = {it for each in both["synthetic_inputs"] for it in each.split(" and ")} - {"none"}
        parts.append(
            pl.concat([its, total]).with_columns(
                extrapolated=both["extrapolated"].any(),
                synthetic_inputs=pl.lit(" and ".join(sorted(said, reverse=True)) or "none"),
            )
        )
    change = pl.col("eur") - pl.col("base_eur")
    return pl.concat(parts).select(
        *KEYS,
        "item",
        "base_eur",
        "eur",
        change.alias("change_eur"),
        (pl.col("fixed") - pl.col("eur")).alias("saving_over_base_unmanaged_eur"),
        "party",
        pl.when(item=TOTAL).then(0 - change).otherwise(change).alias("party_gain_eur"),
        "extrapolated",
        "synthetic_inputs",
    )


def _flattened(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flattened(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for number, table in enumerate(value, start=1):
            yield from _flattened(table, f"{key}.{number}")
    else:
        yield key, value
