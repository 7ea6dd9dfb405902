"""Redispatch: after the market, units leave their schedules until no line is overloaded.

Start with `stage.redispatch`. `network.py` reads the grid, `placing.py` puts the market at its
buses, `offers.py` says how far each unit can move, and `relief.py` is the linear problem.
`docs/method/power-system.md` gives the method.
"""
