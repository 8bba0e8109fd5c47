"""Answers from the master equation, in NumPy and SciPy, each accurate relative to its own size.

Here a *state* is one combination of counts. `_markov_chain` lists those that can be reached. A
`Lattice` knows a kind of model's conservation laws, and builds a `Chain` for given parameters
within *caps*: limits on the counts. *Crowding* is the share of jumps that a cap stops. The caps are
raised until it is negligible and the answer has stopped changing, and the last change is the
*truncation error*.

- `_elimination` gives the mean time spent in each state before the chain leaves a set, by Gaussian
  elimination without subtraction. Most other answers are sums of those times.
- `_first_passage` gets fixation from it, with derivatives by a complex step.
- `_master` has the public `distribution`, by `_uniformisation` on a finite state projection, and
  `quasi_stationary`, by inverse iteration.
- `_birth_death` has the closed forms for a *line*: two types with a fixed total.
- `_rare_mutation` reduces a population of fixed size to a chain among its pure states.
"""
