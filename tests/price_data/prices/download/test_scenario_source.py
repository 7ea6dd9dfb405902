"""A scenario names a source in place of a file."""

import pytest

import marketsim
from tests.price_data.prices.download.server import LICENCE, TOKEN, price_at

KEYS = {"start": "2025-11-03", "end": "2025-11-04", "pools": [{"size": 1}]}


@pytest.mark.parametrize(
    ("source", "markets"), [("energy_charts", None), ("entsoe", ["day_ahead", "ida1", "ida3"])]
)
def test_a_run_trades_at_downloaded_prices(tmp_path, mirror, source, markets):
    keys = {**KEYS, "prices": {"source": source, "zone": "FR"}, "trading": {"markets": markets}}
    results = marketsim.run(keys, tmp_path / "run")
    assert marketsim.audit(results.folder) == []
    trades = results.trades.select("time", "market", "price_eur_mwh").rows()
    assert trades
    assert set(results.prices["market"]) == set(markets or ["day_ahead"])
    assert all(price == price_at(time, market) for time, market, price in trades)
    assert results.prices.filter(market="day_ahead").height == 4 * 96
    assert not results.info["synthetic"]["prices"]
    assert (LICENCE in " ".join(results.info["notes"])) == (source == "energy_charts")
    assert not any(TOKEN.encode() in path.read_bytes() for path in results.folder.iterdir())


def test_a_source_needs_a_zone_and_a_period(server):
    with pytest.raises(marketsim.InputError, match=r"needs prices\.zone, start"):
        marketsim.run({"prices": {"source": "smard"}})
    assert server.requests == []
