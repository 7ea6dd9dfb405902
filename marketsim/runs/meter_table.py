"""What the meters of homes and sites read, by quarter hour and over the whole run."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from agents.aggregator import Aggregator, Prosumer
from marketsim.inputs.preparation import Inputs
from marketsim.runs.measures import REVENUE
from marketsim.runs.schemas import KEYS, METER_MEASURES, SCHEMAS, conform
from price_data.arrays import Floats
from price_data.time_units import STEP_HOURS


def meter_table(inputs: Inputs, aggregators: Iterable[Aggregator]) -> pl.DataFrame:
    """Return the table `meters`, with a row for each register and quarter hour."""
    by_key = {(it.pool.name, it.strategy): it for it in aggregators if isinstance(it, Prosumer)}
    grid, frames = inputs.calendar.grid, [pl.DataFrame(schema=SCHEMAS["meters"])]
    energies = [name for name in SCHEMAS["meters"] if name.endswith("_kwh")]
    for keys in inputs.scenario.meters:
        for agent in (by_key[keys.name, strategy] for strategy in keys.strategies):
            for meter, columns in _registers(agent).items():
                named = {"pool": keys.name, "strategy": agent.strategy, "meter": meter}
                scaled = {name: columns.get(name, 0.0) * agent.pool.scale for name in energies}
                rest = {"time": grid.times(np.arange(grid.steps)), "cop": columns.get("cop", 0.0)}
                frames.append(conform(pl.DataFrame(named | scaled | rest), SCHEMAS["meters"]))
    return pl.concat(frames)


def _registers(agent: Prosumer) -> dict[str, dict[str, Floats]]:
    """Return the columns of the main register, and of the one for trading if there is one."""
    premises, schedule = agent.premises, agent.schedule
    imported, exported, traded = schedule.registers(slice(None))
    main = schedule.flows | {
        "import_kwh": imported,
        "export_kwh": exported,
        "load_kwh": premises.load_kwh,
        "solar_kwh": premises.solar_kwh,
        "standby_kwh": schedule.standby_kwh,
        "cars_kwh": schedule.cars_kwh.sum(axis=0) - traded,
    }
    if premises.heat_pump:
        main |= {"heat_kwh": premises.heat_pump.heat_kwh, "cop": premises.heat_pump.cop}
    of_trading = {"import_kwh": traded.clip(0), "export_kwh": (-traded).clip(0), "cars_kwh": traded}
    return {"main": main, "traded": of_trading} if premises.trades else {"main": main}


def with_meter_measures(summary: pl.DataFrame, meters: pl.DataFrame) -> pl.DataFrame:
    """Return the summary with the measures of whole meters, which are empty for pools."""
    if meters.is_empty():
        return summary
    parts = meters.partition_by(KEYS, as_dict=True)
    rows = [
        _measures(parts[row["pool"], row["strategy"]], row)
        if (row["pool"], row["strategy"]) in parts
        else {}
        for row in summary.iter_rows(named=True)
    ]
    columns = {name: [row.get(name) for row in rows] for name in METER_MEASURES}
    return summary.hstack(pl.DataFrame(columns, schema=METER_MEASURES))


def _measures(rows: pl.DataFrame, summary: dict[str, float]) -> dict[str, float | None]:
    """Return the measures of one meter under one strategy, from its rows of `meters`."""
    main = rows.filter(meter="main")
    imported, exported, solar, curtailed = (
        main[f"{name}_kwh"].to_numpy() for name in ("import", "export", "solar", "curtailed")
    )
    unused_solar_kwh = np.minimum(exported, solar - curtailed).sum() + curtailed.sum()
    used = imported.sum() + (solar - curtailed).sum() - exported.sum()
    both_in, both_out = rows["import_kwh"].to_numpy(), rows["export_kwh"].to_numpy()
    net = (both_in - both_out).reshape(-1, main.height).sum(axis=0)
    return {
        "revenue_eur_per_year": summary[REVENUE] * summary["weight"],
        "self_consumption": 1 - unused_solar_kwh / solar.sum() if solar.any() else None,
        "self_sufficiency": min(max(1 - imported.sum() / used, 0.0), 1.0) if used > 0 else None,
        "peak_kw": net.max(initial=0.0) / STEP_HOURS,
        "meter_import_kwh": both_in.sum(),
        "meter_export_kwh": both_out.sum(),
    }
