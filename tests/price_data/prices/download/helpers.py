from datetime import date

import pytest

from price_data.errors import InputError
from price_data.prices.download.fetch import download_prices
from tests.price_data.prices.download.server import days, periods, price_at

each_source = pytest.mark.parametrize("source", ["energy_charts", "smard", "entsoe"])


def get(source, first="2024-06-04", last=None, zone="DE_LU", **options):
    first, last = date.fromisoformat(first), date.fromisoformat(last or first)
    return download_prices(source, zone, first, last, **options)


def failure(*arguments, **options):
    with pytest.raises(InputError) as caught:
        get(*arguments, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def expected(first="2024-06-04", last=None, zone="DE_LU", market="day_ahead"):
    return [
        (instant, minutes, zone, market, price_at(instant, market))
        for day in days(date.fromisoformat(first), date.fromisoformat(last or first))
        for instant, minutes in periods(day, market)
    ]


def cached(tmp_path):
    return [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
