"""Answers from the master equation, each accurate relative to its own size.

Here a *state* is one combination of counts. `_markov_chain` lists those that can be reached. A
`Lattice` knows a kind of model's conservation laws, and builds a `Chain` for given parameters
within *caps*: limits on the counts. *Crowding* is the share of jumps that a cap stops. A *mode* is
a peak of the distribution, and the *truncation error* is what the caps leave in an answer.

- `_caps` raises the caps until they no longer matter, and estimates that error.
- `_far_modes` tells it which modes outside the caps must be held. `_drift` finds them, and
  `_action` weighs them.
- `_elimination` gives the mean time spent in each state before the chain leaves a set, by Gaussian
  elimination without subtraction. Most other answers are sums of those times. `_dissection` orders
  the states for it, in *fronts* that are eliminated together.
- `_first_passage` gets fixation from it, with derivatives by a complex step.
- `_master` has the public `distribution`, by `_uniformisation` on a finite state projection, and
  `quasi_stationary`, by inverse iteration. For long times, `_long_steps` takes implicit steps.

Those are in NumPy and SciPy. The rest is in JAX, as `Loop`s that pass once along a *line*: the
states of two types with a fixed total. A sweep compiles them, and they have derivatives.

- `_birth_death` gives fixation on a line.
- `_rare_mutation` reduces a population of fixed size to a chain among its pure states.
- `_one_model` runs either for one model, under `jit`, `vmap` and `grad` if need be.
"""
