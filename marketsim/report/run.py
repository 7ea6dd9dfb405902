"""The report of a trading run. Its sections over time and on meters have files of their own."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from marketsim.report import (
    business,
    charts,
    run_co2,
    run_meters,
    run_plans,
    run_reserves,
    run_timeline,
    wording,
)
from marketsim.report.assumptions import trading_assumptions
from marketsim.report.charts import item_colours, main_strategy, strategy_colours
from marketsim.report.document import (
    Chart,
    Report,
    Section,
    SmallPrint,
    Table,
    build_sections,
    bullet_section,
)
from marketsim.report.run_conclusions import conclusions, has_errors
from marketsim.report.wording import car_count, error_text, label, whole
from marketsim.runs.measures import ERRORS, GAIN, REVENUE, SAVING
from marketsim.runs.results import Results, scenario_of
from marketsim.runs.schemas import KEYS, REPAIRED
from marketsim.scenario.scenario import Scenario
from marketsim.studies.comparison import TOTAL, yearly_bill

_MOST_CARS_SHOWN = 200
_SPREAD_MEASURES = {
    REVENUE: "Saving €",
    GAIN: "Gain over smart €",
    "full_cycles_per_year": "Full cycles",
    "operating_hours_per_year": "Operating hours",
}


def run_report(results: Results, *, for_notebook: bool = False) -> Report:
    """Return the report of a run of pools, homes or sites, or its few sections for a notebook."""
    sections = [
        conclusions,
        run_meters.per_meter,
        _per_car,
        _revenue,
        run_reserves.reserves_sold,
        _bill,
        run_meters.energy_at_each_meter,
        run_co2.emissions,
        business.of_run,
        _turnover,
        run_plans.from_gate_to_gate,
        _spread_between_cars,
        _cycles_and_hours,
        _cycles_by_depth,
        _drivers_who_left_short,
        run_timeline.week_against_prices,
        run_timeline.day_by_day,
        notes,
        _assumptions,
    ]
    if for_notebook:
        sections = [run_meters.per_meter, _per_car, _revenue, notes]
    scenario, title = scenario_of(results), wording.run_title(results)
    papers = "Kern, Dossow and von Roon (2020)"
    if scenario.homes:
        papers += ", Kern, Dossow and Morlock (2022) for homes"
    if scenario.sites:
        papers += ", Corinaldesi et al. (2020) for sites"
    return Report(
        title=title,
        heading="What the cars save" if scenario.pools else "What the cars save behind the meter",
        lead=title,
        caveats=wording.run_caveats(results),
        sections=build_sections(results, sections),
        chart_caveat=wording.chart_caveat(results.info["synthetic"], [results.info]),
        footer=f"{wording.version_and_seed(results)} {engine_sentence(results)} "
        f"The method follows {papers}.",
    )


def engine_sentence(results: Results) -> str:
    """Say which solver made the plans, and how its check against the MILP came out."""
    engine = results.info["engine"]
    sentence = f"Engine: {engine['name']}, because {engine['reason']}. {engine['plans']:,} plans"
    if engine["milp_gap"] is None:
        return f"{sentence}."
    checked, gap = engine["milp_checked_plans"], engine["milp_gap"]
    return f"{sentence}; {checked} re-solved with the MILP, with a largest gap of {gap:.1g}."


def summary_table(results: Results) -> Table:
    """Return the main figures of each pool and strategy, per car and year."""
    scenario = scenario_of(results)
    summary = results.summary
    columns = [("Cars", list(map(car_count, summary["weight"])))]
    if ((summary["weight"] - summary["vehicles"]).abs() > 1e-6).any():
        columns.append(("Simulated", list(map(whole, summary["vehicles"]))))
    # Against unmanaged charging, this column would only repeat the next.
    if scenario.reference.kind != "unmanaged" and not scenario.system:
        columns.append(("Saving over reference €", list(map(whole, summary[SAVING]))))
    for measure, heading in ((REVENUE, "Saving €"), (GAIN, "Gain over smart €")):
        columns.append((heading, list(map(whole, summary[measure]))))
        if has_errors(summary):
            columns.append(("± €", list(map(error_text, summary[ERRORS[measure]]))))
    shortfall_kwh = summary["shortfall_kwh"] / summary["weight"] / scenario.grid().years
    columns += [
        ("Full cycles", list(map(whole, summary["full_cycles_per_year"]))),
        ("Operating hours", list(map(whole, summary["operating_hours_per_year"]))),
        ("Shortfall kWh", list(map(whole, shortfall_kwh))),
    ]
    headings = ["Pool", "Strategy", *(heading for heading, _ in columns)]
    cells = summary["pool"], summary["strategy"], *(cells for _, cells in columns)
    rows = list(map(list, zip(*cells, strict=True)))
    if _has_repairs(results):
        headings.append("Repaired kWh")
        yearly = results.summary[REPAIRED] / results.summary["weight"] / scenario.grid().years
        for row, kwh in zip(rows, yearly, strict=True):
            row.append("< 1" if 0 < kwh < 1 else whole(kwh))
    return Table(headings, rows)


def _has_repairs(results: Results) -> bool:
    return REPAIRED in results.summary and bool((results.summary[REPAIRED] > 0).any())


def _per_car(results: Results) -> Iterator[Section]:
    scenario = scenario_of(results)
    text = (
        "Saving is what a strategy saves against unmanaged charging. Gain over smart is the same "
        "against smart charging: for bidirectional cars, what discharging adds."
    )
    if scenario.reference.kind != "unmanaged":
        text += " Saving over reference is the same against the back-test's reference."
    text += (
        " All count the change of stored energy. Operating hours are those with power at the "
        "charger, and shortfall is the energy that drivers wished for on leaving and could not "
        "get."
    )
    if _has_repairs(results):
        text += (
            " Repaired is the energy by which a strategy's plans had to be changed to keep the "
            "cars' limits, added up over all gates that traded them."
        )
    if any(site.has_records for site in scenario.sites):
        text += (
            " With charging records, each charger counts as a car, and its cycles are of a "
            "nominal battery."
        )
    yield Section("Per car and year", [summary_table(results), SmallPrint(text)])


def _revenue(results: Results) -> Iterator[Section]:
    scenario = scenario_of(results)
    revenue = _per_payer(_revenue_by_item(results), scenario)
    if revenue.is_empty():
        return
    headings = ["Pool", "Strategy", "Saving €"]
    headings += [f"{label(item)} €" for item in revenue["item"].unique(maintain_order=True)]
    by_strategy = revenue.group_by(KEYS, maintain_order=True).agg("eur").rows()
    rows = [[pool, strategy, *map(whole, [sum(eur), *eur])] for pool, strategy, eur in by_strategy]
    caption = "What each part of the bill saves against unmanaged charging."
    yield Section(
        "Where the saving comes from",
        [_items_chart(revenue, results, caption), Table(headings, rows)],
    )


def _revenue_by_item(results: Results) -> pl.DataFrame:
    """Return what each managed strategy saves on each item of the bill, in € per car and year."""
    scenario = scenario_of(results)
    markets = (scenario.trading.markets or []) if wording.takes_market_prices(scenario) else []
    markets = [*markets, *wording.reserve_markets(scenario)]
    base = results.bill.filter(strategy="unmanaged").select("pool", "item", base="eur_per_year")
    managed = results.summary.filter(pl.col("strategy") != "unmanaged").select(*KEYS, "weight")
    items = results.bill.select("item").unique(maintain_order=True)
    if scenario.reserves:
        first = [*markets, *scenario.reserves.recipients()]
        items = items.sort(~pl.col("item").is_in(first), maintain_order=True)
    return (
        # An item that a pool or strategy never books is not in its bill.
        managed.join(items, how="cross", maintain_order="left_right")
        .join(results.bill, [*KEYS, "item"], "left", maintain_order="left")
        .join(base, ["pool", "item"], "left", maintain_order="left")
        .fill_null(0.0)
        .select(*KEYS, "item", eur=(pl.col("base") - pl.col("eur_per_year")) / pl.col("weight"))
        .filter((pl.col("eur").abs().max().over("item") > 0.005) | pl.col("item").is_in(markets))
    )


def _bill(results: Results) -> Iterator[Section]:
    scenario = scenario_of(results)
    bill = yearly_bill(results).join(results.summary, KEYS, "semi", maintain_order="left")
    bill = _per_payer(bill.filter(pl.col("eur").abs().max().over("pool", "item") > 0.005), scenario)
    if bill.is_empty():
        return
    payer, chart = _payer_word(scenario), None
    if scenario.fees.components or scenario.fees.vat or scenario.meters:
        caption = f"What a {payer} pays for each item. Earnings and refunds lie to the left of 0."
        chart = _items_chart(bill, results, caption)
    yield Section("The bill by component", [chart])
    for (pool,), rows in bill.group_by("pool", maintain_order=True):
        heading = pool if len(scenario.fleets) > 1 else ""
        yield Section(heading, [_bill_table(rows)], is_subsection=True)
    text = "Costs are positive, and the total counts the change of stored energy."
    yield Section("", [SmallPrint(f"Per {payer} and year. {text}")])


def _bill_table(bill: pl.DataFrame) -> Table:
    """Return one pool's bill, with a row for each item and a column for each strategy."""
    strategies = bill["strategy"].unique(maintain_order=True).to_list()
    eur = dict(zip(bill.select("item", "strategy").rows(), bill["eur"], strict=True))
    parties = dict(bill.select("item", "party").rows())
    rows = [
        [label(item), party, *(whole(eur.get((item, strategy), 0)) for strategy in strategies)]
        for item, party in parties.items()
    ]
    totals = (sum(eur.get((item, strategy), 0) for item in parties) for strategy in strategies)
    rows.append([label(TOTAL), "", *map(whole, totals)])
    return Table(["Item", "Goes to", *(f"{strategy} €" for strategy in strategies)], rows)


def _items_chart(amounts: pl.DataFrame, results: Results, caption: str) -> Chart:
    """Draw a bar for each pool and strategy, split by the items of the bill."""
    colours = item_colours(results.bill["item"].unique(maintain_order=True))
    labels = {item: label(item) for item in amounts["item"].unique(maintain_order=True)}
    bars = amounts.select(
        bar=pl.format("{}\n{}", *KEYS),
        part=pl.col("item").replace(labels),
        eur=pl.col("eur").round(2),
    )
    title = f"€ per {_payer_word(scenario_of(results))} and year"
    shown = {name: colours[item] for item, name in labels.items()}
    return Chart(charts.stacked_bars(bars, "eur", title, "€", shown), caption)


def _payer_word(scenario: Scenario) -> str:
    """Return whose bill the report shows: a car's, or that of a meter that cars share."""
    if not scenario.pools:
        return run_meters.meter_word(scenario)
    return "car or meter" if scenario.meters else "car"


def _per_payer(amounts: pl.DataFrame, scenario: Scenario) -> pl.DataFrame:
    """Turn the column `eur` from € per car into € per meter, where cars share a meter."""
    cars = {keys.name: float(keys.size or 1) for keys in scenario.meters}
    size = pl.col("pool").replace_strict(cars, default=1.0) if cars else 1
    return amounts.with_columns(pl.col("eur") * size)


def _turnover(results: Results) -> Iterator[Section]:
    kwh = _traded_kwh(results)
    rows = [
        [*names, *map(whole, [bought, sold, undone, 100 * undone / (bought + sold or 1)])]
        for *names, bought, sold, undone in kwh.rows()
    ]
    headings = "Bought kWh", "Sold kWh", "Countertraded kWh", "Share %"
    table = Table(["Pool", "Strategy", "Market", *headings], rows, text_columns=3)
    if rows:
        basis = SmallPrint("Per car and year. The share is that of countertrades in all trades.")
        yield Section("Trades and countertrades", [_turnover_chart(kwh), table, basis])


def _traded_kwh(results: Results) -> pl.DataFrame:
    """Return what is bought, sold and countertraded in each market, in kWh per car and year."""
    scenario, volume = scenario_of(results), pl.col("volume_kwh")
    sums = results.trades.group_by(*KEYS, "market").agg(
        bought=volume.clip(0).sum(),
        sold=(-volume).clip(0).sum(),
        countertraded=pl.sum("countertrade_kwh"),
    )
    markets = pl.DataFrame({"market": scenario.trading.markets})
    at_fixed_prices = [keys.name for keys in scenario.meters if not keys.takes_market_prices]
    # A short run's change of stock happens once, so it is not extrapolated with the rest.
    for_stock = (pl.col("final_kwh") - pl.col("initial_kwh")) / pl.col("charge_efficiency")
    once = results.vehicles.group_by(KEYS).agg(
        once=(for_stock * pl.col("weight")).filter("extrapolated").sum()
    )
    is_first = pl.col("market") == pl.col("market").first()
    bought = pl.when(is_first).then(pl.col("bought") - pl.col("once")).otherwise("bought")
    return (
        results.summary.select(*KEYS, "weight")
        .join(once, KEYS, maintain_order="left")
        .filter(~pl.col("pool").is_in(at_fixed_prices))
        .join(markets, how="cross", maintain_order="left_right")
        .join(sums, [*KEYS, "market"], "left", maintain_order="left")
        .with_columns(bought=bought.clip(0))
        .select(
            *KEYS,
            pl.col("market").replace({name: label(name) for name in markets["market"]}),
            pl.col("bought", "sold", "countertraded").fill_null(0.0)
            / (pl.col("weight") * scenario.grid().years),
        )
    )


def _turnover_chart(kwh: pl.DataFrame) -> Chart | None:
    """Draw the strategy that trades most in each pool, if any of these countertrades."""
    traded = pl.col("bought") + pl.col("sold")
    by_strategy = traded.sum().over(KEYS)
    kwh = kwh.filter(by_strategy == by_strategy.max().over("pool"))
    if not (kwh["countertraded"] > 0).any():
        return None
    bars = kwh.select(
        pl.format("{}\n{}, {}", "market", *KEYS).alias("bar"),
        (traded - pl.col("countertraded")).round().alias("New positions"),
        pl.col("countertraded").round().alias("Countertrades"),
    ).unpivot(index="bar", variable_name="part", value_name="kwh")
    bars = bars.with_columns(charts.wrapped(bars["bar"]))
    colours = {"New positions": charts.BLUE, "Countertrades": charts.ORANGE}
    caption = (
        "Energy bought and sold in each market. A countertrade undoes an earlier trade, so it "
        "moves money and no energy."
    )
    return Chart(charts.stacked_bars(bars, "kwh", "kWh per car and year", "kWh", colours), caption)


def _spread_between_cars(results: Results) -> Iterator[Section]:
    # The cars behind a meter share its bill equally, so their revenues have no spread.
    in_pools = pl.col("pool").is_in([pool.name for pool in scenario_of(results).pools])
    rows = []
    for (pool,), cars in results.vehicles.filter(in_pools).group_by("pool", maintain_order=True):
        strategy = main_strategy(cars["strategy"].unique(maintain_order=True))
        cars = cars.filter(strategy=strategy)
        shares, weights = [0, 0.1, 0.5, 0.9, 1], cars["weight"].to_numpy()
        for column, name in _SPREAD_MEASURES.items():
            quantiles = np.quantile(cars[column], shares, weights=weights, method="inverted_cdf")
            rows.append([pool, strategy, name, *map(whole, quantiles)])
    if not rows:
        return
    cars, remark = _cars_to_draw(results)
    marks = cars.filter(in_pools, pl.col("strategy") != "unmanaged").select(
        "vehicle", "strategy", row=pl.format("{}\n{}", *KEYS), eur=pl.col(REVENUE).round(1)
    )
    spec = charts.plot(
        marks,
        {"type": "tick", "opacity": 0.55, "thickness": 2, "size": 22},
        height={"step": 40},
        y=charts.rows_axis("row"),
        x=charts.scale_axis("eur", "Saving, € per year"),
        color=charts.colours("strategy", strategy_colours(marks["strategy"]), legend=None),
        tooltip=[charts.text("vehicle", "Car"), charts.number("eur", "€")],
    )
    chart = Chart(spec, f"Each mark is a car's saving. {remark}") if marks.height else None
    headings = "Pool", "Strategy", "Per year", "Lowest", "10 %", "Median", "90 %", "Highest"
    yield Section("The spread between cars", [chart, Table(headings, rows, text_columns=3)])


def _cycles_and_hours(results: Results) -> Iterator[Section]:
    cars, remark = _cars_to_draw(results)
    # With one car behind each meter, the chart would only repeat the summary.
    if not scenario_of(results).pools and cars.height <= results.summary.height:
        return
    points = cars.select(
        "strategy",
        car=pl.format("{} of {}", "vehicle", "pool"),
        cycles=pl.col("full_cycles_per_year").round(1),
        hours=pl.col("operating_hours_per_year").round(),
    )
    figures = charts.number("cycles", "Cycles"), charts.number("hours", "Operating hours")
    spec = charts.plot(
        points,
        {"type": "circle", "opacity": 0.6},
        height=220,
        x=charts.scale_axis("hours", "Operating hours per year"),
        y=charts.number("cycles", "Full cycles per year"),
        color=charts.colours("strategy", strategy_colours(points["strategy"])),
        tooltip=[charts.text("car", "Car"), *figures],
    )
    caption = f"How hard each car's battery and charger work. {remark}"
    yield Section("Cycles and operating hours", [Chart(spec, caption)])


def _cars_to_draw(results: Results) -> tuple[pl.DataFrame, str]:
    """Return few enough vehicles for a chart, and a sentence if that leaves some out."""
    cars = results.vehicles.filter(pl.int_range(pl.len()).over(KEYS) < _MOST_CARS_SHOWN)
    is_cut = cars.height < results.vehicles.height
    return cars, f"Each pool's first {_MOST_CARS_SHOWN} cars are shown." if is_cut else ""


def _cycles_by_depth(results: Results) -> Iterator[Section]:
    if results.cycles.is_empty():
        return
    count, weight = pl.col("cycles_per_year"), pl.col("weight")
    points = (
        results.cycles.join(results.summary.select(*KEYS, "weight"), KEYS, maintain_order="left")
        .group_by("strategy", "depth", maintain_order=True)
        .agg(cycles=((count * weight).sum() / weight.sum()).round(1))
        .with_columns(depth=(100 * pl.col("depth")).round())
    )
    spec = charts.plot(
        points,
        {"type": "line", "point": True},
        height=220,
        x=charts.scale_axis("depth", "Depth up to, % of capacity"),
        y=charts.number("cycles", "Cycles per car and year"),
        color=charts.colours("strategy", strategy_colours(points["strategy"])),
        tooltip=[
            charts.number("depth", "Depth up to, %"),
            charts.number("cycles", "Cycles"),
        ],
    )
    sums = results.cycles.group_by(KEYS, maintain_order=True).agg(
        count.sum(),
        count.filter(pl.col("depth") > 0.5).sum().alias("deep"),
        pl.sum("life_used_per_year"),
    )
    rows = [
        [pool, strategy, whole(cycles), whole(deep), f"{100 * life:.2f}"]
        for pool, strategy, cycles, deep, life in sums.rows()
    ]
    table = Table(["Pool", "Strategy", "Cycles", "Deeper than half", "Life used %"], rows)
    caption = "Rainflow count of each battery's charge, driving included, in classes of 5 %."
    text = "Per car and year. Life used is by cycling alone, at the scenario's cycle life."
    yield Section("Cycles by depth", [Chart(spec, caption), table, SmallPrint(text)])


def _drivers_who_left_short(results: Results) -> Iterator[Section]:
    scenario, summary = scenario_of(results), results.summary
    has_surprises = any(pool.has_surprises for pool in scenario.fleets)
    if not (has_surprises or summary["short_departures"].sum()):
        return
    imbalance = results.delivery.group_by(KEYS).agg(pl.col("imbalance_kwh").abs().sum())
    amounts = pl.col("departures", "short_departures", "public_kwh", "imbalance_kwh")
    yearly = summary.join(imbalance, KEYS, maintain_order="left").select(
        *KEYS,
        amounts / pl.col("weight") / scenario.grid().years,
        lacked=pl.col("shortfall_kwh") / pl.col("short_departures"),
    )
    rows = []
    for pool, strategy, departures, short, *kwh, lacked in yearly.rows():
        share = f"{100 * short / departures:.1f}" if departures else "–"
        by_kwh = f"{lacked:.1f}" if short else "–"
        rows.append([pool, strategy, whole(departures), share, by_kwh, *map(whole, kwh)])
    headings = "Departures", "Left short %", "By kWh", "Public charging kWh", "Imbalance kWh"
    table = Table(["Pool", "Strategy", *headings], rows)
    text = (
        "Per car and year. A driver left short if the battery held less than wished for, by this "
        "many kWh on average. Imbalance is energy taken or given that was not traded."
    )
    yield Section("Drivers who left short", [table, SmallPrint(text)])


def notes(results: Results) -> Iterator[Section]:
    return bullet_section("Notes on this run", results.info["notes"])


def _assumptions(results: Results) -> Iterator[Section]:
    yield Section("Assumptions", trading_assumptions(results))
