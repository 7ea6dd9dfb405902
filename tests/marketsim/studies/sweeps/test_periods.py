"""A comparison of zones says so if their periods differ."""

import polars as pl
import pytest

import marketsim
from tests.helpers import price_rows
from tests.threaded_sweeps import threaded_sweeps


@pytest.mark.parametrize(("end", "is_said"), [(None, True), ("2019-06-03", False)])
def test_curves_of_zones_over_different_days_say_so(tmp_path, end, is_said):
    rows = price_rows(zone="NL", day_ahead=50), price_rows(days=2, zone="FR", day_ahead=50)
    pl.concat(rows).write_csv(tmp_path / "prices.csv")
    scenario = {"end": end, "prices": {"file": tmp_path / "prices.csv"}, "pools": [{"size": 1}]}
    vary = {"prices.zone": "all", "fees.purchase_eur_mwh": [0, 18]}
    with threaded_sweeps():
        marketsim.sweep(scenario, tmp_path / "study", vary=vary)
    page = (tmp_path / "study" / "report.html").read_text("utf-8")
    assert ("The zones do not cover the same days" in page) == is_said
    assert ("Zones cover different days" in page) == is_said  # under each chart
