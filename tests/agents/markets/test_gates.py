"""Runs with shorter gates, and with a lead in continuous trading."""

import json
from datetime import date, datetime, time, timedelta

import numpy as np
import polars as pl
import pytest

import marketsim
from marketsim import InputError
from marketsim.inputs.files import SharedInputs
from tests.helpers import BERLIN, DAY, ROOT, hours, price_rows, run, scenario, summary
from tests.price_data.forecasts.quotes import Quotes

PAIRS = [(180, 5), (180, 120), (60, 60), (30, 0), (15, 5)]
SURPRISES = {"late_return_probability": 0.5, "early_departure_probability": 0.5}
FORECASTER = """
class Latest:
    def forecast(self, gate, market, times, history):
        return [history.filter(market="id1").height] * len(times)
"""


def clock(hour, minute=0, day=DAY):
    return datetime.combine(day, time(hour, minute), BERLIN)


def gates(minutes, lead=0):
    return {"gate_minutes": minutes, "lead_minutes": lead}


def assert_trades_at_the_last_gate(results, minutes, lead):
    trades = results.trades.filter(market="continuous")
    assert trades.height
    for gate, begins in trades.select("gate", "time").unique().rows():
        closes = begins - timedelta(minutes=lead)
        closes -= timedelta(minutes=closes.minute % 15)
        while ((local := closes.astimezone(BERLIN)).hour * 60 + local.minute) % minutes:
            closes -= timedelta(minutes=15)
        assert gate == closes


@pytest.mark.parametrize(("minutes", "lead"), PAIRS)
@pytest.mark.parametrize(
    ("start", "keys"),
    [
        (date(2019, 3, 30), {"pools": [{"size": 2}], "fees": {"preset": "household"}}),
        (date(2025, 10, 25), {"pools": [{"size": 2, **SURPRISES}], "forecast": {"kind": "noisy"}}),
        (date(2019, 10, 26), {"homes": [{"solar_kwp": 5}], "forecast": {"kind": "naive"}}),
    ],
    ids=["pool", "unplanned trips", "home"],
)
def test_a_run_across_a_clock_change_trades_at_its_gates(start, keys, minutes, lead):
    later = ["intraday_auction"] if start.year == 2019 else ["ida1", "ida2", "ida3"]
    trading = {"markets": ["day_ahead", *later, "continuous"], **gates(minutes, lead)}
    results = marketsim.run(
        {"start": start, "end": start + timedelta(1), "trading": trading} | keys
    )
    assert marketsim.audit(results) == []
    assert_trades_at_the_last_gate(results, minutes, lead)


@pytest.mark.parametrize(("minutes", "lead"), PAIRS)
def test_with_known_prices_one_market_earns_the_same_at_any_gates(tmp_path, minutes, lead):
    # Twice, 10 kWh are sold at 150 in the first hour of the day, and bought back at 50.
    prices = price_rows(days=2, id3=np.tile(hours(150, rest=50), 2))
    keys = {"markets": ["continuous"], "pool": {"final_soc": 0.5}, "trading": gates(minutes, lead)}
    results = run(tmp_path, prices, **keys)
    assert summary(results)["cost_eur"] == pytest.approx(-2 * 10 * 100 / 1000)
    assert_trades_at_the_last_gate(results, minutes, lead)
    assert f"every {minutes} minutes" in (results.folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("minutes", "gate", "stored"),
    [(180, (12, 0), -10), (60, (14, 0), -10), (30, (14, 30), -9.5), (15, (14, 45), -9.25)],
)
def test_an_auction_trades_at_the_last_gate_before_it_closes(tmp_path, minutes, gate, stored):
    own = [{"name": "day_ahead", "time": "14:50", "minutes": 60}]
    keys = scenario(tmp_path, price_rows(day_ahead=hours(50, 100)), trading=gates(minutes))
    results = marketsim.run(keys | {"markets": own})
    assert marketsim.audit(results) == []
    assert set(results.trades["gate"]) == {clock(*gate, DAY - timedelta(1))}
    assert json.dumps(results.info["calendar"][0]["markets"][0]["hour"]) == str(stored)


@pytest.mark.parametrize(("minutes", "public"), [(180, "15:00"), (60, "13:00"), (15, "13:00")])
def test_an_auctions_prices_are_public_from_the_next_full_hour(tmp_path, minutes, public):
    prices = price_rows(days=2, day_ahead=hours(*[40] * 24, rest=90, days=2), id3=40)
    keys = {"markets": ["day_ahead", "continuous"], "forecast": {"kind": "naive"}}
    quotes = Quotes(scenario(tmp_path, prices, trading=gates(minutes), **keys))
    gate = datetime.fromisoformat(f"2019-06-03 {public}")
    assert quotes.at(str(gate - timedelta(minutes=minutes)), "2019-06-04 08:00") == 40
    assert quotes.at(str(gate), "2019-06-04 08:00") == 90


def test_an_hourly_index_is_public_only_once_its_hour_is_over(tmp_path):
    (tmp_path / "mine.py").write_text(FORECASTER)
    prices = pl.concat([price_rows(id3=50), price_rows(id1=50).gather_every(4)])
    forecast = {"kind": "python", "python": f"{tmp_path / 'mine.py'}:Latest"}
    quotes = Quotes(
        scenario(tmp_path, prices, markets=["continuous"], trading=gates(15), forecast=forecast)
    )
    seen = [quotes.at(f"{DAY} {gate}", f"{DAY} 23:00") for gate in ("01:00", "01:45", "02:00")]
    assert seen == [4, 4, 8]


def test_the_cases_of_a_sweep_share_no_calendar_or_forecast_of_other_gates(tmp_path):
    keys = scenario(
        tmp_path, price_rows(id3=50), markets=["continuous"], forecast={"kind": "naive"}
    )
    shared = SharedInputs()
    for minutes, lead, first in [(180, 0, 0), (60, 0, 0), (60, 5, -4)]:
        keys["trading"] |= gates(minutes, lead)
        steps = list(Quotes(keys, shared).by_gate)
        assert steps == list(range(first, 96, minutes // 15))


@pytest.mark.parametrize(
    ("trading", "own", "message"),
    [
        (gates(45), {}, "trading.gate_minutes = 45 must be 15, 30, 60 or 180"),
        (gates(60, 121), {}, "trading.lead_minutes = 121 must be at most 120"),
        (gates(60, -5), {}, "trading.lead_minutes = -5 must be at least 0"),
        (gates(15), {"time": "12:10"}, "at one gate, that of 12:00"),
        (
            gates(15),
            {"time": "10:20", "day": "same", "first_hour": 10},
            "line 4: own .* first_hour must be at least 11. The next gate is at 10:30",
        ),
        (
            gates(180, 5),
            {"time": "22:00", "kind": "continuous"},
            "line 4: own must open by 21:00 on the day before delivery",
        ),
    ],
)
def test_gates_that_cannot_work_are_refused(tmp_path, trading, own, message):
    lines = [f"trading.{key} = {value}" for key, value in trading.items()]
    lines += ['trading.markets = "day_ahead,own"', "[[markets]]", 'name = "own"']
    lines += [f"{key} = {json.dumps(value)}" for key, value in own.items()]
    (tmp_path / "scenario.toml").write_text("\n".join(lines))
    with pytest.raises(InputError, match=message):
        marketsim.run(tmp_path / "scenario.toml")


def test_a_lead_without_continuous_trading_is_noted(tmp_path):
    notes = run(tmp_path, price_rows(day_ahead=50), trading=gates(180, 5)).info["notes"]
    assert "trading.lead_minutes has no effect, since all markets are auctions." in notes


def test_a_power_system_notes_that_it_does_not_use_the_keys():
    overrides = {"trading.gate_minutes": 60, "trading.lead_minutes": 5}
    results = marketsim.run(ROOT / "tests" / "format_1" / "system.toml", overrides=overrides)
    assert "trading.gate_minutes, trading.lead_minutes" in " ".join(results.info["notes"])
