"""Run any per-point loop over many points. It knows nothing of games or ODEs.

An algorithm is written once, in plain JAX and for one point, as a `Loop` (`_loop`): `start`,
`step`, `done` and `finish`. `_kernel.kernel_for` compiles it to a *kernel*, which takes many points
as one pytree with a leading axis (`_points`), and keeps it in the package's one cache of kernels.

A *lane* is one place in a vector register, or one thread of a GPU. It works on one point, and takes
the next as soon as that is done, so a slow point holds up no other. Under `vmap`, all would wait.

The **fused** engine is a small compiler:

    _translate    a jaxpr to scalar operations, with loops unrolled. The rules for JAX's primitives
                  are in _scalar_rules, _array_rules and _matrix_rules; _elementary has exp, log
                  and the like, and _special has erf, the gamma function and their kin
    _graph        those operations, with constants folded and common subexpressions shared
    _program      the loop's four parts as such graphs, and what can be hoisted out of the steps
    _emit         a graph to LLVM instructions
    for a CPU     _vectorise (the arithmetic), driver.ll (refilling lanes), _machine (machine code),
                  _cpu (threads); _saved keeps a translated loop between runs, and _machine its
                  code, in the folder of _disk
    for a GPU     _ptx (the kernel), _gpu (buffers and launches), _cuda (NVIDIA's driver),
                  _checked (sharing a call with the CPU, and a comparison with it at first use)

That suits a few states. For many, the folder `wide` compiles the same trace (`_traced`) with its
arrays kept whole.

What neither can compile raises `Unsupported`, and runs on `_portable`: the same loop under `vmap`,
in *bursts* of steps between which the host refills the lanes. Here that engine is "jax"; a sweep
calls it "diffrax". `_vmapped` runs a plain function in blocks of one size, `_devices` chooses the
devices for either, `_interrupt` keeps Ctrl-C working, `_forks` reports the deadlock of a forked
process, and `_linalg` has linear solves that can be fused.
`_formulas` lends the graph to a caller that does algebra on a function, and runs the result in JAX.
`_entrywise` runs such formulas at many places at once, as for a model in each cell of a grid.

A *review* is work that few steps need, such as a test for convergence: it runs only in the lanes
that ask for it. A *record* is a row that a point writes to its own table as it goes.

Two parts lean on what their libraries do not promise: `_translate` and its rules on the names and
parameters of JAX's primitives, and `_machine` on an option of LLVM's and on the layout of its
object files. `tests/lanes/test_unstable_interfaces.py` and `test_random_programs.py` fail if these
change. `_forks` reads whether JAX has started and renews MLIR's threads; `test_forks.py` holds it.
"""
