"""The modelled error has the statistics that its keys state."""

import pickle
from datetime import date

import numpy as np
import pytest
from pytest import approx

import marketsim
from marketsim.inputs.files import SharedInputs
from tests.helpers import ALL_MARKETS, price_rows, scenario
from tests.price_data.forecasts.quotes import Quotes, quotes

NOISY = {"kind": "noisy", "error_eur_mwh": 20, "error_memory_hours": 2}
START = date(2019, 4, 1)


def errors(folder, market, days=200, **tables):
    """Return errors by gate and by quarter hour from the gate's first. Real prices are 0."""
    prices = price_rows(START, days + 3, intraday_auction=0, id3=0)
    tables = {"forecast": NOISY, "end": START + date.resolution * (days - 1), **tables}
    seen = quotes(folder, prices, [market], **tables)
    return np.array([row[:192] for _, row in seen.by_gate.values()])


@pytest.fixture(scope="module")
def continuous(tmp_path_factory):
    return errors(tmp_path_factory.mktemp("noisy"), "continuous")


def correlation(one, other):
    return np.corrcoef(one.ravel(), other.ravel())[0, 1]


@pytest.mark.parametrize("hours", [0.25, 6, 24, 48])
def test_the_error_is_unbiased_and_grows_with_the_root_of_the_lead_time(continuous, hours):
    column, expected = continuous[:, int(4 * hours) - 1], 20 * (hours / 24) ** 0.5
    # 1,600 values, nearly independent: the standard errors are 2 % and 3 %.
    assert column.std() == approx(expected, rel=0.07)
    assert abs(column.mean()) < 0.11 * expected


def test_the_error_is_remembered_along_delivery_time(continuous):
    same_layers = (24 / 26) ** 0.5
    assert correlation(continuous[:, 95], continuous[:, 103]) == approx(
        same_layers / np.e, abs=0.07
    )
    assert correlation(continuous[:, 95], continuous[:, 191]) == approx(0, abs=0.08)


def test_the_error_converges_from_gate_to_gate(continuous):
    # Of the variance at 24 hours, half is that at 12 hours, and the rest independent of it.
    early, late = continuous[:-4, 95], continuous[4:, 47]
    assert correlation(early, late) == approx(0.5**0.5, abs=0.05)
    assert correlation(early - late, late) == approx(0, abs=0.08)


def test_markets_share_most_of_their_error(tmp_path, continuous):
    # The auction of 15:00 sees from midnight on, which is 36 quarter hours later.
    auction = errors(tmp_path, "intraday_auction")[1:, :96]
    assert correlation(auction, continuous[5::8, 36:132][:199]) == approx(0.8, abs=0.03)


def test_only_the_seed_changes_the_error_of_a_period(tmp_path, continuous):
    other = {"start": "2019-04-03", "trading": {"horizon_days": 3}, "pool": {"size": 3}}
    assert errors(tmp_path, "continuous", 4, **other) == approx(continuous[16:32], abs=1e-9)
    assert abs(correlation(errors(tmp_path, "continuous", 20, seed=2), continuous[:160])) < 0.2


def test_without_memory_or_growth_the_error_is_white(tmp_path):
    forecast = {**NOISY, "error_growth": 0, "error_memory_hours": 0}
    white = errors(tmp_path, "continuous", 40, forecast=forecast)[::16]
    assert (white[:, :96].std(), white[:, 96:].std()) == approx((20, 20), rel=0.06)
    assert correlation(white[:, 1:], white[:, :-1]) == approx(0, abs=0.06)


def test_no_error_is_the_perfect_forecast_and_is_labelled_as_modelled():
    keys = {"end": "2019-01-02", "start": "2019-01-01", "pools": [{"size": 2}]}
    noisy = marketsim.run(keys | {"forecast": {"kind": "noisy", "error_eur_mwh": 0}})
    perfect = marketsim.run(keys)
    assert noisy.trades.equals(perfect.trades) and noisy.bill.equals(perfect.bill)
    assert all("modelled forecast" in label for label in noisy.summary["synthetic_inputs"])
    assert "Forecast errors are modelled" in (noisy.folder / "report.html").read_text()
    assert any("modelled forecast" in note for note in noisy.info["notes"])


def test_cases_share_a_forecast_only_if_it_is_the_same(tmp_path):
    prices = price_rows(START, 4, day_ahead=1, intraday_auction=2, id3=3)
    shared = SharedInputs()
    for tables in [
        {},
        {"seed": 2},
        {"forecast": {**NOISY, "error_growth": 1}},
        {"forecast": {"kind": "naive"}},
        {"forecast": {"kind": "naive"}, "trading": {"end_value_eur_mwh": 7}},
        {"start": "2019-04-02"},
        {"trading": {"horizon_days": 1}},
        {"markets": ALL_MARKETS},
    ]:
        keys = scenario(tmp_path, prices, **{"forecast": NOISY, **tables})
        np.testing.assert_equal(Quotes(keys, shared).by_gate, Quotes(keys).by_gate)


@pytest.mark.parametrize("kind", ["perfect", "naive", "noisy"])
def test_any_kind_can_be_swept_and_notes_the_keys_that_it_does_not_use(tmp_path, kind):
    forecast = {"kind": kind, "error_eur_mwh": 40}
    seen = quotes(tmp_path, price_rows(START, 2, day_ahead=1), forecast=forecast)
    assert ("forecast.error_eur_mwh has no effect" in seen.notes) == (kind != "noisy")
    sent = pickle.loads(pickle.dumps(seen.inputs))
    gate = next(sent.calendar.gates())
    prices = sent.make_forecast().prices(gate, gate.spans[0])
    assert prices.tolist() == seen.at("2019-03-31 12:00", "2019-04-01 00:00", 96)
    assert sent.prices.file is None
