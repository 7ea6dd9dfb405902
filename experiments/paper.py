"""Figures from T. Kern, P. Dossow and S. von Roon (2020), Energies 13(21), 5812 (CC BY 4.0)."""

from collections.abc import Sequence

ZONE, YEAR = "DE_LU", 2019
VEHICLES = ("ev1", "ev2", "ev3")
POOLS = tuple((car, pool) for pool in ("commuters", "non-commuters") for car in VEHICLES)

# Table 5, in the order of POOLS. Cycles and hours of trading are bidirectional less smart, which
# the table does not say: its day-ahead rows are those of Table A2, rounded.
UNMANAGED_CYCLES = (60, 25, 25, 35, 15, 15)
UNMANAGED_HOURS = (400, 400, 340, 250, 250, 190)
CYCLES = {
    "day_ahead": (230, 210, 300, 320, 270, 400),
    "intraday_auction": (490, 270, 490, 640, 340, 630),
    "continuous": (450, 250, 470, 590, 320, 600),
    "day_ahead+intraday_auction+continuous": (440, 240, 450, 570, 300, 570),
}
EUR_PER_CYCLE = {
    "day_ahead": (0.8, 1.7, 1.7, 0.6, 1.5, 1.5),
    "intraday_auction": (0.7, 2.0, 1.9, 0.7, 1.9, 1.7),
    "continuous": (0.8, 2.2, 2.0, 0.7, 2.0, 1.9),
    "day_ahead+intraday_auction+continuous": (1.0, 2.6, 2.5, 0.9, 2.4, 2.3),
}
HOURS = {
    "day_ahead": (1860, 3900, 2920, 2710, 5070, 3930),
    "intraday_auction": (3760, 4880, 4660, 4890, 6180, 5970),
    "continuous": (3450, 4670, 4450, 4490, 5950, 5680),
    "day_ahead+intraday_auction+continuous": (3280, 4350, 4110, 4340, 5590, 5310),
}

# Table A2: day-ahead, bidirectional less smart, per car and year. It has a row for each of POOLS,
# and a column for each of SPREADS, in €/MWh.
SPREADS = tuple(range(0, 55, 5))
SPREAD_GAIN = (
    (125.1, 117.7, 97.8, 75.5, 59.7, 46.2, 37.1, 27.7, 17.2, 6.6, 2.7),
    (296.1, 278.2, 236.1, 187.3, 152.5, 125.0, 102.1, 77.2, 50.3, 22.9, 8.6),
    (451.2, 430.6, 369.2, 290.4, 231.8, 187.6, 152.0, 123.6, 85.1, 41.7, 16.7),
    (173.3, 162.5, 135.6, 107.1, 86.1, 68.7, 56.5, 44.2, 33.7, 19.9, 10.8),
    (383.4, 361.0, 307.0, 245.0, 200.7, 167.5, 142.8, 117.1, 88.6, 58.5, 34.7),
    (574.6, 545.8, 466.9, 370.3, 298.4, 243.9, 202.6, 171.8, 132.8, 92.3, 56.0),
)
SPREAD_CYCLES = (
    (231.0, 166.7, 102.9, 60.4, 38.7, 25.6, 18.6, 13.1, 8.0, 2.8, 0.9),
    (211.4, 150.5, 96.8, 59.9, 41.3, 30.3, 23.5, 17.5, 11.9, 5.2, 1.6),
    (301.4, 227.5, 151.5, 92.4, 60.6, 42.6, 31.9, 24.5, 17.1, 8.5, 2.8),
    (324.2, 226.7, 139.5, 85.0, 56.1, 38.8, 29.0, 22.1, 16.5, 10.1, 5.5),
    (270.7, 192.5, 125.4, 78.7, 55.2, 41.9, 34.5, 28.5, 22.8, 15.9, 9.3),
    (397.5, 291.1, 191.4, 118.3, 79.2, 56.8, 44.2, 36.2, 28.4, 20.7, 12.7),
)
SPREAD_HOURS = (
    (1898, 1363, 841, 494, 319, 210, 153, 109, 67, 24, 7),
    (3963, 2819, 1815, 1123, 766, 561, 434, 322, 216, 93, 30),
    (2994, 2243, 1487, 898, 582, 402, 297, 227, 156, 75, 25),
    (2737, 1911, 1173, 712, 472, 327, 245, 189, 140, 87, 48),
    (5113, 3645, 2383, 1498, 1045, 795, 654, 541, 429, 299, 174),
    (3979, 2913, 1916, 1188, 795, 568, 444, 365, 287, 211, 128),
)


def of_pool(row: Sequence[float] | None, vehicle: str, pool: str) -> float | None:
    """Return the figure for these cars from a row of Table 5, if the paper has one."""
    return row[POOLS.index((vehicle, pool))] if row and (vehicle, pool) in POOLS else None


def at_spread(
    table: Sequence[Sequence[float]], vehicle: str, pool: str, spread: float
) -> float | None:
    """Return the figure for these cars and this minimum spread from Table A2, if it has one."""
    if (vehicle, pool) not in POOLS or int(spread) not in SPREADS:
        return None
    return table[POOLS.index((vehicle, pool))][SPREADS.index(int(spread))]
