"""The report shows plans from gate to gate, and says how orders and drivers behaved."""

import numpy as np
import pytest

import marketsim
from marketsim.report.run_plans import from_gate_to_gate
from tests.helpers import PLAIN_POOL, hours, price_rows, profile_rows, run
from tests.pages import Page

ONE_DAY = {"prices": {"file": price_rows(day_ahead=hours(10, 90, rest=50))}, "pools": [PLAIN_POOL]}
KEEPS_PLANS = {"output": {"plans": True}}


def column_of(panel, step):
    """The values that a quarter hour takes, from the first gate to the last."""
    return [it["kw"] for it in panel["layer"][0]["data"]["values"] if it["step"] == step]


@pytest.mark.parametrize("gate_minutes", [180, 15])
def test_the_day_with_the_most_countertrading_is_shown_for_each_car(tmp_path, gate_minutes):
    # On the second day, the car buys 10 kW in hour 0 and sells them in hour 1 day-ahead. Continuous
    # prices turn both around, so it undoes 20 kWh. The other pool never plugs in.
    day_ahead, id3 = (hours(*[70] * 24, *two, rest=70, days=2) for two in ([50, 100], [100, 50]))
    prices = price_rows(days=2, day_ahead=day_ahead, id3=id3)
    pool = PLAIN_POOL | {"final_soc": 0.5, "represents": 1000}
    pools = [
        pool | {"name": name, "mobility": profile_rows(at_home, days=2)}
        for name, at_home in {"away": slice(0), "cars": slice(96, 104)}.items()
    ]
    trading = {"markets": ["day_ahead", "continuous"], "gate_minutes": gate_minutes}
    keys = {"prices": {"file": prices}, "trading": trading, "pools": pools}
    results = marketsim.run(keys | KEEPS_PLANS)

    (section,) = from_gate_to_gate(results)
    (chart,) = section.blocks
    assert chart.remarks == ["The average car of cars, bidirectional, on 2019-06-04"]
    assert "20.0 kWh for each car" in chart.caption
    _, plan, position, undone = chart.spec["vconcat"]
    for panel in plan, position:
        assert [column_of(panel, step) for step in (0, 7, 8)] == [[10, -10], [-10, 10], [0]]
    steps = [(it["step"], it["value"]) for it in undone["data"]["values"]]
    assert steps == [(0, 10), (8, 0), (96, 0)]
    marketsim.report(results, charts=tmp_path)
    assert "Mon 12:00" in (tmp_path / "from-gate-to-gate.svg").read_text("utf-8")


@pytest.mark.parametrize("strategy", ["smart", "unmanaged"])
def test_plans_without_countertrades_are_shown_too(tmp_path, strategy):
    prices = ONE_DAY["prices"]["file"]
    results = run(tmp_path, prices, pool={"strategies": strategy}, **KEEPS_PLANS)
    assert "undid no trade" in Page(results.folder).text


def test_a_plain_run_claims_every_idealisation_and_shows_no_plans_or_repairs():
    results = marketsim.run(ONE_DAY)
    text = Page(results.folder).text
    assert "no order moves a price, every order is filled, every driver takes part" in text
    assert "From gate to gate" not in text
    assert "Repaired" not in text


class Thrifty:
    def plan(self, seen):
        return marketsim.Bids(seen.optimise(seen.price_eur_mwh), buy_limit_eur_mwh=20)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"trading.limit_prices": True}, "managed strategies bid with limit prices"),
        ({"strategies": [{"python": Thrifty}], "pools.strategies": "own"}, "prices of its own"),
    ],
)
def test_with_limit_prices_not_every_order_is_filled(overrides, words):
    results = marketsim.run(ONE_DAY, overrides=overrides)
    text = Page(results.folder).text
    assert words in text
    assert "every order is filled" not in text


def test_the_prices_of_a_users_mechanism_are_labelled_as_modelled():
    class PriceCap:
        def clear(self, gate, orders):
            return [marketsim.Fills(it.volume_kwh, gate.price_eur_mwh.clip(0, 60)) for it in orders]

    results = marketsim.Model(ONE_DAY, mechanisms={"day_ahead": PriceCap()}).finish()
    page = Page(results.folder)
    assert "mechanism PriceCap sets the prices" in page.text
    assert all("modelled by a user's mechanism" in "".join(chart) for chart in page.charts)
    for claim in "every order is filled", "no order moves a price", "prices in view are known":
        assert claim not in page.text


def test_drivers_who_opt_out_are_counted():
    model = marketsim.Model(ONE_DAY, overrides={"pools.size": 3})
    for car in model.vehicles.select(lambda car: car.name == model.vehicles[0].name):
        car.takes_part = False
    results = model.finish()
    text = Page(results.folder).text
    assert "1 simulated driver stopped taking part" in text
    assert "every driver takes part" not in text


def test_repaired_energy_is_shown_per_car_and_year():
    class TooFast:
        def plan(self, seen):
            return 3.0 * (np.arange(len(seen.time)) < 4)

    # At 10 kW, each of four quarter hours takes 2.5 kWh and not 3. That is 2 kWh a day.
    own = {"strategies": [{"python": TooFast}], "pools.strategies": "own", "pools.size": 2}
    results = marketsim.run(ONE_DAY, overrides=own)
    text = Page(results.folder).text
    assert "Shortfall kWh|Repaired kWh" in text
    assert "|0|730|" in text
