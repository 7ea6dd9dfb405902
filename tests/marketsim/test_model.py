"""The public model: stepping, the state at a gate, branches, Mesa's tools and failures."""

import copy
from datetime import datetime, timedelta

import mesa
import polars as pl
import pytest
from pytest import approx

import marketsim
from tests.helpers import BERLIN, assert_same_tables, hours, price_rows, scenario

SMALL = {"start": "2019-03-30", "end": "2019-04-01", "pools": [{"size": 3}]}
LATE = {"pools.late_return_probability": 0.4, "pools.early_departure_probability": 0.4}
HOME = {"start": "2019-03-30", "end": "2019-03-31", "homes": [{}]}


def stepped(model, gates):
    for _ in range(gates):
        model.step()
    return model


@pytest.mark.parametrize(("minutes", "gates"), [(180, 4 + 8), (60, 12 + 24), (15, 48 + 96)])
def test_one_step_is_one_gate(minutes, gates):
    keys = {
        "start": "2019-01-01",
        "end": "2019-01-01",
        "pools": [{"size": 4}],
        "trading": {"gate_minutes": minutes},
    }
    model, times = marketsim.Model(keys), []
    assert (len(model.operators), len(model.aggregators), len(model.vehicles)) == (3, 3, 12)
    while model.running:
        model.step()
        times.append(model.now)
    noon = datetime(2018, 12, 31, 12, tzinfo=BERLIN)
    assert times == [noon + timedelta(minutes=minutes * gate) for gate in range(gates)]
    assert model.steps == gates


@pytest.mark.parametrize(
    ("keys", "overrides"),
    [
        (SMALL, {}),
        (SMALL, LATE),
        (SMALL, {"trading.markets": ["day_ahead"], "pools.standby_kw": 0.1}),
        (SMALL, {"trading.gate_minutes": 60, "trading.lead_minutes": 120}),
        (HOME, {}),
    ],
)
def test_cars_show_their_state_at_the_models_time_and_the_run_is_that_of_run(keys, overrides):
    model, seen = marketsim.Model(keys, overrides=overrides), []
    while model.running:
        model.step()
        for car in model.vehicles:
            assert not (car.plugged and car.place != "home")
            seen.append((car.name, car.strategy, model.now, car.stored_kwh, car.plugged))
    results = model.finish()
    rows = {
        (row["vehicle"], row["strategy"], row["time"].timestamp()): row
        for row in results.schedule.iter_rows(named=True)
    }
    compared = 0
    for name, strategy, now, stored_kwh, plugged in seen:
        if before := rows.get((name, strategy, now.timestamp() - 900)):
            assert stored_kwh == approx(before["stored_kwh"])
            assert plugged == rows[name, strategy, now.timestamp()]["plugged"]
            compared += 1
    assert compared > len(seen) / 2
    assert marketsim.audit(results) == []
    assert_same_tables(results, marketsim.run(keys, overrides=overrides))


def test_an_aggregator_shows_its_plan_position_trades_and_money(tmp_path):
    prices = price_rows(days=2, day_ahead=hours(10, 10, *[50] * 22, 90, 90, rest=50, days=2))
    keys = scenario(tmp_path, prices, pool={"represents": 3}, trading={"end_value_eur_mwh": 50})
    model = stepped(marketsim.Model(keys), 1)
    (trader,) = model.aggregators.select(lambda it: it.strategy == "bidirectional")
    # Three cars buy 20 kWh each in the first two hours. Tomorrow's sale is only planned.
    assert trader.plan["planned_kwh"][[0, 7, 8, 96]].to_list() == approx([7.5, 7.5, 0, -7.5])
    assert trader.position["position_kwh"][[0, 7, 8, 96]].to_list() == approx([7.5, 7.5, 0, 0])
    assert (
        trader.trades.select("market", "volume_kwh", "price_eur_mwh").rows()
        == [("day_ahead", approx(30), 10)] * 2
    )
    results = model.finish()
    summary = results.summary.row(by_predicate=pl.col("strategy") == "bidirectional", named=True)
    assert trader.cost_eur == approx(3 * 20 * (10 - 90) / 1000) == summary["cost_eur"]
    # Unmanaged cars buy the same 20 kWh and keep them, which is worth 50 €/MWh.
    assert trader.earned_eur == approx(3 * 20 * (90 - 50) / 1000)


@pytest.mark.parametrize(("keys", "overrides"), [(SMALL, {}), (SMALL, LATE), (HOME, {})])
def test_a_copy_goes_on_by_itself(keys, overrides):
    model = stepped(marketsim.Model(keys, overrides=overrides, workers=2), 13)
    branch, now = copy.deepcopy(model), model.now
    results = branch.finish()
    assert model.now == now and all(car.model is branch for car in branch.vehicles)
    assert_same_tables(results, model.finish())


class KeepsItsMilp:
    def plan(self, seen):
        self.milp = seen.milp(seen.price_eur_mwh)
        return self.milp.solve()


def test_a_model_whose_strategy_holds_a_milp_can_be_copied():
    keys = SMALL | {"strategies": [{"python": KeepsItsMilp}]}
    model = stepped(marketsim.Model(keys, overrides={"pools.strategies": ["own"]}), 1)
    assert copy.deepcopy(model).aggregators[0].milp().model.num_variables > 0


def test_a_branch_shares_the_past_but_not_the_future():
    model = stepped(marketsim.Model(SMALL), 13)
    branch, now = copy.deepcopy(model), model.now.timestamp()
    branch.vehicles.set("takes_part", False)
    first, second = (
        it.finish().schedule.filter(strategy="bidirectional") for it in (model, branch)
    )
    past = pl.col("time").dt.epoch("s") < now
    assert first.filter(past).equals(second.filter(past))
    assert first.filter(~past)["grid_kwh"].min() < 0 == second.filter(~past)["grid_kwh"].min()


class Watched(marketsim.Model):
    """As in Mesa's tutorial."""

    def __init__(self, fee=0, seed=None, rng=None):
        keys = {
            "start": "2019-01-01",
            "end": "2019-01-01",
            "pools": [{"size": 2, "strategies": ["unmanaged"]}],
        }
        super().__init__(keys, overrides={"fees.purchase_eur_mwh": fee}, seed=1)
        self.datacollector = mesa.DataCollector(
            model_reporters={"cost": lambda model: model.aggregators[0].cost_eur},
            agenttype_reporters={marketsim.Vehicle: {"soc": "soc"}},
        )

    def step(self):
        super().step()
        self.datacollector.collect(self)


def test_mesas_data_collector_reads_model_and_agents():
    model = Watched()
    model.run_model()
    costs = model.datacollector.get_model_vars_dataframe()["cost"]
    assert len(costs) == 12 and costs.iloc[-1] == approx(model.finish().summary["cost_eur"].item())
    socs = model.datacollector.get_agenttype_vars_dataframe(marketsim.Vehicle)["soc"]
    assert set(socs.loc[1]) == {0.7} and socs.max() == approx(1)


def test_mesas_batch_run_works_with_several_processes():
    fees = [{"fees.purchase_eur_mwh": fee} for fee in (0, 500)]
    keys = {"start": "2019-01-01", "end": "2019-01-02", "pools": [{"size": 2}]}
    rows = mesa.batch_run(
        marketsim.Model,
        {"scenario": [keys], "overrides": fees},
        number_processes=2,
        display_progress=False,
    )
    assert len(rows) == 2
    for row in rows:
        model = marketsim.Model(keys, overrides=row["overrides"])
        model.run_model()
        assert row["earned_eur[cars, bidirectional]"] == approx(model.aggregators[2].earned_eur)


def test_the_collector_keeps_its_columns_when_the_aggregators_are_sorted():
    model = marketsim.Model(SMALL)
    model.aggregators.sort("strategy", ascending=True, inplace=True)
    model.run_model()
    model.step()
    last = model.datacollector.get_model_vars_dataframe().iloc[-1]
    assert last["earned_eur[cars, unmanaged]"] == 0 < last["earned_eur[cars, bidirectional]"]
    assert model.steps == 4 + 3 * 8


@pytest.mark.parametrize("name", ["seed", "rng"])
def test_the_seed_is_the_scenarios(name):
    assert_same_tables(
        marketsim.Model(SMALL, **{name: 3}).finish(), marketsim.run(SMALL, overrides={"seed": 3})
    )


class Fails:
    """A strategy and a mechanism that fail in the method `method`, on the run's second day."""

    method = None

    def check(self, method, now):
        if method == Fails.method and now.day == 31:
            raise RuntimeError("no luck")

    def plan(self, seen):
        self.check("plan", seen.gate)
        return seen.optimise(seen.price_eur_mwh)

    def clear(self, gate, orders):
        self.check("clear", gate.now)
        return [order.fill_at(gate.price_eur_mwh) for order in orders]


class FailingDriver(marketsim.Vehicle):
    def step(self):
        Fails().check("step", self.model.now)


@pytest.mark.parametrize("method", ["plan", "clear", "step"])
def test_a_failing_class_stops_the_model_at_its_gate_and_nothing_is_lost(monkeypatch, method):
    keys = SMALL | {"strategies": [{"name": "own", "python": Fails}]}
    more = {"vehicle": FailingDriver, "overrides": {"pools.strategies": ["smart", "own"]}}
    sound, model = (marketsim.Model(keys, mechanisms={"continuous": Fails()}, **more) for _ in "ab")
    expected = sound.finish()
    monkeypatch.setattr(Fails, "method", method)
    with pytest.raises(marketsim.InputError, match=r"test_model\.py, line \d+.*2019-03-31 00:00"):
        model.finish()
    assert model.now == datetime(2019, 3, 31, tzinfo=BERLIN) and model.steps == 12
    assert model.aggregators[0].cost_eur != 0 and len(model.aggregators[1].trades)
    monkeypatch.setattr(Fails, "method", None)
    assert_same_tables(model.finish(), expected)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"vehicle": dict}, "subclass of marketsim.Vehicle"),
        ({"mechanisms": Fails()}, "must name their markets"),
        ({"mechanisms": {"dayahead": Fails()}}, '"dayahead".*day_ahead'),
        ({"mechanisms": {"day_ahead": Fails}}, "an object with a method clear"),
    ],
)
def test_what_cannot_act_in_the_model_is_refused(more, message):
    with pytest.raises(marketsim.InputError, match=message):
        marketsim.Model(SMALL, **more)


def test_plans_show_how_a_countertrade_comes_about(tmp_path):
    auction = hours(50, 5, rest=50)
    prices = price_rows(day_ahead=hours(10, rest=50), intraday_auction=auction)
    pool = {"initial_soc": 0.75, "strategies": ["smart"]}
    markets, trading = ["day_ahead", "intraday_auction"], {"end_value_eur_mwh": 30}
    keys = scenario(tmp_path, prices, None, markets, pool, trading=trading, output={"plans": True})
    plans = marketsim.run(keys).plans
    hour = pl.col("time").dt.convert_time_zone("Europe/Berlin").dt.hour()
    by_gate = plans.group_by("gate", maintain_order=True).agg(
        pl.col("planned_kwh").filter(hour == 0).sum(),
        pl.col("position_kwh").filter(hour == 1).sum(),
    )
    assert by_gate.drop("gate").rows() == [(10, 0), (0, 10)]
    assert marketsim.run(keys | {"output": {}}).plans.is_empty()
