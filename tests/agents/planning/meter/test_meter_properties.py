"""What holds for any home or site, and the studies that build on their runs."""

from pathlib import Path

import numpy as np
import polars as pl
from hypothesis import Phase, given, settings
from pytest import approx

import marketsim
from marketsim.studies.comparison import differences
from tests.helpers import DAY
from tests.meter_runs import metered, run_home
from tests.random_scenarios import meter_worlds

HOME = {"buy_eur_mwh": 299, "foresight": "full", "mobility": "parked", "initial_soc": 0.3}


@settings(max_examples=settings().max_examples * 2 // 5, phases=[Phase.generate])
@given(meter_worlds())
def test_the_meter_balances_and_the_audit_passes(world):
    scenario, overrides, holder = world
    results = marketsim.run(scenario, Path(holder.name) / "run", overrides=overrides)
    kwh = {it.name.removesuffix("_kwh"): it.to_numpy() for it in results.meters}
    taken = (
        "load",
        "standby",
        "curtailed",
        "cars",
        "battery",
        "heat_pump",
        "heating_rod",
        "export",
    )
    assert kwh["import"] + kwh["solar"] == approx(sum(kwh[name] for name in taken), abs=1e-6)
    assert not (kwh["import"] * kwh["export"]).any()
    assert marketsim.audit(results.folder) == []


def test_homes_are_compared_and_appraised(tmp_path):
    base, dearer = (
        marketsim.run({"start": DAY, "end": DAY, "homes": [HOME | keys]}, tmp_path / name)
        for name, keys in {"base": {}, "dearer": {"fixed_eur_per_year": 120}}.items()
    )
    assert differences(base, dearer) == [("homes.fixed_eur_per_year", 0, 120)]
    changes = marketsim.compare(base, dearer).filter(pl.col("change_eur").abs() > 1e-6)
    assert set(changes["item"]) == {"connection_charge", "total"}
    assert changes["change_eur"].to_list() == approx([120] * 6)
    assert marketsim.appraise(base)["pool"].to_list() == ["home"]


class Exporting:
    def plan(self, seen):
        return np.full(seen.plugged.shape, -0.125)


def test_solar_power_gives_way_to_a_users_car_that_exports_at_a_feed_in_tariff(tmp_path):
    # Export pays more than import costs, and the fee on trades leaves the plan to the LP.
    keys = {"feed_in_eur_mwh": 116, "connection_kw": 1, "strategies": ["own"]}
    top = {"strategies": [{"name": "own", "python": Exporting}], "fees": {"trading_eur_mwh": 1}}
    results = run_home(tmp_path, keys, solar=2.0, top=top)
    assert metered(results, "curtailed_kwh", "own") == approx(np.full(96, (2 + 0.5 - 1) / 4))
