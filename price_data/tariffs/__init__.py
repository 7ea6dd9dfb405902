"""Fees, taxes and refunds on top of market prices.

Start with `Tariff` in `tariff.py`, which holds them as arrays. `marketsim/inputs/fees.py` builds it
from a scenario, with the dated regimes of `presets.py` and the time windows of `times.py`.
"""
