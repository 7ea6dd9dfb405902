"""The look that all charts share, as Vega-Lite specifications."""

import json
import textwrap
from collections.abc import Iterable
from itertools import cycle
from typing import Any

import polars as pl

Spec = dict[str, Any]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
SKY, YELLOW, GREY, BLACK = "#56b4e9", "#f0e442", "#999999", "#333333"

_ITEM_COLOURS = {
    "day_ahead": BLUE,
    "intraday_auction": ORANGE,
    "ida1": ORANGE,
    "ida2": "#8c510a",
    "ida3": "#762a83",
    "continuous": GREEN,
    "trading_fee": PURPLE,
    "purchase_fee": RED,
    "public_charging": YELLOW,
    "wear": SKY,
    "imbalance": BLACK,
    "bid_ask_spread": "#543005",
    "vat": "#67001f",
    "aggregator_share": "#01665e",
    "supply": "#5e3c99",
    "feed_in": "#e6ab02",
    "traded_fee": "#a6761d",
    "peak_charge": "#e7298a",
    "connection_charge": "#666666",
    "battery_use": "#66a61e",
    "stock_change": GREY,
}

STRATEGY_COLOURS = {
    "unmanaged": GREY,
    "smart": PURPLE,
    "bidirectional": BLACK,
    "smart_battery": GREEN,
    "bidirectional_battery": BLUE,
}
SERIES_COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY)
_SPARE_COLOURS = (
    *("#1b9e9e", "#a6a600", "#b2182b", "#5e4fa2", "#fdb863"),
    *("#a6dba0", "#f1b6da", "#053061", "#bf812d", "#b2abd2"),
)

_LABEL_LETTERS = 18
"""As many as fit beside a chart on a phone."""
_LETTER_PIXELS = 7
"""The mean width of a letter in a chart, with room for a viewer that takes a wider font."""
_TEXT = {"labelFontSize": 12, "titleFontSize": 12, "titleFontWeight": "normal"}
_CONFIG = {
    "font": "Liberation Sans, Arial, Helvetica, sans-serif",
    "view": {"stroke": None},
    "axis": {**_TEXT, "gridColor": "#e6e6e6", "domainColor": GREY, "tickColor": GREY},
    "legend": {**_TEXT, "orient": "top", "title": None, "labelLimit": 0},
    "title": {
        "orient": "bottom",
        "anchor": "start",
        "fontSize": 11,
        "fontWeight": "normal",
        "color": "#555555",
        "offset": 10,
    },
}


def item_colours(items: Iterable[str]) -> dict[str, str]:
    """For markets and the other items of a bill, no two alike while spare colours last."""
    spare, chosen = cycle(_SPARE_COLOURS), dict[str, str]()
    for item in items:
        usual = _ITEM_COLOURS.get(item)
        chosen[item] = usual if usual and usual not in chosen.values() else next(spare)
    return chosen


def strategy_colours(strategies: Iterable[str]) -> dict[str, str]:
    """From the one that does least to the one of most interest: a user's own come last."""
    names = list(dict.fromkeys(strategies))
    own = zip((name for name in names if name not in STRATEGY_COLOURS), cycle(_SPARE_COLOURS))
    return {name: it for name, it in STRATEGY_COLOURS.items() if name in names} | dict(own)


def boldest(strategies: Iterable[str]) -> str:
    return list(strategy_colours(strategies))[-1]


def data(frame: pl.DataFrame) -> Spec:
    return {"values": frame.to_dicts()}


def number(field: str, title: str | None, **more: Any) -> Spec:
    return {"field": field, "type": "quantitative", "title": title, **more}


def colours(field: str, by_value: dict[str, str], **more: Any) -> Spec:
    scale = {"domain": list(by_value), "range": list(by_value.values())}
    shown = _legend(max(map(len, by_value), default=1))
    return {
        "field": field,
        "type": "nominal",
        "scale": scale,
        "title": None,
        "legend": shown,
        **more,
    }


def rows_axis(field: str, **more: Any) -> Spec:
    """Names down the side, in the data's order. A line break in one breaks its label."""
    axis = {
        "labelLimit": {"expr": "max(130, page / 3)"},
        "labelExpr": "split(datum.value, '\\n')",
        "labelOffset": {"expr": "-7 * (length(split(datum.value, '\\n')) - 1)"},
    }
    return {"field": field, "type": "nominal", "title": None, "sort": None, "axis": axis, **more}


def wrapped(labels: pl.Series) -> pl.Series:
    """For `rows_axis`, which would cut off what tells long names apart."""
    lines = (
        [line for part in label.split("\n") for line in textwrap.wrap(part, _LABEL_LETTERS)]
        for label in labels
    )
    return pl.Series(labels.name, ["\n".join(it) for it in lines], pl.String)


def rows_height(labels: Iterable[str]) -> Spec:
    return {"step": 26 + 14 * max((label.count("\n") for label in labels), default=0)}


def scale_axis(field: str, title: str, **more: Any) -> Spec:
    """Numbers along the bottom, with as many ticks as fit."""
    # On a phone, the names of rows can take half of the width.
    lines = _lines(json.dumps(title), "page - 180")
    axis = {"tickCount": {"expr": "page / 110"}, "title": {"expr": lines}, "labelFlush": 15}
    return number(field, title, axis=axis, **more)


def _legend(widest: int) -> Spec:
    """In as many columns as fit, for labels of up to this many letters."""
    return {
        "columns": {"expr": f"max(1, floor((page - 180) / {25 + 6 * widest}))"},
        "labelExpr": _lines("datum.label", "page - 140"),
    }


def _lines(text: str, pixels: str) -> str:
    """A Vega expression that breaks a text into lines of this width.

    A line ends with a sentence if it can, or else with a word.
    """
    line = "(.{1,N}$|.{1,N}[.](?= )|.{1,N}(?= )|.{N}) *"
    line = line.replace("N", f"' + floor(({pixels}) / {_LETTER_PIXELS}) + '")
    return f"split(trim(replace({text}, regexp('{line}', 'gu'), '$1\\n')), '\\n')"


def finish(spec: Spec, caveat: str) -> Spec:
    """The caveat is part of the picture, so that it goes with a saved chart."""
    # The page sets this to its width. A chart's own changes while it is laid out.
    params = [{"name": "page", "value": 900}, {"name": "caveat", "value": caveat}]
    title = {"title": {"text": {"expr": _lines("caveat", "page - 50")}}} if caveat else {}
    return {**spec, **title, "params": params, "config": _CONFIG}
