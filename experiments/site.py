"""What managed charging and a battery save an office's car park (Corinaldesi et al. 2020)."""

from argparse import Namespace
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from experiments.charts import bars
from experiments.command import clean_exits
from experiments.meter_study import Keys, MeterStudy, meter_parser, period_of
from experiments.page import Frame, Table, number

TITLE = "An office's car park with a peak charge"
FRAME = Frame(
    "Savings are against unmanaged charging without a battery. All but the rolling case plan the "
    "whole year at once, with perfect foresight.",
    "Corinaldesi et al. (2020)",
)
_WHY = (
    "The paper has 3,739 measured sessions of 54.9 MWh at one Austrian office, on Austrian prices "
    "of 2019. Its cars lose charge while they wait, so its managed charging also buys 9 % less "
    "energy. It gives no rate for that, and ours lose none."
)
# The paper's section 4 and Table 1. It gives no power or efficiency of its battery.
SITE: Keys = {
    "charger_kw": [22] * 4 + [11] * 10 + [3.7] * 16,
    "battery": {"capacity_kwh": 80, "use_eur_mwh": 200},
    "peak_eur_kw": 46.725,
    "peak_period": "year",
    "fixed_eur_per_year": 1492,
    "foresight": "full",
}
_ENERGY_EUR_MWH = 33.1
STRATEGIES = ("unmanaged", "smart", "bidirectional", "smart_battery", "bidirectional_battery")
BASE = "Base"
CASES: dict[str, Keys] = {
    BASE: {},
    "Rolling": {"sites.foresight": "rolling"},
    **{
        f"Peak charge × {factor:g}": {"sites.peak_eur_kw": factor * SITE["peak_eur_kw"]}
        for factor in (0.5, 2)
    },
    **{
        f"Energy charge × {factor:g}": {"fees.purchase_eur_mwh": factor * _ENERGY_EUR_MWH}
        for factor in (0.5, 2)
    },
    **{f"Battery use at {eur} €/MWh": {"sites.battery.use_eur_mwh": eur} for eur in (0, 50)},
}
_PARTS = {
    "Costs": ((), (30.7, 31, 34, 34)),
    "Peak costs": (("peak_charge",), (56.6, 56.6, 68.3, 68.3)),
    "Market costs": (("day_ahead",), (21.2, 22.6, 19.7, 21.3)),
    "Energy charges": (("purchase_fee",), (9, 8.2, 8.5, 7.7)),
}
"""The items of each part of the bill, and the paper's percent saved by each managed strategy."""
_PAPER_BATTERY_KWH = {"smart_battery": 519.7, "bidirectional_battery": 489.1}
_SESSIONS_A_DAY, _MEAN_KWH = 3739 / 261, 14.7


def write_records(options: Namespace) -> Path:
    """Working days, with as many sessions and as much energy as the paper's."""
    (start, end), draw = period_of(options), np.random.default_rng(1)
    days = (start + timedelta(at) for at in range((end - start).days + 1))
    rows = []
    for day in (it for it in days if it.weekday() < 5):
        for _ in range(draw.poisson(_SESSIONS_A_DAY)):
            hour, hours = np.clip(draw.normal([8.5, 7.5], [1.3, 2]), [5, 1], [14, 10])
            arrival = datetime.combine(day, time()) + timedelta(minutes=round(60 * hour))
            kwh = round(min(draw.gamma(3, _MEAN_KWH / 3), 11 * hours), 2)
            rows.append((arrival, arrival + timedelta(minutes=round(60 * hours)), kwh))
    path: Path = options.out / "synthetic_records.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    pl.DataFrame(rows, ["arrival", "departure", "energy_kwh"], orient="row").write_csv(path)
    return path


def saved(study: MeterStudy, case: str, strategy: str, items: Sequence[str]) -> float | None:
    before = study.bill(case, "unmanaged", *items)
    return 100 * (1 - study.bill(case, strategy, *items) / before) if before else None


def battery_kwh(study: MeterStudy, case: str, strategy: str) -> float:
    meters = study.sweep.load(case).meters.filter(strategy=strategy)
    return float(meters["battery_kwh"].clip(0).sum())


def add_figures(study: MeterStudy, case: str) -> None:
    is_base = case == BASE
    for part, (items, papers) in _PARTS.items():
        for strategy, paper in zip(STRATEGIES[1:], papers, strict=True):
            bound = " (paper: more than)" * (is_base and paper == 34)
            name, ours = (
                f"{part} saved, {strategy}{bound}: {case}",
                saved(study, case, strategy, items),
            )
            study.add(case, name, ours, paper if is_base else None, "%")
    for strategy in STRATEGIES:
        study.add(case, f"Costs, {strategy}: {case}", study.bill(case, strategy), None, "€")
        study.add(
            case, f"Peak, {strategy}: {case}", study.mean(case, strategy, "peak_kw"), None, "kW"
        )
    for strategy, paper in _PAPER_BATTERY_KWH.items():
        name, ours = f"Battery charged, {strategy}: {case}", battery_kwh(study, case, strategy)
        study.add(case, name, ours, paper if is_base and study.is_year else None, "kWh")


def bills(study: MeterStudy, cases: Sequence[str]) -> Table:
    items = {
        "Market": "day_ahead",
        "Energy charge": "purchase_fee",
        "Peak charge": "peak_charge",
        "Battery use": "battery_use",
    }
    rows = []
    for case in cases:
        columns = [[study.bill(case, it, item) for it in STRATEGIES] for item in items.values()]
        columns.append([study.bill(case, it) for it in STRATEGIES])
        columns.append([study.mean(case, it, "peak_kw") for it in STRATEGIES])
        rows.append([case, "\n".join(STRATEGIES), *("\n".join(map(number, it)) for it in columns)])
    headings = ["Case", "Strategy", *(f"{name}\n€" for name in (*items, "All costs")), "Peak\nkW"]
    return Table("All cases", headings, rows, "All costs include the connection's fixed charge.")


def main(words: Sequence[str] | None = None) -> None:
    parser = meter_parser("site", __doc__)
    records = "charging records of the year; default: synthetic ones"
    parser.add_argument("--records", type=Path, metavar="FILE", help=records)
    options = parser.parse_args(words)
    cases = dict(list(CASES.items())[: 3 if options.quick else None])
    with clean_exits():
        records = str((options.records or write_records(options)).absolute())
        scenario = {
            "sites": [SITE | {"charging_records": {"file": records}}],
            "fees": {"purchase_eur_mwh": _ENERGY_EUR_MWH},
        }
        study = MeterStudy(options, scenario, {name: (keys, 1) for name, keys in cases.items()})
        study.labels += ["synthetic charging records"] * (not options.records)
        for measure, paper, unit in (
            ("departures", 3739, "sessions"),
            ("import_kwh", 54927, "kWh"),
        ):
            ours = study.mean(BASE, "unmanaged", measure)
            study.add(BASE, f"Charged, {unit}", ours, paper if study.is_year else None, unit)
        for case in cases:
            add_figures(study, case)
        costs = {case: {it: study.bill(case, it) for it in STRATEGIES} for case in cases}
        peaks = {case: {it: study.mean(case, it, "peak_kw") for it in STRATEGIES} for case in cases}
        charts = [bars("Costs", "€", costs), bars("Peak", "kW", peaks)]
        study.finish(TITLE, FRAME, charts, [bills(study, list(cases))], _WHY)


if __name__ == "__main__":
    main()
