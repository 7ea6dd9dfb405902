"""The agents of a run: market operators, and aggregators that plan and trade for their cars.

Start with `aggregator.py`, which shows what happens to a pool at each gate. It takes a plan from
`strategies`, which poses a problem to `planning`. It sends orders to `markets`, and keeps its cars
and its money in `portfolio`. `vehicle.py` shows one car to users, and takes its driver's decisions.
This package is internal: the public API is in `marketsim`.
"""
