"""Recompute a run's identities from its folder alone, with none of the model's code.

What looks like a copy of the model is deliberate: a shared function would share its faults. Start
with `auditor.py` for a trading run, and with `system.py` for a power system's. Each check states
its identity, and `docs/reference/run-folder.md` lists what cannot be checked.
"""
