"""The fused engine for wide models: one point at a time, with its arrays kept whole.

Lanes split every array into scalars, so their code grows with the square of the states. Here an
array stays an array, vectors run along its rows, and loops and branches stay loops and branches.
The code is then as long for a thousand species as for ten, and a point's matrix stays in the cache.

    _memory          buffers, strided views of them, and where each buffer lies
    _statements      what the code is made of: passes over arrays, calls, loops and branches
    _builder         arrays as expressions that are not computed until something needs their memory
    _evaluate        a jaxpr to statements. The rules for JAX's primitives are in _array_rules and
                     _linear_algebra; those for single entries are the lanes' own
    _schedule        drops what is not needed, and joins passes over arrays of one shape
    _emit            statements to LLVM, with _function's loops and loads; _product is tuned by hand
    _program         a loop's parts as such functions, round which driver.ll takes point after point
    _kernel          memory and threads

An array's entries are one expression of the lanes' `Graph`, whose leaves are loads from views. So
`exp(u + h * f)` is one pass over memory, and rounds as it does in lanes.

Each row is padded to a whole number of vectors. What lies in the padding means nothing: it is
computed like the rest, and masked wherever a row is summed or written into a larger array.
"""
