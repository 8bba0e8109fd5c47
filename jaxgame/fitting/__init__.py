"""From data to parameters: `fit`, its result, and saved fits.

`_fit.fit` gets its data by `_reading`, and takes the rows that `_selection` picks. `_conditions`
fits them pooled, apart or with shared parameters, and goes through three parts in turn.

1. `problem/` turns a model, data and options into a loss with derivatives, for many points at once.
2. `_multistart` searches for its least value: it draws random starts, takes a few optax steps, and
   then descends by `_levenberg_marquardt`, first on easier problems and at last in full accuracy.
   In a model with events, `_hopping` carries the best points over the jumps of the loss.
3. `uncertainty/` says what the data determine. `_summary` puts that in a `_result.Fit`, with
   `_residual_table`. `_fits.Fits` holds one for each condition.

`_saving` writes a fit as JSON and `_loading` opens it. `_saved_inputs` turns the model, the data
and the options into plain values and back. `design/` solves the inverse problem: not which
parameters fit the data, but which give a wanted behaviour.

Only the solves are compiled. The search and the statistics are NumPy on the host.

Terms:

- *series*: one culture, replicate or patient, with its own times and its own initial state.
- *label*: what is known of a series as a whole, such as its well or its dose.
- *condition*: the series that agree in the labels named by `by=`.
- *start*: in the search, a first guess at all the unknowns. Of a series, its initial state.
- *unknowns*: the numbers that are estimated. *z* is their coordinates in the search.
- *point*: one value of z. The search moves a whole array of points at once.
- *growing horizon* and *multiple shooting*: the easier problems. One fits only the beginning of
  each series. The other puts the state back on the data every few intervals.
"""
