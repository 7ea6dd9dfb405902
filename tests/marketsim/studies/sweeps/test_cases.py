from datetime import date

import pytest

from marketsim import InputError
from marketsim.scenario.reader import load_scenario
from marketsim.studies.curves import BreakEven, break_even
from marketsim.studies.sweeps.cases import expand_cases, parse_vary, read_cases

FEE = "fees.purchase_eur_mwh"


def test_values_are_typed_and_may_hold_commas():
    texts = [f"{FEE}=0, 1.5", "start=2019-01-01,2020-01-01", "pools.name='a,b',it's"]
    texts.append("pools.vehicle=ev1,{ charge_kw = 3, capacity_kwh = 9 }")
    assert list(parse_vary(texts).values()) == [
        [0, 1.5],
        [date(2019, 1, 1), date(2020, 1, 1)],
        ["a,b", "it's"],
        ["ev1", {"charge_kw": 3, "capacity_kwh": 9}],
    ]


def test_a_single_key_holds_whatever_table_is_set_after_it():
    vary = parse_vary(
        ["pools.vehicle.charge_kw=.5,22", "pools.vehicle=ev1", "pools.final_soc=unset"]
    )
    pools = [
        case.scenario[0].pools[0] for case in expand_cases(None, {"pools.final_soc": 1}, vary, [])
    ]
    assert [(it.vehicle.capacity_kwh, it.vehicle.charge_kw, it.final_soc) for it in pools] == [
        (38, 0.5, None),
        (38, 22, None),
    ]


@pytest.mark.parametrize("way", ["file", "cases", "vary"])
def test_unset_takes_a_key_back_to_its_default_however_a_case_is_given(tmp_path, way):
    keys = {"fees": {"preset": "household"}, "pools": [{"final_soc": 1}]}
    unset = {"fees.preset": "unset", "pools.final_soc": "unset"}
    text = '[[cases]]\nfees.preset = "unset"\npools.final_soc = "unset"'
    (tmp_path / "cases.toml").write_text(text)
    listed = {"file": read_cases(tmp_path / "cases.toml"), "cases": [unset], "vary": []}[way]
    (case,) = expand_cases(keys, {}, {} if listed else unset, listed)
    assert (case.scenario[0].fees.preset, case.scenario[0].pools[0].final_soc) == (None, None)
    assert case.varied == dict.fromkeys(unset)
    assert load_scenario(keys, unset)[0].pools[0].final_soc is None


def test_a_file_beside_the_list_of_cases_is_found(tmp_path):
    (tmp_path / "p.csv").touch()
    (tmp_path / "cases.toml").write_text('[[cases]]\nprices.file = "p.csv"')
    assert read_cases(tmp_path / "cases.toml") == [{"prices.file": str(tmp_path / "p.csv")}]


def test_each_listed_case_runs_at_each_point_of_the_grid(tmp_path):
    text = '[[cases]]\nname = "base"\n[[cases]]\nname = "small"\npools.vehicle.capacity_kwh = 9'
    (tmp_path / "cases.toml").write_text(text)
    grid = parse_vary(["trading.markets=[day_ahead],[day_ahead,continuous]"])
    cases = expand_cases(None, {FEE: 3}, grid, read_cases(tmp_path / "cases.toml"))
    scenarios = [case.scenario[0] for case in cases]
    assert [(it.pools[0].vehicle.capacity_kwh, len(it.trading.markets)) for it in scenarios] == [
        (100, 1),
        (100, 2),
        (9, 1),
        (9, 2),
    ]
    assert {(it.fees.purchase_eur_mwh, it.output.schedule) for it in scenarios} == {(3, "none")}
    assert cases[3].name == "small, trading.markets=day_ahead+continuous"


@pytest.mark.parametrize(
    ("vary", "listed", "message"),
    [
        ({}, [], "needs something to vary"),
        ({"fees.purchase": [1, 2]}, [], f'Did you mean "{FEE}"'),
        ({FEE: [1, 1]}, [], "twice"),
        ({FEE: []}, [], "over no value"),
        ({FEE: [1]}, [{FEE: 2}], "both varied and set"),
        ({FEE: range(1000), "seed": range(1000)}, [], "limit is 100,000"),
        ({"prices.zone": "all"}, [], "prices.file, which is not set"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused_at_once(vary, listed, message):
    with pytest.raises(InputError, match=message):
        expand_cases(None, {}, vary, listed)


@pytest.mark.parametrize(
    ("needed", "found"),
    [
        (250, BreakEven(5, 0, 10, False)),
        (110, BreakEven(30, 10, 50, True)),
        (301, None),
        (20, None),
    ],
)
def test_the_break_even_fee_lies_on_the_line_between_two_cases(needed, found):
    assert break_even([0, 10, 50], [300, 200, 20], needed) == found
