"""The keys for what a back-test compares with."""

from typing import Literal

from marketsim.keys.kinds import Keys


class ReferenceKeys(Keys):
    kind: Literal["unmanaged"] = "unmanaged"
    """What `saving_over_reference_eur_per_vehicle_year` compares with."""
