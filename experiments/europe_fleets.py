"""Three models of a fleet, in regions built anew without CO2: Taljegard et al. (2021)."""

from dataclasses import replace
from typing import Any

import polars as pl

import marketsim
from experiments.europe_inputs import Tables, stacked
from experiments.europe_study import YEARS, EuropeStudy
from experiments.output import table_section
from experiments.system_fleets import beside, change
from experiments.system_inputs import CANDIDATES, yearly_eur
from experiments.system_study import summary_row
from marketsim.report.wording import rounded

_PROFILES = 40
_CAR = {"charge_kw": 7, "charge_efficiency": 0.9**0.5, "discharge_efficiency": 0.9**0.5}
_CARS_PER_MW = 550
"""Their Table A4 gives Ireland 1.7 million cars, which is this many for each MW of its demand."""
_BIOGAS_EUR_MWH = 80
"""The paper makes biogas from biomass at 40 €/MWh, and gives no cost for that. This is ours."""
_FLEETS: dict[str, dict[str, Any]] = {
    "Yearly": {"fleet": "discrete"},
    "Daily": {"fleet": "daily", "profiles": _PROFILES},
    "Aggregate": {"fleet": "aggregate"},
}
_CASES = {
    "15 kWh, at home": (15, None),
    "15 kWh, stops over 1 h": (15, 1),
    "85 kWh, at home": (85, None),
}
_PAPERS_EXCESS = {
    **{(zone, case): 0.0 for zone in ("IE", "ES", "SE") for case in _CASES},
    ("ES", "15 kWh, at home"): change(19, 10),
    ("ES", "15 kWh, stops over 1 h"): change(19, 16),
}
"""Table 3, in whole TWh: how many % more the aggregate discharges than yearly profiles."""
_DISCHARGE = "Cars discharge", "TWh"


def representations(study: EuropeStudy) -> None:
    """Compare daily profiles and the aggregate with yearly profiles, in each region."""
    rows, scope = [], f"{study.sampled}; one zone built anew without CO2"
    for zone in study.options.regions:
        sample = study.sample(study.tables[YEARS[0]].alone(zone))
        tables = _built_anew(sample.ending_in_plenty(), zone)
        for case in list(_CASES)[: 1 if study.quick else None]:
            by_fleet = _compare(study, tables, zone, case)
            for name, found in by_fleet.items():
                title = f"{zone}, {case}, {name.lower()}"
                for (label, unit), value in found.items():
                    study.add(f"{title}: {label}", value, unit, scope)
                excess = change(found[_DISCHARGE], by_fleet["Yearly"][_DISCHARGE])
                paper = _PAPERS_EXCESS.get((zone, case)) if name == "Aggregate" else None
                study.add(f"{title}: Discharge against yearly", excess, "%", scope, paper)
                cells = (rounded(value, 1) for value in found.values())
                rows.append([zone, case, name, *cells, beside(excess, paper)])
    headings = [*(f"{label}\n{unit}" for label, unit in found), "Discharge against yearly\n%"]
    remark = f"Amounts are for a year, and TWh are those with bidirectional cars. Basis: {scope}."
    title, texts = "Three models of a fleet", ["Zone", "Cars", "Profiles"]
    study.sections.append(table_section(title, [*texts, *headings], rows, remark, len(texts)))


def _compare(
    study: EuropeStudy, tables: Tables, zone: str, case: str
) -> dict[str, dict[tuple[str, str], float]]:
    (kwh, hours), size = _CASES[case], 4 if study.quick else _PROFILES
    keys = {"vehicle": _CAR | {"capacity_kwh": kwh}, "safety_soc": 0, "departure_soc": 0}
    cars = _CARS_PER_MW * tables.mean_mw[zone]
    pool = study.pool(cars, size=size, charge_at_stops_over_hours=hours, **keys)
    return {
        name: _measures(study.dispatch(f"{zone}, {case}, {name}", tables, pool, **fleet))
        for name, fleet in _FLEETS.items()
    }


def _measures(results: marketsim.Results) -> dict[tuple[str, str], float]:
    years = results.info["system"]["periods"] / 8784
    cost = dict(results.summary.select("strategy", "system_cost_eur").rows())
    both = summary_row(results, "bidirectional")
    given = results.storage.filter(strategy="bidirectional").group_by("kind")
    twh = dict(given.agg(pl.sum("discharge_mw") / years / 1e6).rows())
    per_car = both["weight"] * years
    return {
        ("Smart cars save", "€ a car"): (cost["unmanaged"] - cost["smart"]) / per_car,
        ("Discharging adds", "€ a car"): (cost["smart"] - cost["bidirectional"]) / per_car,
        _DISCHARGE: twh["cars"],
        ("Batteries discharge", "TWh"): twh["battery"],
        ("Hydrogen gives", "TWh"): twh["hydrogen"],
    }


def _built_anew(tables: Tables, zone: str) -> Tables:
    """Keep only the zone's hydro power, and offer the technologies of the paper's Table A2."""
    weather = {"solar": "solar", "wind_onshore": "wind", "wind_offshore": "offshore"}
    plants = [
        {"kind": kind, "eur_mwh": 1.1, "invest_eur_mw_year": yearly_eur(*CANDIDATES[name])}
        for kind, name in weather.items()
        if f"{zone} {kind}" in tables.availability
    ]
    for kind, cost, efficiency in (
        ("turbine", (450, 7.92, 30), 0.42),
        ("combined cycle", (900, 12.96, 30), 0.61),
    ):
        eur_mwh = _BIOGAS_EUR_MWH / efficiency + 0.8
        plants.append(
            {"kind": f"biogas {kind}", "eur_mwh": eur_mwh, "invest_eur_mw_year": yearly_eur(*cost)}
        )
    battery = {"kind": "battery", "hours": 1, "efficiency": 0.95**2}
    hydrogen = {
        "kind": "hydrogen",
        "charge_efficiency": 0.8,
        "discharge_efficiency": 0.65,
        "discharge_eur_mwh": 3.0,
        "invest_charge_eur_mw_year": yearly_eur(900, 24, 30),
        "invest_eur_mwh_year": yearly_eur(11, 0, 50),
        "invest_eur_mw_year": yearly_eur(450, 0, 30),
    }
    storage = [battery | {"invest_eur_mw_year": yearly_eur(135, 0.27, 15)}, hydrogen]
    new = {"name": pl.col("kind"), "zone": pl.lit(zone), "mw": pl.lit(0)}
    rivers = tables.plants.filter(kind="run_of_river").select(
        "name", "zone", "kind", "mw", "eur_mwh"
    )
    return replace(
        tables,
        plants=stacked(rivers, pl.DataFrame(plants).with_columns(**new)),
        storage=pl.DataFrame(storage).with_columns(**new),
    )
