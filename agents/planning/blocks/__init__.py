"""The constraints of a plan, as blocks that add columns and rows to a `Milp`.

Start with `car.py`, the MILP that defines one car's plan. `joint.py` puts several cars behind one
connection, and `meter.py` adds the other devices of a home or site. `integers.py` lists the rules
that need integers, of which those of a meter are in `meter_integers.py`. `slacks.py` lets a plan
break a rule at a penalty.

Equations use the symbols of docs/method/model.md. In step t a car charges c and discharges d, in
kWh at the grid, with efficiencies ηc and ηd. Its stock after the step is s, its position q and its
weight w. Other words are fields of `problem.STEP` and `problem.CAR`, or the block's own columns.

To add a constraint:

- For a single car, write a function in `car.py`, and call it in `solve_milp` and in
  `JointMilp._add_cars`. The fast solver does not read blocks. It needs the same rule in `../fast/`
  and in `../objective.py`, or the cross-check stops the run.
- For cars that are tied together, add a method to `JointMilp`, or an `IntegerRule` to
  `integer_rules`. Put its data into `Coupling`, whose checks decide whether the cars' own plans
  will do, and switch it on in `PoolPlanner._is_coupled`. The fast solver stays as it is.
- For a device behind a meter, add a method to `MeterMilp`.

Behind a meter, `is_separable` and `_plan_by_pricing` in `../meter/` must turn down a problem with
a rule that their solvers do not know.
"""
