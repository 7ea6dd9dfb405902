"""The fast solver, which finds the same optimum as the MILP of `blocks/car.py` for one car.

Start with `solver.py`. It tries `merit_order.py`, which solves the convex case, and falls back on
`envelope.py`. All of it is compiled, and its loops are tuned for speed.
"""
