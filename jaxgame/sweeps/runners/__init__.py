"""Which of a job's points are computed when, and where.

A *runner* (`_local.Runner`) can do two things: give the results at some indices, and fill some
chunks of a store. A *chunk* is the points that are computed at one time. No result depends on how
the grid is cut, or on which runner ran it.

- `_local` works in this process, with chunks that grow until each takes about a second.
- `_cluster` has Dask's workers do *tasks*, each of one or more chunks. `_dealer` decides who gets
  which, by the *pace* that each worker reports, and `_dispatch` speaks to Dask. A worker
  (`_worker`) builds the job once, from a *recipe*: the job's arguments, pickled by `_shipping` with
  the user's own modules by value. It then uses a local runner, and writes its own chunks of a
  store. `_connecting` makes a client, and workers on this machine.
- `_refine` wraps either of those. It computes a coarse grid, whose spacing in points is the
  *stride*, and halves that only where neighbours' *labels* (the integer and boolean results)
  differ. Every other point is given its neighbours' labels.

`_memory` refuses a grid whose results cannot fit, before any work.

`_shipping` relies on the tuple by which cloudpickle rebuilds a class, and `_dispatch` on how an
adaptive Dask cluster counts tasks that no worker can run. Neither library promises these, so the
tests in `tests/sweeps/runners/` check each.
"""
