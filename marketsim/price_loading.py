"""Read or download the prices that a scenario names."""

import hashlib
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

from marketsim.input_files import InputFile, InputFiles
from marketsim.scenario import Scenario
from price_data.errors import InputError
from price_data.intraday.model import days_read, idas_begin
from price_data.price_reader import PriceHints, PriceSet, files_in, read_prices
from price_data.price_set import PriceSource

_DOWNLOADED_AS = {"intraday_auction": "ida1"}
_KEY = ("prices", "file")


def load_prices(scenario: Scenario, files: InputFiles) -> PriceSet:
    """Those of one zone."""
    keys = scenario.prices
    if keys.file is None:
        return _download(scenario, files)
    prices = _read(scenario, files)
    if len(prices.zones) > 1:
        raise InputError(
            f"{prices.name}: there are prices for {len(prices.zones)} zones. "
            f"Set prices.zone to one of: {', '.join(prices.zones[:60])}."
        )
    return prices


def zones_in_files(scenario: Scenario, files: InputFiles) -> list[str]:
    return _read(scenario, files).zones


def _read(scenario: Scenario, files: InputFiles) -> PriceSet:
    keys = scenario.prices
    assert keys.file
    written = [keys.file] if isinstance(keys.file, str) else keys.file
    paths = [path for each in written for path in _find(each, files)]
    hints = PriceHints(
        zone=keys.zone,
        market=keys.market,
        columns=tuple(keys.column),
        unit=keys.unit,
        rates=_rates(scenario),
        timezone=keys.timezone,
        date_order=keys.date_order,
        prefer=keys.prefer,
        key_prefix="prices.",
    )
    return read_prices(paths, hints)


def _find(written: str, files: InputFiles) -> Sequence[Path]:
    inside = files_in(path := files.source.resolve(_KEY, written))
    names = [written] if inside == [path] else [str(each.absolute()) for each in inside]
    return [files.find(_KEY, name) for name in names]


def _rates(scenario: Scenario) -> dict[str, float]:
    return {currency.upper(): rate for currency, rate in scenario.prices.rates.items()}


def _download(scenario: Scenario, files: InputFiles) -> PriceSet:
    from price_data.download.fetch import download_prices
    from price_data.download.request import SOURCES

    keys, start, end = scenario.prices, scenario.start, scenario.end
    assert keys.source
    if not (keys.zone and start and end) or start > end:
        raise InputError(
            f"{files.source.place(('prices', 'source'))}: prices.source needs prices.zone, "
            "start, and an end that is not before it."
        )
    wanted = {_DOWNLOADED_AS.get(name, name) for name in scenario.trading.markets or []}
    markets: list[str] = [name for name in ("day_ahead", "ida1", "ida2", "ida3") if name in wanted]
    last = end + timedelta(scenario.trading.horizon_days)
    if keys.model_intraday:
        # Real prices come before modelled ones, and shape them whether they are traded or not.
        markets = list(SOURCES[keys.source].markets if last >= idas_begin() else ["day_ahead"])
        start, last = days_read(start, last)
    download = download_prices(
        keys.source,
        keys.zone,
        start,
        last,
        markets or ["day_ahead"],
        _rates(scenario),
        key_prefix="prices.",
        prefer=keys.prefer,
    )
    digest = hashlib.sha256(download.rows.write_csv().encode()).hexdigest()
    files.found.append(InputFile("prices.source", Path(keys.source), digest))
    source = PriceSource(f"the download from {keys.source}", keys.source)
    return PriceSet.of(download.rows, source, (*download.notes, f"Prices: {download.credit}"))
