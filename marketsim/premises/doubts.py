"""Notes on inputs that can be used, but are hardly what was meant."""

from collections.abc import Collection, Iterator

import numpy as np

from marketsim.keys.premises import HomeKeys, SiteKeys
from marketsim.meters.series_headings import Kind
from marketsim.mobility.options import Options
from price_data.arrays import Floats
from price_data.errors import roughly
from price_data.timegrid import STEP_HOURS, STEPS_PER_DAY, TimeGrid
from price_data.zones import country_of

_MOST_HOME_KW = 30
_MOST_KW_PER_KWP = 1.3
_MOST_NIGHT_SHARE = 0.05
_CENTRAL_EUROPE = ("AT", "BE", "CH", "CZ", "DE", "HU", "LU", "NL", "PL", "SI", "SK")


def climate_doubts(generated: Collection[Kind], zone: str) -> Iterator[str]:
    if {"solar", "temperature"} & {*generated} and country_of(zone) not in _CENTRAL_EUROPE:
        yield (
            f"The generated weather is that of central Europe, not of {zone}. Give solar and "
            "temperature files of the place."
        )


def doubts_about(
    kind: Kind, values: Floats, keys: HomeKeys, grid: TimeGrid, options: Options
) -> Iterator[str]:
    kw = values / STEP_HOURS
    is_household = not isinstance(keys, SiteKeys) and keys.load_kwh_per_year is None
    if kind == "load" and is_household and kw.mean() > _MOST_HOME_KW:
        yield f"The mean load is {kw.mean():,.0f} kW. If it is in W, set {options.named('unit')}."
    if kind == "solar" and keys.solar:
        if (most := kw.max() / (keys.solar.kwp or 1)) > _MOST_KW_PER_KWP:
            yield (
                f"It reaches {roughly(most, 3)} kW for each kWp, which no array does. If it is "
                f"that of a whole array, set {options.named('kwp')} to its size."
            )
        hours = grid.local_times(options.clock).dt.hour().to_numpy()
        if kw[(hours < 3) | (hours > 22)].sum() > _MOST_NIGHT_SHARE * kw.sum():
            yield f"The sun shines at midnight. Check {options.named('timezone')}."
    if kind == "temperature" and np.ptp(values):
        changes = np.flatnonzero(np.abs(np.diff(values, prepend=np.inf, append=np.inf)) > 1e-4)
        if (steps := np.diff(changes)).max() > 2 * STEPS_PER_DAY:
            yield (
                f"It does not change for {steps.max() * STEP_HOURS:g} hours from "
                f"{grid.label(changes[steps.argmax()])}, as if its sensor had stuck."
            )
