"""The seeded profiles that stand in for files."""

from datetime import date

import numpy as np
import pytest
from pytest import approx

from tests.meter_runs import inputs_of, premises_of

YEAR = {"start": date(2019, 1, 1), "end": date(2019, 12, 31)}


@pytest.fixture(scope="module")
def home():
    return premises_of(top=YEAR, heat_pump={}, mobility="parked")


def test_a_year_has_the_stated_energy(home):
    sums = [it.sum() for it in (home.load_kwh, home.solar_kwh, home.heat_pump.heat_kwh)]
    assert sums == approx([3800, 5.5 * 1100, 9000], rel=1e-3)


def test_the_load_is_mostly_low_with_spikes(home):
    assert 0.85 < np.mean(home.load_kwh * 4 < 1) < 0.97 and home.load_kwh.max() * 4 > 3.5


def test_the_sun_shines_by_day_and_heat_is_needed_in_winter(home):
    solar, heat = (it.reshape(365, 96) for it in (home.solar_kwh, home.heat_pump.heat_kwh))
    assert not solar[:, :14].any() and not solar[:, 86:].any()
    assert solar[150:210].sum() > 2.5 * solar[:60].sum()
    assert heat[:60].sum() > 4 * heat[150:210].sum()
    june = solar[150:180].sum(axis=1)
    assert june.max() > 2 * june.min()


def test_a_day_does_not_depend_on_the_length_of_the_run(home):
    short = premises_of(top={"start": date(2018, 12, 31), "end": date(2019, 1, 2)}, heat_pump={})
    assert (short.load_kwh[96:] == home.load_kwh[:192]).all()
    assert (short.solar_kwh[96:] == home.solar_kwh[:192]).all()
    assert (short.heat_pump.heat_kwh[96:] == home.heat_pump.heat_kwh[:192]).all()


def test_homes_share_the_sky_and_not_the_load():
    one, other, reseeded = premises_of(), premises_of(name="b"), premises_of(top={"seed": 2})
    assert (one.solar_kwh == other.solar_kwh).all() and (one.solar_kwh != reseeded.solar_kwh).any()
    assert (one.load_kwh != other.load_kwh).any()


def test_a_site_has_a_load_only_on_request():
    assert not premises_of(table="sites").load_kwh.any()
    load = premises_of(table="sites", load_kwh_per_year=1e5).load_kwh
    assert load[40:48].mean() > 2 * load[:8].mean()


def test_only_what_is_generated_and_used_is_labelled():
    def labels(**keys):
        inputs = inputs_of(**keys)
        return inputs.synthetic(inputs.scenario.fleets[0])

    assert labels(buy_eur_mwh=299) == ["mobility", "load", "solar"]
    assert labels(solar_kwp=0, heat_pump={}) == [
        "prices",
        "mobility",
        "load",
        "temperature",
        "heat",
    ]
