"""The forecast and the imbalance prices of a scenario."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from marketsim.input_files import InputFiles
from marketsim.scenario import Scenario
from marketsim.shared_inputs import SharedInputs
from price_data.calendars import Calendar
from price_data.forecasts.perfect import Forecast, PerfectForecast
from price_data.prices import Prices


@dataclass(frozen=True)
class Foresight:
    make_forecast: Callable[[], Forecast]
    """Called once for each run, in the process that runs it. It can be pickled."""
    prices: Prices
    """The run's prices, with the series `imbalance` if the scenario has one."""
    notes: tuple[str, ...] = ()


def foresight_of(
    scenario: Scenario, calendar: Calendar, prices: Prices, files: InputFiles, shared: SharedInputs
) -> Foresight:
    return Foresight(partial(PerfectForecast, calendar, prices), prices)
