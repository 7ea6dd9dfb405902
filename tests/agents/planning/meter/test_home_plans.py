"""A home's plans, worked by arithmetic."""

import numpy as np
import pytest
from pytest import approx

from tests.helpers import ENGINES, LOSSY_CAR, booked, hours, summary
from tests.meter_runs import metered, run_home, series_file

FIXED = {"buy_eur_mwh": 300, "feed_in_eur_mwh": 100}
NOON = hours(*[0] * 10, *[5] * 4)


@pytest.mark.parametrize("foresight", ["rolling", "full"])
def test_a_car_moves_solar_power_to_the_evening(tmp_path, foresight):
    keys = FIXED | {"vehicle": LOSSY_CAR, "initial_soc": 0, "foresight": foresight}
    results = run_home(tmp_path, keys, load=hours(*[0] * 18, *[2.025] * 4), solar=NOON)
    # 10 of the 20 kWh of solar power come back as the 8.1 kWh of the evening.
    assert summary(results, "smart")["cost_eur"] == approx(8.1 * 0.3 - 20 * 0.1)
    both = summary(results)
    assert both["cost_eur"] == approx(-10 * 0.1)
    assert (both["self_consumption"], both["self_sufficiency"]) == approx((0.5, 1))
    assert both["full_cycles_per_year"] == approx(365 * 9 / 40)


def test_a_register_runs_one_way_even_if_selling_pays_more_than_buying(tmp_path):
    keys = {"buy_eur_mwh": 100, "feed_in_eur_mwh": 300, "foresight": "full"}
    results = run_home(tmp_path, keys, load=1)
    assert (results.meters["import_kwh"] * results.meters["export_kwh"]).max() == 0
    assert summary(results, "smart")["cost_eur"] == approx(24 * 0.1)
    # The car charges in 44 quarter hours, and with its first 20 kWh discharges in 52.
    assert summary(results)["cost_eur"] == approx(44 * 2.75 * 0.1 - 52 * 2.25 * 0.3)


def test_market_power_that_is_resold_at_the_feed_in_tariff_gets_a_note(tmp_path):
    results = run_home(tmp_path, {"feed_in_eur_mwh": 116, "foresight": "full"})
    # The car charges in 44 quarter hours, and with its first 20 kWh discharges in 52.
    assert summary(results)["cost_eur"] == approx(44 * 2.5 * 0.05 - 52 * 2.5 * 0.116)
    assert any("price: 130 kWh under bidirectional." in note for note in results.info["notes"])


def test_solar_power_is_curtailed_at_a_limit_and_at_negative_prices(tmp_path):
    keys = {"initial_soc": 1, "feed_in_limit_kw": 3, "strategies": ["smart"]}
    results = run_home(tmp_path, keys, solar=NOON, prices=hours(*[50] * 10, -10, rest=50))
    assert metered(results, "curtailed_kwh", "smart").sum() == approx(5 + 3 * 2)
    assert summary(results, "smart")["cost_eur"] == approx(-9 * 0.05)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_charger_loses_more_at_part_load(tmp_path, engine):
    keys = {"buy_eur_mwh": 300, "feed_in_eur_mwh": 0, "vehicle": LOSSY_CAR, "initial_soc": 1}
    keys |= {"losses": "power", "part_load_kw": 0.25, "foresight": "full"}
    both = summary(run_home(tmp_path, keys, load=1, engine=engine))
    # The loss is linear in power: 0.25 kW at none, and 10 / 0.9 - 10 kW at the full 10 kW.
    loss_kw = 0.25 + (10 / 0.9 - 10 - 0.25) / 10
    assert (both["cost_eur"], both["final_kwh"]) == approx((0, 40 - 24 * (1 + loss_kw)))


@pytest.mark.parametrize(("losses", "kwh"), [("fixed", 0), ("power", 24 * 0.2)])
def test_a_small_load_is_not_worth_running_the_charger_for(tmp_path, losses, kwh):
    """A kWh served takes 1.1 kWh of stock worth 20 ct each, or 2.3 kWh at part load."""
    keys = FIXED | {"vehicle": LOSSY_CAR, "losses": losses, "foresight": "full"}
    results = run_home(tmp_path, keys, load=0.2, end_value_eur_mwh=200)
    assert metered(results, "import_kwh").sum() == approx(kwh, abs=1e-6)


def test_standby_is_bought_at_the_meter(tmp_path):
    results = run_home(tmp_path, FIXED | {"standby_kw": 0.05, "strategies": ["smart"]})
    assert summary(results, "smart")["cost_eur"] == approx(24 * 0.05 * 0.3)


def test_a_homes_battery_works_under_every_strategy(tmp_path):
    battery = {"capacity_kwh": 4, "charge_efficiency": 0.8, "discharge_efficiency": 0.5}
    keys = FIXED | {"initial_soc": 1, "battery": battery, "strategies": ["unmanaged"]}
    results = run_home(tmp_path, keys, load=hours(*[0] * 18, *[1] * 4), solar=NOON)
    assert summary(results, "unmanaged")["cost_eur"] == approx((4 - 2) * 0.3 - (20 - 5) * 0.1)


def test_a_heat_pump_fills_its_store_in_cheap_hours_and_a_rod_gives_the_rest(tmp_path):
    heat = series_file(tmp_path / "heat.parquet", hours(*[0] * 20, 12))
    pump = {"heat": heat, "cop": 3, "electric_kw": 1, "storage_kwh": 6, "storage_loss_per_hour": 0}
    keys = {"initial_soc": 1, "heat_pump": pump, "strategies": ["smart"]}
    results = run_home(tmp_path, keys, prices=hours(10, 20, rest=100))
    assert metered(results, "heating_rod_kwh", "smart").sum() == approx(12 - 6 - 3)
    assert summary(results, "smart")["cost_eur"] == approx(0.01 + 0.02 + (1 + 3) * 0.1)


TRADER = {"buy_eur_mwh": 300, "feed_in_eur_mwh": 0, "trade": True, "vehicle": LOSSY_CAR}


@pytest.mark.parametrize("foresight", ["rolling", "full"])
def test_only_what_was_bought_on_the_traded_register_is_sold_there(tmp_path, foresight):
    """Solar power and the first stock are free, and would sell at 500 €/MWh for five hours."""
    prices = hours(10, *[450] * 17, *[500] * 5, rest=450)
    results = run_home(tmp_path, TRADER | {"foresight": foresight}, solar=NOON, prices=prices)
    kwh = [metered(results, it, meter="traded").sum() for it in ("import_kwh", "export_kwh")]
    assert kwh == approx([10, 8.1])
    assert summary(results)["cost_eur"] == approx(10 * 0.01 - 8.1 * 0.5)


@pytest.mark.parametrize(("engine", "battery"), [("auto", None), ("auto", {}), ("milp", None)])
def test_each_day_is_one_of_trading_or_of_feeding_the_home(tmp_path, engine, battery):
    """Trading earns 4.68 € on the first day and 0.71 € on the second. The home's load is 1.44 €."""
    prices = np.r_[hours(10, *[95] * 17, 500, rest=95), hours(10, *[95] * 17, 100, rest=95)]
    keys = TRADER | {"foresight": "full", "initial_soc": 0.7}
    keys |= {} if battery is None else {"battery": {"use_eur_mwh": 1000}}
    keys["strategies"] = ["bidirectional"]
    load = np.tile(hours(*[0] * 20, 4.8), 2)
    results = run_home(tmp_path, keys, load=load, prices=prices, days=2, engine=engine)
    assert metered(results, "import_kwh").reshape(2, -1).sum(axis=1) == approx([4.8, 0], abs=1e-6)
    assert booked(results, "trades") == approx(10 * 0.01 + 1.9 / 0.81 * 0.095 - 10 * 0.5)


@pytest.mark.parametrize("foresight", ["rolling", "full"])
def test_a_cap_on_hours_is_a_mean_over_the_run(tmp_path, foresight):
    keys = {"buy_eur_mwh": 300, "feed_in_eur_mwh": 0, "max_hours_per_day": 2, "initial_soc": 1}
    keys |= {"foresight": foresight, "strategies": ["bidirectional"]}
    load = np.r_[hours(rest=0.5, days=4), hours(rest=2)]
    both = summary(run_home(tmp_path, keys, load=load, days=5))
    assert both["operating_hours_per_year"] == approx(2 * 365)
    served_kwh = 40 - both["final_kwh"]
    # With full foresight all ten hours go to the last day's larger load.
    assert served_kwh == approx(20) if foresight == "full" else 5 < served_kwh <= 20


@pytest.mark.parametrize("foresight", ["rolling", "full"])
def test_a_cap_on_cycles_is_used_up_even_if_all_hours_earn_the_same(tmp_path, foresight):
    keys = FIXED | {"max_cycles_per_year": 36.5, "initial_soc": 0, "foresight": foresight}
    load, solar = np.tile(hours(*[0] * 18, *[2] * 4), 5), np.tile(NOON, 5)
    results = run_home(tmp_path, keys, load=load, solar=solar, days=5)
    # Five days have half a cycle, and each of its 20 kWh saves 30 ct in place of 10.
    assert summary(results)["cost_eur"] == approx(40 * 0.3 - 100 * 0.1 - 20 * 0.2)


def test_a_trading_car_takes_a_day_at_home_to_come_down_to_its_final_stock(tmp_path):
    """Any day of trading earns far more than the 2 kWh that the car must shed."""
    keys = TRADER | {"final_soc": 0.45, "foresight": "full", "strategies": ["bidirectional"]}
    prices = np.tile(hours(10, *[95] * 17, 500, rest=95), 4)
    results = run_home(tmp_path, keys | {"battery": {}}, load=1, prices=prices, days=4)
    assert summary(results)["final_kwh"] == approx(18)
