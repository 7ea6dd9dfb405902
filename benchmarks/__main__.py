"""Measure every performance target, and print the table of docs/method/performance.md."""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from importlib.util import find_spec
from statistics import median
from typing import Any

import polars as pl

import marketsim
from benchmarks import probes
from benchmarks.probes import Keys

Round = dict[str, dict[str, float]]
_FORMS = ("storage units", "stores and links")
_STEPS = ("our steps", "quarter hours")
_NO_FLTOPTIM = (
    "FLToptim is not installed, so its rows are left out. To add them, run "
    f"`{sys.executable} -m pip install fltoptim==0.27.1`, which needs a C++ compiler."
)
_THREE_MARKETS = ["day_ahead", "intraday_auction", "continuous"]


def fresh(probe: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(probe, *arguments).result()


class Work:
    """The paper's 50 commuters and 75 non-commuters, in ev2 cars."""

    def __init__(self, prices: str | None) -> None:
        self.prices = {"file": prices, "zone": "DE_LU", "fill_gaps": "previous_day"}

    def keys(
        self,
        three_markets: bool = False,
        scale: int = 1,
        start: date = date(2019, 1, 1),
        days: int = 365,
    ) -> Keys:
        return {
            "start": start,
            "end": start + timedelta(days - 1),
            "prices": self.prices,
            "trading": {"markets": _THREE_MARKETS if three_markets else ["day_ahead"]},
            "output": {"schedule": "all" if three_markets else "none"},
            "pools": [
                {"name": "commuters", "mobility": "commuter", "size": 50 * scale},
                {"name": "others", "mobility": "non_commuter", "size": 75 * scale},
            ],
        }

    def positive_week(self) -> Keys:
        """The first week in summer time whose prices are all positive, so no binary matters."""
        year = marketsim.run(self.keys(), overrides={"pools.size": 1}).prices
        days = year.filter(pl.col("price") <= 0)["time"].dt.convert_time_zone("Europe/Berlin")
        negative, start = set(days.dt.date()), date(2019, 4, 1)
        while negative & {start + timedelta(day) for day in range(7)}:
            start += timedelta(1)
        return self.keys(start=start, days=7)


def command_seconds(*arguments: str) -> dict[str, float]:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "marketsim", *arguments], check=True, capture_output=True)
    return {"seconds": time.perf_counter() - began}


def measure_round(work: Work, week: Keys) -> Round:
    """Those that are compared run next to each other, since a shared machine's speed drifts."""
    milp = {**work.keys(start=date(2019, 4, 1), days=30)}
    milp["trading"] = {**milp["trading"], "engine": "milp"}
    with tempfile.TemporaryDirectory() as folder:
        return {
            **(fresh(probes.fltoptim, work.keys()) if find_spec("FLToptim") else {}),
            _FORMS[1]: fresh(probes.peer, week, _FORMS[1]),
            "milp": fresh(probes.whole_run, milp),
            _FORMS[0]: fresh(probes.peer, week, _FORMS[0]),
            "year": fresh(probes.whole_run, work.keys()),
            "10x cars": fresh(probes.whole_run, work.keys(scale=10)),
            "solver": fresh(probes.solver_alone, work.keys(three_markets=True)),
            "three": fresh(probes.whole_run, work.keys(three_markets=True)),
            "tenth": fresh(probes.whole_run, work.keys(three_markets=True, days=36)),
            "help": command_seconds("--help"),
            "demo": command_seconds("run", "--out", f"{folder}/demo"),
        }


def table(rounds: list[Round], large: dict[str, float]) -> list[tuple[str, str, str]]:
    def value(name: str, figure: str = "seconds") -> float:
        return median(each[name][figure] for each in rounds)

    def ratio(top: str, bottom: str, figure: str = "seconds", digits: int = 1) -> str:
        ratios = [each[top][figure] / each[bottom][figure] for each in rounds]
        low, middle, high = (f"{pick(ratios):,.{digits}f}" for pick in (min, median, max))
        return f"{middle}× ({low}–{high})"

    rows = [("Day-ahead year, no schedule", "about 2.5 s", f"{value('year'):.2f} s")]
    for steps in _STEPS if _STEPS[0] in rounds[0] else ():
        theirs, ours = (1e6 * value(name, "cpu_per_plan") for name in (steps, "one worker"))
        found = rounds[0][steps]
        rows += [
            (
                f"Per plan ({ours:.1f} µs), against FLToptim on {steps} ({theirs:.0f} µs)",
                "",
                ratio(steps, "one worker", "cpu_per_plan"),
            ),
            (
                f"Objective of {found['compared']:,} plans, ours and theirs "
                f"({found['left_out']:,} more are not convex)",
                "the same",
                f"{found['our_eur']:.4f} € and {found['their_eur']:.4f} €, "
                f"plans that differ: {found['differing']:,}",
            ),
        ]
    for form in _FORMS:
        peer = f"PyPSA with {form} ({1000 * value(form, 'per_plan'):.0f} ms a plan)"
        money = f"{value(form, 'our_eur'):.4f} € and {value(form, 'their_eur'):.4f} €"
        rows += [
            (f"Per plan, against {peer}", "2,000×", ratio(form, "year", "per_plan", 0)),
            ('The same with `engine = "milp"`', "10×", ratio(form, "milp", "per_plan", 0)),
            ("Cost of that week's trades, ours and theirs", "the same", money),
        ]
    shares = f"{value('year', 'check_share'):.1%}, {value('three', 'check_share'):.1%}"
    return [
        *rows,
        (
            "Three-market year, all files",
            "60 s, 2 GB",
            f"{value('three'):.1f} s, {value('three', 'gb'):.2f} GB",
        ),
        (
            f"Against the solver alone ({value('solver'):.1f} s)",
            "2×",
            ratio("three", "solver", digits=2),
        ),
        ("Share of the MILP check: day-ahead, three markets", "5 %", shares.replace("%", " %")),
        ("10× the cars, day-ahead: time", "11×", ratio("10x cars", "year")),
        ("365 against 36 days, three markets: time", "11×", ratio("three", "tenth")),
        ("The same: memory", "flat", ratio("three", "tenth", "gb", 2)),
        (
            "10,000 cars, day-ahead year",
            "4 min, 4 GB",
            f"{large['seconds']:.0f} s, {large['gb']:.2f} GB",
        ),
        ("`marketsim --help`", "0.5 s", f"{value('help'):.2f} s"),
        ("The command of a second `make run`", "15 s", f"{value('demo'):.1f} s"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--prices", help="German prices of 2019 in all markets. Default: synthetic."
    )
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    work = Work(options.prices)
    try:
        week = work.positive_week()
    except marketsim.InputError as error:
        sys.exit(str(error))
    if not find_spec("FLToptim"):
        print(_NO_FLTOPTIM, file=sys.stderr)
    rounds = []
    for number in range(options.rounds):
        print(f"Round {number + 1} of {options.rounds}", file=sys.stderr)
        rounds.append(measure_round(work, week))
    large = fresh(probes.whole_run, work.keys(scale=80))

    print(f"Prices: {options.prices or 'synthetic'}. Driving profiles: synthetic.\n")
    print("| Work | Target | Measured |\n|---|---|---|")
    for row in table(rounds, large):
        print(f"| {' | '.join(row)} |")
    print(fresh(probes.profile, work.keys(three_markets=True)))


if __name__ == "__main__":
    main()
