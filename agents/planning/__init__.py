"""Find the cheapest plan for a car, a pool or a meter, from plain arrays and without Mesa.

Start with `problem.py` for the data, and `engines.py` for the three kinds of problem:

- Independent cars. `windows.py` turns each car into a `Window` of steps. The MILP in
  `blocks/car.py` defines the optimum. `fast/` finds the same optimum without a MILP and is the
  default, and `cross_check.py` solves a sample of its plans again with the MILP.
- A coupled pool (`coupled.py`), whose cars share a connection, lots or price impact, or have caps
  or a least power. It tries the fast solver, then that with a price on the ties
  (`fast/pricing.py`), then a rounded LP, then a MILP search.
- A home or site (`meter/`), where cars and other devices share one meter.

Where a new constraint goes:

- For a single car, if it only bounds a step's stock or power: into `windows.build_window`, from
  which both engines take it. Any other must be written twice, as a block in `blocks/car.py`
  and in `fast/`, and be evaluated in `objective.py`. A new parameter is a field of `problem.CAR`,
  which `Pool.planning_cars` fills.
- For a coupled pool: a block of `PoolMilp`. `blocks/__init__.py` says what else it needs.
- Behind a meter: a method of `MeterModel` in `meter/model.py`, or a rule in `meter/integers.py` if
  it needs integers. `meter.fast.is_separable` must then return False for such problems.

`limits.py` holds a plan to a car's limits after surprises, and makes the plans of unmanaged cars. A
physical limit therefore belongs there too.
"""
