"""The experiments on a home and on a site."""

from datetime import date

import polars as pl
import pytest
from pytest import approx

from experiments.home import payback_years
from tests.meter_runs import series_file, written


def ours(found, figure):
    return found.filter(figure=figure)["ours"].item()


def test_the_home_takes_a_users_load_and_labels_what_is_generated(run, tmp_path):
    load = series_file(tmp_path / "load.parquet", 0.5, date(2019, 4, 8), 4)
    found = run("home", "--load", load)
    assert found["basis"].str.contains("synthetic solar").all()
    assert not found["basis"].str.contains("synthetic load").any()
    assert "synthetic solar" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert {210, 310, 530, 410, 23, 45, 65, 32} <= set(found["paper"])
    # The paper's annuities follow from its prices, interest and life.
    annuities = found.filter(pl.col("figure").str.starts_with("Annuity"))
    assert annuities["ours"].to_list() == approx([469, 122], abs=0.5)


@pytest.mark.parametrize(("yearly_eur", "years"), [(1035, 1), (86.825, 15), (35, None)])
def test_payback_counts_interest(yearly_eur, years):
    assert payback_years(1000, yearly_eur) == approx(years, abs=1e-3)


def test_the_site_takes_a_users_records(run, tmp_path):
    """The weakest charger that will do has 3.7 kW, and 8 kWh in 8 hours need only 1 kW."""
    session = "2019-04-09 08:00,2019-04-09 16:00,8"
    found = run("site", "--records", written(tmp_path, "arrival,departure,energy_kwh", session))
    assert ours(found, "Peak costs saved, smart: Base") == approx(100 * (1 - 1 / 3.7), abs=1e-3)
    # The peak charge keeps the power level, and then the car takes this many times its 8 kWh.
    level = 32 * (1 - 0.97**0.25) / (1 - 0.97**8)
    lost_kwh = ours(found, "Lost in the cars, smart: Self-discharge of 3 % an hour")
    assert lost_kwh == approx(0.945 * 8 * (level - 1), abs=1e-3)
    assert not found["basis"].str.contains("synthetic charging").any()
    assert found["basis"].str.contains("synthetic prices").all()
