"""The plain car uses 10 kWh at 12:00 and is back at 13:00. It starts full, or at 20 kWh.

Prices are 100, but 200 from 13:00 to 14:00 and 20 from 22:00 to 23:00.
"""

import json
from copy import deepcopy
from datetime import date

import numpy as np
import polars as pl
import pytest

import marketsim
from marketsim import InputError
from tests import helpers
from tests.helpers import LOSSY_CAR, hours, price_rows, profile_rows, quarter_hours

SAVING = "saving_over_reference_eur_per_vehicle_year"
PRICES = hours(*[100] * 13, 200, *[100] * 8, 20, 100)


def trips(kwh=10.0, vehicle="car"):
    driving = np.zeros(96)
    driving[48:52] = kwh / 4
    return profile_rows(driving == 0, driving, vehicle=vehicle)


def keys(folder, reference, profile=None, pool=(), **tables):
    pool = {"initial_soc": 1.0, "final_soc": 1.0, "strategies": ["unmanaged", "smart"]} | dict(pool)
    profile = trips() if profile is None else profile
    prices = price_rows(day_ahead=PRICES)
    return helpers.scenario(folder, prices, profile, pool=pool, reference=reference, **tables)


def run(folder, *args, **kwargs):
    return audited(folder, keys(folder, *args, **kwargs))


def audited(folder, scenario):
    results = marketsim.run(scenario, folder / "run")
    assert marketsim.audit(results.folder) == []
    return results


def saved(results, strategy="smart"):
    """In € on the day, by car."""
    return (results.vehicles.filter(strategy=strategy)[SAVING] / 365).to_list()


def meter(folder, *frames, **more):
    pl.concat(frames).write_csv(folder / "meter.csv")
    return {"kind": "metered", "file": str(folder / "meter.csv"), **more}


def charging(hour, kw=10.0, **labels):
    power = hours(*[0] * hour, kw)
    return pl.DataFrame({"time": quarter_hours(), "kw": power, **labels})


def notes(results):
    return " ".join(results.info["notes"])


def test_a_contract_bills_unmanaged_charging_and_its_base_charge(tmp_path):
    contract = {"kind": "fixed_price", "price_eur_mwh": 300, "base_eur_per_vehicle_year": 73}
    results = run(tmp_path, contract, fees={"purchase_eur_mwh": 50})
    assert saved(results, "unmanaged") == pytest.approx([3.0 + 0.2 - 2.5])
    assert saved(results) == pytest.approx([3.0 + 0.2 - 0.7])
    assert helpers.summary(results, "smart")["revenue_eur_per_vehicle_year"] == pytest.approx(657)
    assert "under a contract at 300 €/MWh and 73 € a car and year." in notes(results)
    assert "count as saved" not in notes(results)


def test_filling_up_at_the_start_is_no_cost_of_the_contract(tmp_path):
    pool = {"initial_soc": 0.5, "final_soc": 0.5, "vehicle": LOSSY_CAR, "strategies": ["smart"]}
    contract = {"kind": "fixed_price", "price_eur_mwh": 300}
    results = run(tmp_path, contract, trips(9), pool)
    assert saved(results) == pytest.approx([10 * (300 - 20) / 1000])
    assert "count as saved" in notes(results)
    # A stated value of stored energy holds for both sides. Unmanaged imports 29 kWh / 0.9.
    results = run(tmp_path, contract, trips(9), pool, trading={"end_value_eur_mwh": 50})
    assert saved(results) == pytest.approx([29 / 0.9 * 0.3 - 20 * 0.05 - 0.2])


def test_public_charging_costs_both_sides_the_same(tmp_path):
    results = run(tmp_path, {"kind": "fixed_price", "price_eur_mwh": 300}, trips(60))
    assert results.summary["public_kwh"].to_list() == pytest.approx([20, 20])
    assert saved(results) == pytest.approx([40 * 0.3 - (0.2 + 3.0)])


def test_a_meter_of_unmanaged_charging_gives_the_revenue(tmp_path):
    fees = {"purchase_eur_mwh": 50, "trading_eur_mwh": 3}
    results = run(tmp_path, meter(tmp_path, charging(13)), fees=fees)
    assert saved(results, "unmanaged") == pytest.approx([0], abs=1e-9)
    assert saved(results) == pytest.approx([1.8])
    assert "(253.00 €/MWh on average), scaled from the metered 10 kWh" in notes(results)
    assert "far apart" not in notes(results)


def test_a_meter_pays_the_pools_vat_and_yearly_fees_unless_it_has_a_contract(tmp_path):
    fees = {"vat": 0.2, "components": [{"name": "meter", "eur_per_year": 365}]}
    results = run(tmp_path, meter(tmp_path, charging(15)), fees=fees)
    assert saved(results) == pytest.approx([1.2 * (1.0 - 0.2)])
    results = run(tmp_path, meter(tmp_path, charging(15), price_eur_mwh=300), fees=fees)
    assert saved(results) == pytest.approx([3.0 - 1.2 * 0.2 - 1.0])


def test_metered_energy_is_scaled_to_what_the_cars_need(tmp_path):
    results = run(tmp_path, meter(tmp_path, charging(15, kw=30.0)))
    assert saved(results) == pytest.approx([1.0 - 0.2])
    assert "lie far apart (30 and 10 kWh)" in notes(results)
    results = run(tmp_path, meter(tmp_path, charging(15, kw=30.0), price_eur_mwh=250))
    assert saved(results) == pytest.approx([2.5 - 0.2])


def test_each_car_is_compared_with_its_own_meter_or_else_its_pool(tmp_path):
    weights = {"a": 5.0, "b": 1.0, "c": 1.0}
    cars = pl.concat(trips(vehicle=it).with_columns(weight=weights[it]) for it in weights)
    reference = meter(tmp_path, charging(13, vehicle="a"), charging(15, 30.0, vehicle="b"))
    results = run(tmp_path, reference, cars)
    assert saved(results) == pytest.approx([2.0 - 0.2, 1.0 - 0.2, 1.25 - 0.2])
    assert "mean price of their pool: c." in notes(results)
    assert "metered 40 kWh to what the simulated cars need (20 kWh" in notes(results)
    results = run(tmp_path, meter(tmp_path, charging(13)), cars, {"represents": 7000})
    assert saved(results) == pytest.approx([1.8] * 3)
    assert "need (70 kWh" in notes(results)


def test_vehicles_that_the_scenario_lacks_are_named(tmp_path):
    reference = meter(tmp_path, charging(13, vehicle="car"), charging(15, vehicle="van"))
    results = run(tmp_path, reference)
    assert saved(results) == pytest.approx([1.8])
    assert "not simulated are left out: van." in notes(results)
    results = run(tmp_path, reference, trips(vehicle="other"))
    assert saved(results) == pytest.approx([1.3])
    assert "their sum stands for the fleet" in notes(results)
    with pytest.raises(InputError, match='no vehicle "van", while the file lacks Van'):
        run(tmp_path, reference, pl.concat([trips(), trips(vehicle="Van")]))


def test_pools_have_their_own_meters_or_share_the_fleets(tmp_path):
    def two_pools(*frames):
        scenario = keys(tmp_path, meter(tmp_path, *frames))
        scenario["pools"].append(scenario["pools"][0] | {"name": "vans"})
        return audited(tmp_path, scenario)

    own = two_pools(charging(13, pool="cars"), charging(15, pool="vans"))
    assert saved(own) == pytest.approx([1.8, 0.8])
    shared = two_pools(charging(13, 20.0))
    assert saved(shared) == pytest.approx([1.8, 1.8])
    assert "metered 20 kWh to what the simulated cars need (20 kWh" in notes(shared)
    for frame, message in [
        (charging(13, pool="van"), 'no pool "van". Did you mean "vans"'),
        (charging(13, pool="cars"), 'no row of pool "vans"'),
        (charging(13, vehicle="car"), 'of "cars" and "vans". Add a column pool'),
    ]:
        with pytest.raises(InputError, match=message):
            two_pools(frame)


def test_gaps_are_refused_unless_skipped(tmp_path):
    gappy = pl.concat([charging(13).head(8), charging(13).tail(-32)])
    for frame, message in [
        (gappy, "from 2019-06-03 02:00 CEST to 2019-06-03 08:00 CEST is not known"),
        (charging(13).head(60), "covers 2019-06-03 00:00 CEST to 2019-06-03 15:00 CEST, but"),
        (charging(13, 0.0), 'no charging of pool "cars"'),
    ]:
        with pytest.raises(InputError, match=message):
            run(tmp_path, meter(tmp_path, frame))
    results = run(tmp_path, meter(tmp_path, gappy, skip_gaps=True))
    assert saved(results) == pytest.approx([1.8])
    assert "left out: 25 % of the time" in notes(results)


def test_keys_that_are_missing_or_idle_are_named(tmp_path):
    for kind, needs in (("fixed_price", "price_eur_mwh"), ("metered", "a file")):
        with pytest.raises(InputError, match=f"which needs {needs}"):
            run(tmp_path, {"kind": kind})
    results = run(tmp_path, {"price_eur_mwh": 300})
    assert saved(results) == pytest.approx([1.8])
    assert "are not used: price_eur_mwh" in notes(results)
    results = run(tmp_path, {"kind": "fixed_price", "price_eur_mwh": 0.3})
    assert "which would be 300 €/MWh" in notes(results)


def test_the_audit_recomputes_the_saving(tmp_path):
    results = run(tmp_path, meter(tmp_path, charging(13)))
    for tamper in (
        lambda info, own: own["metered"].update(eur=1.0),
        lambda info, own: own["unmanaged"].update(import_kwh=[11.0]),
        lambda info, own: own["unmanaged"].update(vehicle=[]),
        lambda info, own: own.pop("metered"),
        lambda info, own: info.pop("reference"),
        lambda info, own: info["scenario"]["reference"].update(price_eur_mwh=300),
    ):
        info = deepcopy(results.info)
        tamper(info, info["reference"]["pools"]["cars"])
        (results.folder / "run.json").write_text(json.dumps(info))
        assert "reference" in marketsim.audit(results.folder)[0]


def test_real_records_cost_what_their_hours_cost(tmp_path):
    prices = helpers.real_prices("de_2019.parquet")
    file = prices.parent.parent / "charging" / "acn_jpl_sessions.csv"
    scenario = {
        "start": date(2019, 6, 3),
        "end": date(2019, 6, 9),
        "prices": {"file": str(prices)},
        "trading": {"markets": ["day_ahead"]},
        "reference": {"kind": "metered", "file": str(file)},
        "pools": [{"size": 1}],
    }
    results = audited(tmp_path, scenario)
    begins = pl.col("Start").dt.replace_time_zone("Europe/Berlin").dt.epoch("s")
    records = pl.read_csv(file, try_parse_dates=True).filter(pl.col("Start").dt.month() == 6)
    lasts = pl.min_horizontal("Charge.Duration", "Park.Duration")
    begin, minutes, kwh = records.select(begins, lasts, "Energy").to_numpy().T
    rows = results.prices.head(7 * 24)
    hour = rows["time"].dt.epoch("s").to_numpy()[:, None]
    seconds = np.minimum(begin + minutes * 60, hour + 3600) - np.maximum(begin, hour)
    by_hour = seconds.clip(0) @ (kwh / minutes / 60)
    metered = results.info["reference"]["pools"]["cars"]["metered"]
    assert metered["kwh"] == pytest.approx(by_hour.sum())
    assert metered["eur"] == pytest.approx(by_hour @ rows["price"].to_numpy() / 1000)
