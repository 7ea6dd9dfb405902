"""A forecast from past days downloads the days before the run."""

from datetime import datetime

from pytest import approx

from tests.helpers import BERLIN
from tests.price_data.forecasts.quotes import Quotes
from tests.price_data.prices.download.server import price_at


def test_the_first_naive_forecast_rests_on_downloaded_days(mirror):
    keys = {"start": "2025-11-04", "end": "2025-11-04", "pools": [{"size": 1}]}
    keys |= {"prices": {"source": "energy_charts", "zone": "FR"}}
    seen = Quotes(keys | {"forecast": {"kind": "naive", "like_days": 2}})
    days = [datetime(2025, month, day, 8, tzinfo=BERLIN) for month, day in ((10, 31), (11, 3))]
    expected = sum(price_at(day, "day_ahead") for day in days) / 2
    assert seen.at("2025-11-03 12:00", "2025-11-04 08:00") == approx(expected)
    assert "before start" not in seen.notes
