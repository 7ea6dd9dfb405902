"""A power system whose least-cost dispatch sets the prices, and the redispatch that follows it.

Start with the types in `parts.py` and the linear problem in `problem.py` and `blocks.py`.
`dispatch.py` solves it in time slices with the water values of `seasons.py`, and `sizing.py` solves
it where many sizes are chosen. `inputs.py` builds a system from a scenario, `fleets.py` turns pools
into batteries, and `counterfactuals.py` dispatches each strategy. `gate.py` offers the dispatch to
the model as a clearing mechanism, and `grid/` is the redispatch. `docs/method/power-system.md`
gives the method.
"""
