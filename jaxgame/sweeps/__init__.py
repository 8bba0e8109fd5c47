"""Grids, and running a measure over one: a sweep is model x grid x measure.

`_sweep.sweep` checks its arguments and then goes through these in order:

    _grid       the axes, or a table's rows, and any draws. A point is known by its *index*, its
                place in the flattened grid, and no array as long as the grid is ever made for it
    _points     from indices to models (_models) and starts (_starts), and which of them are valid
    _trials     for `Each`, a few calls that show what its function returns
    _job        all that with the measure's plan: `compute(index)` gives any points' results
    runners/    which points to compute when, and where
    store/      results on disk, a chunk at a time
    _dataset    the results as an `xarray.Dataset`, with a record of how they were made

`verification/` checks a sample of the points, by an independent method where there is one.
`export/` writes a result as CSV or NetCDF.

A *builder* is a user's function in the model's place, whose arguments are the axes. A point is
*valid* if its parameters and start lie in the model's range; the measure never sees the others.
A *job* can be made again from its arguments alone, which is how it reaches a cluster's workers.
"""
