"""What happens once in a short run is not multiplied up to a year. Values are by arithmetic."""

from datetime import date

import numpy as np
import pytest
from pytest import approx

import marketsim
from tests.helpers import LOSSY_CAR, hours, price_rows, profile_rows, real_prices, run, summary
from tests.meter_runs import run_home
from tests.pages import Page

BILL, REVENUE = "bill_eur_per_vehicle_year", "revenue_eur_per_vehicle_year"
GAIN = "gain_over_smart_eur_per_vehicle_year"
CYCLES, HOURS = "full_cycles_per_year", "operating_hours_per_year"
NIGHT_AND_DAY = hours(40, 40, 40, 10, 10, 10, rest=100)


def commute(days):
    """Away from 8:00 to 18:00 on every day, for 10 kWh."""
    is_away = np.tile(hours(*[0] * 8, *[1] * 10), days) > 0
    return profile_rows(~is_away, is_away * 10 / 40, days=days)


@pytest.mark.parametrize("final_soc", [None, 0.5])
@pytest.mark.parametrize("fees", [{}, {"purchase_eur_mwh": 200, "vat": 0.19}])
def test_a_car_that_never_drives_or_sells_has_no_yearly_bill(tmp_path, final_soc, fees):
    pool = {"vehicle": LOSSY_CAR, "final_soc": final_soc}
    results = run(tmp_path, price_rows(day_ahead=NIGHT_AND_DAY), pool=pool, fees=fees)
    assert summary(results, "unmanaged")["import_kwh"] == approx(20 / 0.9)
    for strategy in ("unmanaged", "smart"):
        row = summary(results, strategy)
        assert [row[it] for it in (BILL, REVENUE, CYCLES, HOURS)] == approx([0] * 4, abs=1e-9)
    assert "unmanaged|Day-ahead|0|0|" in Page(results.folder).text


def test_a_parked_smart_car_earns_nothing_in_the_dearest_week_of_2022():
    pool = {"size": 1, "mobility": "parked", "final_soc": 0.7, "strategies": ["smart"]}
    keys = {"prices": {"file": real_prices("de_2022.parquet")}, "trading": {"markets": "day_ahead"}}
    week = {"start": date(2022, 8, 22), "end": date(2022, 8, 28)}
    results = marketsim.run({**week, **keys, "pools": [pool]})
    assert summary(results, "smart")[REVENUE] == approx(0, abs=1e-9)


@pytest.mark.parametrize("days", [2, 5])
@pytest.mark.parametrize("initial_soc", [0.25, 0.75, 1])
def test_yearly_figures_depend_neither_on_the_first_charge_nor_on_the_days(
    tmp_path, days, initial_soc
):
    """Each day's 10 kWh cost 100 €/MWh on arrival, and 10 at night."""
    prices = price_rows(days=days, day_ahead=np.tile(NIGHT_AND_DAY, days))
    results = run(tmp_path, prices, commute(days), pool={"initial_soc": initial_soc})
    unmanaged, smart = summary(results, "unmanaged"), summary(results, "smart")
    assert (unmanaged[BILL], smart[BILL], smart[REVENUE]) == approx((365, 36.5, 328.5))
    for row in (unmanaged, smart):
        assert (row[CYCLES], row[HOURS]) == approx((365 * 10 / 40, 365))


def test_solar_power_that_fills_a_car_once_is_no_yearly_saving(tmp_path):
    """The smart car stores 20 kWh that would have earned 100 €/MWh, and the other pays 300."""
    keys = {"buy_eur_mwh": 300, "feed_in_eur_mwh": 100}
    solar = hours(*[0] * 10, 5, 5, 5, 5)
    results = run_home(tmp_path, keys, solar=solar, end_value_eur_mwh=None)
    assert [summary(results, it)["cost_eur"] for it in ("unmanaged", "smart")] == approx([4, 0])
    for strategy in ("unmanaged", "smart"):
        assert summary(results, strategy)[BILL] == approx(-2 * 365)


def test_solar_power_that_could_not_be_fed_in_fills_a_car_for_nothing(tmp_path):
    keys = {"buy_eur_mwh": 300, "feed_in_eur_mwh": 100, "feed_in_limit_kw": 0}
    solar = hours(*[0] * 10, 5, 5, 5, 5)
    smart = summary(run_home(tmp_path, keys, solar=solar, end_value_eur_mwh=None), "smart")
    assert (smart["final_kwh"], smart[BILL], smart[REVENUE]) == approx((40, 0, 0), abs=1e-9)


def test_a_sale_that_final_soc_forces_is_no_yearly_loss(tmp_path):
    """The car gets 50 €/MWh for 20 kWh that would cost 250 to buy back."""
    fees = {"purchase_eur_mwh": 200}
    row = summary(run(tmp_path, price_rows(day_ahead=50), pool={"final_soc": 0}, fees=fees))
    assert (row["cost_eur"], row["stock_value_eur"]) == approx((-1, -5))
    assert row[GAIN] == approx(0, abs=1e-9)


def test_the_aggregator_has_no_share_in_filling_up_at_the_start(tmp_path):
    prices = price_rows(days=2, day_ahead=np.tile(NIGHT_AND_DAY, 2))
    results = run(tmp_path, prices, commute(2), fees={"aggregator_share": 0.2})
    assert summary(results, "smart")[REVENUE] == approx(0.8 * 328.5)


def test_a_car_cannot_stretch_its_cap_on_cycles_with_its_first_charge(tmp_path):
    """Four days at 91.25 cycles a year are one cycle, whatever the car begins with."""
    prices = price_rows(days=4, day_ahead=np.tile(NIGHT_AND_DAY, 4))
    row = summary(run(tmp_path, prices, pool={"initial_soc": 1, "max_cycles_per_year": 91.25}))
    assert (row["export_kwh"], row[CYCLES]) == approx((40, 91.25), rel=1e-3)


def test_a_stated_end_value_holds_in_yearly_figures_and_the_run_says_so(tmp_path):
    results = run(tmp_path, price_rows(day_ahead=50), trading={"end_value_eur_mwh": 30})
    assert summary(results, "unmanaged")[BILL] == approx(20 * (50 - 30) / 1000 * 365)
    assert "and multiply it up to a year" in " ".join(results.info["notes"])


def test_a_whole_years_figures_are_its_own_sums():
    year = {"start": date(2019, 1, 1), "end": date(2019, 12, 31), "output": {"schedule": "none"}}
    keys = {"trading": {"markets": "day_ahead"}, "pools": [{"size": 1, "strategies": "smart"}]}
    results = marketsim.run(year | keys)
    row = summary(results, "smart")
    assert row[BILL] == approx(row["cost_eur"] - row["stock_value_eur"])
    assert row[CYCLES] == approx((0.945 * row["import_kwh"] + row["public_kwh"]) / 100)
    assert results.bill["eur_per_year"].to_list() == approx(results.bill["eur"].to_list())
