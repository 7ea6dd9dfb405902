"""Link et al.'s algorithms against arithmetic and brute force, and their experiment."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from pytest import approx

from experiments import link
from experiments.link_algorithms import combinatorial, graph_search
from tests.helpers import hours, price_rows

STEPS = 6


def least_cost(buy, sell, moves, full, start, end, wear):
    """Try every plan in whole kWh."""
    plans = np.array(list(product(moves, repeat=STEPS)))
    stocks = start + plans.cumsum(axis=1)
    is_valid = (stocks >= 0).all(axis=1) & (stocks <= full).all(axis=1) & (stocks[:, -1] == end)
    return cost(plans[is_valid], buy, sell, start, wear).min()


def cost(plans, buy, sell, start, wear):
    after = (start + plans.cumsum(axis=-1)).round().astype(int)
    before = (after - plans).round().astype(int)
    worn = np.where(plans < 0, wear[after] - wear[before], 0)
    return (plans * np.where(plans > 0, buy, sell) + worn).sum(axis=-1)


def test_both_algorithms_find_the_cheapest_of_all_plans():
    random = np.random.default_rng(1)
    for _ in range(100):
        buy = random.integers(-20, 40, STEPS).astype(float)
        sell = buy - random.choice([0, 0, 5, 15], STEPS)
        most, full = int(random.integers(1, 3)), int(random.integers(1, 6))
        start, end = map(int, random.integers(0, full + 1, 2))
        moves, none = np.arange(-most, most + 1), np.zeros(full + 1)
        deep = 2 * np.arange(full, -1.0, -1) ** 2
        for plan, wear in (
            (combinatorial(buy, sell, *map(float, (most, full, start, end))), none),
            (graph_search(buy, sell, none, 1.0, moves, start, end), none),
            (graph_search(buy, sell, deep, 1.0, moves, start, end), deep),
        ):
            stocks = start + plan.cumsum()
            assert abs(plan).max() <= most and 0 <= stocks.min() <= stocks.max() <= full
            assert stocks[-1] == end
            least = least_cost(buy, sell, moves, full, start, end, wear)
            assert cost(plan, buy, sell, start, wear) == least


def test_a_sale_is_undone_for_a_better_one():
    prices = np.array([1.0, 2.0, 3.0])
    assert combinatorial(prices, prices, 1.0, 1.0, 0.0, 0.0).tolist() == [1, 0, -1]


def test_with_wear_the_exact_solvers_sell_only_as_deep_as_pays():
    # Twelve free quarter hours fill the car, two pay 50 €/MWh, and two are free again. Wear is
    # 14 €/MWh down to 0.8 kWh and 35 €/MWh down to 2 kWh, so both quarter hours sell in full.
    # At 30 €/MWh, only the first 0.8 kWh pay.
    prices = np.array([[0] * 12 + [peak] * 2 + [0] * 2 for peak in (50.0, 30.0)])
    first, second = (350 * 20 / 2744.2 * depth**1.682 for depth in (0.04, 0.1))
    full_power = first + (second - first) * (1.75 - 0.8) / 1.2
    found = link.compare(link.stays_problem(prices, link.WEAR_EUR), limit_seconds=60)
    for name in (link.GRAPH, link.FAST, link.MILP):
        assert found[name].cost_eur == approx([full_power - 0.0875, first - 0.024], abs=1e-6)
    assert found[link.COMBINATORIAL].cost_eur[1] == approx(full_power - 0.0525, abs=1e-6)
    assert found[link.PAPERS_GRAPH].cost_eur[1] > found[link.GRAPH].cost_eur[1] + 1e-4


def test_the_command_plans_36_hours_from_18_and_owns_up_to_the_time_limit(tmp_path, capsys):
    # The stay has six hours at 10 €/MWh, six at 60, and a day at 20. So it fills the battery with
    # 10 kWh, sells all 20, and buys them back. The prices around it would be far better.
    prices = hours(*[-400] * 18, *[10] * 6, *[60] * 6, *[20] * 24, rest=900, days=3)
    price_rows(days=3, day_ahead=prices).write_parquet(tmp_path / "p.parquet")
    link.main([f"--out={tmp_path}", f"--prices={tmp_path / 'p.parquet'}", "--seconds=0.2"])
    figures = pl.read_csv(tmp_path / "figures.csv")
    ours = dict(figures.select("figure", "ours").rows())
    assert ours["Least cost without wear"] == approx((10 * 10 - 20 * 60 + 20 * 20) / 1000)
    for name in (link.COMBINATORIAL, link.GRAPH, link.FAST, link.MILP):
        assert ours[f"Extra cost without wear: {name}"] == 0
    assert ours["Extra cost with wear: Fast solver"] == 0
    assert "Time with wear: MILP, stopped at its limit" in ours
    assert sorted(figures["paper"].drop_nulls()) == [70, 1000, 50_000]
    assert "not the paper's tariffs; one stay" in capsys.readouterr().out
    assert "stopped at its limit of 0.2 s" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("--stays=0", "from 1 to 127"),
        ("--seconds=nan", "above 0"),
        ("--set=pools.vehicle=ev1", "the car is the paper's"),
        ("--set=end=2019-01-02", "needs three days"),
    ],
)
def test_bad_options_get_one_line_and_write_nothing(word, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        link.main([f"--out={tmp_path / 'out'}", word])
    assert not (tmp_path / "out").exists()
