"""A market does not care which of two plants of one cost runs, but the grid does."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from marketsim.system.parts import Cleared


def with_shared_ties(cleared: Cleared) -> Cleared:
    """Such plants run at the same share of what they can, whatever their order in the file."""
    plants, alike = cleared.system.plants, defaultdict(list)
    for row, it in enumerate(plants):
        if it.cycling is None:
            co2 = it.co2_t_mwh if cleared.system.co2_cap_t is not None else 0
            alike[it.zone, it.is_renewable, co2, it.eur_mwh.tobytes()].append(row)
    mw, online = cleared.plant_mw.copy(), cleared.online_mw.copy()
    for rows in alike.values():
        if len(rows) > 1:
            most = np.array([plants[row].mw * plants[row].available for row in rows])
            share = mw[rows].sum(axis=0) / np.maximum(most.sum(axis=0), 1e-12)
            mw[rows] = online[rows] = most * share.round(14).clip(0, 1)
    return replace(cleared, plant_mw=mw, online_mw=online)
