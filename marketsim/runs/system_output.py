"""The output of a system's run: its tables, its notes and its entries of `run.json`."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from agents.portfolio.pool import Pool, Strategy
from marketsim.runs.accounts import ledger_rows
from marketsim.runs.measures import bill_measures
from marketsim.runs.schemas import GRID_SCHEMAS, POOL_MEASURES, SYSTEM_SCHEMAS, conform
from marketsim.runs.stock_value import Purchases, cost_of_first_eur, stock_price_eur_mwh
from marketsim.runs.trading_output import repair_notes
from marketsim.runs.writer import RunOutput
from marketsim.scenario.pools import REFERENCE_STRATEGIES
from marketsim.scenario.system import NO_CARS, OPTIMAL
from marketsim.system.counterfactuals import Counterfactual, pool_mw
from marketsim.system.fleets import MANAGED
from marketsim.system.inputs import DAY_AHEAD, SystemInputs, zone_weights
from marketsim.system.parts import CARS, Cleared
from marketsim.system.units import Unit, units_of
from price_data.arrays import Floats
from price_data.errors import counted
from price_data.files.parquet_stream import Columns, ParquetStreams, label_column
from price_data.prices.price_set import DELIVERY_DAY

_ROWS_AT_A_TIME = 500_000


def system_output(
    inputs: SystemInputs,
    counterfactuals: dict[str, Counterfactual],
    grid_tables: dict[str, pl.DataFrame],
    folder: Path,
    workers: int,
) -> RunOutput:
    """Close the accounts of a system's run, and stream its two long tables into the folder.

    `grid_tables` are those of redispatch. Without redispatch they are written empty.
    """
    accounts = _SystemAccounts(inputs, counterfactuals)
    parts: dict[str, list[pl.DataFrame]] = defaultdict(list)
    notes = list(inputs.notes)
    long = {name: SYSTEM_SCHEMAS[name] for name in ("dispatch", "storage")}
    with ParquetStreams(folder, long, in_background=workers > 1) as streams:
        for strategy in inputs.reported:
            counterfactual = counterfactuals[strategy]
            units = units_of(counterfactual, inputs.zone_shares, inputs.keys.adoption)
            rows = _StrategyTables(strategy, counterfactual.cleared, units)
            streams.write(rows.pieces())
            frames = rows.frames() | {"ledger": accounts.ledger(strategy)}
            frames["summary"] = accounts.summary(strategy, frames)
            for name, frame in frames.items():
                parts[name].append(frame)
            notes += _unserved_notes(strategy, counterfactual.cleared)
            notes += _imbalance_notes(strategy, counterfactual)
            notes += _decision_notes(counterfactual)
    if inputs.pools:
        notes += _start_notes(inputs, counterfactuals[Strategy.UNMANAGED].cleared)
    tables = {name: pl.concat(frames) for name, frames in parts.items()}
    if gaps_eur := _gaps_eur(counterfactuals):
        notes.append(
            "So many sizes are chosen by an interior-point method. No strategy's system cost is "
            f"more than {_figure(max(gaps_eur.values()))} € above its optimum."
        )
    notes += repair_notes(tables["summary"])
    for name, schema in GRID_SCHEMAS.items():
        tables[name] = conform(grid_tables.get(name, pl.DataFrame(schema=schema)), schema)
    return RunOutput(tables, _info(inputs, accounts), list(dict.fromkeys(notes)), {})


def _info(inputs: SystemInputs, accounts: "_SystemAccounts") -> dict[str, Any]:
    """Return the entries of `run.json` that only a system's run has."""
    periods, generated = inputs.system.periods, inputs.trading and inputs.trading.synthetic_pools
    gaps_eur = _gaps_eur(accounts.counterfactuals)
    return {
        "synthetic": {
            "prices": inputs.is_synthetic,
            "modelled_prices": [],
            "modelled_forecast": False,
            "mobility": [pool.name for pool in inputs.pools if pool.name in (generated or ())],
        },
        "system": {
            "first": periods.start.isoformat(),
            "minutes": periods.minutes,
            "periods": periods.count,
            "zones": list(inputs.system.zones),
            "seams": {
                strategy: accounts.counterfactuals[strategy].cleared.seams.tolist()
                for strategy in inputs.reported
            },
            **({"gaps_eur": gaps_eur} if gaps_eur else {}),
            **accounts.references(),
        },
    }


def _gaps_eur(counterfactuals: dict[str, Counterfactual]) -> dict[str, float]:
    gaps = {name: it.cleared.gap_eur for name, it in counterfactuals.items()}
    return {name: eur for name, eur in gaps.items() if eur is not None}


class _StrategyTables:
    """The rows that one strategy's market adds to the tables."""

    def __init__(self, strategy: str, cleared: Cleared, units: list[Unit]) -> None:
        self.strategy, self.cleared, self.units = strategy, cleared, units
        self.system, self.periods = cleared.system, cleared.system.periods

    def pieces(self) -> list[tuple[str, Callable[[], Columns]]]:
        """Return the long tables `dispatch` and `storage` in pieces, each built on demand."""
        count = max(_ROWS_AT_A_TIME // self.periods.count, 1)
        makers = {
            "dispatch": (self._dispatch, len(self.units)),
            "storage": (self._storage, len(self.system.batteries)),
        }
        return [
            (name, partial(make, slice(first, first + count)))
            for name, (make, length) in makers.items()
            for first in range(0, length, count)
        ]

    def frames(self) -> dict[str, pl.DataFrame]:
        """Return the tables `prices`, `zones`, `units` and `stores`."""
        made = {
            "prices": self._prices(),
            "zones": self._zones(),
            "units": self._units(),
            "stores": self._stores(),
        }
        return {
            name: conform(frame.with_columns(strategy=pl.lit(self.strategy)), SYSTEM_SCHEMAS[name])
            for name, frame in made.items()
        }

    def _dispatch(self, rows: slice) -> Columns:
        units, hours = self.units[rows], self.periods.hours
        names = ("mw", "cost_eur", "available_mw", "online_mw", "eur_mwh")
        return self._long(
            [self._key(it.zone, it.name, it.kind) for it in units],
            co2_t=[it.mw * hours * it.facts.get("co2_t_mwh", 0.0) + 0.0 for it in units],
            **{name: [getattr(it, name) for it in units] for name in names},
        )

    def _storage(self, rows: slice) -> Columns:
        batteries = self.system.batteries[rows]
        found = ("charge_mw", "discharge_mw", "stored_mwh", "spill_mwh", "value_eur_mwh")
        given = ("drain_mwh", "floor_mwh", "ceiling_mwh")
        return self._long(
            self._battery_keys()[rows],
            max_charge_mw=[it.charge_mw for it in batteries],
            inflow_mwh=[0.0 if it.inflow_mwh is None else it.inflow_mwh for it in batteries],
            max_discharge_mw=[it.discharge_mw for it in batteries],
            **{name: list(getattr(self.cleared, name)[rows]) for name in found},
            **{name: [getattr(it, name) for it in batteries] for name in given},
        ) | {"held_one_way": self.cleared.held_one_way[rows].ravel()}

    def _key(self, zone: int, unit: str, kind: str) -> dict[str, str]:
        return {"zone": self.system.zones[zone], "unit": unit, "kind": kind}

    def _battery_keys(self) -> list[dict[str, str]]:
        return [
            self._key(it.zone, it.pool or it.name, it.kind) | {"battery": it.name}
            for it in self.system.batteries
        ]

    def _long(
        self, keys: list[dict[str, str]], **series: Sequence[Floats | float]
    ) -> dict[str, Any]:
        """Return a row for each key and period. Each series has an entry for each key."""
        count = self.periods.count
        columns: dict[str, Any] = {"time": np.tile(self.periods.times().to_numpy(), len(keys))}
        for name in ("strategy", *keys[0]):
            words = [key.get(name, self.strategy) for key in keys]
            distinct, numbers = np.unique(words, return_inverse=True)
            columns[name] = label_column(numbers.repeat(count), distinct.tolist())
        return columns | {
            name: np.concatenate([np.broadcast_to(it, count) for it in values], dtype=float)
            for name, values in series.items()
        }

    def _by_zone(self, **series: Floats) -> pl.DataFrame:
        zones = self.system.zones
        return pl.DataFrame(
            {
                "time": pl.concat([self.periods.times()] * len(zones)),
                "zone": np.repeat(zones, self.periods.count),
                **{name: values.ravel() for name, values in series.items()},
            }
        )

    def _prices(self) -> pl.DataFrame:
        return self._by_zone(price=self.cleared.price_eur_mwh).with_columns(
            minutes=self.periods.minutes, market=pl.lit(DAY_AHEAD), origin=pl.lit("synthetic")
        )

    def _zones(self) -> pl.DataFrame:
        cars, offered, used = np.zeros((3, *self.system.demand_mw.shape))
        for unit in self.units:
            if unit.role == CARS:
                cars[unit.zone] -= unit.mw
            elif unit.role == "renewable":
                offered[unit.zone] += unit.available_mw
                used[unit.zone] += unit.mw
        return self._by_zone(
            demand_mw=self.system.demand_mw,
            cars_mw=cars,
            residual_mw=self.system.demand_mw + cars - offered,
            curtailed_mw=(offered - used).round(7).clip(0),
            unserved_mw=self.cleared.unserved_mw,
        )

    def _units(self) -> pl.DataFrame:
        hours, rows = self.periods.hours, []
        for unit in self.units:
            mwh = float(unit.mw.sum()) * hours
            sums = {
                "role": unit.role,
                "mw": float(unit.available_mw.max()),
                "mwh": mwh,
                "co2_t": mwh * unit.facts.get("co2_t_mwh", 0.0) + 0.0,
                "cost_eur": float(np.sum(unit.cost_eur)),
                "revenue_eur": float(unit.mw @ self.cleared.price_eur_mwh[unit.zone]) * hours,
            }
            rows.append(self._key(unit.zone, unit.name, unit.kind) | sums | unit.facts)
        return pl.DataFrame(rows, SYSTEM_SCHEMAS["units"]).fill_null(0.0)

    def _stores(self) -> pl.DataFrame:
        schema = SYSTEM_SCHEMAS["stores"]
        names = [name for name, kind in schema.items() if kind == pl.Float64]
        rows = [
            key | {name: float(getattr(battery, name)) for name in names}
            for key, battery in zip(self._battery_keys(), self.system.batteries, strict=True)
        ]
        return pl.DataFrame(rows, schema)


class _SystemAccounts:
    """The bills of a system's pools. Each strategy pays the prices of its own market."""

    def __init__(self, inputs: SystemInputs, counterfactuals: dict[str, Counterfactual]) -> None:
        self.inputs, self.counterfactuals = inputs, counterfactuals
        self.years = inputs.system.periods.years
        self.is_extrapolated = self.years < 365 / 366 - 1e-3

    def references(self) -> dict[str, dict[str, dict[str, float]]]:
        """Return each pool's unmanaged and smart bills in €, for the run and for a year."""
        measures = {"references_eur": self._net_eur, "references_eur_per_year": self._yearly_eur}
        return {
            key: {
                it.name: {name: eur(it, name) for name in REFERENCE_STRATEGIES}
                for it in self.inputs.pools
            }
            for key, eur in measures.items()
        }

    def summary(self, strategy: str, frames: dict[str, pl.DataFrame]) -> pl.DataFrame:
        """Return one strategy's rows of `summary`, given its tables `units` and `zones`."""
        inputs = self.inputs
        rows = [self._pool(pool, strategy) for pool in self._listing(strategy)]
        no_cars = {"pool": NO_CARS, "vehicles": 0, **dict.fromkeys(POOL_MEASURES, 0.0)}
        generated = inputs.trading and inputs.trading.synthetic_pools
        flags = {"system": inputs.is_synthetic, "mobility": generated}
        synthetic = [name for name, is_synthetic in flags.items() if is_synthetic]
        shared = _system_measures(self.counterfactuals[strategy].cleared, frames) | {
            "strategy": strategy,
            "extrapolated": self.is_extrapolated,
            "synthetic_inputs": " and ".join(synthetic) or "none",
        }
        return pl.DataFrame([row | shared for row in rows or [no_cars]], SYSTEM_SCHEMAS["summary"])

    def ledger(self, strategy: str) -> pl.DataFrame:
        """Return one strategy's rows of `ledger`."""
        grid, uses = self.inputs.system.periods.grid, self.counterfactuals[strategy].uses
        frames = [
            ledger_rows(grid, uses[pool.name].ledger).with_columns(
                pool=pl.lit(pool.name), strategy=pl.lit(strategy)
            )
            for pool in self._listing(strategy)
        ]
        return pl.concat([pl.DataFrame(schema=SYSTEM_SCHEMAS["ledger"]), *frames], how="diagonal")

    def _listing(self, strategy: str) -> list[Pool]:
        """Return the pools that report this strategy."""
        pairs = zip(self.inputs.scenario.pools, self.inputs.pools, strict=True)
        return [pool for keys, pool in pairs if strategy in (*keys.strategies, OPTIMAL)]

    def _pool(self, pool: Pool, strategy: str) -> dict[str, Any]:
        use, weight = self.counterfactuals[strategy].uses[pool.name], float(pool.weights.sum())
        bills = {
            it: self._yearly_eur(pool, it) / weight for it in (*REFERENCE_STRATEGIES, strategy)
        }
        capacity, kw_in, kw_out = (float(pool.weights @ column) for column in pool.cars[:3])
        once_kwh = use.stock_change_kwh if self.is_extrapolated else 0.0
        import_kwh = max(use.import_kwh - once_kwh / _charge_efficiency(pool), 0.0)
        hours = import_kwh / kw_in + (use.export_kwh / kw_out if kw_out else 0.0)
        return {
            "pool": pool.name,
            "vehicles": len(pool.weights),
            "weight": weight,
            **{f"{it}_cars": float(np.sum(use.cars_by_strategy.get(it, 0))) for it in MANAGED},
            "stock_value_eur": use.stock_change_kwh * self._stock_eur_kwh(pool),
            **{name: getattr(use, name) for name in POOL_MEASURES if hasattr(use, name)},
            **bill_measures(bills, strategy),
            "full_cycles_per_year": (use.charged_kwh - once_kwh) / capacity / self.years,
            "operating_hours_per_year": hours / self.years,
        }

    def _net_eur(self, pool: Pool, strategy: str) -> float:
        use = self.counterfactuals[strategy].uses[pool.name]
        return use.cost_eur - use.stock_change_kwh * self._stock_eur_kwh(pool)

    def _yearly_eur(self, pool: Pool, strategy: str) -> float:
        """Return a pool's yearly bill. A short run values its stock at its first purchases."""
        if not self.is_extrapolated or self.inputs.scenario.trading.end_value_eur_mwh is not None:
            return self._net_eur(pool, strategy) / self.years
        counterfactual, periods = self.counterfactuals[strategy], self.inputs.system.periods
        use, taken_mwh = (
            counterfactual.uses[pool.name],
            pool_mw(counterfactual.cleared, pool.name)[0] * periods.hours,
        )
        at = np.flatnonzero(taken_mwh.sum(axis=0) > 0)
        mwh = taken_mwh.sum(axis=0)[at]
        prices = (taken_mwh * counterfactual.cleared.price_eur_mwh).sum(axis=0)[at] / mwh
        eur = mwh * [pool.tariff.mean_buy_eur_mwh(it, periods.grid.steps) for it in prices]
        stored_kwh = 1000 * mwh * _charge_efficiency(pool)
        purchases = Purchases(np.zeros(len(at), int), stored_kwh, eur, np.zeros(len(at), bool))
        change_kwh, usual = np.array([use.stock_change_kwh]), np.array([self._stock_eur_kwh(pool)])
        stock_eur = np.sign(change_kwh) * cost_of_first_eur(purchases, np.abs(change_kwh), usual)
        return (use.cost_eur - float(stock_eur[0])) / self.years

    def _stock_eur_kwh(self, pool: Pool) -> float:
        """Return the value of a stored kWh, at the mean price of unmanaged charging."""
        prices = self.counterfactuals[Strategy.UNMANAGED].cleared.price_eur_mwh.mean(axis=1)
        mean_price = float(self.inputs.zone_shares[pool.name] @ prices)
        efficiency = np.array([_charge_efficiency(pool)])
        eur_mwh = stock_price_eur_mwh(self.inputs.scenario, pool, mean_price, efficiency)
        return float(eur_mwh[0]) / 1000


def _charge_efficiency(pool: Pool) -> float:
    return float(np.average(pool.cars.charge_efficiency, weights=pool.weights))


def _system_measures(cleared: Cleared, frames: dict[str, pl.DataFrame]) -> dict[str, Any]:
    periods, units = cleared.system.periods, frames["units"]

    def total(column: str) -> Floats:
        return np.asarray(frames["zones"][column].to_numpy().reshape(-1, periods.count).sum(axis=0))

    price = zone_weights(cleared.system) @ cleared.price_eur_mwh
    days = pl.DataFrame({"time": periods.times(), "price": price}).group_by(
        DELIVERY_DAY, maintain_order=True
    )
    spreads = days.agg(pl.max("price") - pl.min("price"), pl.len())
    eur = {name: float(units[name].to_numpy().sum()) for name in ("cost_eur", "investment_eur")}
    return {
        "system_cost_eur": sum(eur.values()),
        "investment_eur": eur["investment_eur"],
        "co2_t": float(units["co2_t"].to_numpy().sum()),
        "co2_eur_t": cleared.co2_eur_t,
        "mean_price_eur_mwh": float(price.mean()),
        "daily_spread_eur_mwh": float(np.average(spreads["price"], weights=spreads["len"])),
        "price_std_eur_mwh": float(price.std()),
        "peak_load_mw": float((total("demand_mw") + total("cars_mw")).max()),
        "peak_residual_mw": float(total("residual_mw").max()),
        "curtailed_mwh": float(total("curtailed_mw").sum()) * periods.hours,
        "unserved_mwh": float(total("unserved_mw").sum()) * periods.hours,
    }


def _unserved_notes(strategy: str, cleared: Cleared) -> Iterator[str]:
    """Say when and where load went unserved, or nobody took a surplus."""
    periods = cleared.system.periods
    under = "" if strategy == NO_CARS else f" with {strategy} cars"
    kinds = {"Unserved load": cleared.unserved_mw, "Surplus that nobody takes": cleared.surplus_mw}
    for kind, by_zone in kinds.items():
        for zone, mw in zip(cleared.system.zones, by_zone, strict=True):
            if len(at := np.flatnonzero(mw)):
                yield (
                    f"{kind} in {zone}{under}: {_figure(mw.sum() * periods.hours)} MWh in "
                    f"{counted(len(at), 'period')}, first at {periods.label(at[0])}, and "
                    f"at most {_figure(mw.max())} MW at {periods.label(int(mw.argmax()))}."
                )


def _imbalance_notes(strategy: str, counterfactual: Counterfactual) -> Iterator[str]:
    for pool, use in counterfactual.uses.items():
        if use.imbalance_kwh > 0.001 * (use.import_kwh + use.export_kwh):
            yield (
                f'With {strategy} cars, pool "{pool}" has {_figure(use.imbalance_kwh / 1000)} MWh '
                "of imbalance. It is billed, but the dispatch, its prices and its unserved load "
                "are those of the traded energy alone."
            )


def _decision_notes(counterfactual: Counterfactual) -> Iterator[str]:
    for pool, use in counterfactual.uses.items():
        if use.decisions:
            yield (
                f'Drivers of pool "{pool}" made decisions of their own, which the scenario does '
                "not show. A system's run does not list them, so the audit cannot check them."
            )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _start_notes(inputs: SystemInputs, unmanaged: Cleared) -> Iterator[str]:
    """Warn where a large fleet tops up at the start, which is a load that no real day has."""
    system = unmanaged.system
    mw = np.sum([load.import_mw for load in system.loads], axis=0)
    is_large = mw[0] > 0.05 * system.demand_mw[:, 0].sum() and mw[0] >= mw.max()
    if is_large and any(pool.initial_soc < pool.max_soc for pool in inputs.scenario.pools):
        yield (
            f"Unmanaged cars all top up as the run begins, with {mw[0]:,.0f} MW. That distorts "
            "the first prices and the peak load. Set pools.initial_soc = 1 to leave it out."
        )
