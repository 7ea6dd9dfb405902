"""The sections of a system's report on redispatch: who moves, when and where.

The totals cover all strategies. The charts of time and place, and the lines, show the main one.
"""

import math
from collections.abc import Iterator

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec
from marketsim.report.document import Block, Chart, Section, SmallPrint, Table
from marketsim.report.wording import measure_row, percent, scaled, strategy_label, whole
from marketsim.runs.results import Results, periods_of, scenario_of
from marketsim.scenario.system import RedispatchKeys
from marketsim.system.parts import LINK, SURPLUS, UNSERVED, VOLUMES, Periods, excess_mw
from price_data.calendar.time_grid import EXCHANGE_CLOCK
from price_data.errors import counted, plural

_MEASURES = {
    "market_overload_mwh": ("Overload after the market", "MWh"),
    "plants_up_mwh": ("Plants up", "MWh"),
    "plants_down_mwh": ("Plants down", "MWh"),
    "curtailed_mwh": ("Renewables curtailed", "MWh"),
    "renewables_up_mwh": ("Renewables up", "MWh"),
    "storage_up_mwh": ("Storage up", "MWh"),
    "storage_down_mwh": ("Storage down", "MWh"),
    "cars_up_mwh": ("Cars up", "MWh"),
    "cars_down_mwh": ("Cars down", "MWh"),
    "unserved_mwh": ("Load left unserved", "MWh"),
    "surplus_mwh": ("Fixed feed-in not taken", "MWh"),
    "overload_mwh": ("Overload that remains", "MWh"),
    "cost_eur": ("Cost of redispatch", "€"),
    "unserved_eur": ("Cost of what is unserved or not taken", "€"),
    "co2_t": ("Change of CO2", "t"),
}
_ALWAYS = ("market_overload_mwh", "plants_up_mwh", "plants_down_mwh", "curtailed_mwh", "cost_eur")
"""The other measures are shown only if they are not 0."""
_MOST_ROWS, _MOST_BARS, _TOLERANCE = 10, 200, 1e-4
_ROLES = {
    "plant": ("Plants", charts.ORANGE),
    "renewable": ("Renewables", charts.GREEN),
    "storage": ("Storage", charts.SKY),
    "cars": ("Cars", charts.BLUE),
    "unserved": ("Unserved", charts.RED),
    "surplus": ("Surplus", charts.PURPLE),
}
_WHO = pl.col("role").replace({role: name for role, (name, _) in _ROLES.items()})
_MAP_COLOURS = {
    "Line with room": "#c4c4c4",
    "Line at its limit": charts.BLACK,
    "DC link": charts.PURPLE,
    "More feed-in": charts.RED,
    "Less feed-in": charts.BLUE,
}


def congestion_table(congestion: pl.DataFrame) -> Table:
    """Return the volumes and costs of redispatch, with a column for each case."""
    rows = [
        measure_row(name, unit, congestion[column])
        for column, (name, unit) in _MEASURES.items()
        if column in _ALWAYS or (congestion[column].abs() > _TOLERANCE).any()
    ]
    cases = (name.replace("\n", " ") for name in _case_names(congestion))
    return Table(["Redispatch", *cases], rows, text_columns=1)


def totals(results: Results) -> Iterator[Section]:
    if (keys := _redispatch_keys(results)) is None:
        return
    congestion, buses = results.congestion, results.buses.height
    sizes = [f"{buses:,} {'bus' if buses == 1 else 'buses'}"]
    for (kind,), lines in results.lines.group_by("kind", maintain_order=True):
        sizes.append(f"{lines.height:,} {plural(lines.height, kind)}")
    text = (
        f"The network has {', '.join(sizes)}. AC lines are held to {percent(keys.line_limit)} of "
        "their rating, and stocks are the market's again every "
        f"{counted(keys.slice_hours, 'hour')}. "
        "Overload is the energy above all limits. Up is more feed-in or less charging. The cost "
        "comes on top of the system cost: plants are paid their own cost and "
        f"{keys.surcharge_eur_mwh:g} €/MWh, and pay back what they save."
    )
    if congestion["cars_take_part"].any():
        text += " Where cars do not take part, they keep to the schedule of the same market run."
    if (gap_eur := whole(max(congestion["gap_eur"]))) != "0":
        text += (
            f" No store may charge and discharge at once, and each cost is within {gap_eur} € of "
            "the least that allows."
        )
    blocks = congestion_table(congestion), SmallPrint(text), _volumes_chart(congestion)
    yield Section("Redispatch", blocks)


def details(results: Results) -> Iterator[Section]:
    """Show what remains after redispatch, and the moves and lines of the main strategy."""
    if not _redispatch_keys(results):
        return
    yield from _what_remains(results)
    strategies, periods = results.congestion["strategy"], periods_of(results)
    strategy = charts.main_strategy(strategies)
    under = f" under {strategy} charging" if strategies.n_unique() > 1 else ""
    moves = results.redispatch.filter(strategy=strategy)
    lines = _line_loads(results.flows.filter(strategy=strategy), results.lines, periods.hours)
    if moves.height:
        yield Section(f"Who moves{under}", _who_moves(moves, periods), is_subsection=True)
    if lines.height:
        yield Section(f"The most loaded lines{under}", _loaded_lines(lines), is_subsection=True)
    yield Section("", [_map_chart(results.buses, lines, moves, periods.hours)])


def _what_remains(results: Results) -> Iterator[Section]:
    """List the largest cases of unserved load, surplus feed-in and overload after redispatch."""
    shed = results.redispatch.filter(pl.col("role").is_in([UNSERVED, SURPLUS])).select(
        "strategy",
        "time",
        what=pl.format("{} at bus {}", "role", "bus"),
        mw=pl.col("up_mw") + pl.col("down_mw"),
    )
    overloads = results.flows.filter(excess_mw("final_mw") > _TOLERANCE).select(
        "strategy", "time", what="overload at line " + pl.col("line"), mw=excess_mw("final_mw")
    )
    remaining = pl.concat([shed, overloads]).filter(pl.col("mw") > _TOLERANCE)
    largest = remaining.sort("mw", descending=True, maintain_order=True).head(_MOST_ROWS)
    rows = []
    for strategy, time, what, mw in largest.rows():
        when = f"{time.astimezone(EXCHANGE_CLOCK):%Y-%m-%d %H:%M %Z}"
        rows.append([when, what, strategy_label(strategy), f"{mw:,.1f}"])
    table = Table(["Time", "What and where", "Strategy", "MW"], rows, text_columns=3)
    count = remaining.height
    text = f"These are the largest of {count}. redispatch.parquet and flows.parquet have all."
    remark = SmallPrint(text) if count > len(rows) else None
    if rows:
        yield Section("What redispatch cannot mend", [table, remark], is_subsection=True)


def _who_moves(moves: pl.DataFrame, periods: Periods) -> list[Block]:
    sums = (
        moves.group_by("kind")
        .agg(pl.col("up_mw", "down_mw").sum() * periods.hours, pl.sum("cost_eur"))
        .sort(-pl.col("up_mw") - pl.col("down_mw"), "kind")
    )
    rows = [[kind, *map(whole, figures)] for kind, *figures in sums.rows()]
    table = Table(["Kind", "Up MWh", "Down MWh", "Cost €"], rows, text_columns=1)
    return [_moves_chart(moves, periods), table]


def _loaded_lines(lines: pl.DataFrame) -> list[Block]:
    worst = lines.sort("over_mwh", "final", descending=True, maintain_order=True).head(_MOST_ROWS)
    columns = "line", "bus0", "bus1", "rating_mw", "market", "final", "over_mwh", "full_hours"
    rows = [[*row[:3], *map(whole, row[3:-1]), f"{row[-1]:g}"] for row in worst[columns].rows()]
    headings = "Rating MW", "Market %", "Final %", "Overload MWh", "Hours at the limit"
    table = Table(["Line", "From", "To", *headings], rows, text_columns=3)
    text = (
        "The highest flow, as a share of the rating, after the market and after redispatch. "
        "Overload is the market's."
    )
    return [table, SmallPrint(text)]


def _redispatch_keys(results: Results) -> RedispatchKeys | None:
    system = scenario_of(results).system
    return system.redispatch if system else None


def _case_names(congestion: pl.DataFrame) -> list[str]:
    """Name each row by its strategy, and by the cars' part where the strategy has both cases."""
    has_both, names = set(congestion.filter("cars_take_part")["strategy"]), []
    for strategy, cars_take_part in congestion.select("strategy", "cars_take_part").rows():
        part = ",\ncars take part" if cars_take_part else ",\ncars stay out"
        names.append(strategy_label(strategy) + (part if strategy in has_both else ""))
    return names


def _line_loads(flows: pl.DataFrame, lines: pl.DataFrame, hours: float) -> pl.DataFrame:
    """Add each line's highest flows in % of its rating, its overload and its hours at the limit."""
    final, forth, back = pl.col("final_mw"), pl.col("limit_mw"), pl.col("back_limit_mw")
    is_at_limit = (final > forth - _TOLERANCE) | (-final > back - _TOLERANCE)
    loads = flows.group_by("line").agg(
        pl.col("market_mw", "final_mw").abs().max(),
        over_mwh=(excess_mw("market_mw").sum() * hours).round(3),
        full_hours=(is_at_limit & (final.abs() > _TOLERANCE)).sum() * hours,
    )
    shares = {
        name: (100 * pl.col(f"{name}_mw") / pl.col("rating_mw")).fill_nan(0).clip(0, 1e6)
        for name in ("market", "final")
    }
    return lines.join(loads, "line", maintain_order="left").with_columns(**shares)


def _role_colours(points: pl.DataFrame) -> Spec:
    shown = set(points["who"])
    return charts.colours(
        "who", {name: colour for name, colour in _ROLES.values() if name in shown}
    )


def _volumes_chart(congestion: pl.DataFrame) -> Chart | None:
    cases = _case_names(congestion)
    signs = {name: 1 if column == "up_mw" else -1 for name, (_, column) in VOLUMES.items()}
    role = pl.col("variable").replace({name: role for name, (role, _) in VOLUMES.items()})
    points = congestion.select(*VOLUMES, case=pl.Series(cases)).unpivot(index="case")
    points = points.with_columns(role=role).filter(pl.col("value") > _TOLERANCE)
    if points.is_empty():
        return None
    energy, unit = scaled(points["value"] * points["variable"].replace_strict(signs), "MWh")
    points = points.select("case", who=_WHO, energy=energy.round(3))
    spec = charts.plot(
        points,
        "bar",
        height={"step": 40},
        y=charts.rows_axis("case") | {"scale": {"domain": cases, "paddingInner": 0.25}},
        x=charts.scale_axis("energy", f"Less and more feed-in, {unit}"),
        color=_role_colours(points),
        tooltip=[charts.text("who", "Who"), charts.number("energy", unit)],
    )
    return Chart(spec, "Who relieves the grid.")


def _moves_chart(moves: pl.DataFrame, periods: Periods) -> Chart:
    """Draw a bar for each period or, in a long run, for each day or several days."""
    bar_periods, time_unit, unit_periods = 1, "Hours", 1 / periods.hours
    if periods.count > _MOST_BARS:
        bar_periods = periods.per_day * math.ceil(periods.count / periods.per_day / _MOST_BARS)
        time_unit, unit_periods = "Days", periods.per_day
    period = (pl.col("time") - periods.start).dt.total_minutes() // periods.minutes
    first = pl.col("first")
    stop = (first + bar_periods).clip(upper_bound=periods.count)
    sums = (
        moves.group_by(first=period // bar_periods * bar_periods, who=_WHO)
        .agg(pl.sum("up_mw"), -pl.sum("down_mw"))
        .unpivot(index=["first", "who"])
        .filter(pl.col("value").abs() > _TOLERANCE)
        .sort("first", "who", "variable")
    )
    power, unit = scaled(sums.select(pl.col("value") / (stop - first)).to_series(), "MW")
    points = sums.with_columns(power=power).select(
        "who",
        pl.col("power").round(3),
        start=first / unit_periods,
        stop=stop / unit_periods,
        top=pl.col("power").cum_sum().over("first", "variable").round(3),
    )
    scale = {"domain": [0, periods.count / unit_periods], "nice": False}
    spec = charts.plot(
        points.with_columns(base=(pl.col("top") - pl.col("power")).round(3)),
        "rect",
        height=240,
        x=charts.scale_axis("start", f"{time_unit} from {periods.label(0)}", scale=scale),
        x2={"field": "stop"},
        y=charts.number("top", f"Less and more feed-in, {unit}"),
        y2={"field": "base"},
        color=_role_colours(points),
        tooltip=[charts.text("who", "Who"), charts.number("power", unit)],
    )
    return Chart(spec, "Mean power in each bar.")


def _map_chart(
    buses: pl.DataFrame, lines: pl.DataFrame, moves: pl.DataFrame, hours: float
) -> Chart | None:
    """Draw the network, if at least two buses have different coordinates."""
    x, y = pl.col("x"), pl.col("y")
    # A bus at (0, 0) is taken to lack coordinates, unless another one lies on an axis.
    buses = buses.filter((x != 0) | (y != 0) | ((x == 0) != (y == 0)).any())
    if buses.select("x", "y").n_unique() < 2:
        return None
    # If the coordinates can be degrees, those of longitude shrink with the latitude.
    are_degrees = (x.abs().max() <= 180) & (y.abs().max() <= 80)
    x = (x - x.min()) * pl.when(are_degrees).then(y.mean().radians().cos()).otherwise(1)
    span = pl.max_horizontal(x.max(), y.max() - y.min())
    places = buses.select("bus", x=(x / span).round(4), y=((y - y.min()) / span).round(4))
    state = (
        pl.when(pl.col("kind") == LINK)
        .then(pl.lit("DC link"))
        .when(pl.col("full_hours") > 0)
        .then(pl.lit("Line at its limit"))
        .otherwise(pl.lit("Line with room"))
    )
    wires = (
        lines.join(places, left_on="bus0", right_on="bus", maintain_order="left")
        .join(places, left_on="bus1", right_on="bus", suffix="2", maintain_order="left")
        .sort(pl.col("full_hours") > 0, maintain_order=True)
        .select("line", "x", "y", "x2", "y2", "full_hours", what=state)
    )
    net = moves.group_by("bus").agg(mwh=((pl.sum("up_mw") - pl.sum("down_mw")) * hours).round(1))
    way = pl.when(pl.col("mwh") > 0).then(pl.lit("More feed-in")).otherwise(pl.lit("Less feed-in"))
    dots = (
        places.join(net.filter(pl.col("mwh") != 0), "bus")
        .with_columns(size=pl.col("mwh").abs(), what=way)
        .sort(-pl.col("size"), "bus")
    )
    shown = {*wires["what"], *dots["what"]}
    colours = {name: colour for name, colour in _MAP_COLOURS.items() if name in shown}
    shared = _map_axes(max(places["x"]), max(places["y"]))
    shared["color"] = charts.colours("what", colours)
    thickness = {"condition": {"test": "datum.what == 'Line with room'", "value": 1}, "value": 2.5}
    wire_tooltip = [charts.text("line", "Line"), charts.number("full_hours", "Hours at the limit")]
    dot_tooltip = [charts.text("bus", "Bus"), charts.number("mwh", "MWh")]
    ends = {"x2": {"field": "x2"}, "y2": {"field": "y2"}}
    circle = {"type": "circle", "opacity": 0.7}
    size = charts.number("size", None, legend=None, scale={"range": [0, 600]})
    layers = [
        charts.plot(wires, "rule", **shared | ends, strokeWidth=thickness, tooltip=wire_tooltip),
        charts.plot(dots, circle, **shared, size=size, tooltip=dot_tooltip),
    ]
    height = round(min(max(700 * max(places["y"]), 120), 520 if buses.height > 20 else 300))
    caption = (
        "The lines that reach their limit at some time. A circle's area is a bus's net redispatch "
        "over the run."
    )
    return Chart({"height": height, "layer": layers}, caption)


def _map_axes(wide: float, high: float) -> Spec:
    """Centre a map of this extent, at the same scale on both axes however wide the page is."""
    pixels = f"min((width - 40) / {max(wide, 0.01)}, (height - 40) / {max(high, 0.01)})"
    axes = {}
    for axis, side, extent, signs in (("x", "width", wide, "-+"), ("y", "height", high, "+-")):
        ends = [{"expr": f"({side} {sign} {extent} * {pixels}) / 2"} for sign in signs]
        scale = {"domain": [0, extent], "nice": False, "range": ends}
        axes[axis] = charts.number(axis, None, axis=None, scale=scale)
    return axes
