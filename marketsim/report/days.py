"""Each day's revenue, as a calendar."""

from datetime import date

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec, boldest
from marketsim.runs.results import Results, scenario_of
from price_data.prices.price_set import DAY

_MOST_POOLS = 4
_NOT_DAILY = {"aggregator_share": "the aggregator's share", "peak_charge": "the peak charge"}
"""These are for a longer time, and say nothing about the day on which they are booked."""
_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


def day_charts(results: Results) -> list[tuple[Spec, str]]:
    """For the last strategy of the first pools, each with its caption."""
    figures, scenario = [], scenario_of(results)
    for pool in scenario.fleets[:_MOST_POOLS]:
        booked = results.ledger.filter(pool=pool.name)["component"]
        left_out = " or ".join(words for name, words in _NOT_DAILY.items() if name in booked)
        share = f", but not {left_out}" * bool(left_out)
        strategy = boldest(pool.strategies)
        days, what = -daily_cost(results, pool.name, strategy), "earns, less all that it pays,"
        if strategy != "unmanaged" and "unmanaged" in pool.strategies:
            days += daily_cost(results, pool.name, "unmanaged")
            what = "saves against unmanaged charging"
        caption = (
            f"What a car of {pool.name}, {strategy}, {what} on each delivery day. "
            f"It counts the day's change of stored energy{share}."
        )
        dates = results.ledger.select(pl.col("time").unique().sort()).select(DAY)
        figures.append((_calendar(dates.with_columns(eur=days.round(2))), caption))
    return figures


def daily_cost(results: Results, pool: str, strategy: str) -> pl.Series:
    """Per car: the day's bill, less the value of its change of stock."""
    keys = {"pool": pool, "strategy": strategy}
    summary = results.summary.filter(**keys).row(0, named=True)
    ledger = results.ledger.filter(~pl.col("component").is_in(list(_NOT_DAILY)), **keys)
    bill = ledger.group_by("time").agg(pl.sum("eur")).sort("time")
    steps = results.delivery.select(*keys, "time", "stored_kwh").filter(**keys).sort("time")
    next_day = steps["time"].search_sorted(bill["time"]).shift(-1, fill_value=steps.height)
    stock = steps["stored_kwh"].gather(next_day - 1)
    change_kwh = stock - stock.shift(fill_value=summary["initial_kwh"])
    cost: pl.Series = (bill["eur"] - change_kwh * _stock_eur_kwh(results, pool)) / summary["weight"]
    return cost


def _stock_eur_kwh(results: Results, pool: str) -> float:
    """The rate at which the run values stock. If no car's changed, any rate gives the same sum."""
    change_kwh = pl.col("final_kwh") - pl.col("initial_kwh")
    cars = results.vehicles.filter(pl.col("pool") == pool, change_kwh.abs() > 1e-3)
    rate = cars.select((pl.col("stock_value_eur") / change_kwh).median()).item()
    return float(results.prices.select(pl.mean("price") / 1000).item() if rate is None else rate)


def _calendar(days: pl.DataFrame) -> Spec:
    day = pl.col("day")
    new_year = pl.date(day.dt.year(), 1, 1)
    cells = days.select(
        "eur",
        date=day.cast(pl.String),
        year=day.dt.year(),
        week=(day.dt.ordinal_day() + new_year.dt.weekday() - 2) // 7,
        weekday=day.dt.strftime("%a"),
    )
    # One day of extreme prices would pale all others.
    most = max(cells.select(pl.col("eur").abs().quantile(0.98)).item(), 0.01)
    scale = {
        "domain": [-most, 0, most],
        "range": [charts.RED, "#f4f4f4", charts.BLUE],
        "interpolate": "lab",
        "clamp": True,
    }
    colour = charts.number(
        "eur", "€", scale=scale, legend={"title": "€ per car", "titleOrient": "left"}
    )
    years = cells.group_by("year", maintain_order=True)
    return {"vconcat": [_year(year, its.drop("year"), colour) for (year,), its in years]}


def _year(year: int, cells: pl.DataFrame, colour: Spec) -> Spec:
    offset = date(year, 1, 1).weekday()
    firsts = [date(year, month, 1) for month in range(1, 13)]
    months = {(day.timetuple().tm_yday + offset - 1) // 7: f"{day:%b}" for day in firsts}
    axis = {
        "values": list(months),
        "labelExpr": f"{list(months.values())}[indexof({list(months)}, datum.value)]",
        "labelAngle": 0,
        "labelAlign": "left",
        "labelOverlap": True,
        "domain": False,
    }
    weeks = {"domain": list(range(54)), "paddingInner": 0.08}
    return {
        "data": charts.data(cells),
        "height": 112,
        "mark": "rect",
        "encoding": {
            "x": {
                "field": "week",
                "type": "ordinal",
                "title": str(year),
                "axis": axis,
                "scale": weeks,
            },
            "y": {
                "field": "weekday",
                "type": "ordinal",
                "title": None,
                "scale": {"domain": _WEEKDAYS, "paddingInner": 0.08},
                "axis": {"domain": False, "ticks": False},
            },
            "color": colour,
            "tooltip": [{"field": "date", "title": "Day"}, charts.number("eur", "€")],
        },
    }
