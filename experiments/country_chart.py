"""Draw the folder that `experiments.countries` wrote as one small SVG: the README's figure."""

import argparse
import sys
from pathlib import Path

import polars as pl

import marketsim
from marketsim.report import charts
from marketsim.report.charts import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Spec

_COLOURS = [GREY, ORANGE, BLUE, GREEN, RED, PURPLE]


def _picture(sweep: marketsim.Sweep) -> Spec:
    """Draw the first pool. Countries are in the order of the latest year, then earlier ones."""
    if sweep.ranking.is_empty():
        raise marketsim.InputError(f"{sweep.folder}: this sweep ranks no countries.")
    pool = sweep.ranking["pool"][0]
    rows = sweep.ranking.filter(pool=pool)
    points = rows.select("country", "period", eur=pl.col("gain_over_smart_eur_per_vehicle_year"))
    points = points.with_columns(pl.col("eur").round()).sort("period", "eur", descending=True)
    synthetic = " ".join(rows["synthetic_inputs"])
    cars = sweep.load(sweep.summary["case"][0]).vehicles.filter(pool=pool, strategy="bidirectional")
    labels = [
        f"{cars.height} {pool}",
        "{:.0f} kWh at {:.0f} kW".format(*cars.select("capacity_kwh", "charge_kw").mean().row(0)),
        "synthetic drivers" if "mobility" in synthetic else "the files' drivers",
        "synthetic prices" if "prices" in synthetic else "day-ahead prices",
    ]
    if sweep.summary["extrapolated"].all():
        labels.append("a short run, extrapolated")
    remarks = ["A country is the mean of its zones."]
    for lack, flag in (("Some zones are missing", "without"), ("From part of the year", " days")):
        lacking = rows.filter(pl.col("flags").str.contains(flag)).select("country", "period")
        if lacking.height:
            remarks.append(f"{lack}: {', '.join(map(' '.join, lacking.rows()))}.")
    subtitle = [", ".join(labels), " ".join(remarks)]
    legend = {"orient": "right", "title": "Prices of"}
    return {
        "title": {"text": "What discharging adds to smart charging", "subtitle": subtitle},
        "data": charts.data(points),
        "width": 680,
        "height": 220,
        "mark": {"type": "circle", "size": 70, "opacity": 0.9},
        "encoding": {
            "x": charts.text("country", None, sort=None, axis={"grid": True, "labelAngle": -50}),
            "y": charts.number("eur", "€ per car and year"),
            "color": {"field": "period", "scale": {"range": _COLOURS}, "legend": legend},
        },
    }


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.country_chart", description=__doc__)
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.svg")
    options = parser.parse_args(words)
    if options.out.suffix.lower() != ".svg":
        sys.exit(f"{options.out}: give a name that ends in .svg.")
    try:
        picture = charts.picture_svg(_picture(marketsim.load_sweep(options.folder)))
        options.out.write_text(picture, "utf-8")
    except marketsim.InputError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"{options.out}: cannot be written ({error.strerror}).")


if __name__ == "__main__":
    main()
