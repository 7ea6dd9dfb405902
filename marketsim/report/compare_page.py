"""A comparison of runs in words, tables and a page."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from marketsim.report import charts, wording
from marketsim.report.charts import Spec, item_colours
from marketsim.report.shell import render
from marketsim.report.sweep_words import value_text
from marketsim.report.wording import Table, label, signed, whole
from marketsim.runs.results import Results, scenario_of
from marketsim.scenario.fees import GRID_OPERATOR, STATE
from marketsim.studies.comparison import DRIVER, TOTAL, differences, run_names
from marketsim.studies.short_paths import is_path_key, short_values

_ROW = ["run", "pool", "strategy"]
_ALIKE = {"start": "period", "end": "period", "seed": "seed"}


def change_table(changes: pl.DataFrame) -> Table:
    items = _items_that_change(changes)
    rows = []
    for names, its in changes.group_by(_ROW, maintain_order=True):
        by_item, total = _sums(its, "item", "change_eur"), its.row(-1, named=True)
        rows.append(
            [
                *names,
                *map(whole, [total["base_eur"], total["eur"]]),
                *map(signed, [total["change_eur"], *(by_item.get(item, 0) for item in items)]),
                whole(total["saving_over_base_unmanaged_eur"]),
            ]
        )
    first = ("Run", "Pool", "Strategy", "Base bill €", "Bill €", "Change €")
    return (*first, *(f"{label(item)} €" for item in items), "Saving €"), rows


def party_table(changes: pl.DataFrame) -> Table:
    """What each party gains. A row sums to 0."""
    gains = changes.group_by(*_ROW, "party", maintain_order=True).agg(pl.sum("party_gain_eur"))
    moved = gains.filter(pl.col("party_gain_eur").abs() > 0.005)["party"]
    parties = list(dict.fromkeys([DRIVER, GRID_OPERATOR, STATE, *moved]))
    rows = []
    for names, its in gains.group_by(_ROW, maintain_order=True):
        by_party = _sums(its, "party", "party_gain_eur")
        rows.append([*names, *(signed(by_party.get(party, 0)) for party in parties)])
    headings = (f"{party[0].upper()}{party[1:]} €" for party in parties)
    return ("Run", "Pool", "Strategy", *headings), rows


def _sums(rows: pl.DataFrame, key: str, column: str) -> dict[str, float]:
    return dict(rows.group_by(key).agg(pl.sum(column)).rows())


def what_differs(base: Results, runs: Sequence[Results]) -> list[str]:
    lines = []
    for name, run in zip(run_names([base, *runs])[1:], runs, strict=True):
        found = differences(base, run)
        said = [_change(*each) for each in found]
        lines.append(f"{name}: {'; '.join(said) or 'the same keys as the base'}.")
        if any(key == "pool names" for key, *_ in found) and _has_several_pools(base, run):
            lines[-1] += " Only pools that both runs have are compared."
        if unlike := dict.fromkeys(_ALIKE[key] for key, *_ in found if key in _ALIKE):
            lines[-1] += f" Part of its change may come from the other {' and '.join(unlike)}."
    return lines


def _has_several_pools(*runs: Results) -> bool:
    return any(run.summary["pool"].n_unique() > 1 for run in runs)


def _change(key: str, old: Any, new: Any) -> str:
    texts = value_text(old), value_text(new)
    names = short_values(texts) if is_path_key(key) else {}
    return f"{key} {' → '.join(names.get(text, text) for text in texts)}"


def joint_caveats(runs: Sequence[Results]) -> list[str]:
    return list(dict.fromkeys(caveat for run in runs for caveat in wording.caveats(run)))


def render_comparison(base: Results, runs: Sequence[Results], changes: pl.DataFrame) -> str:
    every = [base, *runs]
    synthetic = wording.joint_synthetic([run.info["synthetic"] for run in every])
    chart = _chart(changes)
    return render(
        "compare.html",
        title=f"Against {run_names(every)[0]}: {wording.title(base)}",
        caveats=joint_caveats(every),
        changes=change_table(changes),
        parties=party_table(changes),
        chart=chart
        and charts.finish(chart, wording.short_caveat(synthetic, [it.info for it in every])),
        differs=what_differs(base, runs),
        scenario=scenario_of(base),
        prices=wording.price_source(base.info["inputs"], base.info["synthetic"]),
        info=base.info,
    )


def _items_that_change(changes: pl.DataFrame) -> list[str]:
    change = pl.col("change_eur").sum().over(*_ROW, "item")
    changing = changes.filter(pl.col("item") != TOTAL, change.abs() > 0.005)["item"]
    return [item for item in changes["item"].unique(maintain_order=True) if item in changing]


def _chart(changes: pl.DataFrame) -> Spec | None:
    if not (items := _items_that_change(changes)):
        return None
    by_item = changes.group_by(*_ROW, "item", maintain_order=True).agg(pl.sum("change_eur"))
    bars = by_item.select(
        bar=pl.format("{}\n{}, {}", *_ROW),
        item=pl.col("item").replace({item: label(item) for item in [*items, TOTAL]}),
        eur=pl.col("change_eur").round(2),
    )
    bars = bars.with_columns(charts.wrapped(bars["bar"]))
    shown = {label(item): colour for item, colour in item_colours(items).items()}
    encoding = {
        "y": charts.rows_axis("bar", scale={"paddingInner": 0.3}),
        "x": charts.scale_axis("eur", "Change of the bill, € per car and year"),
        "tooltip": [{"field": "item", "title": "Part"}, charts.number("eur", "€")],
    }
    parts = {
        "data": charts.data(bars.filter(pl.col("item").is_in(list(shown)))),
        "mark": "bar",
        "encoding": {"color": charts.colours("item", shown)},
    }
    totals = {
        "data": charts.data(bars.filter(item=label(TOTAL))),
        "mark": {
            "type": "point",
            "shape": "diamond",
            "fill": "white",
            "stroke": "black",
            "size": 90,
            "opacity": 1,
        },
    }
    height = charts.rows_height(bars["bar"])
    return {"height": height, "encoding": encoding, "layer": [parts, totals]}
