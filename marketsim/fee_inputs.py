"""The tariff of each pool."""

from zoneinfo import ZoneInfo

import numpy as np

from marketsim.input_files import InputFiles
from marketsim.scenario import Scenario
from price_data.calendars import Calendar
from price_data.tariffs import Tariff


def tariff_of(
    scenario: Scenario,
    index: int,
    calendar: Calendar,
    zone: str,
    clock: ZoneInfo,
    files: InputFiles,
) -> tuple[Tariff, list[str]]:
    """That of the pool at `index`, and notes for the run."""
    fees, pool = scenario.fees, scenario.pools[index]
    traded = np.full(calendar.horizon_stop, float(fees.trading_eur_mwh))
    return Tariff(traded, fees.purchase_eur_mwh, pool.public_eur_mwh, pool.wear_eur_mwh), []
