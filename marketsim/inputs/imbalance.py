"""The imbalance prices of a scenario."""

from dataclasses import replace

import polars as pl

from marketsim.inputs.files import InputFiles
from marketsim.inputs.price_loading import find_price_files, hints_of
from marketsim.keys.scenario import Scenario
from price_data.calendars import Calendar
from price_data.errors import InputError, NoPricesError
from price_data.formats.vocabulary import IMBALANCE
from price_data.gaps import lay_out_delivered
from price_data.price_reader import read_prices
from price_data.prices import Series

_KEY = ("imbalance", "file")


def imbalance_prices(
    scenario: Scenario, calendar: Calendar, files: InputFiles
) -> tuple[Series, list[str]]:
    keys = scenario.imbalance
    assert keys.file
    for market in calendar.markets:
        if IMBALANCE in (market.series, market.forecast_series):
            raise InputError(
                f'{files.source.place(_KEY)}: imbalance.file gives the series "{IMBALANCE}", which '
                f"{market.name} uses already. Give that market's series another name."
            )
    hints = replace(
        hints_of(scenario, keys, "imbalance."),
        market=keys.market,
        columns=tuple(keys.columns),
    )
    try:
        file = read_prices(find_price_files(_KEY, keys.file, files), hints)
    except NoPricesError as error:
        remedy = " Set imbalance.market to the one to take." * ("for market" in str(error))
        raise InputError(f"{error}{remedy}") from None
    file = replace(file, frame=file.frame.with_columns(market=pl.lit(IMBALANCE)))
    fill_gaps = scenario.prices.fill_gaps == "previous_day"
    series, notes = lay_out_delivered(file, IMBALANCE, calendar, fill_gaps)
    return series, [*file.notes, *notes]
