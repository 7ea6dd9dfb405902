"""Limit prices, partial fills, and mechanisms of the user's own."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import marketsim
from marketsim.api import findings_of
from tests.helpers import booked, hours, price_rows, profile_rows, scenario, steps, summary


class Bidder:
    """Wants 10 kWh in each of the first two hours."""

    def __init__(self, limit=None):
        self.limit, self.told, self.markets = limit, [], []

    def plan(self, seen):
        self.markets.append(set(seen.market[seen.firm]))
        wanted = np.where(seen.time.dt.hour() < 2, 2.5, 0.0)
        return marketsim.Bids(wanted, buy_limit_eur_mwh=self.limit)

    def filled(self, trades):
        self.told += trades.select("ordered_kwh", "volume_kwh", "price_eur_mwh").rows()


class PriceCap:
    def __init__(self, eur_mwh):
        self.eur_mwh = eur_mwh

    def clear(self, gate, orders):
        return [order.fill_at(np.minimum(gate.price_eur_mwh, self.eur_mwh)) for order in orders]


class PayAsBid:
    def clear(self, gate, orders):
        return [
            marketsim.Fills(
                order.fill_at(gate.price_eur_mwh).volume_kwh,
                np.where(np.isinf(order.limit_eur_mwh), gate.price_eur_mwh, order.limit_eur_mwh),
            )
            for order in orders
        ]


class Rations:
    def __init__(self, share):
        self.share = share

    def clear(self, gate, orders):
        return [marketsim.Fills(it.volume_kwh * self.share, gate.price_eur_mwh) for it in orders]


def paid_if_ordered(order):
    return marketsim.Fills(order.volume_kwh, 20.0 * (order.volume_kwh != 0))


def bidding(folder, limit, prices=None, profile=None, markets=("day_ahead",), pool=(), **tables):
    prices = price_rows(day_ahead=hours(30, rest=50)) if prices is None else prices
    own = [{"name": "own", "python": Bidder, "options": {"limit": limit}}]
    pool = {"strategies": ["own"], **dict(pool)}
    return scenario(folder, prices, profile, markets, pool, strategies=own, **tables)


def finished(keys, **mechanisms):
    model = marketsim.Model(keys, mechanisms=mechanisms)
    results = model.finish()
    assert marketsim.audit(results) == []
    return model.aggregators[-1], results


def test_an_order_beyond_its_limit_leaves_no_position_and_the_strategy_is_told(tmp_path):
    trader, results = finished(bidding(tmp_path, 40))
    assert results.trades.select("volume_kwh", "price_eur_mwh").rows() == [(10, 30)]
    assert trader.own_strategy.told == [(10, 10, 30), (10, 0, 50)]
    assert steps(results, "grid_kwh", "own")[:8].tolist() == [2.5] * 4 + [0] * 4
    assert (summary(results, "own")["cost_eur"], summary(results, "own")["repaired_kwh"]) == (
        0.3,
        0,
    )


def test_what_a_driver_needs_is_imbalance_if_it_stays_unfilled(tmp_path):
    keys = bidding(tmp_path, 40, profile=profile_rows(range(8)), pool={"departure_soc": 1})
    _, results = finished(keys)
    assert booked(results, "imbalance", "own") == approx(10 * (50 + 25) / 1000)
    assert summary(results, "own")["shortfall_kwh"] == 0


def test_what_stays_unfilled_can_be_bought_at_a_later_gate(tmp_path):
    prices = price_rows(day_ahead=hours(30, rest=50), intraday_auction=35)
    trader, results = finished(
        bidding(tmp_path, 40, prices, None, ["day_ahead", "intraday_auction"])
    )
    assert trader.own_strategy.markets == [{"day_ahead"}, {"intraday_auction"}]
    assert summary(results, "own")["cost_eur"] == approx((10 * 30 + 10 * 35) / 1000)


def test_a_price_cap_sets_trades_and_ledger_and_the_audit_says_what_it_cannot_check(tmp_path):
    keys = bidding(tmp_path, None, price_rows(day_ahead=300))
    _, results = finished(keys, day_ahead=PriceCap(180))
    assert set(results.trades["price_eur_mwh"]) == {180}
    assert booked(results, "trades", "own") == approx(20 * 180 / 1000)
    assert any("PriceCap" in line for line in findings_of(results.folder).unchecked)


def test_a_mechanisms_prices_are_labelled_as_modelled_also_in_a_run_that_reads_them(tmp_path):
    keys = bidding(tmp_path, None, price_rows(days=2, day_ahead=300))
    keys["end"] = keys["start"] = "2019-06-03"
    _, results = finished(keys, day_ahead=PriceCap(180))
    assert set(results.prices.select("price", "origin").rows()) == {
        (180, "modelled"),
        (300, "file"),
    }
    assert set(results.summary["synthetic_inputs"]) == {"modelled prices and mobility"}
    again = marketsim.run(keys | {"prices": {"file": results.prices}})
    assert "modelled" in again.summary["synthetic_inputs"][0] and marketsim.audit(again) == []


def test_a_mechanism_keeps_the_label_of_modelled_intraday_prices(tmp_path):
    keys = bidding(tmp_path, None, markets=("day_ahead", "intraday_auction"))
    keys["prices"]["model_intraday"] = True
    _, results = finished(keys, intraday_auction=PriceCap(180))
    assert set(results.summary["synthetic_inputs"]) == {
        "modelled prices and modelled intraday prices and mobility"
    }


def test_aggregators_plan_on_the_prices_that_a_mechanism_expects(tmp_path):
    class KnownCap(PriceCap):
        def expect(self, price_eur_mwh):
            return np.minimum(price_eur_mwh, self.eur_mwh)

    prices = price_rows(day_ahead=hours(300, rest=200))
    keys = scenario(tmp_path, prices, trading={"end_value_eur_mwh": 190}, pool={"initial_soc": 1})
    assert summary(finished(keys, day_ahead=PriceCap(180))[1])["export_kwh"] == approx(40)
    assert summary(finished(keys, day_ahead=KnownCap(180))[1])["export_kwh"] == 0


def test_pay_as_bid_charges_the_limit(tmp_path):
    _, results = finished(bidding(tmp_path, 40), day_ahead=PayAsBid())
    assert booked(results, "trades", "own") == approx(10 * 40 / 1000)


def test_a_partial_fill_is_shared_among_cars_by_their_orders(tmp_path):
    both = pl.concat([profile_rows(range(96), vehicle="a"), profile_rows(range(2), vehicle="b")])
    _, results = finished(bidding(tmp_path, None, profile=both), day_ahead=Rations(0.4))
    cars = results.vehicles.filter(strategy="own").sort("vehicle")
    assert cars["import_kwh"].to_list() == approx([0.4 * 20, 0.4 * 5])
    assert cars["cost_eur"].to_list() == approx([0.4 * (0.3 + 0.5), 0.4 * 5 * 30 / 1000])


def test_price_impact_fills_an_order_until_the_price_reaches_its_limit(tmp_path):
    # 1,000 cars order 10 MW, and each MW adds 2 €/MWh. From 30, 5 MW reach the limit of 40.
    depth = {"impact_eur_mwh": 2, "volume_mw": {"day_ahead": 1}}
    _, results = finished(bidding(tmp_path, 40, pool={"represents": 1000}, depth=depth))
    assert results.trades.select("volume_kwh", "price_eur_mwh").rows() == [approx((5000, 40))]


def test_the_audit_finds_a_fill_beyond_its_limit(tmp_path):
    results = marketsim.run(bidding(tmp_path, 40), tmp_path / "run")
    changed = results.trades.with_columns(limit_eur_mwh=pl.lit(20.0))
    changed.write_parquet(results.folder / "trades.parquet")
    assert any("limit" in message for message in marketsim.audit(results.folder))


@pytest.mark.parametrize(
    ("clear", "message"),
    [
        (lambda gate, orders: None, "not a list with one marketsim.Fills for each order"),
        (Rations(2).clear, 'fills more than pool "cars" ordered'),
        (Rations(1).clear, "at a price beyond its limit"),
        (
            lambda gate, orders: [paid_if_ordered(it) for it in orders],
            "price of 0 wherever nothing",
        ),
        (Rations(np.nan).clear, "not finite"),
    ],
)
def test_fills_that_the_orders_do_not_allow_are_refused(tmp_path, clear, message):
    mechanism = type("Odd", (), {"clear": staticmethod(clear)})()
    with pytest.raises(marketsim.InputError, match=f"Odd.clear returned at the gate.*{message}"):
        finished(bidding(tmp_path, 40), day_ahead=mechanism)
