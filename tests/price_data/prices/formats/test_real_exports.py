"""Each provider's real export gives the values that were worked out for it independently."""

import csv
from datetime import datetime

import polars as pl
import pytest

from price_data.errors import InputError, NoPricesError
from price_data.prices.formats.export import PriceHints
from price_data.prices.reader import read_prices
from tests.helpers import ROOT, real_prices

EXPECTED = ROOT.parent / "shared" / "data" / "prices" / "raw" / "expected.csv"
CASES = list(csv.DictReader(EXPECTED.read_text("utf-8").splitlines())) if EXPECTED.exists() else []


def read(*names, **hints):
    return read_prices([real_prices(f"raw/{name}") for name in names], PriceHints(**hints))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['file']} {case['zone']}")
def test_an_export_gives_its_expected_values_or_refusal(case):
    if case["rows"] == "0":
        cause = "GBP|NOK" if case["note"].startswith("Refuse") else "no prices"
        with pytest.raises(InputError, match=cause):
            read(case["file"], zone=case["zone"] or None)
        return
    has_zone = "zone is not in the file" not in case["note"]
    for zone in [case["zone"], *[None] * has_zone]:
        rows = read(case["file"], zone=zone).rows
        rows = rows.filter(zone=case["zone"], market=case["market"], minutes=int(case["minutes"]))
        assert rows.height == rows["time"].n_unique() == int(case["rows"])
        assert rows["time"].min() == datetime.fromisoformat(case["first_utc"])
        assert rows["time"].max() == datetime.fromisoformat(case["last_utc"])
        assert rows["price"].mean() == pytest.approx(float(case["mean_eur_mwh"]), abs=5.1e-5)


@pytest.mark.parametrize(
    ("name", "clean"),
    [
        ("entsoe/old_de_lu_2019.csv", "de_2019"),
        ("energy_charts/german_de_2022.csv", "de_2022"),
        ("epex/auction_spot_prices_germany_luxembourg_2019.csv", "de_2019"),
        ("epex/intraday_auction_spot_prices_15-call-DE_2019.csv", "de_2019"),
    ],
)
def test_each_price_has_the_time_that_another_source_gives_it(name, clean):
    both = read(name, zone="DE_LU").rows.join(
        pl.read_parquet(real_prices(f"{clean}.parquet")), ["time", "market"]
    )
    assert both.height > 6000
    assert (both["price"] - both["price_right"]).abs().max() < 1e-9


def test_hours_and_quarter_hours_of_several_providers_merge():
    files = ["smard/german_2025_2026.csv", "smard/german_2025-12.xlsx", "smard/index_hour.json"]
    rows = read(*files, "entsoe/a44_de_lu_2026-02-02.xml", zone="DE-LU").rows
    assert rows["minutes"].sum() == 10_176 * 60
    assert (rows["minutes"] == 15).sum() == 2976 + 192


@pytest.mark.parametrize(
    ("name", "hints", "mean"),
    [
        ("nordpool/no_2025-10-17_nok.json", {"zone": "NO2", "rates": {"NOK": 10}}, 83.51135),
        ("opsd/gb_2019_slice.csv", {"unit": "GBP/MWh", "rates": {"GBP": 0.5}}, 74.2786),
    ],
)
def test_a_rate_converts_another_currency(name, hints, mean):
    assert read(name, **hints).rows["price"].mean() == pytest.approx(mean, abs=1e-4)


def test_a_reply_without_prices_is_told_apart_from_a_fault():
    with pytest.raises(NoPricesError, match="No matching data"):
        read("entsoe/acknowledgement.xml")
