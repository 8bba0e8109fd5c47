"""Statistics of many runs of any model with chance, in memory that does not grow with the runs.

A point's runs are made in *blocks* of a size that depends on the model alone, and each block is
reduced before the next begins. So a point's result does not depend on the points beside it.

- A *source* runs a block, and gives *readings*: one value of a *quantity* for each run. `_states`
  reads the state and a user's functions of it at some times, `_first_times` the time of an event,
  and `_invasion` the growth of a type that is kept rare.
- A *statistic* takes in readings and gives an estimate with its standard error: `_moments` and
  `_quantiles`.
- `_tally` joins the two. It also makes some runs again at twice the step and with the same noise,
  which gives the *bias* that the step leaves in each statistic.
"""
