"""Simulated runs of a model that counts individuals.

- `_gillespie` is Gillespie's direct method as a loop for `lanes/`, with one run to a lane. Rates
  that depend on time are *thinned*: events are drawn at a bound on their sum, and some rejected.
- `_diffusion` steps the Itô equation with the same drift and covariance (the chemical Langevin
  equation), with a diffrax solver.
- `_philox` gives both their random numbers. It is *counter-based*: a draw is a function of a key,
  the run's number and the event's number, and has no state. So a run can stop and resume, and does
  not depend on threads or chunks. A point's *key* comes from the seed and the point's own values.
  Stores rely on these streams, so they must not change.
- `_batches` makes many runs into one pytree and finds the kernel for them.
- `_sample` is the public `sample`, and `_fixation_by_runs` reduces runs to fixation statistics.

A run is *cut off* when it meets a limit on events, time or count, and *idle* when no reaction is
possible. One that is cut off is counted and reported, and never taken to have ended.
"""
