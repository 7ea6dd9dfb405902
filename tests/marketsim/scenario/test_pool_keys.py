"""Every key of a pool has been considered for the power system and for the report.

The source lists the keys that each of these treats apart, and this file lists all the others. A
further key must go into one of the two lists, or it could be ignored without a word.
"""

import pytest

from marketsim.report.assumptions import _POOL_OPTIONS
from marketsim.scenario.pools import PoolKeys
from marketsim.system.inputs import _ONLY_AT_THE_GATE

READING_MOBILITY = """
    mobility_timezone mobility_date_order mobility_local_timezone mobility_columns mobility_cars_by
    mobility_places mobility_silence_days mobility_kwh_per_100km mobility_battery_kwh
    mobility_repeat
"""
"""These shape the driving profiles before any model sees them. The report names only the file."""
BASIC = """
    name vehicle mobility size strategies charge_at plug_in_probability departure_soc safety_soc
    max_soc initial_soc final_soc public_eur_mwh wear_eur_mwh charge_at_stops_over_hours
"""
"""Every model follows these, and the report gives them in its sentences or tables."""
DETAILS = """
    late_return_hours early_departure_hours cycle_life cycle_life_exponent taper_end_share
"""
"""Each has an effect only beside another key, which a dispatch refuses."""
IN_A_DISPATCH = "represents connection_kw departure_trip_factor drivers"


@pytest.mark.parametrize(
    ("treated_apart", "others"),
    [
        # The last three need `standby_kw` or `battery_eur_kwh`, which a dispatch refuses.
        pytest.param(
            _ONLY_AT_THE_GATE,
            f"{IN_A_DISPATCH} {DETAILS} standby_strategies standby_sleeps chemistry",
            id="system",
        ),
        pytest.param(_POOL_OPTIONS, "", id="report"),
    ],
)
def test_each_key_of_a_pool_is_classed_exactly_once(treated_apart, others):
    classed = [*treated_apart, *f"{BASIC} {READING_MOBILITY} {others}".split()]
    assert sorted(classed) == sorted(PoolKeys.model_fields)
