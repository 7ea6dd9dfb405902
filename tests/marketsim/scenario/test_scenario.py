from pathlib import Path

import numpy as np
import pytest

import marketsim
from marketsim.scenario.reader import load_scenario, parse_override
from tests.helpers import price_rows


def load(tmp_path, text, *overrides):
    path = tmp_path / "scenario.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_scenario(path, dict(map(parse_override, overrides)))[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[fees]\n\npurchse_eur_mwh = 1", 'line 3: there is no key .* "fees.purchase_eur_mwh"'),
        ("[trading]\npurchase_eur_mwh = 1", 'line 2: .*Did you mean "fees.purchase_eur_mwh"'),
        ("[tradng]\nengine = 'milp'", 'line 1: .*Did you mean "trading"'),
        ("[trading]\nmarkets = ['dayahead']", 'line 2: .*Did you mean "day_ahead"'),
        ("[trading]\nmarkets = []", "line 2: trading.markets must not be empty"),
        ("[trading]\nhorizon_days = 15", "line 2: .* must be at most 14"),
        ("[[pools]]\nname = 'a'\n[[pools]]\nmax_soc = 80", "line 4: .*0.7 for 70 %"),
        ("[[pools]]\nmax_soc = 0.6", "line 1: pool 1 has departure_soc = 0.7, above max_soc"),
        ("[[pools]]\nvehicle = 'ev4'", "line 2: .*ev1, ev2, ev3"),
        ("[[pools]]\nvehicle = { capacity_kwh = 0 }", "line 2: .*capacity_kwh = 0 must be above 0"),
        ("[[pools]]\nvehicle = { charge_kw = -1 }", "line 2: .*charge_kw = -1 must be at least"),
        ("[[pools]]\n[pools.vehicle]\ncharge_efficiency = 1.2", "line 3: .*share from 0 to 1"),
        ("[[pools]]\nvehicle = { capacity = 9 }", 'line 2: .*"pools.vehicle.capacity_kwh"'),
        ('[[pools]]\nname = "a\\rb"', "line 2: .*line break"),
        ("[[pools]]\nsize = true", "line 2: .*whole number"),
        ("[[pools]]\n[[pools]]", 'the name "cars" twice'),
        ("[pools]\nsize = 3", r"line 1: pools must be written as \[\[pools\]\]"),
        ("[fees]\ntrading_eur_mwh = nan", "line 2: .*finite"),
        ("[fees]\ntrading_eur_mwh = 0,1", "line 2: .*decimal point"),
        ("[output]\nschedule = -1", "line 2: .*a number of cars"),
        ("[prices]\ntimezone = 'Berlin'", 'line 2: .*"Europe/Berlin"'),
        ('[prices]\nfile = "C:\\data\\p.csv"', "line 2: .*single quotes"),
        ("start = '31.01.2019'", "line 1: .*date like 2019-01-31"),
    ],
)
def test_a_bad_scenario_is_refused_with_line_and_cause(tmp_path, text, message):
    with pytest.raises(marketsim.InputError, match=f"scenario.toml.*{message}"):
        load(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_reads_in_any_encoding(tmp_path, encoding):
    assert load(tmp_path, '[[pools]]\r\nname = "Köln"\r\n'.encode(encoding)).pools[0].name == "Köln"


def test_the_named_cars_are_those_of_the_paper():
    pools = [{"name": name, "vehicle": name} for name in ("ev1", "ev2", "ev3")]
    loaded = load_scenario({"pools": pools})[0].pools
    assert [
        (*pool.vehicle.model_dump(exclude={"file"}).values(), pool.safety_soc) for pool in loaded
    ] == [
        (38, 11, 10, 0.925, 0.92, 0.3),
        (100, 11, 11, 0.945, 0.945, 0.2),
        (100, 22, 22, 0.95, 0.95, 0.2),
    ]


def test_overrides_reach_every_pool_or_one(tmp_path):
    scenario = load(
        tmp_path,
        "[[pools]]\nname = 'a'\nvehicle = 'ev1'\n[[pools]]\nname = 'b'",
        "trading.engine=milp",
        "trading.markets=day_ahead,continuous",
        "end=2019-02-01",
        "pools.size=3",
        "pools.b.size=4",
        "pools.0.vehicle.charge_kw=7",
        "pools.1.name=2020",
    )
    assert (scenario.trading.engine, scenario.end.month) == ("milp", 2)
    assert scenario.trading.markets == ["day_ahead", "continuous"]
    first, second = scenario.pools
    assert (first.size, second.size, second.name) == (3, 4, "2020")
    assert (first.vehicle.charge_kw, first.vehicle.capacity_kwh, first.safety_soc) == (7, 38, 0.3)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed", "key=value"),
        ("fees.x=1", "override: there is no key fees.x"),
        ("pools.z.size=1", 'no pool "z"'),
    ],
)
def test_a_bad_override_is_named(tmp_path, override, message):
    with pytest.raises(marketsim.InputError, match=message):
        load(tmp_path, "", override)


def test_a_mapping_may_hold_paths_and_numpy_numbers_and_is_not_changed():
    keys = {"prices": {"file": Path("p.csv")}, "seed": np.int64(3), "pools": [{}]}
    scenario, _ = load_scenario(keys, {"pools.size": 2})
    assert (scenario.prices.file, scenario.seed, keys["pools"]) == ("p.csv", 3, [{}])


def test_paths_start_at_the_scenario_and_the_period_defaults_to_the_prices(tmp_path):
    price_rows(days=3, day_ahead=1)[1:].write_csv(tmp_path / "p.csv")
    (tmp_path / "s.toml").write_text("prices.file = 'p.csv'\ntrading.markets = ['day_ahead']")
    resolved = marketsim.run(tmp_path / "s.toml").info["scenario"]
    assert (resolved["start"], resolved["end"]) == ("2019-06-04", "2019-06-05")
    assert (resolved["prices"]["zone"], resolved["pools"][0]["size"]) == ("DE_LU", 50)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start": "2019-02-01", "end": "2019-01-01"}, "lies before start"),
        ({"prices": {"file": "nowhere.csv"}}, "nowhere.csv .No such file"),
        ({"pools": [{"mobility": "comuter"}]}, "not one of commuter, non_commuter, parked"),
    ],
)
def test_bad_input_leaves_nothing_behind(tmp_path, keys, message):
    with pytest.raises(marketsim.InputError, match=message):
        marketsim.run(keys, tmp_path / "deep" / "run")
    assert list(tmp_path.iterdir()) == []
