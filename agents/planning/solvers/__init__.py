"""The interface to LP and MILP solvers, which knows nothing of cars.

Start with `milp.py`, which builds a problem from arrays and solves it with OR-Tools. `highs.py`
solves the same problem's LP relaxation repeatedly, and `workers.py` runs solves on threads.
"""
