"""What managed charging and a battery save an office's car park (Corinaldesi et al. 2020)."""

from argparse import Namespace
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from experiments.command import clean_exits
from experiments.meter_study import About, Keys, MeterStudy, meter_parser, period_of
from experiments.output import table_section
from marketsim.report.charts import bar_picture
from marketsim.report.document import Section
from marketsim.report.wording import rounded

ABOUT = About(
    title="An office's car park with a peak charge",
    intro=(
        "Savings are against unmanaged charging without a battery. All but the rolling case plan "
        "the whole year at once, with perfect foresight."
    ),
    paper="Corinaldesi et al. (2020)",
    differences=(
        "The paper has 3,739 measured sessions of 54.9 MWh at one Austrian office, on Austrian "
        "prices of 2019. Its cars lose charge while they wait, so its managed charging also buys "
        "9 % less energy. It gives no rate for that. In our base case nothing is lost. The case "
        "with self-discharge takes 3 % an hour, which we chose to come near the paper's 9 % on "
        "stays of a working day. That is far more than real batteries lose."
    ),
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
BASE, LOSSY = "Base", "Self-discharge of 3 % an hour"
_CARS_LOSS, _BATTERY_LOSS = "sites.self_discharge_per_hour", "sites.battery.self_discharge_per_hour"
_SHARES_PER_HOUR = {
    LOSSY: 0.03,
    "Self-discharge of 1 % an hour": 0.01,
    "Self-discharge of 3 % a month": 1 - 0.97 ** (1 / 730),
}
CASES: dict[str, Keys] = {
    BASE: {},
    "Rolling": {"sites.foresight": "rolling"},
    **{name: {_CARS_LOSS: it, _BATTERY_LOSS: it} for name, it in _SHARES_PER_HOUR.items()},
    "3 % an hour in cars only": {_CARS_LOSS: _SHARES_PER_HOUR[LOSSY]},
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


def _write_records(options: Namespace) -> Path:
    """Write sessions on working days, as many and with as much energy as the paper's."""
    (start, end), rng = period_of(options), np.random.default_rng(1)
    days = (start + timedelta(offset) for offset in range((end - start).days + 1))
    rows = []
    for day in (day for day in days if day.weekday() < 5):
        for _ in range(rng.poisson(_SESSIONS_A_DAY)):
            hour, hours = np.clip(rng.normal([8.5, 7.5], [1.3, 2]), [5, 1], [14, 10])
            arrival = datetime.combine(day, time()) + timedelta(minutes=round(60 * hour))
            kwh = round(min(rng.gamma(3, _MEAN_KWH / 3), 11 * hours), 2)
            rows.append((arrival, arrival + timedelta(minutes=round(60 * hours)), kwh))
    path: Path = options.out / "synthetic_records.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    pl.DataFrame(rows, ["arrival", "departure", "energy_kwh"], orient="row").write_csv(path)
    return path


def _percent_saved(
    study: MeterStudy, case: str, strategy: str, items: Sequence[str]
) -> float | None:
    before = study.bill(case, "unmanaged", *items)
    return 100 * (1 - study.bill(case, strategy, *items) / before) if before else None


def _charged_kwh(study: MeterStudy, case: str, strategy: str) -> float:
    meters = study.sweep.load(case).meters.filter(strategy=strategy)
    return float(meters["battery_kwh"].clip(0).sum())


def _add_figures(study: MeterStudy, case: str) -> None:
    is_compared = case in (BASE, LOSSY)
    for part, (items, papers) in _PARTS.items():
        for strategy, paper in zip(STRATEGIES[1:], papers, strict=True):
            bound = " (paper: more than)" if is_compared and paper == 34 else ""
            name = f"{part} saved, {strategy}{bound}: {case}"
            ours = _percent_saved(study, case, strategy, items)
            study.add(case, name, ours, paper if is_compared else None, "%")
    for strategy in STRATEGIES:
        study.add(case, f"Costs, {strategy}: {case}", study.bill(case, strategy), None, "€")
        lost_kwh = study.mean(case, strategy, "standby_kwh")
        study.add(case, f"Lost in the cars, {strategy}: {case}", lost_kwh, None, "kWh")
        study.add(
            case, f"Peak, {strategy}: {case}", study.mean(case, strategy, "peak_kw"), None, "kW"
        )
    for strategy, paper in _PAPER_BATTERY_KWH.items():
        name, ours = f"Battery charged, {strategy}: {case}", _charged_kwh(study, case, strategy)
        study.add(case, name, ours, paper if is_compared and study.is_year else None, "kWh")


def _bills(study: MeterStudy, cases: Sequence[str]) -> Section:
    items = {
        "Market": "day_ahead",
        "Energy charge": "purchase_fee",
        "Peak charge": "peak_charge",
        "Battery use": "battery_use",
    }
    rows = []
    for case in cases:
        columns = [[study.bill(case, name, item) for name in STRATEGIES] for item in items.values()]
        columns.append([study.bill(case, name) for name in STRATEGIES])
        columns.append([study.mean(case, name, "peak_kw") for name in STRATEGIES])
        rows.append(
            [case, "\n".join(STRATEGIES), *("\n".join(map(rounded, cells)) for cells in columns)]
        )
    headings = ["Case", "Strategy", *(f"{name}\n€" for name in (*items, "All costs")), "Peak\nkW"]
    return table_section(
        "All cases", headings, rows, "All costs include the connection's fixed charge."
    )


def main(words: Sequence[str] | None = None) -> None:
    parser = meter_parser("site", __doc__)
    records = "charging records of the year; default: synthetic ones"
    parser.add_argument("--records", type=Path, metavar="FILE", help=records)
    options = parser.parse_args(words)
    cases = dict(list(CASES.items())[: 3 if options.quick else None])
    with clean_exits():
        records = str((options.records or _write_records(options)).absolute())
        scenario = {
            "sites": [SITE | {"charging_records": {"file": records}}],
            "fees": {"purchase_eur_mwh": _ENERGY_EUR_MWH},
        }
        study = MeterStudy(options, scenario, {name: (keys, 1) for name, keys in cases.items()})
        if not options.records:
            study.labels.append("synthetic charging records")
        for measure, paper, unit in (
            ("departures", 3739, "sessions"),
            ("import_kwh", 54927, "kWh"),
        ):
            ours = study.mean(BASE, "unmanaged", measure)
            study.add(BASE, f"Charged, {unit}", ours, paper if study.is_year else None, unit)
        for case in cases:
            _add_figures(study, case)
        costs = {case: {name: study.bill(case, name) for name in STRATEGIES} for case in cases}
        peaks = {
            case: {name: study.mean(case, name, "peak_kw") for name in STRATEGIES} for case in cases
        }
        pictures = [bar_picture("Costs", "€", costs), bar_picture("Peak", "kW", peaks)]
        study.finish(ABOUT, pictures, [_bills(study, list(cases))])


if __name__ == "__main__":
    main()
