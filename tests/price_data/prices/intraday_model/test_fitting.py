"""Fitting, and the model against real German prices, which skips where those are absent."""

import json
import os
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx

import marketsim
from experiments import intraday_model
from experiments.coverage import Period
from price_data.intraday import main
from tests.helpers import ROOT, real_prices
from tests.price_data.prices.intraday_model.helpers import day_ahead

START = date(2025, 1, 1)


def leaves(tree, path=()):
    if not isinstance(tree, dict | list):
        return {path: tree}
    items = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {at: it for key, each in items for at, it in leaves(each, (*path, key)).items()}


def test_fitting_finds_a_known_spread_and_its_memory(tmp_path, capsys):
    hourly = day_ahead(START, 80)
    prices, rng = hourly["price"].to_numpy(), np.random.default_rng(1)
    level = np.convolve(rng.standard_normal(len(prices)), 0.7 ** np.arange(50))[: len(prices)]
    first = np.repeat(prices + level, 4) + rng.standard_normal(4 * len(prices))
    second = (first + np.repeat(prices, 4)) / 2 + 0.1 * rng.standard_normal(len(first))
    quarters = day_ahead(START, 80, minutes=15)
    rows = [
        quarters.with_columns(market=pl.lit(name), price=values)
        for name, values in (("ida1", first), ("ida2", second))
    ]
    pl.concat([hourly, *rows]).write_parquet(tmp_path / "prices.parquet")
    main([str(tmp_path / "prices.parquet"), "--period", "2025-01-11", "2025-03-21"])
    fitted = json.loads(capsys.readouterr().out)["after_hourly_day_ahead"]
    assert fitted["ida1"]["fitted_to"] == "1680 hours of DE_LU, 2025-01-11 to 2025-03-21"
    assert 0.5 < fitted["ida1"]["level"]["memory"][0] < 0.7
    assert fitted["ida1"]["slope"]["memory"][0] == approx(0, abs=0.07)
    assert fitted["ida2"]["level"]["follows"] == approx({"ida1": 0.5, "ida1_around": 0}, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "at least 336 hours"),
        ("--period 2025-01-01", "a first and a last day"),
        ("--period 2025-02-01 2025-01-01", "lies before"),
        ("--period 2025-01-01 2025-02-01 ida11", 'Did you mean "ida1"'),
    ],
)
def test_fitting_refuses_in_one_line(tmp_path, options, message):
    day_ahead(START, 20).write_parquet(tmp_path / "prices.parquet")
    with pytest.raises(SystemExit, match=message):
        main([str(tmp_path / "prices.parquet"), *options.split()])


def test_the_manuals_command_reproduces_the_coefficients():
    page = (ROOT / "docs/method/price-models.md").read_text("utf-8").replace("\\\n", "")
    words = shlex.split(re.search(r"python -m price_data.intraday (de_.*?) >", page)[1])
    words = [real_prices(word) if word.endswith(".parquet") else word for word in words]
    # On a busy machine, threads slow these many small regressions severalfold.
    printed = subprocess.check_output(
        [sys.executable, "-m", "price_data.intraday", *words],
        cwd=ROOT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    shipped = json.loads((ROOT / "price_data/prices/intraday_model/coefficients.json").read_text())
    assert leaves(json.loads(printed)) == approx(leaves(shipped), abs=2e-4)


@pytest.mark.parametrize(
    ("year", "case"),
    [
        (
            2020,
            replace(intraday_model.CASES[1], period=Period(date(2020, 1, 1), date(2020, 6, 30))),
        ),
        (2025, intraday_model.CASES[-2]),
        (2025, intraday_model.CASES[-1]),
    ],
)
def test_held_out_revenue_is_within_15_percent_of_the_real_one(year, case):
    keys = intraday_model.KEYS | {"prices.file": real_prices(f"de_{year}.parquet"), "pools.size": 5}
    real, modelled, alone = (
        marketsim.run(overrides=keys | side | {"output.schedule": "none"})
        .summary.filter(strategy="bidirectional")
        .select("revenue_eur_per_vehicle_year", "gain_over_smart_eur_per_vehicle_year")
        .row(0)
        for side in case.sides().values()
    )
    assert modelled == approx(real, rel=0.15)
    assert min(real[0], modelled[0]) > alone[0] and real != modelled
