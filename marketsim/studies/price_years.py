"""Join the runs that differ only in their prices, days or seed into figures by calendar year."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import polars as pl

from marketsim.runs.measures import GAIN, PLUGGED_HOURS, REVENUE, SAVING, YEARLY_BILL
from marketsim.runs.migration import with_yearly_bills
from marketsim.runs.results import Results, SystemResults, scenario_of
from marketsim.runs.schemas import KEYS
from marketsim.scenario.scenario import Scenario
from marketsim.studies.appraisal import JOINT_LABELS, LABELS, price_year
from marketsim.studies.comparison import differences, run_names
from marketsim.studies.ranking import WITHHELD, withhold
from marketsim.studies.short_paths import is_path_key, short_values
from marketsim.studies.statistics import PERIOD_KEYS, SEED
from marketsim.studies.sweeps.cases import format_value
from marketsim.studies.sweeps.folder import Sweep
from price_data.errors import InputError

TOLERANCE_KWH = 0.01
"""Less unserved energy than this in a year is the solvers' rounding."""
_KEYS_OF_A_YEAR = (SEED, *PERIOD_KEYS, "reserves.file", "co2.file")


@dataclass(frozen=True)
class PriceYears:
    """One case of an appraisal, with a run for each of its price years and seeds.

    Attributes:
        varied: The values that tell it from a sweep's other cases.
        withheld: The pools whose figures are known to be wrong.
    """

    name: str
    runs: Sequence[Results]
    varied: dict[str, Any]
    withheld: frozenset[str] = frozenset()

    @cached_property
    def scenario(self) -> Scenario:
        return scenario_of(self.runs[0])

    @cached_property
    def figures(self) -> pl.DataFrame:
        """A row for each year, pool and strategy, per car. A year's runs count by their days."""
        rows = pl.concat(map(_figures, self.runs)).filter(~pl.col("pool").is_in(self.withheld))
        amounts, days = pl.col(pl.Float64), pl.col("days")
        first = amounts.first()
        mean = first + ((amounts - first) * days).sum() / days.sum()
        return (
            rows.with_columns(label.over(KEYS) for label in JOINT_LABELS)
            .group_by("year", *KEYS, maintain_order=True)
            .agg(pl.when(~amounts.has_nulls()).then(mean), pl.first(*LABELS))
        )

    @cached_property
    def other_differences(self) -> list[str]:
        """The keys in which the runs differ besides their prices, days and seeds."""
        keys = (key for run in self.runs[1:] for key, *_ in differences(self.runs[0], run))
        expected = (*_KEYS_OF_A_YEAR, "content of ")
        return [key for key in dict.fromkeys(keys) if not key.startswith(expected)]

    def of(self, pool: str, strategy: str) -> pl.DataFrame:
        return self.figures.filter(pool=pool, strategy=strategy).sort("year")

    def unserved_kwh(self, pool: str, strategy: str) -> float:
        """Return what a car lacks on leaving, or charges on the road, in its worst year."""
        return float(max(self.of(pool, strategy)["unserved_kwh"], default=0))


def of_runs(runs: Sequence[Results]) -> PriceYears:
    """Return the runs as one case. They must have the same pools, and other days or seeds."""
    runs = list(map(with_yearly_bills, runs))
    for run in runs[1:]:
        if run.summary.select(KEYS).rows() != runs[0].summary.select(KEYS).rows():
            raise InputError(
                f"{run.folder}: its pools or strategies are not those of {runs[0].folder}. Several "
                "runs are taken as price years of one scenario, so appraise these one by one."
            )
    if twins := _twins(runs):
        raise InputError(
            f"{twins[0].folder} and {twins[1].folder} have the same seed and share days. Several "
            "runs are taken as price years of one scenario, so appraise these one by one."
        )
    return PriceYears(", ".join(run_names(runs)), runs, {})


def of_sweep(sweep: Sweep) -> list[PriceYears]:
    """Return a sweep's finished cases, joined where they are price years or seeds of each other."""
    keys, done = list[str](sweep.info["varied"]), sweep.cases.drop_nulls("folder")
    runs = {case: with_yearly_bills(sweep.load(case)) for case in done["case"]}
    withheld = withhold(sweep.summary, sweep.cases, keys, sweep.folder).drop_nulls(WITHHELD)
    paths = [key for key in keys if is_path_key(key) and done.schema[key] == pl.String]
    short = {key: short_values(done[key].drop_nulls()) for key in paths}
    done = done.with_columns(pl.col(key).replace(short[key]) for key in paths)
    cases = []
    apart = [key for key in keys if key not in _KEYS_OF_A_YEAR]
    for alike in done.partition_by(*apart, "zone"):
        # Two sets of prices for the same days are alternatives, and no path.
        has_twins = _twins([runs[case] for case in alike["case"]])
        named = [key for key in keys if key != SEED] if has_twins else apart
        for rows in alike.partition_by(*named, "zone"):
            varied = {key: rows[key][0] for key in named}
            words = [f"{key}={format_value(it)}" for key, it in varied.items() if it is not None]
            if done["zone"].n_unique() > 1 and "prices.zone" not in named:
                words.insert(0, rows["zone"][0])
            has_own_name = rows.height == 1 and not paths
            name = rows["case"][0] if has_own_name else ", ".join(words) or "base"
            pools = frozenset(withheld.join(rows, "case", "semi")["pool"])
            own = [runs[case] for case in rows["case"]]
            cases.append(PriceYears(name, own, varied | {"zone": rows["zone"][0]}, pools))
    return cases


def _twins(runs: Sequence[Results]) -> tuple[Results, Results] | None:
    """Return two runs that have the same seed and a day in common, if there are any."""
    for (one, first), (other, second) in combinations(zip(runs, map(_draw, runs), strict=True), 2):
        if first[0] == second[0] and first[1] <= second[2] and second[1] <= first[2]:
            return one, other
    return None


def _draw(results: Results) -> list[Any]:
    return [results.info["scenario"][key] for key in ("seed", "start", "end")]


def _figures(results: Results) -> pl.DataFrame:
    """Return what an appraisal needs of one run, in € or kWh or hours per car and year.

    `booked_share` is what `fees.aggregator_share` took, and `saving` is the whole saving before it.
    `shared_saving` leaves out the cars that lose.
    """
    scenario, summary, weight = scenario_of(results), results.summary, pl.col("weight")
    grid, share = scenario.grid(), scenario.fees.aggregator_share
    if isinstance(results, SystemResults):
        cars = summary = summary.drop_nulls("pool").with_columns(pl.col(REVENUE).alias(SAVING))
        battery_use = summary.select(*KEYS, eur_per_year=0.0)
    else:
        cars, battery_use = results.vehicles, results.bill.filter(item="battery_use")
    booked = pl.col(REVENUE).clip(0) * share / (1 - share)
    by_car = {
        "booked_share": booked,
        "saving": pl.col(SAVING) + booked,
        "shared_saving": (pl.col(SAVING) + booked).clip(0),
    }
    means = cars.group_by(KEYS).agg(
        **{name: (eur * weight).sum() / weight.sum() for name, eur in by_car.items()}
    )
    lacking = [name for name in (YEARLY_BILL, PLUGGED_HOURS, "peak_kw") if name not in summary]
    return (
        summary.with_columns(pl.lit(None, pl.Float64).alias(name) for name in lacking)
        .join(means, KEYS, maintain_order="left")
        .join(battery_use.select(*KEYS, "eur_per_year"), KEYS, "left", maintain_order="left")
        .select(
            *KEYS,
            *LABELS,
            *by_car,
            weight,
            GAIN,
            YEARLY_BILL,
            PLUGGED_HOURS,
            "peak_kw",
            fed_back_kwh=pl.col("export_kwh") / weight / grid.years,
            battery_use=pl.col("eur_per_year").fill_null(0.0) / weight,
            unserved_kwh=(pl.col("shortfall_kwh") + pl.col("public_kwh")) / weight / grid.years,
            year=price_year(results),
            days=grid.days,
        )
    )
