"""What a back-test compares each pool with."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from agents.pool import Pool
from marketsim.input_files import InputFiles
from marketsim.scenario import Scenario
from price_data.calendars import Calendar
from price_data.prices import Prices


@dataclass(frozen=True)
class Reference:
    notes: tuple[str, ...] = ()

    def net_eur(self, pool: str, unmanaged: pl.DataFrame) -> pl.Series:
        """Each car's cost less its stock value, given the cars' logbooks under `unmanaged`."""
        return unmanaged["cost_eur"] - unmanaged["stock_value_eur"]

    def described(self) -> dict[str, Any]:
        """For `run.json`."""
        return {}


def reference_of(
    scenario: Scenario, calendar: Calendar, prices: Prices, pools: Sequence[Pool], files: InputFiles
) -> Reference:
    return Reference()
