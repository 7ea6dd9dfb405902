"""The price forecasts on which aggregators decide their orders.

Start with `forecast.py`, which records the answers of a forecaster from `naive.py`, `noisy.py` or
`issued.py`. `published.py` says which real prices are already known at a gate.
"""
