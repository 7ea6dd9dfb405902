"""How well each representation stands for discrete cars, and how many chargers pay."""

from typing import Any

from experiments.page import Table, number
from experiments.system_inputs import CO2_SHARE, write_future
from experiments.system_study import CARS, SystemStudy, row

_SAMPLE, _RENEWABLES, _ONE_WEEK_FOR_SAMPLES = 100, 3, 27
_ERRORS = ("Charging", "Discharging", "Cost saved", "Run time")
# Kern and Kigle 2022, Table 3: TWh charged and discharged, and million ticks. They give no saving.
_KERN: dict[str, tuple[float | None, ...]] = {
    "Discrete": (124.4, 91.9, None, 410),
    "20 clusters": (124.4, 96.2, None, 162),
    "10 clusters": (123.1, 96.6, None, 157),
    "5 clusters": (120.2, 96.0, None, 155),
    "Aggregate": (125.9, 91.7, None, 172),
}
# Taljegard et al. 2021, Table 3 (Spain, 15 kWh, at home: TWh discharged) and Table 2 (seconds).
_TALJEGARD: dict[str, tuple[float | None, ...]] = {
    "Yearly": (None, 10, None, 3589),
    "Daily": (None, None, None, 1485),
    "Aggregate": (None, 19, None, 241),
}
_SMALL_CAR = {
    "vehicle": {
        "capacity_kwh": 15,
        "charge_kw": 7,
        "charge_efficiency": 0.9**0.5,
        "discharge_efficiency": 0.9**0.5,
    },
    "safety_soc": 0,
    "departure_soc": 0,
}
# Kern and Kigle 2022, Table 4: what a smart and a bidirectional charger cost more. Then one half.
_CHARGERS = {
    "2025": (960, 2840),
    "2030": (760, 2190),
    "2040": (760, 1590),
    "half of 2040": (380, 795),
}
_ONE_WEEK_IN = 9


def representations(study: SystemStudy) -> None:
    """With today's spreads, 13 million cars would hardly discharge."""
    folder = study.options.out / "greener"
    system = write_future(folder, study.base, _ONE_WEEK_FOR_SAMPLES, _RENEWABLES)
    for title, paper, car in (
        ("Kern and Kigle's car", _KERN, {}),
        ("Taljegard's car", _TALJEGARD, _SMALL_CAR),
    ):
        _compare(study, title, paper, system, study.pool(CARS, _SAMPLE, **car))


def _compare(
    study: SystemStudy,
    title: str,
    paper: dict[str, tuple[float | None, ...]],
    system: dict[str, Any],
    pools: list[dict[str, Any]],
) -> None:
    found = {}
    for name in paper:
        *count, fleet = name.lower().replace("yearly", "discrete").split()
        keys = {"fleet": fleet, "profiles": int(count[0]) if count else None}
        results = study.run(f"{title}, {name.lower()}", system | keys, pools=pools)
        managed, unmanaged = row(results, "bidirectional"), row(results, "unmanaged")
        saved = unmanaged["system_cost_eur"] - managed["system_cost_eur"]
        seconds = results.info["seconds"]["clearing"]
        found[name] = managed["import_kwh"], managed["export_kwh"], saved, seconds
    (first, exact), *others = found.items()
    scope = f"one week in {_ONE_WEEK_FOR_SAMPLES}; {_RENEWABLES} times the wind and solar"
    scope += f"; {managed['vehicles']} cars for 13 million"
    rows = []
    for name, values in others:
        cells = []
        for at, label in enumerate(_ERRORS):
            ours, theirs = (
                _change(values[at], exact[at]),
                _change(paper[name][at], paper[first][at]),
            )
            study.add(
                f"{title}, {name.lower()}: {label} against {first.lower()}",
                ours,
                "%",
                scope,
                theirs,
            )
            cells.append(number(ours, 1) + f" ({number(theirs, 1)})" * (theirs is not None))
        rows.append([name, *cells])
    remark = (
        f"In % of {first.lower()} profiles, with the paper's in brackets. Those charge "
        f"{exact[0] / 1e6:,.0f} GWh, discharge {exact[1] / 1e6:,.0f} GWh, save "
        f"{exact[2] / 1e6:,.1f} million € against unmanaged charging, and take {exact[3]:.1f} s. "
        f"Basis: {scope}."
    )
    study.tables.append(Table(f"Representations: {title}", ["", *_ERRORS], rows, remark))


def _change(value: float | None, reference: float | None) -> float | None:
    return 100 * (value / reference - 1) if value is not None and reference else None


def adoption(study: SystemStudy) -> None:
    future = write_future(study.options.out / "future", study.base, _ONE_WEEK_IN)
    scope = f"one week in {_ONE_WEEK_IN}; CO2 cut to {100 * CO2_SHARE:g} %; with investment"
    rows, lines = [], dict[str, list[tuple[float, float]]](smart=[], bidirectional=[])
    for year, (smart, both) in list(_CHARGERS.items())[:: 3 if study.quick else 1]:
        keys = future | {"adoption": {"smart_eur": smart, "bidirectional_eur": both}}
        results = study.run(f"Adoption, {year}", keys, pools=study.pool(CARS, 200))
        best, unmanaged = row(results, "optimal"), row(results, "unmanaged")
        built = [results.units.filter(strategy=it) for it in ("optimal", "unmanaged")]
        values = {
            "Smart cars": (best["smart_cars"] / 1e6, "million"),
            "Bidirectional cars": (best["bidirectional_cars"] / 1e6, "million"),
            "System cost": (_change(best["system_cost_eur"], unmanaged["system_cost_eur"]), "%"),
            "Mean price": (
                _change(best["mean_price_eur_mwh"], unmanaged["mean_price_eur_mwh"]),
                "%",
            ),
        }
        for label, kind in (("Batteries", "battery"), ("Gas turbines", "gas turbine")):
            with_cars, without = (float(it.filter(kind=kind)["built_mw"].sum()) for it in built)
            values[f"Change of {label.lower()}"] = ((with_cars - without) / 1e3, "GW")
        values["Curtailment"] = (_change(best["curtailed_mwh"], unmanaged["curtailed_mwh"]), "%")
        for label, (value, unit) in values.items():
            study.add(
                f"Adoption at the costs of {year}: {label}",
                value,
                unit,
                scope,
                _PAPER.get((year, label)),
            )
        cells = [
            number(value, 1)
            + f" ({number(_PAPER.get((year, label)), 1)})" * ((year, label) in _PAPER)
            for label, (value, _) in values.items()
        ]
        rows.append([f"{year}: {smart:,} and {both:,} €", *cells])
        for name, points in lines.items():
            points.append((both, best[f"{name}_cars"] / 1e6))
    headings = ["Charger costs", *(f"{label}\n{unit}" for label, (_, unit) in values.items())]
    remark = (
        f"Of 13 million cars; {scope} at the costs of Taljegard et al. Changes are against "
        "unmanaged cars. In brackets are Kern and Kigle's for all of Europe and all its energy, "
        "where 7 million cars are bidirectional in 2025 and 62 million in 2050, and hardly any "
        "smart."
    )
    study.tables.append(Table("Optimal adoption", headings, rows, remark))
    study.add_lines(
        "Optimal adoption", "Extra cost of a bidirectional charger, €", "Million cars", lines
    )


# Kern and Kigle 2022, Table 5, with bidirectional cars and without.
_PAPER = {
    ("2025", "System cost"): _change(431.7, 432.4),
    ("2030", "System cost"): _change(412.4, 414.6),
    ("2040", "System cost"): _change(325.7, 332.2),
    ("2025", "Mean price"): _change(42.6, 44.6),
    ("2030", "Mean price"): _change(39.4, 42.5),
    ("2040", "Mean price"): _change(39.4, 44.6),
}
