"""Classes given as themselves, in runs and sweeps, and frames in sweeps."""

import copy
import subprocess
import sys
import threading

import pytest

import marketsim
from marketsim import InputError
from tests.helpers import ROOT
from tests.marketsim.inputs.test_frames import DEAR, PRICES, prepared

POOL = {"size": 1, "mobility": "parked", "initial_soc": 0.2, "strategies": ["own"]}


def charging(kwh):
    class Steady:
        def plan(self, seen):
            return kwh

    return Steady


def forecasting(eur_mwh):
    class Flat:
        def forecast(self, gate, market, times, history):
            return [eur_mwh] * len(times)

    return Flat


class Idle:
    """Workers cannot import this module."""

    def plan(self, seen):
        return 0


def scenario(strategy, prices=PRICES):
    return {"prices": {"file": prices}, "strategies": [{"python": strategy}], "pools": [POOL]}


def energy_eur(results):
    trades = results.trades.filter(strategy="own")
    return (trades["volume_kwh"] * trades["price_eur_mwh"]).sum() / 1000


def test_a_class_of_a_function_runs_as_own_and_is_stored_by_name():
    results = marketsim.run(scenario(charging(0.25)))
    assert energy_eur(results) == pytest.approx(0.012 * 20 + 0.012 * 60)
    (stored,) = results.info["scenario"]["strategies"]
    assert (stored["name"], stored["python"]) == ("own", f"{__name__}:Steady")
    assert marketsim.audit(results) == []


def test_a_copy_of_the_inputs_creates_the_same_class():
    inputs = copy.deepcopy(prepared(scenario(steady := charging(1))))
    assert type(inputs.own_strategies["own"].create()) is steady


def test_a_failing_class_is_blamed_with_its_file_and_line(tmp_path, scheduler):
    class Broken:
        def plan(self, seen):
            return 1 / 0

    line = Broken.plan.__code__.co_firstlineno + 1
    message = rf"objects\.py, line {line}: Broken failed at the gate"
    with pytest.raises(InputError, match=message):
        marketsim.run(scenario(Broken))
    with pytest.raises(InputError, match=message):
        marketsim.sweep(scenario(Broken), tmp_path, vary={"seed": [1]}, scheduler=scheduler)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (Idle(), "strategies.python must be a class, but is an instance of Idle"),
        (forecasting(1), "the class Flat needs a method plan"),
    ],
)
def test_anything_but_a_fitting_class_gets_one_message(given, message):
    with pytest.raises(InputError, match=message):
        marketsim.run(scenario(given))


def test_a_sweep_runs_again_only_the_cases_whose_frame_or_class_has_changed(tmp_path, scheduler):
    def sweep(strategy, *frames):
        vary = {"prices.file": frames}
        done = marketsim.sweep(scenario(strategy), tmp_path, vary=vary, scheduler=scheduler)
        assert done.cases["prices.file"].to_list() == ["frame 1", "frame 2"][: len(frames)]
        return done.info["kept_cases"], [energy_eur(done.load(it)) for it in done.cases["case"]]

    assert sweep(charging(0.25), PRICES) == (0, pytest.approx([0.96]))
    assert sweep(charging(0.25), DEAR, PRICES.clone()) == (1, pytest.approx([1.92, 0.96]))
    assert sweep(charging(0.5), PRICES) == (0, pytest.approx([1.92]))
    assert sweep(Idle, PRICES) == (0, [0])


def test_cases_do_not_share_the_forecasts_of_two_classes_of_one_name(tmp_path, scheduler):
    base = scenario(Idle) | {"forecast": {"kind": "python"}}
    cases = [{"name": str(eur), "forecast.python": forecasting(eur)} for eur in (40, 100)]
    done = marketsim.sweep(base, tmp_path, cases=cases, scheduler=scheduler)
    assert done.cases["forecast.python"].to_list() == ["Flat", "Flat"]
    assert done.load("40").info["notes"] != done.load("100").info["notes"]


def test_a_sweep_refuses_a_class_that_cannot_be_pickled(tmp_path):
    with pytest.raises(InputError, match="a sweep must pickle the class Steady"):
        marketsim.sweep(scenario(charging(threading.Lock())), tmp_path, vary={"seed": [1]})


def test_a_scripts_class_keeps_its_hash_until_it_or_a_module_that_it_uses_changes(tmp_path):
    def fingerprint(factor, base_kwh):
        (tmp_path / "base.py").write_text(f"class Base:\n    kwh = {base_kwh}\n")
        script = (
            f"import sys; sys.path.append({str(tmp_path)!r})\n"
            "from base import Base\n"
            "from marketsim.studies.sweeps.classes import class_fingerprint\n"
            f"FACTOR = {factor}\n"
            "class Mine(Base):\n"
            "    def plan(self, seen): return FACTOR * self.kwh\n"
            "print(class_fingerprint(Mine))"
        )
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=ROOT)

    first = fingerprint(1, 1)
    assert fingerprint(1, 1) == first
    assert first not in (fingerprint(2, 1), fingerprint(1, 2))
