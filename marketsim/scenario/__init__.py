"""What a user can set: the scenario's keys, their defaults and their checks.

Start with `Scenario` in `scenario.py`, whose tables are defined in `markets.py`, `fees.py`,
`pools.py`, `premises.py` and `system.py`. `reader.py` loads a scenario and applies overrides.
The docstring of each key is user documentation: `docs/reference/scenario.md` is generated from
them.
"""
