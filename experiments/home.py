"""What a car saves a home with solar power, alone and with trading (Kern et al. 2022)."""

import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from experiments.command import clean_exits
from experiments.meter_study import About, Keys, MeterStudy, meter_parser
from experiments.output import table_section
from marketsim.report.charts import bar_picture
from marketsim.report.document import Section
from marketsim.report.wording import rounded

ABOUT = About(
    title="A car behind a home's meter",
    intro=(
        "Savings are against unmanaged charging in the same home. All but the rolling cases plan "
        "the whole year at once, with perfect foresight."
    ),
    paper="Kern, Dossow and Morlock (2022)",
    differences=(
        "The paper has 20 simulated households of 2018, whose cars take 2,200 kWh a year. It "
        "gives no coefficients of its losses, heat pump or heat store, so these are ours."
    ),
)
_EUR, _SAVINGS = "€ a year", "revenue_eur_per_year"
_MANAGED = ("smart", "bidirectional")

# The paper's Table 2. Its round trip of 85 % is split evenly.
HOME: Keys = {
    "vehicle": {"capacity_kwh": 60, "charge_efficiency": 0.922, "discharge_efficiency": 0.922},
    "load_kwh_per_year": 3800,
    "solar_kwp": 5.5,
    "buy_eur_mwh": 299,
    "feed_in_eur_mwh": 116,
    "losses": "power",
    "standby_kw": 0.02,
    "foresight": "full",
}
BASE, FIXED, ROLLING, CAPPED = "Base", "Fixed efficiency", "Rolling", "2.5 hours a day"
BEST, COMMUTER, TRADING = "Best case", "Commuter", "Trading"
_BATTERY = {"battery": {"capacity_kwh": 5.5, "charge_kw": 2.8}}
_PUMP = {"heat_pump.heat_kwh_per_year": 9000}
HOUSEHOLDS: dict[str, Keys] = {
    BASE: {},
    FIXED: {"losses": "fixed", "standby_kw": 0},
    COMMUTER: {"mobility": "commuter"},
    "Heat pump": _PUMP,
    "Battery": _BATTERY,
    "Heat pump and battery": _PUMP | _BATTERY,
}
SENSITIVITIES: dict[str, Keys] = {
    ROLLING: {"foresight": "rolling"},
    **{f"Car of {kwh} kWh": {"vehicle.capacity_kwh": kwh} for kwh in (38, 100)},
    **{f"Charger of {kw} kW": {"vehicle.charge_kw": kw} for kw in (3.7, 22)},
    **{f"Solar of {kwp} kWp": {"solar_kwp": kwp} for kwp in (3, 9.5)},
    **{f"Feed-in at {eur} €/MWh": {"feed_in_eur_mwh": eur} for eur in (36, 199)},
    **{f"Load of {kwh:,} kWh": {"load_kwh_per_year": kwh} for kwh in (2000, 5900)},
    **{f"Part-load loss of {watts} W": {"part_load_kw": watts / 1000} for watts in (100, 400)},
    CAPPED: {"max_hours_per_day": 2.5},
    BEST: {
        "load_kwh_per_year": 5900,
        "solar_kwp": 9.5,
        "feed_in_eur_mwh": 36,
        "vehicle.capacity_kwh": 100,
    },
}
TRADES: dict[str, Keys] = {
    TRADING: {"trade": True},
    **{f"Trading, {h} hours a day": {"trade": True, "max_hours_per_day": h} for h in (10, 5)},
    "Trading, rolling": {"trade": True, "foresight": "rolling"},
}
_QUICK = (BASE, FIXED, "Battery", ROLLING, CAPPED, TRADING, "Trading, 5 hours a day")

_PAPER_SAVINGS = {
    BASE: (210, 310),
    FIXED: (None, 410),
    COMMUTER: (None, 210),
    "Charger of 22 kW": (210, 310),
    "Feed-in at 199 €/MWh": (None, 120),
    BEST: (390, 835),
    TRADING: (None, 530),
    "Trading, 10 hours a day": (None, 510),
    "Trading, 5 hours a day": (None, 410),
}
"""Savings in € a year of the smart and of the bidirectional car."""
_PAPER_USE = {
    BASE: (52, 6.9),
    CAPPED: (41, 2.5),
    TRADING: (320, 12.5),
    "Trading, 10 hours a day": (250, 10),
    "Trading, 5 hours a day": (130, 5),
}
"""Full cycles a year and hours a day of the bidirectional car."""
_CHARGERS = {"today's charger": (6000 - 599, 469), "a future charger": (2000 - 599, 122)}
"""The extra price in € of a bidirectional charger, and the paper's annuity of that."""
_YEARS, _INTEREST = 15, 0.035


def _cases(options: Namespace) -> dict[str, tuple[Keys, int]]:
    """Return each case's keys and number of seeds. Cases that take minutes get fewer seeds."""
    cases = {}
    for name, keys in (HOUSEHOLDS | SENSITIVITIES | TRADES).items():
        if options.temperature and _PUMP.keys() <= keys.keys():
            keys = keys | {"heat_pump.temperature": str(options.temperature.absolute())}
        is_slow = not keys.keys().isdisjoint([*_PUMP, *_BATTERY])
        seeds = 1 if options.quick else min(options.homes, 2) if is_slow else options.homes
        if name in _QUICK or not options.quick:
            cases[name] = {f"homes.{key}": value for key, value in keys.items()}, seeds
    return cases


def _add_figures(study: MeterStudy, cases: Sequence[str]) -> None:
    def change(case: str) -> float | None:
        """Return by how many % the bidirectional car saves more than in the base case."""
        ours, base = (study.mean(name, "bidirectional", _SAVINGS) for name in (case, BASE))
        return 100 * (ours / base - 1) if base else None

    for case in cases:
        papers = _PAPER_SAVINGS.get(case, (None, None))
        for strategy, paper in zip(_MANAGED, papers, strict=True):
            ours = study.mean(case, strategy, _SAVINGS)
            study.add(case, f"Savings, {strategy}: {case}", ours, paper, _EUR)
        for strategy, paper in zip(("unmanaged", *_MANAGED), (23, 45, 65), strict=True):
            ours, name = 100 * study.mean(case, strategy, "self_consumption"), f"{strategy}: {case}"
            study.add(case, f"Self-consumption, {name}", ours, paper if case == BASE else None, "%")
        cycles, hours = _use(study, case, "bidirectional")
        use = _PAPER_USE.get(case, (None, None))
        study.add(case, f"Full cycles, bidirectional: {case}", cycles, use[0], "a year")
        study.add(case, f"Operating hours, bidirectional: {case}", hours, use[1], "a day")
    cycles, hours = _use(study, BASE, "unmanaged")
    study.add(BASE, f"Full cycles, unmanaged: {BASE}", cycles, 34, "a year")
    study.add(BASE, f"Operating hours, unmanaged: {BASE}", hours, 0.7, "a day")
    study.add(FIXED, "Fixed efficiency overstates savings by", change(FIXED), 32, "%")
    study.add(CAPPED, f"Change of savings: {CAPPED}", change(CAPPED), -19, "%")
    study.add(ROLLING, f"Change of savings: {ROLLING}", change(ROLLING), None, "%")


def _use(study: MeterStudy, case: str, strategy: str) -> tuple[float, float]:
    """Return the full cycles a year, and the operating hours a day."""
    hours = study.mean(case, strategy, "operating_hours_per_year")
    return study.mean(case, strategy, "full_cycles_per_year"), hours / 365


def payback_years(cost_eur: float, yearly_eur: float) -> float | None:
    """Return the payback time with interest, or None if the interest exceeds the savings."""
    if yearly_eur <= cost_eur * _INTEREST:
        return None
    return -math.log(1 - cost_eur * _INTEREST / yearly_eur) / math.log(1 + _INTEREST)


def _payback(study: MeterStudy) -> Section:
    rows = []
    for charger, (cost_eur, paper) in _CHARGERS.items():
        annuity = cost_eur * _INTEREST / (1 - (1 + _INTEREST) ** -_YEARS)
        study.add(BASE, f"Annuity of {charger}", annuity, paper, _EUR)
        for case in (BASE, TRADING):
            smart, both = (study.mean(case, strategy, _SAVINGS) for strategy in _MANAGED)
            years = [payback_years(cost_eur, eur) for eur in (both, both - smart)]
            for against, time in zip(("unmanaged", "smart"), years, strict=True):
                name = f"Payback of {charger} against {against}: {case}"
                study.add(case, name, time, None, "years")
            cells = [rounded(time, 1, missing="never") for time in years]
            rows.append([f"{case}, {charger}", rounded(cost_eur), *cells])
    headings = ["Case", "Extra price, €", "Years against unmanaged", "Years against smart"]
    remark = (
        f"At {100 * _INTEREST:g} % interest. A charger lasts {_YEARS} years. The paper sets it "
        "against unmanaged charging, but a smart charger already saves a part of that."
    )
    return table_section("Payback", headings, rows, remark)


def _all_cases(study: MeterStudy, cases: dict[str, tuple[Keys, int]]) -> Section:
    rows = []
    for case, (_, seeds) in cases.items():
        savings = [study.mean(case, strategy, _SAVINGS) for strategy in _MANAGED]
        shares = (
            study.mean(case, "bidirectional", name)
            for name in ("self_consumption", "self_sufficiency")
        )
        cycles, hours = _use(study, case, "bidirectional")
        base = study.mean(BASE, "bidirectional", _SAVINGS, seeds)
        figures = [*savings, savings[1] - base, *(100 * share for share in shares), cycles]
        rows.append([case, *map(rounded, figures), rounded(hours, 1), str(seeds)])
    headings = ["Case", "Smart\n€", "Bidirectional\n€", "Against base\n€", "Self-consumption\n%"]
    headings += ["Self-sufficiency\n%", "Cycles\na year", "Hours\na day", "Homes"]
    gap = max(study.gap_eur(case) for case in cases if "homes.foresight" not in cases[case][0])
    remark = (
        "From the fourth column on, the car is bidirectional. The base is that of the same homes. "
        f"No plan of a whole run lies more than {gap:.2f} € from its optimum."
    )
    return table_section("All cases", headings, rows, remark)


def main(words: Sequence[str] | None = None) -> None:
    parser = meter_parser("home", __doc__)
    for name in ("load", "solar", "temperature"):
        parser.add_argument(f"--{name}", type=Path, metavar="FILE", help="default: generated")
    homes = "each with its own driver, and what else is generated; default: 5"
    parser.add_argument("--homes", type=int, default=5, metavar="N", help=homes)
    options = parser.parse_args(words)
    if options.homes < 1:
        parser.error("--homes must be at least 1")
    files = {name: getattr(options, name) for name in ("load", "solar")}
    home = HOME | {key: {"file": str(path.absolute())} for key, path in files.items() if path}
    with clean_exits():
        cases = _cases(options)
        study = MeterStudy(options, {"homes": [home]}, cases)
        _add_figures(study, list(cases))
        groups = {"Households": [*HOUSEHOLDS, *TRADES], "Sensitivities": [BASE, *SENSITIVITIES]}
        pictures = [
            bar_picture(
                title,
                f"Savings, {_EUR}",
                {
                    case: {strategy: study.mean(case, strategy, _SAVINGS) for strategy in _MANAGED}
                    for case in group
                    if case in cases
                },
            )
            for title, group in groups.items()
        ]
        study.finish(ABOUT, pictures, [_all_cases(study, cases), _payback(study)])


if __name__ == "__main__":
    main()
