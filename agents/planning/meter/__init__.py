"""Plan all that shares the meter of a home or site. Every step is a quarter hour.

Start with `solver.py`, which picks the method. The data is in `../meter_problem.py`, the LP in
`../blocks/meter.py`. `fast.py` plans a single car without an LP, on the compiled merit order of
`one_car.py`, and `column_generation.py` plans many cars. Equations use the symbols listed in
`../blocks/__init__.py`.
"""
