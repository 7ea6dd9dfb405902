"""Keys that are refused behind a meter, and keys that get a note because they have no effect."""

import pytest

from tests.meter_runs import inputs_of, refusal, said

SITE = {"table": "sites"}
OWN = {"strategies": [{"name": "mine", "python": "tests.random_scenarios:Erratic"}]}
GRID_FEE = {"fees": {"components": [{"name": "grid", "eur_mwh": 70, "refund": "export"}]}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"top": {"trading": {"limit_prices": True}}}, "limit_prices works only for [[pools]]"),
        ({"top": OWN, "strategies": ["mine"], "trade": True}, "together with trade = true"),
        ({"foresight": "full", "late_return_probability": 0.1}, 'together with foresight = "full"'),
        ({"battery": {}, "strategies": ["smart_battery"]}, "needs a site with a battery"),
        ({**SITE, "strategies": ["smart_battery"]}, "needs a site with a battery"),
        ({"losses": "power", "part_load_kw": 250}, "above an eighth"),
        ({**SITE, "solar": "pv.csv"}, "needs solar_kwp"),
        ({**SITE, "charger_kw": "11 kW"}, 'sites.charger_kw = "11 kW" must be a power'),
        ({**SITE, "charger_kw": [11, 22], "size": 3}, "size = 3, but 2 in charger_kw"),
        ({**SITE, "charger_kw": {"A": 11}}, "needs charging_records"),
        ({"load": 3800}, "homes.load = 3800 must be a path"),
        ({"load": "nowhere.csv"}, '"nowhere.csv" cannot be read'),
    ],
)
def test_what_cannot_work_is_refused(keys, words):
    assert words in refusal(**keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"top": GRID_FEE, "buy_eur_mwh": 299}, "not added: grid"),
        ({"top": GRID_FEE}, "no refund of grid"),
        ({"buy_eur_mwh": 29.9, "feed_in_eur_mwh": 0}, "29.9 ct/kWh would be 299"),
        ({"buy_eur_mwh": 100}, "feed_in_eur_mwh = 116 is above"),
        ({**SITE, "battery": {}, "strategies": ["smart"]}, "none of its strategies uses"),
        ({"connection_kw": 0.1}, "the load alone passes"),
        ({"top": {"prices": {"zone": "ES"}}}, "central Europe, not of ES"),
        ({"peak_eur_kw": 7}, "covers only in part"),
    ],
)
def test_what_may_surprise_is_said(keys, words):
    assert said(inputs_of(**keys), words)


def test_a_plain_home_over_a_whole_month_has_no_note():
    month = {"start": "2019-02-01", "end": "2019-02-28"}
    assert inputs_of(top=month, buy_eur_mwh=299, peak_eur_kw=7).notes == ()


def test_overrides_reach_one_home_or_all():
    overrides = {"homes.solar_kwp": 0, "homes.ours.battery.capacity_kwh": 8}
    premises = inputs_of(name="ours", overrides=overrides).pools[0].premises
    assert not premises.solar_kwh.any() and premises.battery[:2] == (8, 4)
