"""The providers' recorded replies, replayed, against values worked out without marketsim."""

import csv

import pytest

from tests.helpers import ROOT
from tests.price_data.prices.download.helpers import failure, get
from tests.price_data.prices.download.server import Answer

RAW = ROOT.parent / "shared" / "data" / "prices" / "raw"
pytestmark = pytest.mark.skipif(not RAW.is_dir(), reason="the providers' exports are absent")


def recorded(name):
    return Answer((RAW / name).read_bytes())


@pytest.mark.parametrize(
    ("name", "zone", "first", "last"),
    [
        ("energy_charts/price_de_lu_2024-12-10.json", "DE_LU", "2024-12-01", "2024-12-31"),
        ("smard/4169_DE_hour_1729461600000.json", "DE_LU", "2024-10-21", "2024-10-27"),
        ("entsoe/a44_fr_2023-05-07.xml", "FR", "2023-05-01", "2023-05-31"),
        ("entsoe/a44_de_lu_2024-10-06.xml", "DE_LU", "2024-10-01", "2024-10-31"),
        ("entsoe/a44_es_2025-09-29.xml", "ES", "2025-09-29", "2025-10-05"),
        ("entsoe/a44_de_lu_2026-02-02.xml", "DE_LU", "2026-02-01", "2026-02-28"),
    ],
)
def test_a_recorded_reply_gives_its_expected_prices(server, name, zone, first, last):
    source, file = name.split("/")
    server.files = {
        "/energy_charts/price": recorded(name),
        "/entsoe": recorded(name),
        "/smard/4169/DE/index_hour.json": recorded("smard/index_hour.json"),
        f"/smard/4169/DE/{file}": recorded(name),
    }
    rows = get(source, first, last, zone).rows
    with (RAW / "expected.csv").open() as table:
        wanted = [line for line in csv.DictReader(table) if line["file"] == name]
    assert rows.height == sum(int(line["rows"]) for line in wanted) > 0
    for line in wanted:
        prices = rows.filter(minutes=int(line["minutes"]))["price"]
        assert prices.mean() == pytest.approx(float(line["mean_eur_mwh"]), abs=0.01)


def test_a_week_that_the_index_lacks_is_not_asked_for(server):
    server.files["/smard/4169/DE/index_hour.json"] = recorded("smard/index_hour.json")
    assert "SMARD has no day_ahead prices" in failure("smard", "2024-08-05")
    assert len(server.requests) == 1


@pytest.mark.parametrize("status", [200, 400])
def test_the_recorded_acknowledgement_means_no_prices(server, status):
    server.script = [Answer(recorded("entsoe/acknowledgement.xml").body, status)]
    assert "ENTSO-E has no day_ahead prices" in failure("entsoe")
