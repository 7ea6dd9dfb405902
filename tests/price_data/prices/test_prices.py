"""A run's prices on its time grid: gaps, overlaps, missing series and product lengths."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from marketsim.inputs.files import InputFiles
from marketsim.inputs.prices import PriceReader
from marketsim.scenario.reader import load_scenario
from price_data.errors import InputError
from tests.helpers import DAY, calendar, price_rows

COUNTING = price_rows(days=3, day_ahead=np.arange(3 * 96) // 4)
"""Each hour's price is its number."""


def run_prices(tmp_path, rows, market="day_ahead", start=DAY, days=3, fill=False):
    rows.write_csv(tmp_path / "prices.csv")
    scenario, source = load_scenario(
        {
            "start": start,
            "end": start + timedelta(days - 1),
            "prices": {
                "file": tmp_path / "prices.csv",
                "zone": "de-lu",
                "fill_gaps": "previous_day" if fill else "none",
            },
            "trading": {"markets": [market]},
        }
    )
    return PriceReader(scenario, InputFiles(source)).prices()[1]


def without(rows, *numbers):
    return rows.filter(~pl.int_range(pl.len()).is_in(numbers))


def test_a_gap_is_refused_with_its_line_and_time(tmp_path):
    message = "before line 32: no day_ahead price for DE_LU from 2019-06-04 06:00 CEST to .* 08:00"
    with pytest.raises(InputError, match=f"{message}.*fill_gaps"):
        run_prices(tmp_path, without(COUNTING, 30, 31))


def test_a_gap_takes_the_previous_day_or_else_the_next(tmp_path):
    prices = run_prices(tmp_path, without(COUNTING, 0, 30, 54, 71), fill=True)
    assert prices.series["day_ahead"].eur_mwh[::4][[0, 30, 54, 71]].tolist() == [24, 6, 6, 47]
    assert "Filled 16 quarter hours of day_ahead" in prices.notes[0]
    table = prices.table(calendar(["day_ahead"], DAY, DAY))
    assert table.filter(origin="filled")["minutes"].to_list() == [60] * 4
    assert run_prices(tmp_path, table).notes == prices.notes


def test_a_gap_is_filled_by_the_clock_when_clocks_change(tmp_path):
    start = date(2019, 10, 26)
    rows = without(price_rows(start, 2, day_ahead=np.arange(196) // 4), 27, 30)
    prices = run_prices(tmp_path, rows, start=start, days=2, fill=True)
    assert prices.series["day_ahead"].eur_mwh[::4][[27, 30]].tolist() == [2, 5]


def test_a_long_gap_is_never_filled(tmp_path):
    rows = without(price_rows(days=10, day_ahead=1), *range(24, 9 * 24))
    with pytest.raises(InputError, match="at most 7 days"):
        run_prices(tmp_path, rows, days=10, fill=True)


def test_a_gap_after_the_end_only_cuts_the_horizon(tmp_path):
    prices = run_prices(tmp_path, without(COUNTING, 30), days=1)
    assert np.isnan(prices.series["day_ahead"].eur_mwh).argmax() == 120
    assert "stop at a gap in day_ahead at 2019-06-04 06:00" in prices.notes[0]


@pytest.mark.parametrize("start", [DAY - timedelta(1), DAY + timedelta(1)])
def test_a_period_that_the_prices_do_not_cover_is_refused(tmp_path, start):
    with pytest.raises(InputError, match="cover 2019-06-03 to 2019-06-05"):
        run_prices(tmp_path, COUNTING, start=start, fill=True)


def test_a_missing_series_is_named(tmp_path):
    with pytest.raises(InputError, match=r'no id3 series for DE_LU, only day_ahead.*"continuous"'):
        run_prices(tmp_path, COUNTING, "continuous")


def test_id3_stands_in_for_a_missing_id_avg(tmp_path):
    prices = run_prices(tmp_path, price_rows(days=3, id3=7), "continuous")
    assert (prices.series["id3"].eur_mwh[:288] == 7).all()
    assert list(prices.series) == ["id3"]
    assert prices.notes == ("There are no id_avg prices, so id3 is the forecast.",)


def test_a_row_may_repeat_but_not_disagree(tmp_path):
    assert (
        run_prices(tmp_path, pl.concat([COUNTING, COUNTING[5]])).series["day_ahead"].eur_mwh[20]
        == 5
    )
    with pytest.raises(InputError, match=r"line 74: .* is 9, but line 7 has 5"):
        run_prices(tmp_path, pl.concat([COUNTING, COUNTING[5].with_columns(price=9.0)]))


def test_hours_and_quarter_hours_each_keep_their_length(tmp_path):
    quarters = price_rows(DAY + timedelta(1), id3=np.tile([1, 2, 3, 6], 24))
    rows = pl.concat([COUNTING[:24], quarters.with_columns(market=pl.lit("day_ahead"))])
    prices = run_prices(tmp_path, rows, days=2)
    series = prices.series["day_ahead"].eur_mwh
    two_days = calendar(["day_ahead"], DAY, DAY + timedelta(1))
    assert series[92:100].tolist() == [23, 23, 23, 23, 1, 2, 3, 6]
    assert prices.of_market(two_days, "day_ahead", forecast=False, by_block=False)[96] == 3
    assert "trades at their mean" in prices.notes[0]


def test_missing_quarter_hours_are_no_hourly_price(tmp_path):
    with pytest.raises(InputError, match="from 2019-06-03 01:15 CEST"):
        run_prices(tmp_path, without(price_rows(days=3, id3=1), 5, 6, 7), "continuous")
