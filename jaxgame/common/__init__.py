"""What every room needs and that knows no model. Look here before you write a helper.

Talking to users
    `_errors` has the two exceptions: `InputError` for the caller's mistake, whose message names
    the cause and the fix, and `SolveError` for a computation that failed. A sweep raises neither
    for one bad point; it gives that point a code from `_status`. `_user_code` turns a failure
    inside a user's function into the line that failed, with advice. `_text` makes tables and
    strict JSON, and `_progress` the progress bar. `_display` lets a result show itself in text and
    in a notebook, and `_labelled` gives it a dataset and a table. `_chance` notices `np.random` in
    a user's function, where JAX would keep one draw for good.

Checking arguments
    `_types` says what the public functions accept as numbers, `_arrays` turns those into float
    arrays, and `_arguments` checks counts, tolerances, choices and the like. A value is *traced*
    when it is JAX's stand-in for an array under `jit`, `vmap` or `grad`. It has a shape but no
    numbers, so checks of its range are left to the computation, which reports a status.

Knowing code
    `_jaxpr` is the only file outside `lanes/` that reads a *jaxpr*, JAX's record of a traced
    function, or uses any other part of JAX that may change. `_code` hashes a jaxpr with its
    constants. That hash keys all compiled code, so that a function edited in a notebook is never
    answered from a cache; `_cache` bounds those caches. `_own_code` hashes the package itself, for
    the traces that are kept on disk. `_decisions` lists the operations by which traced code can
    jump. `_linear` alone also reaches into JAX, for a primitive that joins a forward derivative to
    a reverse one.

The machine
    `_files` writes a file whole or not at all. `_preload` imports slow modules on first use, or
    while Python would otherwise wait for the compiler. `_memory` refuses work that cannot fit.
    `_placement` keeps small work on the CPU of a machine that has a GPU.
    `_cgroups` reads the limits that a container or a job puts on memory and cores.
    `_blas` keeps BLAS to one thread. `_after_import` waits for a library that others may load.
"""
