import polars as pl
from pytest import approx

import marketsim
from tests.helpers import hours, price_rows, scenario
from tests.pages import Page

PRICES = price_rows(day_ahead=hours(0, 400, rest=0))
"""The plain car buys 10 kWh at 0 and sells them at 400."""
FULL = {"initial_soc": 1, "final_soc": 1}


def test_a_sweep_over_zones_does_not_rank_a_country_without_a_preset(tmp_path, scheduler):
    zones = [PRICES.with_columns(zone=pl.lit(zone)) for zone in ("CH", "FR", "HU")]
    keys = scenario(tmp_path, pl.concat(zones), pool=FULL, fees={"preset": "household"})
    done = marketsim.sweep(keys, tmp_path / "out", vary={"prices.zone": "all"}, scheduler=scheduler)
    ranks = dict(done.ranking.select("country", "rank").rows())
    assert ranks == {"Hungary": 1, "France": 2, "Switzerland": None}
    # Hungary in 2019: a grid fee of 42.4 and 27 % VAT, on the 10 kWh of each day.
    gain = done.ranking.filter(country="Hungary")["gain_over_smart_eur_per_vehicle_year"]
    assert gain.item() == approx((400 - 42.4 * 1.27) * 3.65)
    page, caveat = Page(tmp_path / "out").text, "no preset: Switzerland."
    assert "Switzerland|1,460|none|⚑ no fee preset" in page
    assert caveat in page
    swiss = done.load(done.cases.filter(zone="CH")["case"].item())
    assert caveat in Page(marketsim.report(swiss.folder).parent).text
