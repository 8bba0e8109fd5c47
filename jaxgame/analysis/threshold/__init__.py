"""The parameter value of one bifurcation, as a function that JAX can transform.

Called plainly, `jg.threshold` (in `_threshold`) picks its point from `jg.bifurcations`. Under a
transformation it needs a continuer that JAX can trace, and the rest of this folder is that one.

Why there are two: the NumPy continuer keeps lists of any length, decides in Python, and compiles
only the model's derivatives, so it starts at once and finds every kind of point. It cannot run
under `jit` or `vmap` except as a callback, one model at a time, which takes over a hundred times
as long for each threshold of a batch. The traced one has tables of fixed size, keeps no nodes and
looks for one kind. They share the scales, step limits and seeds of `continuation/`, and the
criteria and test functions of `bifurcations/`. tests/analysis/threshold holds each to the other.

    `_traced_seeds`        equilibria to start from
    `_traced_walk`         follow their branches, and bracket the zeros of one test function
    `_traced_conditions`   each kind's test function and defining equations
    `_traced_kernel`       the equations for a matrix that loses rank, by one or by several
    `_traced_threshold`    solve those from each bracket, pick one, and differentiate implicitly
    `_traced_newton`       the Newton loop of all of them

Terms:
    bracket: a guess at a zero, from a step over which the test changed sign or dipped towards zero.
    found, absent, undecided: the three ends of a search. It is undecided if a table overflowed, a
        bracket could not be solved or a branch was left unfollowed, so that the point asked for
        may have been missed.
"""
