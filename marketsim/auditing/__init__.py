"""Recompute a run from its folder alone, without the agents and solvers that made it."""
