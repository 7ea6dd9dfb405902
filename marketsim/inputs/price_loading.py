"""Read or download the prices that a scenario names."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import polars as pl

from marketsim.inputs.files import InputFile, InputFiles
from marketsim.keys.errors import Key
from marketsim.keys.forecast import ForecastKeys, ImbalanceKeys
from marketsim.keys.markets import PricesKeys
from marketsim.keys.scenario import Scenario
from price_data.errors import InputError, NoPricesError
from price_data.formats.export import PriceHints
from price_data.intraday.model import days_read, idas_begin
from price_data.price_reader import files_in, read_prices
from price_data.price_set import PriceSet, PriceSource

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
    paths = [path for each in written for path in find_price_files(_KEY, each, files)]
    hints = hints_of(scenario, keys, "prices.")
    return read_prices(paths, replace(hints, market=keys.market, columns=tuple(keys.columns)))


def hints_of(
    scenario: Scenario, keys: PricesKeys | ForecastKeys | ImbalanceKeys, key_prefix: str
) -> PriceHints:
    """For the file that these keys name."""
    return PriceHints(
        zone=scenario.prices.zone,
        strategy=scenario.prices.strategy,
        unit=keys.unit,
        rates=_rates(scenario),
        timezone=keys.timezone,
        date_order=keys.date_order,
        prefer=scenario.prices.prefer,
        key_prefix=key_prefix,
    )


def find_price_files(key: Key, written: str, files: InputFiles) -> Sequence[Path]:
    inside = files_in(path := files.source.resolve(key, written))
    names = [written] if inside == [path] else [str(each.absolute()) for each in inside]
    return [files.find(key, name) for name in names]


def download_days_before(scenario: Scenario, files: InputFiles, days: int) -> pl.DataFrame | None:
    """The rows of the days before `start`, if `prices.source` has any."""
    assert scenario.start
    first, last = scenario.start - timedelta(days), scenario.start - timedelta(1)
    try:
        return _fetch(scenario, files, first, last).frame
    except NoPricesError:
        return None


def _rates(scenario: Scenario) -> dict[str, float]:
    return {currency.upper(): rate for currency, rate in scenario.prices.rates.items()}


def _download(scenario: Scenario, files: InputFiles) -> PriceSet:
    keys, start, end = scenario.prices, scenario.start, scenario.end
    assert keys.source
    if not (keys.zone and start and end) or start > end:
        raise InputError(
            f"{files.source.place(('prices', 'source'))}: prices.source needs prices.zone, "
            "start, and an end that is not before it."
        )
    last = end + timedelta(scenario.trading.horizon_days)
    if keys.model_intraday:
        start, last = days_read(start, last)
    return _fetch(scenario, files, start, last)


def _fetch(scenario: Scenario, files: InputFiles, first: date, last: date) -> PriceSet:
    from price_data.download.fetch import download_prices
    from price_data.download.request import SOURCES

    keys = scenario.prices
    assert keys.source and keys.zone
    wanted = {_DOWNLOADED_AS.get(name, name) for name in scenario.trading.markets or []}
    markets: list[str] = [name for name in ("day_ahead", "ida1", "ida2", "ida3") if name in wanted]
    if keys.model_intraday:
        # Real prices come before modelled ones, and shape them whether they are traded or not.
        markets = list(SOURCES[keys.source].markets if last >= idas_begin() else ["day_ahead"])
    download = download_prices(
        keys.source,
        keys.zone,
        first,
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
