"""Studies that reproduce published figures, or go beyond them: `python -m experiments.NAME`.

They use only the public API, and `marketsim.report` for their charts and pages. `spread.py` is the
shortest one to start with. `study.py` runs the base case of Kern et al. (2020), whose figures are
in `paper.py`. `command.py` is the shared command line, and `output.py` writes the results.
`opt_out.py` and `learning.py` step through a `marketsim.Model` with classes of their own. Only
the experiment `link` goes below the API, since it times the solvers of `agents.planning`.
"""
