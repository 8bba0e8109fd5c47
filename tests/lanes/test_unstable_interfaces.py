"""What the fused engine takes from JAX and LLVM that they do not promise.

A failure here after an upgrade means that the library has changed, and `lanes/` must follow.
`test_random_programs.py` does the same for each primitive of arithmetic and indexing.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgame.lanes import _machine
from jaxgame.lanes._kernel import compile_loop
from jaxgame.lanes._loop import Direct, Oversized
from jaxgame.lanes._program import translate
from jaxgame.lanes._vectorise import vectorise

X = np.array([0.5, 2.0, 3.5])
LINUX = _machine.Target("x86_64-unknown-linux-gnu", "haswell", "", 4, "")


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))

WRAPPED = {
    "jit": jax.jit(jnp.square),
    "checkpoint": jax.checkpoint(jnp.square),
    "custom_jvp": jax.nn.relu,
    "custom_vjp": doubled,
    "grad": jax.grad(lambda x: (x * doubled(x)).sum()),
    "identities": lambda x: lax.optimization_barrier(lax.stop_gradient(jnp.copy(x))),
    "switch": lambda x: lax.switch(jnp.argmax(x), [jnp.negative, jnp.abs, jnp.square], x),
    "fori_loop": lambda x: lax.fori_loop(0, 3, lambda i, v: v * x + i, x),
    "while_loop": lambda x: lax.while_loop(
        lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, x)
    )[1],
    # Some versions keep these whole, as primitives of `hijax`, until they are lowered.
    "einsum": lambda x: jnp.einsum("i,j,j->i", x, x, x),
    "searchsorted": lambda x: jnp.searchsorted(jnp.arange(4.0), x),
    "interp": lambda x: jnp.interp(x, jnp.arange(5.0), jnp.arange(5.0) ** 2),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_calls_and_control_flow_are_seen_through(name):
    kernel = compile_loop(Direct(WRAPPED[name]), X, "fused")
    np.testing.assert_allclose(kernel(X[None])[0], WRAPPED[name](X), rtol=1e-14)


def test_a_large_linear_solve_is_still_known_by_its_primitive():
    def solve(matrix):
        return jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(matrix), matrix[0])

    with pytest.raises(Oversized):
        translate(Direct(solve), np.eye(11))


def module(function):
    return vectorise(translate(Direct(function), np.float64(0)), LINUX.width, 1)


def test_a_call_of_the_system_shows_among_the_object_files_symbols():
    """A CPU with no rounding instruction calls `floor`, so its code cannot be loaded as near."""
    for cpu, is_near in (("haswell", True), ("x86-64", False)):
        target = LINUX._replace(cpu=cpu)
        machine = _machine.target_machine(target, near=True)
        code = machine.emit_object(_machine.linked(module(jnp.floor), machine))
        assert _machine._may_be_near(target, code) == is_near


def test_llvms_scheduler_is_turned_off_and_back_on():
    kernel = module(lambda x: jnp.exp(x) * jnp.sin(x))

    def scheduled():
        machine = _machine.target_machine(LINUX)
        return machine.emit_object(_machine.linked(kernel, machine))

    with _machine._lock:
        before, ours, after = scheduled(), _machine._emitted(kernel, LINUX, False), scheduled()
    assert before == after != ours
