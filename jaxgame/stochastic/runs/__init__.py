"""Simulated runs of any model with chance.

Every kind is a loop for `lanes/`, with one run to a lane, from a `Run` to a `Stop` (`_run`). A run
can resume where it stopped, so a caller may go in *legs* from one time to the next. `_processes`
says which loop suits a model:

- `_gillespie` is Gillespie's direct method, for individuals. Rates that depend on time are
  *thinned*: events are drawn at a bound on their sum, and some rejected.
- `_diffusion` steps the Itô equation with the same drift and covariance (the chemical Langevin
  equation).
- `_sde` runs `Noisy` and `SDE`, in the coordinates of `_sde_equation`, by the step of `_heun` or
  one of `_diffrax_steps`.
- `_switched_ode` runs differential equations between the jumps of an environment.

`_stepped` is what the last three share, and `_environment` has the jumps of `Switching` for all.
A *coarse* run takes two steps as one, with the same noise. From such *pilots*, `_step_size` chooses
the step and finds its bias.

- `_philox` gives the random numbers. It is *counter-based*: a draw is a function of a key, the
  run's number and the event's number, and has no state. So a run does not depend on threads or
  chunks. A point's *key* comes from the seed and the point's own values. Stores rely on these
  streams, so they must not change.
- `_batches` makes many runs into one pytree and finds the kernel for them.
- `_sample` is the public `sample`, and `_fixation_by_runs` reduces runs to fixation statistics.

A run is *cut off* when it meets a limit on events, time or count, and *idle* when no reaction is
possible. One that is cut off is counted and reported, and never taken to have ended.
"""
