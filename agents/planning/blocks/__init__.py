"""The constraints of a plan, as blocks that add columns and rows to a `Milp`.

Start with `car.py`, the MILP that defines one car's plan. Pools, meters and power systems reuse its
storage block. `pool.py` is the LP of a coupled pool, and `pool_integers.py` has its integer rules.
`slacks.py` lets a plan break a rule at a penalty. A meter's blocks are in `../meter/`.

Equations use the symbols of docs/method/model.md. In step t a car charges c and discharges d, in
kWh at the grid, with efficiencies ηc and ηd. Its stock after the step is s, its position q and its
weight w. Other words are fields of `problem.STEP` and `problem.CAR`, or the block's own columns.

To add a constraint:

- For a single car, write a function in `car.py`, and call it in `solve_milp` and in
  `PoolMilp._add_cars`. The fast solver does not read blocks. It needs the same rule in `../fast/`,
  or the cross-check stops the run.
- For a coupled pool, add a method to `PoolMilp`, or an `IntegerRule` to `integer_rules`. Put its
  data into `Coupling`, whose checks decide whether the cars' own plans will do, and switch it on in
  `PoolPlanner._is_coupled`. The fast solver stays as it is.
- Behind a meter, add a method to `MeterModel`, or a `MeterRule` to `meter_rules`.
"""
