"""Link et al.'s two algorithms against the MILP and the fast solver.

A car with a battery of 20 kWh and a charger of 3.5 kW is parked for 36 hours from 18:00. It arrives
half full, must leave full, and buys and sells at day-ahead prices without losses. Every solver gets
the same 144 quarter hours, once without wear and once with wear by depth of discharge.
"""

import argparse
import datetime
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

import marketsim
from agents.planning.blocks.car import solve_milp
from agents.planning.fast.solver import solve_rows
from agents.planning.objective import violation_kwh
from agents.planning.problem import CAR, PoolProblem, Window, wear_bands
from agents.planning.solvers.milp import Limits
from agents.planning.windows import window_of
from experiments.command import PriceParser, clean_exits, option_labels
from experiments.link_algorithms import Floats, combinatorial, graph_search
from experiments.output import as_csv, experiment_page, show, table_section, write
from experiments.study import Figure, Study
from marketsim.report import charts
from marketsim.report.document import Bullets, Section
from marketsim.report.wording import rounded

PAPER = "Link, Büttner, Dallinger and Richter (2010)"
# The car of the paper's Figure 6, with the USABC's cycle life and 350 € per kWh (section 4).
FULL_KWH, START_KWH, STEP_KWH = 20.0, 10.0, 3.5 / 4
WEAR_EUR, WEAR_EXPONENT = 350 * FULL_KWH / 2744.2, 1.682
_ARRIVAL, _STEPS = datetime.time(18), 36 * 4
_FINE_STATES, _PAPERS_STATES = 800, 40_000
"""The car's power, its first stock and the edges of the bands of wear all lie on 800 states."""
_TIMED_SECONDS = 0.1
_CENTS = "cents per stay"

NO_WEAR, WEAR = "without wear", "with wear"
COMBINATORIAL, FAST, MILP = "Combinatorial algorithm", "Fast solver", "MILP"
GRAPH, PAPERS_GRAPH = "Graph search, 800 states", "Graph search, 40,000 states"
# Sections 3.8, 5.1 and 7. The MILP's time is given only as 50 times that of the graph search.
_PAPERS_SECONDS = {(NO_WEAR, COMBINATORIAL): 7e-5, (WEAR, PAPERS_GRAPH): 1.0, (WEAR, MILP): 50.0}
_DIFFERENCES = (
    "The paper's times are those of an Athlon 64 at 2.5 GHz. It gives neither its tariffs as "
    "numbers nor any costs, so only the times can be compared.",
    "Without wear, the fast solver keeps the same sorted list as the combinatorial algorithm. Its "
    "time includes turning the car's quarter hours into a problem.",
    "The combinatorial algorithm cannot take wear by depth into account. It plans as if there were "
    "none, and its plan then pays for the wear.",
    "With 800 states, the graph has an edge for every power. The paper does not say which edges "
    "its 40,000 states have. Here they have three: full power either way, and rest. That graph "
    "lacks the plans that need part power before the battery is full or empty.",
    "The paper does not name its commercial solver or state its MILP. Ours needs no binaries "
    "without wear, and is then solved by GLOP. With wear, SCIP solves it with eight binaries for "
    "each quarter hour.",
)


class Outcome(NamedTuple):
    """What one solver made of all stays."""

    plans_kwh: Floats  # By stay and quarter hour.
    cost_eur: Floats  # By stay. It is NaN where the MILP found no plan in time.
    seconds: float  # Processor time for one plan.
    unproven: int = 0  # The stays in which the MILP reached its time limit.


def stays_problem(prices_eur_mwh: Floats, wear_eur: float) -> PoolProblem:
    """Return a problem with a car for each row of prices, at a charger that has those prices."""
    stays, steps = prices_eur_mwh.shape
    cars = np.zeros(stays, CAR)
    cars["charge_kwh"] = cars["discharge_kwh"] = STEP_KWH
    cars["charge_efficiency"] = cars["discharge_efficiency"] = 1.0
    cars["max_kwh"] = cars["capacity_kwh"] = FULL_KWH
    cars["wear_eur"], cars["wear_exponent"] = wear_eur, WEAR_EXPONENT
    return PoolProblem(
        cars=cars,
        start_kwh=np.full(stays, START_KWH),
        end_value_eur_mwh=np.zeros(stays),
        charger=np.arange(1, stays + 1, dtype=np.int8).repeat(steps + 1).reshape(stays, -1),
        driving_kwh=np.zeros((stays, steps + 1)),
        position_kwh=np.zeros((stays, steps + 1)),
        beyond_kwh=np.zeros(stays),
        returns=np.zeros(stays, bool),
        first=0,
        buy_eur_mwh=prices_eur_mwh,
        sell_eur_mwh=prices_eur_mwh,
        product=np.arange(steps),  # No quarter hours are merged, not even those of one price.
        trading_eur_mwh=np.zeros(steps),
        last_stock_kwh=np.full((stays, 2), FULL_KWH),
    )


def compare(problem: PoolProblem, limit_seconds: float) -> dict[str, Outcome]:
    """Solve all stays with each solver. All take their prices and wear from the same windows."""
    windows = [window_of(problem, row) for row in range(len(problem.cars))]
    wear = partial(_banded_wear, windows[0])
    solvers: dict[str, Callable[[], list[Floats]]] = {
        COMBINATORIAL: _combinatorial(windows),
        GRAPH: _graph_search(windows, wear, _FINE_STATES, part_power=True),
        PAPERS_GRAPH: _graph_search(windows, wear, _PAPERS_STATES, part_power=False),
        FAST: partial(_fast_solver, problem),
    }
    found = {name: (solve(), _seconds(solve), 0) for name, solve in solvers.items()}

    began = time.process_time()
    solved = [solve_milp(window, Limits(seconds=limit_seconds)) for window in windows]
    seconds = time.process_time() - began
    no_plan = np.full(len(problem.product), np.nan)
    plans = [no_plan if it.grid_kwh is None else it.grid_kwh for it in solved]
    found[MILP] = plans, seconds, sum(not it.is_optimal for it in solved)

    outcomes = {}
    for name, (plans, seconds, unproven) in found.items():
        if any(kwh > 1e-5 for kwh in map(violation_kwh, windows, plans)):
            raise RuntimeError(f"{name}: a plan breaks the limits of the car.")
        kwh = np.array(plans)
        eur = cost_eur(kwh, problem.buy_eur_mwh, wear)
        outcomes[name] = Outcome(kwh, eur, seconds / len(windows), unproven)
    return outcomes


def cost_eur(plans_kwh: Floats, prices_eur_mwh: Floats, wear: Callable[[Floats], Floats]) -> Floats:
    """Return each stay's purchases less sales, plus its wear. `wear` gives 0.001 € by stock."""
    after = START_KWH + plans_kwh.cumsum(axis=1)
    worn = np.maximum(wear(after) - wear(after - plans_kwh), 0)
    return np.asarray((plans_kwh * prices_eur_mwh + worn).sum(axis=1) / 1000)


def smooth_wear(stock_kwh: Floats) -> Floats:
    """Return the paper's wear of a discharge from full to each stock, in 0.001 €."""
    return np.asarray(1000 * WEAR_EUR * np.maximum(1 - stock_kwh / FULL_KWH, 0) ** WEAR_EXPONENT)


def _banded_wear(window: Window, stock_kwh: Floats) -> Floats:
    """Return the wear as marketsim plans with it, which is linear between nine depths."""
    return np.asarray(np.interp(stock_kwh, *wear_bands(window.cars[0])))


def _prices_of(windows: list[Window]) -> list[tuple[Floats, Floats]]:
    return [(it.steps["buy_eur_mwh"].copy(), it.steps["sell_eur_mwh"].copy()) for it in windows]


def _combinatorial(windows: list[Window]) -> Callable[[], list[Floats]]:
    prices = _prices_of(windows)
    return lambda: [combinatorial(*it, STEP_KWH, FULL_KWH, START_KWH, FULL_KWH) for it in prices]


def _graph_search(
    windows: list[Window], wear: Callable[[Floats], Floats], states: int, *, part_power: bool
) -> Callable[[], list[Floats]]:
    prices, state_kwh = _prices_of(windows), FULL_KWH / states
    most, start = round(STEP_KWH / state_kwh), round(START_KWH / state_kwh)
    moves = np.arange(-most, most + 1, 1 if part_power else most)
    by_state = wear(np.linspace(0, FULL_KWH, states + 1))
    return lambda: [graph_search(*it, by_state, state_kwh, moves, start, states) for it in prices]


def _fast_solver(problem: PoolProblem) -> list[Floats]:
    """Call the fast solver as a run does, so its time includes building the windows."""
    plans, stays = np.zeros(problem.buy_eur_mwh.shape), len(problem.cars)
    solve_rows(problem, 0, stays, plans, np.empty(stays, bool))
    return list(plans)


def _seconds(solve: Callable[[], object]) -> float:
    """Return the mean processor time of a solver that has run before, and so is compiled."""
    began, calls = time.process_time(), 0
    while (seconds := time.process_time() - began) < _TIMED_SECONDS:
        solve()
        calls += 1
    return seconds / calls


def _lost_to_bands_eur(problem: PoolProblem, plans_kwh: Floats) -> float:
    """Return what plans lose on the paper's smooth curve, against a graph search on that curve."""
    windows = [window_of(problem, row) for row in range(len(problem.cars))]
    best = np.array(_graph_search(windows, smooth_wear, _FINE_STATES, part_power=True)())
    ours, least = (cost_eur(it, problem.buy_eur_mwh, smooth_wear) for it in (plans_kwh, best))
    return float((ours - least).mean())


def _stays(options: argparse.Namespace) -> tuple[Floats, str]:
    """Return the prices of stays that are spread evenly over the period, and their basis."""
    for key, _ in options.set:
        if not key.startswith("prices.") and key not in ("start", "end", "seed"):
            raise marketsim.InputError(
                f"--set {key}: the car is the paper's, so only start, end, seed and the keys of "
                "prices can be set."
            )
    study = Study(options)
    keys = {"prices.fill_gaps": "previous_day", **study.option_keys(), **study.changes}
    pool = {"size": 1, "mobility": "parked", "strategies": ["unmanaged"]}
    scenario = {"trading": {"markets": ["day_ahead"]}, "pools": [pool]}
    results = marketsim.run(scenario, overrides=keys)
    period, clock = study.period, pl.col("time").dt.convert_time_zone("Europe/Berlin")
    is_within = clock.dt.date().is_between(period.start, period.end)
    prices = results.prices.filter(is_within, market="day_ahead").sort("time")
    quarters = prices["minutes"].to_numpy() // 15
    by_quarter = np.repeat(prices["price"].to_numpy(), quarters)
    is_arrival = prices.select(clock.dt.time() == _ARRIVAL).to_series().to_numpy()
    arrivals = (quarters.cumsum() - quarters)[is_arrival]
    arrivals = arrivals[arrivals + _STEPS <= len(by_quarter)]
    if not len(arrivals):
        raise marketsim.InputError(
            f"{period.start} to {period.end}: a stay of 36 hours from 18:00 needs three days."
        )
    parts = np.array_split(arrivals, min(1 if options.quick else options.stays, len(arrivals)))
    firsts = np.array([part[len(part) // 2] for part in parts])
    kind = "synthetic prices" if results.info["synthetic"]["prices"] else "prices"
    labels = [f"{kind} of {study.zone}, {period.start} to {period.end}", "not the paper's tariffs"]
    labels += [f"mean of {len(firsts)} stays" if len(firsts) > 1 else "one stay"]
    basis = "; ".join(labels + option_labels(options))
    return by_quarter[firsts[:, np.newaxis] + np.arange(_STEPS)], basis


def _least_eur(outcomes: dict[str, Outcome]) -> float:
    """Return the mean cost of the cheapest plans that any solver found."""
    return float(np.nanmin([it.cost_eur for it in outcomes.values()], axis=0).mean())


def _extra_cents(outcomes: dict[str, Outcome], name: str) -> float | None:
    """Return a solver's mean cost above the least, or None if it lacks a plan."""
    cents = 100 * (float(outcomes[name].cost_eur.mean()) - _least_eur(outcomes))
    return None if math.isnan(cents) else cents


def _figures(found: dict[str, dict[str, Outcome]], lost_eur: float, basis: str) -> list[Figure]:
    rows: list[tuple[str, float | None, float | None, str]] = []
    for case, outcomes in found.items():
        rows.append((f"Least cost {case}", _least_eur(outcomes), None, "€ per stay"))
        for name in outcomes:
            rows.append((f"Extra cost {case}: {name}", _extra_cents(outcomes, name), None, _CENTS))
        for name, outcome in outcomes.items():
            factor, unit = (1e6, "µs") if name in (COMBINATORIAL, FAST) else (1e3, "ms")
            theirs = _PAPERS_SECONDS.get((case, name))
            times = outcome.seconds * factor, theirs and theirs * factor
            stopped = ", stopped at its limit" if outcome.unproven else ""
            rows.append((f"Time {case}: {name}{stopped}", *times, f"{unit} per plan"))
    rows.append(("Lost by planning wear between nine depths", 100 * lost_eur, None, _CENTS))
    return [Figure(*row, basis) for row in rows]


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    factor, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{float(f'{seconds * factor:.2g}'):g} {unit}"


def _section(case: str, outcomes: dict[str, Outcome], limit_seconds: float) -> Section:
    headings = ["Solver", f"Extra cost\n{_CENTS}", "Time", "Paper's time"]
    rows = [
        [
            name,
            rounded(_extra_cents(outcomes, name), 2, missing="no plan in time"),
            ("over " if outcome.unproven else "") + _duration(outcome.seconds),
            _duration(_PAPERS_SECONDS.get((case, name))),
        ]
        for name, outcome in outcomes.items()
    ]
    remark = (
        f"The cheapest plans cost {rounded(_least_eur(outcomes), 2)} € per stay, and any extra "
        "cost comes on top. Times are processor time for one plan, all in compiled code."
    )
    if unproven := outcomes[MILP].unproven:
        remark += (
            f" In {unproven} of {len(outcomes[MILP].cost_eur)} stays, the MILP stopped at its "
            f"limit of {limit_seconds:g} s with the best plan so far. A proof would take longer."
        )
    return table_section(case.capitalize(), headings, rows, remark)


def _pictures(found: dict[str, dict[str, Outcome]]) -> list[charts.Spec]:
    """Draw the times, and the best plans of one stay, like the paper's Figure 6."""
    colours = {NO_WEAR: charts.BLUE, WEAR: charts.ORANGE}
    ms = {name: {case: 1000 * found[case][name].seconds for case in found} for name in found[WEAR]}
    if found[WEAR][MILP].unproven:
        ms[f"{MILP}, up to its time limit"] = ms.pop(MILP)
    times = charts.bar_picture("Time for one plan", "ms", ms, colours)
    times |= {"mark": {"type": "point", "filled": True, "size": 60, "opacity": 1}, "height": 200}
    scale = {"type": "log", "padding": 12, "nice": False}
    times["encoding"]["x"] |= {"scale": scale, "axis": {"tickCount": 4, "format": "~g"}}

    stay, curves = np.abs(found[WEAR][FAST].plans_kwh).sum(axis=1).argmax(), {}
    for case, outcomes in found.items():
        stocks = START_KWH + np.append(0, outcomes[FAST].plans_kwh[stay].cumsum())
        curves[case] = [(step / 4, round(kwh, 3)) for step, kwh in enumerate(stocks.tolist())]
    title = "The stay that sells most despite wear"
    stored = charts.line_picture(title, "Hours since arrival", "Stored kWh", curves, colours)
    return [times, stored | {"mark": "line"}]


def main(words: list[str] | None = None) -> None:
    title, _, intro = (__doc__ or "").partition(".\n\n")
    parser = PriceParser("link", __doc__)
    add = parser.add_argument
    add("--stays", type=int, default=12, metavar="N", help="1 to 127; default: 12")
    limit = "the MILP's limit on the clock, for one stay; default: 10"
    add("--seconds", type=float, default=10, metavar="S", help=limit)
    options = parser.parse_args(words)
    if not (1 <= options.stays <= 127 and 0 < options.seconds < math.inf):
        sys.exit("--stays must be from 1 to 127, and --seconds a number above 0.")
    with clean_exits():
        prices, basis = _stays(options)
        problems = {NO_WEAR: stays_problem(prices, 0), WEAR: stays_problem(prices, WEAR_EUR)}
        options.out.mkdir(parents=True, exist_ok=True)
        found = {case: compare(problem, options.seconds) for case, problem in problems.items()}
        lost_eur = _lost_to_bands_eur(problems[WEAR], found[WEAR][FAST].plans_kwh)
        figures = _figures(found, lost_eur, basis)
        bands = (
            "All solvers plan with wear that is linear between nine depths, as marketsim does. On "
            f"the paper's smooth curve, such plans lose {rounded(100 * lost_eur, 2)} {_CENTS}."
        )
        tables = [_section(case, outcomes, options.seconds) for case, outcomes in found.items()]
        page = experiment_page(
            title,
            basis,
            _pictures(found),
            [*tables, Section("How the solvers differ", [Bullets([*_DIFFERENCES, bands])])],
            intro=intro,
            papers=PAPER,
            runs={},
        )
        write(as_csv(figures), options.out / "figures.csv")
        write(page, options.out / "report.html")
    show(figures)
    print(f"\nThe paper is {PAPER}, on a processor of its time.")
    print(f"Report: {options.out / 'report.html'}")


if __name__ == "__main__":
    main()
