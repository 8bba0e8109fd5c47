"""What is compiled once, and the one way of padding points into blocks."""

import gc

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxgame.lanes import _machine
from jaxgame.lanes._devices import Blocks
from jaxgame.lanes._kernel import compile_loop, kernel_for
from jaxgame.lanes._loop import Direct, Unsupported
from jaxgame.lanes._vmapped import in_blocks


def scaled(factor, x):
    return factor * x


def test_a_kernel_is_shared_only_by_equal_loops_shapes_types_and_code():
    def kernel(factor=2, example=(0.0, 0.0), dtype=float, engine="auto", code="a"):
        return kernel_for(Direct(scaled, (factor,)), np.array(example, dtype), engine, code=code)

    first = kernel()
    assert kernel(example=(5, 6)) is first and kernel(engine="fused") is first
    changes = [{"factor": 3}, {"example": [0]}, {"dtype": "f4"}, {"engine": "jax"}, {"code": "b"}]
    assert not any(kernel(**change) is first for change in changes)
    assert kernel(3)(np.ones((1, 2))).tolist() == [[3, 3]]


def test_a_refusal_is_remembered_too():
    traces = []
    loop = Direct(lambda x: traces.append(1) or jax.lax.zeta(2.0, x))
    for _ in range(2):
        with pytest.raises(Unsupported, match="zeta"):
            kernel_for(loop, np.zeros(()), "fused", code=None)
    assert len(traces) == 1


def test_machine_code_outlives_its_cache_while_a_kernel_holds_it():
    kept, dropped = (compile_loop(Direct(scaled, (k,)), np.zeros(()), "fused") for k in (17, 19))
    assert (kept(np.ones(1)), dropped(np.ones(1))) == (17, 19)
    del dropped
    _machine._loaded.cache_clear()
    gc.collect()
    assert kept(np.ones(1)) == 17


@given(st.integers(1, 30), st.integers(1, 12), st.booleans())
def test_blocks_have_one_size_and_their_padding_is_dropped(count, size, on_devices):
    def function(block):
        assert len(block["a"]) == len(block["b"]) == size
        return block["a"] + block["b"].sum(1), block["b"]

    points = {"a": np.arange(count), "b": np.arange(2 * count).reshape(count, 2)}
    total, same = in_blocks(function, points, Blocks(size) if on_devices else size)
    np.testing.assert_array_equal(total, 5 * np.arange(count) + 1)
    np.testing.assert_array_equal(same, points["b"])
