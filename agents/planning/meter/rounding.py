"""From the shares of quarter hours in which a charger runs, to whole ones."""

import numpy as np

from agents.compiled import compiled
from price_data.arrays import Bools, Floats

WHOLE = 1e-6


@compiled
def round_shares(charging: Floats, discharging: Floats, ends: Bools) -> tuple[Bools, Bools]:
    """Run as long as the shares add up to.

    Charging is never behind them, so that floors stay within reach.
    """
    charges, discharges = np.zeros((2, len(ends)), np.bool_)
    lacks_in = lacks_out = 0.0
    for at in range(len(ends)):
        lacks_in, lacks_out = lacks_in + charging[at], lacks_out + discharging[at]
        if charging[at] > WHOLE and lacks_in > WHOLE:
            charges[at], lacks_in = True, lacks_in - 1
        elif discharging[at] > WHOLE and lacks_out > 0.5:
            discharges[at], lacks_out = True, lacks_out - 1
        if ends[at]:
            lacks_in = lacks_out = 0.0
    return charges, discharges
