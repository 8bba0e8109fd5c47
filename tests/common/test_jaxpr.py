"""Each use of an unstable part of JAX, on code whose answer can be read off its source.

A failure here after an upgrade means that JAX has changed, and `common/_jaxpr.py` must follow.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgame.common import _jaxpr
from jaxgame.common._code import code_of

X = np.array([1.0, 2.0])


def seen_under(transform, look):
    """What `look(x)` gives while the transform traces a function of `x`."""
    seen = []
    transform(lambda x: (seen.append(look(x)), x.sum())[1])(X)
    return seen[0]


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_a_tracer_is_told_from_an_array(transform):
    assert seen_under(transform, _jaxpr.is_tracer)
    assert not _jaxpr.is_tracer(jnp.ones(2))


def test_jit_is_noticed_with_no_traced_value_at_hand():
    assert seen_under(jax.jit, lambda x: _jaxpr.is_being_compiled())
    assert not seen_under(jax.grad, lambda x: _jaxpr.is_being_compiled())
    assert not _jaxpr.is_being_compiled()


def test_work_can_be_done_eagerly_under_jit():
    def total(x):
        with _jaxpr.eagerly():
            return float(jax.vmap(jnp.square)(jnp.arange(4.0)).sum())

    assert seen_under(jax.jit, total) == 0 + 1 + 4 + 9


def test_compiling_is_reported():
    seconds = []
    _jaxpr.when_jax_compiles(seconds.append)
    jax.jit(lambda x: x + 1)(X)
    assert seconds


def test_a_changed_closure_is_traced_anew():
    box = [2.0]

    def scale(x):
        return box[0] * x

    _jaxpr.trace(scale, X)
    box[0] = 3.0
    np.testing.assert_array_equal(_jaxpr.jaxpr_as_fun(_jaxpr.trace(scale, X))(X)[0], [3, 6])


def test_a_closure_can_be_given_other_values():
    held = jnp.array([1.0, 2.0])
    closed = jax.make_jaxpr(lambda: jnp.sum(held**2))()
    assert _jaxpr.with_constants(closed, [jnp.array([3.0, 4.0])]) == [25]


def with_rule(function, slope=1.0):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: (function(*primals), slope * tangents[0]))
    return wrapped


HIDING_PLACES = {
    "nowhere": lambda f: f,
    "jit": jax.jit,
    "cond": lambda f: lambda x: jax.lax.cond(x[0] > 0, f, lambda y: y, x),
    "scan": lambda f: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: f(y), x),
    "while": lambda f: lambda x: jax.lax.while_loop(lambda y: y[0] < 0, f, x),
    "checkpoint": jax.checkpoint,
    "custom_jvp": with_rule,
}
everywhere = pytest.mark.parametrize("hide", HIDING_PLACES.values(), ids=HIDING_PLACES)


@everywhere
def test_operations_are_found_at_any_depth(hide):
    sine, cosine = (_jaxpr.trace(hide(f), X) for f in (jnp.sin, jnp.cos))
    assert "sin" in [eqn.primitive.name for eqn in _jaxpr.equations(sine)]
    assert _jaxpr.text(sine) != _jaxpr.text(cosine)
    assert "0x" not in _jaxpr.text(sine)


@everywhere
def test_constants_are_found_at_any_depth(hide):
    closed = _jaxpr.trace(hide(lambda x: 0.125 * x + np.array([7.0, 9.0])), X)
    found = [np.asarray(value).tolist() for value in _jaxpr.constants(closed)]
    assert 0.125 in found and [7, 9] in found


def test_a_changed_derivative_rule_changes_the_key():
    one, same, other = (_jaxpr.trace(with_rule(jnp.sin, slope), X) for slope in (1.0, 1.0, 2.0))
    assert _jaxpr.has_derivative_rules(one)
    assert not _jaxpr.has_derivative_rules(_jaxpr.trace(jnp.sin, X))
    assert code_of(one) == code_of(same) != code_of(other)


def test_a_callbacks_own_function_is_found():
    closed = _jaxpr.trace(lambda x: jax.pure_callback(np.sort, jax.typeof(x), x), X)
    assert _jaxpr.callbacks(closed) == [np.sort]


def test_the_callbacks_of_equinoxs_errors_are_left_out():
    closed = _jaxpr.trace(lambda x: eqx.error_if(x, x[0] < 0, "negative"), X)
    assert any("callback" in eqn.params for eqn in _jaxpr.equations(closed))
    assert _jaxpr.callbacks(closed) == []


@everywhere
@pytest.mark.parametrize("index", [2, 5, -3])
def test_an_index_out_of_range_is_found(hide, index):
    closed = _jaxpr.trace(hide(lambda x: x * x[index]), X)
    outside = [(i, n) for i, n in _jaxpr.written_indices(closed) if not -n <= i < n]
    assert outside == [(index, 2)]


def test_an_index_that_is_chosen_at_run_time_is_not_taken_for_a_written_one():
    closed = _jaxpr.trace(lambda x: x[jnp.where(x[0] > 0, 0, 1)] + x[jnp.argmax(x)], X)
    assert list(_jaxpr.written_indices(closed)) == []


def test_an_input_is_followed_through_a_jitted_call():
    both = jax.jit(lambda t, x: (2 * x, t * x))
    closed = _jaxpr.trace(both, np.zeros(()), X)
    assert _jaxpr.outputs_that_read(closed, [True, False]) == [False, True]


def test_loops_are_found_at_any_depth():
    loops = [
        lambda x: jax.lax.while_loop(lambda v: v.sum() < 9, jnp.exp, x),
        jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda i, v: v * v, x)),
    ]
    assert all(_jaxpr.has_loops(_jaxpr.trace(loop, X)) for loop in loops)
    assert not _jaxpr.has_loops(_jaxpr.trace(jnp.exp, X))
