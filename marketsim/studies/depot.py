"""Find the smallest connection that serves a site's duties, and the cheapest battery with it.

The search runs the site many times, and stores each run as a case of one sweep. The answer is then
read from that sweep by `total_costs`, which serves any sweep over connections and batteries.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from marketsim.inputs.files import SharedInputs
from marketsim.runs.folder import staged
from marketsim.runs.progress import Progress
from marketsim.runs.results import Results, open_run, scenario_of
from marketsim.runs.schemas import Schema, numbers, texts
from marketsim.scenario.premises import BATTERY_STRATEGIES, SiteKeys
from marketsim.scenario.reader import ScenarioLike, load_scenario
from marketsim.studies.appraisal import LABELS
from marketsim.studies.business import Terms, battery_kwh, meter_bill, plainest_strategy, terms_of
from marketsim.studies.price_years import TOLERANCE_KWH
from marketsim.studies.sweeps.cases import expand_cases
from marketsim.studies.sweeps.folder import SweepFolder
from price_data.errors import InputError

CONNECTION, BATTERY = "sites.connection_kw", "sites.battery.capacity_kwh"
_SHARES_OF_A_DAY = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
"""The batteries to try, as shares of what the site imports, or else exports, on a mean day."""
_WIDER = (1.1, 1.25, 1.5, 2, 3)
"""Connections of these multiples of the smallest are tried too, as they may cost less in all."""
_HIGH_PEAK_CHARGE = {"sites.peak_eur_kw": 10_000, "sites.peak_period": "year"}
_COSTS: Schema = {
    **texts("case", "pool", "strategy"),
    **numbers("battery_kwh", "connection_kw", "peak_kw", "unserved_kwh"),
    "serves": pl.Boolean,
    **numbers("bill_eur", "equipment_eur", "total_eur"),
    "extrapolated": pl.Boolean,
    "synthetic_inputs": pl.String,
}


def total_costs(cases: Sequence[Terms]) -> pl.DataFrame:
    """Return the yearly cost of each case's site: its bill, and the annuity of its equipment.

    A case `serves` if it keeps to its connection, and leaves no more energy unserved than the best
    of the cases. Energy is unserved if a vehicle leaves without it, or buys it on the road.
    """
    rows = [
        _total_cost(terms, site)
        for terms in cases
        for site in terms.case.scenario.sites
        if site.name not in terms.case.withheld
    ]
    unserved = pl.col("unserved_kwh")
    is_within = (pl.col("peak_kw") <= pl.col("connection_kw") + 1e-3).fill_null(True)
    is_served = unserved <= unserved.min().over("pool") + TOLERANCE_KWH
    return pl.DataFrame(rows, _COSTS).with_columns(serves=is_within & is_served)


def _total_cost(terms: Terms, site: SiteKeys) -> dict[str, Any]:
    strategy, keys, cars = plainest_strategy(site), terms.lifetime.keys, site.size or 1
    rows = terms.case.of(site.name, strategy)
    kwh = battery_kwh(site) if strategy in BATTERY_STRATEGIES else 0.0
    # Without a limit, the connection is as large as the site's peak.
    peak_kw = max(rows["peak_kw"])
    purchase = (site.connection_kw or peak_kw) * (keys.connection_eur_kw or 0)
    purchase += kwh * (keys.battery_eur_kwh or 0)
    chargers = cars if strategy.startswith("bidirectional") else 0
    equipment_eur = terms.lifetime.annuity(
        purchase + chargers * keys.cost_eur, chargers * keys.fixed_eur_per_year
    )
    bill_eur = terms.lifetime.level(meter_bill(terms, site, strategy))
    return rows.select("pool", "strategy", *LABELS).row(0, named=True) | {
        "case": terms.case.name,
        "battery_kwh": kwh,
        "connection_kw": site.connection_kw,
        "peak_kw": peak_kw,
        "unserved_kwh": terms.case.unserved_kwh(site.name, strategy) * cars,
        "bill_eur": bill_eur,
        "equipment_eur": equipment_eur,
        "total_eur": bill_eur + equipment_eur,
    }


class _Trial(NamedTuple):
    run: Results
    terms: Terms


class DepotSearch:
    """The runs of one site with several connections and batteries.

    Attributes:
        overrides: What holds for all of them.
    """

    def __init__(
        self, scenario: ScenarioLike, overrides: Mapping[str, Any], sizes_kwh: Sequence[float]
    ) -> None:
        keys, source = load_scenario(scenario, overrides)
        if len(keys.sites) != 1 or len(keys.fleets) != 1 or keys.system:
            raise InputError(
                f"{source.place(('sites',))}: a depot is a scenario with one [[sites]] table, and "
                "no pools, homes or system. See docs/how-to/depot.md."
            )
        (site,) = keys.sites
        if site.represents:
            place = source.place(("sites", 0, "represents"))
            raise InputError(
                f"{place}: a depot is sized for its own vehicles. Take out represents."
            )
        strategy = plainest_strategy(site)
        strategy = BATTERY_STRATEGIES.get(strategy, strategy)
        twins = [name for name, cars in BATTERY_STRATEGIES.items() if cars == strategy]
        self._has_battery_price = keys.investment.battery_eur_kwh is not None
        self._scenario, self._strategy, self._twins = scenario, strategy, twins
        self.overrides = {**overrides, "sites.strategies": [strategy, *twins]}
        # Only a plan over the whole run is sure to find the least power that will do.
        if "foresight" not in site.model_fields_set and twins and not site.has_surprises:
            self.overrides["sites.foresight"] = "full"
        self._final_soc = (
            site.initial_soc if site.final_soc is None and not site.has_records else None
        )
        self._shared, self._trials = SharedInputs(), dict[tuple[int | None, float], _Trial]()
        self._sizes_kwh = sizes_kwh = [float(kwh) for kwh in sizes_kwh]
        for kwh in sizes_kwh:
            load_scenario(self._scenario, {**self.overrides, BATTERY: kwh})
        if any(sizes_kwh) and not self._has_battery_price:
            raise InputError("A battery needs a price. Set investment.battery_eur_kwh.")
        if any(sizes_kwh) and not self._twins:
            raise InputError(f'The strategy "{self._strategy}" does not use a battery.')

    def cases(self, folder: SweepFolder, threads: int, progress: Progress) -> list[dict[str, Any]]:
        """Search, and return the values of each case that was tried. `folder` holds their runs."""
        self._folder, self._threads, self._progress = folder, threads, progress
        if self._final_soc is not None and not self._must_refill_on_the_last_day():
            self.overrides["sites.final_soc"] = self._final_soc
        unlimited = self._try(None, 0).run
        row, days = unlimited.summary.row(0, named=True), scenario_of(unlimited).grid().days
        self._widest_kw = math.ceil(row["peak_kw"])
        self._size(0)
        daily_kwh = max(row["meter_import_kwh"], row["meter_export_kwh"]) / days
        for kwh in (
            sorted(set(self._sizes_kwh) - {0}) if self._sizes_kwh else self._ladder(daily_kwh)
        ):
            self._size(kwh)
        tried = sorted(self._trials, key=lambda it: (it[1], it[0] or math.inf))
        return [{BATTERY: kwh, CONNECTION: kw} for kw, kwh in tried]

    def _must_refill_on_the_last_day(self) -> bool:
        """Return whether ending as full as they began would rush vehicles that are just back.

        They would really have the night for that, so the run's end would set the connection.
        """
        if not self._final_soc:
            return False
        delivery = self._run({BATTERY: 0.0, CONNECTION: None}).delivery
        last_day = delivery.filter(pl.col("time") > pl.max("time") - pl.duration(days=1))
        return bool(last_day["driving_kwh"].sum() > 0)

    def _ladder(self, daily_kwh: float) -> Iterator[float]:
        """Yield ever larger batteries, until two in a row cost more than the best so far."""
        if not (self._has_battery_price and self._twins and daily_kwh > 0):
            return
        sizes = [0.0]
        for share in _SHARES_OF_A_DAY:
            sizes.append(float(f"{share * daily_kwh:.2g}"))
            yield sizes[-1]
            if self._costs().sort("total_eur")["battery_kwh"][0] not in sizes[-2:]:
                return

    def _size(self, kwh: float) -> None:
        """Find the smallest connection with this battery, and try wider ones while they pay."""
        smallest = self._smallest(kwh)
        for kw in dict.fromkeys(min(math.ceil(smallest * it), self._widest_kw) for it in _WIDER):
            if kw <= smallest:
                break
            self._try(kw, kwh)
            if self._costs().filter(battery_kwh=kwh).sort("total_eur")["connection_kw"][0] != kw:
                break

    def _smallest(self, kwh: float) -> int:
        """Return the smallest connection that serves the duties, in whole kW."""
        # Under a high peak charge, a single run gives a close guess.
        probe = self._run({BATTERY: kwh, CONNECTION: None, **_HIGH_PEAK_CHARGE})
        high = max(math.ceil(probe.summary["peak_kw"][-1] - 1e-3), 1)
        low, step = high - 1, 1
        while not self._serves(high, kwh):
            if high > 2 * self._widest_kw:
                raise InputError(
                    f"Even {high} kW serve the site's duties worse than no limit does. Sweep over "
                    "sites.connection_kw to see how its strategy responds."
                )
            low, high, step = high, high + step, 2 * step
        if step == 1 and scenario_of(probe).sites[0].foresight == "full":
            # That plan has the lowest peak. Trying less would be slow, as no plan keeps its limits.
            return high
        while low and self._serves(low, kwh):
            low, high, step = max(low - 2 * step, 0), low, 2 * step
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._serves(middle, kwh) else (middle, high)
        return high

    def _costs(self) -> pl.DataFrame:
        """Return the costs of the connections that have served so far."""
        costs = total_costs([it.terms for it in self._trials.values()])
        return costs.filter("serves").drop_nulls("connection_kw")

    def _serves(self, kw: int, kwh: float) -> bool:
        trials = self._try(kw, kwh), self._try(None, 0)
        return bool(total_costs([it.terms for it in trials])["serves"][0])

    def _try(self, kw: int | None, kwh: float) -> _Trial:
        if (kw, kwh) not in self._trials:
            run = self._run({BATTERY: kwh, CONNECTION: kw})
            self._trials[kw, kwh] = _Trial(run, terms_of([run], {})[0])
            self._progress(len(self._trials), len(self._trials) + 1)
        return self._trials[kw, kwh]

    def _run(self, values: Mapping[str, Any]) -> Results:
        """Run a case in this process, and store it where the sweep will look for it."""
        from marketsim.model import simulate
        from marketsim.runs.writer import prepare_run
        from marketsim.studies.sweeps.worker import case_fingerprint

        (case,) = expand_cases(self._scenario, self.overrides, {}, [values])
        assert not isinstance(case.scenario, InputError)
        inputs = prepare_run(*case.scenario, self._shared)
        name = case_fingerprint(inputs, case.class_hashes)
        if not self._folder.has_case(name):
            with staged(self._folder.case(name), is_damaged_run=True) as draft:
                simulate(inputs, draft, self._threads, lambda done, total: None)
        return open_run(self._folder.case(name))
