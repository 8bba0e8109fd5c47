"""What a sweep computes at a point. Nothing here knows of grids, stores or clusters.

A *measure* holds only settings. Given one example point, it makes a *plan* (`_measure`): the
*variables* that it will give, with their dimensions and types; a function that computes them for
a *batch* of valid points; and the name of the engine that will run. A point's result depends on
that point alone, so a sweep may cut the grid into batches in any way.

Our own measures each have a file, and give a `_plan` of their own:

    _attractor, _basins, _lyapunov, _orbit    the long run (_naming puts attractors into words)
    _final_state, _stability                  the state at a time, and the equilibria
    _nash, _adaptive_dynamics                 Nash equilibria, and singular strategies from the
                                              slopes that _selection_gradients gives
    _pattern                                  what the cells of a line or a plane come to
    _fixation, _stationary                    finite populations, with _finite_populations
    _ensemble                                 statistics of runs: _ensemble_plan, _run_functions

They get kernels from `_engines`, in the way that `_ways` chooses. Those that solve an ODE run in
*passes* (`_passes`): every point goes to the fastest solver, and only those that it cannot finish
go on to the next.

A user has three ways to write one:

    a JAX function     _function, under `jit` and `vmap` (_vectorised)
    a subclass         _subclass: the same with named dimensions (_dimensions), or a fused loop
    plain Python       _each. No trace tells what it returns, so a *trial* of a few points finds
                       the *room* that each result needs (_each_results), and a store knows the
                       function by its bytecode (_python_code)

A *draw* is one repetition of a point with other random numbers. `_draws` makes its keys from a
*ticket*: the seed and the draw's number. `_combined` joins the *parts* of a list or dict of
measures into one plan, whose *log* tells the sweep which engines ran and what went wrong.

`_by_entry` lends a measure that names each state to a model with cells.
"""
