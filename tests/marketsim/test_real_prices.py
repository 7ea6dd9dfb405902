"""Runs on German prices of 2019. They skip where those are absent."""

import pytest
from pytest import approx

import marketsim
from tests.helpers import real_prices

GAIN = "gain_over_smart_eur_per_vehicle_year"


def keys(start, end, size, **prices):
    file = {"file": real_prices("de_2019.parquet"), **prices}
    return {
        "start": start,
        "end": end,
        "prices": file,
        "pools": [{"name": "commuters", "size": size}],
    }


def test_a_day_ahead_year_of_ev2_commuters_is_near_the_paper():
    results = marketsim.run(
        keys("2019-01-01", "2019-12-31", 50), overrides={"trading.markets": "day_ahead"}
    )
    assert marketsim.audit(results.folder) == []
    assert not results.summary["extrapolated"].any()
    # Kern et al. 2020, Table A2. Their drivers are not ours.
    assert results.summary.filter(strategy="bidirectional")[GAIN].item() == approx(296.1, rel=0.07)


def test_october_in_three_markets_needs_its_gap_filled():
    with pytest.raises(
        marketsim.InputError, match=r"no intraday_auction price .* 2019-10-27 02:00 CET"
    ):
        marketsim.run(keys("2019-10-01", "2019-10-31", 5))
    results = marketsim.run(keys("2019-10-01", "2019-10-31", 5, fill_gaps="previous_day"))
    assert marketsim.audit(results.folder) == []
    assert results.schedule.height == 5 * 3 * (31 * 96 + 4)
    assert "Filled 4 quarter hours of intraday_auction" in results.info["notes"][0]


@pytest.mark.parametrize(
    ("start", "end", "markets"),
    [("2019-04-01", "2019-06-30", "day_ahead"), ("2019-10-23", "2019-10-28", None)],
)
def test_both_engines_earn_the_same(start, end, markets):
    scenario = keys(start, end, 2, fill_gaps="previous_day")
    fast, milp = (
        marketsim.run(scenario, overrides={"trading.engine": engine, "trading.markets": markets})
        for engine in ("auto", "milp")
    )
    assert marketsim.audit(milp.folder) == []
    for column in ("cost_eur", "revenue_eur_per_vehicle_year"):
        assert fast.summary[column].to_list() == approx(milp.summary[column].to_list(), rel=5e-4)
