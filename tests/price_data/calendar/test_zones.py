import re
from collections import Counter
from datetime import date, timedelta

import polars as pl
import pytest

from price_data.calendar import zones
from price_data.calendar.zones import (
    ZONES,
    country_name,
    find_country,
    find_zone,
    local_clock,
    zones_of,
)
from tests.helpers import ROOT

PRICES = ROOT.parent / "shared" / "data" / "prices"
needs_prices = pytest.mark.skipif(not PRICES.is_dir(), reason="the real prices are absent")

SPELLINGS = {
    "DE_LU": [
        *("de_lu", "DE-LU", " DE/LU ", "BZN|DE-LU", "10Y1001A1001A82H", "GER", "DE", "DEU", "LU"),
        *("Deutschland/Luxemburg", "Germany, Luxembourg", "Germany", "Luxembourg", "Germany (DE)"),
    ],
    "DE_AT_LU": ["DE/AT/LU", "BZN|DE-AT-LU", "Germany, Austria, Luxembourg"],
    "AT": ["Österreich", "O\u0308sterreich", "OSTERREICH", "Oesterreich", "BZN|AT"],
    "DK_1": ["DK1", "Dänemark 1", "Denmark 1", "10YDK-1--------W", "Denmark (DK1)"],
    "IT_NORD": ["BZN|IT-North", "Italien (Nord)", "Northern Italy", "Italy North"],
    "IT_CNOR": ["IT-Centre-North", "Italy Centre North", "CNOR"],
    "IT_SUD": ["IT-South", "Italien (Süd)"],
    "IT_CALA": ["IT-Calabria"],
    "IT_SACO_AC": ["IT-SACOAC"],
    "IT_NORD_FR": ["IT_NORD_FR", "BZN|IT-North-FR"],
    "NO_2": ["NO2", "Norwegen 2", "Kr.sand"],
    "NO_2_NSL": ["NO2NSL"],
    "NO_4": ["Tromsø"],
    "SE_3": ["SE3", "Sweden 3"],
    "SE": ["10YSE-1--------K"],
    "GB": ["GB_GBN", "UK", "United Kingdom", "Großbritannien"],
    "IE_SEM": ["IE_sem", "BZN|IE(SEM)", "IE", "Ireland", "Northern Ireland"],
    "MK": ["North Macedonia", "MKD", "Nordmazedonien"],
    "FI": ["Finland (FI)", "FI BZN"],
    "UA_IPS": ["BZN|UA-IPS"],
}


@pytest.mark.parametrize("code", SPELLINGS)
def test_a_zone_is_found_as_providers_spell_it(code):
    assert {text: find_zone(text) for text in SPELLINGS[code]} == dict.fromkeys(
        SPELLINGS[code], ZONES[code]
    )


@pytest.mark.parametrize(
    "text",
    [
        *("Denmark", "IT", "Sweden", "SE", "NOR", "Italy (IT)", "France (DE)", "DK3", "DEMO", ""),
        *("∅ DE/LU neighbours", "∅ Anrainer DE/LU", "North", "1", "SYS", "price", "BZN"),
    ],
)
def test_text_that_names_no_single_zone_finds_none(text):
    assert find_zone(text) is None


def test_every_zone_is_found_by_its_eic_and_by_a_code_that_is_not_a_divided_countrys():
    assert all(find_zone(zone.eic) is zone for zone in ZONES.values())
    assert {code for code in ZONES if find_zone(code) is not ZONES[code]} == {"SE"}


def test_no_name_serves_two_zones():
    names = Counter(
        key for zone in ZONES.values() for key in set(map(zones._key, zones._zone_names(zone)))
    )
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("zone", ZONES.values(), ids=ZONES)
def test_an_eic_ends_in_its_check_character(zone):
    # With weights 16 to 1, the values of a valid code's characters sum to a multiple of 37.
    values = ["0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-".index(character) for character in zone.eic]
    assert (
        sum(value * weight for value, weight in zip(values, range(16, 0, -1), strict=True)) % 37
        == 0
    )
    assert zone.eic[2] == "Y"


def test_countries_are_found_by_code_and_name():
    found = [find_country(text) for text in ("dk", "DNK", "Dänemark", "Denmark", "DK1")]
    assert found == ["DK", "DK", "DK", "DK", None]
    assert country_name("MK") == "North Macedonia"


def test_a_countrys_zones_follow_its_splits():
    def codes(*arguments):
        return [zone.code for zone in zones_of(*arguments)]

    assert codes("AT", date(2018, 9, 30)) == codes("LU", date(2018, 9, 30)) == ["DE_AT_LU"]
    assert codes("AT", date(2018, 10, 1)) == ["AT"]
    assert codes("SE", date(2011, 10, 31)) == ["SE"]
    assert codes("SE") == ["SE_1", "SE_2", "SE_3", "SE_4"]
    assert (len(codes("IT", date(2020, 12, 31))), len(codes("IT")), len(codes("NO"))) == (6, 7, 5)
    assert ZONES["DE_AT_LU"].split_into == ("AT", "DE_LU")


def test_a_zone_that_ends_in_a_split_hands_over_on_the_next_day():
    for zone in ZONES.values():
        for code in zone.split_into if zone.ends else ():
            assert ZONES[code].begins == zone.ends + timedelta(days=1)


def test_a_zones_clock_is_its_peoples():
    clocks = [local_clock(code).key for code in ("PT", "LU", "IT", "RU_KGD", "FI_own")]
    assert [clock.removeprefix("Europe/") for clock in clocks] == [
        *("Lisbon", "Luxembourg", "Rome", "Kaliningrad", "Helsinki")
    ]


@needs_prices
def test_real_prices_use_these_codes_within_these_dates():
    for path in PRICES.glob("*.parquet"):
        day = pl.col("time").dt.convert_time_zone("Europe/Berlin").dt.date()
        spans = pl.read_parquet(path).group_by("zone").agg(first=day.min(), last=day.max())
        for code, first, last in spans.iter_rows():
            assert ZONES[code].exists_on(first) and ZONES[code].exists_on(last)


@needs_prices
def test_every_smard_heading_but_the_neighbours_mean_is_a_zone():
    expected = "DE_LU - BE DK_1 DK_2 FR NL NO_2 AT PL SE_4 CH CZ DE_AT_LU IT_NORD SI HU"
    for path in (PRICES / "raw" / "smard").glob("*.csv"):
        headings = path.read_text("utf-8").splitlines()[0].split(";")[2:]
        found = [find_zone(re.sub(r"\[.*", "", heading)) for heading in headings]
        assert " ".join(zone.code if zone else "-" for zone in found) == expected


def test_the_manual_lists_every_zone():
    page = (ROOT / "docs/reference/markets.md").read_text("utf-8")
    assert [code for code in ZONES if f"`{code}`" not in page] == []
