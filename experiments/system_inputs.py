"""The files that the system experiment writes: a synthetic system, and a future one."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import marketsim

CO2_SHARE = 0.2
# Taljegard et al. 2021, Table A2: € for each kW, fixed € for each kW and year, and years of life.
CANDIDATES = {
    "offshore": (2115, 90, 25),
    "wind": (1476, 34, 25),
    "solar": (585, 10, 25),
    "gas turbine": (450, 7.92, 30),
    "battery": (4 * 135, 4 * 0.27, 15),
}
_INTEREST = 0.05
_NEW_GAS = {
    "name": "new gas turbine",
    "kind": "gas turbine",
    "mw": 0,
    "eur_mwh": 34.27 / 0.42 + 0.8,
    "co2_t_mwh": 0.2 / 0.42,
}
_NEW_BATTERY = {
    "name": "new battery",
    "kind": "battery",
    "mw": 0,
    "hours": 4,
    "efficiency": 0.95**2,
}


def write_synthetic(folder: Path, days: int) -> dict[str, Any]:
    """Write a system of about Germany's size with made-up weather and costs. Return its keys."""
    hour, rng = np.arange(24 * days), np.random.default_rng(1)
    times = _hours(datetime(2018, 12, 31, 23, tzinfo=UTC), len(hour))
    daylight, winter = -np.cos(hour * np.pi / 12), np.cos(hour * 2 * np.pi / 8760)
    gusts = np.convolve(rng.normal(size=len(hour) + 71), np.hanning(72) / 5, "valid")
    mw = 57_000 + 9_000 * daylight + 4_000 * winter - 7_000 * (hour // 24 % 7 // 2 == 2)
    shares = {"wind": 0.8 / (1 + np.exp(1 - gusts)), "solar": daylight.clip(0) * (0.4 - winter / 4)}
    plants = [(name, name, 55_000, 0.0, 0.0) for name in shares]
    for kind, total, cheapest, dearest, co2 in (
        ("lignite", 30_000, 12, 32, 1.0),
        ("coal", 25_000, 34, 48, 0.8),
        ("gas", 40_000, 45, 120, 0.4),
    ):
        costs = enumerate(np.linspace(cheapest, dearest, 5), start=1)
        plants += [(f"{kind} {rank}", kind, total // 5, float(eur), co2) for rank, eur in costs]
    columns = ["name", "kind", "mw", "eur_mwh", "co2_t_mwh"]
    return _write_tables(
        folder,
        demand=pl.DataFrame({"time": times, "mw": mw.round(), "origin": "synthetic"}),
        availability=pl.DataFrame({"time": times, **shares}),
        plants=pl.DataFrame(plants, columns, orient="row"),
        storage=pl.DataFrame({"name": "pumps", "mw": 7000, "mwh": 40_000, "efficiency": 0.75}),
    )


def write_future(
    folder: Path,
    base: marketsim.Results,
    one_week_in: int,
    factors: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    """Write a future system of one zone, made from the run `base`, and return its keys.

    It keeps every nth week of that run, where n is `one_week_in`. It has to cut its CO2, and may
    build wind, solar, gas turbines and batteries. With `factors`, it instead has that many times
    the `wind`, `offshore` and `solar` capacity.
    """
    first = base.prices["time"][0]
    is_kept = (pl.col("time") - first).dt.total_days() // 7 % one_week_in == 0
    zones = (
        base.zones.filter(is_kept).group_by("time", maintain_order=True).agg(mw=pl.sum("demand_mw"))
    )
    times, name = _hours(first, zones.height), pl.format("{} {}", "zone", "unit").alias("name")
    rows = base.dispatch.filter(is_kept).with_columns(name)
    plants: list[dict[str, Any]] = []
    shares = {}
    for unit in base.units.with_columns(name).rows(named=True):
        if unit["role"] not in ("plant", "renewable") or not unit["mw"]:
            continue
        dispatch = rows.filter(name=unit["name"], kind=unit["kind"])
        plant = {key: unit[key] for key in ("name", "kind", "mw", "co2_t_mwh")}
        plant |= {"eur_mwh": dispatch["eur_mwh"].mean(), "renewable": unit["role"] == "renewable"}
        shares[unit["name"]] = (dispatch["available_mw"] / unit["mw"]).clip(0, 1)
        words = f"{unit['kind']} {unit['unit']}".lower()
        if plant["renewable"] and (kind := next((key for key in CANDIDATES if key in words), None)):
            plant |= (
                {"mw": unit["mw"] * factors.get(kind, 1)} if factors else _investment_cost(kind)
            )
        plants.append(plant)
    sizes = base.storage.group_by(name, maintain_order=True).agg(
        mw=pl.max("max_discharge_mw"), charge_mw=pl.max("max_charge_mw"), mwh=pl.max("ceiling_mwh")
    )
    losses = base.stores.select(name, "charge_efficiency", "discharge_efficiency")
    storage = sizes.join(losses, "name", maintain_order="left").to_dicts()
    if not factors:
        plants.append(_NEW_GAS | _investment_cost("gas turbine"))
        storage.append(_NEW_BATTERY | _investment_cost("battery"))
    origin = "synthetic" if base.info["synthetic"]["prices"] else "file"
    keys = _write_tables(
        folder,
        demand=zones.with_columns(times, origin=pl.lit(origin)),
        availability=pl.DataFrame({"time": times, **shares}),
        plants=_frame(plants),
        **({"storage": _frame(storage)} if storage else {}),
    )
    return keys if factors else keys | {"co2_cap_t": CO2_SHARE * float(rows["co2_t"].sum())}


def _investment_cost(kind: str) -> dict[str, float]:
    """Return the yearly cost of building one MW, as the column that lets a unit expand."""
    return {"invest_eur_mw_year": yearly_eur(*CANDIDATES[kind])}


def yearly_eur(eur_kw: float, fixed_eur_kw: float, years: int) -> float:
    """Return the annuity and fixed cost of one MW, or one MWh, at Taljegard et al.'s interest."""
    return 1000 * (eur_kw * _INTEREST / (1 - (1 + _INTEREST) ** -years) + fixed_eur_kw)


def _frame(rows: list[dict[str, Any]]) -> pl.DataFrame:
    return pl.DataFrame(rows, infer_schema_length=None, strict=False)


def _hours(first: datetime, count: int) -> pl.Series:
    return pl.select(time=pl.lit(first) + pl.duration(hours=pl.int_range(count))).to_series()


def _write_tables(folder: Path, **tables: pl.DataFrame) -> dict[str, Any]:
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        (folder / f"{name}.csv").write_text(table.write_csv(), "utf-8")
    return {name: str((folder / f"{name}.csv").absolute()) for name in tables}
