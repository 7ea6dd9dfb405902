"""Scenarios with prices.model_intraday. The imported fixtures keep downloads on loopback."""

import json
from datetime import date

import polars as pl
import pytest
from typer.testing import CliRunner

import marketsim
from marketsim.cli.app import app
from tests.helpers import PLAIN_POOL
from tests.price_data.prices.download.conftest import _server, server, wall  # noqa: F401
from tests.price_data.prices.intraday_model.helpers import day_ahead

OLD, NEW = date(2019, 6, 1), date(2025, 6, 1)
IDAS = ["ida1", "ida2", "ida3"]


@pytest.fixture
def run(tmp_path):
    def run(rows, markets=None, calendar="auto", prices=None, **keys):
        origin = {}
        if rows is not None:
            rows.write_parquet(tmp_path / "prices.parquet")
            origin = {"file": str(tmp_path / "prices.parquet")}
        keys |= {
            "prices": {**origin, "model_intraday": True, **(prices or {})},
            "trading": {"markets": markets, "calendar": calendar},
            "pools": [PLAIN_POOL],
        }
        results = marketsim.run(keys)
        assert marketsim.audit(results.folder) == []
        return results

    return run


def real(series, start, days):
    return day_ahead(start, days, minutes=15).with_columns(market=pl.lit(series))


def modelled(results):
    return sorted(results.info["synthetic"]["modelled_prices"])


def says(results, words):
    return any(words in note for note in results.info["notes"])


def assert_prices_among(part, whole):
    assert part.prices.filter(origin="modelled").height
    assert part.prices.join(whole.prices, on=part.prices.columns, how="anti").is_empty()


@pytest.mark.parametrize(
    ("start", "minutes", "calendar", "auctions"),
    [
        (OLD, 60, "auto", ["intraday_auction"]),
        (OLD, 60, "2025", IDAS),
        (date(2025, 10, 25), 15, "auto", IDAS),
        (date(2025, 10, 25), 15, "2019", ["intraday_auction"]),
        (date(2024, 6, 12), 60, "auto", [*IDAS, "intraday_auction"]),
        (date(2040, 3, 24), 15, "auto", IDAS),
    ],
)
def test_every_market_of_the_calendar_trades(run, start, minutes, calendar, auctions):
    results = run(day_ahead(start, 4, "PT", minutes), calendar=calendar)
    assert modelled(results) == ["id3", "id_avg", *auctions]
    origins = dict(results.trades.select("market", "price_origin").unique().rows())
    assert origins.pop("day_ahead") == "file"
    assert set(origins.values()) == {"modelled"} and "continuous" in origins
    assert says(results, "not validated for PT")


def test_every_output_is_labelled_and_so_is_a_run_on_its_prices(tmp_path):
    day_ahead(NEW, 3).write_parquet(tmp_path / "prices.parquet")
    file = tmp_path / "scenario.toml"
    file.write_text('[prices]\nfile = "prices.parquet"\nmodel_intraday = true\n[[pools]]\nsize = 1')
    out = tmp_path / "run"
    output = CliRunner().invoke(app, ["run", str(file), "--out", str(out)]).output
    label = "Intraday prices are modelled, not observed"
    assert label in " ".join(output.split())
    assert label in (out / "report.html").read_text("utf-8")
    assert len(json.loads((out / "run.json").read_text())["synthetic"]["modelled_prices"]) == 5
    assert "modelled" in CliRunner().invoke(app, ["prices", "show", f"{out}/prices.parquet"]).output
    first = marketsim.load(out)
    keys = {"prices.file": f"{out}/prices.parquet", "prices.model_intraday": False}
    again = marketsim.run(file, overrides=keys)
    assert again.summary.equals(first.summary)
    for table in (first.summary, first.vehicles):
        assert table["synthetic_inputs"].str.contains("modelled intraday prices").all()


def test_prices_depend_on_seed_and_zone_but_not_on_period_or_markets(run):
    rows = day_ahead(NEW, 20)
    whole = run(rows)
    days = {"start": date(2025, 6, 17), "end": date(2025, 6, 17)}
    part = run(rows, ["day_ahead", "continuous"], **days)
    assert_prices_among(part, whole)
    for other in (
        run(rows, ["day_ahead", "continuous"], seed=2, **days),
        run(rows.with_columns(zone=pl.lit("NL")), ["day_ahead", "continuous"], **days),
    ):
        assert (other.prices["price"] != part.prices["price"]).mean() > 0.8


@pytest.mark.parametrize(
    ("source", "markets", "series"),
    [("energy_charts", ["ida2"], ["ida2"]), ("entsoe", ["ida2", "continuous"], ["id3", "id_avg"])],
)
def test_a_download_is_modelled_where_its_source_has_nothing(run, source, markets, series):
    keys = {"markets": ["day_ahead", *markets], "prices": {"source": source, "zone": "DE_LU"}}
    whole = run(None, **keys, start=NEW, end=date(2025, 6, 5))
    assert modelled(whole) == series
    assert_prices_among(run(None, **keys, start=date(2025, 6, 3), end=date(2025, 6, 3)), whole)


def test_real_series_stay_and_the_run_says_which_they_are(run):
    rows = pl.concat([day_ahead(NEW, 3), real("ida1", NEW, 3)])
    results = run(rows)
    assert modelled(results) == ["id3", "id_avg", "ida2", "ida3"]
    assert results.prices.filter(market="ida1")["price"].equals(real("ida1", NEW, 3)["price"])
    assert says(results, "Real prices (ida1) stand beside modelled ones")


@pytest.mark.parametrize("auction", ["intraday_auction", "ida1"])
def test_real_prices_under_either_name_need_no_model_and_no_modelled_forecast(run, auction):
    results = run(pl.concat([day_ahead(OLD, 3), real(auction, OLD, 3), real("id3", OLD, 3)]))
    assert modelled(results) == [] and len(results.info["scenario"]["trading"]["markets"]) == 3
    assert says(results, "no series to model") and says(results, "id3 is the forecast")


def test_a_series_that_is_real_in_part_is_modelled_only_in_a_period_without_it(run):
    rows = pl.concat([day_ahead(NEW, 14), real("ida1", NEW, 2)])
    markets, end = ["day_ahead", "ida1"], date(2025, 6, 14)
    with pytest.raises(marketsim.InputError, match=r"no ida1 price .* is not modelled: ida1"):
        run(rows, markets, start=NEW, end=end)
    assert says(run(rows), "is not modelled: ida1")
    later = run(rows, markets, start=date(2025, 6, 3), end=end)
    assert later.prices.filter(market="ida1")["origin"].unique().to_list() == ["modelled"]


def test_a_gap_in_day_ahead_is_refused_or_filled_in_every_series(run):
    rows = day_ahead(NEW, 4)
    rows = pl.concat([rows[:48], rows[72:]])
    with pytest.raises(marketsim.InputError, match="no day_ahead price"):
        run(rows)
    results = run(rows, prices={"fill_gaps": "previous_day"}, start=date(2025, 6, 3))
    before = run(rows, end=date(2025, 6, 2), start=date(2025, 6, 2))
    filled, source = (it.prices.filter(market="id3")[:96] for it in (results, before))
    assert filled.select("price", "origin").equals(source.select("price", "origin"))


@pytest.mark.parametrize("earlier", [0, 1])
def test_a_refusal_offers_the_model_where_it_would_help(run, earlier):
    rows = pl.concat([day_ahead(NEW, 20), real("id3", NEW, 1)[: 96 * earlier]])
    keys = {"prices": {"model_intraday": False}, "start": date(2025, 6, 19)}
    with pytest.raises(marketsim.InputError, match="model_intraday = true would model id3"):
        run(rows, ["day_ahead", "continuous"], **keys, end=date(2025, 6, 20))


def test_without_day_ahead_prices_the_model_is_neither_offered_nor_run(run):
    with pytest.raises(marketsim.InputError, match=r"no ida2 series .* trading\.markets\.$"):
        run(real("ida1", NEW, 2), ["ida1", "ida2"], prices={"model_intraday": False})
    with pytest.raises(marketsim.InputError, match="model_intraday needs a day_ahead series"):
        run(real("ida1", NEW, 2), ["ida1", "ida2"])


def test_generated_prices_need_no_model(run):
    assert says(run(None, start=OLD, end=OLD), "no series to model")
