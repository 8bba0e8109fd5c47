"""Inverse design: the parameters nearest to a model's own at which it does what is wanted.

`_goals` states each goal (an equilibrium, a period, a threshold) as equations in the parameters,
with exact derivatives. `_design.design` minimises the change in the parameters subject to them, by
sequential quadratic programming (SciPy's SLSQP), and then has each goal confirm the answer.

Nothing here solves an ODE by itself. The goals call `equilibria`, `cycle` and `threshold`, so a
design agrees with what those tools report of the new model. The flat vector of parameters and its
bounds are those of `problem/`.

Terms:

- *change*: each free parameter's move, over its *scale*. The *distance* is the length of that.
- *own* unknowns: what a goal must find besides the parameters, such as the states of an
  equilibrium that the user left open. They do not count toward the distance.
"""
