"""Sweeps over countries with their own fees, and what their ranking says."""

import csv
import math
import shutil

import polars as pl
import pytest
from pytest import approx

import marketsim
from marketsim.cli.terminal.results import show_sweep
from tests.helpers import PLAIN_POOL, hours, price_rows, scenario
from tests.pages import Page

GAIN = "gain_over_smart_eur_per_vehicle_year"
FULL = {"initial_soc": 1, "final_soc": 1}
HOUSEHOLD = {"preset": "household"}
NO_PRESET = 'Netherlands has no "household" fee preset, so its fees are missing'


def spreads(**dear_by_zone):
    """The plain car sells 10 kWh in one dear hour, and buys them at 0."""
    return pl.concat(
        price_rows(zone=zone, day_ahead=hours(0, dear, rest=0))
        for zone, dear in dear_by_zone.items()
    )


@pytest.fixture(scope="module")
def households(tmp_path_factory, scheduler):
    folder = tmp_path_factory.mktemp("households")
    keys = scenario(folder, spreads(NL=400, FR=400, HU=400), pool=FULL, fees=HOUSEHOLD)
    with pytest.warns(UserWarning, match=NO_PRESET):
        return marketsim.sweep(
            keys, folder / "out", vary={"prices.zone": "all"}, scheduler=scheduler
        )


def test_a_country_without_a_preset_has_no_rank(households):
    ranks = households.ranking.select("country", "rank").rows()
    assert ranks == [("Hungary", 1), ("France", 2), ("Netherlands", None)]
    # Hungary in 2019: a grid fee of 42.4 and 27 % VAT, on the 10 kWh of each day.
    assert households.ranking[GAIN][0] == approx((400 - 42.4 * 1.27) * 3.65)
    dutch = households.load("prices.zone=NL")
    assert "no preset: Netherlands." in Page(marketsim.report(dutch.folder).parent).text


def test_figures_that_lack_their_fees_are_withheld_and_the_table_says_why(households):
    assert households.failures == {}
    with (households.folder / "sweep.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 3 * 3
    for row in rows:
        is_dutch = row["prices.zone"] == "NL"
        assert row["withheld"] == (NO_PRESET if is_dutch else "")
        for column in ("cost_eur", GAIN, "full_cycles_per_year"):
            assert math.isnan(float(row[column])) == is_dutch
    bill = households.bill
    assert bill["eur"].is_nan().to_list() == (bill["prices.zone"] == "NL").to_list()
    assert f"{households.ranking[GAIN][-1]:.0f}" == "nan"


def test_a_report_withholds_them_also_if_the_stored_tables_do_not(households, tmp_path):
    folder = shutil.copytree(households.folder, tmp_path / "earlier")
    households.summary.drop("withheld").fill_nan(1460).write_parquet(folder / "sweep.parquet")
    households.ranking.fill_nan(1460).write_parquet(folder / "ranking.parquet")
    page = Page(marketsim.report(folder).parent)
    assert "Netherlands|–|none|⚑ no fee preset" in page.text
    assert NO_PRESET in page.text
    assert "1,460" not in page.text
    for chart in page.charts:
        assert "Left out for lack of a fee preset: Netherlands" in " ".join(chart)


def test_a_fixed_price_lacks_no_fees(tmp_path, scheduler):
    keys = scenario(tmp_path, spreads(NL=400), fees=HOUSEHOLD)
    keys["homes"] = [PLAIN_POOL | {"name": "home", "buy_eur_mwh": 300}]
    with pytest.warns(UserWarning, match=NO_PRESET):
        done = marketsim.sweep(keys, tmp_path / "out", vary={"seed": [1]}, scheduler=scheduler)
    assert set(done.summary.drop_nulls("withheld")["pool"]) == {"cars"}
    assert done.summary.filter(pool="home")["cost_eur"].is_finite().all()


def test_a_sweep_whose_figures_are_all_withheld_still_ends(tmp_path, scheduler, capsys):
    keys = scenario(tmp_path, spreads(NL=400, CH=400), fees=HOUSEHOLD)
    vary = {"prices.zone": "all", "fees.purchase_eur_mwh": [0, 10]}
    with pytest.warns(UserWarning, match="The figures of 4 cases are withheld"):
        done = marketsim.sweep(keys, tmp_path / "out", vary=vary, scheduler=scheduler)
    show_sweep(done, done.folder)
    for text in (capsys.readouterr().out, Page(done.folder).text, done._repr_html_()):
        assert "The figures of 4 cases are withheld" in text
    assert done.break_even["fees.purchase_eur_mwh"].to_list() == [None, None]


@pytest.mark.parametrize(
    ("fee", "ranks", "verdict"),
    [
        # Each €/MWh that the fee leaves of the spread gains 3.65 € a year.
        (200, [None, None], "Discharging gains nothing in any country, so none has a rank"),
        (110, [1, None], "In no country does the gain pay for the charger, which needs 230 €"),
        (50, [1, 2], "In 1 of 2 countries the gain pays for the charger, which needs 230 €"),
    ],
)
def test_a_ranking_says_where_discharging_pays(tmp_path, scheduler, capsys, fee, ranks, verdict):
    keys = scenario(tmp_path, spreads(FR=120, NL=100), pool=FULL, fees={"purchase_eur_mwh": fee})
    done = marketsim.sweep(keys, tmp_path / "out", vary={"prices.zone": "all"}, scheduler=scheduler)
    assert done.ranking["rank"].to_list() == ranks
    flags = ["" if rank else "discharging gains nothing" for rank in ranks]
    assert done.ranking["flags"].to_list() == flags
    assert done.ranking["break_even_gain_eur"].to_list() == approx([230.16] * 2, abs=0.01)
    show_sweep(done, done.folder)
    page = Page(done.folder)
    for text in (capsys.readouterr().out, page.text, " ".join(page.charts[0])):
        assert verdict in text


def test_a_flag_names_a_countrys_fees_and_does_not_spell_them_out(tmp_path, scheduler):
    keys = scenario(tmp_path, spreads(FR=400, HU=400, NL=400), pool=FULL, fees=HOUSEHOLD)
    own = {"preset": "unset", "components": [{"name": "grid", "eur_mwh": 200}]}
    cases = [
        {"prices.zone": "FR", "fees.preset": "fr_eurostat_2019"},
        {"prices.zone": "HU"},
        {"prices.zone": "NL", "fees": own},
    ]
    done = marketsim.sweep(keys, tmp_path / "out", cases=cases, scheduler=scheduler)
    assert dict(done.ranking.select("country", "flags").rows()) == {
        "France": "fees.preset = fr_eurostat_2019",
        "Hungary": "fees.preset = hu_eurostat_2019",
        "Netherlands": "its own fees.components",
    }
    assert done.ranking.filter(country="Netherlands")[GAIN].item() == approx((400 - 200) * 3.65)
    assert "bears_vat" not in (done.folder / "sweep.csv").read_text("utf-8")
