"""The look that all charts share, as Vega-Lite specifications."""

from typing import Any

import polars as pl

Spec = dict[str, Any]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
SKY, YELLOW, GREY, BLACK = "#56b4e9", "#f0e442", "#999999", "#333333"

ITEM_COLOURS = {
    "day_ahead": BLUE,
    "intraday_auction": ORANGE,
    "continuous": GREEN,
    "trading_fee": PURPLE,
    "purchase_fee": RED,
    "public_charging": YELLOW,
    "wear": SKY,
    "imbalance": BLACK,
    "stock_change": GREY,
}

_TEXT = {"labelFontSize": 12, "titleFontSize": 12, "titleFontWeight": "normal"}
_CONFIG = {
    "font": "Liberation Sans, Arial, Helvetica, sans-serif",
    "view": {"stroke": None},
    "axis": {**_TEXT, "gridColor": "#e6e6e6", "domainColor": GREY, "tickColor": GREY},
    "legend": {**_TEXT, "orient": "top", "title": None, "labelLimit": 300},
    "title": {
        "orient": "bottom",
        "anchor": "start",
        "fontSize": 11,
        "fontWeight": "normal",
        "color": "#555555",
        "offset": 10,
    },
}


def data(frame: pl.DataFrame) -> Spec:
    return {"values": frame.to_dicts()}


def number(field: str, title: str | None, **more: Any) -> Spec:
    return {"field": field, "type": "quantitative", "title": title, **more}


def colours(field: str, by_value: dict[str, str], **more: Any) -> Spec:
    scale = {"domain": list(by_value), "range": list(by_value.values())}
    return {"field": field, "type": "nominal", "scale": scale, "title": None, **more}


def finish(spec: Spec, caveat: str) -> Spec:
    """The caveat is part of the picture, so that it goes with a saved chart."""
    return {**spec, **({"title": caveat} if caveat else {}), "config": _CONFIG}
