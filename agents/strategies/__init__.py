"""The strategies, which turn what an aggregator knows at a gate into a plan.

Start with `built_in.py`. `own.py` adapts a user's class, and `limit_prices.py` values stored
energy. `pool_planner.py` and `meter_planner.py` pose the problems
that `agents.planning` solves, for a pool and for a home or site. `caps.py`, `end_value.py` and
`peaks.py` tell them what to assume about the days after the horizon.
"""
